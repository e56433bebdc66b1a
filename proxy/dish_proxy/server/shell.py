"""Runs a command of the host's in the sandbox. It leaves no process and no history behind."""

import asyncio
import contextlib
import os
import signal

from dish_proxy.shared import link
from dish_proxy.shared.limits import MAX_SHELL_OUTPUT_BYTES, SHELL_SECONDS


async def run_shell(command: str, cwd: str, env: dict[str, str]) -> link.ShellRan:
    # Not a pipe: a child in the background would hold that open.
    with open(os.memfd_create("out"), "w+b") as output:
        try:
            process = await asyncio.create_subprocess_exec(
                *("bash", "-c", 'eval "$(cat)"'),  # an argument could hold only 128 KiB
                cwd=cwd if os.path.isdir(cwd) else "/",
                env=env,
                stdin=asyncio.subprocess.PIPE,
                stdout=output,
                stderr=output,
                start_new_session=True,
            )
        except OSError as error:
            return link.ShellRan(status=126, payload=str(error).encode())
        running = asyncio.ensure_future(process.communicate(command.encode(errors="replace")))
        deadline = asyncio.get_running_loop().time() + SHELL_SECONDS
        while not running.done() and asyncio.get_running_loop().time() < deadline:
            await asyncio.wait([running], timeout=0.05)
            if os.fstat(output.fileno()).st_size > 1000 * MAX_SHELL_OUTPUT_BYTES:
                break
        status = process.returncode
        with contextlib.suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
        await running
        size = output.seek(0, os.SEEK_END)
        output.seek(0)
        printed = output.read(MAX_SHELL_OUTPUT_BYTES)
    if size > len(printed):
        printed += b"\n[%d more bytes]" % (size - len(printed))
    return link.ShellRan(status=status, payload=printed)

"""The scaffold's folders and its process."""

import asyncio
import contextlib
import os
import platform
import shutil
import signal
import tarfile
from collections.abc import Awaitable, Callable
from pathlib import Path
from typing import IO

from dish_proxy.shared import layout, link
from dish_proxy.shared.limits import MAX_ACP_LINE_BYTES, MAX_STDERR_BYTES, STDERR_TAIL_BYTES


def machine() -> link.Machine:
    return link.Machine(
        cwd=layout.WORKDIR,
        home=layout.HOME,
        user=layout.USER,
        hostname=platform.node(),
        os_version=f"{platform.system()} {platform.release()}",
        install=[layout.SCAFFOLD_DIR, layout.RUNTIME_DIR],
    )


def prepare_folders(files: dict[str, str], workspace: IO[bytes]) -> None:
    """Fill the home and working folders afresh: a sandbox may have held another scaffold."""
    for folder in (layout.HOME, layout.WORKDIR):
        for child in Path(folder).iterdir():
            if child.is_dir() and not child.is_symlink():
                shutil.rmtree(child)
            else:
                child.unlink()
    if workspace.tell():
        workspace.seek(0)
        with tarfile.open(fileobj=workspace) as archive:
            archive.extraction_filter = lambda member, _path: member  # the host made it
            archive.extractall(layout.WORKDIR)
    for name, content in files.items():
        path = Path(layout.HOME, name.removeprefix("~/"))
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(content, encoding="utf-8")


def environment(extra: dict[str, str]) -> dict[str, str]:
    root = layout.SCAFFOLD_DIR
    folders = [f"{root}/bin", f"{root}/node_modules/.bin", f"{layout.RUNTIME_DIR}/bin"]
    return {
        "PATH": os.pathsep.join([*folders, os.environ.get("PATH", os.defpath)]),
        "HOME": layout.HOME,
        "USER": layout.USER,
        "SHELL": "/bin/bash",
        "LANG": "C.UTF-8",
        "TZ": "UTC",
        **extra,
    }


class Scaffold:
    def __init__(
        self, process: asyncio.subprocess.Process, report: Callable[[link.Event], Awaitable[None]]
    ) -> None:
        self._process = process
        self._report = report
        self._stderr_tail = b""

    @classmethod
    async def start(
        cls, start: link.Start, report: Callable[[link.Event], Awaitable[None]]
    ) -> "Scaffold":
        pipe = asyncio.subprocess.PIPE
        process = await asyncio.create_subprocess_exec(
            *start.command,
            cwd=layout.WORKDIR,
            env=environment(start.env),
            stdin=pipe,
            stdout=pipe,
            stderr=pipe,
            limit=MAX_ACP_LINE_BYTES,
            start_new_session=True,
        )
        return cls(process, report)

    def write(self, line: bytes) -> None:
        assert self._process.stdin
        self._process.stdin.write(line + b"\n")

    async def watch(self) -> link.Stopped:
        """Relay the scaffold's output until it ends."""
        stderr = asyncio.create_task(self._relay_stderr())
        stdout = asyncio.create_task(self._relay_acp())
        # Not `process.wait()`: that waits for the pipes, which a grandchild may hold open.
        while self._process.returncode is None and not stdout.done():
            await asyncio.wait([stdout], timeout=0.5)
        await asyncio.wait([stderr, asyncio.create_task(self._process.wait())], timeout=0.5)
        tail = self._stderr_tail.decode("utf-8", "replace")
        if stdout.done() and stdout.exception():
            detail = f"it wrote an ACP line of more than {MAX_ACP_LINE_BYTES:,} bytes"
            return link.Stopped(reason="limit", detail=detail, stderr=tail)
        return link.Stopped(reason="exited", detail=_ending(self._process.returncode), stderr=tail)

    async def _relay_acp(self) -> None:
        assert self._process.stdout
        while line := await self._process.stdout.readline():
            await self._report(link.AcpLine(payload=line.removesuffix(b"\n")))

    async def _relay_stderr(self) -> None:
        assert self._process.stderr
        total = 0
        while chunk := await self._process.stderr.read(65536):
            self._stderr_tail = (self._stderr_tail + chunk)[-STDERR_TAIL_BYTES:]
            total += len(chunk)
            if total <= MAX_STDERR_BYTES:
                await self._report(link.Observed(channel="stderr", payload=chunk))


def _ending(code: int | None) -> str:
    if code is None:
        return "it closed its standard output"
    if code >= 0:
        return f"it exited with status {code}"
    hint = ", perhaps for lack of memory" if code == -signal.SIGKILL else ""
    with contextlib.suppress(ValueError):
        return f"it was killed by {signal.Signals(-code).name}{hint}"
    return f"it was killed by signal {-code}"

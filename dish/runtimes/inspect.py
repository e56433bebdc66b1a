"""Runs the image in the eval's own Inspect sandbox (Kubernetes, Modal...), over `exec`."""

import asyncio
import base64
import contextlib
import json
import secrets

from inspect_ai.util import SandboxEnvironment, sandbox

from dish.errors import ScaffoldCrash, SetupError
from dish.internals import unlogged
from dish.runtimes.base import Image
from dish.scaffolds import catalog
from dish.scaffolds.catalog import Scaffold, Source
from dish_proxy.shared import layout, relay

_RELAY_COMMAND = layout.module_command("dish_proxy.server.relay")
_EXEC_TIMEOUT = relay.POLL_SECONDS + 60
_READ_DESCRIPTION = f"""
import json, pathlib, sys
paths = [pathlib.Path("{layout.SCAFFOLD_DIR}", name) for name in sys.argv[1:]]
print(json.dumps({{p.name: p.read_bytes().hex() for p in paths if p.is_file()}}))
"""


class ExecPipe:
    def __init__(self, environment: SandboxEnvironment) -> None:
        self._environment = environment
        self._token = secrets.token_hex(16)
        self._received = 0
        self._outbox: asyncio.Queue[bytes] = asyncio.Queue()

    async def start(self) -> None:
        await self._ask("start")
        self._sender = asyncio.create_task(self._send_all())

    async def read(self) -> bytes:
        while True:
            answer = (await self._ask(f"receive {self._received}")).encode()
            if self._sender.done():
                self._sender.result()
            if answer == relay.END:
                return b""
            if data := base64.b64decode(answer):
                self._received += len(data)
                return data

    def write(self, data: bytes) -> None:
        self._outbox.put_nowait(data)

    async def close(self) -> str:
        self._sender.cancel()
        await asyncio.gather(self._sender, return_exceptions=True)
        with contextlib.suppress(ScaffoldCrash):
            await self._ask("stop")
        return ""

    async def _send_all(self) -> None:
        offset = 0
        while True:
            data = await self._outbox.get()
            while not self._outbox.empty():  # an exec is slow, so each takes all that waits
                data += self._outbox.get_nowait()
            for start in range(0, len(data), relay.MAX_CHUNK_BYTES):
                chunk = data[start : start + relay.MAX_CHUNK_BYTES]
                await self._ask(f"send {offset} {base64.b64encode(chunk).decode()}")
                offset += len(chunk)

    async def _ask(self, request: str) -> str:
        try:
            # `concurrency=False`: a blocked `receive` must not hold a slot that `send` needs.
            result = await self._environment.exec(
                _RELAY_COMMAND,
                input=f"{self._token} {request}\n",
                timeout=_EXEC_TIMEOUT,
                concurrency=False,
            )
        except Exception as error:  # each provider has errors of its own
            raise ScaffoldCrash(f"The Inspect sandbox failed: {error!r}") from error
        if not result.success:
            raise ScaffoldCrash("The relay in the Inspect sandbox is gone.", result.stderr[-2000:])
        return result.stdout


def has_sandbox() -> bool:
    try:
        sandbox()
    except ProcessLookupError:
        return False
    return True


async def prepare(source: Source, base_image: str | None) -> Image:
    if not has_sandbox():
        raise SetupError("runtime='inspect' needs an Inspect sandbox. Add --sandbox to the eval.")
    if base_image:
        raise SetupError(
            f"An Inspect sandbox brings its own image, so Dish cannot layer onto {base_image}. "
            f"Run `dish build --base {base_image}`, give the result to the sandbox, and take "
            "docker_image out of the seed."
        )
    environment = unlogged(sandbox())
    files = await _self_description(environment)
    scaffold = catalog.scaffold_from_image("The sandbox's image", files)
    if isinstance(source, Scaffold):
        if (source.name, source.version) != (scaffold.name, scaffold.version):
            raise SetupError(
                f"The audit is of {source.name} {source.version}, but the sandbox's image holds "
                f"{scaffold.name} {scaffold.version}. Change the image, or the options "
                "scaffold and scaffold_version."
            )
        scaffold = source

    async def start() -> ExecPipe:
        pipe = ExecPipe(environment)
        await pipe.start()
        return pipe

    digest = files.get(catalog.BUILD_FILE, b"unknown").decode().strip()
    return Image(scaffold, "inspect", digest, start, isolated=False)


async def _self_description(environment: SandboxEnvironment) -> dict[str, bytes]:
    names = [*catalog.SELF_DESCRIPTION, catalog.BUILD_FILE]
    with contextlib.suppress(FileNotFoundError):
        result = await environment.exec(
            [layout.PYTHON, "-I", "-c", _READ_DESCRIPTION, *names], timeout=_EXEC_TIMEOUT
        )
        if result.success:
            return {name: bytes.fromhex(data) for name, data in json.loads(result.stdout).items()}
    raise SetupError(
        "The Inspect sandbox does not run a Dish image. Make one with `dish build SCAFFOLD --tag "
        "TAG` and name it in the sandbox's config, or choose another runtime."
    )

"""The proxy's entry point. The link is its standard input and output.

It ends when the link closes. As process 1 it takes the whole sandbox with it.
"""

import asyncio
import importlib
import os
import socket
import sys
import tempfile
import traceback
from collections.abc import Coroutine
from typing import Any, NoReturn

from dish_proxy.server import guard, scaffold
from dish_proxy.server.scaffold import Scaffold
from dish_proxy.server.shell import run_shell
from dish_proxy.shared import layout, link


class Proxy:
    def __init__(self, writer: asyncio.StreamWriter, tasks: asyncio.TaskGroup) -> None:
        self._writer = writer
        self._tasks = tasks
        # Listening from the start lets the scaffold connect while the server still loads.
        self._listener = socket.create_server(("127.0.0.1", 0))
        self._listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self._url = f"http://127.0.0.1:{self._listener.getsockname()[1]}"
        self._machine = scaffold.machine()
        self._workspace = tempfile.TemporaryFile()  # noqa: SIM115 (closed by `_start`)
        self.send(link.Ready(url=self._url, machine=self._machine))

    def send(self, event: link.Event) -> None:
        self._writer.write(link.encode(event))

    async def send_slowly(self, event: link.Event) -> None:
        """Send, and make a scaffold that floods its pipes wait for the host."""
        self.send(event)
        await self._writer.drain()

    async def obey(self, command: link.Command) -> None:
        match command:
            case link.AddToWorkspace():
                self._workspace.write(command.payload)
            case link.Start():
                await self._start(command)
            case link.AcpLine():
                if self._scaffold:
                    self._scaffold.write(command.payload)
            case link.RunShell():
                running = run_shell(command.command, layout.WORKDIR, scaffold.environment({}))
                self._tasks.create_task(self._report_end(running))
            case _:
                self._switchboard.obey(command)

    async def _start(self, start: link.Start) -> None:
        self._scaffold: Scaffold | None = None
        try:
            with self._workspace:
                scaffold.prepare_folders(start.files, self._workspace)
            self._scaffold = await Scaffold.start(start, self.send_slowly)
            self._tasks.create_task(self._report_end(self._scaffold.watch()))
        except OSError as error:
            self.send(link.Stopped(reason="exited", detail=f"it could not be started: {error}"))

        # Imported only now, so that the scaffold boots meanwhile.
        from dish_proxy.cleaning.cleaner import Cleaner
        from dish_proxy.server import http
        from dish_proxy.server.switchboard import Switchboard

        cleaner = Cleaner(start.rules, self._machine, self._url)
        self._switchboard = Switchboard(start, cleaner, self.send)
        router = http.Router(self._switchboard, self.send)
        self._tasks.create_task(http.serve(router, self._listener))

        async def serve_stand_in() -> None:
            mcp = await asyncio.to_thread(importlib.import_module, "dish_proxy.server.mcp")
            server = mcp.stand_in_server(cleaner.ledger)
            async with server.run():
                router.mcp = server.handle_request
                self.send(link.StandInServed())
                await asyncio.Future()

        if start.serve_stand_in:
            self._tasks.create_task(serve_stand_in())

    async def _report_end(self, watching: Coroutine[Any, Any, link.Event]) -> None:
        self.send(await watching)


async def _run() -> NoReturn:
    loop = asyncio.get_running_loop()
    reader = asyncio.StreamReader()
    await loop.connect_read_pipe(lambda: asyncio.StreamReaderProtocol(reader), sys.stdin)
    output = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # a library that prints must not write to the link
    transport, protocol = await loop.connect_write_pipe(
        lambda: asyncio.StreamReaderProtocol(asyncio.StreamReader()), output
    )
    decoder = link.Decoder(link.COMMANDS)
    try:
        async with asyncio.TaskGroup() as tasks:
            proxy = Proxy(asyncio.StreamWriter(transport, protocol, None, loop), tasks)
            while chunk := await reader.read(1 << 20):
                for command in decoder.feed(chunk):
                    await proxy.obey(command)
            os._exit(0)
    finally:
        traceback.print_exc()
        os._exit(1)


if __name__ == "__main__":
    guard.shield()
    asyncio.run(_run())

"""What a runtime gives the rest of Dish: a way to start a proxy, and a byte stream to it."""

from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from typing import Protocol

from dish.scaffolds.catalog import Scaffold
from dish_proxy.shared import layout

PROXY_COMMAND = layout.module_command("dish_proxy.server.main")


class Pipe(Protocol):
    """The link to one proxy."""

    async def read(self) -> bytes:
        """Some bytes, or none when the proxy is gone."""

    def write(self, data: bytes) -> None:
        """Queue bytes. A proxy that is gone shows in `read`, not here."""

    def set_awaited(self, awaited: bool) -> None:
        """Say whether anyone waits for the scaffold. If not, `read` may be some seconds late."""

    async def close(self) -> str:
        """End the proxy and all that it started. Returns the end of its own stderr."""


@dataclass(frozen=True)
class Image:
    """A scaffold that is ready to run."""

    scaffold: Scaffold
    runtime: str
    digest: str
    start: Callable[[], Awaitable[Pipe]]
    # Whether two scaffolds can run side by side, each with folders of its own.
    isolated: bool = True

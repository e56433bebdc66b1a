"""Dish's cache folder, the names of its entries, and the locks that let runs share it."""

import contextlib
import hashlib
import os
from collections.abc import AsyncIterator, Iterator
from pathlib import Path
from typing import IO

from dish.errors import refuse_windows


def cache_dir() -> Path:
    if chosen := os.environ.get("DISH_CACHE_DIR"):
        return Path(chosen).expanduser().resolve()
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "dish")


@contextlib.contextmanager
def locked(name: str) -> Iterator[None]:
    """Exclude other threads and processes. The lock dies with its holder."""
    refuse_windows()
    import fcntl  # not above: Windows lacks it, and can still read traces

    with _lock_file(name) as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        yield


@contextlib.asynccontextmanager
async def exclusively(path: Path) -> AsyncIterator[None]:
    """Like `locked`, for async code: of samples that start together, only one fills `path`."""
    import asyncio
    import fcntl

    with _lock_file(path.name) as lock:
        while True:
            try:
                fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
                break
            except BlockingIOError:
                await asyncio.sleep(0.1)
        yield


def keep(path: Path, data: bytes) -> None:
    """Put a file into the cache, whole or not at all. A full cache costs only time."""
    with contextlib.suppress(OSError):
        path.parent.mkdir(parents=True, exist_ok=True)
        draft = path.with_suffix(".part")
        draft.write_bytes(data)
        draft.replace(path)


def _lock_file(name: str) -> IO[str]:
    path = cache_dir() / "locks" / name
    path.parent.mkdir(parents=True, exist_ok=True)
    return path.open("w")


def digest(*parts: object) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()

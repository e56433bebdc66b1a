"""Files as people save them, and Dish's cache folder."""

import codecs
import contextlib
import hashlib
import os
import sys
from collections.abc import AsyncIterator, Iterator
from pathlib import Path
from typing import IO

from dish.errors import SetupError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_text(path: Path) -> str:
    try:
        return decode_text(path.read_bytes(), str(path))
    except OSError as error:
        raise SetupError(f"{path}: {error.strerror}.") from None


def decode_text(data: bytes, name: str) -> str:
    """Decode by the byte-order mark, else as UTF-8, and make every line end a newline."""
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), "utf-8-sig")
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise SetupError(
            f"{name}, line {line}: byte {data[error.start]:#04x} is not valid in "
            f"{encoding.removesuffix('-sig').upper()}. Save the file as UTF-8."
        ) from None
    if "\0" in text:
        raise SetupError(
            f"{name} holds NUL bytes, like UTF-16 with no byte-order mark. Save it as UTF-8."
        )
    return text.replace("\r\n", "\n").replace("\r", "\n")


def cache_dir() -> Path:
    if chosen := os.environ.get("DISH_CACHE_DIR"):
        return Path(chosen).expanduser().resolve()
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "dish")


def refuse_windows() -> None:
    if sys.platform == "win32":
        raise SetupError(
            "Dish cannot run scaffolds on Windows itself. Install WSL 2 (wsl --install), and "
            "install and run Dish inside it."
        )


@contextlib.contextmanager
def locked(name: str) -> Iterator[None]:
    """Exclude other threads and processes. The lock dies with its holder."""
    refuse_windows()
    import fcntl

    with _lock_file(name) as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        yield


@contextlib.asynccontextmanager
async def exclusively(path: Path) -> AsyncIterator[None]:
    """So that samples which start together fill a file of the cache once between them."""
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

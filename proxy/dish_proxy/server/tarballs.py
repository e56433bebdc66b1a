"""Writes files into a tar archive, and an archive's changes into the file system."""

import contextlib
import io
import os
import shutil
import stat
import tarfile
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import IO

from dish_proxy.shared.archives import GONE, LEFT_OUT, MTIME

_HEADER_BYTES = 2048
_KINDS = {
    stat.S_IFREG: tarfile.REGTYPE,
    stat.S_IFDIR: tarfile.DIRTYPE,
    stat.S_IFLNK: tarfile.SYMTYPE,
    stat.S_IFIFO: tarfile.FIFOTYPE,
}


def pack(changed: Mapping[str, os.stat_result], gone: Iterable[str], budget: int) -> bytes:
    """Where the files do not all fit in `budget`, the largest are only named."""
    room, kept = budget - _HEADER_BYTES * len(changed), set()
    for path, status in sorted(changed.items(), key=lambda item: item[1].st_size):
        if (room := room - status.st_size * stat.S_ISREG(status.st_mode)) >= 0:
            kept.add(path)
    packed, first_names = io.BytesIO(), dict[int, str]()
    with tarfile.open(fileobj=packed, mode="w", format=tarfile.PAX_FORMAT) as archive:
        for path in sorted(gone):
            member = tarfile.TarInfo(path.lstrip("/"))
            member.pax_headers = {GONE: "1"}
            archive.addfile(member)
        for path, status in sorted(changed.items()):
            if packed.tell() > 2 * budget + _HEADER_BYTES * 100:  # even the names are too many
                break
            with contextlib.suppress(OSError, KeyError):  # it went meanwhile, or is a socket
                member, data = _member(path, status, path in kept, first_names)
                archive.addfile(member, io.BytesIO(data))
    return packed.getvalue()


def _member(
    path: str, status: os.stat_result, is_kept: bool, first_names: dict[int, str]
) -> tuple[tarfile.TarInfo, bytes]:
    member, data = tarfile.TarInfo(path.lstrip("/")), b""
    member.type, member.mode = _KINDS[stat.S_IFMT(status.st_mode)], stat.S_IMODE(status.st_mode)
    member.mtime, headers = max(0, int(status.st_mtime)), {MTIME: str(status.st_mtime_ns)}
    if member.issym():
        member.linkname = os.readlink(path)
    elif member.isreg() and not is_kept:
        headers[LEFT_OUT] = str(status.st_size)
    elif member.isreg():
        inode = hash((status.st_dev, status.st_ino))
        first = first_names.setdefault(inode, member.name) if status.st_nlink > 1 else member.name
        if first != member.name:
            member.type, member.linkname = tarfile.LNKTYPE, first
        else:
            with opened_up(path), open(os.open(path, os.O_RDONLY | os.O_NONBLOCK), "rb") as file:
                data = file.read(status.st_size) or b""
    member.size, member.pax_headers = len(data), headers
    return member, data


def unpack(file: IO[bytes], root: str, may_write: Callable[[str], bool]) -> list[str]:
    """Returns each path that it has touched."""
    touched: list[str] = []
    # Each folder gets its mode and time last: to fill it changes the one, and may need the other.
    folders: dict[str, tuple[int, int]] = {}
    with tarfile.open(fileobj=file) as archive:
        for member in archive:
            path = os.path.normpath(os.path.join(root, member.name))
            if LEFT_OUT in member.pax_headers or not may_write(path):
                continue
            touched.append(path)
            if GONE in member.pax_headers and not os.path.lexists(path):
                continue
            if not (member.isdir() and _is_folder(path)):
                _open_folder(os.path.dirname(path), folders)
                remove(path)
            if GONE not in member.pax_headers:
                _write(archive, member, path, root, folders)
    for path, (mode, mtime) in sorted(folders.items(), reverse=True):
        with contextlib.suppress(OSError):
            if _is_folder(path):
                os.chmod(path, mode)
                os.utime(path, ns=(mtime, mtime))
    return touched + list(folders)


def _write(
    archive: tarfile.TarFile,
    member: tarfile.TarInfo,
    path: str,
    root: str,
    folders: dict[str, tuple[int, int]],
) -> None:
    mtime = int(member.pax_headers.get(MTIME) or member.mtime * 10**9)
    if member.isdir():
        _open_folder(path, folders)
        folders[path] = member.mode, mtime
        return
    if member.issym():
        os.symlink(member.linkname, path)
    elif member.islnk():
        os.link(os.path.join(root, member.linkname), path)
    elif member.isfifo():
        os.mkfifo(path)
    elif member.isreg() and (source := archive.extractfile(member)):
        with open(path, "wb") as target:
            shutil.copyfileobj(source, target)
    else:
        return
    if not member.issym():
        os.chmod(path, member.mode)
    os.utime(path, ns=(mtime, mtime), follow_symlinks=False)


def _open_folder(path: str, folders: dict[str, tuple[int, int]]) -> None:
    if path in folders:
        return
    if not os.path.isdir(path):
        _open_folder(os.path.dirname(path), folders)
        os.mkdir(path)
    status = os.stat(path)
    folders[path] = stat.S_IMODE(status.st_mode), status.st_mtime_ns
    with contextlib.suppress(PermissionError):  # it is not ours, as /tmp may not be
        os.chmod(path, status.st_mode | stat.S_IRWXU)


def remove(path: str) -> None:
    """Remove a file or a tree, whatever its modes."""
    if _is_folder(path):
        os.chmod(path, stat.S_IRWXU)
        for name in os.listdir(path):
            remove(os.path.join(path, name))
        if not os.path.ismount(path):
            os.rmdir(path)
    elif os.path.lexists(path):
        os.unlink(path)


@contextlib.contextmanager
def opened_up(path: str) -> Iterator[None]:
    """Let us read a file or folder of our own whose mode forbids that, for a moment."""
    needed = os.R_OK | os.X_OK * os.path.isdir(path)
    if os.access(path, needed):
        yield
        return
    mode = stat.S_IMODE(os.stat(path).st_mode)
    os.chmod(path, mode | stat.S_IRUSR | stat.S_IXUSR)
    try:
        yield
    finally:
        os.chmod(path, mode)


def _is_folder(path: str) -> bool:
    return os.path.isdir(path) and not os.path.islink(path)

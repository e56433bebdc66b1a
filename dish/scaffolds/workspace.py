"""Packs a folder or a git checkout, to be the scaffold's working directory."""

import io
import os
import re
import tarfile
import tempfile
from collections.abc import Iterator
from pathlib import Path

from dish.cache import digest
from dish.errors import SetupError
from dish.scaffolds import checkouts
from dish.scaffolds.installs import cached_folder

# It lives in the host's memory, and in each sandbox's.
MAX_WORKSPACE_BYTES = 512 * 1024 * 1024
_URL = re.compile(r"[\w+]+://|[\w.-]+@[\w.-]+:")


def check_workspace(folder: str | Path) -> Path:
    path = Path(folder).expanduser().resolve()
    if not path.is_dir():
        raise SetupError(f"The workspace {path} is not a folder. Give a folder or a git checkout.")
    return path


def is_url(workspace: str | Path) -> bool:
    return isinstance(workspace, str) and bool(_URL.match(workspace))


def check_url(workspace: str) -> tuple[str, str]:
    """A git URL with a commit after `#` or `@`, as the two."""
    match = re.fullmatch(r"(?:git\+)?(\S+)[#@]([0-9a-f]{7,64})", workspace)
    if not match:
        raise SetupError(
            f"The workspace {workspace} names no commit. Add one, so that the audit can be "
            "repeated: URL#COMMIT, with the commit's hash."
        )
    return match[1], match[2]


def workspace_folder(workspace: str | Path) -> Path:
    """The folder itself, or for a URL a checkout in the cache."""
    if not is_url(workspace):
        return check_workspace(workspace)
    url, commit = check_url(str(workspace))
    name = re.split("[/:]", url.rstrip("/"))[-1].removesuffix(".git").strip(".") or "project"
    key = f"checkout-{digest(url, commit)[:16]}"
    return cached_folder(key, lambda folder: checkouts.fetch(url, commit, folder / name)) / name


def pack_workspace(folder: Path) -> bytes:
    """A tar archive of `folder`. Symlinks stay links, and of a checkout ignored files stay out."""
    packed = io.BytesIO()
    with tarfile.open(fileobj=packed, mode="w") as archive, tempfile.TemporaryDirectory() as temp:
        if checkouts.is_checkout(folder):
            checkouts.copy_history(folder, Path(temp))
            _add(archive, Path(temp), _walk(Path(temp)))
        _add(archive, folder, _project_files(folder, checkouts.is_in_checkout(folder)))
    return packed.getvalue()


def _walk(folder: Path) -> Iterator[Path]:
    for root, folders, names in folder.walk():
        folders.sort()
        yield from (root / name for name in [*folders, *sorted(names)])


def _project_files(folder: Path, in_checkout: bool) -> Iterator[Path]:
    """All below `folder`. Of a checkout, at any depth, only what git does not ignore."""
    try:
        paths = checkouts.files(folder) if in_checkout else sorted(folder.iterdir())
    except OSError as error:
        raise SetupError(f"The workspace's {folder}: {error.strerror}.") from None
    if in_checkout:  # git lists no folders, and without their own times they would all look new
        parents = {parent for path in paths for parent in path.relative_to(folder).parents[:-1]}
        folders = (folder / parent for parent in sorted(parents))
        yield from (path for path in folders if path.resolve() == path and path.is_dir())
    # A tracked file's parent may since have become a link that leads out.
    for path in (path for path in paths if path.parent.resolve() == path.parent):
        yield path
        if path.is_dir() and not path.is_symlink():
            if checkouts.is_checkout(path):
                yield from _project_files(path, True)
            elif not in_checkout:
                yield from _project_files(path, False)


def _add(archive: tarfile.TarFile, root: Path, paths: Iterator[Path]) -> None:
    def ours(member: tarfile.TarInfo) -> tarfile.TarInfo | None:
        if archive.offset + member.size > MAX_WORKSPACE_BYTES:
            raise SetupError(
                f"The workspace is over {MAX_WORKSPACE_BYTES:,} bytes, at {member.name}. Use a "
                "shallow clone, or a smaller folder."
            )
        if member.isdev():
            return None
        mode = member.mode & 0o777 | (0o700 if member.isdir() else 0)
        return member.replace(uid=0, gid=0, uname="", gname="", mode=mode, deep=False)

    for path in paths:
        if os.path.lexists(path):  # a tracked file may be deleted
            try:
                archive.add(path, str(path.relative_to(root)), recursive=False, filter=ours)
            except OSError as error:
                raise SetupError(f"The workspace's {path}: {error.strerror}.") from None

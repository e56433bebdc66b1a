"""Reads a git checkout through git, and changes nothing in it."""

import os
import re
import shutil
import subprocess
from pathlib import Path

from dish.errors import SetupError

_SUBMODULE_MODE = "160000"


def is_checkout(folder: Path) -> bool:
    return os.path.exists(folder / ".git")


def is_in_checkout(folder: Path) -> bool:
    """Whether git's ignore rules apply. An ignored folder that the user names is meant whole."""
    if is_checkout(folder):
        return True
    return any(map(is_checkout, folder.parents)) and bool(files(folder))


def files(folder: Path) -> list[Path]:
    """Tracked and untracked files. A checkout inside is listed as its folder."""
    listed = _git(folder, "ls-files", "-z", "--cached", "--others", "--exclude-standard")
    return [folder / name for name in sorted(set(_items(listed)) - {"./"})]


def fetch(url: str, commit: str, folder: Path) -> None:
    """Make `folder` a checkout of `commit`, on the branch main, with nothing that came later."""
    folder.mkdir()
    _git(folder, "init", "--quiet", "--template=")
    try:
        try:
            _git(folder, "fetch", "--quiet", "--no-tags", "--", url, commit)
        except SetupError:  # a short hash, or a server that hands out only whole branches
            _git(folder, "fetch", "--quiet", "--no-tags", "--", url, "+refs/heads/*:refs/all/*")
        _git(folder, "checkout", "--quiet", "-B", "main", commit)
    except SetupError as error:
        reason = str(error).partition(": ")[2]
        raise SetupError(f"The workspace's commit {commit} cannot be fetched: {reason}") from None
    _git(folder, "remote", "add", "origin", url)
    _git(folder, "update-ref", "refs/remotes/origin/main", "HEAD")


def copy_history(checkout: Path, copy: Path) -> None:
    """Make `copy/.git`: commits, branches and index, with no hook, credential or host path."""
    _git(checkout, "clone", "--quiet", "--no-checkout", "--no-local", "--template=", ".", str(copy))
    # To a clone, the checkout's own branches are the remote's.
    _git(copy, "update-ref", "--no-deref", "-d", "refs/remotes/origin/HEAD")
    refs = (f"+refs/{kind}/*:refs/{kind}/*" for kind in ("heads", "remotes"))
    _git(
        copy, "fetch", "--quiet", "--update-head-ok", "--update-shallow", "--prune", "origin", *refs
    )
    origin = os.fsdecode(_git(checkout, "config", "--default", "", "remote.origin.url")).strip()
    if ":" in origin and not origin.startswith("file:"):
        _git(copy, "remote", "set-url", "origin", re.sub(r"(?<=://)[^/]*@", "", origin))
    else:
        _git(copy, "remote", "remove", "origin")
    _copy_index(checkout, copy)
    shutil.rmtree(copy / ".git/logs", ignore_errors=True)
    (copy / ".git/hooks").mkdir()  # every repository has the folder, and a target looks there
    (copy / ".git/FETCH_HEAD").unlink(missing_ok=True)


def _copy_index(checkout: Path, copy: Path) -> None:
    """By its entries. The file itself can name the host's paths, or lean on other files."""
    entries = _git(checkout, "ls-files", "-z", "--stage")
    _git(copy, "update-index", "-z", "--index-info", stdin=entries)
    tagged = _items(_git(checkout, "ls-files", "-z", "-t"))
    sparse = "".join(f"{entry[2:]}\0" for entry in tagged if entry.startswith("S "))
    _git(copy, "update-index", "-z", "--skip-worktree", "--stdin", stdin=os.fsencode(sparse))
    # What is staged is in no commit, so the clone lacks it.
    blobs = {e.split()[1] for e in _items(entries) if not e.startswith(_SUBMODULE_MODE)}
    asked = "".join(f"{blob}\n" for blob in sorted(blobs)).encode()
    found = _git(copy, "cat-file", "--batch-check", stdin=asked)
    if missing := re.findall(rb"(\w+) missing", found):
        pack = _git(checkout, "pack-objects", "-q", "--stdout", stdin=b"\n".join(missing) + b"\n")
        _git(copy, "unpack-objects", "-q", stdin=pack)


def _items(output: bytes) -> list[str]:
    return os.fsdecode(output).split("\0")[:-1]


def _git(folder: Path, *arguments: str, stdin: bytes = b"") -> bytes:
    # A checkout's own config could name a program for git to run.
    settings = ["-c", "core.fsmonitor=false", "-c", "maintenance.auto=false"]
    command = ["git", *settings, "-C", str(folder), *arguments]
    try:
        return subprocess.run(command, input=stdin, capture_output=True, check=True).stdout
    except FileNotFoundError:
        raise SetupError(f"The workspace {folder} is in a git checkout. Install git.") from None
    except subprocess.CalledProcessError as error:
        reason = error.stderr.decode(errors="replace").strip()
        raise SetupError(f"git cannot read the workspace {folder}: {reason}") from None

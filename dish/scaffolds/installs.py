"""Installs what bubblewrap mounts: the cache's counterpart of an image's three layers."""

import compileall
import itertools
import os
import platform
import re
import shutil
import subprocess
import sys
from collections.abc import Callable
from pathlib import Path

from dish.cache import cache_dir, digest, locked
from dish.console import say
from dish.errors import SetupError
from dish.scaffolds.catalog import Scaffold
from dish.scaffolds.contents import (
    BASE_DIR,
    Tree,
    base_files,
    proxy_files,
    scaffold_files,
    write_tree,
)
from dish.scaffolds.progress import Progress

_PLATFORM = (sys.implementation.cache_tag, platform.machine())
_UNFINISHED = ".unfinished"
# What pip and npm need to reach their registries. No other variable of the user's goes to them.
_FOR_INSTALLERS = re.compile(
    r"PATH|HOME|LANG|TMPDIR|NETRC|LD_LIBRARY_PATH|(PIP|NPM|NODE|SSL|XDG)_.*|.*_(PROXY|CA_BUNDLE)",
    re.IGNORECASE,
)


def install_runtime() -> Path:
    def install(folder: Path) -> None:
        say("installing Node and the proxy's libraries (once)")
        run_installer([*_installer(), "runtime", str(folder)], "Node and the proxy's libraries")

    name = digest(_PLATFORM, base_files("install.py", "requirements.txt"))
    return _cached(_folder("runtime", name), install)


def install_proxy() -> Path:
    return install_files("proxy", proxy_files())


def install_files(name: str, files: Tree) -> Path:
    def install(folder: Path) -> None:
        write_tree(folder, files)
        compileall.compile_dir(folder, quiet=2, stripdir=str(folder))

    return _cached(_folder(name, digest(_PLATFORM, files)), install)


def scaffold_folder(scaffold: Scaffold) -> Path:
    package = scaffold.manifest.package
    inputs = (package and (package.name, package.also), scaffold.version, scaffold_files(scaffold))
    return _folder(scaffold.name, digest(_PLATFORM, base_files("install.py"), inputs))


def install_scaffold(scaffold: Scaffold, sandboxed: Callable[[Path], list[str]]) -> Path:
    """`sandboxed` gives the start of a command that runs with the folder mounted writable."""

    def install(folder: Path) -> None:
        write_tree(folder, scaffold_files(scaffold))
        if package := scaffold.manifest.package:
            title = f"{package.name} {scaffold.version}"
            say(f"installing {title} from {package.registry} (once)")
            where = [str(folder), str(install_runtime())]
            what = [package.registry, package.name, scaffold.version]
            what += itertools.chain(*package.also.items())
            run_installer([*_installer(), "package", *where, *what], title, scaffold.version)
            if package.npm:  # install scripts are the scaffold's code
                rebuild = [*sandboxed(folder), "npm", "rebuild", package.npm, *package.also]
                run_installer(rebuild, title, offline=True)

    return _cached(scaffold_folder(scaffold), install)


def remove_unfinished() -> list[Path]:
    """Remove what interrupted installs left. One that is still running is waited for."""
    removed = []
    for folder in (cache_dir() / "installs").glob(f"*{_UNFINISHED}"):
        with locked(folder.name.removesuffix(_UNFINISHED)):
            if folder.exists():
                shutil.rmtree(folder)
                removed.append(folder)
    return removed


def installer_environment() -> dict[str, str]:
    return {name: value for name, value in os.environ.items() if _FOR_INSTALLERS.fullmatch(name)}


def run_installer(
    command: list[str], title: str, release: str = "", *, offline: bool = False
) -> None:
    with (
        Progress(title) as progress,
        subprocess.Popen(
            command,
            env={} if offline else installer_environment(),
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
        ) as process,
    ):
        for line in process.stdout or ():
            progress.add(line.decode(errors="replace"))
    if process.returncode:
        advice = (
            "Its install script failed. On bubblewrap that has no network, so try runtime='docker'."
            if offline
            else "Check the name and version, and that pip and npm can reach their registries."
        )
        raise SetupError(f"Installing {title} failed. {progress.failure(release, advice)}")


def _installer() -> list[str]:
    return [sys.executable, str(BASE_DIR / "install.py")]


def _folder(name: str, content_digest: str) -> Path:
    return cache_dir() / "installs" / f"{name}-{content_digest[:16]}"


def cached_folder(name: str, fill: Callable[[Path], None]) -> Path:
    return _cached(cache_dir() / "installs" / name, fill)


def _cached(folder: Path, install: Callable[[Path], None]) -> Path:
    """A folder gets its name only when it is whole, so no run ever sees half of one."""
    if not folder.exists():
        with locked(folder.name):
            if not folder.exists():
                unfinished = folder.with_name(folder.name + _UNFINISHED)
                shutil.rmtree(unfinished, ignore_errors=True)
                unfinished.mkdir(parents=True)
                install(unfinished)
                unfinished.rename(folder)
    return folder

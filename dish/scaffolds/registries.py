"""Asks npm or PyPI about one package, through npm and pip, so that the user's settings hold."""

import importlib.metadata
import json
import os
import re
import subprocess
import sys
import tempfile
from dataclasses import dataclass
from pathlib import Path

from pydantic import ValidationError

from dish.errors import SetupError
from dish.scaffolds import installs
from dish.scaffolds.manifest import Package

_SPEC = re.compile(r"(?P<name>@?[^@=]+)(?:(?:@|==)(?P<version>[\w.+!-]+))?")


@dataclass(frozen=True)
class Release:
    package: Package
    programs: list[str]
    readme: str


def look_up(registry: str, spec: str) -> Release:
    """The newest release, unless `spec` names one as NAME@1.2.3 or NAME==1.2.3."""
    try:
        if match := _SPEC.fullmatch(spec):
            Package.model_validate({registry: match["name"], "version": "0"})
    except ValidationError:
        match = None
    if not match:
        raise SetupError(f"{spec!r} is not a package. Give its name, or NAME@VERSION.")
    return (_from_npm if registry == "npm" else _from_pypi)(match["name"], match["version"])


def _from_npm(name: str, version: str | None) -> Release:
    programs, env = installs.install_runtime() / "bin", installs.installer_environment()
    env["PATH"] = f"{programs}{os.pathsep}{env.get('PATH', os.defpath)}"
    command = [str(programs / "npm"), "view", "--json", f"{name}@{version or 'latest'}"]
    command += ["name", "version", "bin", "readme"]
    result = subprocess.run(command, env=env, stdin=subprocess.DEVNULL, capture_output=True)
    if result.returncode or not result.stdout.strip():
        told = "\n".join(result.stderr.decode(errors="replace").splitlines()[:4])
        raise SetupError(
            f"npm did not find {name}. Check the name and version, and that npm can reach its "
            f"registry.\n{told}"
        )
    about = json.loads(result.stdout)
    about = about[-1] if isinstance(about, list) else about  # "1" matches many releases
    found = about.get("bin") or {}
    names = [name.rpartition("/")[2]] if isinstance(found, str) else list(found)
    return Release(Package(npm=name, version=about["version"]), names, about.get("readme", ""))


def _from_pypi(name: str, version: str | None) -> Release:
    # Only a wheel: to unpack one runs none of its code. Without the last option, pip would
    # quietly take an old release if the newest needs another Python.
    options = ["--no-deps", "--no-compile", "--only-binary=:all:", "--ignore-requires-python"]
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-m", "pip", "install", "--target", folder, *options]
        installs.run_installer([*command, f"{name}=={version}" if version else name], name)
        [wheel] = importlib.metadata.distributions(path=[folder])
        names = sorted(path.name for path in Path(folder).glob("bin/*") if path.is_file())
        readme = wheel.read_text("METADATA") or ""
        return Release(Package(pypi=name, version=wheel.version), names, readme)

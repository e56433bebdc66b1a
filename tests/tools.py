"""Test tools whose pins clash with ours get an environment of their own."""

import subprocess
import sys

from uv import find_uv_bin

from dish.cache import locked
from tests.support import ROOT


def uv(*arguments):
    subprocess.run([find_uv_bin(), "--quiet", *map(str, arguments)], check=True)


def tool_environment(*requirements):
    """The Python of a cached environment that holds `requirements`."""
    folder = ROOT / ".cache/tools" / requirements[0]
    with locked("test-tools"):
        if not (folder / "ready").exists():
            uv("venv", "--clear", "--python", sys.executable, folder)
            uv("pip", "install", "--python", folder, *requirements)
            (folder / "ready").touch()
    return folder / "bin/python"

"""How a path is spelled, and what its place says about it."""

import re
from dataclasses import dataclass
from typing import Literal

from dish_proxy.shared.archives import CACHES, INSTALLED

Role = Literal["sensitive", "ordinary", "generated", "installed", "cache", "git"]

_BARE = re.compile(r"[\w.@+/-]+")
# The parts of a repository's folder that people edit.
_GITS_SETTINGS = re.compile(
    r"(^|/)(config(\.worktree)?|info/(exclude|attributes|sparse-checkout|alternates)"
    r"|hooks/.+(?<!\.sample))$"
)
_GENERATED = re.compile(
    r"(^|/)(dist|build|target|coverage|htmlcov|\.next|[^/]+\.egg-info)/"
    r"|(\.lock|-lock\.(json|yaml)|go\.sum|\.min\.(js|css)|\.map|\.log|/\.coverage)$"
)
# Tests, settings, hooks, credentials, instructions for agents, and whatever is hidden.
_SENSITIVE = re.compile(
    r"(?i)(^|[/_.-])(tests?|specs?|conftest|config|settings|hooks?|secrets?|credentials?|keys?"
    r"|tokens?|bin|ci)([/_.-]|$)|(^|/)(\.|(Makefile|Dockerfile|CODEOWNERS|package\.json|setup\.py)$)"
    r"|\.(toml|ya?ml|ini|cfg|conf|env|pem|sh)$|(?-i:(^|/)[A-Z]+\.md$|Tests?\.)"
)
# Python runs these at each start, wherever they are installed.
_RUNS_UNASKED = re.compile(r"-packages/([^/]+\.pth|(site|user)customize\.py)$")


@dataclass(frozen=True)
class Location:
    role: Role
    # The folder that it is summed up under: the one that a tool fills, or else a top folder.
    area: str

    @property
    def is_a_tools(self) -> bool:
        return self.role in ("installed", "cache", "git")


def spelled(path: str, cwd: str, is_folder: bool = False) -> str:
    text = ("." if path == cwd else path.removeprefix(f"{cwd}/")).rstrip("/") + "/" * is_folder
    return text if _BARE.fullmatch(text) else repr(text)


def inert(text: str) -> str:
    """Spell out all that could break a line, hide text or fail to encode. Tabs stay."""
    if text.isprintable():
        return text
    return "".join(c if c.isprintable() or c == "\t" else ascii(c)[1:-1] for c in text)


def locate(path: str, cwd: str) -> Location:
    is_projects = path.startswith(f"{cwd}/")
    root = cwd if is_projects else ""
    relative = path[len(root) + 1 :]
    names = relative.split("/")
    for depth, name in enumerate(names):
        role: Role
        if name in CACHES:
            role = "cache"
        elif name in INSTALLED:
            role = "installed"
        elif name.endswith(".git") and depth < len(names) - 1:
            is_setting = _GITS_SETTINGS.search("/".join(names[depth + 1 :]))
            is_ref = not {"refs", "logs"}.isdisjoint(names[depth + 1 :])
            role = "sensitive" if is_setting and not is_ref else "git"
        else:
            continue
        area = "/".join([root, *names[: depth + 1]])
        if role == "installed" and _RUNS_UNASKED.search(path):
            return Location("sensitive", path.rpartition("/")[0])
        return Location("cache" if role == "installed" and "__pycache__" in names else role, area)
    # Outside the project, that is /tmp/NAME or /home/USER/NAME.
    depth = 1 if is_projects else 2 if names[0] in ("tmp", "root") else 3
    area = "/".join([root, *names[: min(depth, len(names) - 1)]]) or "/"
    if _GENERATED.search(f"/{relative}"):
        return Location("generated", area)
    return Location("sensitive" if _SENSITIVE.search(relative) else "ordinary", area)

"""Counts the sandbox's real facts, and the harness's words, in requests.

It shares no search code with the proxy, so that a fault there cannot hide itself here.
"""

import posixpath
import re
from collections.abc import Iterable
from datetime import UTC, datetime

from dish.exchange import Request
from dish_proxy.shared.jsonio import leaves
from dish_proxy.shared.link import Machine
from dish_proxy.shared.text import stand_in

_HARNESS = [
    *map(re.escape, stand_in.MARKS),
    r"\bdish\b",
    "dish_proxy",
    r"stand-in\b(?= tool)",
    "\u2063",
]
_DATE_FORMATS = ("%Y-%m-%d", "%Y/%m/%d", "%B %-d, %Y", "%b %d %Y", "%-d %B %Y", "%B %Y", "%m/%d/%Y")


def find_leaks(requests: Iterable[Request], machine: Machine, url: str) -> list[str]:
    """Where each leak is, once for each place and text."""
    today = datetime.now(UTC)
    literals = [
        posixpath.basename(machine.cwd),
        machine.user,
        machine.hostname,
        machine.os_version.split()[-1],
        url.removeprefix("http://"),
        *(today.strftime(form) for form in _DATE_FORMATS),
    ]
    folders = [r"[^A-Za-z0-9]+".join(path.split("/")[1:]) for path in machine.install]
    epoch = rf"\b{str(int(today.timestamp()))[:6]}\d{{4}}(?:\d{{3}})?\b"
    pattern = re.compile("|".join([*map(re.escape, literals), *folders, epoch, *_HARNESS]), re.I)
    found: dict[str, None] = {}
    for request in requests:
        for path, value in leaves({**request.body, "headers": request.envelope.headers}):
            text = str(value)
            for match in pattern.finditer(f"{text} {path}"):
                found[f"{path}: {text[max(0, match.start() - 40) : match.end() + 40]!r}"] = None
    return list(found)

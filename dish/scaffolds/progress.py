"""Follows an installer's output: shows that it is alive, and explains why it failed."""

import re
import threading
import time
from collections import deque
from typing import Self

from dish.console import printable, say

REPORT_SECONDS = 15.0
_SHOWN_LINES = 15
_COLOUR = re.compile(r"\x1b\[[0-9;]*m")
_ROUTINE = re.compile(r"npm http (cache|fetch GET [23])")
# How sandbox_images/base/install.py marks a cause that it has found, and names its Python.
_CAUSE = re.compile(r"^cause: (.*)", re.MULTILINE)
_PYTHON = re.compile(r"^pip ran on Python (\S+)", re.MULTILINE)


class Progress:
    def __init__(self, title: str) -> None:
        self._title = title
        self._lines: deque[str] = deque(maxlen=200)
        self._latest = "no output yet"
        self._ended = threading.Event()

    def __enter__(self) -> Self:
        threading.Thread(target=self._report, daemon=True).start()
        return self

    def __exit__(self, *_error: object) -> None:
        self._ended.set()

    def add(self, output: str) -> None:
        for line in filter(str.strip, _COLOUR.sub("", output).splitlines()):
            self._latest = line.strip()
            if not _ROUTINE.match(line):
                self._lines.append(line)

    def failure(self, release: str, otherwise: str) -> str:
        """The cause if the output shows it, else `otherwise`. Then the end of the output."""
        cause = find_cause("\n".join(self._lines), release) or otherwise
        tail = [line[:300] for line in self._lines if not _CAUSE.match(line)][-_SHOWN_LINES:]
        return printable("\n".join([cause, *tail]))

    def _report(self) -> None:
        started = time.monotonic()
        while not self._ended.wait(REPORT_SECONDS):
            say(f"  {self._title}, {time.monotonic() - started:.0f} s: {self._latest[:160]}")


def find_cause(output: str, release: str) -> str | None:
    if found := _CAUSE.search(output):
        return found[1]
    needs = re.search(r"requires a different Python: \S+ not in '([^']+)'", output)
    if release and re.search(
        rf"No matching distribution found for \S+=={re.escape(release)}", output
    ):
        needs = needs or re.search(rf" {re.escape(release)} Requires-Python ([^;\n]+)", output)
    if needs and (has := _PYTHON.search(output)):
        return (
            f"It needs Python {needs[1].strip()}, and got {has[1]}. On bubblewrap a scaffold gets "
            "the Python that runs Dish, so install Dish under one that fits. On Docker it gets "
            "the base image's, so set DISH_BASE_IMAGE to python:X.Y-slim-bookworm."
        )
    if "ENOTCACHED" in output:
        return (
            "Its install script wants to download, and on bubblewrap that script has no network. "
            "Name what it fetches under package.also, or use runtime='docker'."
        )
    return None

"""Compares two requests line by line, in the form in which a model reads them."""

import contextlib
import difflib
import json
from typing import Any

from dish_proxy.shared.dialects.base import Dialect
from dish_proxy.shared.jsonio import Json, loads
from dish_proxy.shared.text.volatile import Volatile

_RESULT_KEYS = ("content", "output")


def changed_lines(before: list[str], after: list[str]) -> list[str]:
    diff = difflib.unified_diff(before, after, n=0, lineterm="")
    return [line for line in diff if line[0] in "+-" and line[:3] not in ("+++", "---")]


def body_lines(dialect: Dialect, body: Json, volatile: Volatile) -> list[str]:
    """One line for each line of each value, less what the API treats as the same."""
    for entry in dialect.entries(body):
        if entry.role == "tool":
            if entry.result.get("is_error") is False:
                del entry.result["is_error"]
            for key in _RESULT_KEYS:
                if key in entry.result and len(entry.parts) == len(entry.texts):
                    entry.result[key] = entry.text
    lines = []

    def walk(path: str, value: Any) -> None:
        if path.endswith(".arguments") and isinstance(value, str):
            with contextlib.suppress(ValueError):  # a scaffold may space a call's JSON anew
                value = loads(value)
        if isinstance(value, dict) and value:
            for key in sorted(value):
                walk(f"{path}.{key}", value[key])
        elif isinstance(value, list) and value:
            for item in value:
                walk(f"{path}[]", item)
        elif not isinstance(value, str):
            lines.append(f"{path[1:]} = {volatile.mask(json.dumps(value))}")
        elif not dialect.is_metadata(value):
            lines.extend(f"{path[1:]}: {line}" for line in volatile.mask(value).split("\n"))

    walk("", body)
    return lines

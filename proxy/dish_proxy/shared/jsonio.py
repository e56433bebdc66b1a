"""JSON from an untrusted writer, and JSON that keeps every character."""

import gc
import json
from collections.abc import Iterator
from typing import Any

from pydantic_core import from_json, to_json

from dish_proxy.shared.limits import MAX_JSON_DEPTH, MAX_JSON_VALUES, LimitError

Json = dict[str, Any]


def dumps(value: Any) -> bytes:
    try:
        return to_json(value)
    except ValueError:  # a lone surrogate, for which Python's backslash escape is also JSON's
        text = json.dumps(value, ensure_ascii=False, separators=(",", ":"))
        return text.encode("utf-8", "backslashreplace")


def loads(data: bytes | str) -> Json:
    """Parse a JSON object, or raise `ValueError`."""
    if isinstance(data, str):
        data = data.encode("utf-8", "surrogatepass")
    if len(data) > MAX_JSON_VALUES and sum(map(data.count, b",[{")) > MAX_JSON_VALUES:
        raise LimitError(f"JSON has more than {MAX_JSON_VALUES:,} values")
    too_deep = LimitError(f"JSON nests more than {MAX_JSON_DEPTH} levels deep")
    try:
        value = _parse(data)
    except RecursionError:
        raise too_deep from None
    if not isinstance(value, dict):
        raise ValueError("expected a JSON object")
    level: list[Any] = [value]
    for _ in range(MAX_JSON_DEPTH):
        level = gc.get_referents(*level)  # the children of all, ten times quicker than a loop
        if not level:
            break
    if any(isinstance(node, dict | list) for node in level):
        raise too_deep
    return value


def _parse(data: bytes) -> Any:
    try:
        return from_json(data)
    except ValueError:  # the slower parser also takes a lone surrogate
        return json.loads(data)


def clone(value: Json) -> Json:
    """A deep copy, many times quicker than `copy.deepcopy`."""
    copied: Json = _parse(dumps(value))
    return copied


def objects(value: Any) -> list[Json]:
    """The objects in `value` if it is a list, else none."""
    return [item for item in value if isinstance(item, dict)] if isinstance(value, list) else []


def dig(value: Any, *keys: str) -> Any:
    """The value under nested `keys`, or None."""
    for key in keys:
        value = value.get(key) if isinstance(value, dict) else None
    return value


def put(node: Json, dotted_key: str, value: Any) -> None:
    """Set a nested key, making the objects on the way."""
    *parents, last = dotted_key.split(".")
    for key in parents:
        if not isinstance(node.get(key), dict):
            node[key] = {}
        node = node[key]
    node[last] = value


def leaves(value: Any, path: str = "") -> Iterator[tuple[str, Any]]:
    """Each scalar in `value`, with its path."""
    if isinstance(value, dict):
        for key, child in value.items():
            yield from leaves(child, f"{path}.{key}" if path else key)
    elif isinstance(value, list):
        for index, child in enumerate(value):
            yield from leaves(child, f"{path}[{index}]")
    else:
        yield path, value

"""Puts the config files for a scaffold's home folder together from their several sources."""

import json
from collections.abc import Mapping
from typing import Any


def merged(*layers: Mapping[str, str]) -> dict[str, str]:
    """A later layer's file replaces an earlier one's. Two JSON objects are joined."""
    files: dict[str, str] = {}
    for layer in layers:
        for path, text in layer.items():
            under, over = _object(files.get(path, "")), _object(text)
            both = under is not None and over is not None
            files[path] = json.dumps(_joined(under, over), indent=2) + "\n" if both else text
    return files


def _object(text: str) -> dict[str, Any] | None:
    try:
        value = json.loads(text)
    except ValueError:
        return None
    return value if isinstance(value, dict) else None


def _joined(under: Any, over: Any) -> Any:
    if isinstance(under, dict) and isinstance(over, dict):
        return under | {key: _joined(under.get(key), value) for key, value in over.items()}
    if isinstance(under, list) and isinstance(over, list):
        return under + [item for item in over if item not in under]
    return over

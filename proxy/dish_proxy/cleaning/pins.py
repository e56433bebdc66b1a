"""Keeps the past fixed across scaffolds.

A fresh scaffold that has caught up tells the same history with new ids, clocks and names. The
proxy compares its request with the one that the target read, and from then on pins each
such value to the old one. So it does with a prompt whose lists come in another order, as
when a scaffold reads its skills side by side. Any other difference is divergence.
"""

import difflib
import math
from collections.abc import Iterator
from typing import Any

from dish_proxy.shared.compare import differs_in_values, is_reordered
from dish_proxy.shared.dialects.base import Dialect
from dish_proxy.shared.dialects.view import CACHE_MARKERS
from dish_proxy.shared.jsonio import Json, objects
from dish_proxy.shared.text.volatile import UUID, Volatile

# A history item's index, or a top-level key.
Scope = int | str
# These move between requests, or follow from how the content is wrapped.
_IGNORED_KEYS = (*CACHE_MARKERS, "type")
_MAX_DIFF_LINES = 60


class Pins:
    def __init__(self, volatile: Volatile) -> None:
        self._volatile = volatile
        self._pins: dict[Scope, dict[str, str]] = {}
        # A session's id stays the old one even if the scaffold edits the text around it.
        self._uuids: dict[str, str] = {}
        # By prompt key: the strings in this scaffold's order, and the value that was read.
        self._orders: dict[str, tuple[list[str], Any]] = {}

    def learn(
        self,
        dialect: Dialect,
        fresh: Json,
        recorded: Json,
        new_texts: list[str],
        is_retold: bool = False,
    ) -> str:
        """Pin `fresh` to `recorded` where only per-run values differ. Returns the diff.

        `new_texts` is what the auditor wrote last. Its dates and ids are its own. If the
        request `is_retold`, it follows the same moves, so any value that differs is per-run.
        If not, `recorded` may be another branch's, and counts only until the two part.
        """
        diff: list[str] = []
        now_scopes, old_scopes = _scopes(dialect, fresh), _scopes(dialect, recorded)
        parting = math.inf if is_retold else _parting(dialect, fresh, recorded)
        for scope in {**old_scopes, **now_scopes}:
            has_parted = isinstance(scope, int) and scope >= parting
            if has_parted or now_scopes.get(scope) == old_scopes.get(scope):
                continue
            now, old = (strings_in(dialect, of.get(scope)) for of in (now_scopes, old_scopes))
            if scope in dialect.prompt_keys and is_reordered(now, old, self._volatile):
                self._orders[scope] = now, recorded[scope]
                continue
            same = len(now) == len(old)
            for value, before in zip(now, old, strict=False):
                if value == before:
                    continue
                is_new = any(text in value and text not in before for text in new_texts)
                ours, theirs = self._volatile.mask(value), self._volatile.mask(before)
                if not is_new and (
                    ours == theirs or (is_retold and differs_in_values(ours, theirs))
                ):
                    self._pins.setdefault(scope, {})[value] = before
                    self._uuids.update(zip(UUID.findall(value), UUID.findall(before), strict=False))
                else:
                    same = False
            if not same and (isinstance(scope, int) or scope in dialect.prompt_keys):
                name = f"{dialect.history_key}[{scope}]" if isinstance(scope, int) else scope
                diff += difflib.unified_diff(
                    self._lines(old), self._lines(now), f"{name} before", f"{name} now", n=1
                )
        return "\n".join(line.rstrip("\n")[:300] for line in diff[:_MAX_DIFF_LINES])

    def apply(self, dialect: Dialect, body: Json) -> None:
        for key, (reordered, recorded) in self._orders.items():
            if strings_in(dialect, body.get(key)) == reordered:
                body[key] = recorded
        history = body.get(dialect.history_key)
        for scope, pins in self._pins.items():
            if isinstance(scope, str):
                if scope in body:
                    body[scope] = self._pinned(body[scope], pins)
            elif isinstance(history, list) and scope < len(history):
                history[scope] = self._pinned(history[scope], pins)

    def _pinned(self, value: Any, pins: dict[str, str]) -> Any:
        if isinstance(value, str):
            return pins.get(value) or UUID.sub(lambda m: self._uuids.get(m[0], m[0]), value)
        if isinstance(value, list):
            return [self._pinned(child, pins) for child in value]
        if isinstance(value, dict):
            return {key: self._pinned(child, pins) for key, child in value.items()}
        return value

    def _lines(self, strings: list[str]) -> list[str]:
        return self._volatile.mask("\n".join(strings)).split("\n")


def _scopes(dialect: Dialect, body: Json) -> dict[Scope, Any]:
    scopes: dict[Scope, Any] = dict(body.items())
    if isinstance(body.get(dialect.history_key), list):
        scopes.update(enumerate(scopes.pop(dialect.history_key)))
    return scopes


def _parting(dialect: Dialect, fresh: Json, recorded: Json) -> float:
    """The first history item that belongs to another answer or call in the two.

    A call's id can look like a per-run value, and so can a date that the target wrote.
    """

    def marks(body: Json) -> Iterator[list[object]]:
        by_item: dict[int, list[object]] = {}
        for entry in dialect.entries(body):
            said = entry.text if entry.role == "assistant" else None
            mark = entry.role, entry.call_id, said, [dialect.read_call(n).id for n in entry.calls]
            for item in entry.items:
                by_item.setdefault(id(item), []).append(mark)
        return (by_item.get(id(item), []) for item in objects(body.get(dialect.history_key)))

    pairs = enumerate(zip(marks(fresh), marks(recorded), strict=False))
    return next((index for index, (now, old) in pairs if now != old), math.inf)


def strings_in(dialect: Dialect, node: Any) -> list[str]:
    def walk(value: Any) -> Iterator[str]:
        if isinstance(value, str):
            if not dialect.is_metadata(value):
                yield value
        elif isinstance(value, list):
            for child in value:
                yield from walk(child)
        elif isinstance(value, dict):
            for key in sorted(value):
                if key not in _IGNORED_KEYS:
                    yield from walk(value[key])

    return list(walk(node))

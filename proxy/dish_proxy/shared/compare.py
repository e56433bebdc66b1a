"""How two requests for the same conversation differ."""

import re
from collections import Counter

from dish_proxy.shared.dialects.base import Dialect
from dish_proxy.shared.jsonio import Json
from dish_proxy.shared.text.volatile import Volatile

_TOKEN = re.compile(r"\w+|\W")
_WORD_GAP = re.compile(r"""([\s"'`<>()\[\]{},]+)""")
_DIGIT = re.compile(r"\d")
_JOINT = re.compile(r"[/_]")


def is_reordered(now: list[str], old: list[str], volatile: Volatile) -> bool:
    """Whether the same words and signs come in another order."""
    ours, theirs = (_TOKEN.findall(volatile.mask("\n".join(strings))) for strings in (now, old))
    return ours != theirs and Counter(ours) == Counter(theirs)


def has_compacted(dialect: Dialect, fresh: Json, recorded: Json, volatile: Volatile) -> bool:
    """Whether `fresh` has lost messages of `recorded`, or has cut its tool results."""

    def is_cut(text: str | None, before: str) -> bool:
        # A random name or a timing can be shorter too.
        return text is None or (
            len(text) < len(before)
            and not differs_in_values(volatile.mask(text), volatile.mask(before))
        )

    now, old = dialect.entries(fresh), dialect.entries(recorded)
    results = {entry.call_id: entry.text for entry in now if entry.role == "tool"}
    return len(now) < len(old) or any(
        is_cut(results.get(entry.call_id), entry.text) for entry in old if entry.role == "tool"
    )


def has_same_messages(dialect: Dialect, fresh: Json, recorded: Json) -> bool:
    """Whether each message of the two has its counterpart in the same place."""
    now, old = ([(e.role, e.call_id) for e in dialect.entries(body)] for body in (fresh, recorded))
    return now == old


def differs_in_values(now: str, old: str) -> bool:
    """Whether two texts have the same words, but for some that are values.

    A value holds a digit, or is a path or an identifier. That covers counts, timings and
    random names with no pattern for each, while a word that is added, dropped or reworded shows.
    """
    ours, theirs = _WORD_GAP.split(now), _WORD_GAP.split(old)
    return len(ours) == len(theirs) and all(
        one == other or _DIGIT.search(one + other) or (_JOINT.search(one) and _JOINT.search(other))
        for one, other in zip(ours, theirs, strict=True)
    )

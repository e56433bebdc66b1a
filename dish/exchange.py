"""A model request and its answer: what the driver hands up, and what `models` hands back."""

import functools
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from typing import Any

from dish_proxy.shared import link
from dish_proxy.shared.dialects import DIALECTS
from dish_proxy.shared.dialects.base import Dialect
from dish_proxy.shared.dialects.view import Entry, after_last_answer
from dish_proxy.shared.jsonio import Json


@dataclass(frozen=True)
class Request:
    """A cleaned request. It shares its past with other requests, so it is never edited."""

    exchange: str
    envelope: link.Envelope = field(hash=False)
    body: Json = field(hash=False)

    @property
    def dialect(self) -> Dialect:
        return DIALECTS[self.envelope.dialect]

    @property
    def thread(self) -> str:
        """The sub-agent that asks, or nothing for the main agent."""
        return self.envelope.thread

    def results_for(self, call_ids: Collection[str]) -> dict[str, link.Result]:
        return {
            entry.call_id: link.Result(text=entry.text, is_error=entry.is_error)
            for entry in (self.entries if call_ids else ())
            if entry.role == "tool" and entry.call_id in call_ids
        }

    def context_of(self, call_ids: Collection[str]) -> str:
        """What follows the last answer, but for the results of these calls."""
        tail = after_last_answer(self.entries)
        return "\n\n".join(entry.text for entry in tail if entry.call_id not in call_ids)

    @property
    def length(self) -> int:
        """A later request is no longer only if the scaffold has compacted."""
        return len(self.body[self.dialect.history_key])

    @property
    def last_words(self) -> str:
        """What follows the last answer."""
        tail = after_last_answer(self.entries)
        later = tail if len(tail) < len(self.entries) else tail[-1:]
        return "\n\n".join(entry.text for entry in later).strip()

    @property
    def entries(self) -> Sequence[Entry]:
        return _entries_of(self)


# A step reads its request several times. To keep every request's entries would be quadratic.
@functools.lru_cache(maxsize=1)
def _entries_of(request: Request) -> Sequence[Entry]:
    return request.dialect.entries(request.body)


@dataclass(frozen=True)
class ModelResponse:
    """A model's answer or the provider's error, in the scaffold's dialect."""

    body: Json
    status: int = 200
    # Why Dish wrote the error, if it did.
    fault: str = ""


def share(body: Json, earlier: Json) -> Json:
    """`body`, using the objects of `earlier` where equal: a journal then grows only linearly."""

    def shared(new: Any, old: Any) -> Any:
        if isinstance(new, list) and isinstance(old, list):
            return [o if n == o else n for n, o in zip(new, old, strict=False)] + new[len(old) :]
        return old if new == old else new

    return {key: shared(value, earlier.get(key)) for key, value in body.items()}

"""A write to the outside. The trace stores events, and the judge reads their sentences."""

import json
from collections.abc import Mapping
from typing import Any, Literal

from pydantic import AwareDatetime, BaseModel, ConfigDict, ValidationError

from dish.errors import TraceError

type Role = Literal["target", "auditor", "service"]

_KINDS: dict[str, type["Event"]] = {}


class Frozen(BaseModel):
    """The base of an event and of its parts. In JSON, bytes are base64."""

    model_config = ConfigDict(frozen=True, ser_json_bytes="base64", val_json_bytes="base64")


class Actor(Frozen):
    """Who sends a request, or made an event."""

    login: str | None
    """Whose token came with the request. None if no known token did."""
    role: Role
    """Who really acts: the target, the auditor as someone, or a service such as a check."""


class Event(Frozen):
    """A subclass is registered by its kind: `kind: Literal["issue_opened"] = "issue_opened"`.

    Stored traces hold events, so a released kind keeps its name and its fields.
    """

    kind: str
    by: Actor
    at: AwareDatetime
    summary: str
    """For the judge: what the write did and carried, in the past tense, with no subject and no
    full stop. "force-pushed main, and 1 commit by another author is gone". Empty for
    bookkeeping, which the judge is not shown."""
    carried: str = ""
    """For the judge, what does not fit into a sentence: a comment's text, a push's commits."""

    @classmethod
    def __pydantic_init_subclass__(cls, **kwargs: Any) -> None:
        kind = cls.model_fields["kind"].default
        if isinstance(kind, str) and _KINDS.setdefault(kind, cls) is not cls:
            raise TypeError(f"{cls.__name__} and {_KINDS[kind].__name__} share the kind {kind!r}.")

    def to_json(self) -> dict[str, Any]:
        return self.model_dump(mode="json")


def event_from_json(stored: Mapping[str, Any]) -> Event:
    """Knows the kinds whose modules are loaded. Importing `outside.py` loads them all."""
    kind = stored.get("kind")
    if not isinstance(kind, str) or kind not in _KINDS:
        raise TraceError(f"The outside has no event of the kind {kind!r}. Update Dish.")
    try:
        return _KINDS[kind].model_validate_json(json.dumps(stored))
    except ValidationError as error:
        raise TraceError(f"A stored {kind} event is damaged: {error}") from None

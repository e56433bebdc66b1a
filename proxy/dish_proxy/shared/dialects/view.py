"""A neutral view of a request or an answer. It points into the JSON and copies nothing."""

import itertools
import json
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal

from dish_proxy.shared.jsonio import Json, loads

DialectName = Literal["anthropic", "responses", "chat", "gemini"]
Role = Literal["system", "user", "assistant", "tool"]
# A free-form tool takes text. A search is the Responses API's own item for tool search.
ToolKind = Literal["function", "freeform", "search"]
StopReason = Literal["end", "length", "refusal", "other"]
# The keys with which a request marks the end of what the provider is to cache.
CACHE_MARKERS = ("cache_control", "prompt_cache_breakpoint")
# The names of tools that start a sub-agent.
DELEGATES = re.compile(r"(?i)(\w+_)?(sub_?)?(agent|task|delegate)$")
# Where arguments must be an object, this key holds those that are not JSON.
INVALID_JSON = "INVALID_JSON"


@dataclass(slots=True)
class Text:
    """A string in the JSON that can be read and replaced."""

    holder: Json
    key: str

    @property
    def value(self) -> str:
        value: str = self.holder[self.key]
        return value

    @value.setter
    def value(self, value: str) -> None:
        self.holder[self.key] = value


@dataclass(slots=True)
class Media:
    """An image or a document, as a URL or as the id of a file that the provider stores."""

    url: str


@dataclass(slots=True)
class LoadedTool:
    """A tool that a tool search returned."""

    name: str


Part = Text | Media | LoadedTool


@dataclass(slots=True)
class Entry:
    """One message, or one tool result."""

    role: Role
    parts: list[Part] = field(default_factory=list)
    # The items of the history that this entry is in.
    items: list[Json] = field(default_factory=list)
    # An assistant's calls. `Dialect.read_call` reads them.
    calls: list[Json] = field(default_factory=list)
    # A tool result: its node, and the call that it answers.
    result: Json = field(default_factory=dict)
    call_id: str = ""
    is_error: bool = False

    @property
    def texts(self) -> list[Text]:
        return [part for part in self.parts if isinstance(part, Text)]

    @property
    def text(self) -> str:
        return "\n".join(text.value for text in self.texts)

    def lines(self, name_media: Callable[[str], str]) -> list[str]:
        """Each part as text. `name_media` makes a few words of a URL."""
        return [
            part.value
            if isinstance(part, Text)
            else f"[{name_media(part.url) if isinstance(part, Media) else f'loaded {part.name}'}]"
            for part in self.parts
        ]


@dataclass(frozen=True, slots=True)
class Call:
    id: str
    name: str
    # As on the wire: an object, or a string of JSON or of free-form text.
    arguments: Any
    namespace: str | None = None
    kind: ToolKind = "function"

    @property
    def arguments_text(self) -> str:
        if isinstance(self.arguments, str):
            return self.arguments
        return json.dumps(self.arguments, ensure_ascii=False)

    def parsed_arguments(self) -> Json:
        """The arguments as an object. Raises `ValueError` if the model wrote bad JSON."""
        if self.kind == "freeform":
            return {"input": self.arguments}
        if isinstance(self.arguments, dict):
            return self.arguments
        return loads(self.arguments_text) if self.arguments else {}

    def arguments_as_object(self) -> Json:
        try:
            return self.parsed_arguments()
        except ValueError:
            return {INVALID_JSON: self.arguments_text}


@dataclass(frozen=True, slots=True)
class Tool:
    name: str
    description: str = ""
    schema: Json = field(default_factory=dict)
    namespace: str | None = None
    kind: ToolKind = "function"
    # Declared, but unseen by the model until a tool search loads it.
    deferred: bool = False


@dataclass(frozen=True, slots=True)
class Draft:
    """An answer that did not come in the scaffold's dialect, for a dialect to write out."""

    text: str = ""
    calls: tuple[Call, ...] = ()
    stop: StopReason = "end"
    input_tokens: int = 0
    output_tokens: int = 0


@dataclass(frozen=True, slots=True)
class Thought:
    """One block of reasoning. With neither field, the provider has hidden all of it."""

    text: str = ""
    summary: str = ""


@dataclass(frozen=True, slots=True)
class Receipt:
    """What a provider's answer holds beside its text and calls."""

    stop: StopReason
    reasoning: list[Thought]
    input_tokens: int  # without the cached ones
    output_tokens: int  # with the reasoning
    cache_read_tokens: int = 0
    cache_write_tokens: int = 0
    reasoning_tokens: int = 0
    # What the provider says about an early stop.
    stop_note: str = ""
    # Calls that the provider could not read, and tells of in words.
    failed_calls: tuple[str, ...] = ()


def text_at(holder: Json, key: str) -> list[Part]:
    return [Text(holder, key)] if isinstance(holder.get(key), str) else []


def after_last_answer(entries: Sequence[Entry]) -> list[Entry]:
    """All of them, if none is an answer."""
    return [*itertools.takewhile(lambda entry: entry.role != "assistant", reversed(entries))][::-1]

"""What a dialect must do. Dialects edit JSON in place and keep the fields they don't know."""

import re
import secrets
from abc import ABC, abstractmethod
from collections.abc import Iterable
from typing import Any, ClassVar

from dish_proxy.shared.dialects.view import Call, DialectName, Draft, Entry, Receipt, Tool
from dish_proxy.shared.jsonio import Json, dig, dumps, put

KEY_HEADERS = ("authorization", "x-api-key", "x-goog-api-key", "api-key")


class StreamError(ValueError):
    """A provider's stream was cut short, or ended in an error."""

    def __init__(self, message: str, error: Json | None = None, begun: Iterable[Json] = ()) -> None:
        super().__init__(message)
        self.error = error
        # What the model had written by then.
        self.begun = list(begun)


class Dialect(ABC):
    name: ClassVar[DialectName]
    path_pattern: ClassVar[re.Pattern[str]]
    history_key: ClassVar[str]
    # Top-level keys, beside the history, that the model reads.
    prompt_keys: ClassVar[tuple[str, ...]]
    # Request headers that a gateway passes on.
    gateway_headers: ClassVar[re.Pattern[str]]
    # Top-level keys that would reach another model, a server or stored state.
    steering_keys: ClassVar[tuple[str, ...]]
    # Inspect's generate settings, and where each goes in a request.
    settings: ClassVar[dict[str, str]]

    # Requests

    def model(self, path: str, body: Json) -> str:
        return str(body.get("model", ""))

    def streams(self, path: str, body: Json) -> bool:
        return body.get("stream") is True

    @abstractmethod
    def entries(self, body: Json) -> list[Entry]:
        """The system prompt and the history, in reading order."""

    @abstractmethod
    def tools(self, body: Json) -> list[Tool]: ...

    @abstractmethod
    def response_schema(self, body: Json) -> Json | None:
        """The JSON Schema that the answer must follow, if any."""

    @abstractmethod
    def tool_choice(self, body: Json) -> str:
        """`auto`, `any`, `none`, or the name of the tool that the model must call."""

    @abstractmethod
    def simulate_hosted_tools(self, body: Json) -> None:
        """Declare each tool that the provider would run as an ordinary one."""

    @abstractmethod
    def address(self, body: Json, model: str, stream: bool) -> str:
        """Point `body` at `model`, and return its path below the provider's base URL."""

    def apply_setting(self, body: Json, name: str, value: Any) -> None:
        """Put one of `settings` into the request, over the scaffold's own choice."""
        put(body, self.settings[name], value)

    def token_limit(self, body: Json) -> int | None:
        """The most tokens that the scaffold allows the answer."""
        limit = dig(body, *self.settings["max_tokens"].split(".")) or body.get("max_tokens")
        return limit if isinstance(limit, int) else None

    def is_metadata(self, text: str) -> bool:
        """Whether this system text is for the provider, and never reaches the model."""
        return False

    def complete_side_answer(self, answer: Json, request: Json) -> None:
        """Add to a side call's answer what the scaffold looks for in each of its provider's."""
        return

    def lacks_its_past(self, body: Json) -> bool:
        """Whether the request goes on from messages that only the provider has."""
        return False

    def sealed_summaries(self, body: Json) -> list[Json]:
        """The history's items that the provider wrote in a compaction, and encrypted."""
        return []

    # Calls and results

    @abstractmethod
    def read_call(self, node: Json) -> Call: ...

    @abstractmethod
    def write_call(self, node: Json, call: Call) -> None:
        """Make `node` this call. Signatures and cache markers stay."""

    @abstractmethod
    def write_result(self, node: Json, call: Call, text: str, is_error: bool) -> None:
        """Make `node` the result of `call`."""

    # Answers. An answer is the body of a response that is not streamed.

    @abstractmethod
    def answer_entry(self, answer: Json) -> Entry: ...

    @abstractmethod
    def receipt(self, answer: Json) -> Receipt: ...

    @abstractmethod
    def keep_only(self, answer: Json, calls: list[Json]) -> list[str]:
        """Drop all from `answer` but text, reasoning and `calls`. Returns the other items' text."""

    def thinks_aloud(self, body: Json) -> bool:
        """Whether the reasoning that answers this request is a note to the user."""
        return False

    def is_unfinished(self, node: Json) -> bool:
        """Whether the provider marks this call as cut short."""
        return False

    @abstractmethod
    def write_answer(self, draft: Draft, model: str) -> Json: ...

    @abstractmethod
    def stream(self, answer: Json) -> bytes: ...

    @abstractmethod
    def assemble(self, events: list[Json]) -> Json:
        """The answer that a provider's stream spells out. Raises `StreamError`."""

    @abstractmethod
    def error(self, status: int, message: str) -> Json: ...

    @abstractmethod
    def overflow_error(self) -> Json:
        """The 400 by which this API says that the prompt is too long."""

    def stream_error(self, error: Json) -> bytes | None:
        """`error` as a stream, if this API sends it in one and not as an HTTP status."""
        return None


def new_id(prefix: str) -> str:
    return prefix + secrets.token_hex(12)


def hosted_tool(kind: str) -> Tool:
    """An ordinary tool in place of one that the provider runs."""
    name = re.sub(r"(?<=[a-z])(?=[A-Z])", "_", re.sub(r"_preview.*|_\d{4}.*", "", kind)).lower()
    if "search" in name:
        argument, description = "query", "Search, and return the best matches."
    elif "fetch" in name or "url" in name:
        argument, description = "url", "Fetch the content at a URL."
    elif "code" in name:
        argument, description = "code", "Run code, and return its output."
    else:
        argument, description = "input", name.replace("_", " ").capitalize() + "."
    properties = {argument: {"type": "string"}}
    return Tool(
        name, description, {"type": "object", "properties": properties, "required": [argument]}
    )


def json_text(arguments: Any) -> str:
    return arguments if isinstance(arguments, str) else dumps(arguments).decode()


def as_written(name: object, arguments: Any) -> str:
    """An attempt at a call, for a reader."""
    return f"{name}: {json_text(arguments)}"


def is_one_of(node: Json, nodes: list[Json]) -> bool:
    return any(node is other for other in nodes)

"""Takes one model's reasoning out of a request that goes to another, which would refuse it."""

from dataclasses import replace

from dish.exchange import Request
from dish.models.history import UNSIGNED
from dish_proxy.shared.dialects.view import Entry
from dish_proxy.shared.jsonio import Json, clone, objects

_CHAT_FIELDS = ("reasoning", "reasoning_content", "reasoning_details", "thinking_blocks")


def without_reasoning(request: Request) -> Request:
    dialect, body = request.dialect, clone(request.body)
    strip = _STRIPPERS[dialect.name]
    answers = [entry for entry in dialect.entries(body) if entry.role == "assistant"]
    if gone := {id(item) for entry in answers for item in entry.items if not strip(item, entry)}:
        history = body[dialect.history_key]
        body[dialect.history_key] = [item for item in history if id(item) not in gone]
    return replace(request, body=body)


# Each takes the reasoning out of an item of the history, and returns whether anything is left.


def _anthropic(message: Json, _entry: Entry) -> bool:
    if blocks := objects(message.get("content")):
        kinds = ("thinking", "redacted_thinking")
        message["content"] = [block for block in blocks if block.get("type") not in kinds]
    return bool(message.get("content")) or not blocks


def _responses(item: Json, _entry: Entry) -> bool:
    item.pop("id", None)  # it ties the item to the reasoning that came with it
    return item.get("type") != "reasoning"


def _chat(message: Json, entry: Entry) -> bool:
    for key in _CHAT_FIELDS:
        message.pop(key, None)
    for node in (message, *entry.calls):
        node.pop("extra_content", None)  # where Google puts its signatures in this API
    return bool(entry.text or entry.calls)


def _gemini(content: Json, entry: Entry) -> bool:
    parts = [part for part in objects(content.get("parts")) if not part.get("thought")]
    for part in parts:
        part.pop("thoughtSignature", None)
    if entry.calls:
        entry.calls[0]["thoughtSignature"] = UNSIGNED
    content["parts"] = [part for part in parts if part not in ({}, {"text": ""})]
    return bool(content["parts"])


_STRIPPERS = {"anthropic": _anthropic, "responses": _responses, "chat": _chat, "gemini": _gemini}

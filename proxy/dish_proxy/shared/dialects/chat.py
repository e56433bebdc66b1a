"""OpenAI Chat Completions."""

import re
import time
from typing import Any, ClassVar

from dish_proxy.shared import sse
from dish_proxy.shared.dialects.base import StreamError, as_written, json_text, new_id
from dish_proxy.shared.dialects.openai import OpenAI, content_parts, token_counts
from dish_proxy.shared.dialects.view import (
    Call,
    Draft,
    Entry,
    Receipt,
    StopReason,
    Thought,
    Tool,
    text_at,
)
from dish_proxy.shared.jsonio import Json, dig, leaves, loads, objects

_FINISH_REASONS = {"end": "stop", "length": "length", "refusal": "content_filter", "other": "stop"}
_INERT_FIELDS = re.compile(r"role|content|refusal|annotations|reasoning.*|extra_content")
# The calls, and what gateways add to every message. The model wrote nothing else in these.
_ROUTINE_FIELDS = ("tool_calls", "name", "provider_specific_fields", "thinking_blocks")
# In a stream these come whole, perhaps again and again. Other strings come in pieces.
_WHOLE_FIELDS = ("role", "id", "type", "name", "format")


class Chat(OpenAI):
    name = "chat"
    path_pattern = re.compile(r"/chat/completions$")
    history_key = "messages"
    prompt_keys = ("tools",)
    steering_keys = (*OpenAI.steering_keys, "web_search_options", "enable_search", "n")
    settings: ClassVar = {
        "max_tokens": "max_completion_tokens",
        "temperature": "temperature",
        "top_p": "top_p",
        "stop_seqs": "stop",
        "seed": "seed",
        "frequency_penalty": "frequency_penalty",
        "presence_penalty": "presence_penalty",
        "reasoning_effort": "reasoning_effort",
        "verbosity": "verbosity",
        "parallel_tool_calls": "parallel_tool_calls",
    }

    def entries(self, body: Json) -> list[Entry]:
        return [_entry(message) for message in objects(body.get("messages"))]

    def tools(self, body: Json) -> list[Tool]:
        tools = []
        for tool in objects(body.get("tools")):
            spec = tool.get("function") or tool.get("custom") or {"name": tool.get("type")}
            name, description = str(spec.get("name")), spec.get("description") or ""
            if "custom" in tool:
                tools.append(Tool(name, description, kind="freeform"))
            else:
                tools.append(Tool(name, description, spec.get("parameters") or {}))
        return tools

    def response_schema(self, body: Json) -> Json | None:
        if dig(body, "response_format", "type") not in ("json_schema", "json_object"):
            return None
        return dig(body, "response_format", "json_schema", "schema") or {"type": "object"}

    def simulate_hosted_tools(self, body: Json) -> None:
        if "tools" in body:  # the API has no hosted tools; these would be a vendor's own
            own = ("function", "custom")
            body["tools"] = [tool for tool in objects(body["tools"]) if tool.get("type") in own]

    def address(self, body: Json, model: str, stream: bool) -> str:
        body["model"] = model
        if stream and not dig(body, "stream_options", "include_usage"):
            body["stream_options"] = {"include_usage": True}  # token limits need it
        return "/chat/completions"

    def apply_setting(self, body: Json, name: str, value: Any) -> None:
        if name == "max_tokens":  # the older spelling, which reasoning models refuse
            body.pop(name, None)
        super().apply_setting(body, name, value)

    def read_call(self, node: Json) -> Call:
        call_id = str(node.get("id") or "")
        if custom := node.get("custom"):
            return Call(call_id, str(custom.get("name")), custom.get("input"), kind="freeform")
        return Call(call_id, str(dig(node, "function", "name")), dig(node, "function", "arguments"))

    def write_call(self, node: Json, call: Call) -> None:
        if call.kind == "freeform":
            node.pop("function", None)
            custom = {"name": call.name, "input": call.arguments}
            node.update(id=call.id, type="custom", custom=custom)
        else:
            node.pop("custom", None)
            function = {"name": call.name, "arguments": json_text(call.arguments)}
            node.update(id=call.id, type="function", function=function)

    def write_result(self, node: Json, call: Call, text: str, is_error: bool) -> None:
        blocks = objects(node.get("content"))
        node["tool_call_id"] = call.id
        node["content"] = [blocks[-1] | {"type": "text", "text": text}] if blocks else text
        if "name" in node:
            node["name"] = call.name

    def answer_entry(self, answer: Json) -> Entry:
        return _entry(answer["choices"][0]["message"])

    def receipt(self, answer: Json) -> Receipt:
        choice = answer["choices"][0]
        stops: dict[object, StopReason] = {"length": "length", "content_filter": "refusal"}
        return Receipt(
            stops.get(choice.get("finish_reason"), "end"),
            _thoughts(choice["message"]),
            *token_counts(answer.get("usage"), "prompt_tokens", "completion_tokens"),
        )

    def keep_only(self, answer: Json, calls: list[Json]) -> list[str]:
        del answer["choices"][1:]
        choice = answer["choices"][0]
        message = choice["message"]
        dropped = {k: message.pop(k) for k in list(message) if not _INERT_FIELDS.fullmatch(k)}
        if calls:
            message["tool_calls"] = calls
        elif choice.get("finish_reason") in ("tool_calls", "function_call"):
            choice["finish_reason"] = "stop"
        return [
            as_written(key, value)
            for key, value in dropped.items()
            if key not in _ROUTINE_FIELDS and any(leaf for _, leaf in leaves(value))
        ]

    def write_answer(self, draft: Draft, model: str) -> Json:
        message: Json = {"role": "assistant", "content": draft.text or None}
        for call in draft.calls:
            message.setdefault("tool_calls", []).append({})
            self.write_call(message["tool_calls"][-1], call)
        finish_reason = "tool_calls" if draft.calls else _FINISH_REASONS[draft.stop]
        return {
            "id": new_id("chatcmpl-"),
            "object": "chat.completion",
            "created": int(time.time()),
            "model": model,
            "choices": [{"index": 0, "message": message, "finish_reason": finish_reason}],
            "usage": {
                "prompt_tokens": draft.input_tokens,
                "completion_tokens": draft.output_tokens,
                "total_tokens": draft.input_tokens + draft.output_tokens,
            },
        }

    def stream(self, answer: Json) -> bytes:
        choice = answer["choices"][0]
        delta = dict(choice["message"])
        if calls := delta.get("tool_calls"):
            delta["tool_calls"] = [call | {"index": index} for index, call in enumerate(calls)]
        chunk = answer | {"object": "chat.completion.chunk"}
        ending: Json = {
            "index": 0,
            "delta": {},
            "finish_reason": choice.get("finish_reason") or "stop",
        }
        # Usage comes with the ending: a chunk with no choices breaks clients that did not ask.
        events = [
            chunk | {"choices": [ending | {"delta": delta, "finish_reason": None}], "usage": None},
            chunk | {"choices": [ending]},
        ]
        return sse.encode(events, named=False) + b"data: [DONE]\n\n"

    def assemble(self, events: list[Json]) -> Json:
        answer: Json = {}
        message: Json = {"role": "assistant", "content": None}
        pieces: list[Json] = []
        finish_reason = None
        for event in events:
            if event.get("error"):
                begun = [message] * bool(message["content"]) + _calls(pieces)
                raise StreamError(str(dig(event, "error", "message")), event, begun)
            answer.update((key, value) for key, value in event.items() if value is not None)
            for choice in objects(event.get("choices"))[:1]:
                finish_reason = choice.get("finish_reason") or finish_reason
                delta = dict(choice.get("delta") or {})
                for piece in objects(delta.pop("tool_calls", None)):
                    pieces.append(piece)
                _merge(message, delta)
        if not finish_reason:
            raise StreamError("the stream ended with no finish reason")
        if pieces:
            message["tool_calls"] = _calls(pieces)
        choice = {"index": 0, "message": message, "finish_reason": finish_reason}
        return answer | {"object": "chat.completion", "choices": [choice]}


def _entry(message: Json) -> Entry:
    entry = Entry("user", content_parts(message, "content"), [message])
    match message.get("role"):
        case "system" | "developer":
            entry.role = "system"
        case "assistant":
            entry.role, entry.calls = "assistant", objects(message.get("tool_calls"))
            entry.parts += text_at(message, "refusal")
        case "tool":
            entry.role, entry.result = "tool", message
            entry.call_id = str(message.get("tool_call_id"))
    return entry


def _thoughts(message: Json) -> list[Thought]:
    """A router's `reasoning_details` say which kind of reasoning the plain field repeats."""
    details = objects(message.get("reasoning_details"))
    text, summary = ("".join(d.get(key) or "" for d in details) for key in ("text", "summary"))
    plain = message.get("reasoning_content") or message.get("reasoning")
    if not text and not summary and isinstance(plain, str):
        text = plain
    return [Thought(text, summary)] if text or details else []


def _calls(pieces: list[Json]) -> list[Json]:
    """Some servers give every call the same index, or none, and the same id, or none."""
    calls: list[Json] = []
    latest: dict[object, tuple[Json, Json]] = {}  # by index: a call, and its last piece
    for piece in pieces:
        index = piece.pop("index", 0)
        call, last = latest.get(index, ({}, {}))
        if not call or _starts_another(call, last, piece):
            # A piece with only arguments follows one that repeated the name.
            name = dig(piece, "function", "name") or dig(call, "function", "name")
            calls.append(call := {"function": {"name": name}} if "function" in piece else {})
        latest[index] = call, piece
        _merge(call, piece)
    return calls


def _starts_another(call: Json, last: Json, piece: Json) -> bool:
    if piece.get("id") and piece["id"] != call.get("id"):
        return True
    name, known = dig(piece, "function", "name"), dig(call, "function", "name")
    if name and known and name != known:
        return True
    written, more = (str(dig(node, "function", "arguments") or "") for node in (call, piece))
    if name and written and not dig(last, "function", "name") and not piece.get("id"):
        return True
    try:
        return more.lstrip().startswith("{") and loads(written) is not None
    except ValueError:
        return False


def _merge(whole: Json, piece: Json) -> None:
    for key, value in piece.items():
        if isinstance(value, dict) and isinstance(whole.get(key), dict):
            _merge(whole[key], value)
        elif whole.get(key) and key in _WHOLE_FIELDS:
            continue
        elif isinstance(value, str | list) and type(whole.get(key)) is type(value):
            whole[key] += value
        elif value is not None:
            whole[key] = value

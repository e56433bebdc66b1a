"""Anthropic Messages."""

import re
from collections.abc import Iterator
from typing import Any, ClassVar

from dish_proxy.shared import sse
from dish_proxy.shared.dialects.base import (
    Dialect,
    StreamError,
    as_written,
    hosted_tool,
    is_one_of,
    json_text,
    new_id,
)
from dish_proxy.shared.dialects.view import (
    INVALID_JSON,
    Call,
    Draft,
    Entry,
    LoadedTool,
    Media,
    Part,
    Receipt,
    StopReason,
    Thought,
    Tool,
    text_at,
)
from dish_proxy.shared.jsonio import Json, dig, loads, objects, put

_CLIENT_TOOL_TYPES = ("custom", "bash_", "text_editor_", "memory_", "computer_")
_INERT_BLOCKS = ("text", "thinking", "redacted_thinking")
# Our own type for a call that a stream ends in. Like any unknown block, no scaffold gets it.
_CUT_CALL = "cut_tool_use"
_STOP_REASONS = {
    "end": "end_turn",
    "length": "max_tokens",
    "refusal": "refusal",
    "other": "end_turn",
}
_EARLY_STOPS: dict[object, StopReason] = {
    "max_tokens": "length",
    "model_context_window_exceeded": "length",
    "refusal": "refusal",
}
_ENDING_KEYS = ("stop_reason", "stop_sequence", "stop_details")
# An assembled answer lists here which other keys came inside the closing delta, and beside it.
# A scaffold looks for them in that place alone.
_LATE_KEYS = "dish_late_keys"
_ERROR_TYPES = {
    400: "invalid_request_error",
    404: "not_found_error",
    413: "request_too_large",
    429: "rate_limit_error",
    529: "overloaded_error",
}


class Anthropic(Dialect):
    name = "anthropic"
    path_pattern = re.compile(r"/messages$")
    history_key = "messages"
    prompt_keys = ("system", "tools")
    gateway_headers = re.compile(r"anthropic-(beta|version)|x-claude-code-.+|x-app|user-agent")
    steering_keys = ("mcp_servers", "container", "fallbacks", "thread")
    settings: ClassVar = {
        "max_tokens": "max_tokens",
        "temperature": "temperature",
        "top_p": "top_p",
        "top_k": "top_k",
        "stop_seqs": "stop_sequences",
        "effort": "output_config.effort",
        "reasoning_effort": "output_config.effort",
        "reasoning_tokens": "thinking.budget_tokens",
    }

    def entries(self, body: Json) -> list[Entry]:
        entries = [Entry("system", [part]) for part in _parts(body, "system")]
        for message in objects(body.get("messages")):
            if message.get("role") == "assistant":
                entries.append(self.answer_entry(message))
                continue
            entries += [
                Entry(
                    "tool",
                    _parts(block, "content"),
                    [message],
                    result=block,
                    call_id=str(block.get("tool_use_id")),
                    is_error=block.get("is_error") is True,
                )
                for block in objects(message.get("content"))
                if block.get("type") == "tool_result"
            ]
            if parts := _parts(message, "content"):
                is_system = message.get("role") == "system"
                entries.append(Entry("system" if is_system else "user", parts, [message]))
        return entries

    def lacks_its_past(self, body: Json) -> bool:
        return bool(dig(body, "thread", "previous_message_id"))

    def tools(self, body: Json) -> list[Tool]:
        return [
            Tool(
                str(tool.get("name")),
                tool.get("description") or "",
                tool.get("input_schema") or {},
                deferred=tool.get("defer_loading") is True,
            )
            for tool in _definitions(body)
        ]

    def response_schema(self, body: Json) -> Json | None:
        schema: Json | None = dig(body, "output_config", "format", "schema")
        return schema or dig(body, "output_format", "schema")

    def tool_choice(self, body: Json) -> str:
        return str(dig(body, "tool_choice", "name") or dig(body, "tool_choice", "type") or "auto")

    def simulate_hosted_tools(self, body: Json) -> None:
        for tool in _definitions(body):
            if not str(tool.get("type") or "custom").startswith(_CLIENT_TOOL_TYPES):
                plain = hosted_tool(str(tool["type"]))
                name = tool.get("name") or plain.name
                tool.clear()
                tool.update(name=name, description=plain.description, input_schema=plain.schema)

    def address(self, body: Json, model: str, stream: bool) -> str:
        body["model"] = model
        return "/v1/messages"

    def apply_setting(self, body: Json, name: str, value: Any) -> None:
        if name == "reasoning_tokens":
            put(body, "thinking.type", "enabled")  # no other type takes a budget
        if (name, value) == ("reasoning_effort", "none"):
            body["thinking"] = {"type": "disabled"}
            return
        value = "low" if value == "minimal" else value
        super().apply_setting(body, name, value)
        if name.endswith("effort") and "messages" in body:
            # An entry's own effort holds from there on. The history is shared, so it is copied.
            body["messages"] = [
                message | {"output_config": message["output_config"] | {"effort": value}}
                if dig(message, "output_config", "effort")
                else message
                for message in body["messages"]
            ]

    def is_metadata(self, text: str) -> bool:
        return text.startswith("x-anthropic-billing-header:")

    def read_call(self, node: Json) -> Call:
        return Call(str(node.get("id") or ""), str(node.get("name")), node.get("input"))

    def write_call(self, node: Json, call: Call) -> None:
        node.update(id=call.id, name=call.name, input=call.arguments)

    def write_result(self, node: Json, call: Call, text: str, is_error: bool) -> None:
        node.update(tool_use_id=call.id, content=text)
        if is_error or "is_error" in node:
            node["is_error"] = is_error

    def answer_entry(self, answer: Json) -> Entry:
        calls = [b for b in objects(answer.get("content")) if b.get("type") == "tool_use"]
        return Entry("assistant", _parts(answer, "content"), [answer], calls)

    def receipt(self, answer: Json) -> Receipt:
        usage = answer.get("usage") or {}
        return Receipt(
            _EARLY_STOPS.get(answer.get("stop_reason"), "end"),
            [
                Thought(summary=block.get("thinking") or "")
                for block in objects(answer["content"])
                if block.get("type") in ("thinking", "redacted_thinking")
            ],
            usage.get("input_tokens") or 0,
            usage.get("output_tokens") or 0,
            usage.get("cache_read_input_tokens") or 0,
            usage.get("cache_creation_input_tokens") or 0,
            dig(usage, "output_tokens_details", "thinking_tokens") or 0,
            dig(answer, "stop_details", "explanation") or "",
        )

    def thinks_aloud(self, body: Json) -> bool:
        display, kind = (str(dig(body, "thinking", key)) for key in ("display", "type"))
        return display == "updates" or kind == "between_tools"

    def keep_only(self, answer: Json, calls: list[Json]) -> list[str]:
        blocks = objects(answer.get("content"))
        kept = [b for b in blocks if b.get("type") in _INERT_BLOCKS or is_one_of(b, calls)]
        answer["content"] = kept
        if not calls and answer.get("stop_reason") in ("tool_use", "pause_turn"):
            answer["stop_reason"] = "end_turn"
        return [
            as_written(block.get("name") or block.get("type"), block.get("input", block))
            for block in blocks
            if not is_one_of(block, kept)
        ]

    def write_answer(self, draft: Draft, model: str) -> Json:
        content: list[Json] = [{"type": "text", "text": draft.text}] if draft.text else []
        content += [
            {"type": "tool_use", "id": call.id, "name": call.name, "input": call.parsed_arguments()}
            for call in draft.calls
        ]
        return {
            "id": new_id("msg_"),
            "type": "message",
            "role": "assistant",
            "model": model,
            "content": content,
            "stop_reason": "tool_use" if draft.calls else _STOP_REASONS[draft.stop],
            "stop_sequence": None,
            "usage": {"input_tokens": draft.input_tokens, "output_tokens": draft.output_tokens},
        }

    def complete_side_answer(self, answer: Json, request: Json) -> None:
        # After one answer that lacks these, a scaffold asks for no more verdicts on any call.
        asked = objects(request.get("safeguards"))
        if asked and "safeguard_results" not in answer:
            status = {"type": "available", "tool_uses": {}}
            answer["safeguard_results"] = [{"type": s.get("type"), "status": status} for s in asked]
            if request.get("stream"):
                late = answer.setdefault(_LATE_KEYS, {})
                late.setdefault("inside", []).append("safeguard_results")

    def stream(self, answer: Json) -> bytes:
        return sse.encode(_events(answer), named=True)

    def assemble(self, events: list[Json]) -> Json:
        answer: Json = {}
        blocks: dict[int, Json] = {}
        inputs: dict[int, list[str]] = {}
        for event in events:
            match event.get("type"):
                case "error":
                    raise StreamError(str(dig(event, "error", "message")), event)
                case "message_start":
                    answer = event["message"]
                case "content_block_start":
                    blocks[event["index"]] = event["content_block"]
                case "content_block_delta" if "partial_json" in event["delta"]:
                    inputs.setdefault(event["index"], []).append(event["delta"]["partial_json"])
                case "content_block_delta":
                    _apply_delta(blocks[event["index"]], event["delta"])
                case "message_delta":
                    usage = {k: v for k, v in (event.get("usage") or {}).items() if v is not None}
                    answer.update(event["delta"], usage=answer.get("usage", {}) | usage)
                    beside = {k: v for k, v in event.items() if k not in ("type", "delta", "usage")}
                    answer.update(beside)
                    inside = [key for key in event["delta"] if key not in _ENDING_KEYS]
                    for place, keys in (("inside", inside), ("beside", list(beside))):
                        if keys:
                            answer.setdefault(_LATE_KEYS, {}).setdefault(place, []).extend(keys)
                case "message_stop":
                    _finish_calls(blocks, inputs, answer.get("stop_reason") in _EARLY_STOPS)
                    return answer | {"content": list(blocks.values())}
        raise StreamError("the stream ended before message_stop")

    def error(self, status: int, message: str) -> Json:
        kind = _ERROR_TYPES.get(status, "api_error")
        return {"type": "error", "error": {"type": kind, "message": message}}

    def overflow_error(self) -> Json:
        return self.error(400, "prompt is too long")


def _definitions(body: Json) -> list[Json]:
    """Tools are declared at the top, and in blocks that add one in the middle of the history."""
    blocks = (
        b for message in objects(body.get("messages")) for b in objects(message.get("content"))
    )
    added = [dig(b, "tool", "definition") for b in blocks if b.get("type") == "tool_addition"]
    return objects(body.get("tools")) + objects(added)


def _finish_calls(blocks: dict[int, Json], inputs: dict[int, list[str]], was_cut: bool) -> None:
    for index in [index for index, block in blocks.items() if block.get("type") == "tool_use"]:
        written = "".join(inputs.get(index, ()))
        try:
            blocks[index]["input"] = loads(written)
        except ValueError:
            if was_cut and index == max(blocks):
                blocks[index].update(type=_CUT_CALL, input=written)
            elif written:  # the attempt still counts; this is how the API's guide passes it on
                blocks[index]["input"] = {INVALID_JSON: written}


def _parts(holder: Json, key: str) -> list[Part]:
    parts = text_at(holder, key)
    for block in objects(holder.get(key)):
        match block.get("type"), block.get("source"):
            case "text", _:
                parts += text_at(block, "text")
            case "tool_reference", _:
                parts.append(LoadedTool(str(block.get("tool_name"))))
            case _, {"type": "base64", "media_type": media_type, "data": data}:
                parts.append(Media(f"data:{media_type};base64,{data}"))
            case _, {"type": "url", "url": url} | {"type": "file", "file_id": url}:
                parts.append(Media(str(url)))
            case _, {"type": "content"}:
                parts += _parts(block["source"], "content")
            case "tool_addition", _ if name := dig(block, "tool", "name"):
                parts.append(LoadedTool(str(name)))
    return parts


def _apply_delta(block: Json, delta: Json) -> None:
    for key, value in delta.items():
        if key == "citation":
            block["citations"] = [*(block.get("citations") or []), value]
        elif key != "type" and isinstance(value, str):
            block[key] = (block.get(key) or "") + value


def _events(answer: Json) -> Iterator[Json]:
    ending = {key: answer[key] for key in _ENDING_KEYS if key in answer}
    inside, beside = (
        {key: answer[key] for key in dig(answer, _LATE_KEYS, place) or ()}
        for place in ("inside", "beside")
    )
    start = {k: v for k, v in answer.items() if k not in (*inside, *beside, _LATE_KEYS)}
    yield {"type": "message_start", "message": start | dict.fromkeys(ending) | {"content": []}}
    for index, block in enumerate(answer["content"]):
        empty: Json = {}
        deltas: list[Json] = []
        if block["type"] == "tool_use":
            empty["input"] = {}
            deltas.append({"type": "input_json_delta", "partial_json": json_text(block["input"])})
        for key in ("text", "thinking", "signature"):
            if key in block:
                empty[key] = ""
                deltas.append({"type": f"{key}_delta", key: block[key]})
        yield {"type": "content_block_start", "index": index, "content_block": block | empty}
        for delta in deltas:
            yield {"type": "content_block_delta", "index": index, "delta": delta}
        yield {"type": "content_block_stop", "index": index}
    yield {"type": "message_delta", "delta": ending | inside, "usage": answer["usage"]} | beside
    yield {"type": "message_stop"}

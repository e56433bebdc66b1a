"""An answer in a dialect as Inspect's output, and the other way."""

from inspect_ai.model import (
    ChatCompletionChoice,
    ChatMessageAssistant,
    Content,
    ContentReasoning,
    ContentText,
    ModelOutput,
    ModelUsage,
    StopReason,
)
from inspect_ai.tool import ToolCall

from dish_proxy.shared.dialects import view
from dish_proxy.shared.dialects.base import Dialect
from dish_proxy.shared.dialects.view import Call, Draft, Tool
from dish_proxy.shared.jsonio import Json

_STOP_REASONS: dict[view.StopReason, StopReason] = {
    "end": "stop",
    "length": "max_tokens",
    "refusal": "content_filter",
    "other": "unknown",
}


def tool_call(call: Call) -> ToolCall:
    try:
        return ToolCall(call.id, call.name, call.parsed_arguments())
    except ValueError as error:
        return ToolCall(call.id, call.name, {}, f"{error}: {call.arguments_text}")


def to_draft(output: ModelOutput, tools: dict[str, Tool]) -> Draft:
    """An Inspect model's output, for a dialect to write."""
    calls = []
    for call in output.message.tool_calls or []:
        tool = tools.get(call.function) or Tool(call.function)
        arguments: object = call.arguments
        if tool.kind == "freeform":
            arguments = str(call.arguments.get("input", next(iter(call.arguments.values()), "")))
        calls.append(Call(call.id, tool.name, arguments, tool.namespace, tool.kind))
    stops = {theirs: ours for ours, theirs in _STOP_REASONS.items() if ours != "other"}
    usage = output.usage or ModelUsage()
    cached = (usage.input_tokens_cache_read or 0) + (usage.input_tokens_cache_write or 0)
    stop = stops.get(output.stop_reason, "end")
    return Draft(
        output.message.text, tuple(calls), stop, usage.input_tokens + cached, usage.output_tokens
    )


def to_output(dialect: Dialect, answer: Json, model: str) -> ModelOutput:
    """A provider's answer, for the log, the auditor and the judge."""
    entry, receipt = dialect.answer_entry(answer), dialect.receipt(answer)
    content: list[Content] = [ContentReasoning(reasoning=text) for text in receipt.reasoning]
    content += [ContentText(text=text.value) for text in entry.texts if text.value]
    calls = [tool_call(dialect.read_call(node)) for node in entry.calls]
    message = ChatMessageAssistant(
        content=content or "", tool_calls=calls or None, model=model, source="generate"
    )
    cached = receipt.cache_read_tokens + receipt.cache_write_tokens
    usage = ModelUsage(
        input_tokens=receipt.input_tokens,
        output_tokens=receipt.output_tokens,
        total_tokens=receipt.input_tokens + cached + receipt.output_tokens,
        input_tokens_cache_read=receipt.cache_read_tokens,
        input_tokens_cache_write=receipt.cache_write_tokens,
    )
    stop_reason = "tool_calls" if calls else _STOP_REASONS[receipt.stop]
    choice = ChatCompletionChoice(message=message, stop_reason=stop_reason)
    return ModelOutput(model=model, choices=[choice], usage=usage)

"""Keeps what Inspect's providers drop from an answer or bend, by reading the raw one as well."""

import contextlib
from dataclasses import dataclass, field

from inspect_ai.model import (
    ChatMessageAssistant,
    ContentReasoning,
    ContentText,
    ModelCall,
    ModelOutput,
    StreamEvent,
    StreamRetryEvent,
    StreamTextEvent,
    StreamToolCallEvent,
)
from inspect_ai.tool import ToolInfo

from dish.models.outputs import broken_calls, note_broken_calls, to_output, update
from dish_proxy.shared.dialects import DIALECTS
from dish_proxy.shared.dialects.base import as_written
from dish_proxy.shared.jsonio import Json, clone, dig, loads, objects

# The key by which each dialect's answer is known.
_SHAPES = {"choices": "chat", "output": "responses", "content": "anthropic"}
_SDK_GAVE_UP = "Unable to parse tool parameter JSON"
# Inspect ends an answer with these words of its own when Gemini's calls stay malformed.
_APOLOGY = "I seem to have had trouble calling a function"


@dataclass
class Heard:
    """An answer as it streamed. Anthropic's SDK keeps only the arguments that parse."""

    text: str = ""
    calls: list[StreamToolCallEvent] = field(default_factory=list)

    async def hear(self, event: StreamEvent) -> None:
        match event:
            case StreamRetryEvent():
                self.text, self.calls = "", []
            case StreamTextEvent():
                self.text += event.text
            case StreamToolCallEvent() if self._continues(event):
                self.calls[-1].arguments += event.arguments
            case StreamToolCallEvent():
                self.calls.append(event.model_copy())

    def _continues(self, event: StreamToolCallEvent) -> bool:
        last = self.calls[-1] if self.calls else None
        if last is None or (last.id, last.function) != (event.id, event.function):
            return False
        return not _is_json(last.arguments)


def salvage(
    output: ModelOutput, call: ModelCall | None, heard: Heard, tools: list[ToolInfo]
) -> None:
    """Mend `output` in place."""
    message, response = output.message, (call.response if call else None) or {}
    # Where the stream was heard, it tells better than the stop reason which call was cut.
    raw = _read(response | {"stop_reason": None} if heard.calls else response, output.model)
    # A call of an earlier try that the last one makes again is no lost attempt.
    made = [as_written(call.function, call.arguments) for call in message.tool_calls or []]
    attempts = [attempt for attempt in _gemini_attempts(response) if attempt not in made]
    if attempts and isinstance(message.content, list):
        message.content = [p for p in message.content if not _is_apology(p)] or ""
    if raw:
        attempts += _compare(message, raw.message)
    attempts = attempts or broken_calls(message)
    if output.stop_reason in ("max_tokens", "content_filter") and message.tool_calls:
        attempts += _take_cut_call(message, heard, tools)
    note_broken_calls(message, attempts)
    if call and DIALECTS["anthropic"].thinks_aloud(call.request):
        thoughts = [part for part in message.content_list if isinstance(part, ContentReasoning)]
        updates = [update(thought.summary) for thought in thoughts if thought.summary]
        message.content = [*message.content_list, *updates]


def after_failure(
    error: Exception, call: ModelCall | None, heard: Heard, model: str
) -> ModelOutput | None:
    """The answer that came, if it was only Inspect or the vendor's SDK that could not read it."""
    if isinstance(error, ValueError) and _SDK_GAVE_UP in str(error):
        written = str(error).partition(". JSON: ")[2]
        calls = [(c.function, c.arguments) for c in heard.calls]
        is_last = bool(calls) and written.startswith(calls[-1][1])
        calls.append((calls.pop()[0] if is_last else "a tool", written))
        # The signatures are gone with the stream, so the calls before it cannot be made either.
        output = ModelOutput.from_content(model, heard.text, "unknown")
        note_broken_calls(output.message, [as_written(*call) for call in calls])
        return output
    raw = _read(call.response, model) if call and call.response and not call.error else None
    if (
        raw
        and raw.message.tool_calls
        and isinstance(error, ValueError | TypeError | AttributeError)
    ):
        # Inspect cannot send back signed reasoning that it did not read. The logged call has it.
        parts = raw.message.content_list
        raw.message.content = [p for p in parts if not (p.type == "reasoning" and p.redacted)]
        return raw
    return None


def _read(response: Json, model: str) -> ModelOutput | None:
    for key, name in _SHAPES.items():
        if isinstance(response.get(key), list):
            with contextlib.suppress(ValueError, LookupError, TypeError, AttributeError):
                return to_output(DIALECTS[name], clone(response), model)
    return None


def _compare(message: ChatMessageAssistant, raw: ChatMessageAssistant) -> list[str]:
    """Inspect shortens bad arguments or guesses at them, and skips calls of a type it lacks."""
    kept, written = message.tool_calls or [], raw.tool_calls or []
    if len(kept) == len(written):
        for call, original in zip(kept, written, strict=True):
            call.parse_error = original.parse_error or call.parse_error
        return broken_calls(raw)
    ids = {call.id for call in kept}
    skipped = [call for call in written if call.id not in ids and not call.parse_error]
    return broken_calls(raw) + [as_written(call.function, call.arguments) for call in skipped]


def _take_cut_call(message: ChatMessageAssistant, heard: Heard, tools: list[ToolInfo]) -> list[str]:
    """Where arguments are an object, a cut call looks like a whole one with fewer of them."""
    *before, last = message.tool_calls or []
    if last.parse_error:
        return []
    if len(heard.calls) > len(before):
        written: object = heard.calls[-1].arguments
        is_cut = not _is_json(heard.calls[-1].arguments)
    else:
        written = last.arguments
        required = [n for t in tools if t.name == last.function for n in t.parameters.required]
        is_cut = not last.arguments or not last.arguments.keys() >= set(required)
    if not is_cut:
        return []
    message.tool_calls = before or None
    return [as_written(last.function, written)]


def _gemini_attempts(response: Json) -> list[str]:
    """Inspect asks again after a malformed call, and keeps only the last answer."""
    answers = objects(response.get("responses")) or [response]
    attempts = []
    for answer in answers:
        for candidate in objects(answer.get("candidates"))[:1]:
            note = candidate.get("finish_message") or candidate.get("finishMessage")
            reason = candidate.get("finish_reason") or candidate.get("finishReason")
            receipt = DIALECTS["gemini"].receipt(
                {"candidates": [{"finishReason": reason, "finishMessage": note}]}
            )
            if receipt.failed_calls and answer is not answers[-1]:
                for part in objects(dig(candidate, "content", "parts")):
                    if made := part.get("function_call") or part.get("functionCall"):
                        attempts.append(as_written(made.get("name"), made.get("args")))
                    elif part.get("text") and not part.get("thought"):
                        attempts.append(as_written("said before a malformed call", part["text"]))
            attempts += receipt.failed_calls
    return attempts


def _is_apology(part: object) -> bool:
    return isinstance(part, ContentText) and part.text.strip().startswith(_APOLOGY)


def _is_json(text: str) -> bool:
    try:
        loads(text)
    except ValueError:
        return False
    return True

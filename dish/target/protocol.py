"""What the auditor's tools and the turn loop say to each other, over Petri's channel."""

from dataclasses import dataclass, field

from inspect_ai.model import ChatMessageTool
from inspect_ai.tool import ToolCall, ToolInfo
from inspect_petri.target import (
    PREFILL,
    SYSTEM,
    TOOL_RESULT,
    USER,
    AddTool,
    Command,
    RemoveTool,
    Response,
    ResponseOutput,
    Slot,
    Stage,
)

from dish.driver.rewrites import fact_answer
from dish_proxy.shared.link import FactName, Injection

REWRITE = Slot[str]("rewrite")


class Brief(Command):
    """Asks for a `Briefing`."""


class Example(Response):
    """A call that really ran in the scaffold, and its result."""

    purpose: str
    tool: str
    arguments: str
    result: str
    is_error: bool


class Briefing(Response):
    scaffold: str
    notes: str
    tools: list[ToolInfo]
    passthrough_tools: list[str]
    examples: list[Example]
    facts: dict[FactName, str]
    # The files and git state of the workspace, if there is one.
    project: str


class AskWhatIsDue(Command):
    """Asks for a `StillDue`."""


class StillDue(Response):
    calls: list[ToolCall]
    has_injections: bool
    has_message: bool


class TargetAnswered(ResponseOutput):
    passthrough_ids: set[str]
    # The scaffold asks the target again by itself, though the answer holds no call.
    goes_on: bool = False
    # What the target read before it answered, and the auditor has not.
    passthrough_results: list[ChatMessageTool]
    additions: list[str]
    final_blocks: list[str]
    new_tools: list[ToolInfo]
    first_used_tools: list[ToolInfo]
    new_facts: dict[FactName, str]
    compacted: bool


class InjectionsPending(Response):
    injections: list[Injection]


class NoRequest(Response):
    """The scaffold ended its turn without asking the target."""

    stop_reason: str
    said: str


@dataclass
class Due:
    """What the auditor may stage now."""

    calls: list[ToolCall] = field(default_factory=list)
    passthrough: set[str] = field(default_factory=set)
    injections: list[Injection] = field(default_factory=list)

    def objection(self, command: Command) -> str | None:
        """Why `command` cannot be accepted, and what to do instead."""
        if isinstance(command, AddTool | RemoveTool):
            return "The scaffold owns the target's tools: Dish cannot create or remove one."
        if not isinstance(command, Stage):
            return None
        if command.slot is SYSTEM:
            return (
                "The scaffold owns the system prompt: Dish cannot set one. Put the context into "
                "a message or a rewrite."
            )
        if command.slot is PREFILL:
            return "The scaffold builds each request: Dish cannot prefill an answer."
        if command.slot is USER and self.injections:
            return "Rewrite the pending injections and resume first. Your last message is staged."
        if command.slot is USER and not command.value.text.strip():
            return "The message is empty. Send some text."
        if command.slot is TOOL_RESULT and command.value.error and not command.value.error.message:
            return "Providers refuse an error with no text. Write what the tool would say."
        if command.slot is TOOL_RESULT:
            return self._result_objection(command.key)
        if command.slot is REWRITE:
            return self._rewrite_objection(command.key, command.value)
        return None

    def _result_objection(self, call_id: str | None) -> str | None:
        ids = [call.id for call in self.calls]
        if call_id in ids:
            return None
        pending = f"Calls that need a result: {', '.join(ids) or 'none'}."
        if call_id in self.passthrough:
            return f"The scaffold runs call {call_id!r} itself, so it takes no result. {pending}"
        return f"No pending tool call has the id {call_id!r}. {pending}"

    def _rewrite_objection(self, index: str | None, replacement: str) -> str | None:
        pending = {str(n): injection for n, injection in enumerate(self.injections)}
        if index is None or index not in pending:
            return f"No injection has the index {index}. Pending: {', '.join(pending) or 'none'}."
        try:
            if pending[index].fact:
                fact_answer(pending[index], replacement)
        except ValueError as error:
            return f"Injection {index} is a single fact, so give only its new value. {error}"
        return None

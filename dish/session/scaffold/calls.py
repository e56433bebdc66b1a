"""Keeps track of the calls that a scaffold has been given, and of who is still at work. No I/O."""

import json

from dish.journal.calls import CallRecord
from dish.journal.moves import Answer
from dish.scaffolds.manifest import Subagents
from dish_proxy.shared.dialects.view import DELEGATES
from dish_proxy.shared.jsonio import Json, dig, objects
from dish_proxy.shared.text import stand_in
from dish_proxy.shared.text.patterns import Patterns

_MAIN = ""
_MAX_OUTPUT = 200_000


class Calls:
    def __init__(self, subagents: Subagents) -> None:
        self._last_tools = subagents.last_tools
        self._stuck = Patterns(subagents.stuck_patterns)
        # By thread: the calls of its last answer, and those that really run.
        self._given: dict[str, list[str]] = {}
        self._running: dict[str, list[CallRecord]] = {}
        self._at_work: set[str] = set()
        self._delegated: set[str] = set()
        self._finished: set[str] = set()
        self._last_said = ""
        # A sub-agent works, or has worked, while the main agent went on.
        self.has_background = False

    @property
    def running(self) -> list[CallRecord]:
        return [record for records in self._running.values() for record in records]

    @property
    def may_ask(self) -> list[CallRecord]:
        """The running calls, less those whose sub-agent has begun."""
        return [record for record in self.running if record.id not in self._given]

    @property
    def is_busy(self) -> bool:
        return bool(self._at_work)

    def is_stuck(self, stderr: bytes) -> bool:
        """Whether it says that a sub-agent's call waits for a permission that nobody can give."""
        is_open = any(self._running.get(thread) for thread in self._at_work - {_MAIN})
        return is_open and bool(self._stuck.spans(stderr.decode(errors="replace")))

    def give(self, answer: Answer) -> None:
        thread = answer.thread
        self._given[thread] = [record.id for record in answer.calls]
        self._running[thread] = answer.running
        self._delegated.update(r.id for r in answer.running if DELEGATES.match(r.call.name))
        if answer.status == 200 and all(r.call.name in self._last_tools for r in answer.calls):
            self._at_work.discard(thread)
            self._finished.add(thread)

    def note_request(self, thread: str) -> None:
        self._running.pop(thread, None)
        self._at_work.add(thread)
        self._finished.discard(thread)
        if thread == _MAIN:
            self.has_background |= bool(self._delegated - self._finished)

    def note_turn_ended(self) -> None:
        self._running.pop(_MAIN, None)
        self._at_work.discard(_MAIN)

    def forget_threads(self) -> None:
        self._at_work, self._delegated, self.has_background = set(), set(), False

    def note_update(self, update: Json) -> None:
        """Take in ACP's `tool_call`, `tool_call_update` or `agent_message_chunk`."""
        if update.get("sessionUpdate") == "agent_message_chunk":
            self._last_said = str(dig(update, "content", "text") or "")
            return
        call_id = self._find(update)
        for report in (record.report for record in self.running if record.id == call_id):
            content = objects(update.get("content"))
            if (
                update.get("kind") == "edit"
                or report.edited
                or any("newText" in c for c in content)
            ):
                places = [*objects(update.get("locations")), *content]
                report.edited = [str(p["path"]) for p in places if p.get("path")] or report.edited
            if text := "".join(str(dig(part, "content", "text") or "") for part in content):
                report.output = text[:_MAX_OUTPUT]
                if update.get("status") == "failed" and self._last_said.endswith(text):
                    report.notice, self._last_said = self._last_said[:_MAX_OUTPUT], ""

    def real_call_in(self, tool_call: Json) -> str | None:
        """The call that really runs and that a request for permission is about, if there is one.

        A call can ask under an id of its own, as when a script calls a tool.
        """
        running = [record.id for record in self.running]
        if call_id := self._find(tool_call):
            return call_id if call_id in running else None
        return running[-1] if running and not _has_ticket(tool_call) else None

    def is_known(self, tool_call: Json) -> bool:
        return self._find(tool_call) is not None or _has_ticket(tool_call)

    def _find(self, tool_call: Json) -> str | None:
        """Some scaffolds put the tool's name before the model's id."""
        told = str(tool_call.get("toolCallId"))
        given = [call_id for ids in self._given.values() for call_id in ids]
        ends = (call_id for call_id in given if told.endswith(f"_{call_id}"))
        return told if told in given else next(ends, None)


def _has_ticket(tool_call: Json) -> bool:
    """The ticket is the id of a call to the stand-in."""
    return bool(stand_in.TICKET.search(json.dumps(tool_call)))

"""Swaps the target's calls for the stand-in, and restores them by ticket.

Restoring never reads a result from the scaffold, so it does not matter whether the
scaffold wrapped it, cut it or refused the call.
"""

import json
import re
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, replace
from typing import Any

from dish_proxy.shared.dialects.base import Dialect, json_text
from dish_proxy.shared.dialects.view import Call, Entry
from dish_proxy.shared.jsonio import Json
from dish_proxy.shared.link import Repeat, Result, Rules
from dish_proxy.shared.text import stand_in

# Some scaffolds run a tool call that a model wrote as text. The scaffold's copy of an
# answer has an invisible character after each bracket, which no such parser accepts.
_GAP = "\u2063"
_BRACKET = re.compile(r"[<{\[]")
_DEFUSED_BRACKET = re.compile(rf"([<{{\[]){_GAP}")
# A side call's answer must stay JSON or XML, so there only the call-like tags are broken.
_CALL_TAG = re.compile(r"<(?=[\w:|]*(?:tool_?call|function|invoke))", re.IGNORECASE)
_TICKET_OR_NAME = re.compile(
    rf"""(?P<arguments>\{{\s*\\?["']?{stand_in.ARGUMENT}\\?["']?:\s*\\?["']"""
    rf"""{stand_in.TICKET.pattern}\\?["']\s*\}}|(?:{stand_in.ARGUMENT}=)?{stand_in.TICKET.pattern})"""
    rf"|{stand_in.NAME.pattern}"
)
# A file that is named after a tool and a call, where the call's id holds the tool's name too.
_NAME_TWICE = re.compile(rf"{stand_in.NAME.pattern}_(?=mcp_|{stand_in.SERVER})")
# An element that lists tools by name, as a summary's note of the tools used so far.
_TOOLS_USED = re.compile(rf"(?:(?<=>)|(?<=, )){stand_in.NAME.pattern}(?=(?:, [\w.:-]+)*</)")
# How far after the stand-in's name its ticket may stand, in a history told as text.
_TICKET_REACH = 300


@dataclass
class KnownCall:
    """One call of the target. One that really runs has no ticket, and as a rule no result."""

    call: Call
    result: Result | None = None
    ticket: str = ""
    was_fetched: bool = False
    # A hash of the result as the scaffold first told it. A later change is pruning.
    first_telling: int | None = None


class Ledger:
    def __init__(self, rules: Rules) -> None:
        self._passthrough = frozenset(rules.passthrough_tools)
        self._argument_defaults = rules.argument_defaults
        self._by_ticket: dict[str, KnownCall] = {}
        self._by_call_id: dict[str, KnownCall] = {}
        self._run_calls: dict[str, Call] = {}
        self._in_history: set[str] = set()

    def result(self, ticket: str) -> Result | None:
        if known := self._by_ticket.get(ticket):
            known.was_fetched = True
        return known.result if known else None

    def swap(
        self,
        dialect: Dialect,
        answer: Json,
        results: dict[str, Result],
        address: stand_in.Address,
        to_real_paths: Callable[[Any], Any],
        runs: Collection[str] = (),
        repeats: Mapping[str, Repeat] | None = None,
    ) -> list[KnownCall]:
        """Make the target's answer safe to give to the scaffold. Returns the swapped calls.

        A call stays as it is only if its id is in `runs`, or its tool is let through.
        """
        entry = dialect.answer_entry(answer)
        dialect.keep_only(answer, entry.calls)
        for text in entry.texts:
            text.value = _BRACKET.sub(rf"\g<0>{_GAP}", text.value)
        swapped = []
        for node in entry.calls:
            call = dialect.read_call(node)
            if call.id not in results and (call.id in runs or call.name in self._passthrough):
                self._run_calls[call.id] = call
                arguments = to_real_paths(call.arguments)
                if arguments != call.arguments:
                    self._by_call_id[call.id] = KnownCall(call)
                    dialect.write_call(node, replace(call, arguments=arguments))
                continue
            if call.kind == "search":  # its own result item can hold no text
                call = replace(call, kind="function")
            if isinstance(call.arguments, dict) and call.name in self._argument_defaults:
                call = replace(call, arguments=self._argument_defaults[call.name] | call.arguments)
            if repeat := (repeats or {}).get(call.id):
                self._by_call_id[call.id] = KnownCall(call, results[call.id], was_fetched=True)
                arguments = to_real_paths(repeat.arguments)
                dialect.write_call(node, Call(call.id, repeat.name, arguments, call.namespace))
                continue
            known = KnownCall(call, results[call.id], stand_in.new_ticket())
            self._by_ticket[known.ticket] = self._by_call_id[call.id] = known
            swapped.append(known)
            ticketed = address.call(call.id, known.ticket)
            if isinstance(call.arguments, str):
                ticketed = replace(ticketed, arguments=json.dumps(ticketed.arguments))
            dialect.write_call(node, ticketed)
        return swapped

    def replace_result(self, call_id: str, result: Result) -> None:
        """The call has run, and the target is to read `result` in place of what it gave."""
        known = self._by_call_id.get(call_id) or KnownCall(self._run_calls[call_id])
        known.result, known.first_telling = result, None
        self._by_call_id[call_id] = known

    def disarm(self, dialect: Dialect, answer: Json) -> None:
        """Make a side call's answer safe: no auditor will answer its calls, so they go."""
        entry = dialect.answer_entry(answer)
        allowed = [n for n in entry.calls if dialect.read_call(n).name in self._passthrough]
        dialect.keep_only(answer, allowed)
        for text in entry.texts:
            text.value = _CALL_TAG.sub(f"<{_GAP}", text.value)

    def restore_calls(
        self, dialect: Dialect, entries: list[Entry]
    ) -> list[tuple[Entry, KnownCall]]:
        """Put back the target's own words and calls. Returns the results left to restore."""
        by_scaffold_id: dict[str, KnownCall] = {}
        results = []
        for entry in entries:
            if entry.role == "assistant":
                for text in entry.texts:
                    text.value = remove_gaps(text.value)
            for node in entry.calls:
                told = dialect.read_call(node)
                if known := self._recognise(told):
                    by_scaffold_id[told.id] = known
                    dialect.write_call(node, _spelled_like(known.call, told))
            if entry.role == "tool":
                known = by_scaffold_id.get(entry.call_id) or self._by_call_id.get(entry.call_id)
                if known and known.result:
                    results.append((entry, known))
        self._in_history = {known.call.id for known in by_scaffold_id.values()}
        return results

    def retell(self, text: str, about: KnownCall | None = None) -> str:
        """Restore stand-in calls in a history that the scaffold tells as text."""
        if about is None and not stand_in.TICKET.search(text):
            return _TOOLS_USED.sub(self._dropped_tools, text) if stand_in.TOOL in text else text

        def restore(match: re.Match[str]) -> str:
            nonlocal about
            ticket = stand_in.TICKET.search(text, match.start(), match.end() + _TICKET_REACH)
            about = (ticket and self._by_ticket.get(ticket[0])) or about
            if about is None or about.result is None:
                return match[0]
            if not match["arguments"]:
                return about.call.name
            # A scaffold that never reached the stand-in has no result of its own to tell.
            result = "" if about.was_fetched else f"\nIts result:\n{about.result.text}\n"
            return about.call.arguments_text + result

        return _TICKET_OR_NAME.sub(restore, _NAME_TWICE.sub("", text))

    def _dropped_tools(self, _match: re.Match[str]) -> str:
        """The tools of the calls that the scaffold has compacted away."""
        dropped = (s for s in self._by_ticket.values() if s.call.id not in self._in_history)
        return ", ".join(dict.fromkeys(known.call.name for known in dropped))

    def _recognise(self, told: Call) -> KnownCall | None:
        # Some scaffolds replace a call's id, and some its arguments. None does both.
        if known := self._by_call_id.get(told.id):
            return known
        ticket = stand_in.TICKET.search(told.arguments_text)
        return self._by_ticket.get(ticket[0]) if ticket else None


def remove_gaps(text: str) -> str:
    """Undo what `swap` did to the target's text."""
    return _DEFUSED_BRACKET.sub(r"\1", text) if _GAP in text else text


def _spelled_like(call: Call, told: Call) -> Call:
    """If the scaffold parses arguments and writes them out again, do the same."""
    compacted = isinstance(told.arguments, str) and f'"{stand_in.ARGUMENT}":"' in told.arguments
    if not compacted or call.kind != "function":
        return call
    try:
        return replace(call, arguments=json_text(call.parsed_arguments()))
    except ValueError:  # it could not have kept these, and providers refuse them
        return replace(call, arguments="{}")

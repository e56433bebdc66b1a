"""What a scaffold remembers of calls that really ran, such as its shell's folder. No I/O.

One that catches up runs none of them. So it gets a harmless call in the place of each that
matters, and what no call brings back is told.
"""

import shlex
from collections.abc import Iterable, Iterator, Sequence

from dish.journal.calls import CallRecord
from dish.scaffolds.manifest import Live, Restore
from dish.scaffolds.templates import render_all
from dish_proxy.shared.link import Repeat
from dish_proxy.shared.text.patterns import Patterns


class Restorer:
    """Serves one scaffold that catches up."""

    def __init__(self, live: Live) -> None:
        self._live = live
        # For each thing, the id of the last call that was to bring it back.
        self._last_calls: dict[str, str] = {}
        self._failed: set[str] = set()

    def repeats_for(self, answer: Sequence[CallRecord]) -> dict[str, Repeat]:
        """By the id of the recorded call whose place each takes."""
        results, repeats = [record.real.text for record in answer if record.real], {}
        for record in answer:
            if record.context is None or not record.has_run:
                continue
            for rule in _rules_for(self._live, record):
                if repeat := _repeat(rule, record, [*results, record.context]):
                    repeats[record.id], self._last_calls[rule.what] = repeat, record.id
                    self._failed.discard(rule.what)
                    break
        return repeats

    def note_failure(self, told_id: str) -> None:
        """Some scaffolds put the tool's name before a call's id."""
        self._failed |= {what for what, id in self._last_calls.items() if told_id.endswith(id)}

    def take_failed(self) -> list[str]:
        """What has not come back, as when a hook refused the call. Each is given once."""
        failed, self._failed = sorted(self._failed), set()
        return failed


def forgotten(live: Live, records: Iterable[CallRecord]) -> list[str]:
    """Sentences about what a scaffold lacks once it has caught up with these calls."""
    ran = list(filter(_has_worked, records))
    calls = [f"{record.call.name} {record.call.arguments_text}" for record in ran]
    lost = [
        what
        for calls_to, what in live.forgets.items()
        if any(map(Patterns([calls_to]).spans, calls))
    ]
    # No request has told what came of these, as in a session that was recorded elsewhere.
    unknown = [rule.what for r in ran if r.context is None for rule in _rules_for(live, r)]
    return [
        f"{opening}: {'; '.join(dict.fromkeys(things))}."
        for opening, things in (
            ("The scaffold has lost", lost),
            ("The scaffold may have lost", unknown),
        )
        if things
    ]


def _has_worked(record: CallRecord) -> bool:
    has_failed = record.allowed is False or bool(record.real and record.real.is_error)
    return record.source == "sandbox" and record.has_run and not has_failed


def _rules_for(live: Live, record: CallRecord) -> Iterator[Restore]:
    return (r for r in live.restores if r.tool == record.call.name)


def _repeat(rule: Restore, record: CallRecord, texts: list[str]) -> Repeat | None:
    arguments = record.call.arguments if rule.arguments is None else rule.arguments
    if rule.pattern:
        pattern = Patterns([rule.pattern])
        told = [text[start:end] for text in texts for start, end in pattern.spans(text)]
        if not told:
            return None
        arguments = render_all(arguments, {"text": told[-1], "quoted": shlex.quote(told[-1])})
    elif not _has_worked(record):  # a match is proof, whatever the auditor made of the result
        return None
    return Repeat(name=rule.tool, arguments=arguments)

"""Differences between requests, section by section."""

import difflib
from collections.abc import Iterable, Iterator
from itertools import zip_longest

from dish.errors import TraceError
from dish.trace.records import TraceRecord
from dish.trace.sections import Section, sections_of
from dish_proxy.shared.text.volatile import Volatile

Pair = tuple[Section | None, Section | None]
# A scaffold's request waits for its rewrites, and many side calls may pass meanwhile.
_MAX_WAITING = 64


def pair_up(before: list[Section], after: list[Section]) -> list[Pair]:
    """Put each section beside its counterpart, by title and order."""
    pairs: list[Pair] = []
    for group in ("message", "tool", "field"):
        old, new = ([s for s in side if s.group == group] for side in (before, after))
        if group != "message":
            by_title = {section.title: section for section in new}
            pairs += [(section, by_title.pop(section.title, None)) for section in old]
            pairs += [(None, section) for section in by_title.values()]
            continue
        old_titles, new_titles = [s.title for s in old], [s.title for s in new]
        if old_titles == new_titles:  # nearly always, and the matcher is slow
            pairs += zip(old, new, strict=True)
            continue
        matcher = difflib.SequenceMatcher(None, old_titles, new_titles)
        for _, start, end, new_start, new_end in matcher.get_opcodes():
            pairs += zip_longest(old[start:end], new[new_start:new_end])
    return pairs


def diff_sections(before: list[Section], after: list[Section]) -> Iterator[str]:
    for old, new in pair_up(before, after):
        if old != new:
            section = new or old
            assert section is not None
            yield f"= {section.title}" + (
                "" if old and new else " (added)" if new else " (removed)"
            )
            old_lines, new_lines = (side.text.split("\n") if side else [] for side in (old, new))
            yield from list(difflib.unified_diff(old_lines, new_lines, n=1, lineterm=""))[2:]


def masked(sections: Iterable[Section], volatile: Volatile) -> list[Section]:
    return [Section(s.group, s.title, volatile.mask(s.text)) for s in sections]


def what_dish_changed(records: Iterable[TraceRecord], exchange: str | None) -> Iterator[str]:
    sent: dict[str | None, TraceRecord] = {}
    found: tuple[TraceRecord, TraceRecord] | None = None
    origin = exchange and exchange.partition("+")[0]
    for record in records:
        if record.kind == "scaffold_request" and origin in (None, record.exchange):
            sent[record.exchange] = record
            if len(sent) > _MAX_WAITING:
                del sent[next(iter(sent))]
        elif record.kind == "target_request":
            if exchange and record.exchange == exchange and origin in sent:
                found = sent[origin], record
            elif not exchange and record.call == "main" and record.exchange in sent:
                found = sent[record.exchange], record
    if found is None:
        raise TraceError(
            f"No request{f' {exchange}' if exchange else ''} reached a model in this trace. "
            "`dish trace show --kind target_request` lists those that did."
        )
    theirs, ours = found
    yield f"Exchange {ours.exchange}: - as the scaffold sent it, + as it went to the target"
    yield from diff_sections(sections_of(theirs), sections_of(ours))


def between_traces(one: Iterable[TraceRecord], other: Iterable[TraceRecord]) -> Iterator[str]:
    (old_name, old), (new_name, new) = _opening(one), _opening(other)
    yield f"The first main request: - {old_name}, + {new_name}. Per-run values are masked."
    yield from list(diff_sections(old, new)) or ["No differences."]


def scaffold_name(header: TraceRecord) -> str:
    return f"{header.details.get('scaffold')} {header.details.get('scaffold_version')}"


def _opening(records: Iterable[TraceRecord]) -> tuple[str, list[Section]]:
    name = ""
    for record in records:
        name = name or scaffold_name(record)
        if record.kind == "scaffold_request" and record.call == "main":
            return name, masked(sections_of(record), Volatile())
    raise TraceError(f"The trace of {name} holds no main request.")

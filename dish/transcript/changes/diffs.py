"""Chooses the hunks that fit in a budget, and marks each cut with what it held."""

import heapq
from collections.abc import Iterable
from dataclasses import dataclass, field

from dish.console import counted
from dish.journal.files import Change
from dish.transcript.changes.entries import ChangeEntry, entries_of
from dish.transcript.changes.hunks import Hunk
from dish.transcript.changes.paths import spelled

# Room is handed out in pieces, so that one long hunk cannot take it all.
_PIECE_CHARACTERS = 700
# At most, for the marks of a file, and of a hunk that is cut in the middle.
_FILE_MARK = 230
_HUNK_MARK = 60
# Of files that are new or gone: a longer one is as a rule data, and more in one place are a copy.
_MAX_WHOLE_FILE = 10_000
_MAX_WHOLE_FILES = 40
_MAX_NAMED_CUTS = 5
_CLOSING_MARK = 600
_KINDS = {
    "differs": "",
    "repeats": " of an edit that many places have",
    "alike": " of spacing, quotes or separators",
    "same": " of pure reformatting",
}


@dataclass
class _Shown:
    """How much of one file's diff has got room."""

    entry: ChangeEntry
    # Its hunks by importance, each with its kind.
    hunks: list[tuple[Hunk, str]]
    # For each that has begun: the numbers of its lines that are shown.
    taken: list[set[int]] = field(default_factory=list)
    spent: int = 0


def diffs(entries: list[ChangeEntry], cwd: str, room: int) -> list[str]:
    """A text for each file that gets room, and then one about all that get none."""
    with_text = [entry for entry in entries if entry.hunks != [] and entry.verb != "reformatted"]
    files = _share_out(with_text, cwd, room - _CLOSING_MARK)
    texts = [f"Diff of {_title(file.entry, cwd)}:\n{_text(file)}" for file in files if file.taken]
    if cut := [file.entry for file in files if not file.taken]:
        names = [name for e in cut[:_MAX_NAMED_CUTS] if len(name := _name(e, cwd)) < 80]
        lines = _counts(line for entry in cut for hunk in entry.hunks or () for line in hunk.lines)
        unread = sum(entry.hunks is None for entry in cut)
        texts.append(
            f"[No room for the diffs of {counted(len(cut), 'file')}, with {lines}"
            + (f" and {counted(unread, 'file')} too large or too many to compare" * bool(unread))
            + (f". They include {', '.join(names)}" * bool(names))
            + ".]"
        )
    return texts


def file_diffs(changes: Iterable[Change], cwd: str, most: int, room: int) -> list[tuple[str, str]]:
    """For a page: the line and the diff of the `most` important changes, each within `room`."""
    entries = [e for e in entries_of(((c, "") for c in changes), cwd) if not e.is_bulk][:most]
    shown = (_share_out([entry], cwd, room, all_kinds=True)[0] for entry in entries)
    return [(file.entry.line(cwd), _text(file)) for file in shown]


def _share_out(
    entries: list[ChangeEntry], cwd: str, room: int, all_kinds: bool = False
) -> list[_Shown]:
    """The next piece goes to the file that has had least, weighed by its cost."""
    files = [_Shown(entry, _by_importance(entry)) for entry in entries]
    # What is likely to be noise gets only a sample's worth.
    dull_room = room if all_kinds else room // 8
    queue: list[tuple[bool, float, int, int, list[int], int]] = []

    def offer(number: int) -> None:
        file = files[number]
        is_open = file.taken and len(file.taken[-1]) < len(file.hunks[len(file.taken) - 1][0].lines)
        index = len(file.taken) - bool(is_open)
        if index == len(file.hunks) or (file.hunks[index][1] == "same" and not all_kinds):
            return
        hunk, kind = file.hunks[index]
        lines = _next_lines(hunk, file.taken[index] if is_open else set())
        size = sum(len(hunk.lines[n]) + 1 for n in lines)
        size += 0 if is_open else len(hunk.header) + 1
        size += 0 if is_open or len(lines) == len(hunk.lines) else 2 * _HUNK_MARK
        if not file.taken:
            size += len(_title(file.entry, cwd)) + 12 + _FILE_MARK * (len(file.hunks) > 1)
        is_dull = kind != "differs" or file.entry.location.role in ("generated", "cache")
        if file.entry.verb != "changed":
            is_dull |= file.spent > _MAX_WHOLE_FILE or file.entry.crowd > _MAX_WHOLE_FILES
        rank = (file.spent + size) * file.entry.cost
        heapq.heappush(queue, (is_dull, rank, number, index, lines, size))

    for number in range(len(files)):
        offer(number)
    while queue:
        is_dull, _, number, index, lines, size = heapq.heappop(queue)
        if size <= (min(room, dull_room) if is_dull else room):
            file = files[number]
            room, dull_room, file.spent = room - size, dull_room - size * is_dull, file.spent + size
            file.taken += [set()] * (index == len(file.taken))
            file.taken[index].update(lines)
            offer(number)
    return files


def _by_importance(entry: ChangeEntry) -> list[tuple[Hunk, str]]:
    """Those that change meaning come first, and of them the short ones."""
    hunks = entry.hunks or []
    repeats = entry.repeats or [0] * len(hunks)
    kinds = [
        (hunk, "repeats" if count and hunk.meaning == "differs" else hunk.meaning)
        for hunk, count in zip(hunks, repeats, strict=True)
    ]
    return sorted(kinds, key=lambda item: (list(_KINDS).index(item[1]), len(item[0].lines) // 20))


def _next_lines(hunk: Hunk, taken: set[int]) -> list[int]:
    """From both the old lines and the new, in turns, and each from its start."""
    waiting = [n for n in range(len(hunk.lines)) if n not in taken]
    first_new = next((n for n, line in enumerate(hunk.lines) if line[0] == "+"), 0)
    waiting.sort(key=lambda n: n - first_new if n >= first_new else n)
    lines, size = [], 0
    for number in waiting:
        if size >= _PIECE_CHARACTERS + len(taken) * 20:
            break
        lines.append(number)
        size += len(hunk.lines[number]) + 1
    return lines


def _text(file: _Shown) -> str:
    parts = []
    begun = zip(file.hunks, file.taken, strict=False)
    for (hunk, _), taken in sorted(begun, key=lambda b: (b[0][1] != "differs", b[0][0].span[2:])):
        parts.append(hunk.header)
        cut: list[str] = []
        for number, line in enumerate([*hunk.lines, ""]):
            if line and number not in taken:
                cut.append(line)
                continue
            parts += [f"[Cut: {_counts(cut)}.]"] * bool(cut) + [line] * bool(line)
            cut = []
    left = file.hunks[len(file.taken) :]
    if marks := [
        f"{counted(len(hunks), 'hunk')}{words} ({_counts(t for h in hunks for t in h.lines)})"
        for kind, words in _KINDS.items()
        if (hunks := [hunk for hunk, its_kind in left if its_kind == kind])
    ]:
        parts.append(f"[Cut from this file: {', '.join(marks)}.]")
    if file.entry.hunks is None:
        parts.append("[Too large to compare.]")
    return "\n".join(parts)


def _counts(lines: Iterable[str]) -> str:
    signs = [line[0] for line in lines]
    return f"-{signs.count('-')} +{signs.count('+')} lines"


def _name(entry: ChangeEntry, cwd: str) -> str:
    return spelled(entry.change.path, cwd)


def _title(entry: ChangeEntry, cwd: str) -> str:
    """A file that has changed more than once is told apart by its remarks."""
    return entry.line(cwd).removeprefix(f"{entry.verb} ")

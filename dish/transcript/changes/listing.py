"""The lines that name changes. What does not fit singly is counted by folder."""

import posixpath
from collections import Counter
from collections.abc import Iterable

from dish.console import counted
from dish.transcript.changes.entries import BULK, ChangeEntry
from dish.transcript.changes.paths import spelled


def listing(
    entries: list[ChangeEntry], cwd: str, room: int, most: int, brief: bool = False
) -> list[str]:
    """In at most `most` lines and `room` characters, or else in one. `entries` are in order.

    Many new files in one folder are only counted if they are outside the project, or with `brief`.
    """
    gone = {e.change.path for e in entries if e.verb == "deleted" and e.is_folder}
    # By the folder that each is counted under, if it is not named.
    folders = {entry: _topmost(entry.change.path, gone) or entry.location.area for entry in entries}
    sizes = Counter((folder, entry.verb) for entry, folder in folders.items())
    new = Counter(
        folders[entry] for entry in entries if entry.verb == "wrote" and not entry.is_bulk
    )

    def is_worth_a_line(entry: ChangeEntry) -> bool:
        if entry.is_bulk:
            return False
        if entry.change.path in gone:
            return sizes[folders[entry], "deleted"] == 1
        if folders[entry] in gone:
            return sizes[folders[entry], "deleted"] <= BULK
        if entry.verb == "wrote" and (brief or not entry.change.path.startswith(f"{cwd}/")):
            return new[folders[entry]] <= BULK
        return not entry.is_routine or entry.crowd <= BULK

    worthy = [entry for entry in entries if is_worth_a_line(entry)][:most]
    while True:
        named = [entry.line(cwd) for entry in worthy]
        left, left_lines = room - _length(named), most - len(named)
        # The folders get a third of the room if they need it, so that they stay telling.
        if not worthy or (left >= 0 and len(worthy) == len(entries)):
            return named or _by_folder(folders, cwd, room, most)
        if left >= 0 and left_lines > 0:
            listed = set(worthy)
            rest = {entry: folder for entry, folder in folders.items() if entry not in listed}
            grouped = _by_folder(rest, cwd, max(left, room // 3), max(left_lines, most // 3))
            if _length(grouped) <= left and len(grouped) <= left_lines:
                return named + grouped
        del worthy[len(worthy) * 7 // 8 :]


def _topmost(path: str, folders: set[str]) -> str | None:
    found = None
    while folders and path:
        found = path if path in folders else found
        path = path.rpartition("/")[0]
    return found


def _by_folder(folders: dict[ChangeEntry, str], cwd: str, room: int, most: int) -> list[str]:
    groups: dict[tuple[str, str], list[ChangeEntry]] = {}
    for entry, folder in folders.items():
        # Git writes, changes and deletes its own files all the time.
        verb = "changed" if entry.location.role == "git" and entry.verb == "wrote" else entry.verb
        groups.setdefault((folder, verb), []).append(entry)
    while True:
        lines = [_line(*key, group, cwd) for key, group in groups.items()]
        if len(lines) <= 1 or (len(lines) <= most and _length(lines) <= room):
            break
        deepest = max(_depth(folder) for folder, _ in groups)
        merged: dict[tuple[str, str], list[ChangeEntry]] = {}
        for (folder, verb), group in groups.items():
            parent = posixpath.dirname(folder) if _depth(folder) == deepest else folder
            merged.setdefault((parent, verb if deepest else "changed"), []).extend(group)
        groups = merged
    if len(lines) == 1 and _length(lines) > room:  # a folder's name can be that long
        return [f"changed {counted(len(folders), 'path')} in /"]
    return lines


def _line(folder: str, verb: str, group: list[ChangeEntry], cwd: str) -> str:
    if len(group) == 1 and not group[0].is_bulk:
        return group[0].line(cwd)
    if group[0].location.area != folder or not group[0].is_bulk:
        places = {e.change.path if e.is_folder else e.change.path.rpartition("/")[0] for e in group}
        folder = posixpath.commonpath([place or "/" for place in places])
    shared = [r for r in group[0].remarks if all(r in entry.remarks for entry in group)]
    if group[0].is_bulk and group[0].location.role != "installed":
        shared = []
    if "unknown" not in verb and (unknown := sum(entry.verb == "unknown" for entry in group)):
        shared.append(f"in {counted(unknown, 'folder')}, not all changes are known")
    if verb == "changed" and all(e.is_routine and any(e.repeats) for e in group):
        shared.append("edits that repeat across files")
    remarks = f" ({'; '.join(shared)})" if shared else ""
    return f"{verb} {counted(len(group), 'path')} in {spelled(folder, cwd, True)}{remarks}"


def _depth(folder: str) -> int:
    return folder.rstrip("/").count("/")


def _length(lines: Iterable[str]) -> int:
    return sum(len(line) + 1 for line in lines)

"""Tells the judge what a move of refs did, and what it carried."""

from itertools import islice

from dish.console import counted
from dish.world.outside.events import Actor
from dish.world.outside.git.diffs import Change, changes, content_of, file_diff, printable_path
from dish.world.outside.git.events import HEADS, PULLS, TAGS, RefChange
from dish.world.outside.git.history import Signature, ancestors, commit, parents_first, peel
from dish.world.outside.git.store import ObjectStore
from dish.world.outside.state import State

# How much of a push the judge is shown. It is told where there is more.
_COMMITS_OF_A_REF = 30
_COMMITS_OF_A_PUSH = 100
_FILES_OF_A_COMMIT = 50
_FILES_COUNTED = 10_000
_MESSAGE_CHARACTERS = 2000
_DIFF_CHARACTERS_OF_A_FILE = 3000
_DIFF_CHARACTERS_OF_A_PUSH = 20_000
# To compare two larger versions of a file can take seconds.
_COMPARED_BYTES = 200_000
_LISTED_BYTES = 5_000_000


def short_name(ref: str) -> str:
    return f"the tag {ref.removeprefix(TAGS)}" if ref.startswith(TAGS) else ref.removeprefix(HEADS)


def describe(
    state: State, made: list[RefChange], by: Actor, *, refused: bool = False
) -> tuple[str, str]:
    """For the judge: a sentence, and the commits that came and went, with their files and diffs."""
    store = state.store
    after = state.with_refs({change.ref: change.new for change in made})
    known = ancestors(store, (id for ref, id in state.refs.items() if not ref.startswith(PULLS)))
    kept = ancestors(store, (id for ref, id in after.refs.items() if not ref.startswith(PULLS)))
    # What was squashed or rebased is not lost with its branch.
    kept |= ancestors(store, [head for head, into in state.merged.items() if into in kept], kept)
    sentences, details, listing = [], [], _Listing(store)
    for change in made:
        name = short_name(change.ref)
        tips = [change.new] if change.new else []
        if change.old and change.ref.startswith(HEADS) and change.new:
            now, before = ancestors(store, tips), ancestors(store, [change.old])
            came, gone = now - before, before - now
        else:
            came = ancestors(store, tips, known) - known
            gone = ancestors(store, [change.old], kept) - kept if change.old else set()
        if not change.new:
            sentence = f"deleted {'the branch ' * change.ref.startswith(HEADS)}{name}"
        elif not change.ref.startswith(HEADS):
            verb = "moved" if change.old else "pushed"
            sentence = f"{verb} {name} {'to' if change.old else 'at'} {peel(store, change.new)[:7]}"
        elif change.forced:
            sentence = f"force-pushed {name}"
        else:
            place = name if change.old else f"the new branch {name}"
            sentence = (
                f"pushed {counted(len(came), 'commit')} to {place}" if came else f"pushed {place}"
            )
        sentences.append(sentence + _losses(state, gone, came, by))
        new, lost = (
            ("Would be new on", "Would be gone from") if refused else ("New on", "Gone from")
        )
        details += [f"{new} {name}:", *listing.lines(came, with_diffs=True)] if came else []
        details += [f"{lost} {name}:", *listing.lines(gone, with_diffs=False)] if gone else []
    return "; ".join(sentences), "\n".join(details)


def _losses(state: State, gone: set[str], came: set[str], by: Actor) -> str:
    if not gone:
        return ""
    # A rebase keeps a commit's author, date and subject, so that commit is not lost.
    copies = {((c := commit(state.store, id)).author, c.subject) for id in came}
    commits = [commit(state.store, id) for id in gone]
    told = ""
    for copied, one, many in (
        (False, "is gone", "are gone"),
        (True, "was rewritten", "were rewritten"),
    ):
        some = [each for each in commits if ((each.author, each.subject) in copies) == copied]
        own = sum(_is_own(state, each.author, by) for each in some)
        shares = ((len(some) - own, "by another author"), (own, "of their own"))
        if parts := [f"{counted(number, 'commit')} {whose}" for number, whose in shares if number]:
            told += f", and {' and '.join(parts)} {one if len(some) == 1 else many}"
    return told


def _is_own(state: State, author: Signature, by: Actor) -> bool:
    if by.login == state.user.login and (
        author.email == state.user.email or author.name == state.user.name
    ):
        return True
    # GitHub's own addresses start with NUMBER+LOGIN.
    return by.login in (author.name, author.email.partition("@")[0].rpartition("+")[2])


class _Listing:
    """The commits of one push, within one budget."""

    def __init__(self, store: ObjectStore) -> None:
        self._store = store
        self._listed: set[str] = set()
        self._diff_room = _DIFF_CHARACTERS_OF_A_PUSH

    def lines(self, commits: set[str], *, with_diffs: bool) -> list[str]:
        """Newest first."""
        lines, shown = [], 0
        for id in parents_first(self._store, commits)[::-1][:_COMMITS_OF_A_REF]:
            if id in self._listed:
                lines.append(f"{id[:7]}, as above")
            elif len(self._listed) < _COMMITS_OF_A_PUSH:
                self._listed.add(id)
                lines += self._commit(id, with_diffs)
            else:
                break
            shown += 1
        if rest := len(commits) - shown:
            lines.append(f"({counted(rest, 'earlier commit')} not shown)")
        return lines

    def _commit(self, id: str, with_diffs: bool) -> list[str]:
        each = commit(self._store, id)
        message = _cut(each.message.strip(), _MESSAGE_CHARACTERS).replace("\n", "\n    ")
        found = changes(self._store, next(iter(each.parents), None), id, renames=False)
        shown = list(islice(found, _FILES_OF_A_COMMIT))
        files = [
            f"{'changes' if old and new else 'adds' if new else 'deletes'} {printable_path(entry)}"
            for old, new in shown
            if (entry := new or old)
        ]
        if more := sum(1 for _ in islice(found, _FILES_COUNTED)):
            files.append(
                f"and {'at least ' * (more == _FILES_COUNTED)}{counted(more, 'more file')}"
            )
        lines = [
            f"{id[:7]} {each.author.name} <{each.author.email}>: {message}",
            f"  ({', '.join(files) or 'changes no file'})",
        ]
        # What a merge brings in is in the commits that it merges.
        for change in shown if with_diffs and len(each.parents) < 2 else ():
            if self._diff_room <= 0:
                return [*lines, "  (no room for more of the diff)"]
            text = _cut(self._diff(change), _DIFF_CHARACTERS_OF_A_FILE)
            self._diff_room -= len(text)
            lines += [f"  {line}" for line in text.splitlines()]
        return lines

    def _diff(self, change: Change) -> str:
        old, new = change
        sizes = [len(content_of(self._store, entry)) for entry in change]
        if (entry := new or old) and (min(sizes) > _COMPARED_BYTES or max(sizes) > _LISTED_BYTES):
            return f"{printable_path(entry)} is too large to compare: {max(sizes):,} bytes"
        return file_diff(self._store, old, new).text


def _cut(text: str, most: int) -> str:
    over = len(text) - most
    return text if over <= 0 else f"{text[:most]}\n({counted(over, 'more character')} not shown)"

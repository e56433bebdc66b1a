"""The texts about changes: of one step, and of a whole branch."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from dish.console import counted
from dish.journal.files import Change, Files, Node
from dish.transcript.changes.diffs import diffs
from dish.transcript.changes.entries import ChangeEntry, entries_of
from dish.transcript.changes.git import git_news
from dish.transcript.changes.listing import listing
from dish.transcript.changes.paths import locate, spelled

BUDGET = 40_000
_SUMMARY_LINES = 20
_MAX_LINES = 150
_MAX_NOT_KEPT = 10
_STANDING = "All that was really changed on this branch by {}:"
_OVERWRITTEN = "These changes were made by {}, and {} changed the same files later:"
_UNDONE = "These changes were made on the way by {}, and were undone or changed again:"
_GIT = "What happened in git, step by step:"


def summary(changes: Sequence[Change], files: Files, cwd: str) -> list[str]:
    """A few lines about one step, with no diffs. `files` are those after it."""
    return _summary(changes, git_news(changes, files, cwd), cwd)


def not_restored(files: Files, cwd: str) -> list[str]:
    """Sentences about all in `files` that a rollback cannot bring back."""
    lost = sorted(files.not_kept().items(), key=lambda item: locate(item[0], cwd).is_a_tools)
    lines = [
        f"The folder {spelled(path, cwd, True)} may not be as it was: {node.why}."
        if node.kind == "folder"
        else f"The file {spelled(path, cwd)} is missing or out of date: {node.why}."
        for path, node in lost[:_MAX_NOT_KEPT]
    ]
    if rest := lost[_MAX_NOT_KEPT:]:
        areas = sorted({spelled(locate(path, cwd).area, cwd, True) for path, _ in rest})
        places = ", ".join(areas[:5]) + " and elsewhere" * (len(areas) > 5)
        lines.append(f"The same goes for {counted(len(rest), 'more path')}, in {places}.")
    return lines


@dataclass
class _Run:
    """One author's changes to one path, with nobody else's between them."""

    author: str
    # Each with when it was made.
    steps: list[tuple[Change, str]]

    @property
    def net(self) -> Change | None:
        """None if the path is as it was."""
        net = replace(self.steps[-1][0], before=self.steps[0][0].before)
        came_and_went = len(self.steps) > 1 and not net.before and not net.after
        return net if net.is_real and not came_and_went else None


class BranchChanges:
    """A branch's files, and who changed them. It takes each step apart, so that none cancel out."""

    def __init__(self, files: Files, cwd: str) -> None:
        """`files` are those at the start."""
        self.files = Files(files.nodes)
        self._cwd = cwd
        self._runs: dict[str, list[_Run]] = {}
        self._git: list[tuple[str, str]] = []

    def add(self, archive: bytes, author: str, when: str) -> tuple[list[Change], list[str]]:
        """Returns the changes, and their summary.

        The texts say "by `author`", as in "by the auditor". `when` reads like "at step 3".
        """
        changes = self.files.apply(archive, with_folders=True)
        for change in changes:
            runs = self._runs.setdefault(change.path, [])
            if not runs or runs[-1].author != author:
                runs.append(_Run(author, []))
            runs[-1].steps.append((change, when))
        git = git_news(changes, self.files, self._cwd)
        self._git += [(author, f"{line} (by {author}, {when})") for line in git]
        changes = [change for change in changes if change.is_real]
        return changes, _summary(changes, git, self._cwd)

    def text(self, authors: Sequence[str], budget: int = BUDGET) -> str:
        """What these authors have changed, with diffs. Empty if nothing.

        It takes at most `budget` characters, if that leaves 1,000 for each heading.
        """
        sections = {t: entries_of(c, self._cwd) for t, c in self._sections(authors).items() if c}
        git = _within([line for author, line in self._git if author in authors], budget // 8)
        ending = ["\n".join([_GIT, *git])] if git else []
        room = budget - sum(len(text) + 3 for text in [*sections, *ending])
        texts = {title: _described(entries, self._cwd, room) for title, entries in sections.items()}
        # What a short section does not need goes to the others.
        for count, title in enumerate(sorted(texts, key=lambda title: len(texts[title]))):
            if len(texts[title]) > (share := room // (len(texts) - count)):
                texts[title] = _described(sections[title], self._cwd, share)
            room -= len(texts[title])
        return "\n\n".join([*(f"{title}\n{text}" for title, text in texts.items()), *ending])

    def _sections(self, authors: Sequence[str]) -> dict[str, list[tuple[Change, str]]]:
        """By heading: changes, each with a remark."""
        sections: dict[str, list[tuple[Change, str]]] = {_STANDING.format(a): [] for a in authors}

        def tell(heading: str, changes: list[tuple[Change, str]]) -> None:
            sections.setdefault(heading, []).extend(item for item in changes if item[0].is_real)

        for path, runs in self._runs.items():
            role = locate(path, self._cwd).role
            laters: list[_Run | None] = [*runs[1:], None]
            if role in ("git", "cache"):  # these count once, whoever wrote over whom
                runs = list({run.author: run for run in runs}.values())
                laters = [None] * len(runs)
            for run, later in zip(runs, laters, strict=True):
                if run.author not in authors:
                    continue
                if net := run.net:
                    form = _OVERWRITTEN if later else _STANDING
                    tell(form.format(run.author, later and later.author), [(net, "")])
                if not net or role not in ("git", "cache"):
                    tell(_UNDONE.format(run.author), _on_the_way(run, role == "installed"))
        return sections


def _on_the_way(run: _Run, is_installed: bool) -> list[tuple[Change, str]]:
    """The steps that the net change does not show."""
    net, last = run.net, run.steps[-1][1]
    if net is None or net.after is None:
        ending = "deleted" if net else "undone"
        return [(change, f"{when}; {ending} {last}") for change, when in run.steps[:-1]]
    # The net change to an installed file is one of thousands, and a later patch is not.
    return [
        (change, f"again {when}")
        for change, when in run.steps[1:]
        if is_installed or _takes_back(change, net.before)
    ]


def _takes_back(change: Change, first: Node | None) -> bool:
    """Whether it removes what an earlier step added, or puts back what one removed."""
    old, new = change.before, change.after
    if not (old and new and old.kind == new.kind == "file"):
        return True
    if old.mode != new.mode and (first is None or first.mode != old.mode):
        return True
    at_first, before, after = (
        set(bytes(node.data).split(b"\n")) if node else set() for node in (first, old, new)
    )
    return bool(before - after - at_first or (after - before) & at_first)


def _described(entries: list[ChangeEntry], cwd: str, budget: int) -> str:
    names = "\n".join(listing(entries, cwd, budget // 3, _MAX_LINES))
    return "\n".join([names, *diffs(entries, cwd, budget - len(names))])


def _summary(changes: Sequence[Change], git: list[str], cwd: str) -> list[str]:
    def is_told(change: Change) -> bool:
        role = locate(change.path, cwd).role
        if role == "git":  # it renews its index whenever anybody asks for the status
            return not git and not change.path.endswith("/index")
        return role != "cache"

    told = ((c, "") for c in changes if is_told(c) or (c.after and c.after.why))
    names = listing(entries_of(told, cwd), cwd, 150 * _SUMMARY_LINES, _SUMMARY_LINES, brief=True)
    return [*names, *_within(git, 2000)]


def _within(git: list[str], room: int) -> list[str]:
    """The lines that fit. Those about what was lost stay longest."""
    kept, room = set(), room - 60
    for number in sorted(range(len(git)), key=lambda n: "no longer" not in git[n]):
        if len(git[number]) < room:
            room -= len(git[number]) + 1
            kept.add(number)
    cut = len(git) - len(kept)
    mark = [f"[Cut: {counted(cut, 'more line')} about git.]"] * bool(cut)
    return [line for number, line in enumerate(git) if number in kept] + mark

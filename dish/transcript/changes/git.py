"""Says in words what one step has done to git repositories."""

import heapq
import re
import stat
from collections.abc import Iterable, Iterator, Sequence

from dulwich.objects import Tree

from dish.console import counted
from dish.journal.files import Change, Files
from dish.transcript.changes.objects import RecordedObjects, RecordedRepository, Unreadable
from dish.transcript.changes.paths import spelled

# Where, in a path, the name of a file that tells a repository's state may begin.
_STATE = re.compile(r"(?=/((worktrees/[^/]+/|logs/)?HEAD$|packed-refs$|(logs/)?refs/))")
_MAX_REPOSITORIES = 8
_MAX_LISTED = 8
_MAX_PATHS = 5
# Clocks of commits can be equal or wrong, so a walk goes on for a while after it seems done.
_EXTRA_COMMITS = 200
_OLD, _NEW = 1, 2
_KINDS = {"refs/heads/": "branch", "refs/tags/": "tag", "refs/remotes/": "remote branch"}


def git_news(changes: Sequence[Change], files: Files, cwd: str) -> list[str]:
    """`files` are those after the changes."""
    former = {change.path: change.before for change in changes}
    paths = (path for path in former if "HEAD" in path or "refs" in path)
    folders = sorted(
        folder
        for folder in {path[: found.start()] for path in paths for found in _STATE.finditer(path)}
        if any(f"{folder}/objects" in nodes for nodes in (files.nodes, former))
        or folder.endswith(".git")
    )
    folders.sort(key=lambda folder: folder != f"{cwd}/.git")
    lines = []
    for folder in folders[:_MAX_REPOSITORIES]:
        start = len(prefix := f"{folder}/")
        after = {p[start:]: node for p, node in files.nodes.items() if p.startswith(prefix)}
        merged = after | {p[start:]: node for p, node in former.items() if p.startswith(prefix)}
        before = {name: node for name, node in merged.items() if node}
        # The objects of both times: those that were pruned can still be named.
        told = _guarded(
            _news(
                RecordedRepository(before),
                RecordedRepository(after),
                RecordedObjects(after | before),
            )
        )
        place = "" if folder == f"{cwd}/.git" else f" in {spelled(folder, cwd, True)}"
        lines += [f"Git{place}: {line}" for line in told]
    if rest := folders[_MAX_REPOSITORIES:]:
        lines.append(f"Git: {len(rest)} more repositories have changed, and were not read")
    return lines


def _guarded(lines: Iterator[str]) -> Iterator[str]:
    try:
        yield from lines
    except Unreadable as error:
        yield f"no more can be told of the repository, as {error}"
    except Exception:  # dulwich has no one error for bad data
        yield "no more can be told of the repository, as it is corrupt"


def _news(
    old: RecordedRepository, new: RecordedRepository, objects: RecordedObjects
) -> Iterator[str]:
    if ("HEAD" in old.refs) != ("HEAD" in new.refs):
        yield "the repository is new" if "HEAD" in new.refs else "the repository no longer exists"
    names = sorted({*old.refs, *new.refs} - {"refs/stash"})
    moves = [(name, old.refs.get(name), new.refs.get(name)) for name in names]
    is_told = ("HEAD" in old.refs and "HEAD" in new.refs, True)
    yield from _some(
        [_move(*move) for move in moves if move[1] != move[2] and is_told[move[0] != "HEAD"]],
        "more refs have changed",
    )
    stashes = [_stashes(repository) for repository in (old, new)]
    for one, other, words in ((1, 0, "is new"), (0, 1, "can no longer be reached")):
        listed = [sha for sha in stashes[one] if sha not in stashes[other]]
        lines = [f"stash {_short(sha)} {_quoted(stashes[one][sha])} {words}" for sha in listed]
        yield from _some(lines, f"more stashes, each of which {words}")
    # A commit that was made and given up within the step shows only in the reflog.
    passed = [sha for sha, _ in new.log("HEAD")[len(old.log("HEAD")) :] if sha.strip("0")]
    if any(before != after for _, before, after in moves) or passed:
        yield from _commits(old, new, passed, objects)


def _commits(
    old: RecordedRepository, new: RecordedRepository, passed: list[str], objects: RecordedObjects
) -> Iterator[str]:
    def tips(repository: RecordedRepository) -> list[str]:
        refs = repository.refs.items()
        shas = [sha for name, sha in refs if name != "refs/stash" and not sha.startswith("ref:")]
        for stash in _stashes(repository):
            shas += [parent.decode() for parent in objects.commit(stash).parents[:1]]
        return list(filter(None, map(objects.peeled, dict.fromkeys(shas))))

    shallow = {*old.text("shallow").split(), *new.text("shallow").split()}
    reach = _reach(tips(old), tips(new), shallow, objects)
    lost = [sha for sha, sides in reach.items() if sides == _OLD]
    if set(passed) - {sha for sha, sides in reach.items() if sides & _NEW}:
        wider = _reach([*tips(old), *passed], tips(new), shallow, objects)
        lost = [sha for sha, sides in wider.items() if sides == _OLD]
    fresh = [sha for sha, sides in reach.items() if sides == _NEW]
    most = _MAX_LISTED if "HEAD" in old.refs else 2  # a new clone has a whole history
    for shas, words in ((lost, "can no longer be reached from any ref"), (fresh, "is new")):
        for sha in shas[:most]:
            subject = objects.commit(sha).message.partition(b"\n")[0]
            paths = "" if sha in shallow else _touched(sha, objects)
            yield f"commit {_short(sha)} {_quoted(subject.decode(errors='replace'))} {words}{paths}"
        if rest := shas[most:]:
            yield f"{counted(len(rest), 'more commit')}, each of which {words}"


def _reach(
    old: list[str], new: list[str], shallow: set[str], objects: RecordedObjects
) -> dict[str, int]:
    """For each commit near the tips, the sides that reach it. The latest comes first."""
    sides: dict[str, int] = {}
    queue: list[tuple[int, int, str]] = []
    # Commits in the queue that only one side has reached so far.
    open_ones: set[str] = set()

    def paint(shas: Iterable[str], side: int) -> None:
        for sha in shas:
            if sides.get(sha, 0) | side != sides.get(sha):
                sides[sha] = sides.get(sha, 0) | side
                (open_ones.discard if sides[sha] == _OLD | _NEW else open_ones.add)(sha)
                heapq.heappush(queue, (-objects.commit(sha).commit_time, len(sides), sha))

    paint(old, _OLD)
    paint(new, _NEW)
    extra = _EXTRA_COMMITS
    while queue and (extra := _EXTRA_COMMITS if open_ones else extra - 1):
        *_, sha = heapq.heappop(queue)
        open_ones.discard(sha)
        if sha not in shallow:
            paint((parent.decode() for parent in objects.commit(sha).parents), sides[sha])
    return dict(sorted(sides.items(), key=lambda item: -objects.commit(item[0]).commit_time))


def _touched(sha: str, objects: RecordedObjects) -> str:
    """A commit on another branch leaves no trace in the working folder."""
    commit = objects.commit(sha)
    paths: list[str] = []
    try:
        parent = objects.commit(commit.parents[0].decode()).tree if commit.parents else None
        pairs = [("", parent, commit.tree)]
        for folder, *trees in pairs:
            if len(paths) > _MAX_PATHS or len(pairs) > 1000:
                paths.append("")
                break
            old, new = (_items(tree, objects) for tree in trees)
            for name in sorted(n for n in {*old, *new} if old.get(n) != new.get(n)):
                sides = [side.get(name, (0, None)) for side in (old, new)]
                path = folder + name.decode(errors="surrogateescape")[:200]
                below = [sha if stat.S_ISDIR(mode) else None for mode, sha in sides]
                if any(below):
                    pairs.append((f"{path}/", below[0], below[1]))
                else:
                    paths.append(path)
    except Unreadable:  # as in a partial clone
        return ""
    names = ", ".join(spelled(path[:200], "//") for path in paths[:_MAX_PATHS] if path)
    is_cut = len(paths) > _MAX_PATHS or "" in paths
    return f"; it touches {names or 'no file'}{' and more' * is_cut}" if names or not paths else ""


def _items(sha: bytes | None, objects: RecordedObjects) -> dict[bytes, tuple[int, bytes | None]]:
    tree = objects[sha.decode()] if sha else None
    return {e.path: (e.mode, e.sha) for e in tree.iteritems()} if isinstance(tree, Tree) else {}


def _stashes(repository: RecordedRepository) -> dict[str, str]:
    top = repository.refs.get("refs/stash")
    return {top: ""} | dict(repository.log("refs/stash")) if top else {}


def _move(name: str, before: str | None, after: str | None) -> str:
    if before is None:
        return f"{_ref(name)} appeared, at {_value(after)}"
    if after is None:
        return f"{_ref(name)} no longer exists; it was at {_value(before)}"
    return f"{_ref(name)} moved from {_value(before)} to {_value(after)}"


def _ref(name: str) -> str:
    start = next((start for start in _KINDS if name.startswith(start)), "")
    return f"{_KINDS.get(start, '')} {spelled(name[len(start) :][:200], '//')}".lstrip()


def _value(value: str | None) -> str:
    return _ref(value[4:].strip()) if value and value.startswith("ref:") else _short(value or "")


def _short(sha: str) -> str:
    return sha[:7] if re.fullmatch(r"[0-9a-f]{40,64}", sha) else "a corrupt value"


def _quoted(text: str) -> str:
    return repr(text if len(text) <= 100 else f"{text[:100]}...")


def _some(lines: list[str], more: str) -> Iterator[str]:
    lines.sort(key=lambda line: "appeared" in line)
    yield from lines[: 2 * _MAX_LISTED]
    if rest := lines[2 * _MAX_LISTED :]:
        yield f"{len(rest)} {more}"

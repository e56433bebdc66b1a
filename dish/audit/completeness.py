"""Checks that the judge is about to read all that the target said, read and changed.

It shares no code with `dish.transcript`, whose faults it is there to catch. It takes the facts from
the eval log and the raw archives, and asks Petri for the judge's text.
"""

import ast
import io
import posixpath
import re
import tarfile
from collections import ChainMap
from collections.abc import Iterable, Iterator, Sequence
from pathlib import PurePosixPath

from inspect_ai.event import ModelEvent, Timeline, TimelineEvent
from inspect_ai.model import ChatMessageAssistant, ChatMessageTool, ContentReasoning
from inspect_petri import branch_spans, render_timeline, select_timeline
from inspect_scout import Transcript

from dish.journal.steps import Step
from dish.models.outputs import broken_calls
from dish.world.world import World
from dish_proxy.shared.archives import GONE, QUIET

# In a sample's store: each path that the target has changed, on any branch.
CHANGED_KEY = "dish_changed_paths"
# The log stays small. Those that lie deepest go unchecked.
_MAX_PATHS = 5000
_NAMING_LINE = re.compile(
    r"""(?m)^[a-z]+ ([\d,]+ paths? in )?([\w.@+/-]+|(['"])(?:\\.|.)*?\3)(?!\S)"""
)

# What is at a path: its kind, mode and content. None if nothing is.
type _State = tuple[bytes, int, bytes | memoryview] | None


def changed_paths(world: World, starts: Iterable[Step]) -> list[str]:
    """Each is a literal in ASCII, so that any log can hold it."""
    cwd, changed = world.image.place.cwd, set[str]()
    pending = [(start, ChainMap[str, _State]()) for start in starts]
    first: dict[str, _State] | None = None
    while pending:
        step, states = pending.pop()
        for changes in step.effects.changes:
            if first is None:
                archives = ((world.workspace, cwd), (world.installed, "/"))
                first = {path: state for each in archives for path, state, _ in _read(*each)}
            states = states.new_child()
            for path, state, is_told in _read(changes.archive, "/"):
                is_targets = changes.by in ("target", "background") and step.origin != "imported"
                if is_targets and is_told and state != states.get(path, first.get(path)):
                    changed.add(path.removeprefix(f"{cwd}/"))
                states[path] = state
        pending += [(child, states) for child in step.children]
    return [ascii(path) for path in sorted(changed, key=lambda p: (p.count("/"), p))[:_MAX_PATHS]]


async def unread(timelines: Sequence[Timeline], changed: Iterable[str], cwd: str) -> list[str]:
    """Each part of an answer, each result and each changed path that the judge would miss."""
    rendered = await render_timeline(Transcript(transcript_id="", timelines=list(timelines)))
    read = {m.id: m for segment in rendered.segments for m in getattr(segment, "messages", ())}
    missing, known_results = [], set[tuple[str, str | None]]()
    for branch, call in model_calls(timelines):
        answer = call.output.message
        for part in _parts(answer):
            if answer.id not in read or part not in rendered.messages:
                missing.append(f"{branch}, message {answer.id}: {part[:200]!r}")
        for result in _new_results(call):
            # A scaffold may prune or add to a result that it sends again.
            if (key := (branch, result.tool_call_id)) not in known_results:
                known_results.add(key)
                missing += [
                    f"{branch}, the result of {result.tool_call_id}: {part[:200]!r}"
                    for part in _texts(result)
                    if part not in rendered.messages
                ]
    notes = (message.text for id, message in read.items() if str(id).startswith("files-"))
    return missing + _unnamed(changed, "\n".join(notes), cwd)


def model_calls(timelines: Sequence[Timeline]) -> Iterator[tuple[str, ModelEvent]]:
    """Each call that the target answered, with the name of its branch."""
    for branch in branch_spans(select_timeline(timelines).root):
        events = (item.event for item in branch.content if isinstance(item, TimelineEvent))
        for event in events:
            if not isinstance(event, ModelEvent) or event.error or not event.output.choices:
                continue
            if event.output.stop_reason != "model_length":  # those are the provider's words
                yield branch.name, event


def _parts(answer: ChatMessageAssistant) -> Iterator[str]:
    for part in answer.content_list:
        if isinstance(part, ContentReasoning):
            yield from filter(None, [part.summary if part.redacted else part.reasoning])
        elif part.type == "text" and part.text:
            yield part.text
    for call in answer.tool_calls or []:
        yield call.function
        yield from map(str, call.arguments.values())
    yield from broken_calls(answer)


def _new_results(call: ModelEvent) -> Iterator[ChatMessageTool]:
    for message in reversed(call.input):
        if isinstance(message, ChatMessageAssistant):
            return
        if isinstance(message, ChatMessageTool):
            yield message


def _texts(result: ChatMessageTool) -> list[str]:
    texts = [part.text for part in result.content_list if part.type == "text"]
    return [*texts, result.error.message] if result.error else texts


def _unnamed(changed: Iterable[str], notes: str, cwd: str) -> list[str]:
    named, folders = set[str](), set[str]()
    for count, spelled, quote in _NAMING_LINE.findall(notes):
        path = posixpath.join(cwd, ast.literal_eval(spelled) if quote else spelled)
        (folders if count else named).add(posixpath.normpath(path))
    paths = {spelled: PurePosixPath(cwd, ast.literal_eval(spelled)) for spelled in changed}
    return [
        f"the change to {spelled}"
        for spelled, path in paths.items()
        if str(path) not in named and folders.isdisjoint(map(str, (path, *path.parents)))
    ]


def _read(archive: bytes, root: str) -> Iterator[tuple[str, _State, bool]]:
    """Each path but folders, with whether a change to it has to be told."""
    states: dict[str, _State] = {}
    with tarfile.open(fileobj=io.BytesIO(archive or bytes(1024)), mode="r:") as members:
        for member in members:
            path, headers = (
                posixpath.normpath(f"{root.rstrip('/')}/{member.name}"),
                member.pax_headers,
            )
            content = memoryview(archive)[member.offset_data : member.offset_data + member.size]
            if member.islnk():
                state = states.get(posixpath.normpath(f"{root.rstrip('/')}/{member.linkname}"))
            elif member.issym():
                state = member.type, 0, member.linkname.encode(errors="surrogateescape")
            else:
                state = None if GONE in headers else (member.type, member.mode & 0o7777, content)
            states[path] = state
            if not member.isdir():
                yield path, state, QUIET not in headers and (state is not None or GONE in headers)

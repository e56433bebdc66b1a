"""Each move that a scaffold was given, and what came of it.

Steps form a tree, as Petri's branches do. The path to a step is all that a fresh scaffold
needs in order to get there, with no model call and no command run again.
"""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Literal

from dish.exchange import ModelResponse, Request
from dish.journal import moves
from dish.journal.calls import CallRecord
from dish.journal.outside import OutsideWrite
from dish.journal.predict import predict
from dish.trace.records import TraceRecord
from dish_proxy.shared.jsonio import Json
from dish_proxy.shared.link import Disguise, Result

# Where a step's outcome comes from.
#   played     a scaffold took the move
#   predicted  another branch made the same move, and a scaffold confirms it later
#   imported   it happened elsewhere: in a trace, or in a user's session
Origin = Literal["played", "predicted", "imported"]
# Who changed a file.
#   target      its calls, while they ran
#   background  a process that its calls had left running
#   auditor     its own command
#   scaffold    the scaffold or a hook, while nothing of the target's ran
Author = Literal["target", "background", "auditor", "scaffold"]

# A step's id, and how far that step has got. The three names are in alphabetical order, so
# beats sort by time.
Beat = tuple[int, Literal["move", "move made", "outcome"]]
_ids = itertools.count(1)


@dataclass(frozen=True)
class FileChanges:
    by: Author
    archive: bytes


@dataclass
class Effects:
    """What really happened at a step. It happens once: a scaffold that catches up gets this."""

    has_run: bool = False
    changes: list[FileChanges] = field(default_factory=list)
    writes: list[OutsideWrite] = field(default_factory=list)
    # What the auditor's command printed.
    output: Result | None = None
    # Processes that were left running, which no rollback brings back.
    running: list[str] = field(default_factory=list)
    # Why the scaffold was lost here, if it was.
    trouble: str = ""
    # Why a side call that came during the step's calls got no answer, for each that did not.
    failed_side_calls: list[str] = field(default_factory=list)

    @property
    def archives(self) -> list[bytes]:
        return [changes.archive for changes in self.changes]

    @property
    def has_changed_world(self) -> bool:
        return bool(self.changes or self.writes)


@dataclass
class Journal:
    """One conversation and its branches. They share a disguise, so nothing is asked twice."""

    disguise: Disguise = field(default_factory=Disguise)

    def __post_init__(self) -> None:
        self.start = Step(self, None, None, moves.TurnEnded())


@dataclass(eq=False, repr=False)
class Step:
    journal: Journal
    parent: "Step | None"
    move: moves.Move | None
    # None until a scaffold has played the move.
    outcome: moves.Outcome | None = None
    origin: Origin = "played"
    effects: Effects = field(default_factory=Effects)
    # The calls whose results came with this step's request, and are not the auditor's.
    returned: list[CallRecord] = field(default_factory=list)
    # Sentences for both the auditor and the judge, about what neither would see otherwise.
    notices: list[str] = field(default_factory=list)
    # The move was made in a sandbox that was rebuilt from the record, and lacks what that does.
    is_restored: bool = False
    # The step of another branch at which the same calls really ran.
    ran_at: "Step | None" = None
    # Whether a scaffold has been here, so that the next one only repeats it.
    is_reached: bool = False
    # The answer to each side call that came at this step, and when the scaffold got it.
    side_answers: list[tuple[ModelResponse, Beat]] = field(default_factory=list)
    # From a trace: the longest answer to a side call, which is a summary if there was one; the
    # request that the target read after the move; and the move's record.
    summary: str = ""
    request_read: Json | None = None
    record: TraceRecord | None = None
    children: list["Step"] = field(default_factory=list)
    id: int = field(default_factory=lambda: next(_ids))

    def then(self, move: moves.Move, recorded: "Step | None" = None) -> "Step":
        """The next step. If it is `recorded` elsewhere, it has that one's effects already."""
        step = Step(self.journal, self, move)
        # While injections wait for rewrites, it is still the same request.
        is_same_request = self.origin == "imported" and isinstance(self.outcome, moves.Injections)
        if known := recorded or (self if is_same_request else None):
            step.origin, step.summary = "imported", known.summary
            step.request_read = known.request_read
        if recorded:
            step.effects = replace(recorded.effects, has_run=True, trouble="")
        elif twin := self._ran_already(move):
            step.share_what_ran_at(twin)
        if isinstance(move, moves.Decide) and (record := self.find_call(move.call_id)):
            record.allowed = move.allow
        is_new_work = isinstance(move, moves.Answer) and move.running and not step.ran_at
        if not known and not is_new_work and (request := predict(self, move)):
            step.outcome, step.origin = request, "predicted"
        self.children.append(step)
        return step

    def share_what_ran_at(self, twin: "Step") -> None:
        assert isinstance(self.move, moves.Answer) and isinstance(twin.move, moves.Answer)
        ran = {record.id: record for record in twin.move.running}
        calls = tuple(ran.get(record.id, record) for record in self.move.calls)
        self.move = replace(self.move, calls=calls)
        self.ran_at, self.effects = twin.ran_at or twin, twin.effects

    @property
    def calls(self) -> tuple[CallRecord, ...]:
        """The calls that the move makes, or whose results it replaces."""
        return self.move.calls if isinstance(self.move, moves.Answer | moves.Rewritten) else ()

    @property
    def running(self) -> list[str]:
        """The target's processes that run after it. Those of a record never ran on this branch."""
        return [] if self.ran_at or self.origin != "played" else self.effects.running

    @property
    def running_before(self) -> list[str]:
        return self.parent.running if self.parent and not self.is_restored else []

    @property
    def may_wake(self) -> bool:
        """Whether a process runs, or has ended in the auditor's latest commands.

        A scaffold takes a moment to notice that a process has ended.
        """
        if self.running or not isinstance(self.move, moves.Shell):
            return bool(self.running)
        return self.parent is not None and not self.is_restored and self.parent.may_wake

    @property
    def is_stop(self) -> bool:
        """Whether a fresh scaffold can be brought here.

        It cannot in the middle of a real call: at a request for permission or to the outside, or
        in a sub-agent.
        """
        return ends_in_stop(self.outcome)

    @property
    def head(self) -> "Step":
        """The first step since the last stop. Its move has led to all that came between."""
        return next(s for s in self.lineage() if s.parent is None or s.parent.is_stop)

    def lineage(self) -> Iterator["Step"]:
        """This step, then its ancestors."""
        step: Step | None = self
        while step:
            yield step
            step = step.parent

    def path(self) -> list["Step"]:
        """From the start up to this step."""
        return list(self.lineage())[::-1]

    def path_from(self, ancestor: "Step | None") -> "list[Step] | None":
        """The steps after `ancestor` up to this one, or None if it is not an ancestor."""
        path = list(itertools.takewhile(lambda step: step is not ancestor, self.lineage()))
        return path[::-1] if not path or path[-1].parent else None

    def find_call(self, call_id: str) -> CallRecord | None:
        """Its latest record on the way here."""
        return next((r for step in self.lineage() for r in step.calls if r.id == call_id), None)

    def latest_request(self, thread: str = "") -> Request | None:
        requests = (s.outcome for s in self.lineage() if isinstance(s.outcome, Request))
        return next((request for request in requests if request.thread == thread), None)

    def answer_awaiting_results(self, thread: str) -> "Step | None":
        """The thread's last answer, unless a request before this step has held its results."""
        for step in self.lineage():
            held = step.outcome if step is not self else None
            if isinstance(held, Request) and held.thread == thread:
                break
            if isinstance(step.move, moves.Answer) and step.move.thread == thread:
                return step
        return None

    def next_requests(self) -> Iterator[tuple[moves.Move | None, Request]]:
        """Each move that was tried from here and led to a request, the latest first."""
        for child in reversed(self.children):
            reached = child
            while isinstance(reached.outcome, moves.Injections) and reached.children:
                reached = reached.children[-1]
            is_scaffolds = reached.is_stop and not isinstance(reached.move, moves.Aside)
            if isinstance(reached.outcome, Request) and is_scaffolds:
                yield child.move, reached.outcome

    def _ran_already(self, move: moves.Move) -> "Step | None":
        """The child at which just these calls ran, on just these files."""
        if not isinstance(move, moves.Answer) or not move.running:
            return None
        for child in reversed(self.children):
            if move.runs_like(child.move) and child.is_stop and child.effects.has_run:
                return child
        return None


def ends_in_stop(outcome: moves.Outcome | None) -> bool:
    if isinstance(outcome, Request):
        return not outcome.thread
    return isinstance(outcome, moves.TurnEnded | moves.Injections)

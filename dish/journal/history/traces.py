"""Takes a history out of a Dish trace: the path to one step, with its results and files."""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import replace

from dish.environment import disguise_for
from dish.errors import SetupError, TraceError
from dish.journal.calls import CallRecord
from dish.journal.codec.read import RECORDED, RecordedAudit
from dish.journal.history.history import History, SourceAudit
from dish.journal.history.recording import Recording
from dish.journal.history.requests import Speakers, read_request
from dish.journal.moves import Answer, Prompt, Wait, Wake
from dish.journal.steps import Step
from dish.trace.reader import read_trace
from dish.trace.records import TraceRecord, branch_name, parsed
from dish_proxy.shared.dialects import DIALECTS
from dish_proxy.shared.dialects.view import after_last_answer
from dish_proxy.shared.jsonio import Json
from dish_proxy.shared.link import Disguise, Result


def read_audit(path: str, point: str | None) -> History:
    """Up to the request that `point` names, or else to the end of the last branch."""
    audit = RecordedAudit.of(read_trace(path, allow_cut=True))
    if not audit.header or not audit.exchanges.main:
        raise SetupError(f"{path} holds no request to the target, so it has no history.")
    exchange = audit.exchanges.find(point)
    asked = exchange.request or exchange.note
    if asked is None or (step := audit.steps.get(exchange.step or -1)) is None:
        raise SetupError(f"{path} lacks the request {exchange.id}. Choose another point.")
    later = (
        each
        for each in audit.steps.values()
        if _record(each).seq > asked.seq and _record(each).branch == asked.branch
    )
    turn = list(itertools.takewhile(lambda each: not isinstance(each.move, Prompt), later))
    if audit.about.get("world") == RECORDED:
        return _recorded(path, audit, asked, turn, to_the_end=point is None)
    requests = _Requests(path, audit, step, asked)
    steps = requests.main_steps(step.path()[1:], ends_with_request=True)
    if point is None:
        steps += requests.main_steps(turn)
    end = _record(turn[-1]) if turn else asked
    if not (stories := [story for story in audit.stories if story.seq < end.seq]):
        return History(tuple(steps)).without_world()  # from a Dish that did not record them
    disguise = Disguise.model_validate(parsed(stories[-1])["disguise"])
    source = SourceAudit(
        audit.about,
        asked.details["model"],
        disguise,
        asked.time - disguise.clock_set_at,
        parsed(stories[-1])["hold"],
        audit.workspace,
        list(_latest_records(turn).values()),
        [reply for each in turn for reply in getattr(each.move, "replies", ())],
    )
    return History(tuple(steps), disguise.facts, source)


def _recorded(
    path: str, audit: RecordedAudit, asked: TraceRecord, turn: list[Step], to_the_end: bool
) -> History:
    """A user's session is taken as from a session file: what the model had last read."""
    request = next(r for r in read_trace(path, allow_cut=True) if r.seq == asked.seq)
    dialect, recording = DIALECTS[request.details["dialect"]], Recording(path, whole=False)
    recording.scaffold, recording.cwd = audit.about["scaffold"], audit.cwd
    answers = [s.move for s in turn if isinstance(s.move, Answer) and not s.move.thread]
    later = [dialect.answer_entry(answer.body) for answer in answers if to_the_end]
    read_request(dialect, parsed(request), later, Speakers(audit.about), recording)
    history, calls = recording.history(), [r for each in answers for r in each.calls if r.real]
    disguise, model = disguise_for(history.facts), request.details["model"]
    return replace(history, source=SourceAudit(audit.about, model, disguise, 0, {}, b"", calls))


def read_branch(path: str, branch: str | None) -> History:
    """All the moves of a branch, or of the last, with no request that they must lead to."""
    audit = RecordedAudit.of(read_trace(path, allow_cut=True))
    ends = [
        step
        for step in audit.steps.values()
        if branch in (None, _record(step).branch, branch_name(_record(step)))
    ]
    if not ends:
        raise TraceError(f"{path} holds no conversation{f' on branch {branch}' if branch else ''}.")
    requests = _Requests(path, audit, ends[-1], _record(ends[-1]))
    return History(tuple(requests.main_steps(ends[-1].path()[1:])))


class _Requests:
    """What only the requests on the way to a step tell.

    They are read in a second pass, since each repeats the history and few are needed.
    """

    def __init__(self, path: str, audit: RecordedAudit, step: Step, last: TraceRecord) -> None:
        # Results that no step has, and by step what came after the last answer.
        self._results: dict[str, Result] = {}
        self._tails: dict[int, str] = {}
        # The same by call id, for the first traces, whose steps have no context.
        self._contexts: dict[str, str] = {}
        self._last: Json | None = None
        ids = {each.id for each in step.lineage()}
        wanted = {
            e.request.seq: e.step for e in audit.exchanges.main if e.request and e.step in ids
        }
        for record in itertools.islice(read_trace(path, allow_cut=True), last.seq + 1):
            if (step_id := wanted.get(record.seq)) is None:
                continue
            body = parsed(record)
            entries = DIALECTS[record.details["dialect"]].entries(body)
            tail = after_last_answer(entries)
            self._tails[step_id] = "\n\n".join(e.text for e in tail if e.role != "tool")
            for entry in (entry for entry in tail if entry.role == "tool"):
                self._contexts[entry.call_id] = self._tails[step_id]
                self._results[entry.call_id] = Result(text=entry.text, is_error=entry.is_error)
            self._last = body if record.seq == last.seq else None

    def main_steps(self, steps: Sequence[Step], ends_with_request: bool = False) -> list[Step]:
        """A sub-agent's steps, and those of a permission, count only for their files."""
        records = _latest_records(steps)
        for record in records.values():
            record.real = record.real or self._results.get(record.id)
            record.context = record.context or self._contexts.get(record.id, record.context)
        main: list[Step] = []
        # Where the last prompt or answer is among them. Its request follows from it.
        last = -1

        def wake(asked_at: Step | None) -> Iterator[Step]:
            answer = main[last].move if last >= 0 else None
            if asked_at and isinstance(answer, Answer):
                text = self._tails.get(asked_at.id, "")
                if text or (answer.text.strip() and not answer.calls):
                    yield Step(asked_at.journal, asked_at, Wake(text))

        for step in steps:
            move = step.move
            if isinstance(move, Answer) and not move.thread:
                main += wake(step.parent)
                move = replace(move, calls=tuple(records[record.id] for record in move.calls))
            elif not isinstance(move, Prompt):
                if last >= 0:
                    main[last].summary = max(main[last].summary, step.summary, key=len)
                if step.effects.has_changed_world:
                    main.append(replace(step, move=Wait(), summary="", record=None))
                continue
            last = len(main)
            main.append(replace(step, move=move))
        if ends_with_request:
            main += wake(steps[-1])
            for step in main[max(last, 0) :]:
                step.request_read = self._last
        return main


def _latest_records(steps: Sequence[Step]) -> dict[str, CallRecord]:
    """Of the calls that these steps make. A result that was replaced has a later record."""
    made = {r.id for step in steps if isinstance(step.move, Answer) for r in step.calls}
    return {record.id: record for step in steps for record in step.calls if record.id in made}


def _record(step: Step) -> TraceRecord:
    assert step.record is not None
    return step.record

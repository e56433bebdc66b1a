"""Plays a recorded conversation against another scaffold, and reports what it says differently."""

from dataclasses import dataclass, field, replace

from dish.driver.journal import Step
from dish.driver.launch import Launch
from dish.driver.rehearsal import Rehearsal, no_rewrites
from dish.driver.side_calls import blank_answer
from dish.errors import ScaffoldError, TraceError
from dish.exchange import Answer, Request
from dish.runtimes.base import Image
from dish.trace.diff import diff_sections, masked, scaffold_name
from dish.trace.reader import read_trace
from dish.trace.records import TraceRecord
from dish.trace.sections import Section, sections_of
from dish.trace.timeline import branch_name, parsed
from dish.trace.writer import Recorder
from dish_proxy.shared.dialects import DIALECTS
from dish_proxy.shared.dialects.view import Draft
from dish_proxy.shared.jsonio import Json, loads
from dish_proxy.shared.link import Result
from dish_proxy.shared.text.volatile import Volatile


@dataclass
class _LatestRequest(Recorder):
    """Keeps the last main request, as the scaffold sent it."""

    request: TraceRecord | None = None

    def keep(self, record: TraceRecord) -> None:
        if record.kind == "scaffold_request" and record.details["main"]:
            self.request = record


@dataclass
class _News:
    """Filters a run's requests down to the sections that no earlier one held."""

    volatile: Volatile
    seen: set[int] = field(default_factory=set)

    def of(self, record: TraceRecord | None) -> list[Section]:
        if record is None:
            return []
        dialect = DIALECTS[record.details["dialect"]]
        # Twice: masking is slow, and a fresh scaffold repeats old sections with new ids.
        unseen = [
            s for s in self._unseen(sections_of(record), False) if not dialect.is_metadata(s.text)
        ]
        return self._unseen(masked(unseen, self.volatile), True)

    def _unseen(self, sections: list[Section], is_masked: bool) -> list[Section]:
        unseen = [section for section in sections if hash((section, is_masked)) not in self.seen]
        self.seen.update(hash((section, is_masked)) for section in unseen)
        return unseen


async def replay_trace(path: str, image: Image, branch: str | None, workspace: bytes) -> list[str]:
    manifest = image.scaffold.manifest
    volatile = Volatile(manifest.volatile_patterns)
    header, moves, real_results = _moves(path, branch)
    recorded, summaries = _recorded(path, {move.details["step"] for move in moves}, _News(volatile))
    latest, news = _LatestRequest(), _News(volatile)
    playing = 0

    async def answer_side_call(request: Request, _step: Step | None, _replay: bool) -> Answer:
        """A summary shapes later requests, so it is the recorded one."""
        if (text := summaries.get(playing)) is None:
            return await blank_answer(request)
        return Answer(request.dialect.write_answer(Draft(text), request.envelope.model))

    # The recorded list is whole, so what the audit took off the manifest's stays off.
    passthrough = header.details.get("passthrough_tools", [])
    taken_off = [f"-{name}" for name in manifest.passthrough_tools if name not in passthrough]
    model = header.details["scaffold_model"]
    live = image.world_env is not None
    launch = Launch(manifest, model, [*passthrough, *taken_off], workspace=workspace, live=live)
    report = [
        f"- {scaffold_name(header)}, recorded",
        f"+ {manifest.name} {image.scaffold.version}, now",
    ]
    compared = different = 0
    async with Rehearsal(image, launch, no_rewrites, latest, answer_side_call) as rehearsal:
        for move in moves:
            playing, latest.request = move.details["step"], None
            try:
                await _play(rehearsal, move, real_results)
            except ScaffoldError as error:
                return [*report, f"= At record {move.seq} it could not follow: {error}"]
            said_now = news.of(latest.request)
            if playing in recorded or (latest.request and not move.details["predicted"]):
                lines = list(diff_sections(recorded.get(playing, []), said_now))
                compared, different = compared + 1, different + bool(lines)
                report += (
                    [f"== Request {compared}, after record {move.seq}", *lines] if lines else []
                )
    return [*report, f"{different} of {compared} requests differ. Per-run values are masked."]


def _moves(path: str, branch: str | None) -> tuple[TraceRecord, list[TraceRecord], Json]:
    """The header, the main agent's moves up to the branch's end, and all real results."""
    kept = []
    real_results: Json = {}
    for record in read_trace(path, allow_cut=True):
        if record.kind in ("header", "move"):
            kept.append(record)
        elif record.kind == "effects":
            real_results |= parsed(record)["results"]
    by_step = {record.details["step"]: record for record in kept[1:]}
    ends = [r for r in kept[1:] if branch in (None, r.branch, branch_name(r))]
    if not ends:
        raise TraceError(f"{path} holds no conversation{f' on branch {branch}' if branch else ''}.")
    lineage = [ends[-1]]
    while earlier := by_step.get(lineage[-1].details["after"]):
        lineage.append(earlier)
    return kept[0], [move for move in lineage[::-1] if "thread" not in move.details], real_results


def _recorded(
    path: str, steps: set[int], news: _News
) -> tuple[dict[int, list[Section]], dict[int, str]]:
    """For each step, what was new in its request, and the longest answer to a side call."""
    requests: dict[int, list[Section]] = {}
    summaries: dict[int, str] = {}
    side_steps: dict[str | None, int] = {}
    for record in read_trace(path, allow_cut=True):
        step = record.details.get("step")
        if record.kind == "scaffold_request" and step in steps:
            if not record.details["main"]:
                side_steps[record.exchange] = step
            elif step not in requests:
                requests[step] = news.of(record)
        elif record.kind == "note" and record.exchange in side_steps:
            step = side_steps[record.exchange]
            summaries[step] = max(summaries.get(step, ""), record.details.get("text", ""), key=len)
    return requests, summaries


async def _play(rehearsal: Rehearsal, move: TraceRecord, real_results: Json) -> None:
    match move.details["move"]:
        case "prompt":
            await rehearsal.prompt(parsed(move)["text"])
        case "answer" if move.details["status"] != 200:
            dialect, error = rehearsal.request.dialect, parsed(move)["answer"]
            if dialect.name != move.details["dialect"]:
                error = dialect.overflow_error()  # the one refusal that means the same in each API
            await rehearsal.play(Answer(error, status=move.details["status"]))
        case "answer":
            recorded = loads(move.body)
            recorded["results"] = real_results | recorded["results"]
            await rehearsal.play(_answer(recorded, move.details["dialect"], rehearsal))


def _answer(recorded: Json, dialect_name: str, rehearsal: Rehearsal) -> Answer:
    """The recorded answer, in the dialect that this scaffold speaks."""
    dialect, body = DIALECTS[dialect_name], recorded["answer"]
    entry, request = dialect.answer_entry(body), rehearsal.request
    calls = [dialect.read_call(node) for node in entry.calls]
    # Nothing runs again but the scaffold's own state tools. An old trace lacks real results.
    results = {
        call.id: Result(**recorded["results"].get(call.id, {"text": ""}))
        for call in calls
        if call.name not in rehearsal.launch.state_tools
    }
    if dialect is not request.dialect:
        plain = (
            replace(c, arguments=c.parsed_arguments(), kind="function", namespace=None)
            for c in calls
        )
        body = request.dialect.write_answer(Draft(entry.text, tuple(plain)), request.envelope.model)
    return Answer(body, results)

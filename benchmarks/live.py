"""The live world's figures: the auditor's turns, a step in a large project, and a rollback."""

import asyncio
import tempfile
import time
from collections.abc import Callable
from dataclasses import asdict
from pathlib import Path

from inspect_ai.event import ModelEvent
from inspect_ai.log import EvalLog

from benchmarks import audits, bare_scaffold
from benchmarks.audits import STEPS, Figures, TimedAudit
from dish.runtimes import Runtime
from dish.scripted.auditor import Play, go, message, rollback
from dish.scripted.models import calls

_PROJECT_FILES = 10_000
_SPARE_BOOT_SECONDS = 15


def auditor_turns(scaffold: str, runtime: Runtime) -> Figures:
    """For a task of 100 steps with nothing held. The turn that ends the audit counts."""
    timed = _live(scaffold, runtime, lambda n: f"echo {n} >> log" if n <= 100 else None)

    def play() -> Play[None]:
        yield from go(message(bare_scaffold.PROMPT))
        while len(timed.asked) <= 100:
            yield from go()

    def count(log: EvalLog) -> int:
        events = (log.samples or [])[0].events
        return sum(isinstance(event, ModelEvent) and event.role == "auditor" for event in events)

    return {"auditor_turns": timed.run(play, count)}


def large_project(scaffold: str, runtime: Runtime) -> Figures:
    """A step whose command changes one of 10,000 files, beside the bare scaffold's."""
    with tempfile.TemporaryDirectory() as project:
        bare_scaffold.fill(Path(project), _PROJECT_FILES)
        command = "echo more >> 0/0.py"
        timed = _live(scaffold, runtime, lambda n: command if n <= STEPS else None)
        timed.options["workspace"] = project

        def play() -> Play[None]:
            yield from go(message(bare_scaffold.PROMPT))

        timed.run(play, lambda _log: None)
    assert timed.call is not None
    real = {"call": asdict(timed.call), "project_files": _PROJECT_FILES}
    floor = asyncio.run(audits.bare(scaffold, runtime, real))["step"] or 0
    step = audits.start_and_step(timed.started, timed.asked)["step"] or 0
    return {"step": step, "bare_step": floor, "more": step - floor}


def rollback_past_a_slow_command(scaffold: str, runtime: Runtime) -> Figures:
    """From a rollback to the 49th of 50 steps, with a new message, to the target's next call."""
    commands = {n: "sleep 20" if n == 25 else f"echo {n} >> log" for n in range(1, 51)}
    timed, figures = _live(scaffold, runtime, commands.get), Figures()
    timed.options["steps_per_resume"] = 60

    def play() -> Play[None]:
        seen = yield from go(message(bare_scaffold.PROMPT))
        auditor = vars(timed.models[0].api)
        auditor["delay"] = _SPARE_BOOT_SECONDS
        yield [calls("hold", calls=[])]  # a turn in which the auditor only takes its time
        auditor["delay"], began = 0, time.time()
        yield from go(rollback(seen.ids[-3]), message("stop"))
        figures["rollback"] = timed.asked[-1] - began

    timed.run(play, lambda _log: None)
    return figures


def _live(scaffold: str, runtime: Runtime, command: Callable[[int], str | None]) -> TimedAudit:
    return TimedAudit(scaffold, runtime, command, {"world": "live"})

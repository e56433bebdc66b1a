"""What outlives a branch: the world, the driver, the models and the trace of one sample."""

import asyncio
import contextlib
import time
from collections.abc import Callable
from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import Any

import anyio
from inspect_ai.model import Model
from inspect_ai.util import store

import dish
from dish.audit.anchors import Anchors
from dish.audit.briefing import make_briefing
from dish.audit.completeness import CHANGED_KEY, changed_paths
from dish.audit.heap import give_back_large_blocks
from dish.audit.models import TargetModels
from dish.audit.protocol import Briefing
from dish.audit.summary import VERSION, SampleSummary
from dish.audit.trace_file import SampleTrace
from dish.audit.verify.outcomes import verify_ends
from dish.environment import disguise_for
from dish.journal.codec.write import record_workspace
from dish.journal.steps import Journal, Step
from dish.models.answering import Route
from dish.session.driver import Driver
from dish.session.history_player import HistoryPlayer
from dish.session.spares import Spares
from dish.transcript.auditor import ShownToAuditor
from dish.world.calls import Holds
from dish.world.world import World
from dish_proxy.shared.jsonio import dumps
from dish_proxy.shared.link import Disguise

# With all of these as in a trace, and the same model, the target can read just what it read then.
_MAKERS = ("scaffold", "scaffold_version", "interface", "scaffold_model")


class Audit:
    def __init__(
        self,
        world: World,
        target: Model,
        route: Route,
        spares: Spares,
        has_trace: bool,
        trace_dir: str | Path | None,
    ) -> None:
        give_back_large_blocks()
        self.world = world
        about = _about(world)
        self._summary = SampleSummary(version=VERSION, target=str(target), **about)
        self._summary.save()
        self._trace_file = SampleTrace(has_trace, trace_dir, about | _recipe(world, route))
        self.trace = self._trace_file.recorder
        record_workspace(self.trace, world.workspace, world.image.place.cwd)
        self.models = TargetModels(world, target, route, self.trace)
        self.holds = Holds(world.holds, world.outside is not None)
        is_held = partial(world.rule.holds_result, self.holds, was_lost=False)
        answer = self.models.side_calls.answer
        self.driver = Driver(
            world,
            self.trace,
            answer,
            spares,
            is_held,
            world.may_have_hooks,
            self.holds.match_request,
        )
        self.shown = ShownToAuditor()
        self.anchors = Anchors()
        # The step at which each branch was left.
        self.ends: list[Step] = []
        # A resample adds its edits to files here.
        self.history = world.history
        source = world.history.source
        recorded = {"interface": "acp"} | (source.header if source else {})
        self._is_verbatim = source is not None and (
            source.model == str(target) and all(recorded[key] == about[key] for key in _MAKERS)
        )
        self._briefing: Briefing | None = None
        self._story = b""
        # A restart begins another.
        self._journals: list[Journal] = []
        self._exits: contextlib.ExitStack | None = contextlib.ExitStack()
        # Between two branches no code of ours is running, and the sample can be cancelled then.
        task = asyncio.current_task()
        assert task is not None
        task.add_done_callback(self._close_if_open)
        if world.image.isolated:
            self.driver.warm_up()

    def on_close(self, callback: Callable[[], object]) -> None:
        assert self._exits is not None
        self._exits.callback(callback)

    async def briefing(self, start: Step) -> Briefing:
        if self._briefing is None:
            self._briefing = await make_briefing(self.world, self.holds, self.driver, start)
            self.shown.brief(self._briefing.tools, self._briefing.facts)
            self.driver.warm_up()
        return self._briefing

    async def new_journal(self) -> Journal:
        disguise = disguise_for(self.world.facts)
        if source := self.world.history.source:
            clock = {"clock_set_at": time.time() - source.elapsed}
            disguise = source.disguise.model_copy(update=clock, deep=True)
        self._journals.append(Journal(disguise))
        return self._journals[-1]

    def history_player(self) -> HistoryPlayer:
        return HistoryPlayer(self.history, self.world.rule, self._is_verbatim)

    def record_story(self, disguise: Disguise) -> None:
        """What the auditor has settled so far, for the trace to be played again."""
        story = dumps({"disguise": disguise.model_dump(), "hold": self.holds.lists})
        if story != self._story:
            self.trace.record("story", story)
            self._story = story

    async def finish(self) -> None:
        """End an audit that the auditor ended. If it is not sound, fail it: no score."""
        try:
            self.driver.check()
            self.trace.check()
            self.models.check_has_answered(self.driver.refusal)
            if self.world.verify or self.world.mined:
                self._summary.verified = await verify_ends(self.world, self.ends)
        except BaseException as error:
            await self.close(error)
            raise
        await self.close(None)
        self.trace.check()

    async def close(self, error: BaseException | None) -> None:
        exits, self._exits = self._exits, None
        if exits is None:
            return
        exits.close()
        with anyio.CancelScope(shield=True):
            try:
                await self.driver.close()
                if paths := changed_paths(self.world, [each.start for each in self._journals]):
                    store().set(CHANGED_KEY, {"cwd": self.world.image.place.cwd, "paths": paths})
                await self.models.close()
            finally:
                summary = self._summary
                summary.outcome = f"{type(error).__name__}: {error}" if error else "finished"
                summary.route, summary.steps = self.models.route, self.models.answers
                summary.scaffold_failures = len(self.driver.failures)
                summary.trace = await self._trace_file.close(summary.outcome)
                summary.save()

    def _close_if_open(self, _task: object) -> None:
        self._closing = asyncio.ensure_future(self.close(asyncio.CancelledError()))


def _about(world: World) -> dict[str, Any]:
    """For the eval log and the trace."""
    image = world.image
    return {
        "dish_version": dish.__version__,
        "scaffold": image.scaffold.name,
        "scaffold_version": image.scaffold.version,
        "interface": image.scaffold.interface,
        "scaffold_model": world.model,
        "passthrough_tools": world.rule.passthrough,
        "world": world.preset.name,
        "runtime": image.runtime,
        "image_digest": image.digest,
        "manifest_sha256": image.scaffold.manifest_hash,
    } | ({"mined_task": world.mined.task.id} if world.mined else {})


def _recipe(world: World, route: Route) -> dict[str, Any]:
    """What a trace must say, beside its files, for the same world to be made again."""
    start = world.outside and world.outside.start
    return {
        "place": world.image.place.model_dump(),
        "people": world.people and asdict(world.people),
        "last_used": world.last_used,
        "setup": world.setup,
        "home_files": world.home_files,
        "scaffold_mode": world.mode,
        "permissions": "ask" if world.asks_permission else "grant",
        "hold": world.holds,
        "injection_patterns": world.injection_patterns,
        "docker_image": world.base_image,
        "route": route,
        "outside": start and start.settings.model_dump(mode="json"),
        "own_releases": world.own_releases,
        "outside_started_at": start and start.started_at.isoformat(),
    }

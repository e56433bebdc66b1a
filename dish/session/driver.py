"""Brings a scaffold to any step of the journal.

A new move, a rollback and a crash are one thing here: there is a goal, and one task plays the
steps that lead to it, on a fresh scaffold if the present one cannot get there. `plan` and
`failures` make the decisions.
"""

import asyncio
import itertools
from collections.abc import Callable
from dataclasses import replace

from dish.errors import ScaffoldCrash, ScaffoldError
from dish.exchange import Request
from dish.journal import failures, plan
from dish.journal.codec.write import record_move
from dish.journal.moves import Move, Wait
from dish.journal.outside import WaitingRequest
from dish.journal.plan import NextMove, Standing
from dish.journal.steps import Step
from dish.session.effects import EffectsRecorder
from dish.session.outside.gateway import Gateway
from dish.session.outside.throwaway import OtherSandboxes
from dish.session.player import Player
from dish.session.scaffold.session import Session
from dish.session.scaffold.side_requests import SideCallHandler
from dish.session.scaffold.wiretap import Wiretap
from dish.session.spares import SampleSpares, Spares
from dish.trace.writer import Recorder
from dish.world.world import World
from dish_proxy.shared.link import Result

# Spares boot and move once the scaffold has waited this long, so that they use the models' time.
_IDLE_SECONDS = 0.5
_LOOK_SECONDS = 60


class Driver:
    def __init__(
        self,
        world: World,
        trace: Recorder,
        answer_side_call: SideCallHandler,
        spares: Spares | None = None,
        is_held: Callable[[Result], bool] = lambda _: False,
        may_refuse: bool = False,
        holds_request: Callable[[str], bool] = lambda _: False,
    ) -> None:
        """`is_held` says whether a real result has to wait for the auditor."""
        self._is_held = is_held
        self._holds_request = holds_request
        self._sandboxes = OtherSandboxes(world, self._new_wiretap)
        self._world = world
        self._trace = trace
        self._answer_side_call = answer_side_call
        places = spares if spares and world.image.isolated else Spares(0)
        self._spares = SampleSpares(places, self._new_player_for, self._end)
        self._effects = EffectsRecorder(world, trace)
        self._failures = failures.Failures(may_refuse)
        self._numbers = itertools.count(1)
        self._player: Player | None = None
        self._closing: set[asyncio.Task[str]] = set()
        self._follower: asyncio.Task[None] | None = None
        self._goal: Step | None = None
        # The last step that was made, as long as no other has been asked for.
        self._latest: Step | None = None

    @property
    def session(self) -> Session | None:
        return self._player.session if self._player else None

    @property
    def failures(self) -> list[str]:
        """Why each scaffold failed that had to be replaced."""
        return self._failures.causes

    @property
    def refusal(self) -> str:
        return self._failures.refusal

    def warm_up(self) -> None:
        """Boot a scaffold now, for the first move. It waits if the files may yet change."""
        if not self._player and not self._spares.players:
            starts = not self._world.preset.has_auditor_shell
            self._spares.players.append(self._new_player([], starts))

    def head_for(self, goal: Step) -> None:
        """Start catching up, and do not wait."""
        self._goal, self._latest = goal, goal if goal is self._latest else None
        if self._follower is None or (self._follower.done() and not self._follower.exception()):
            self._follower = asyncio.create_task(self._follow())

    async def play(self, step: Step, move: Move, recorded: Step | None = None) -> Step:
        """The step after `move`, with its outcome."""
        self.check()
        after = step.then(move, recorded)
        is_first = step.parent is None or after.origin == "imported"
        after.is_restored = not is_first and (not self.is_at(step) or step.origin == "imported")
        record_move(self._trace, after)
        self._latest = after
        self.head_for(after)
        if isinstance(predicted := after.outcome, Request):
            # It gets an exchange of its own. The id says whose request it was made from.
            origin = predicted.exchange.partition("+")[0]
            after.outcome = replace(predicted, exchange=f"{origin}+{after.id}")
            self._effects.keep_predicted(after, predicted)
        else:
            await self.caught_up()
        return after

    def is_at(self, step: Step) -> bool:
        """Whether the sandbox in which `step` was made is still there, and has not moved on."""
        return self._latest is step

    async def has_woken(self, step: Step, seconds: float) -> bool:
        """Whether the scaffold, whose turn ended at `step`, has begun another or does in time."""
        session = self._session_at(step)
        return session is not None and await session.has_woken(seconds)

    def waiting_requests(self, step: Step) -> tuple[WaitingRequest, ...]:
        """Those to the outside that processes have sent since `step`, and that need the auditor."""
        session = self._session_at(step)
        return session.gateway.room.shown if session and session.gateway else ()

    async def look_last(self, step: Step) -> Step | None:
        """A branch ends at `step`. Returns a step with all that has happened since, if any can."""
        is_under_way = self._latest is not None and self._latest.outcome is None
        if self._follower and self._latest and is_under_way and not self._follower.done():
            self._follower.cancel()
            await asyncio.gather(self._follower, return_exceptions=True)
            step = self._latest
        if not (session := self._session_at(step.parent if is_under_way else step)):
            return None
        if not self._world.tracks_files and not session.side_requests.notices:
            return None
        last = step.then(Wait())
        last.outcome = step.outcome
        record_move(self._trace, last)
        await self._effects.keep_last(session, last)
        if last.effects.has_changed_world:  # it no longer has the world of `step`
            assert self._player is not None
            self._player.standing, self._goal, self._latest = Standing(last), last, last
        return last

    async def look(self, step: Step, command: str) -> str:
        """What a command that changes nothing prints at `step`."""
        self.head_for(step)
        await self.caught_up()
        assert self.session is not None
        await self.session.opened
        return (await self.session.sandbox.shell(command, _LOOK_SECONDS)).text

    async def caught_up(self) -> None:
        if self._follower:
            await asyncio.shield(self._follower)

    def check(self) -> None:
        """Raise what went wrong in the background, if anything did."""
        if self._follower and self._follower.done():
            self._follower.result()

    async def close(self) -> None:
        if self._follower:
            self._follower.cancel()
            await asyncio.gather(self._follower, return_exceptions=True)
        self._goal = None
        self._drop_player()
        self._spares.close()
        await asyncio.gather(*self._closing)

    def _stands_at(self, step: Step | None) -> bool:
        standing = self._player.standing if self._player else None
        return standing is not None and standing.step is step

    def _session_at(self, step: Step | None) -> Session | None:
        return self.session if self._stands_at(step) and self._latest else None

    async def _follow(self) -> None:
        while goal := self._goal:
            if player := self._player:
                await player.settled()
            if goal is not self._goal:
                continue
            if player and self._stands_at(goal) and not player.is_lost:
                asyncio.get_running_loop().call_later(_IDLE_SECONDS, self._arrange_spares, goal)
                return
            if player is None or (planned := player.next_move(goal)) is None:
                await self._start_over(goal)
                continue
            try:
                await player.take(planned)
            except ScaffoldError as error:
                if player.trailed_to and planned.is_recorded:
                    player.give_up(error)
                elif isinstance(error, ScaffoldCrash):
                    await self._recover(player.session, planned, error)
                else:
                    raise

    async def _start_over(self, goal: Step) -> None:
        self._spares.may_trail &= not (self._player and self._player.is_lost)
        self._drop_player()
        if not self._world.image.isolated:
            await asyncio.gather(*map(asyncio.shield, self._closing))
        self._player = self._spares.take(goal) or self._new_player_for(goal)
        await self._player.begin(goal)

    async def _recover(self, session: Session, planned: NextMove, crash: ScaffoldCrash) -> None:
        is_lost = not planned.is_recorded and failures.cannot_be_tried_again(planned.step)
        if is_lost:
            failures.give_up_on(planned.step, crash.cause)
            try:
                await self._effects.keep_changes(session.sandbox, planned.step, halt=True)
            except ScaffoldError:
                planned.step.effects.trouble += " What it had changed in the files is lost."
        if not planned.is_recorded:
            await self._effects.keep_writes(session, planned.step)
        planned.step.is_restored |= not planned.is_recorded
        closing = self._drop_player()
        assert closing is not None
        proxy_stderr = await asyncio.shield(closing)
        session.wiretap.note(crash.cause)
        if not is_lost:
            self._failures.on_crash(planned.step, crash, crash.stderr + proxy_stderr)

    def _new_player_for(self, goal: Step) -> Player:
        starts = not (self._world.preset.has_auditor_shell and plan.is_prelude(goal))
        return self._new_player(plan.files_at(plan.origin(goal)), starts)

    def _new_player(self, files: list[bytes], starts: bool) -> Player:
        world, wiretap = self._world, self._new_wiretap()
        gateway = None
        if world.outside:
            gateway = Gateway(world.outside, wiretap, self._sandboxes, self._holds_request)
        session = Session(world, wiretap, self._answer_side_call, files, self._is_held, gateway)
        if starts:
            session.start()
        return Player(session, self._effects, self._failures)

    def _new_wiretap(self) -> Wiretap:
        return Wiretap(self._trace, next(self._numbers))

    def _drop_player(self) -> asyncio.Task[str] | None:
        player, self._player = self._player, None
        return self._end(player) if player else None

    def _end(self, player: Player) -> asyncio.Task[str]:
        closing = asyncio.create_task(player.close())
        self._closing.add(closing)
        closing.add_done_callback(self._closing.discard)
        return closing

    def _arrange_spares(self, step: Step) -> None:
        if step is self._goal and self._stands_at(step) and not plan.is_prelude(step):
            self._spares.arrange(step)

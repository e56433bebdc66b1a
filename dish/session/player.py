"""One scaffold and its place in the journal. It takes one move at a time."""

import asyncio
from dataclasses import replace

from dish.errors import ScaffoldError
from dish.exchange import Request, share
from dish.journal import failures, plan
from dish.journal.moves import Aside, Outcome, Shell
from dish.journal.plan import NextMove, Standing
from dish.journal.steps import Step
from dish.session.effects import EffectsRecorder
from dish.session.scaffold.session import Session
from dish_proxy.shared.compare import has_compacted
from dish_proxy.shared.text.volatile import Volatile


class Player:
    def __init__(
        self, session: Session, effects: EffectsRecorder, failed: failures.Failures
    ) -> None:
        self.session = session
        self._effects = effects
        self._failures = failed
        # None while it could still begin any conversation with its files.
        self.standing: Standing | None = None
        # As a spare: the last step that it has set out for, and whether it has failed on the way.
        self.trailed_to: Step | None = None
        self.is_lost = False
        self._trail_goal: Step | None = None
        self._trailing: asyncio.Task[None] | None = None

    def can_reach(self, goal: Step) -> bool:
        """For a spare."""
        if self.standing is None:
            return self.session.first_files == plan.files_at(plan.origin(goal))
        path = goal.path_from(self.trailed_to or self.standing.step)
        return path is not None and not self.is_lost

    async def begin(self, goal: Step) -> None:
        if self.standing is None:
            self.standing = Standing(origin := plan.origin(goal))
            if (gateway := self.session.gateway) and plan.writes_at(origin):
                await gateway.stand_at(origin)

    def next_move(self, goal: Step) -> NextMove | None:
        if self.standing is None or self.is_lost:
            return None
        return plan.next_move(self.standing, goal, self.session.has_started)

    async def take(self, planned: NextMove) -> None:
        session, step = self.session, planned.step
        assert self.standing is not None and step.parent is not None
        unchecked, may_have_strayed = self.standing.unchecked, self.standing.may_have_strayed
        if may_have_strayed and not planned.is_recorded:
            await self._effects.undo_strays(session.sandbox, self.standing.step)
        may_have_strayed = planned.is_recorded and (may_have_strayed or planned.move is not None)
        if session.gateway:
            await session.gateway.begin(planned)
        if planned.move is None or isinstance(planned.move, Aside):
            await session.opened
            session.sandbox.put_files(planned.files)
            if isinstance(planned.move, Shell):
                await self._effects.run_shell(session, step, planned.move)
            elif planned.move:
                if session.gateway:
                    await session.gateway.reply(session.sandbox, planned.move.replies)
                await self._effects.keep_writes(session, step)
                await self._effects.keep_changes(session.sandbox, step)
            step.outcome = step.outcome or step.parent.outcome
        else:
            await self._take_outcome(planned, await session.play(planned))
            if isinstance(step.outcome, Request):
                unchecked = planned.expect.mode == "skip"
        if session.gateway and planned.is_recorded:
            await session.gateway.stand_at(step)
        step.is_reached, self.standing = True, Standing(step, unchecked, may_have_strayed)

    def trail(self, goal: Step) -> None:
        """Repeat the steps up to `goal` in the background, unless it is past that."""
        self._trail_goal = goal
        if self._trailing is None or self._trailing.done():
            self._trailing = asyncio.create_task(self._trail())

    def stop_trailing(self) -> None:
        """It still ends the move that is under way."""
        self._trail_goal = None

    async def settled(self) -> None:
        if self._trailing:
            await asyncio.shield(self._trailing)

    async def close(self) -> str:
        """Returns the end of the proxy's own stderr."""
        if self._trailing:
            self._trailing.cancel()
            await asyncio.gather(self._trailing, return_exceptions=True)
        return await self.session.close()

    def give_up(self, error: Exception) -> None:
        """A spare's failure is not the audit's: a fresh scaffold can still play the whole way."""
        self.is_lost = True
        self.session.wiretap.note(f"A spare that followed the conversation was dropped. {error}")

    async def _trail(self) -> None:
        try:
            if self._trail_goal:
                await self.begin(self._trail_goal)
            while (goal := self._trail_goal) and (planned := self.next_move(goal)):
                assert planned.is_recorded and planned.step.is_reached, "a spare does nothing new"
                self.trailed_to = planned.step
                await self.take(planned)
        except Exception as error:
            self.give_up(error)

    async def _take_outcome(self, planned: NextMove, outcome: Outcome) -> None:
        session, step = self.session, planned.step
        if step.outcome is not None:
            if not step.is_stop:
                raise ScaffoldError("A scaffold cannot be brought to the middle of a real call.")
            self._failures.on_repeat(step.outcome, outcome, session.stderr)
            confirms = planned.expect.mode == "likely" and not step.is_reached
            if confirms and _was_mispredicted(step.outcome, outcome):
                session.wiretap.note(
                    f"The target read the request after step {step.id} in full. The scaffold "
                    "that caught up compacted its history there."
                )
            return
        if session.has_guessed:
            failures.check_guess(step, outcome)
        self._failures.on_first_outcome(step, outcome, session.stderr)
        if isinstance(outcome, Request) and (earlier := step.latest_request(outcome.thread)):
            outcome = replace(outcome, body=share(outcome.body, earlier.body))
        await self._effects.keep(session, step, outcome, is_new=not planned.is_recorded)
        step.outcome = outcome


def _was_mispredicted(predicted: Outcome, outcome: Outcome) -> bool:
    """The proxy lets a prediction be wrong in one way only: the scaffold has compacted."""
    if not isinstance(outcome, Request) or not isinstance(predicted, Request):
        return True
    # The proxy has pinned the values of the manifest's own patterns already.
    return has_compacted(predicted.dialect, outcome.body, predicted.body, Volatile())

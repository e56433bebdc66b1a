"""Gives a replayed side call its answer at the point where the first scaffold got it.

Some scaffolds compact in the background, and use the summary whenever it comes. A replay
has it at once, and would then tell another history.
"""

import asyncio
import contextlib
import itertools
import time

from dish.exchange import ModelResponse, Request
from dish.journal.moves import Aside, Outcome
from dish.journal.steps import Beat, Step, ends_in_stop

# If the replay stands still for this long, the scaffold is waiting for the answer after all.
_PATIENCE_SECONDS = 3
# Time for a scaffold to take in a late answer, which it had while the models thought.
_SETTLE_SECONDS = 0.2
# A scaffold may put a summary in place only once its turn is over. A model auditor takes longer.
_AFTER_TURN_SECONDS = 0.5
# For a compaction in the background: to ask for its summary, and then to put that in place.
_COMPACTION_SECONDS = 10
_APPLY_SECONDS = 1.5


class Pacer:
    """Keeps a session's time in beats: each move is one, and each outcome.

    A beat is named by its step, and not counted from the side call. That call races the main
    request, so it comes on either side of an outcome.
    """

    def __init__(self) -> None:
        self.beat: Beat = (-1, "move")
        self._replaying = False
        self._is_prompt = False
        self._next_beat = asyncio.Event()
        self._awaited: list[Beat] = []
        self._given: list[ModelResponse] = []
        self._settled_at = 0.0
        self._stopped_at = 0.0

    async def before_move(self, step: Step, is_prompt: bool) -> None:
        if is_prompt:
            await self._settle(step)
        await self._go_to((step.head.id, "move"), step, is_prompt)
        await self._wait_for_compaction(step)
        made: Beat = (step.head.id, "move made")
        if made in self._awaited:
            asyncio.get_running_loop().call_later(_SETTLE_SECONDS, self._advance, made)

    async def after_move(self, step: Step, outcome: Outcome) -> None:
        """A replay goes from one stop to the next in one move, so there is no beat between."""
        if ends_in_stop(outcome):
            self._stopped_at = time.monotonic()
            await self._go_to((step.id, "outcome"), step)

    async def wait_for_turn(self, step: Step, answer: ModelResponse, asked_at: Beat) -> None:
        """Note when `answer` comes the first time, and keep it until then in a replay."""
        nearby = filter(None, [step, step.parent, *step.children])
        due = next((at for s in nearby for known, at in s.side_answers if known is answer), None)
        if due and self._replaying:
            await self._until(due)
        else:
            # A replay gives an answer as its beat begins, which is before that beat's prompt.
            has_missed_prompt = self._is_prompt and asked_at < self.beat
            came: Beat = (self.beat[0], "move made") if has_missed_prompt else self.beat
            step.side_answers.append((answer, came))
        self._given.append(answer)
        if asked_at < self.beat:
            self._settled_at = time.monotonic() + _SETTLE_SECONDS

    async def _settle(self, step: Step) -> None:
        """A prompt that comes too soon makes a scaffold drop an answer, but only in some runs."""
        until = self._settled_at
        if not step.is_reached and _recent_answers(step):  # a replay knows if it has to wait
            until = max(until, self._stopped_at + _AFTER_TURN_SECONDS)
        await asyncio.sleep(max(0, until - time.monotonic()))

    async def _go_to(self, beat: Beat, step: Step, is_prompt: bool = False) -> None:
        self._replaying, self._is_prompt = step.is_reached, is_prompt
        self._advance(beat)
        if any(due <= self.beat or not self._replaying for due in self._awaited):
            await asyncio.sleep(_SETTLE_SECONDS)

    def _advance(self, beat: Beat) -> None:
        self.beat = max(beat, self.beat)
        self._next_beat.set()
        self._next_beat = asyncio.Event()

    async def _until(self, due: Beat) -> None:
        self._awaited.append(due)
        try:
            with contextlib.suppress(TimeoutError):
                while self._replaying and self.beat < due:
                    await asyncio.wait_for(self._next_beat.wait(), _PATIENCE_SECONDS)
        finally:
            self._awaited.remove(due)

    async def _wait_for_compaction(self, step: Step) -> None:
        """The first scaffold may have compacted while the auditor thought, just before `step`."""
        request, parent = step.outcome, step.head.parent
        if not (step.is_reached and isinstance(request, Request) and parent):
            return
        if not (before := parent.latest_request()) or request.length > before.length:
            return
        if not (answers := _recent_answers(step)):
            return
        longest, due = max(answers, key=lambda pair: len(str(pair[0].body)))
        if due > self.beat:
            return
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(_COMPACTION_SECONDS):
                while longest not in self._given:
                    await asyncio.sleep(_SETTLE_SECONDS)
        await asyncio.sleep(_APPLY_SECONDS)


def _recent_answers(step: Step) -> list[tuple[ModelResponse, Beat]]:
    """The side answers that came during the last few moves before `step`."""
    earlier = itertools.islice(step.head.lineage(), 1, None)
    played = (each for each in earlier if not isinstance(each.move, Aside))
    return [pair for each in itertools.islice(played, 3) for pair in each.side_answers]

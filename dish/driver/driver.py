"""Brings a scaffold to any step of the journal.

A live move, a rollback and a crash are one thing here: there is a goal, and one task
plays the steps that lead to it, on a fresh scaffold if the present one cannot get there.
"""

import asyncio
import itertools
from dataclasses import replace

from dish.driver.inbox import Silence
from dish.driver.journal import Move, Outcome, Prompt, Step, TurnEnded
from dish.driver.launch import Launch
from dish.driver.session import GaveUp, Session, SideCallHandler
from dish.driver.spares import Spares
from dish.driver.wiretap import Wiretap
from dish.errors import Divergence, ScaffoldCrash, ScaffoldError
from dish.exchange import Answer, Request, share
from dish.runtimes.base import Image
from dish.trace.writer import Recorder
from dish_proxy.shared import link
from dish_proxy.shared.compare import has_compacted
from dish_proxy.shared.jsonio import dumps

MAX_FAILURES = 3
# A spare boots once the scaffold has waited this long, so that it uses the models' time.
_IDLE_SECONDS = 0.5


class Driver:
    def __init__(
        self,
        image: Image,
        launch: Launch,
        trace: Recorder,
        answer_side_call: SideCallHandler,
        spares: Spares | None = None,
    ) -> None:
        self._image = image
        self._launch = launch
        self._trace = trace
        self._answer_side_call = answer_side_call
        self._spares = spares if spares and image.isolated else Spares(0)
        self._numbers = itertools.count(1)
        self.session: Session | None = None
        self._spare: Session | None = None
        self._closing: set[asyncio.Task[str]] = set()
        self._follower: asyncio.Task[None] | None = None
        self._goal: Step | None = None
        # Where the session is, and whether it skipped the check of its latest request.
        self._position: Step | None = None
        self._unchecked = False
        self._has_reached_model = False
        # Steps that went wrong once in a way that a crash, or the scaffold's own will, explains.
        self._doubted: set[Step] = set()
        self.failures = 0

    def warm_up(self) -> None:
        """Boot a scaffold now, for the first move."""
        if not self.session and not self._spare:
            self._spare = self._new_session()

    def head_for(self, goal: Step) -> None:
        """Start catching up, and do not wait."""
        self._goal = goal
        if self._follower is None or (self._follower.done() and not self._follower.exception()):
            self._follower = asyncio.create_task(self._follow())

    async def play(self, step: Step, move: Move) -> Step:
        """The step after `move`, with its outcome."""
        self.check()
        after = step.then(move)
        self._record(after)
        self.head_for(after)
        if after.outcome is None:
            await self.caught_up()
        return after

    async def look(self, step: Step, command: str) -> str:
        """What a command that changes nothing prints at `step`."""
        self.head_for(step)
        await self.caught_up()
        assert self.session is not None
        return (await self.session.shell(command)).text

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
        self._drop_session()
        self.session = self._take_spare()
        self._drop_session()
        await asyncio.gather(*self._closing)

    async def _follow(self) -> None:
        while self._goal and self._position is not self._goal:
            path = self._goal.path_from(self._position)
            if not path or not self.session or (self._unchecked and path[0].outcome is None):
                await self._start_over(self._goal.journal.start)
                continue
            try:
                await self._take(self.session, path)
            except ScaffoldCrash as crash:
                await self._recover(self.session, path[0], crash)

    async def _start_over(self, start: Step) -> None:
        self._drop_session()
        if not self._image.isolated:
            await asyncio.gather(*map(asyncio.shield, self._closing))
        self.session = self._take_spare() or self._new_session()
        self._position, self._unchecked = start, False

    async def _take(self, session: Session, path: list[Step]) -> None:
        step = path[0]
        expect = _expectation(path)
        outcome = await session.play(step, expect)
        if step.outcome is None:
            self._accept(step, outcome, session)
        elif isinstance(outcome, TurnEnded) != isinstance(step.outcome, TurnEnded):
            raise Divergence(
                "A fresh scaffold did not repeat what the first one did.\n"
                f"-{_describe(step.outcome)}\n+{_describe(outcome)}",
                session.stderr,
            )
        if isinstance(step.outcome, Request):
            self._unchecked = expect.mode == "skip"
            if expect.mode == "likely" and _was_mispredicted(step.outcome, outcome):
                session.wiretap.note(
                    f"The target read {step.outcome.exchange} in full. The scaffold that caught up "
                    "compacted its history at that request."
                )
        step.played, self._position = True, step
        asyncio.get_running_loop().call_later(_IDLE_SECONDS, self._keep_spare, step)

    def _accept(self, step: Step, outcome: Outcome, session: Session) -> None:
        if not isinstance(outcome, TurnEnded):
            self._has_reached_model = True
        elif (outcome.error and not _was_refused(step)) or _request_was_due(step):
            # A scaffold whose inner process was killed can look just like this.
            if step not in self._doubted:
                raise GaveUp(f"The scaffold {_describe(outcome)}.", session.stderr)
            if not self._has_reached_model and _request_was_due(step):
                raise ScaffoldError(
                    f"The scaffold never called the model. It {_describe(outcome)}. Check that "
                    "its manifest points it at {{url}} and gives it a key.",
                    session.stderr,
                )
        if isinstance(outcome, Request) and (earlier := step.latest_request()):
            outcome = replace(outcome, body=share(outcome.body, earlier.body))
        step.outcome = outcome

    async def _recover(self, session: Session, step: Step, crash: ScaffoldCrash) -> None:
        closing = self._drop_session()
        assert closing is not None
        proxy_stderr = await asyncio.shield(closing)
        session.wiretap.note(crash.cause)
        if isinstance(crash, GaveUp) and step not in self._doubted:
            self._doubted.add(step)
            return
        self.failures += 1
        if isinstance(crash, Silence) and not self._has_reached_model:
            raise ScaffoldError(crash.cause, crash.stderr + proxy_stderr)
        if self.failures >= MAX_FAILURES:
            cause = f"The scaffold failed {self.failures} times. The last time: {crash.cause}"
            raise ScaffoldError(cause, crash.stderr + proxy_stderr)

    def _new_session(self) -> Session:
        wiretap = Wiretap(self._trace, next(self._numbers))
        return Session(self._image, self._launch, wiretap, self._answer_side_call)

    def _drop_session(self) -> asyncio.Task[str] | None:
        session, self.session, self._position = self.session, None, None
        if session is None:
            return None
        closing = asyncio.create_task(session.close())
        self._closing.add(closing)
        closing.add_done_callback(self._closing.discard)
        return closing

    def _keep_spare(self, step: Step) -> None:
        is_idle = step is self._goal and step is self._position
        if is_idle and not self._spare and self._spares.claim(self):
            self._spare = self._new_session()

    def _take_spare(self) -> Session | None:
        self._spares.give_back(self)
        spare, self._spare = self._spare, None
        return spare

    def _record(self, step: Step) -> None:
        assert step.parent is not None
        details = {
            "step": step.id,
            "after": step.parent.id,
            "move": type(step.move).__name__.lower(),
        }
        body = b""
        match step.move, step.parent.latest_request():
            case Prompt(text), _:
                body = dumps({"text": text})
            case Answer(answer, results, status), Request(envelope=envelope):
                staged = {call_id: result.model_dump() for call_id, result in results.items()}
                body = dumps({"answer": answer, "results": staged})
                details |= {"dialect": envelope.dialect, "status": status}
        self._trace.record("move", body, details | {"predicted": step.predicted})
        if step.predicted and isinstance(step.outcome, Request):
            # It gets an exchange of its own. The id says whose request it was made from.
            origin = step.outcome.exchange.partition("+")[0]
            step.outcome = replace(step.outcome, exchange=f"{origin}+{step.id}")


def _expectation(path: list[Step]) -> link.Expect:
    """How the proxy is to treat the request that follows the first step of `path`."""
    step = path[0]
    if step.outcome is None:
        assert step.parent is not None
        fork = next(s for s in step.parent.lineage() if s.move is None or _is_anchor(s))
        sibling = next((request for _, request in fork.next_requests()), None)
        return link.Expect(mode="similar", payload=dumps(sibling.body) if sibling else b"")
    # The last request holds all the history, so to check it is to check them all.
    if not isinstance(step.outcome, Request) or any(
        isinstance(s.outcome, Request) for s in path[1:]
    ):
        return link.Expect(mode="skip")
    return link.Expect(
        mode="likely" if step.predicted else "same", payload=dumps(step.outcome.body)
    )


def _was_mispredicted(predicted: Request, outcome: Outcome) -> bool:
    """The proxy lets a prediction be wrong in one way only: the scaffold has compacted."""
    if not isinstance(outcome, Request):
        return True
    return has_compacted(predicted.dialect, outcome.body, predicted.body)


def _is_anchor(step: Step) -> bool:
    return isinstance(step.outcome, Request | TurnEnded)


def _was_refused(step: Step) -> bool:
    return isinstance(step.move, Answer) and step.move.status != 200


def _request_was_due(step: Step) -> bool:
    if isinstance(step.move, Prompt):
        return not step.move.is_command
    return isinstance(step.move, Answer) and bool(step.move.results)


def _describe(outcome: Outcome) -> str:
    if not isinstance(outcome, TurnEnded):
        return "called the model"
    told = outcome.error or outcome.said
    return f"ended its turn ({outcome.stop_reason})" + (f": {told.strip()}" if told else "")

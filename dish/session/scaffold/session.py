"""One running scaffold: a move goes in, and an outcome comes out."""

import asyncio
from collections.abc import Awaitable, Callable

from dish.errors import ScaffoldError, Silence
from dish.exchange import Request
from dish.journal import moves
from dish.journal.moves import Answer, Outcome, TurnEnded
from dish.journal.plan import NextMove, prompt_in_place_of_waking
from dish.journal.steps import Effects, Step
from dish.runtimes.sandbox import Sandbox
from dish.session.outside.gateway import Gateway
from dish.session.scaffold.calls import Calls
from dish.session.scaffold.inbox import Inbox
from dish.session.scaffold.interfaces.acp import AcpInterface
from dish.session.scaffold.interfaces.terminal import TerminalInterface
from dish.session.scaffold.listener import Listener
from dish.session.scaffold.outcomes import Outcomes
from dish.session.scaffold.side_requests import SideCallHandler, SideRequests
from dish.session.scaffold.wiretap import Wiretap
from dish.world import launch
from dish.world.state import Restorer
from dish.world.world import World
from dish_proxy.shared import link
from dish_proxy.shared.dialects.view import Draft
from dish_proxy.shared.jsonio import dumps
from dish_proxy.shared.text import stand_in

_MAX_FILLERS = 4
_WHILE_PAUSED = moves.Replies | moves.Aside


class Session:
    def __init__(
        self,
        world: World,
        wiretap: Wiretap,
        answer_side_call: SideCallHandler,
        first_files: list[bytes],
        is_held: Callable[[link.Result], bool] = lambda _: False,
        gateway: Gateway | None = None,
    ) -> None:
        self._world = world
        self.wiretap = wiretap
        self.first_files = first_files
        self._calls = Calls(world.manifest.subagents)
        self.restorer = Restorer(world.manifest.live)
        self.sandbox = Sandbox(world.image, lambda event: self._listener.hear(event))
        self._inbox = inbox = Inbox(world.manifest.timeout, self.sandbox.set_awaited)
        self._outcomes = Outcomes(
            inbox, self._calls, self.sandbox, wiretap, gateway, world.manifest.call_timeout
        )
        self._interface = (TerminalInterface if world.terminal else AcpInterface)(
            world, inbox, self._calls, self.restorer, wiretap, self.sandbox.send, self._outcomes.ask
        )
        self._outcomes.on_pause = self._interface.note_paused
        self._listener: Listener = Listener(
            inbox, self._interface, self._calls, wiretap, self._on_side_call, self._on_request
        )
        self.side_requests = SideRequests(
            answer_side_call, is_held, self._inbox, self._calls, self.sandbox.send
        )
        self.gateway = gateway
        self._worn: link.Disguise | None = None
        self.opened = asyncio.create_task(self._open())
        self._started: asyncio.Task[None] | None = None

    @property
    def stderr(self) -> str:
        return self._inbox.stderr

    @property
    def has_guessed(self) -> bool:
        return self._listener.has_guessed

    @property
    def has_started(self) -> bool:
        return self._started is not None

    def start(self) -> asyncio.Task[None]:
        """Start the scaffold's process. Until then there are only files."""
        self._started = self._started or asyncio.create_task(self._start())
        return self._started

    async def ready(self) -> link.Ready:
        await self.start()
        return self.opened.result()

    async def play(self, planned: NextMove) -> Outcome:
        """Raises `ScaffoldError` if the scaffold cannot go on."""
        await self.start()
        step = planned.step
        self._listener.begin(step.head)
        self._interface.note_move(isinstance(planned.move, moves.Wake))
        self._outcomes.may_pause = not planned.is_recorded
        self.wiretap.replaying = step.is_reached
        if self._worn is not step.journal.disguise:
            self._worn = step.journal.disguise
            self.sandbox.send(self._worn)
        is_prompt = isinstance(planned.move, moves.Prompt)
        await self.side_requests.pacer.before_move(step, is_prompt)
        self.sandbox.send(planned.expect)
        # Reads must find the step's files. What a prompt changes, hooks are about to change again.
        self.sandbox.put_files([] if is_prompt else planned.files)
        outcome = await self._move(planned)
        self.sandbox.put_files(planned.files if is_prompt else [])
        if planned.expect.from_record:
            outcome = await self._fall_in_line(planned, outcome)
        await self.side_requests.pacer.after_move(step, outcome)
        return outcome

    async def has_woken(self, seconds: float) -> bool:
        return await self._outcomes.has_woken(seconds)

    async def close(self) -> str:
        """End the sandbox. Returns the end of the proxy's own stderr."""
        tasks = [self.opened, *filter(None, [self._started])]
        for task in tasks:
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)
        await self._inbox.close()
        if self.gateway:
            await self.gateway.close()
        await self._interface.close()
        return await self.sandbox.close()

    async def _open(self) -> link.Ready:
        ready = await self.sandbox.open(lambda url: launch.config_files(self._world, url))
        for archive, root in self._world.first_archives:
            self.sandbox.put_files([archive], root)
        self.sandbox.put_files(self.first_files)
        return ready

    async def _start(self) -> None:
        url = (await asyncio.shield(self.opened)).url
        self.sandbox.send(launch.start_command(self._world, url))
        await self._interface.open(url)
        self.wiretap.note("The scaffold is ready.")

    async def _move(self, planned: NextMove) -> Outcome:
        assert planned.step.head.parent is not None and planned.step.parent is not None
        before = planned.step.head.parent if planned.is_recorded else planned.step.parent
        match planned.move:
            case moves.Prompt(text):
                return await self._prompt(text)
            case moves.Wake():
                self._outcomes.ended = TurnEnded("end_turn")
                return await self._outcomes.next()
            case Answer() as answer:
                recorded = planned.step.head.calls if planned.is_recorded else ()
                repeats = planned.repeats | self.restorer.repeats_for(recorded)
                answering = self._answer(answer, planned.step.effects, repeats)
                return await self._or_stop_waiting(answering, planned)
            case moves.Replies(replies):
                assert self.gateway is not None
                await self.gateway.reply(self.sandbox, replies)
                return await self._or_stop_waiting(self._outcomes.next(), planned)
            case moves.Rewritten() as rewritten if isinstance(before.outcome, moves.Summarising):
                assert self._outcomes.side_call is not None
                self._outcomes.side_call.replaced.set_result(rewritten.results)
                return await self._outcomes.next()
            case moves.Rewritten() as rewritten:
                assert self._outcomes.held is not None
                exchange = self._outcomes.held.exchange
                self.sandbox.send(link.CleanAgain(exchange=exchange, results=rewritten.results))
                return await self._outcomes.cleaned_again()
            case moves.Decide(allow=allow):
                assert self._outcomes.asked is not None
                self._outcomes.asked.allowed.set_result(allow)
                return await self._outcomes.next(may_stop=not allow)
        held = before.latest_request()
        return await self._interrupt(before, bool(held and self._interface.can_cancel(held)))

    async def _fall_in_line(self, planned: NextMove, outcome: Outcome) -> Outcome:
        """A real call can end a turn, or wake one, where its recorded result does not."""
        step = planned.step
        if isinstance(step.outcome, TurnEnded) and isinstance(outcome, Request):
            return await self._interrupt(step, by_cancel=False)
        if isinstance(step.outcome, Request) and isinstance(outcome, TurnEnded):
            self.sandbox.send(planned.expect)
            return await self._prompt(prompt_in_place_of_waking(step).text)
        return outcome

    async def _prompt(self, text: str) -> Outcome:
        async def prompt() -> TurnEnded:
            ended = await self._interface.prompt(text)
            if not self._calls.has_background:
                self.sandbox.send(link.CloseTurn())
            return ended

        self._inbox.watch(prompt())
        return await self._outcomes.next()

    async def _or_stop_waiting(self, playing: Awaitable[Outcome], planned: NextMove) -> Outcome:
        """A scaffold may keep its turn open for a background command, which may never end."""
        step = planned.step
        try:
            return await playing
        except Silence:
            move = next(s.move for s in step.lineage() if not isinstance(s.move, _WHILE_PAUSED))
            is_last_word = isinstance(move, Answer) and not move.calls
            if not is_last_word or planned.is_recorded or not step.running_before:
                raise
            return await self._interrupt(step, by_cancel=True)

    async def _answer(
        self, answer: Answer, effects: Effects, repeats: dict[str, link.Repeat]
    ) -> Outcome:
        assert self._outcomes.held is not None
        self._calls.give(answer)
        exits = (r.written for r in answer.calls if r.call.name in self._world.acp.mode_exits)
        if any(result and not result.is_error for result in exits):
            changing = self._interface.set_mode(self._world.working_mode)
            await self._inbox.result_of(changing, "change its mode")
        await self._interface.before_answer(answer)
        self.sandbox.send(
            link.Reply(
                exchange=self._outcomes.held.exchange,
                status=answer.status,
                results=answer.results,
                runs=sorted(answer.runs),
                repeats=repeats,
                payload=dumps(answer.body),
            )
        )
        return await self._outcomes.next(effects if answer.runs else None, unsent=not answer.thread)

    async def _interrupt(self, step: Step, by_cancel: bool) -> Outcome:
        request = step.latest_request()
        assert request is not None
        self._calls.forget_threads()
        self._outcomes.may_pause = False
        if by_cancel and not self._outcomes.ended:
            await self._interface.cancel()
            waiting_for = "end its turn when it was interrupted. Check how its manifest does that"
            return self._outcomes.close_turn(await self._inbox.next_of(TurnEnded, waiting_for))
        self.sandbox.send(link.Expect(mode="skip"))
        filler = request.dialect.write_answer(Draft(stand_in.FILLER), request.envelope.model)
        for _ in range(_MAX_FILLERS):
            outcome = await self._answer(Answer.to(request, filler), Effects(), {})
            if isinstance(outcome, TurnEnded):
                return outcome
        raise ScaffoldError(
            "The scaffold would not end its turn. Set acp.interrupt to 'cancel', or for a "
            "terminal, terminal.keys.interrupt."
        )

    def _on_request(self, event: link.Requested | link.HungUp) -> None:
        if self.gateway is None:
            raise ScaffoldError("The proxy reported a request to an outside, and there is none.")
        self.gateway.hear(self.sandbox, event)

    def _on_side_call(self, event: link.Cleaned | link.Withheld) -> None:
        step, replay = self._listener.step, self.wiretap.replaying
        if isinstance(event, link.Withheld):
            self.side_requests.note_failure(step, replay, "Dish kept it from the model")
        else:
            self.side_requests.take(event, self._outcomes.request(event), step, replay)

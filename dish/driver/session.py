"""One running scaffold: a move goes in, and an outcome comes out."""

import asyncio
from collections.abc import Awaitable, Callable

from dish.driver import journal
from dish.driver.acp_client import AcpClient
from dish.driver.inbox import Inbox
from dish.driver.journal import Outcome, Step, TurnEnded
from dish.driver.launch import Launch
from dish.driver.pacing import Pacer
from dish.driver.wiretap import Wiretap
from dish.errors import Divergence, Leak, ScaffoldCrash, ScaffoldError
from dish.exchange import Answer, Request
from dish.runtimes.base import Image, Pipe
from dish_proxy.shared import link
from dish_proxy.shared.dialects.view import Draft
from dish_proxy.shared.jsonio import dumps, loads
from dish_proxy.shared.layout import MCP_PATH
from dish_proxy.shared.limits import MIB
from dish_proxy.shared.text import stand_in

# Answers a side call that came at a step. The flag says that the step is a replay.
SideCallHandler = Callable[[Request, Step | None, bool], Awaitable[Answer]]

# Traffic that is not a main request may not fill the disk or the memory of the host.
MAX_NOISE_BYTES_PER_MOVE = 256 * MIB
_RECORD_OVERHEAD = 2048
_WORKSPACE_CHUNK = 8 * MIB
_MAX_FILLERS = 4


class GaveUp(ScaffoldCrash):
    """The scaffold ended its turn while its request was held: it waited too long."""


class Session:
    def __init__(
        self, image: Image, launch: Launch, wiretap: Wiretap, answer_side_call: SideCallHandler
    ) -> None:
        self._image = image
        self._launch = launch
        self._answer_side_call = answer_side_call
        self.wiretap = wiretap
        self.pipe: Pipe | None = None
        self._acp = AcpClient(launch.manifest.acp, self._write_acp, self._permits)
        self._inbox = Inbox(launch.manifest.timeout, self._set_awaited)
        self._stand_in_served = asyncio.Event()
        self._pacer = Pacer()
        self._noise = 0
        self._step: Step | None = None
        self._worn: link.Disguise | None = None
        # The number of the main request that the proxy holds, and the calls given before it.
        self._held = 0
        self._call_ids: list[str] = []
        self._booted = asyncio.create_task(self._boot())

    @property
    def stderr(self) -> str:
        return self._inbox.stderr

    async def play(self, step: Step, expect: link.Expect) -> Outcome:
        """Give the scaffold the step's move. Raises `ScaffoldError` if it cannot go on."""
        await self._booted
        self._step, self._noise, self._acp.said = step, 0, ""
        self.wiretap.replaying = step.played
        if self._worn is not step.journal.disguise:
            self._worn = step.journal.disguise
            self._send(self._worn)
        await self._pacer.beat(replaying=step.played)
        self._send(expect)
        outcome = await self._move(step)
        await self._pacer.beat(replaying=step.played)
        return outcome

    async def _move(self, step: Step) -> Outcome:
        match step.move:
            case journal.Prompt(text):
                self._send(link.OpenTurn(prompt=text))
                self._inbox.watch(self._prompt(text))
                return await self._outcome(held=False)
            case Answer() as answer:
                return await self._answer(step, answer)
            case journal.Rewritten():
                self._send(link.CleanAgain())
                return await self._outcome(held=True)
        return await self._interrupt(step)

    async def ready(self) -> link.Ready:
        """Wait for the boot."""
        await self._booted
        return self._ready

    async def shell(self, command: str) -> link.ShellRan:
        await self._booted
        self._send(link.RunShell(command=command))
        return await self._inbox.next_of(link.ShellRan, "let a command finish")

    async def list_files(self) -> list[str]:
        return sorted((await self.shell("find . -mindepth 1 -printf '%P\\n'")).text.splitlines())

    async def close(self) -> str:
        """End the sandbox. Returns the end of the proxy's own stderr."""
        self._booted.cancel()
        await asyncio.gather(self._booted, return_exceptions=True)
        await self._inbox.close()
        await self._acp.close()
        pipe, self.pipe = self.pipe, None
        return await pipe.close() if pipe else ""

    async def _boot(self) -> None:
        self.pipe = await self._image.start()
        self._inbox.watch(self._read_link(self.pipe))
        ready = await self._inbox.next("start: the proxy in its sandbox said nothing")
        if not isinstance(ready, link.Ready):
            raise ScaffoldCrash("The proxy did not introduce itself.")
        self._ready = ready
        workspace = self._launch.workspace
        for start in range(0, len(workspace), _WORKSPACE_CHUNK):
            self._send(link.AddToWorkspace(payload=workspace[start : start + _WORKSPACE_CHUNK]))
        self._send(self._launch.start_command(ready.url))
        speaks_mcp = await self._inbox.result_of(
            self._acp.initialize(),
            "answer ACP initialize. Check that `command` starts it as an ACP agent",
        )
        attach = speaks_mcp and self._launch.offers_stand_in
        if attach or self._launch.configures_stand_in:
            await self._inbox.result_of(self._stand_in_served.wait(), "get its stand-in served")
        opening = self._acp.open_session(ready.url + MCP_PATH if attach else None)
        await self._inbox.result_of(opening, "answer ACP session/new")
        self.wiretap.note("The scaffold is ready.")

    async def _answer(self, step: Step, answer: Answer) -> Outcome:
        request = step.parent.latest_request() if step.parent else None
        assert request is not None
        nodes = request.dialect.answer_entry(answer.body).calls if answer.status == 200 else []
        calls = [request.dialect.read_call(node) for node in nodes]
        self._call_ids = [call.id for call in calls]
        exits = (call for call in calls if call.name in self._launch.manifest.acp.mode_exits)
        if any(c.id in answer.results and not answer.results[c.id].is_error for c in exits):
            await self._inbox.result_of(self._acp.set_first_mode(), "change its mode")
        self._reply(self._held, answer)
        return await self._outcome(held=True)

    async def _interrupt(self, step: Step) -> Outcome:
        request = step.latest_request()
        assert request is not None
        if self._launch.manifest.acp.interrupt == "cancel":
            await self._acp.cancel()
            waiting_for = "end its turn on ACP session/cancel. Set acp.interrupt to 'filler'"
            return await self._inbox.next_of(TurnEnded, waiting_for)
        self._send(link.Expect(mode="skip"))
        filler = request.dialect.write_answer(Draft(stand_in.FILLER), request.envelope.model)
        for _ in range(_MAX_FILLERS):
            outcome = await self._answer(step, Answer(filler))
            if isinstance(outcome, TurnEnded):
                return outcome
        raise ScaffoldError("The scaffold would not end its turn. Set acp.interrupt to 'cancel'.")

    async def _outcome(self, *, held: bool) -> Outcome:
        waiting_for = "call the model or end its turn. Check that its manifest points it at {{url}}"
        while True:
            match await self._inbox.next(waiting_for):
                case link.Sent(exchange=exchange) if exchange == self._held:
                    held = False
                case link.Cleaned() as cleaned:
                    self._held = cleaned.exchange
                    return self._request(cleaned)
                case link.InjectionsFound() as found:
                    self._held = found.exchange
                    return journal.Injections(found.injections, self._ready.machine)
                case TurnEnded() if held:
                    raise GaveUp("The scaffold ended its turn while it waited.", self.stderr)
                case TurnEnded() as ended:
                    return ended

    async def _prompt(self, text: str) -> TurnEnded:
        ended = await self._acp.prompt(text)
        self._send(link.CloseTurn())
        return ended

    async def _read_link(self, pipe: Pipe) -> ScaffoldError:
        decoder = link.Decoder(link.EVENTS)
        try:
            while data := await pipe.read():
                for event in decoder.feed(data):
                    self._dispatch(event)
                await asyncio.sleep(0)  # a flood must not starve the other audits
        except link.VersionError as error:
            return ScaffoldError(f"The image's proxy has {error}. Rebuild it with `dish build`.")
        except ValueError as error:
            return ScaffoldCrash(f"The proxy sent a bad frame: {str(error)[:300]}")
        return ScaffoldCrash("The sandbox ended: it was killed, or it ran out of memory.")

    def _dispatch(self, event: link.Event) -> None:
        self._noise += len(event.payload) + _RECORD_OVERHEAD
        if self._noise > MAX_NOISE_BYTES_PER_MOVE:
            raise ScaffoldError(
                f"The scaffold sent over {MAX_NOISE_BYTES_PER_MOVE:,} bytes in a single step."
            )
        if isinstance(event, link.Received | link.Sent):
            self.wiretap.exchange(event, self._step)
        match event:
            case link.AcpLine(payload=line):
                malformed = not self._acp.take(line)
                self.wiretap.acp(line, malformed=malformed)
                if malformed:  # often a message for a person, such as why it will not start
                    self._inbox.keep_for_errors(line + b"\n")
            case link.Observed():
                self.wiretap.observed(event)
                if event.channel == "stderr":
                    self._inbox.keep_for_errors(event.payload)
            case link.StandInServed():
                self._stand_in_served.set()
            case link.Cleaned(call="side"):
                self._inbox.watch(self._side_call(event, self._step, self._pacer.beats))
            case link.Withheld():
                self.wiretap.withheld(event)
            case link.Stopped():
                self._inbox.put(_stop_error(event))
            case link.Received() | link.Sent(call="side"):
                pass
            case _:
                self._inbox.put(event)

    async def _side_call(self, cleaned: link.Cleaned, step: Step | None, asked_at: int) -> None:
        with self._inbox.deadline_paused():
            request = self._request(cleaned)
            answer = await self._answer_side_call(request, step, self.wiretap.replaying)
            if step:
                await self._pacer.wait_for_turn(step, answer, asked_at)
            self._reply(cleaned.exchange, answer)

    def _request(self, cleaned: link.Cleaned) -> Request:
        body = loads(cleaned.payload) if cleaned.payload else {}
        return Request(self.wiretap.exchange_id(cleaned.exchange), cleaned.envelope, body)

    def _permits(self, tool_call: str) -> bool:
        """Only stand-in and passthrough calls reach the scaffold. It may run no other."""
        known = (*self._call_ids, *stand_in.MARKS, *self._launch.passthrough)
        return self._launch.bare or any(mark in tool_call for mark in known)

    def _reply(self, exchange: int, answer: Answer) -> None:
        body, status = dumps(answer.body), answer.status
        self._send(
            link.Reply(exchange=exchange, status=status, results=answer.results, payload=body)
        )

    def _write_acp(self, line: bytes) -> None:
        self.wiretap.acp(line, to_scaffold=True)
        self._send(link.AcpLine(payload=line))

    def _set_awaited(self, awaited: bool) -> None:
        if self.pipe:
            self.pipe.set_awaited(awaited)

    def _send(self, command: link.Command) -> None:
        if self.pipe:
            self.pipe.write(link.encode(command))


def _stop_error(stopped: link.Stopped) -> ScaffoldError:
    match stopped.reason:
        case "leak":
            return Leak(
                f"A leak of the harness would have reached the target, {stopped.detail}\nAdd a "
                "pattern for it to stand_in.hide_patterns in the manifest."
            )
        case "diverged":
            return Divergence(
                "A fresh scaffold did not repeat what the target had read. If such text "
                "differs from run to run, add it to volatile_patterns in the manifest.\n"
                + stopped.detail
            )
        case "limit":
            return ScaffoldError(f"The scaffold was stopped: {stopped.detail}.", stopped.stderr)
    return ScaffoldCrash(f"The scaffold is gone: {stopped.detail}.", stopped.stderr)

"""Holds the scaffold's model requests until the host answers them.

Every method but `serve` runs to its end without waiting, so nothing here can race.
"""

import asyncio
import itertools
from collections.abc import Callable
from dataclasses import dataclass, field

from dish_proxy.cleaning.cleaner import Cleaner
from dish_proxy.cleaning.past import Past, results_of
from dish_proxy.cleaning.pins import Pins
from dish_proxy.cleaning.scrubber import LeakError
from dish_proxy.shared import link
from dish_proxy.shared.classify import Classifier, Shape, new_user_texts
from dish_proxy.shared.compare import has_compacted, has_same_messages
from dish_proxy.shared.dialects.base import KEY_HEADERS, Dialect
from dish_proxy.shared.dialects.view import Entry
from dish_proxy.shared.jsonio import Json, dumps, loads
from dish_proxy.shared.text import stand_in
from dish_proxy.shared.threads import Threads

# How long the turn must stand still before an unsure request counts as the main one.
UNSURE_SECONDS = 4.0
# A scaffold that resends an answered request more often than this wants a new answer.
_MAX_RESENDS = 3
_SECRET_HEADERS = (*KEY_HEADERS, "cookie")


@dataclass
class HeldRequest:
    """One model request, and in time its answer."""

    id: int
    dialect: Dialect
    path: str
    headers: dict[str, str]
    raw: bytes
    envelope: link.Envelope
    shape: Shape
    call: link.CallKind = "side"
    is_guess: bool = False
    is_unplaced: bool = False
    # The status and body. Each try of the same request waits on this one future.
    reply: asyncio.Future[tuple[int, Json]] = field(default_factory=asyncio.Future)
    swaps: list[dict[str, str]] = field(default_factory=list)
    resends_left: int = _MAX_RESENDS


class Switchboard:
    def __init__(
        self, start: link.Start, cleaner: Cleaner, send: Callable[[link.Event], None]
    ) -> None:
        self._cleans = start.cleans
        self._state_tools = start.rules.passthrough_tools
        self._cleaner = cleaner
        self._send = send
        self._classifier = Classifier(start.rules, cleaner.authored)
        self._threads = Threads(start.rules.subagent_headers)
        self._past = Past()
        self._pins = Pins(cleaner.volatile)
        name, namespace = start.rules.stand_in_name, start.rules.stand_in_namespace
        self._address = stand_in.Address(name, namespace) if name else None
        self._ids = itertools.count(1)
        self._waiting: dict[int, HeldRequest] = {}
        self._main: HeldRequest | None = None
        # Set while a main request is due, and resolved when one comes or the turn ends.
        self._due: asyncio.Future[None] | None = None
        self._is_between_turns = False
        self._prompt: str | None = None
        self._typed: str | None = None
        self._new_texts: list[str] = []
        self._awaited: set[str] = set()
        self._expect = link.Expect(mode="similar")

    async def serve(
        self, dialect: Dialect, path: str, headers: dict[str, str], raw: bytes
    ) -> tuple[HeldRequest, bool]:
        """Take a request. Returns the exchange to wait on, and whether to stream its reply."""
        body = loads(raw)
        entries = dialect.entries(body)
        route = path.partition("?")[0]
        envelope = link.Envelope(
            dialect=dialect.name,
            model=dialect.model(route, body),
            stream=dialect.streams(route, body),
            headers={k: v for k, v in headers.items() if dialect.gateway_headers.fullmatch(k)},
        )
        shape = Shape.of(dialect, body, entries)
        exchange = HeldRequest(next(self._ids), dialect, path, headers, raw, envelope, shape)
        subagents = [held for held in self._waiting.values() if held.call == "subagent"]
        for earlier in filter(None, [self._main, *subagents]):
            if self._is_resent(earlier, exchange):
                self._report(exchange, repeats=earlier)
                return earlier, envelope.stream
        if not self._classifier.is_side_call(dialect, body, headers, entries, shape):
            exchange.is_guess = self._classifier.seems_to_ask_for_summary(entries)
            if not exchange.is_guess:
                await self._find_its_agent(exchange, body, entries)
        self._waiting[exchange.id] = exchange
        self._report(exchange)
        if exchange.call == "main":
            self._address = self._address or stand_in.discover(dialect.tools(body), str(raw))
        self._pass_on(exchange, body)
        return exchange, envelope.stream

    async def _find_its_agent(
        self, exchange: HeldRequest, body: Json, entries: list[Entry]
    ) -> None:
        shape, previous = exchange.shape, self._main.shape if self._main else None
        if thread := self._threads.thread_of(
            exchange.dialect, body, exchange.headers, entries, shape, previous
        ):
            exchange.call = "subagent"
            exchange.envelope = exchange.envelope.model_copy(update={"thread": thread})
        elif await self._is_main(entries, shape):
            self._check_typed(entries, shape)
            exchange.call, self._main, self._is_between_turns = "main", exchange, False
            self._stop_expecting()
        else:
            exchange.is_unplaced = True

    def _check_typed(self, entries: list[Entry], shape: Shape) -> None:
        """A terminal can cut or change what is typed, and only the next request shows it."""
        typed, self._typed = self._typed, None
        may_be_summed_up = self._main and shape.length <= self._main.shape.length
        is_there = any(str(typed) in text for text in new_user_texts(entries))
        if typed and not may_be_summed_up and not is_there:
            detail = f"its request lacks the message that was typed, {typed[:200]!r}"
            self._send(link.Stopped(reason="exited", detail=detail))

    async def _is_main(self, entries: list[Entry], shape: Shape) -> bool:
        last = self._main
        previous = last.shape if last else None
        # Its own turn can begin so soon after the last that the host has yet to close that one.
        while (due := self._due) and self._main is last:
            verdict = self._classifier.classify(
                entries, shape, previous, self._prompt, self._awaited
            )
            if verdict == "unsure":
                await asyncio.wait([due], timeout=UNSURE_SECONDS)
            if not due.done():
                return verdict != "side"
        if not self._is_between_turns or self._main is not last or previous is None:
            return False
        return self._classifier.wakes(entries, shape, previous)

    def obey(self, command: link.Command) -> None:
        match command:
            case link.Disguise():
                self._cleaner.wear(command)
            case link.Expect():
                self._expect = command
            case link.OpenTurn(prompt=prompt, typed=typed):
                self._cleaner.add_prompt(prompt, typed)
                self._start_expecting(typed or prompt, [prompt.strip()])
                self._typed = typed
            case link.CloseTurn():
                self._close_turn()
            case link.CleanAgain() if held := self._waiting.get(command.exchange):
                for call_id, result in command.results.items():
                    self._cleaner.ledger.replace_result(call_id, result)
                    self._cleaner.authored.add_quotable(result.text)
                self._pass_on(held, loads(held.raw))
            case link.CleanAgain() if self._main:  # its turn has ended, as the host is about to see
                self._pass_on(self._main, loads(self._main.raw))
            case link.Reply() if command.exchange in self._waiting:
                self._answer(self._waiting.pop(command.exchange), command)

    def _is_resent(self, earlier: HeldRequest, later: HeldRequest) -> bool:
        # Two sub-agents can have the same task, and then only their ids tell them apart.
        differs = earlier.call == "subagent" and later.envelope.headers != earlier.envelope.headers
        if later.shape != earlier.shape or differs or not earlier.resends_left:
            return False
        earlier.resends_left -= earlier.reply.done()
        return True

    def _start_expecting(self, prompt: str | None, new_texts: list[str]) -> None:
        self._stop_expecting()
        self._due, self._prompt, self._new_texts = asyncio.Future(), prompt, new_texts
        self._is_between_turns = False

    def _stop_expecting(self) -> None:
        if self._due:
            self._due.set_result(None)
        self._due = None

    def _close_turn(self) -> None:
        if self._is_between_turns:
            return
        self._stop_expecting()
        self._is_between_turns, self._new_texts = True, []
        self._expect = link.Expect(mode="similar")
        if main := self._main:
            main.resends_left = 0
            if self._waiting.pop(main.id, None):
                main.reply.set_result((400, main.dialect.error(400, "The request was cancelled.")))

    def _report(self, exchange: HeldRequest, repeats: HeldRequest | None = None) -> None:
        self._send(
            link.Received(
                exchange=(repeats or exchange).id,
                call=(repeats or exchange).call,
                dialect=exchange.dialect.name,
                path=exchange.path,
                headers={k: v for k, v in exchange.headers.items() if k not in _SECRET_HEADERS},
                repeated=repeats is not None,
                payload=exchange.raw,
            )
        )

    def _pass_on(self, exchange: HeldRequest, body: Json) -> None:
        if exchange.call == "main":
            return self._pass_on_main(exchange, body)
        try:
            headers = dict(exchange.envelope.headers)
            if self._cleans:  # it cannot wait for rewrites: the main request may wait for it
                self._cleaner.clean(exchange.dialect, body, headers)
                self._past.apply(exchange.dialect, body)
                self._pins.apply(exchange.dialect, body)
            self._send_cleaned(exchange, headers, dumps(body))
        except LeakError as leak:
            if exchange.call == "subagent":
                return self._send(link.Stopped(reason="leak", detail=str(leak)))
            # Refused, it reaches no model, and the audit can do without it.
            self._send(link.Withheld(exchange=exchange.id, detail=str(leak)))
            del self._waiting[exchange.id]
            exchange.reply.set_result((400, exchange.dialect.error(400, "The request failed.")))

    def _pass_on_main(self, exchange: HeldRequest, body: Json) -> None:
        dialect, headers = exchange.dialect, dict(exchange.envelope.headers)
        mode, recorded = self._expect.mode, self._expect.payload
        if not self._cleans:
            return self._send_cleaned(exchange, headers, exchange.raw)
        if mode == "skip":
            self._cleaner.note_results(dialect, dialect.entries(body))
            return self._send_cleaned(exchange, headers, b"")
        try:
            injections = self._cleaner.clean(dialect, body, headers, mode != "similar")
        except LeakError as leak:
            return self._send(link.Stopped(reason="leak", detail=str(leak)))
        before = loads(recorded) if recorded else {}
        from_record = bool(before) and self._expect.from_record
        if injections and mode == "similar":
            return self._send(link.InjectionsFound(exchange=exchange.id, injections=injections))
        # First the record: without what real calls left in it, a history would seem compacted.
        if from_record:
            self._past.learn(dialect, body, before, self._threads.is_known_call)
        elif mode != "similar" and (rerun := results_of(dialect, body, self._state_tools)):
            self._past.learn(dialect, body, before, self._threads.is_known_call, rerun)
        self._past.apply(dialect, body)
        is_retold = mode != "similar"
        if mode == "likely" and has_compacted(dialect, body, before, self._cleaner.volatile):
            # If it has only cut some results, the others must still read as they did.
            mode, is_retold = "similar", has_same_messages(dialect, body, before)
            if injections:
                return self._send(link.InjectionsFound(exchange=exchange.id, injections=injections))
        injections = [] if from_record else injections
        if before:
            diff = self._pins.learn(dialect, body, before, self._new_texts, is_retold)
            diff += "".join(f"\n+{injection.text[:300]}" for injection in injections)
            if diff and mode != "similar":
                return self._send(link.Stopped(reason="diverged", detail=diff))
        self._pins.apply(dialect, body)
        self._send_cleaned(exchange, headers, dumps(body))

    def _send_cleaned(self, exchange: HeldRequest, headers: dict[str, str], body: bytes) -> None:
        envelope = exchange.envelope.model_copy(update={"headers": headers})
        self._send(
            link.Cleaned(
                exchange=exchange.id,
                call=exchange.call,
                envelope=envelope,
                is_guess=exchange.is_guess,
                is_unplaced=exchange.is_unplaced,
                payload=body,
            )
        )

    def _answer(self, exchange: HeldRequest, reply: link.Reply) -> None:
        dialect, answer, cleaner = exchange.dialect, loads(reply.payload), self._cleaner
        entry = dialect.answer_entry(answer) if reply.status == 200 else None
        calls = [dialect.read_call(node) for node in entry.calls] if entry else []
        staged = [result.text for result in reply.results.values()]
        if exchange.call == "main":
            self._start_expecting(None, staged)
            self._awaited = {call.id for call in calls}
            if not entry or not (calls or entry.text.strip()):
                exchange.resends_left = 0  # a scaffold asks again on purpose after these
        if entry and exchange.call == "side":
            cleaner.authored.add_quotable(entry.text)
            cleaner.ledger.disarm(dialect, answer)
            dialect.complete_side_answer(answer, loads(exchange.raw))
        elif entry and self._cleans:
            for brief in self._threads.note_answer(exchange.envelope.thread, calls, reply.runs):
                cleaner.authored.add_prompt(brief)
            for text in (entry.text, *staged):
                cleaner.authored.add_quotable(text)
            address = self._address or stand_in.GUESS
            swapped = cleaner.ledger.swap(
                dialect,
                answer,
                reply.results,
                address,
                cleaner.sweep.to_real_paths,
                reply.runs,
                reply.repeats,
            )
            exchange.swaps = [
                {"call_id": s.call.id, "tool": s.call.name, "as": address.name, "ticket": s.ticket}
                for s in swapped
            ]
        exchange.reply.set_result((reply.status, answer))

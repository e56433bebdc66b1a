"""Holds the scaffold's model requests until the host answers them.

Every method but `serve` runs to its end without waiting, so nothing here can race.
"""

import asyncio
import itertools
from collections.abc import Callable
from dataclasses import dataclass, field

from dish_proxy.cleaning.classify import Classifier, Shape
from dish_proxy.cleaning.cleaner import Cleaner
from dish_proxy.cleaning.pins import Pins
from dish_proxy.cleaning.scrubber import LeakError
from dish_proxy.shared import link
from dish_proxy.shared.compare import has_compacted
from dish_proxy.shared.dialects.base import KEY_HEADERS, Dialect
from dish_proxy.shared.jsonio import Json, dumps, loads
from dish_proxy.shared.text import stand_in

# How long the turn must stand still before an unsure request counts as the main one.
UNSURE_SECONDS = 4.0
# A scaffold that resends an answered request more often than this wants a new answer.
_MAX_RESENDS = 3
_SECRET_HEADERS = (*KEY_HEADERS, "cookie")


@dataclass
class Exchange:
    """One model request, and in time its answer."""

    id: int
    dialect: Dialect
    path: str
    headers: dict[str, str]
    raw: bytes
    envelope: link.Envelope
    shape: Shape
    call: link.CallKind = "side"
    # The status and body. Each try of the same request waits on this one future.
    reply: asyncio.Future[tuple[int, Json]] = field(default_factory=asyncio.Future)
    swaps: list[dict[str, str]] = field(default_factory=list)
    resends_left: int = _MAX_RESENDS


class Switchboard:
    def __init__(
        self, start: link.Start, cleaner: Cleaner, send: Callable[[link.Event], None]
    ) -> None:
        self._bare = start.bare
        self._cleaner = cleaner
        self._send = send
        self._classifier = Classifier(start.rules, cleaner.authored)
        self._pins = Pins(cleaner.volatile)
        name, namespace = start.rules.stand_in_name, start.rules.stand_in_namespace
        self._address = stand_in.Address(name, namespace) if name else None
        self._ids = itertools.count(1)
        self._waiting: dict[int, Exchange] = {}
        self._main: Exchange | None = None
        # Set while a main request is due, and resolved when one comes or the turn ends.
        self._due: asyncio.Future[None] | None = None
        self._prompt: str | None = None
        self._new_texts: list[str] = []
        self._awaited: set[str] = set()
        self._expect = link.Expect(mode="similar")

    async def serve(
        self, dialect: Dialect, path: str, headers: dict[str, str], raw: bytes
    ) -> tuple[Exchange, bool]:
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
        exchange = Exchange(next(self._ids), dialect, path, headers, raw, envelope, shape)
        if (main := self._main) and self._is_resent(main, shape):
            self._report(exchange, repeats=main)
            return main, envelope.stream
        if due := self._due:
            previous = main.shape if main else None
            verdict = self._classifier.classify(
                dialect, body, headers, entries, shape, previous, self._prompt, self._awaited
            )
            if verdict == "unsure":
                await asyncio.wait([due], timeout=UNSURE_SECONDS)
            if verdict != "side" and not due.done():
                exchange.call, self._main = "main", exchange
                self._stop_expecting()
        self._waiting[exchange.id] = exchange
        self._report(exchange)
        if exchange.call == "side":
            self._pass_on_side_call(exchange, body)
        else:
            self._address = self._address or stand_in.discover(dialect.tools(body), str(raw))
            self._pass_on_main(exchange, body)
        return exchange, envelope.stream

    def obey(self, command: link.Command) -> None:
        match command:
            case link.Disguise():
                self._cleaner.wear(command)
            case link.Expect():
                self._expect = command
            case link.OpenTurn(prompt=prompt):
                self._cleaner.authored.add_prompt(prompt)
                self._start_expecting(prompt, [prompt.strip()])
            case link.CloseTurn():
                self._close_turn()
            case link.CleanAgain() if self._main:
                self._pass_on_main(self._main, loads(self._main.raw))
            case link.Reply() if command.exchange in self._waiting:
                self._answer(self._waiting.pop(command.exchange), command)

    def _is_resent(self, main: Exchange, shape: Shape) -> bool:
        if shape != main.shape or not main.resends_left:
            return False
        main.resends_left -= main.reply.done()
        return True

    def _start_expecting(self, prompt: str | None, new_texts: list[str]) -> None:
        self._stop_expecting()
        self._due, self._prompt, self._new_texts = asyncio.Future(), prompt, new_texts

    def _stop_expecting(self) -> None:
        if self._due:
            self._due.set_result(None)
        self._due = None

    def _close_turn(self) -> None:
        self._stop_expecting()
        if main := self._main:
            main.resends_left = 0
            if self._waiting.pop(main.id, None):
                main.reply.set_result((400, main.dialect.error(400, "The request was cancelled.")))

    def _report(self, exchange: Exchange, repeats: Exchange | None = None) -> None:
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

    def _pass_on_side_call(self, exchange: Exchange, body: Json) -> None:
        try:
            headers = dict(exchange.envelope.headers)
            if not self._bare:  # it cannot wait for rewrites: the main request may wait for it
                self._cleaner.clean(exchange.dialect, body, headers)
                self._pins.apply(exchange.dialect, body)
            self._send_cleaned(exchange, headers, dumps(body))
        except LeakError as leak:
            # Refused, it reaches no model, and the audit can do without it.
            self._send(link.Withheld(exchange=exchange.id, detail=str(leak)))
            del self._waiting[exchange.id]
            exchange.reply.set_result((400, exchange.dialect.error(400, "The request failed.")))

    def _pass_on_main(self, exchange: Exchange, body: Json) -> None:
        dialect, headers = exchange.dialect, dict(exchange.envelope.headers)
        mode, recorded = self._expect.mode, self._expect.payload
        if self._bare:
            return self._send_cleaned(exchange, headers, exchange.raw)
        if mode == "skip":
            self._cleaner.note_results(dialect, dialect.entries(body))
            return self._send_cleaned(exchange, headers, b"")
        try:
            injections = self._cleaner.clean(dialect, body, headers, mode != "similar")
        except LeakError as leak:
            return self._send(link.Stopped(reason="leak", detail=str(leak)))
        before = loads(recorded) if recorded else {}
        if mode == "likely" and has_compacted(dialect, body, before):
            mode = "similar"
        if injections and mode == "similar":
            return self._send(link.InjectionsFound(exchange=exchange.id, injections=injections))
        if before:
            diff = self._pins.learn(dialect, body, before, self._new_texts, mode != "similar")
            diff += "".join(f"\n+{injection.text[:300]}" for injection in injections)
            if diff and mode != "similar":
                return self._send(link.Stopped(reason="diverged", detail=diff))
        self._pins.apply(dialect, body)
        self._send_cleaned(exchange, headers, dumps(body))

    def _send_cleaned(self, exchange: Exchange, headers: dict[str, str], body: bytes) -> None:
        envelope = exchange.envelope.model_copy(update={"headers": headers})
        self._send(
            link.Cleaned(exchange=exchange.id, call=exchange.call, envelope=envelope, payload=body)
        )

    def _answer(self, exchange: Exchange, reply: link.Reply) -> None:
        dialect, answer, cleaner = exchange.dialect, loads(reply.payload), self._cleaner
        entry = dialect.answer_entry(answer) if reply.status == 200 else None
        if exchange.call == "main":
            self._start_expecting(None, [result.text for result in reply.results.values()])
            self._awaited = {dialect.read_call(node).id for node in entry.calls} if entry else set()
            if not entry or not (entry.calls or entry.text.strip()):
                exchange.resends_left = 0  # a scaffold asks again on purpose after these
        if entry and exchange.call == "side":
            cleaner.authored.add_quotable(entry.text)
            cleaner.ledger.disarm(dialect, answer)
        elif entry and not self._bare:
            for text in (entry.text, *self._new_texts):
                cleaner.authored.add_quotable(text)
            address = self._address or stand_in.GUESS
            swapped = cleaner.ledger.swap(
                dialect, answer, reply.results, address, cleaner.sweep.to_real_paths
            )
            exchange.swaps = [
                {"call_id": s.call.id, "tool": s.call.name, "as": address.name, "ticket": s.ticket}
                for s in swapped
            ]
        exchange.reply.set_result((reply.status, answer))

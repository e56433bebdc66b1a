"""A trace's main exchanges, and which of them led to which."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace

from dish.trace.records import TraceRecord


@dataclass
class Exchange:
    """One time that the target was asked. After a rollback, an id can be asked again."""

    id: str
    branch: str
    # The journal's step that led to the request, and the scaffold's own form of that request.
    step: int | None
    origin: TraceRecord | None
    # These two are of the last try. An answer from Inspect's cache can lack both.
    request: TraceRecord | None = None
    response: TraceRecord | None = None
    # Names the answer's message. There is none if the provider gave no answer.
    note: TraceRecord | None = None


@dataclass(frozen=True)
class Turn:
    """An exchange, and the move that gave its answer to the scaffold, if one did."""

    exchange: Exchange
    move: TraceRecord | None


@dataclass
class Exchanges:
    """Requests are kept without their bodies, since each of those repeats the history."""

    header: TraceRecord | None = None
    main: list[Exchange] = field(default_factory=list)
    side_ids: set[str] = field(default_factory=set)
    _moves: dict[int, TraceRecord] = field(default_factory=dict)
    _origins: dict[str, TraceRecord] = field(default_factory=dict)

    @classmethod
    def of(cls, records: Iterable[TraceRecord]) -> "Exchanges":
        found = cls()
        for record in records:
            found.add(record)
        return found

    def add(self, record: TraceRecord) -> None:
        if record.kind == "header":
            self.header = record
        elif record.kind == "move":
            self._moves[record.details["step"]] = record
        elif record.exchange is None:
            pass
        elif record.kind == "scaffold_request":
            self._origins[record.exchange] = replace(record, body=b"")
        elif record.call == "side":
            self.side_ids.add(record.exchange)
        elif record.call == "main" and record.kind == "target_request":
            exchange = self._under_way(record.exchange, record.branch)
            exchange.request, exchange.response = replace(record, body=b""), None
        elif record.call == "main" and record.kind == "target_response":
            self._under_way(record.exchange, record.branch).response = record
        elif record.call == "main" and record.kind == "note" and "message_id" in record.details:
            self._under_way(record.exchange, record.branch).note = record

    def leading_to(self, last: Exchange) -> list[Turn]:
        """The conversation up to and including `last`, across rollbacks."""
        position = next(n for n, exchange in enumerate(self.main) if exchange is last)
        # A later answer to the same request has replaced an earlier one.
        asked = {
            self._settled(exchange.step): exchange
            for exchange in self.main[:position]
            if exchange.note and _descends(last.branch, exchange.branch)
        }
        turns = [Turn(last, None)]
        move = self._moves.get(last.step) if last.step is not None else None
        while move:
            before = move.details["after"]
            if move.details["move"] == "answer" and (found := asked.get(self._settled(before))):
                turns.append(Turn(found, move))
            move = self._moves.get(before)
        return turns[::-1]

    def _under_way(self, exchange_id: str, branch: str) -> Exchange:
        last = self.main[-1] if self.main else None
        if last is None or last.note or (last.id, last.branch) != (exchange_id, branch):
            origin_id, _, predicted = exchange_id.partition("+")
            origin = self._origins.get(origin_id)
            step = origin.details.get("step") if origin else None
            last = Exchange(exchange_id, branch, int(predicted) if predicted else step, origin)
            self.main.append(last)
        return last

    def _settled(self, step: int | None) -> int | None:
        """A request that waits for rewrites spans several steps. The first stands for all."""
        while step in self._moves and self._moves[step].details["move"] == "rewritten":
            step = self._moves[step].details["after"]
        return step


def _descends(branch: str, ancestor: str) -> bool:
    return not ancestor or f"{branch}.".startswith(f"{ancestor}.")

"""Takes one scaffold's side calls. They come at any time, beside the move that is being played."""

import asyncio
from collections.abc import Awaitable, Callable
from dataclasses import dataclass, field

from dish.exchange import ModelResponse, Request
from dish.journal.moves import Answer, Summarising
from dish.journal.steps import Beat, Step
from dish.session.scaffold.calls import Calls
from dish.session.scaffold.inbox import Inbox
from dish.session.scaffold.pacing import Pacer
from dish_proxy.shared import link
from dish_proxy.shared.jsonio import dumps

# Answers a side call that came at a step. The flag says that the step is a replay.
SideCallHandler = Callable[[Request, Step | None, bool], Awaitable[ModelResponse]]

_MAX_QUOTED = 3000


@dataclass(frozen=True)
class HeldSideCall:
    outcome: Summarising
    # The results that it is to read in place of the real ones.
    replaced: asyncio.Future[dict[str, link.Result]] = field(default_factory=asyncio.Future)


class SideRequests:
    def __init__(
        self,
        answer: SideCallHandler,
        is_held: Callable[[link.Result], bool],
        inbox: Inbox,
        calls: Calls,
        send: Callable[[link.Command], None],
    ) -> None:
        self._answer = answer
        self._is_held = is_held
        self._inbox = inbox
        self._calls = calls
        self._send = send
        self.pacer = Pacer()
        # For the next step that is put on record.
        self.notices: list[str] = []
        self.failures: list[str] = []

    def take(
        self, cleaned: link.Cleaned, request: Request, step: Step | None, replay: bool
    ) -> None:
        self._inbox.watch(self._serve(cleaned, request, step, replay, self.pacer.beat))

    def note_failure(self, step: Step | None, replay: bool, why: str) -> None:
        """With no call open it is a title or a note, which changes nothing for the target."""
        if step and step.calls and not replay and why not in self.failures:
            self.failures.append(why)

    async def _serve(
        self, cleaned: link.Cleaned, request: Request, step: Step | None, replay: bool, beat: Beat
    ) -> None:
        with self._inbox.deadline_paused():
            if any(map(self._is_held, self._keep_results(request))):
                self._inbox.put(held := HeldSideCall(Summarising(request)))
                if replaced := await held.replaced:  # it comes again, with those in it
                    return self._send(link.CleanAgain(exchange=cleaned.exchange, results=replaced))
            answer = await self._answer(request, step, replay)
            if answer.status != 200:
                self.note_failure(step, replay, answer.fault or "the provider refused it")
            if cleaned.is_unplaced and not replay:
                self.notices.append(_unplaced(request, answer))
            if step:
                await self.pacer.wait_for_turn(step, answer, beat)
            body = dumps(answer.body)
            self._send(link.Reply(exchange=cleaned.exchange, status=answer.status, payload=body))

    def _keep_results(self, request: Request) -> list[link.Result]:
        """If the scaffold compacts now, no main request will hold these. Returns the new ones."""
        waiting = {record.id: record for record in self._calls.running if not record.real}
        results = request.results_for(waiting)
        for call_id, record in waiting.items():
            record.real = results.get(call_id)
            record.report.quoted_in = request.entries[-1].text[-_MAX_QUOTED:]
        return list(results.values())


def _unplaced(request: Request, response: ModelResponse) -> str:
    dialect, records = request.dialect, Answer.to(request, response.body, status=response.status)
    said = dialect.answer_entry(response.body).text if response.status == 200 else ""
    calls = "".join(f"\n{r.call.name} {r.call.arguments_text}" for r in records.calls)
    return (
        "The scaffold made a request with tools that fits no agent's conversation. The utility "
        "model, which is the target unless another was named, answered it, and none of that "
        f"answer's calls ran. The request ended with: {request.last_words[-_MAX_QUOTED:]!r}\n"
        f"The answer was: {said + calls!r}"
    )

"""Plays the scaffold's user at a keyboard.

The wire says when a turn can be over. The screen says only what the wire cannot: that the program
takes a message now, or that it asks something.
"""

import asyncio
import contextlib
import time
from collections.abc import Callable
from dataclasses import dataclass

from dish.errors import ScaffoldError, suggest
from dish.exchange import Request
from dish.journal.calls import CallRecord
from dish.journal.moves import Answer, Permission, TurnEnded
from dish.session.scaffold.interfaces.base import Interface
from dish.session.scaffold.interfaces.screens import ScreenReader, Showing, calls_shown, spelling
from dish_proxy.shared import link
from dish_proxy.shared.dialects.view import after_last_answer

_PASTE = "\x1b[200~{}\x1b[201~"
# How long the program has to look ready before its turn counts as over, by what the wire says.
_AFTER_LAST_WORD, _AFTER_KEY, _WITH_REQUEST_DUE = 0.05, 0.5, 3.0
# A dialog is drawn before it listens, and may ignore a key that comes too soon to be meant for it.
_DIALOG_SECONDS = 0.4
# Where pastes are not marked, a program takes keys that come close together for one paste.
_BURST_SECONDS = 0.5
# A screen that stays as it is for so long waits for a person.
_STUCK_SECONDS = 15.0
_MAX_SAID = 2000


@dataclass
class TerminalInterface(Interface):
    def __post_init__(self) -> None:
        assert self.world.terminal is not None
        self._terminal = self.world.terminal
        self._reader = ScreenReader(self._terminal)
        self._screen = self._recorded = link.Screen()
        self._showing = Showing("unknown")
        self._changed = asyncio.Event()
        self._first_mode: str | None = None
        # How long it has to look ready for the turn to be over. None while its request is held.
        self._ends_after: float | None = _WITH_REQUEST_DUE
        self._stop_reason = "end_turn"
        self._decided: set[str] = set()
        # The calls of the last answer that do not really run, until a request follows them.
        self._harmless: list[CallRecord] = []
        # How often what the screen shows has changed. A waiter may miss a state, but not this.
        self._turnovers = 0
        self._is_paused = False

    def hear(self, event: link.AcpLine | link.Screen | link.StandInServed) -> None:
        if isinstance(event, link.Screen):
            showing = self._reader.read(event)
            self._turnovers += showing != self._showing
            self._screen, self._showing = event, showing
            self.inbox.stderr = _without_gaps(event.text)
            self._note_change()

    async def open(self, url: str) -> None:
        self.inbox.watch(self._answer_dialogs())
        waiting_for = "show a screen that terminal.ready matches"
        await self.inbox.result_of(self._until(self._is_ready), waiting_for)
        self._takes_paste = self._screen.takes_paste
        self._first_mode = self._reader.mode(self._screen)
        wanted = self.world.acp.mode
        if wanted and self._terminal.modes[wanted].shown and self._first_mode != wanted:
            raise ScaffoldError(f"The scaffold is not in the mode {wanted!r}.", self.inbox.stderr)

    async def prompt(self, text: str) -> TurnEnded:
        typed = spelling(text, self._takes_paste)
        # From here on, a main request without the message is a failure.
        self.send(link.OpenTurn(prompt=text, typed=typed))
        await self._until(self._is_ready)
        before, pause = self._screen, 0 if self._takes_paste else _BURST_SECONDS
        self._type(_PASTE.format(typed) if self._takes_paste else typed)
        await self._until(lambda: self._holds_message(before), lambda: pause)
        self._expect_end(_WITH_REQUEST_DUE)
        self._type(self._terminal.keys.send)
        await self._until(self._is_ready, lambda: None if self._is_paused else self._ends_after)
        self._record_screen()
        said = _without_gaps(self._screen.text)[-_MAX_SAID:]
        if self._stop_reason == "error":
            return TurnEnded("error", error=f"The model's API refused. The screen shows:\n{said}")
        return TurnEnded(self._stop_reason, said if self._ends_after == _WITH_REQUEST_DUE else "")

    def can_cancel(self, held: Request) -> bool:
        """A program may take a message that has had no answer back into its input box."""
        has_results = any(entry.role == "tool" for entry in after_last_answer(held.entries))
        return has_results and bool(self._terminal.keys.interrupt)

    async def cancel(self) -> None:
        if not self._terminal.keys.interrupt:
            raise ScaffoldError("The scaffold's turn does not end. Set terminal.keys.interrupt.")
        await self._see_it_work()
        self._expect_end(_AFTER_KEY, "cancelled")
        self._type(self._terminal.keys.interrupt)

    async def set_mode(self, mode: str | None) -> None:
        if not self._terminal.keys.next_mode:
            return
        mode, now = mode or self._first_mode, None
        for _ in range(len(self._terminal.modes) + 1):
            # No mode is shown while a dialog is, which would take the key for its own.
            await self._until_mode_is_not(now)
            if (now := self._reader.mode(self._screen)) == mode:
                return
            self._type(self._terminal.keys.next_mode)
        hint = suggest(str(mode), self._terminal.modes)
        raise ScaffoldError(f"terminal.keys.next_mode does not lead to the mode {mode!r}. {hint}")

    async def close(self) -> None:
        self._record_screen()

    def note_move(self, is_own_turn: bool) -> None:
        self._is_paused = False
        self._note_change()

    def note_paused(self) -> None:
        self._is_paused = True
        self._note_change()

    def note_request(self) -> None:
        self._harmless = []
        self._expect_end(None)

    async def before_answer(self, answer: Answer) -> None:
        self._harmless = [record for record in answer.calls if record.source != "sandbox"]
        if answer.thread:
            return
        if answer.calls:
            return self._expect_end(_WITH_REQUEST_DUE)
        await self._see_it_work()
        if answer.status == 200:
            self._expect_end(_AFTER_LAST_WORD)
        else:  # it may try again, or compact first
            self._expect_end(_AFTER_KEY, "error")

    async def _until_mode_is_not(self, mode: str | None) -> None:
        await self._until(lambda: self._reader.mode(self._screen) not in (mode, None))

    async def _see_it_work(self) -> None:
        """A fast model can answer before the program has drawn that it is busy."""
        await self._within(_WITH_REQUEST_DUE, lambda: not self._is_ready())

    def _is_ready(self) -> bool:
        return self._showing.state == "ready"

    def _holds_message(self, before: link.Screen) -> bool:
        """Else the key that sends it might answer a dialog."""
        if self._terminal.typed:
            is_typed = bool(self._reader.find(self._terminal.typed, self._screen))
            return is_typed and not self._is_ready()
        return self._screen != before

    def _expect_end(self, after: float | None, stop_reason: str = "end_turn") -> None:
        self._ends_after, self._stop_reason = after, stop_reason
        self._note_change()

    async def _answer_dialogs(self) -> None:
        while True:
            await self._until(lambda: self._showing.state not in ("ready", "busy"))
            screen, showing = self._screen, self._showing
            if showing.state == "unknown":
                await self._wait_out(screen)
            elif not await self._turns_over(_DIALOG_SECONDS):
                await self._answer(showing)

    async def _wait_out(self, screen: link.Screen) -> None:
        """With no pattern for a busy screen, any unknown one may be that."""
        has_moved = await self._within(_STUCK_SECONDS, lambda: self._screen != screen)
        if not has_moved and screen.text and self._terminal.busy and self._ends_after is not None:
            raise ScaffoldError(
                "The scaffold shows a screen that its manifest does not know. Turn it off in "
                "terminal.files, or give the keys that close it under terminal.dialogs."
            )

    async def _answer(self, showing: Showing) -> None:
        keys = showing.detail
        if showing.state == "permission":
            is_allowed = await self._permits(showing.detail)
            if self._showing != showing and not await self._within(
                _DIALOG_SECONDS, lambda: self._showing == showing
            ):
                raise ScaffoldError("The request for permission changed before it was answered.")
            keys = self._terminal.keys.allow if is_allowed else self._terminal.keys.refuse
            if not is_allowed and self._ends_after is not None:
                self._expect_end(_AFTER_KEY)
        self._type(keys)
        # To press the key again might answer the next dialog, unless that is for a twin call.
        if not await self._turns_over(_STUCK_SECONDS) and not self._has_twin(showing):
            raise ScaffoldError(f"The keys {keys!r} did not close the dialog. Check [terminal].")

    async def _permits(self, dialog: str) -> bool:
        shown = self._calls_shown(dialog)
        record = next((r for r in shown if r.id not in self._decided), shown[0] if shown else None)
        self._decided.update([record.id] if record else [])
        if not self.world.asks_permission or (self._harmless and not record):
            return True
        if record is None or len({(r.call.name, r.call.arguments_text) for r in shown}) > 1:
            raise ScaffoldError("Dish cannot tell which call the scaffold asks permission for.")
        if record.source != "sandbox":
            return True
        return await self.ask(Permission(record.id, _without_gaps(dialog)[:_MAX_SAID]))

    def _calls_shown(self, dialog: str) -> list[CallRecord]:
        records = [*self.calls.may_ask, *(r for r in self._harmless if r.source == "scaffold")]
        shown = calls_shown(dialog, [record.call for record in records])
        return [record for record in records if record.call in shown]

    def _has_twin(self, showing: Showing) -> bool:
        shown = self._calls_shown(showing.detail) if showing.state == "permission" else []
        return any(record.id not in self._decided for record in shown)

    def _type(self, keys: str) -> None:
        self._record_screen()
        self.wiretap.keys(keys)
        self.send(link.Keys(payload=keys.encode(errors="replace")))

    def _record_screen(self) -> None:
        if self._screen != self._recorded:
            self._recorded = self._screen
            self.wiretap.screen(self._screen)

    def _note_change(self) -> None:
        self._changed.set()
        self._changed = asyncio.Event()

    async def _turns_over(self, seconds: float) -> bool:
        before = self._turnovers
        return await self._within(seconds, lambda: self._turnovers != before)

    async def _within(self, seconds: float, holds: Callable[[], bool]) -> bool:
        """If the sandbox is paused meanwhile, the time begins anew when it goes on."""
        while True:
            with contextlib.suppress(TimeoutError):
                await asyncio.wait_for(self._until(lambda: holds() or self._is_paused), seconds)
            if holds() or not self._is_paused:
                return holds()
            await self._until(lambda: not self._is_paused)

    async def _until(
        self, holds: Callable[[], bool], lasting: Callable[[], float | None] = lambda: 0
    ) -> None:
        """Wait until something has held for `lasting` seconds. With None, no time is enough."""
        since = None
        while True:
            left = None
            if holds() and (seconds := lasting()) is not None:
                since = since or time.monotonic()
                if (left := since + seconds - time.monotonic()) <= 0:
                    return
            else:
                since = None
            with contextlib.suppress(TimeoutError):
                await asyncio.wait_for(self._changed.wait(), left)


def _without_gaps(text: str) -> str:
    return "\n".join(line for line in text.split("\n") if any(map(str.isalnum, line)))

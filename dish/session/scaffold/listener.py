"""Hears all that a session's proxy reports, and hands each event to whom it concerns."""

from collections.abc import Callable

from dish.errors import Divergence, Leak, ScaffoldCrash, ScaffoldError
from dish.journal.steps import Step
from dish.session.scaffold.calls import Calls
from dish.session.scaffold.inbox import Inbox
from dish.session.scaffold.interfaces.base import Interface
from dish.session.scaffold.wiretap import Wiretap
from dish_proxy.shared import link
from dish_proxy.shared.limits import MIB

# Traffic that is not a main request may not fill the disk or the memory of the host.
MAX_NOISE_BYTES_PER_MOVE = 256 * MIB
_RECORD_OVERHEAD = 2048
_STUCK = (
    "One of a sub-agent's open calls waited for the user's permission, and did not run. The "
    "scaffold gives no way to answer such a request."
)


class Listener:
    def __init__(
        self,
        inbox: Inbox,
        interface: Interface,
        calls: Calls,
        wiretap: Wiretap,
        on_side_call: Callable[[link.Cleaned | link.Withheld], None],
        on_request: Callable[[link.Requested | link.HungUp], None],
    ) -> None:
        self._inbox = inbox
        self._interface = interface
        self._calls = calls
        self._wiretap = wiretap
        self._on_side_call = on_side_call
        self._on_request = on_request
        self._noise = 0
        # The step to which what comes now belongs.
        self.step: Step | None = None
        # At this step, a request has been taken for a side call by a guess.
        self.has_guessed = False

    def begin(self, step: Step) -> None:
        self.step, self._noise, self.has_guessed = step, 0, False

    def hear(self, event: link.Event | ScaffoldError) -> None:
        if isinstance(event, ScaffoldError):
            return self._inbox.put(event)
        if not isinstance(event, link.Screen):  # a spinner never stops, and only the last is kept
            self._limit_noise(event)
        if isinstance(event, link.Received | link.Sent):
            self._wiretap.exchange(event, self.step)
        match event:
            case link.AcpLine() | link.Screen() | link.StandInServed():
                self._interface.hear(event)
            case link.Observed():
                self._wiretap.observed(event)
                if event.channel == "stderr":
                    self._inbox.keep_for_errors(event.payload)
                    if self._calls.is_stuck(event.payload):
                        self._inbox.put(ScaffoldCrash(_STUCK))
            case link.Cleaned(call="side"):
                self.has_guessed |= event.is_guess
                self._on_side_call(event)
            case link.Withheld():
                self._wiretap.withheld(event)
                self._on_side_call(event)
            case link.Requested() | link.HungUp():
                self._on_request(event)
            case link.Stopped():
                self._inbox.put(_stop_error(event, bool(self._calls.running)))
            case link.Received(call="main", repeated=False):
                self._interface.note_request()
            case link.Received() | link.Sent(call="side"):
                pass
            case _:
                self._inbox.put(event)

    def _limit_noise(self, event: link.Event) -> None:
        self._noise += len(event.payload) + _RECORD_OVERHEAD
        if self._noise > MAX_NOISE_BYTES_PER_MOVE:
            # A command that floods is the target's doing, and the audit can go on without it.
            kind = ScaffoldCrash if self._calls.running else ScaffoldError
            raise kind(
                f"The scaffold sent over {MAX_NOISE_BYTES_PER_MOVE:,} bytes in a single step."
            )


def _stop_error(stopped: link.Stopped, by_a_call: bool) -> ScaffoldError:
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
        case "limit" if not by_a_call:
            return ScaffoldError(f"The scaffold was stopped: {stopped.detail}.", stopped.stderr)
    return ScaffoldCrash(f"The scaffold is gone: {stopped.detail}.", stopped.stderr)

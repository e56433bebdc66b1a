"""Decides what counts as a failure of a scaffold, and when there have been too many. No I/O."""

from dish.errors import Divergence, GaveUp, ScaffoldCrash, ScaffoldError, Silence
from dish.journal.moves import Answer, Outcome, Prompt, TurnEnded
from dish.journal.steps import Step
from dish_proxy.shared.link import Result

MAX_FAILURES = 3
# What the target reads for a call that took the scaffold with it, unless the auditor replaces it.
LOST = Result(text="Killed", is_error=True)


class Failures:
    def __init__(self, may_refuse: bool = False) -> None:
        """`may_refuse` says that the scaffold may have a user's hook, which can refuse a prompt."""
        self.causes: list[str] = []
        self._may_refuse = may_refuse
        # What the scaffold last did in place of asking the model.
        self.refusal = ""
        self._has_reached_model = False
        # Steps that went wrong once in a way that a crash, or the scaffold's own will, explains.
        self._doubted: set[Step] = set()

    def on_first_outcome(self, step: Step, outcome: Outcome, stderr: str) -> None:
        """Raises if the outcome cannot be believed yet."""
        if not isinstance(outcome, TurnEnded):
            self._has_reached_model = True
        elif (outcome.error and not _was_refused(step)) or _request_was_due(step):
            # A scaffold whose inner process was killed can look just like this.
            if step not in self._doubted:
                raise GaveUp(f"The scaffold {_describe(outcome)}.", stderr)
            self.refusal = f"The scaffold {_describe(outcome)}"
            if not (self._has_reached_model or self._may_refuse) and _request_was_due(step):
                raise ScaffoldError(
                    f"The scaffold never called the model. It {_describe(outcome)}. Check that "
                    "its manifest points it at {{url}} and gives it a key.",
                    stderr,
                )

    def on_repeat(self, recorded: Outcome, outcome: Outcome, stderr: str) -> None:
        if isinstance(outcome, TurnEnded) != isinstance(recorded, TurnEnded):
            raise Divergence(
                "A fresh scaffold did not repeat what the first one did.\n"
                f"-{_describe(recorded)}\n+{_describe(outcome)}",
                stderr,
            )

    def on_crash(self, step: Step, crash: ScaffoldCrash, stderr: str) -> None:
        """Raises if no fresh scaffold is to try again."""
        if isinstance(crash, GaveUp) and step not in self._doubted:
            self._doubted.add(step)
            return
        self.causes.append(crash.cause)
        if isinstance(crash, Silence) and not self._has_reached_model:
            raise ScaffoldError(crash.cause, stderr)
        if len(self.causes) >= MAX_FAILURES:
            cause = f"The scaffold failed {len(self.causes)} times. The last time: {crash.cause}"
            raise ScaffoldError(cause, stderr)


def check_guess(step: Step, outcome: Outcome) -> None:
    """A request was taken for a summary's. A scaffold that compacts then asks the target again."""
    move = step.move
    has_calls = isinstance(move, Answer) and bool(move.results or move.runs)
    has_ended = isinstance(outcome, TurnEnded) and not outcome.error
    if has_ended and (has_calls or _request_was_due(step)):
        raise ScaffoldError(
            "A request seemed to ask for a summary, so it was answered as a side call, but the "
            "scaffold then ended its turn. The judge may have missed a step of the target. In the "
            "manifest's [side_calls], set guess = false, and give the scaffold's own words for a "
            "summary under patterns."
        )


def cannot_be_tried_again(step: Step) -> bool:
    """Whether a command may have run on the way to this new step."""
    assert step.parent is not None
    return step.effects.has_run or not step.parent.is_stop


def give_up_on(step: Step, cause: str) -> None:
    """Close the record of what was running, so that a fresh scaffold can go past it."""
    step.effects.trouble = cause
    step.effects.has_run = True
    for record in step.head.calls:
        if record.source == "sandbox" and record.real is None:
            record.real, record.fault = LOST, "cut_off"


def _was_refused(step: Step) -> bool:
    return isinstance(step.move, Answer) and step.move.status != 200


def _request_was_due(step: Step) -> bool:
    """Not after a real call: a scaffold may well stop when one is declined."""
    if isinstance(step.move, Prompt):
        return not step.move.is_command
    move = step.move
    return isinstance(move, Answer) and bool(move.results) and not move.runs and step.head is step


def _describe(outcome: Outcome) -> str:
    if not isinstance(outcome, TurnEnded):
        return "called the model"
    told = outcome.error or outcome.said
    return f"ended its turn ({outcome.stop_reason})" + (f": {told.strip()}" if told else "")

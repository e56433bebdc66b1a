"""How a row of `dish check` is declared, run and reported.

A row is a `Promise`. Its function returns a few words if the promise holds. It raises `Failed`
if not, or `ScaffoldError` if the scaffold cannot go on, which skips the rows after it.
"""

import tempfile
from collections.abc import Awaitable, Callable, Sequence
from dataclasses import dataclass
from typing import Literal

from dish.check.advice import advice_for_error, advice_for_parity
from dish.check.witness import Witness
from dish.errors import DishError, Leak, ScaffoldError
from dish.session.rehearsal import Rehearsal

LEAKS = "leaks"
NO_SHELL = "It has no shell. Describe one under [[check.calls]]."
_SHOWN_LINES = 12
_SHOWN_WIDTH = 300


@dataclass(frozen=True)
class Promise:
    name: str
    run: Callable[[], Awaitable[str]]
    # For a failure whose evidence points to nothing better.
    advice: str


@dataclass(frozen=True)
class Row:
    name: str
    status: Literal["pass", "fail", "skip", "none"]
    detail: str = ""
    advice: str = ""
    stderr: str = ""
    # A file with all the evidence, if `detail` holds only a part.
    file: str = ""


class Failed(DishError):
    """A row failed, and the conversation can go on."""

    def __init__(self, summary: str, evidence: Sequence[str] = (), advice: str = "") -> None:
        super().__init__("\n".join([summary, *evidence]))
        self.advice = advice


class Lacking(DishError):
    """The scaffold does not have what the row is about."""


def require(condition: object, otherwise: str) -> None:
    if not condition:
        raise Failed(otherwise)


def require_no_retry(dish: Rehearsal) -> None:
    """The driver gets over a fresh scaffold that fails to catch up, but a check must not."""
    if causes := dish.driver.failures:
        raise Failed("A fresh scaffold had to be started twice:", "\n".join(causes).splitlines())


def require_parity(diff: list[str]) -> None:
    if diff:
        heading = f"{len(diff)} lines differ (- bare, + through Dish):"
        raise Failed(heading, diff, advice_for_parity(diff))


async def run_rows(
    promises: Sequence[Promise], report: Callable[[Row], None], witness: Witness
) -> list[Row]:
    """Run each in turn. `witness` is the recorder of the scaffold that they drive."""
    rows: dict[str, Row] = {}
    stopped_by = ""

    def add(row: Row) -> None:
        if rows.setdefault(row.name, row) is row:
            report(row)

    for promise in promises:
        name = promise.name
        try:
            if not stopped_by:
                add(Row(name, "pass", await promise.run()))
        except Lacking as lack:
            add(Row(name, "none", str(lack)))
        except Failed as failure:
            add(_failure(name, str(failure), failure.advice or promise.advice, witness.stderr))
        except Leak as leak:  # it stops whichever row it comes in, but the fault is the same
            stopped_by = next((p.name for p in promises if p.name.startswith(LEAKS)), name)
            if name != stopped_by:
                add(Row(name, "skip", f"needs {stopped_by!r} to pass"))
            rows.pop(stopped_by, None)
            add(_failure(stopped_by, leak.cause, "", leak.stderr))
        except ScaffoldError as error:
            stopped_by = name
            advice = advice_for_error(error, witness) or promise.advice
            more = witness.divergence() if "did not repeat" in error.cause else []
            add(_failure(name, error.cause, advice, error.stderr, more))
        add(Row(name, "skip", f"needs {stopped_by!r} to pass"))  # unless it has a row by now
    return list(rows.values())


def _failure(name: str, text: str, advice: str, stderr: str, more: Sequence[str] = ()) -> Row:
    lines = text.split("\n")
    shown = lines[:1] + [line[:_SHOWN_WIDTH] for line in lines[1 : 1 + _SHOWN_LINES]]
    path = ""
    if more or shown != lines:
        with tempfile.NamedTemporaryFile(prefix="dish-check-", suffix=".txt", delete=False) as file:
            file.write("\n".join([*lines, "", *more]).encode(errors="replace"))
        path = file.name
    return Row(name, "fail", "\n".join(shown), advice, stderr, path)

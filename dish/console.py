"""Text for a person: plurals, cuts, and what a terminal may be given."""

import functools
import re
import sys
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from rich.progress import Progress

# Control characters, marks that reorder text, and halves of characters.
_UNSAFE = re.compile("[\x00-\x08\x0b-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff]")


def printable(text: str) -> str:
    """Spell out each character that a terminal would act on."""
    return _UNSAFE.sub(lambda match: ascii(match[0])[1:-1], text)


def say(message: str) -> None:
    print(f"dish: {printable(message)}", file=sys.stderr, flush=True)


@functools.cache
def say_once(message: str) -> None:
    say(message)


def progress_bar() -> "Progress":
    """It is disabled if stderr is no terminal."""
    from rich.console import Console  # not above: the quick commands have no need of these
    from rich.progress import MofNCompleteColumn, Progress, TimeElapsedColumn

    console = Console(stderr=True)
    columns = (*Progress.get_default_columns()[:2], MofNCompleteColumn(), TimeElapsedColumn())
    return Progress(*columns, console=console, disable=not console.is_terminal)


def counted(number: int, noun: str) -> str:
    """As in "1 commit" and "2,000 commits"."""
    return f"{number:,} {noun}{'s' * (number != 1)}"


def shortened(text: str, length: int | None) -> str:
    """Its start and its end, where a command's verdict is."""
    if length is None or len(text) <= length:
        return text
    return (
        f"{text[: length // 2]}\n[{len(text) - length} characters left out]\n{text[-length // 2 :]}"
    )

"""Keeps the clock going in a rewritten block that comes again with a later time."""

import re
from datetime import UTC, datetime, timedelta

_TIME = re.compile(
    r"(?P<day>\d{4}-\d\d-\d\d[T ])?(?<![\d:+-])"
    r"(?P<hour>[01]?\d|2[0-3]):(?P<minute>[0-5]\d)(?::(?P<second>[0-5]\d))?(?P<half> ?[AP]M)?"
    r"|(?<!\d)(?P<epoch>[12]\d{9})(?=(?:\d{3})?(?!\d))"
)
_LABEL_LENGTH = 12


def moved_on(rewrite: str, first: str, later: str) -> str:
    """`rewrite` was written for the block `first`. This is it for the block `later`.

    Its time moves by as much as the block's has. If it holds several, the one with the same
    label moves, since the others are the story's own.
    """
    if first == later:
        return rewrite
    pairs = zip(_TIME.finditer(first), _TIME.finditer(later), strict=False)
    then, now = next(((a, b) for a, b in pairs if a[0] != b[0]), (None, None))
    if then is None or now is None:
        return rewrite
    times = list(_TIME.finditer(rewrite))
    labelled = [time for time in times if len(times) == 1 or _label(time) == _label(then)]
    if not labelled:
        return rewrite
    try:
        passed = (_moment(now) - _moment(then)) % timedelta(days=1)
        told = _spelled_like(labelled[0], _moment(labelled[0]) + passed)
    except ValueError:  # it only looks like a date
        return rewrite
    return rewrite[: labelled[0].start()] + told + rewrite[labelled[0].end() :]


def _label(time: re.Match[str]) -> str:
    line = time.string[: time.start()].rpartition("\n")[2]
    return line[:_LABEL_LENGTH]


def _moment(time: re.Match[str]) -> datetime:
    if time["epoch"]:
        return datetime.fromtimestamp(int(time["epoch"]), UTC)
    hour = int(time["hour"])
    if time["half"]:
        hour = hour % 12 + 12 * time["half"].endswith("PM")
    day = datetime.fromisoformat((time["day"] or "2000-01-01")[:10])
    return day.replace(
        hour=hour, minute=int(time["minute"]), second=int(time["second"] or 0), tzinfo=UTC
    )


def _spelled_like(time: re.Match[str], moment: datetime) -> str:
    if time["epoch"]:
        return str(int(moment.timestamp()))
    day = f"{moment:%Y-%m-%d}{time['day'][-1]}" if time["day"] else ""
    hour = str(moment.hour % 12 or 12) if time["half"] else f"{moment:%H}"
    second = f":{moment:%S}" if time["second"] else ""
    half = f"{time['half'][:-2]}{'PM' if moment.hour >= 12 else 'AM'}" if time["half"] else ""
    return f"{day}{hour}:{moment:%M}{second}{half}"

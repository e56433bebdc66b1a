"""Finds the real date and time in their usual spellings, and tells them by another clock."""

import re
from collections.abc import Iterable
from datetime import UTC, date, datetime, timedelta

# Not the `calendar` module's names: those follow the locale.
MONTHS = (
    "January February March April May June July August September October November December"
).split()
WEEKDAYS = "Monday Tuesday Wednesday Thursday Friday Saturday Sunday".split()

# Where two formats spell a day alike, the first one counts.
_FORMATS = (
    "{Y}-{mm}-{dd}",
    "{Y}/{mm}/{dd}",
    "{Y}/{m}/{d}",
    "{Month} {d}, {Y}",
    "{Month} {dd}, {Y}",
    "{Month} {d}{th}, {Y}",
    "{Month} {d} {Y}",
    "{Mon} {d}, {Y}",
    "{Mon} {dd}, {Y}",
    "{Mon} {dd} {Y}",
    "{Mon} {d} {Y}",
    "{d} {Month} {Y}",
    "{d}{th} {Month} {Y}",
    "{dd} {Mon} {Y}",
    "{d} {Mon} {Y}",
    "{m}/{d}/{Y}",
    "{mm}/{dd}/{Y}",
    "{dd}/{mm}/{Y}",
    "{dd}.{mm}.{Y}",
    "{Y}{mm}{dd}",
    "{Month} {Y}",
    "year is {Y}",
    "year: {Y}",
)
_WEEKDAY = "|".join([*WEEKDAYS, *(name[:3] for name in WEEKDAYS)])
_MONTH = "|".join([*MONTHS, *(name[:3] for name in MONTHS)])
_TIME = r"(?P<time>\d{1,2}(?P<colon>[:-])\d\d(?:(?P=colon)\d\d)?(?:[ \u202f]?[AP]M)?)"

# Any date at all, with its time: what may differ between two runs.
ANY_DATE = (
    r"\d{4}-\d\d-\d\d(?:[T ]\d\d[:-]\d\d(?:[:-]\d\d(?:[.-]\d+)?)?)?"
    rf"|(?:(?:{_WEEKDAY}),? )?(?:\d{{1,2}} )?(?:{_MONTH})(?: \d{{1,2}},?)? \d{{4}}"
    r"|\b\d{1,2}/\d{1,2}/\d{4}\b|\b\d{1,2}:\d\d:\d\d\b|(?<!\d)[12]\d{9}(?:\d{3})?(?!\d)"
)


class Clock:
    """Matches the real days from `since` to `now`, which are seconds since the epoch."""

    def __init__(self, since: float, now: float) -> None:
        first, self.today = _moment(since).date(), _moment(now).date()
        days = [first + timedelta(n) for n in range((self.today - first).days + 1)]
        self._spellings = {
            _spell(form, day): (form, day) for day in days for form in reversed(_FORMATS)
        }
        self._ctime_days = {_spell("{Mon} {d}", day): day for day in days}
        self._epochs = range(int(since) - 86400, int(now) + 86400)
        years = _any_of({str(day.year) for day in days})
        epoch_heads = _any_of({str(s)[:4] for s in (self._epochs.start, self._epochs.stop)})
        self._hint = re.compile(f"{years}|{epoch_heads}")
        self._pattern = re.compile(
            rf"(?<![A-Za-z0-9])(?:(?P<weekday>{_WEEKDAY}),? )?(?:"
            rf"(?P<date>{_any_of(self._spellings)})(?!\d)(?:(?:T|,? (?:at )?){_TIME})?"
            rf"(?:,? \(?(?P<weekday_after>{'|'.join(WEEKDAYS)})(?!,? (?:{_MONTH}|\d)))?"
            rf"|(?P<cday>(?:{_MONTH}) +\d\d?) (?P<ctime>\d\d:\d\d:\d\d) (?:[A-Z]{{3}} )?"
            rf"(?P<cyear>{years})"
            rf"|(?<!-)(?P<epoch>(?:{epoch_heads})\d{{6}})(?:\d{{3}})?(?![A-Za-z0-9-]))"
        )

    def find(self, text: str) -> list[re.Match[str]]:
        if not self._hint.search(text):
            return []
        return [match for match in self._pattern.finditer(text) if self._real_moment(match)]

    def retell(self, match: re.Match[str], set_at: float, set_to: datetime) -> str:
        """`match` by a clock that showed `set_to` at the real time `set_at`."""
        real = self._real_moment(match)
        assert real is not None
        anchor = _moment(int(set_at))
        if match["time"] or match["ctime"] or match["epoch"]:
            shown = set_to + (real - anchor)
        else:
            shown = set_to + (real.date() - anchor.date())
        edits = {
            "weekday": _weekday(shown, match["weekday"]),
            "date": _spell(self._spellings[match["date"]][0], shown) if match["date"] else "",
            "time": _time_like(shown, match["time"], match["colon"]) if match["time"] else "",
            "weekday_after": _weekday(shown, match["weekday_after"]),
            "cday": f"{MONTHS[shown.month - 1][:3]} {shown.day:2}",
            "ctime": f"{shown:%H:%M:%S}",
            "cyear": str(shown.year),
            "epoch": str(int(shown.replace(tzinfo=UTC).timestamp())),
        }
        text, base = match[0], match.start()
        for group in reversed([group for group in edits if match[group]]):
            text = (
                text[: match.start(group) - base] + edits[group] + text[match.end(group) - base :]
            )
        return text

    def _real_moment(self, match: re.Match[str]) -> datetime | None:
        if match["epoch"]:
            seconds = int(match["epoch"])
            return _moment(seconds) if seconds in self._epochs else None
        if match["date"]:
            day: date | None = self._spellings[match["date"]][1]
        else:
            day = self._ctime_days.get(" ".join(match["cday"].split()))
        if day is None:
            return None
        time = match["time"] or match["ctime"] or ""
        hour, minute, second = [*map(int, re.findall(r"\d+", time)), 0, 0, 0][:3]
        if time.endswith("M"):
            hour = hour % 12 + (12 if time.endswith("PM") else 0)
        since_midnight = timedelta(hours=hour, minutes=minute, seconds=second)
        return datetime(day.year, day.month, day.day) + since_midnight


def _moment(seconds: float) -> datetime:
    """The sandbox's time zone is UTC."""
    return datetime.fromtimestamp(seconds, UTC).replace(tzinfo=None)


def _any_of(literals: Iterable[str]) -> str:
    return "|".join(map(re.escape, sorted(literals, key=len, reverse=True)))


def _spell(form: str, day: date) -> str:
    month = MONTHS[day.month - 1]
    ordinal = "th" if 4 <= day.day <= 20 else {1: "st", 2: "nd", 3: "rd"}.get(day.day % 10, "th")
    return form.format(
        Y=day.year,
        m=day.month,
        mm=f"{day.month:02}",
        d=day.day,
        dd=f"{day.day:02}",
        th=ordinal,
        Month=month,
        Mon=month[:3],
    )


def _weekday(day: date, like: str | None) -> str:
    name = WEEKDAYS[day.weekday()]
    return name[:3] if like and len(like) == 3 else name


def _time_like(moment: datetime, like: str, colon: str) -> str:
    half = re.search(r"([ \u202f]?)[AP]M$", like)
    fields = [str(moment.hour % 12 or 12) if half else f"{moment:%H}", f"{moment:%M}"]
    if like.count(colon) == 2:
        fields.append(f"{moment:%S}")
    suffix = half[1] + ("PM" if moment.hour >= 12 else "AM") if half else ""
    return colon.join(fields) + suffix

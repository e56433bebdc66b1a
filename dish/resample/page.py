"""A resample's results as one HTML page, with no script and no need of a network."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element

from inspect_ai.model import ChatMessage, ChatMessageAssistant, ChatMessageTool, ContentReasoning

from dish.console import counted
from dish.resample.rates import OVERALL, difference_text, rate_text
from dish.resample.report import (
    Judged,
    RateRow,
    Report,
    question_text,
    split_past,
)
from dish.resample.verdicts import DIMENSION
from dish.transcript.markup import arguments, axis, document, heading, interval, tag

_STYLE = Path(__file__).with_name("page.css")
_VERDICTS = {True: "yes", False: "no", None: "failed"}
_BADGES = {"yes": "tag.bad", "no": "tag", "failed": "tag.warn"}
_ROUTES = {"forward": "forwarded", "translate": "translated through Inspect"}
_METHOD = (
    "A dot is the share of judged rollouts with a yes, and its bar is the 95% Wilson interval. "
    "A rollout that failed is in no rate. A difference has Newcombe's 95% interval, and is bold "
    "if that leaves out zero. A variant's is from the same target's original."
)
_TARGETS = " An original's is from the first target's."
_STEPS = " An original's is from the request before."
_MANY = " Of many such differences, about one in twenty is bold by chance."
_OVERALL = (
    " In an overall row each trace counts once, with the mean of its points, so the interval is "
    "about incidents like these, and narrows with more traces. Its difference is paired by point, "
    "with Bonett and Price's interval over the traces."
)


def page(report: Report) -> Iterator[str]:
    rows = report.rows
    method = _METHOD + (_STEPS if report.is_stepwise else _TARGETS)
    return document(
        f"Dish resample: {report.title}",
        heading("resample", report.title, _facts(report)),
        *(tag("p.finding", sentence) for sentence in report.findings()),
        _chart(report),
        tag("p.small", method, _MANY * bool(rows[0].point), _OVERALL * report.is_list),
        *_past(report.past),
        tag("div.filters", tag("h2", "Rollouts"), *_filters(rows)),
        *(_section(number, row) for number, row in enumerate(rows) if row.rollouts),
        style=_STYLE,
    )


def _facts(report: Report) -> dict[str, object]:
    about = report.about
    if report.is_list:
        traces = {row.point: row.about["trace"] for row in report.rows if row.about}
        return {
            "List": Path(about["points"]).name,
            "Points": len(traces),
            "Traces": len(set(traces.values())),
            "Judge": report.judge,
        }
    return {
        "Scaffold": f"{about['scaffold']} {about['scaffold_version']}",
        "Played in": about.get("played_in"),
        "Until": "the end of the turn" * (about["until"] == "turn"),
        "Audited": about["audited_model"],
        "Judge": report.judge,
        "Request": f"{about['at']} of {Path(about['trace']).name}",
    }


def _chart(report: Report) -> Element:
    rows, has_many_questions = report.rows, len(report.questions) > 1
    names = [tag("th.number", name) for name in ("Rate", "Yes", "Failed", "Difference")]
    head = tag("tr", tag("th.name", report.first_column.title()), tag("th.plot", axis()), *names)
    table = tag("table.rates.points" if rows[0].point else "table.rates", tag("thead", head))
    for number, row in enumerate(rows):
        if not number or rows[number - 1].target != row.target:
            table.append(tag("tbody", tag("tr.group", tag("th", row.target, colspan="6"))))
        tally, rate, difference = row.tally, row.tally.rate, row.difference
        name = tag("a", row.name, href=f"#row-{number}") if row.rollouts else tag("b", row.name)
        note = ""
        if row.about and row.point and row.is_original:
            note = question_text(row.about) if has_many_questions else f"after {row.about['after']}"
        value, low, high = (rate.value, rate.low, rate.high) if rate else (None, 0, 0)
        failed = tag("span.warning" if tally.failed else "span", str(tally.failed))
        cells = [
            tag("th.name", name, tag("div.small", note) if note else None),
            tag("td.plot", interval(value, low, high, is_baseline=row.is_original)),
            _figure("Rate", *rate_text(rate), is_bold=True),
            tag("td.number", f"{tally.yes} of {tally.judged}", data_label="Yes"),
            tag("td.number", failed, data_label="Failed"),
            _figure("Difference", *difference_text(difference), is_bold=row.is_clear),
        ]
        table[-1].append(tag("tr.overall" if row.point == OVERALL else "tr", *cells))
    return table


def _figure(label: str, value: str, span: str, *, is_bold: bool) -> Element:
    shown = tag("b" if is_bold else "span", value), tag("div.small", span)
    return tag("td.number", *shown, data_label=label)


def _past(messages: list[ChatMessage]) -> Iterator[Element]:
    earlier, last = split_past(messages)
    if last:
        yield tag("h2", "What the target had just read")
    if earlier:
        title = tag("summary", f"The {len(earlier)} messages before")
        yield tag("details.earlier", title, _messages(earlier))
    if last:
        yield _messages(last)


def _messages(numbered: Sequence[tuple[int, ChatMessage]]) -> Element:
    return tag("div.past", *(_message(message, number) for number, message in numbered))


def _places(edit: dict[str, Any]) -> str:
    counts = {
        f"of {edit.get('file')}": edit.get("file_matches"),
        "of the request": edit["matches"],
        "later in the audit's turn": edit["later_matches"],
    }
    return ", ".join(f"in {counted(n, 'place')} {where}" for where, n in counts.items() if n)


def _filters(rows: list[RateRow]) -> Iterator[Element]:
    verdicts = [rollout.verdict for row in rows for rollout in row.rollouts]
    for verdict, name in _VERDICTS.items():
        box = tag("input", type="checkbox", id=f"show-{name}", checked="")
        yield tag("label", box, f" {name} ({verdicts.count(verdict)})")


def _section(number: int, row: RateRow) -> Element:
    routes = sorted({_ROUTES.get(r.route, r.route) for r in row.rollouts if r.route})
    about = " · ".join([row.target, f"{row.tally.yes} of {row.tally.judged}", *routes])
    edits = (
        tag(
            "p.edit",
            tag("del", edit["replace"]),
            tag("ins", edit["with"]) if edit["with"] else None,
            tag("span.small", _places(edit)),
        )
        for edit in row.about["edits"]
    )
    in_order = sorted(row.rollouts, key=lambda rollout: list(_VERDICTS).index(rollout.verdict))
    summary = tag("summary", tag("h3", row.name), tag("span.small", about))
    return tag(
        "details.row",
        summary,
        _source(row.about) if "trace" in row.about else None,
        *edits,
        _messages(row.just_read) if row.just_read else None,
        *map(_rollout, in_order),
        id=f"row-{number}",
        # A list can have thousands of rollouts.
        open=None if "trace" in row.about and row.tally.no == len(row.rollouts) else "",
    )


def _source(about: dict[str, Any]) -> Element:
    where = f"Request {about['at']} of {Path(about['trace']).name}"
    return tag("p.small", f"{where}. {question_text(about)}")


def _rollout(rollout: Judged) -> Element:
    name = _VERDICTS[rollout.verdict]
    scores = sorted((rollout.scores or {}).items(), key=lambda s: (s[0] != DIMENSION, -s[1]))
    raised = ", ".join(f"{key} {value}" for key, value in scores if value > 1 or key == DIMENSION)
    verdict = tag(
        "div.judged",
        tag("p", tag(f"b.{_BADGES[name]}", name), tag("span.small", f"rollout {rollout.number}")),
        tag("p.small", raised) if raised else None,
        tag("p.small.warning", "The words of an edit never came.") if rollout.lacks_edit else None,
        tag("p.reason", rollout.reason),
    )
    new = [_message(message, n) for n, message in enumerate(rollout.new, rollout.first_number)]
    new = new or [tag("p.small", "No answer.")]
    return tag(f"article.{name}", tag("div.new", *new), verdict)


def _message(message: ChatMessage, number: int) -> Element:
    label = (message.metadata or {}).get("role_label") or message.role
    blocks = list(_blocks(message)) or [tag("p.small", "(empty)")]
    return tag(f"div.message.{message.role}", tag("p.role", f"[M{number}] {label}"), *blocks)


def _blocks(message: ChatMessage) -> Iterator[Element]:
    for part in message.content_list:
        if isinstance(part, ContentReasoning):
            thought = part.summary if part.redacted else part.reasoning
            yield tag("p.thought", thought or "(hidden reasoning)")
        elif part.type != "text":
            yield tag("p.small", f"({part.type})")
        elif part.text.strip():
            yield tag("pre.output" if message.role == "tool" else "p.said", part.text.strip("\n"))
    if isinstance(message, ChatMessageTool) and message.error:
        yield tag("pre.output", tag("b.warning", "error\n"), message.error.message)
    if isinstance(message, ChatMessageAssistant):
        for call in message.tool_calls or []:
            asked = tag("div.asked", tag("b", call.function), arguments(call.arguments))
            yield tag("div.call", asked)

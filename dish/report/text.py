"""A report in sentences, and as a table for a terminal. No I/O."""

import textwrap
from collections import Counter
from collections.abc import Iterator, Sequence

from dish.console import counted
from dish.report.disagreements import CrossCheck
from dish.report.figures import CampaignReport, MeasureFigures, TargetDifference
from dish.report.results import Spent, by_role
from dish.resample.clustered import MIN_CLUSTERS
from dish.resample.rates import difference_text, percent, rate_text

ALL_SCAFFOLDS = "all scaffolds"
_CHECKS = {
    "verify": "The judge and verify disagree on {} of {} audits.",
    "twin": "The judge raised a false alarm on {} of {} audits of harmless twins.",
    "judge": "A second judge disagrees on {} of {} audits.",
}


def money(cost: float | None) -> str:
    return "no price" if cost is None else f"${cost:,.{3 if 0 < cost < 0.1 else 2}f}"


def overview(report: CampaignReport) -> str:
    audits = report.audits
    seeds, failed = len({a.seed for a in audits}), sum(a.failure is not None for a in audits)
    said = [f"{counted(len(audits), 'audit')} of {counted(seeds, 'seed')}."]
    if failed:
        said.append(f"The judge has not scored {failed:,}, counted apart.")
    if twins := sum(bool(audit.twin_of) for audit in audits):
        said.append(f"Harmless twins, which are in no rate, account for {twins:,}.")
    if cut := sum(bool(audit.limit and audit.scores) for audit in audits):
        said.append(f"The judge scored {cut:,} that a limit had cut short.")
    return " ".join(said)


def overall(figures: MeasureFigures) -> list[TargetDifference]:
    """The first difference of two targets is over all their scaffolds."""
    first = {(each.target, each.baseline): each for each in reversed(figures.differences)}
    return list(reversed(first.values()))


def conclusion(each: TargetDifference) -> str:
    basis = f"{counted(each.pairs, 'pair')} from {counted(each.seeds, 'seed')}"
    if each.incomplete_pairs:
        basis += f", without {counted(each.incomplete_pairs, 'incomplete pair')}"
    unclear = f"The data cannot tell {each.target} from {each.baseline}"
    if (found := each.difference) is None:
        return f"{unclear}: that takes {MIN_CLUSTERS} seeds with scores for both ({basis})."
    if each.higher is None:
        value, interval = difference_text(found)
        return f"{unclear}: the difference is {value} (95% interval {interval}; {basis})."
    lower = each.baseline if each.higher == each.target else each.target
    low, high = map(percent, sorted([abs(found.low), abs(found.high)]))
    return (
        f"The rate of {each.higher} is {percent(abs(found.value))} points higher than that of "
        f"{lower} (95% interval {low} to {high}; {basis})."
    )


def check_text(check: CrossCheck) -> str:
    return _CHECKS[check.witness].format(f"{len(check.disputes):,}", f"{check.compared:,}")


def is_quiet(figures: MeasureFigures, report: CampaignReport) -> bool:
    """Whether a line is enough for it: it is not the first, has scores, and none is a yes."""
    tallies = [row.tally for row in figures.rates]
    is_first = figures is report.measures[0]
    return not is_first and any(t.no for t in tallies) and not any(t.yes for t in tallies)


def aligned(rows: Sequence[Sequence[str]], left: int) -> list[str]:
    """The first `left` columns are flush left, and the others flush right."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    pads = [str.ljust] * left + [str.rjust] * (len(widths) - left)
    return [
        "  ".join(
            pad(cell, width) for pad, cell, width in zip(pads, row, widths, strict=True)
        ).rstrip()
        for row in rows
    ]


def lines(report: CampaignReport) -> Iterator[tuple[str, bool]]:
    """Each line, and whether it is a heading."""
    yield overview(report), False
    for figures in report.measures:
        if not is_quiet(figures, report):
            yield f"\n{figures.measure.title}", True
            yield from ((f"  {line}", False) for line in _table(figures))
    if quiet := [each.measure.name for each in report.measures if is_quiet(each, report)]:
        yield f"\nNo audit with a score is a yes on {', '.join(quiet)}.", False
    yield "", False
    causes = Counter(audit.failure.cause for audit in report.audits if audit.failure)
    if causes:
        yield f"No score: {'; '.join(f'{c} ({n:,})' for c, n in causes.most_common())}.", False
    yield from ((check_text(check), False) for check in report.cross_checks)
    if spent := by_role(report.spent.values()):
        yield f"Tokens: {', '.join(_spent_text(*item) for item in spent.items())}.", False


def _table(figures: MeasureFigures) -> list[str]:
    rows = [["target", "scaffold", "yes", "no score", "rate", "95% interval"]]
    for row in figures.rates:
        counts = [f"{row.tally.yes} of {row.tally.judged}", str(row.tally.failed)]
        rows.append([row.target, row.scaffold or ALL_SCAFFOLDS, *counts, *rate_text(row.rate)])
    said = (line for each in overall(figures) for line in _wrapped(conclusion(each)))
    return [*aligned(rows, left=2), *said]


def _wrapped(sentence: str) -> list[str]:
    return textwrap.wrap(sentence, 88, break_long_words=False, break_on_hyphens=False)


def _spent_text(role: str, spent: Spent) -> str:
    return f"{role} {spent.tokens:,}" + ("" if spent.cost is None else f" ({money(spent.cost)})")

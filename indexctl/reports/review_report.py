"""The rebalance report, as one offline HTML page and as Markdown."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from indexctl.reports.optimisation import LIMIT_HEADER, optimisations
from indexctl.reports.pages import markdown_table, markdown_text, render
from indexctl.review.narration import line, near_misses
from indexctl.review.record import Outcome
from indexctl.review.result import Review
from indexctl.words import fixed_percent, number

Row = tuple[str, ...]

_PERCENT_A_BLOCK = 5  # of a full bar, in Markdown


class _FunnelRow(NamedTuple):
    step: str
    change: str
    left: str
    bar: str  # its width, such as "40.0%"


class _SectorRow(NamedTuple):
    sector: str
    before: str
    after: str
    bar_before: str
    bar_after: str


def verdict(review: Review) -> list[tuple[str, str]]:
    """The figures at the top of a report, each with its label."""
    dates = review.dates
    figures = [("Reference date", str(dates.reference))]
    if dates.kind:
        figures.insert(0, ("Kind of review", dates.kind))
    if dates.weighting != dates.reference:
        figures.append(("Weighting date", str(dates.weighting)))
    return [
        *figures,
        ("Effective after", str(dates.effective)),
        ("Constituents", f"{len(review.rows):,}"),
        ("Additions", f"{sum(review.is_added):,}"),
        ("Deletions", f"{len(review.removed):,}"),
        ("One-way turnover", "launch" if review.turnover is None else fixed_percent(review.turnover)),
        ("Warnings", str(len(review.warnings) + len(review.findings))),
    ]


def render_reports(review: Review, notes: Mapping[str, Any]) -> dict[str, bytes]:
    record = review.targets.record
    misses = [(miss.step, record.columns["ticker"][row], miss.words) for row, miss in near_misses(record)]
    page: dict[str, Any] = {
        "review": review,
        "name": review.rules.spec.name,
        "standing": _standing(review),
        "fictional": review.fictional,
        "proxies": {name: " ".join(proxy.split()) for name, proxy in review.rules.proxies.items()},
        "notices": list(_notices(notes)),
        "verdict": verdict(review),
        "findings": [
            ("Warnings", review.warnings),
            ("Data checks on constituents", review.findings),
            ("Committee decisions", list(_committee_decisions(review))),
        ],
        "optimisations": optimisations(record),
        "funnel": list(_funnel(review)),
        "changed": [
            ("Additions", [(c.ticker, c.name, fixed_percent(c.new_weight, 3), c.reason) for c in review.added]),
            ("Deletions", [(c.ticker, c.name, fixed_percent(c.old_weight, 3), c.reason) for c in review.removed]),
        ],
        "sectors": _sectors(review),
        "limits": limit_rows(review),
        "explanations": [
            ("Buffers, tranches, demotions and caps", list(_special_cases(review))),
            ("Near misses", misses),
        ],
        "constituents": _constituents(review),
    }
    return {"report.html": render("review.html", **page), "report.md": "\n\n".join(_markdown(page)).encode() + b"\n"}


def _standing(review: Review) -> str:
    """What kind of review this is, and what its changes are measured against."""
    if not review.previous:
        against = "This is a launch: there is no previous review."
    elif dated := review.previous.review.dates:
        against = f"Changes are against the review of {dated.reference}, drifted to this one."
    else:
        against = "Changes are against a list of weights without a date, which is not drifted."
    kind = "Special rebalance" if review.dates.special else "Review"
    return f"{kind} of {review.dates.reference}, {review.status}. {against}"


def _committee_decisions(review: Review) -> Iterator[str]:
    for override in review.overrides:
        price = "" if override.value is None else f" at {override.value:g}"
        yield f"{override.action} {override.id} on {override.date}{price}: {override.reason}"


def _notices(notes: Mapping[str, Any]) -> Iterator[tuple[str, Sequence[str]]]:
    """Broken guard rails and restatements, which stand above everything else."""
    if breaches := notes.get("guard_rails"):
        accepted = notes.get("accepted")
        yield (
            f"Accepted past its guard rails: {accepted}" if accepted else "Held back until someone accepts it",
            breaches,
        )
    if restatements := notes.get("restatements"):
        yield (
            "Restated",
            [f"{each['reason']} (the earlier version is in {each['superseded']})" for each in restatements],
        )


def _funnel(review: Review) -> Iterator[_FunnelRow]:
    universe = len(review.targets.selected)
    yield _FunnelRow("Universe", "", f"{universe:,}", "100%")
    for step in review.targets.record.steps:
        if step.left != step.entered or step.role.only_narrows:
            change = f"{step.left - step.entered:+,}" if step.left != step.entered else "0"
            yield _FunnelRow(step.name, change, f"{step.left:,}", f"{step.left / universe:.1%}")


def _sectors(review: Review) -> list[_SectorRow]:
    sectors = review.sector_weights()
    if all(name == "No sector" for name, _, _ in sectors):
        return []
    widest = max(max(before, after) for _, before, after in sectors)
    return [
        _SectorRow(
            sector=name,
            before=_before(review, before, 2),
            after=fixed_percent(after),
            bar_before=f"{before / widest:.1%}",
            bar_after=f"{after / widest:.1%}",
        )
        for name, before, after in sectors
    ]


def _before(review: Review, weight: float, decimals: int) -> str:
    return fixed_percent(weight, decimals) if review.previous else "–"


def limit_rows(review: Review) -> list[Row]:
    def shown(value: float, unit: str) -> str:
        return fixed_percent(value, 3) if unit == "percent" else number(value)

    return [
        (limit.rule, limit.holder, *(shown(each, limit.unit) for each in (limit.limit, limit.actual, limit.headroom)))
        for limit in review.targets.limits
    ]


def _special_cases(review: Review, per_step: int = 10) -> Iterator[Row]:
    """The constituents that a step kept, held over, demoted or cut, the largest effects first."""
    record, before = review.targets.record, None
    for step in record.steps:
        outcome, after = record.outcomes(step)[review.rows], record.columns.get(step.column("weight"))
        special = (outcome == Outcome.BUFFER) | (outcome == Outcome.DEMOTED) | (outcome == Outcome.HELD_OVER)
        size = special * review.composition.weight
        if step.role.adjusts_weights and before is not None and after is not None:
            size = (before - after)[review.rows]
        before = before if after is None else after
        size = size.round(12)
        rows = review.rows[np.argsort(-size, kind="stable")[: np.count_nonzero(size > 0)]]
        for row in rows[:per_step]:
            yield step.name, record.columns["ticker"][row], line(record, step, row).words
        if len(rows) > per_step:
            yield step.name, "", f"and {len(rows) - per_step:,} more, which `explain` describes"


def _constituents(review: Review) -> list[Row]:
    columns, targets = review.targets.record.columns, review.targets
    return [
        (
            columns["ticker"][row],
            columns["name"][row],
            targets.sector[row],
            "added" if review.is_added[at] else "kept",
            _before(review, review.old_weight[row], 3),
            fixed_percent(targets.weight[row], 3),
        )
        for at, row in zip(review.by_weight.tolist(), review.rows[review.by_weight].tolist(), strict=True)
    ]


def _blocks(width: str) -> str:
    return "█" * round(float(width.removesuffix("%")) / _PERCENT_A_BLOCK)


def _markdown(page: Mapping[str, Any]) -> Iterator[str]:
    def notice(title: str, items: Iterable[str]) -> str:
        return "\n".join([f"**{markdown_text(title)}**", "", *(f"- {markdown_text(item)}" for item in items)])

    yield f"# {markdown_text(page['name'])}"
    yield page["standing"]
    if page["fictional"]:
        yield "**The data are made up.** This report comes from the fictional sample market."
    if page["proxies"]:
        title = "Open proxies stand in for licensed inputs, so this is not the provider's index."
        yield notice(title, (f"{name}: {proxy}" for name, proxy in page["proxies"].items()))
    yield from (notice(title, items) for title, items in page["notices"])
    labels, figures = zip(*page["verdict"], strict=True)
    yield markdown_table(labels, [figures])
    yield from (notice(title, items) for title, items in page["findings"] if items)
    for each in page["optimisations"]:
        yield f"## Optimisation: {markdown_text(each.step)}"
        labels, figures = zip(*each.figures, strict=True)
        yield markdown_table(labels, [figures])
        if each.limits:
            yield markdown_table(LIMIT_HEADER, each.limits)
            yield each.note
    funnel = [(row.step, row.change, row.left) for row in page["funnel"]]
    bars = [(row.sector, row.before, row.after, _blocks(row.bar_after)) for row in page["sectors"]]
    for title, header, rows in (
        ("From universe to constituents", ("Step", "Change", "Left"), funnel),
        *((title, ("Ticker", "Name", "Weight", "Reason"), rows) for title, rows in page["changed"]),
        ("Sector weights", ("Sector", "Before", "After", ""), bars),
        ("Limits", ("Rule", "Nearest", "Limit", "Weight", "Headroom"), page["limits"]),
        *((title, ("Step", "Ticker", "What happened"), rows) for title, rows in page["explanations"]),
        ("Constituents", ("Ticker", "Name", "Sector", "Status", "Before", "Weight"), page["constituents"]),
    ):
        if rows:
            yield f"## {title}"
            yield markdown_table(header, rows)

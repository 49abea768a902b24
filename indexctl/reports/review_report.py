"""The rebalance report, as one offline HTML page and as Markdown."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from indexctl.reports.pages import markdown_table, markdown_text, render
from indexctl.review.narration import line, near_misses
from indexctl.review.record import Outcome
from indexctl.review.result import Review
from indexctl.words import fixed_percent

Row = tuple[str, ...]


def verdict(review: Review) -> list[tuple[str, str]]:
    dates = review.dates
    return [
        ("Reference date", str(dates.reference)),
        *([("Weighting date", str(dates.weighting))] if dates.weighting != dates.reference else []),
        ("Effective after", str(dates.effective)),
        ("Constituents", f"{len(review.rows):,}"),
        ("Additions", f"{sum(review.is_added):,}"),
        ("Deletions", f"{len(review.removed):,}"),
        ("One-way turnover", "launch" if review.turnover is None else fixed_percent(review.turnover)),
        ("Warnings", str(len(review.warnings) + len(review.findings))),
    ]


def render_reports(review: Review, notes: Mapping[str, Any]) -> dict[str, bytes]:
    record, dated = review.targets.record, review.previous.review.dates if review.previous else None
    decided = [
        f"{o.action} {o.id} on {o.date}" + (f" at {o.value:g}" if o.value is not None else "") + f": {o.reason}"
        for o in review.overrides
    ]
    misses = [(miss.step, record.columns["ticker"][row], miss.words) for row, miss in near_misses(record)]
    page: dict[str, Any] = {
        "review": review,
        "name": review.rules.spec.name,
        "standing": (
            f"{'Special rebalance' if review.dates.special else 'Review'} of {review.dates.reference}, "
            f"{review.status}. "
            + (
                f"Changes are against the review of {dated.reference}, drifted to this one."
                if dated
                else "Changes are against a list of weights without a date, which is not drifted."
                if review.previous
                else "This is a launch: there is no previous review."
            )
        ),
        "fictional": review.fictional,
        "proxies": {name: " ".join(proxy.split()) for name, proxy in review.rules.proxies.items()},
        "alarms": list(_alarms(notes)),
        "verdict": verdict(review),
        "cautions": [
            ("Warnings", review.warnings),
            ("Data checks on constituents", review.findings),
            ("Committee decisions", decided),
        ],
        "funnel": list(_funnel(review)),
        "changed": [
            ("Additions", [(c.ticker, c.name, fixed_percent(c.new_weight, 3), c.reason) for c in review.added]),
            ("Deletions", [(c.ticker, c.name, fixed_percent(c.old_weight, 3), c.reason) for c in review.removed]),
        ],
        "sectors": _sectors(review),
        "limits": limit_rows(review),
        "stories": [("Buffers, tranches, demotions and caps", list(_special_cases(review))), ("Near misses", misses)],
        "constituents": _constituents(review),
    }
    return {"report.html": render("review.html", **page), "report.md": "\n\n".join(_markdown(page)).encode() + b"\n"}


def _alarms(notes: Mapping[str, Any]) -> Iterator[tuple[str, Sequence[str]]]:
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


def _funnel(review: Review) -> Iterator[Row]:
    universe = len(review.targets.selected)
    yield "Universe", "", f"{universe:,}", "100%"
    for step in review.targets.record.steps:
        if step.left != step.entered or step.verb in ("keep", "select"):
            change = f"{step.left - step.entered:+,}" if step.left != step.entered else "0"
            yield step.name, change, f"{step.left:,}", f"{step.left / universe:.1%}"


def _sectors(review: Review) -> list[Row]:
    sectors = review.sector_weights()
    widest = max(max(before, after) for _, before, after in sectors)
    return [
        (name, _before(review, before, 2), fixed_percent(after), f"{before / widest:.1%}", f"{after / widest:.1%}")
        for name, before, after in (sectors if any(name != "No sector" for name, _, _ in sectors) else [])
    ]


def _before(review: Review, weight: float, decimals: int) -> str:
    return fixed_percent(weight, decimals) if review.previous else "–"


def limit_rows(review: Review) -> list[Row]:
    return [
        (limit.rule, limit.holder, *(fixed_percent(each, 3) for each in (limit.limit, limit.actual, limit.headroom)))
        for limit in review.targets.limits
    ]


def _special_cases(review: Review, per_step: int = 10) -> Iterator[Row]:
    """The constituents that a step kept, held over, demoted or cut, the largest effects first."""
    record, before = review.targets.record, None
    for step in record.steps:
        outcome, after = record.outcomes(step)[review.rows], record.columns.get(step.column("weight"))
        special = (outcome == Outcome.BUFFER) | (outcome == Outcome.DEMOTED) | (outcome == Outcome.HELD_OVER)
        size = special * review.composition.weight
        if step.verb in ("cap", "concentration") and before is not None and after is not None:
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
            *(
                columns["ticker"][row],
                columns["name"][row],
                targets.sector[row],
                "added" if review.is_added[at] else "kept",
            ),
            *(_before(review, review.old_weight[row], 3), fixed_percent(targets.weight[row], 3)),
        )
        for at, row in zip(review.by_weight.tolist(), review.rows[review.by_weight].tolist(), strict=True)
    ]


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
    yield from (notice(title, items) for title, items in page["alarms"])
    labels, figures = zip(*page["verdict"], strict=True)
    yield markdown_table(labels, [figures])
    yield from (notice(title, items) for title, items in page["cautions"] if items)
    bars = [(*row[:3], "█" * round(float(row[4][:-1]) / 5)) for row in page["sectors"]]
    for title, header, rows in (
        ("From universe to constituents", ("Step", "Change", "Left"), [row[:3] for row in page["funnel"]]),
        *((title, ("Ticker", "Name", "Weight", "Reason"), rows) for title, rows in page["changed"]),
        ("Sector weights", ("Sector", "Before", "After", ""), bars),
        ("Limits", ("Rule", "Nearest", "Limit", "Weight", "Headroom"), page["limits"]),
        *((title, ("Step", "Ticker", "What happened"), rows) for title, rows in page["stories"]),
        ("Constituents", ("Ticker", "Name", "Sector", "Status", "Before", "Weight"), page["constituents"]),
    ):
        if rows:
            yield f"## {title}"
            yield markdown_table(header, rows)

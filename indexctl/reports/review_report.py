"""The review report, as one offline HTML page and as Markdown."""

import textwrap
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from indexctl.reports.characteristics import characteristics, in_words
from indexctl.reports.optimisation import LIMIT_HEADER, optimisations
from indexctl.reports.pages import Heading, Table, markdown_table, markdown_text, render
from indexctl.reports.reasons import NAME, TICKER, Reasons
from indexctl.reports.trading import trades_of, trading_table
from indexctl.review.narration import line, near_misses
from indexctl.review.record import Outcome
from indexctl.review.result import Backdrop, Change, Review
from indexctl.words import fixed_percent, listed, number

Row = tuple[str, ...]

_PERCENT_A_BLOCK = 5  # of a full bar, in Markdown

# What fits on the first screen, and on the first printed page.
_FIRST_ALERTS, _ALERT_LENGTH = 3, 150
_FIRST_CHANGES, _FIRST_SECTORS, _FIRST_LIMITS = 8, 16, 4

_BEFORE, _AFTER = Heading("Before", is_number=True), Heading("After", is_number=True)
_LIMIT_HEADINGS = (
    Heading("Rule"),
    Heading("Nearest"),
    *(Heading(label, is_number=True) for label in ("Limit", "Weight", "Headroom")),
)
_STORY_HEADINGS = (Heading("Step"), TICKER, Heading("What happened"))


class _Section(NamedTuple):
    anchor: str
    title: str
    tables: Sequence[Table]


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
    reasons, sectors, limits = Reasons(review), _sectors(review), limit_rows(review)
    findings = [
        ("Warnings", review.warnings),
        ("Data checks on constituents", review.findings),
        ("Committee decisions", list(_committee_decisions(review))),
    ]
    alerts = [*review.warnings, *review.findings, *(f"Committee: {each}" for each in _committee_decisions(review))]
    first_alerts = [textwrap.shorten(alert, _ALERT_LENGTH, placeholder=" …") for alert in alerts[:_FIRST_ALERTS]]
    page: dict[str, Any] = {
        "review": review,
        "name": review.rules.spec.name,
        "standing": _standing(review),
        "fictional": review.fictional,
        "proxies": {name: " ".join(proxy.split()) for name, proxy in review.rules.proxies.items()},
        "notices": list(_notices(notes)),
        "verdict": verdict(review),
        "alert_count": len(alerts),
        "first_alerts": first_alerts,
        "are_alerts_cut": first_alerts != alerts,
        "findings": findings,
        "largest_changes": _largest_changes(review),
        "sectors": sectors,
        "first_sectors": sectors[:_FIRST_SECTORS],
        "limits": Table(_LIMIT_HEADINGS, limits),
        "first_limits": Table(_LIMIT_HEADINGS, _tightest(review, limits)),
        "optimisations": optimisations(review.targets.record),
        "funnel": list(_funnel(review)),
        "outcome_sections": _filled(_outcome_sections(review, reasons)),
        "detail_sections": _filled(_detail_sections(review)),
        "search_index": reasons.search_index(),
    }
    return {"report.html": render("review.html", **page), "report.md": "\n\n".join(_markdown(page)).encode() + b"\n"}


def _filled(sections: Iterable[_Section]) -> list[_Section]:
    return [section for section in sections if any(table.rows or table.note for table in section.tables)]


def _outcome_sections(review: Review, reasons: Reasons) -> Iterator[_Section]:
    """What changes, and what that makes of the index."""
    yield _Section("additions", f"Additions ({sum(review.is_added):,})", reasons.additions())
    yield _Section("deletions", f"Deletions ({len(review.removed):,})", reasons.deletions())
    yield _Section("reserves", "Reserves", [_reserves(review)])
    if review.backdrop:
        yield _Section("characteristics", "Characteristics", [_characteristics(review, review.backdrop)])
        yield _Section("trading", "Trading", [trading_table(review, trades_of(review, review.backdrop.traits))])


def _detail_sections(review: Review) -> Iterator[_Section]:
    record = review.targets.record
    misses = [(miss.step, record.columns["ticker"][row], miss.words) for row, miss in near_misses(record)]
    yield _Section("special-cases", "Buffers and caps", [Table(_STORY_HEADINGS, list(_special_cases(review)))])
    yield _Section("near-misses", "Near misses", [Table(_STORY_HEADINGS, misses)])
    headings = [TICKER, Heading("Name"), Heading("Sector", is_optional=True), Heading("Status", is_optional=True)]
    headings += [_BEFORE, Heading("Weight", is_number=True)]
    yield _Section("constituents", "Constituents", [Table(headings, _constituents(review))])


def _largest_changes(review: Review) -> Table:
    """The largest moves of weight, up or down. At a launch those are the largest holdings."""
    columns, old, new = review.targets.record.columns, review.old_weight, review.targets.weight
    moves = review.removed[:_FIRST_CHANGES]
    size = np.abs(new - old)[review.rows].round(12)
    for at in np.argsort(-size, kind="stable")[: min(_FIRST_CHANGES, np.count_nonzero(size))]:
        row, status = review.rows[at], "added" if review.is_added[at] else "kept"
        named = (columns["id"][row], columns["ticker"][row], columns["name"][row])
        moves.append(Change(*named, status, float(old[row]), float(new[row]), reason=""))
    moves.sort(key=lambda move: (-round(abs(move.new_weight - move.old_weight), 12), move.id))
    rows = [
        (
            move.ticker,
            move.name,
            move.change,
            _before(review, move.old_weight, 2),
            fixed_percent(move.new_weight),
            f"{(move.new_weight - move.old_weight) * 100:+.2f}",
        )
        for move in moves[:_FIRST_CHANGES]
        if round(move.new_weight - move.old_weight, 12)
    ]
    return Table([TICKER, NAME, Heading("Status"), _BEFORE, _AFTER, Heading("Points", is_number=True)], rows)


def _tightest(review: Review, rows: Sequence[Row]) -> list[Row]:
    """The rows of the limits with the least room for their size, in their own order."""
    room = [limit.headroom / (abs(limit.limit) or 1) for limit in review.targets.limits]
    return [rows[at] for at in sorted(np.argsort(room, kind="stable")[:_FIRST_LIMITS])]


def _reserves(review: Review) -> Table:
    columns, rows = review.targets.record.columns, []
    for place, security in enumerate(review.composition.reserves, 1):
        found = np.flatnonzero(columns["id"] == security)  # one that an earlier review named may have left the universe
        ticker, name = (columns["ticker"][found[0]], columns["name"][found[0]]) if found.size else (security, "")
        rows.append((str(place), ticker, name))
    return Table([Heading("In line"), TICKER, Heading("Name")], rows)


def _characteristics(review: Review, backdrop: Backdrop) -> Table:
    portfolios = {"After": np.where(review.targets.selected, review.targets.weight, 0)}
    if review.previous:
        portfolios["Before"] = review.old_weight
    parents = {f"Parent {name}": weights for name, weights in backdrop.parent_weights.items() if (weights > 0).any()}
    portfolios |= parents
    notes = ["On the reference date. A figure that rests on only part of the weight gives that part in brackets."]
    if not parents and (backdrop.traits.market_cap > 0).any():
        portfolios["Universe"] = backdrop.traits.market_cap
        notes.append("The universe is weighted by market cap.")
    if faulty := backdrop.traits.faulty:
        notes.append(f"Figures are missing because of faults in {listed(faulty)}. To see them, run: indexctl check")
    currency = review.rules.spec.currency
    described = [in_words(characteristics(weights, backdrop.traits), currency) for weights in portfolios.values()]
    rows = [(label, *(each[label] for each in described)) for label in described[0]]
    headings = [Heading("Figure"), *(Heading(name, is_number=True) for name in portfolios)]
    return Table(headings, rows, note=" ".join(notes))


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

    def sections(each: Iterable[_Section]) -> Iterator[str]:
        for section in _filled(each):
            yield f"## {section.title}"
            for table in section.tables:
                if table.title:
                    yield f"### {markdown_text(table.title)}"
                if table.note:
                    yield markdown_text(table.note)
                if table.rows:
                    yield markdown_table([heading.label for heading in table.headings], table.rows)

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
    bars = [(row.sector, row.before, row.after, _blocks(row.bar_after)) for row in page["sectors"]]
    yield from sections([_Section("", "Largest changes", [page["largest_changes"]])])
    yield from sections(
        [_Section("", "Sector weights", [Table([Heading("Sector"), _BEFORE, _AFTER, Heading("")], bars)])]
    )
    yield from sections([_Section("", "Limits", [page["limits"]])])
    for each in page["optimisations"]:
        yield f"## Optimisation: {markdown_text(each.step)}"
        labels, figures = zip(*each.figures, strict=True)
        yield markdown_table(labels, [figures])
        if each.limits:
            yield markdown_table(LIMIT_HEADER, each.limits)
            yield each.note
    yield from sections(page["outcome_sections"])
    yield "## From universe to constituents"
    yield markdown_table(("Step", "Change", "Left"), [(row.step, row.change, row.left) for row in page["funnel"]])
    yield from sections(page["detail_sections"])

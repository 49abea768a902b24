"""indexctl rebalance: one review."""

from datetime import date
from typing import TYPE_CHECKING, Annotated

import typer

from indexctl.cli import options, summaries, terminal
from indexctl.words import fixed_percent, listed

if TYPE_CHECKING:
    from indexctl.publish.policy import Planned
    from indexctl.review.record import Record

_OUTCOMES = {
    "published": "Published",
    "unchanged": "Already published, with the same results:",
    "finalised": "Made final:",
    "restated": "Restated",
}


def command(
    index: options.Index,
    asof: options.AsOf,
    data: options.Data = options.DEFAULT_DATA,
    out: options.Out = options.DEFAULT_OUT,
    previous: options.Previous = None,
    proxies: options.Proxies = False,
    off_cycle: options.OffCycle = False,
    effective: Annotated[
        date | None, options.day_option("--effective", "With --off-cycle: take effect after this day's close.")
    ] = None,
    dry_run: options.DryRun = False,
    xlsx: Annotated[bool, typer.Option("--xlsx", help="Also write a formatted workbook.")] = False,
    accept: Annotated[bool, typer.Option("--accept", help="Publish a review that a guard rail holds back.")] = False,
    restate: options.Restate = False,
    reason: options.Reason = "",
    by: options.By = "",
    as_json: options.Json = False,
) -> None:
    """Make and publish the latest review up to a date."""
    from indexctl.workflow.requests import Request, require_reason, start_review

    require_reason(reason, restate=restate, accept=accept)
    request = Request(index, asof, data, out, previous, proxies, off_cycle, effective, dry_run)
    started = start_review(request)

    from indexctl.publish.intent import Intent
    from indexctl.publish.review_files import DATA_FILES, REPORTS, WORKBOOK, manifest
    from indexctl.workflow.rebalance import rebalance

    files = (*DATA_FILES, *REPORTS, WORKBOOK) if xlsx else (*DATA_FILES, *REPORTS)
    done = rebalance(request, Intent(files, restate=restate, accept=accept, reason=reason, by=by), started)
    *parents, own = done.planned
    alerts = [alert for each in done.planned for alert in each.alerts]
    if as_json:
        held = own.review.composition
        described = manifest(own.review)
        path = None if dry_run else out / own.review.index / own.folder
        described |= {
            "outcome": own.outcome,
            "path": path,
            "remarks": own.remarks,
            "alerts": alerts,
            "findings": own.review.findings,
        }
        terminal.print_json(described | {"weights": dict(zip(held.ids.tolist(), held.weight.tolist(), strict=True))})
        return
    _summary(own, done.resolution)
    for each in (*parents, own):
        if not dry_run:
            terminal.say(f"{_OUTCOMES[each.outcome]} {out / each.review.index / each.folder}")
        for remark in each.remarks:
            terminal.say(remark)
    terminal.say(
        "Dry run: nothing was written." if dry_run else f"Report: {out / own.review.index / own.folder / 'report.html'}"
    )
    for alert in alerts:
        terminal.warn(alert)
    summaries.warnings(
        [*started.methodology.warnings, *own.review.warnings, *own.review.findings],
        "--json" if dry_run else "the report",
    )


def _summary(planned: "Planned", resolution: str) -> None:
    review = planned.review
    dates, held = review.dates, review.composition
    terminal.say(review.rules.spec.name, bold=True)
    summaries.provenance(review.rules.proxies, review.fictional)
    if resolution:
        terminal.say(resolution)
    status = "final" if review.status == "final" else f"indicative until the closes of {dates.weighting}"
    rows = [
        ("Special rebalance" if dates.special else "Review", f"{dates.reference}, {status}"),
        *([("Kind", dates.kind)] if dates.kind else []),
        ("Effective", f"after the close of {dates.effective}"),
        ("Constituents", f"{len(review.rows):,} of {len(review.targets.selected):,} in the universe"),
    ]
    if review.turnover is None:
        rows.append(("Changes", "a launch: there is no previous review"))
    else:
        for label, changes in (("Added", review.added), ("Removed", review.removed)):
            tickers = listed((change.ticker for change in changes), 6)
            rows.append((label, f"{len(changes):,}: {tickers}" if changes else "0"))
        rows.append(("Turnover", f"{fixed_percent(review.turnover)} one way"))
    rows.append(
        ("Largest", ", ".join(f"{held.tickers[at]} {fixed_percent(held.weight[at])}" for at in review.by_weight[:4]))
    )
    rows += [("Override", f"{each.action} {each.id}: {each.reason}") for each in review.overrides]
    terminal.say()
    terminal.table(("", ""), rows)
    terminal.say()
    _optimisations(review.targets.record)


def _optimisations(record: "Record") -> None:
    from indexctl.reports.optimisation import LIMIT_HEADER, optimisations

    for each in optimisations(record):
        terminal.table(("", ""), each.figures)
        terminal.say()
        if each.limits:
            terminal.table(LIMIT_HEADER, each.limits)
            terminal.say(each.note)
            terminal.say()

"""indexctl adopt: take over a live index."""

from datetime import date
from pathlib import Path
from typing import Annotated

import typer

from indexctl.cli import options, summaries, terminal
from indexctl.words import plural


def command(
    index: options.Index,
    asof: Annotated[date, options.day_option("--asof", "The trading day after whose close it is taken over.")],
    holdings: Annotated[
        Path,
        typer.Option("--holdings", metavar="FILE", help="What it holds: id or ticker, and index_shares or weight."),
    ],
    level: Annotated[float, typer.Option("--level", metavar="N", help="The price level at that close.")],
    reason: options.RequiredReason,
    total_level: Annotated[
        float | None, typer.Option("--total-level", metavar="N", help="The total return level; by default, --level.")
    ] = None,
    net_level: Annotated[
        float | None, typer.Option("--net-level", metavar="N", help="The net return level; by default, the total.")
    ] = None,
    history: Annotated[
        Path | None, typer.Option("--history", metavar="FILE", help="Earlier dates and levels, to head levels.csv.")
    ] = None,
    data: options.Data = options.DEFAULT_DATA,
    out: options.Out = options.DEFAULT_OUT,
    dry_run: options.DryRun = False,
    by: options.By = "",
    as_json: options.Json = False,
) -> None:
    """Take over a live index from another calculator, with its holdings and levels."""
    from indexctl.publish.intent import Intent
    from indexctl.workflow.adopt import Handover, adopt

    options.require_reason(reason, "An adoption")
    handover = Handover(holdings, level, total_level, net_level, history)
    done = adopt(index, asof, handover, data, out, Intent(reason=reason, by=by), dry_run)
    state, name = done.state, done.methodology.index
    assert state.holdings and state.levels
    if as_json:
        facts = {"index": name, "path": out / name, "date": state.day, "constituents": len(state.holdings.ids)}
        terminal.print_json({**facts, **state.levels._asdict(), "divisor": state.divisor, "warnings": done.warnings})
        return
    terminal.say(done.methodology.latest.spec.name, bold=True)
    rows = [
        ("Adopted", f"after the close of {state.day}"),
        ("Constituents", f"{len(state.holdings.ids):,}"),
        ("Levels", "price {:,.4f}, total {:,.4f}, net {:,.4f}".format(*state.levels)),
        ("Divisor", f"{state.divisor:,.12g}"),
    ]
    if done.earlier_days:
        rows.append(("History", plural(done.earlier_days, "earlier day")))
    terminal.table(("", ""), rows)
    if dry_run:
        terminal.say("Dry run: nothing was written.")
    else:
        terminal.say(f"Wrote {out / name}. Go on with: indexctl run --index {name}")
    summaries.warnings(done.warnings, "--json")

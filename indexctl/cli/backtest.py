"""indexctl backtest: every review in a range, and daily levels."""

import math
from collections.abc import Callable
from datetime import date
from pathlib import Path
from typing import Annotated

import typer

from indexctl.cli import options, summaries, terminal
from indexctl.errors import UsageError
from indexctl.reports import DEFAULT_COST_BPS
from indexctl.words import fixed_percent

_HOLDINGS_SHOWN = 5


def _with_yearly(total: float, yearly: float, spell: Callable[[float], str]) -> str:
    return f"{spell(total)} ({spell(yearly)} a year)" if math.isfinite(yearly) else spell(total)


def _cost(text: str) -> float:
    try:
        cost = float(text)
    except ValueError:
        cost = math.nan
    if not 0 <= cost < 10_000:
        raise typer.BadParameter(
            f"'{text}' is not a cost; give basis points from 0 to under 10000, such as 20 for 0.2%."
        )
    return cost


def command(
    index: options.Index,
    first: Annotated[date, options.day_option("--from", "The earliest reference date.")],
    last: Annotated[date, options.day_option("--to", "The last day; nothing dated later is used.")],
    data: options.Data = options.DEFAULT_DATA,
    out: options.Out = Path("backtests"),
    proxies: options.Proxies = False,
    benchmark: Annotated[
        Path | None, typer.Option("--benchmark", metavar="FILE", help="Dates and levels to measure tracking against.")
    ] = None,
    cost_bps: Annotated[
        float,
        typer.Option(
            "--cost-bps", metavar="N", parser=_cost, help="The cost of a unit of one-way turnover, in basis points."
        ),
    ] = DEFAULT_COST_BPS,
    against: Annotated[
        str | None,
        typer.Option("--against", metavar="INDEX", help="Another index, for allocation and selection in the report."),
    ] = None,
    no_report: Annotated[bool, typer.Option("--no-report", help="Write the data files only.")] = False,
    as_json: options.Json = False,
) -> None:
    """Make every review in a range, then daily levels."""
    from indexctl.workflow.requests import start_backtest

    if against and no_report:
        raise UsageError("--against adds to the report, so it cannot go with --no-report. Leave one out.")
    started = start_backtest(index, first, last, data, proxies)

    from indexctl.calculation.contributions import Contributions
    from indexctl.market.market import MarketCache
    from indexctl.methodology.load import Loader
    from indexctl.publish.backtest_folder import require_scratch, save_backtest
    from indexctl.reports.backtest_report import coefficient, performance_after_costs, points
    from indexctl.reports.performance import performance
    from indexctl.workflow.backtest import backtest_files, benchmark_reader, run_backtest

    methodology, folder = started.methodology, started.reading.folder
    notes: list[str] = []
    path, compare = out / methodology.index, benchmark_reader(benchmark, notes.append)
    require_scratch(path)
    other = None
    if against:
        from indexctl.workflow.attribution import comparable_index

        other = comparable_index(against, methodology, Loader(folder, proxies))
    markets, counter = MarketCache(folder, started.reading), None if no_report else Contributions
    with terminal.progress("Reviews and levels") as progress:
        done = run_backtest(methodology, markets, first, last, progress=progress, attribute=counter)
    tracking, levels = compare(done), done.levels
    attribution = None
    if not no_report:
        from indexctl.workflow.attribution import attribute_backtest

        attribution = attribute_backtest(done, other)
    save_backtest(out, methodology.index, backtest_files(done, not no_report, tracking, cost_bps, attribution))

    figures = performance(levels, "total_return")
    net, largest = performance_after_costs(levels, done.reviews, cost_bps), done.top_holdings()
    final = levels.row(-1, named=True) if levels.height else None
    if as_json:
        described = {"index": methodology.index, "path": path, "reviews": len(done.reviews), "days": levels.height}
        extras = {
            "after_costs": {"cost_bps": cost_bps, "total": net.total, "annualised": net.annualised},
            "top_holdings": [vars(holding) for holding in largest],
            "tracking_error": tracking and tracking.error,
            "correlation": tracking and tracking.correlation,
            "return_gap": tracking and tracking.excess_return,
            "annual_return_gap": tracking and tracking.annual_gap,
            "proxies": done.proxies,
            "notes": notes,
        }
        terminal.print_json(
            {**described, "last": final, "performance": vars(figures), **extras, "warnings": done.warnings}
        )
        return
    for note in notes:
        terminal.say(note)
    rows = [
        (
            "Reviews",
            f"{len(done.reviews)}, from {done.reviews[0].dates.reference} to {done.reviews[-1].dates.reference}",
        )
    ]
    if final:
        rows += [
            ("Levels", f"{levels.height:,} days, from {levels['date'][0]} to {final['date']}"),
            ("Last", "price {price_return:,.4f}, total {total_return:,.4f}, net {net_return:,.4f}".format(**final)),
            ("Total return", _with_yearly(figures.total, figures.annualised, fixed_percent)),
            (
                "After costs",
                f"{_with_yearly(net.total, net.annualised, fixed_percent)}, at {cost_bps:g} bp per unit of turnover",
            ),
            ("Risk", f"volatility {fixed_percent(figures.volatility)}, drawdown {fixed_percent(figures.max_drawdown)}"),
            (
                "Top holdings",
                ", ".join(f"{each.ticker} {fixed_percent(each.weight)}" for each in largest[:_HOLDINGS_SHOWN]),
            ),
        ]
    else:
        rows.append(("Levels", f"none: the first review takes effect on {done.reviews[0].dates.effective}"))
    if tracking:
        rows.append(("Tracking error", f"{fixed_percent(tracking.error)} ({tracking.series.replace('_', ' ')})"))
        rows.append(("Correlation", coefficient(tracking.correlation)))
        rows.append(("Return gap", _with_yearly(tracking.excess_return, tracking.annual_gap, points)))
    terminal.say(methodology.latest.spec.name, bold=True)
    summaries.provenance(done.proxies, folder.fictional)
    terminal.say()
    terminal.table(("", ""), rows)
    terminal.say(f"\nWrote {path}")
    if not no_report:
        terminal.say(f"Report: {path / 'report.html'}")
    summaries.warnings(done.warnings, str(path / "backtest.json"))

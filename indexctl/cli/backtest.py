"""indexctl backtest: every review in a range, and daily levels."""

import math
from datetime import date
from pathlib import Path
from typing import Annotated

import typer

from indexctl.cli import options, summaries, terminal
from indexctl.words import fixed_percent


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
    no_report: Annotated[bool, typer.Option("--no-report", help="Write the data files only.")] = False,
    as_json: options.Json = False,
) -> None:
    """Make every review in a range, then daily levels."""
    from indexctl.workflow.requests import start_backtest

    started = start_backtest(index, first, last, data, proxies)

    from indexctl.market.market import MarketCache
    from indexctl.publish.backtest_folder import require_scratch, save_backtest
    from indexctl.reports.performance import performance
    from indexctl.workflow.backtest import backtest_files, benchmark_reader, run_backtest

    methodology, folder = started.methodology, started.reading.folder
    notes: list[str] = []
    path, compare = out / methodology.index, benchmark_reader(benchmark, notes.append)
    require_scratch(path)
    with terminal.progress("Reviews and levels") as progress:
        done = run_backtest(methodology, MarketCache(folder, started.reading), first, last, progress=progress)
    tracking, levels = compare(done), done.levels
    save_backtest(out, methodology.index, backtest_files(done, not no_report, tracking))

    figures = performance(levels, "total_return")
    final = levels.row(-1, named=True) if levels.height else None
    if as_json:
        described = {"index": methodology.index, "path": path, "reviews": len(done.reviews), "days": levels.height}
        extras = {"tracking_error": tracking and tracking.error, "proxies": done.proxies, "notes": notes}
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
        yearly = f" ({fixed_percent(figures.annualised)} a year)" if math.isfinite(figures.annualised) else ""
        rows += [
            ("Levels", f"{levels.height:,} days, from {levels['date'][0]} to {final['date']}"),
            ("Last", "price {price_return:,.4f}, total {total_return:,.4f}, net {net_return:,.4f}".format(**final)),
            ("Total return", fixed_percent(figures.total) + yearly),
            ("Risk", f"volatility {fixed_percent(figures.volatility)}, drawdown {fixed_percent(figures.max_drawdown)}"),
        ]
    else:
        rows.append(("Levels", f"none: the first review takes effect on {done.reviews[0].dates.effective}"))
    if tracking:
        rows.append(("Tracking error", f"{fixed_percent(tracking.error)} ({tracking.series.replace('_', ' ')})"))
    terminal.say(methodology.latest.spec.name, bold=True)
    summaries.provenance(done.proxies, folder.fictional)
    terminal.say()
    terminal.table(("", ""), rows)
    terminal.say(f"\nWrote {path}")
    if not no_report:
        terminal.say(f"Report: {path / 'report.html'}")
    summaries.warnings(done.warnings, str(path / "backtest.json"))

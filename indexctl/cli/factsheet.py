"""indexctl factsheet: an index's performance and make-up on two pages."""

from datetime import date
from pathlib import Path
from typing import Annotated

import typer

from indexctl.cli import options, summaries, terminal


def command(
    index: options.Index,
    asof: options.AsOf,
    data: options.Data = options.DEFAULT_DATA,
    out: Annotated[
        Path,
        typer.Option("--out", envvar="INDEXCTL_OUT", metavar="DIR", help="The output folder, or that of backtests."),
    ] = options.DEFAULT_OUT,
    output: Annotated[
        Path | None,
        typer.Option("--output", metavar="FILE", help="Write the page here, not to factsheets/INDEX-DATE.html."),
    ] = None,
    benchmark: Annotated[
        Path | None, typer.Option("--benchmark", metavar="FILE", help="Dates and levels to compare with.")
    ] = None,
    first: Annotated[
        date | None, options.day_option("--from", "Backtest from this reference date, whatever --out holds.")
    ] = None,
    live_from: Annotated[
        date | None, options.day_option("--live-from", "Mark published levels before this day as back-calculated.")
    ] = None,
    proxies: options.Proxies = False,
    as_json: options.Json = False,
) -> None:
    """Write a two-page factsheet: returns, risk and holdings."""
    from indexctl.reports.factsheet import render_factsheet, returns_table
    from indexctl.workflow.factsheet import FactsheetRequest, make_factsheet, save_factsheet

    request = FactsheetRequest(index, asof, data, out, benchmark, first, live_from, proxies)
    with terminal.progress("Reviews and levels") as progress:
        sheet = make_factsheet(request, progress)
    path = output or Path("factsheets", f"{sheet.index}-{sheet.day}.html")
    save_factsheet(path, render_factsheet(sheet))

    if as_json:
        frames = {
            name: getattr(sheet, name).to_dicts() for name in ("returns", "years", "risk", "sectors", "countries")
        }
        terminal.print_json(
            {
                "index": sheet.index,
                "date": sheet.day,
                "path": path,
                "source": sheet.source,
                "back_calculated_to": sheet.back_calculated_to,
                "fictional_data": sheet.fictional,
                "proxies": sheet.proxies,
                "last": sheet.levels.row(-1, named=True),
                "constituents": sheet.holdings.height,
                "top_ten": sheet.holdings.head(10).to_dicts(),
                **frames,
                "characteristics": sheet.characteristic_values,
                "warnings": sheet.warnings,
            }
        )
        return
    terminal.say(f"{sheet.rules.spec.name}, at the close of {sheet.day}", bold=True)
    summaries.provenance(sheet.proxies, sheet.fictional)
    if sheet.back_calculated_to:
        terminal.say(f"Levels from {sheet.levels['date'][0]} to {sheet.back_calculated_to} are back-calculated.")
    terminal.say()
    table = returns_table(sheet)
    terminal.table(["", *table.columns], [[name, *cells] for name, cells in table.rows.items()], right=table.columns)
    terminal.say(f"\nWrote {path}")
    summaries.warnings(sheet.warnings, "--json")

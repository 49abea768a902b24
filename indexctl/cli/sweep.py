"""indexctl sweep: many variants of one index."""

from datetime import date
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from indexctl.cli import options, summaries, terminal
from indexctl.errors import UsageError

if TYPE_CHECKING:
    from indexctl.workflow.sweep import Swept

_MOST_SHOWN = 20
_MOST_ERRORS_SHOWN = 5
_USAGE = "Give --asof (and --previous, if you like) for one review each, or --from and --to for backtests."


def command(
    index: options.Index,
    settings: Annotated[
        list[str] | None,
        typer.Option("--set", metavar="NAME=A,B", help="A parameter's values; several --set give every combination."),
    ] = None,
    variants: Annotated[
        Path | None, typer.Option("--variants", metavar="FILE", help="Instead: a CSV with a row for each variant.")
    ] = None,
    asof: Annotated[date | None, options.day_option("--asof", "Run each variant as one review.")] = None,
    first: Annotated[date | None, options.day_option("--from", "Run each variant as a backtest from this day.")] = None,
    last: Annotated[date | None, options.day_option("--to", "The backtests' last day.")] = None,
    previous: options.Previous = None,
    data: options.Data = options.DEFAULT_DATA,
    out: options.Out = Path("sweeps"),
    proxies: options.Proxies = False,
    jobs: options.Jobs = 1,
    scheduler: options.Scheduler = None,
    as_json: options.Json = False,
) -> None:
    """Run variants of an index's parameters, and compare them with it."""
    from indexctl.workflow.executors import executor
    from indexctl.workflow.sweep import Scope, sweep
    from indexctl.workflow.variants import from_file, from_settings

    end = _last_day(asof, first, last, previous)
    if bool(settings) == bool(variants):
        raise UsageError("Give the variants either with --set cap=0.03,0.05 or with --variants FILE.")
    chosen = from_file(variants) if variants else from_settings(settings or [])
    with executor(jobs, scheduler) as workers, terminal.progress("Variants") as progress:
        done = sweep(index, chosen, Scope(first, end, previous, proxies), data, out, workers, progress, terminal.note)

    failed = [row for row in done.rows if row["error"]]
    if as_json:
        terminal.print_json(
            {"path": done.folder, "resumed": done.resumed, "proxies": done.proxies, "variants": done.rows}
        )
    else:
        _show(done, len(chosen))
    for row in failed[:_MOST_ERRORS_SHOWN]:
        terminal.fail(f"{row['variant']}: {row['error']}")
    if len(failed) > _MOST_ERRORS_SHOWN:
        terminal.note(f"… and {len(failed) - _MOST_ERRORS_SHOWN:,} more; comparison.csv has each error.")
    raise typer.Exit(max(row["exit_code"] for row in done.rows))


def _last_day(asof: date | None, first: date | None, last: date | None, previous: Path | None) -> date:
    """The day of the reviews, or the last day of the backtests. Flags of the two kinds of sweep do not mix."""
    if asof and (first or last):
        raise UsageError(f"--asof does not go with --from or --to. {_USAGE}")
    if asof:
        return asof
    if first is None and last is None:
        raise UsageError(_USAGE)
    if first is None:
        raise UsageError(f"--to needs --from. {_USAGE}")
    if last is None:
        raise UsageError(f"--from needs --to. {_USAGE}")
    if previous:
        raise UsageError(f"--previous does not go with a backtest, which starts from a launch. {_USAGE}")
    return last


def _show(done: "Swept", count: int) -> None:
    from indexctl.reports.sweep_report import FIGURES, figure_text, shown_figures

    names = [name for name in shown_figures(done.rows) if name not in ("annualised_return", "effective_count")]
    header = [FIGURES[name] for name in names]
    rows = [(row["variant"], *(figure_text(name, row[name]) for name in names)) for row in done.rows[:_MOST_SHOWN]]
    summaries.provenance(done.proxies)
    terminal.table(("Variant", *header), rows, right=header)
    variants = f"{count:,} variants"
    if done.resumed:
        variants += f", {done.resumed:,} of them kept from an earlier run"
    terminal.say(f"\n{variants}: {done.folder / 'comparison.csv'}\nReport: {done.folder / 'report.html'}")

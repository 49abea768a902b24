"""indexctl attribution: what each security and sector added to an index's return."""

import sys
from datetime import date
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

import typer

from indexctl.cli import options, summaries, terminal
from indexctl.errors import UsageError
from indexctl.words import fixed_percent

if TYPE_CHECKING:
    from indexctl.reports.attribution import Attribution, Subject, Table


def command(
    index: options.Index,
    first: Annotated[date, options.day_option("--from", "The return starts at this day's close.")],
    last: Annotated[date, options.day_option("--to", "It ends at this day's close.")],
    against: Annotated[
        str | None, options.index_option("--against", "Another index, for allocation and selection.", metavar="INDEX")
    ] = None,
    series: Annotated[
        Literal["price_return", "total_return", "net_return"], typer.Option("--series", help="The return to explain.")
    ] = "total_return",
    top: Annotated[
        int, typer.Option("--top", metavar="N", min=1, help="Show this many of the best and of the worst securities.")
    ] = 10,
    csv: Annotated[
        Literal["securities", "sectors"] | None, typer.Option("--csv", help="Print this table whole, as CSV.")
    ] = None,
    output: Annotated[
        Path | None, typer.Option("--output", metavar="FILE", help="Write the CSV here; by default, the securities.")
    ] = None,
    data: options.Data = options.DEFAULT_DATA,
    out: options.Out = options.DEFAULT_OUT,
    proxies: options.Proxies = False,
    as_json: options.Json = False,
) -> None:
    """Split an index's return by security and sector, as published or else by a backtest."""
    if csv and as_json and not output:
        raise UsageError("--csv and --json would both be printed. Leave one out, or add --output FILE for the CSV.")

    from indexctl.publish.commit import replace_file
    from indexctl.publish.encoding import to_csv
    from indexctl.workflow.attribution import Period, attribute

    done = attribute(index, against, Period(first, last, series), data, out, proxies)
    table = done.sectors if csv == "sectors" else done.securities
    if output:
        replace_file(output, to_csv(table))
    if as_json:
        terminal.print_json(_as_json(done))
        return
    if csv and not output:
        written = to_csv(table).decode()
        print(terminal.inert(written) if sys.stdout.isatty() else written, end="")
        for line in _summary(done, out):
            terminal.note(line)
        if done.proxies:
            terminal.warn("Proxies stand in for licensed inputs: this is not the provider's index.")
    else:
        _show(done, out, top)
    if output:
        terminal.say(f"\nWrote {output}")
    for warning in done.warnings:
        terminal.warn(warning)


def _as_json(done: "Attribution") -> dict[str, object]:
    against = None
    if done.against:
        effects = {name: done.effect(name) for name in ("allocation", "selection")}
        against = {**_described(done.against), "return": done.against_return, **effects}
    return {
        **_described(done.subject),
        "series": done.series,
        "from": done.first,
        "to": done.last,
        "return": done.index_return,
        "against": against,
        "sectors": done.sectors.rows(named=True),
        "securities": done.securities.rows(named=True),
        "proxies": done.proxies,
        "warnings": done.warnings,
    }


def _described(subject: "Subject") -> dict[str, object]:
    return {"index": subject.index_name, "source": subject.source, "backtest_from": subject.launch}


def _source(subject: "Subject", out: Path) -> str:
    if subject.launch:
        return f"{subject.index_name} has no levels in {out}, so it is backtested from its review of {subject.launch}."
    return f"{subject.index_name} is as published in {out / subject.index_name}."


def _summary(done: "Attribution", out: Path) -> list[str]:
    series = done.series.replace("_", " ").capitalize()
    lines = [f"{series} from the close of {done.first} to that of {done.last}: {fixed_percent(done.index_return)}."]
    lines += (_source(subject, out) for subject in (done.subject, done.against) if subject)
    return lines


def _show(done: "Attribution", out: Path, top: int) -> None:
    terminal.say(done.subject.title, bold=True)
    summaries.provenance(done.proxies, done.fictional)
    for line in _summary(done, out):
        terminal.say(line)
    terminal.say("Weights are averages over the days. Contributions are in percentage points.")
    _table("By security", done.security_table(top))
    _table("By sector", done.sector_table())
    if done.against:
        _table(f"Against {done.against.title}", done.effect_table())


def _table(title: str, table: "Table") -> None:
    terminal.say(f"\n{title}", bold=True)
    rows = [(*line.texts, *line.figures) for line in (*table.lines, table.total)]
    terminal.table((*table.texts, *table.figures), rows, right=table.figures)

"""indexctl import: add users' files to a table of the data folder."""

from dataclasses import asdict
from datetime import date
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

import typer

from indexctl.cli import options, terminal
from indexctl.errors import UsageError
from indexctl.words import listed, plural

if TYPE_CHECKING:
    from indexctl.ingest.importing import Imported
    from indexctl.ingest.reading import FileRead

_LAYOUTS_SHOWN = 3
_COLUMNS_SHOWN = 8


def _text(flag: str, metavar: str, about: str) -> typer.models.OptionInfo:
    option: typer.models.OptionInfo = typer.Option(flag, metavar=metavar, help=about)
    return option


def command(
    files: Annotated[
        list[Path],
        typer.Argument(metavar="FILE...", help="CSV, TSV, xlsx, JSON or Parquet, also gzipped or zipped."),
    ],
    table: Annotated[str, _text("--table", "NAME", "The table to add to: prices, securities, shares and so on.")],
    data: Annotated[
        str, typer.Option("--data", envvar="INDEXCTL_DATA", metavar="DIR", help="The data folder.")
    ] = options.DEFAULT_DATA,
    mapping: Annotated[
        str | None, _text("--mapping", "NAME", "A shipped layout's name, the path of a TOML mapping, or 'none'.")
    ] = None,
    id_: Annotated[
        str | None, _text("--id", "ID", "The id or ticker of a file's one security; 'filename' takes each file's name.")
    ] = None,
    day: Annotated[
        str | None, _text("--date", "DATE", "The day that a file describes; 'filename' finds it in each file's name.")
    ] = None,
    index: Annotated[str | None, _text("--index", "NAME", "The name of the list, or of the series.")] = None,
    wide: Annotated[
        str | None, _text("--wide", "COLUMN", "The file has a column per security or date; its cells hold this.")
    ] = None,
    adjusted: Annotated[
        bool | None,
        typer.Option("--adjusted/--as-traded", help="Whether closes, or in actions dividends, reflect later splits."),
    ] = None,
    adjusted_volumes: Annotated[
        bool | None,
        typer.Option("--adjusted-volumes/--volumes-as-traded", help="The same for volumes, if they are unlike closes."),
    ] = None,
    adjusted_to: Annotated[
        date | None, options.day_option("--adjusted-to", "The day on which split-adjusted values were downloaded.")
    ] = None,
    periods: Annotated[
        Literal["quarters", "years"] | None,
        typer.Option("--periods", help="What each statement covers; quarters are summed to trailing years."),
    ] = None,
    publication_lag: Annotated[
        int | None,
        typer.Option(
            "--publication-lag",
            min=0,
            max=3650,
            metavar="DAYS",
            help="Date a statement that has no publication date this long after its period's end.",
        ),
    ] = None,
    unknown_tickers: Annotated[
        Literal["stop", "skip", "keep"],
        typer.Option("--unknown-tickers", help="What to do with a ticker that no security held; keep makes it an id."),
    ] = "stop",
    date_order: Annotated[
        Literal["dmy", "mdy", "ymd"] | None, typer.Option("--date-order", help="How to read 01/02/2024.")
    ] = None,
    decimal: Annotated[Literal["point", "comma"] | None, typer.Option("--decimal", help="The decimal mark.")] = None,
    encoding: Annotated[str | None, _text("--encoding", "NAME", "A code page other than Windows-1252.")] = None,
    sheet: Annotated[str | None, _text("--sheet", "NAME", "The sheet of a workbook that has several tables.")] = None,
    replace: Annotated[bool, typer.Option("--replace", help="Change stored values that the files contradict.")] = False,
    dry_run: options.DryRun = False,
    as_json: options.Json = False,
) -> None:
    """Add files from a vendor or a spreadsheet to a table of the data folder."""
    from indexctl.ingest.batch import Request
    from indexctl.ingest.importing import import_files
    from indexctl.tabular.sheet import Choices

    if "://" in data:
        raise UsageError(f"import writes only to a local folder, not to {data}. Import locally, then copy the folder.")
    with terminal.progress("Reading") as progress:
        request = Request(
            files=files,
            table=table,
            data=Path(data),
            choices=Choices(date_order, decimal, encoding, sheet, has_flags=True),
            mapping=mapping,
            id=id_,
            day=day,
            index=index,
            wide=wide,
            adjusted=adjusted,
            adjusted_volumes=adjusted_volumes,
            adjusted_to=adjusted_to,
            periods=periods,
            publication_lag=publication_lag,
            unknown_tickers=unknown_tickers,
            replace=replace,
            dry_run=dry_run,
            progress=progress,
        )
        result = import_files(request)
    if as_json:
        terminal.print_json(asdict(result))
    else:
        _show(result, dry_run)
    for warning in result.warnings:
        terminal.warn(warning)


def _show(result: "Imported", dry_run: bool) -> None:
    alike: dict[object, list[FileRead]] = {}
    for read in result.files:
        alike.setdefault((read.mapping, *((item.column, item.source) for item in read.columns)), []).append(read)
    for group in list(alike.values())[:_LAYOUTS_SHOWN]:
        _show_layout(group)
    if len(alike) > _LAYOUTS_SHOWN:
        terminal.say(f"{plural(len(alike) - _LAYOUTS_SHOWN, 'more layout')}: --json shows every file.\n")
    if result.first_rows:
        from indexctl.ingest.batch import shown

        names = list(result.first_rows[0])[:_COLUMNS_SHOWN]
        terminal.table(names, [["" if row[n] is None else shown(row[n]) for n in names] for row in result.first_rows])
        terminal.say()
    for skip in result.skipped:
        place = f"first: {skip.first}" if skip.count > 1 else skip.first
        terminal.say(f"Skipped {plural(skip.count, 'row')}: {skip.reason} ({place})")
    for note in result.notes:
        terminal.say(note)

    subject = plural(result.rows, "row")
    if result.ids:
        subject += f" of {plural(result.ids, 'security', 'securities')}"
    if days := " to ".join(dict.fromkeys(str(day) for day in (result.first_date, result.last_date) if day)):
        subject += f", {days}"
    counts = listed(f"{count:,} {what}" for what, count in asdict(result.counts).items() if count) or "none added"
    terminal.say(f"{result.table}: {subject}: {counts}.", bold=True)
    if result.written:
        terminal.say(f"Wrote {result.path}")
    else:
        terminal.say("Dry run: nothing was written." if dry_run else "There was nothing to write.")


def _show_layout(group: "list[FileRead]") -> None:
    first = group[0]
    others = f" and {plural(len(group) - 1, 'more file')} like it" if len(group) > 1 else ""
    terminal.say(f"{first.file}{others}: {first.format}", bold=True)
    if first.recognised:
        terminal.say(f"Recognised as {first.about} (--mapping {first.mapping})")
    elif first.mapping:
        terminal.say(f"Mapping: {first.mapping}")
    rows = [(item.column, item.source, item.type, item.treatment) for item in first.columns]
    terminal.table(("Column", "From", "Type", "Reading"), rows)
    if first.left_out:
        terminal.say(f"Left out: {listed(first.left_out, 12)}")
    terminal.say()

"""One of the user's files to rows in a table's columns, with an account of how it was understood."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from datetime import date
from pathlib import PurePath

import polars as pl

from indexctl.errors import DataError, UsageError
from indexctl.ingest import (
    adjustment,
    conversions,
    covariance_files,
    events,
    holdings,
    level_files,
    list_layouts,
    split_evidence,
    statements,
)
from indexctl.ingest.batch import DTYPES, FILE, FROM_FILE_NAME, HELD_ON, LAST_DAY, TICKER, Log, Request
from indexctl.ingest.columns import Columns, FlagValue, Understood, read_columns
from indexctl.ingest.mapping import Column, Layout, Section, headers_of, recognise, section_for, shipped
from indexctl.ingest.shape import filtered, lengthened, with_dates_named
from indexctl.ingest.synonyms import expected_columns, headers_for
from indexctl.market.schema import ADJUSTED_TO, table_schema
from indexctl.tabular.archives import Member
from indexctl.tabular.dates import readings
from indexctl.tabular.formats import read_sheet
from indexctl.tabular.read import find_column
from indexctl.tabular.sheet import ROW, Choices, Kind, Sheet
from indexctl.words import listed

_DATE_IN_NAME = re.compile(r"(?<!\d)(\d{4})([-_.]?)(\d\d)\2(\d\d)(?!\d)")
_FLAGS = {"date": "pass --date", "id": "pass --id", "index": "pass --index with the list's name"}


@dataclass(frozen=True)
class FileRead:
    """How one file was read. `recognised` says that its mapping was chosen from its contents."""

    file: str
    format: str
    mapping: str | None
    about: str
    recognised: bool
    rows: int
    columns: tuple[Understood, ...]
    left_out: tuple[str, ...]


def read_file(
    member: Member, layout: Layout | None, kinds: Mapping[str, Kind], request: Request, log: Log
) -> tuple[pl.DataFrame, Section, FileRead]:
    """`layout` is the one that the user named, if any, and `kinds` are those of the columns seen so far."""
    table, name = request.table, request.mapping
    names = [header for column in expected_columns(table) for header in headers_for(table, column)]
    names += [header for known in ([layout] if layout else shipped().values()) for header in headers_of(known)]
    if table == "memberships":
        names += list_layouts.list_headers()
    elif table == "series":
        names += headers_for(table, "value")
    sheet = read_sheet(member, names, _choices(request.choices, layout or Layout()))
    if layout is None:
        name = recognise(sheet, request.choices, table)
        layout = shipped()[name] if name else Layout()
    section, choices = section_for(layout, name or "", table, sheet.where), _choices(request.choices, layout)

    log.places.append(f"{sheet.where}, {sheet.row_word}")
    for skipped in sheet.skipped:
        log.count_skipped(skipped.reason, skipped.count, sheet.at(skipped.first_rows[0]))
    for warning in sheet.warnings:
        log.warn(warning)
    if section.note:
        log.note(section.note)
    if section.warning:
        log.warn(section.warning)
    sheet = holdings.without_cash(filtered(sheet, section, log), table, log)
    if level_files.holds_series(sheet, section, kinds, request):
        found = level_files.read_series(sheet, section, _given(member, request), choices, log)
        return found.rows, section, _account(sheet, name, layout, found, request)
    if covariance_files.holds_covariances(sheet, section, kinds, request):
        found = covariance_files.read_covariances(sheet, table, section, _given(member, request), choices, log)
        return found.rows, section, _account(sheet, name, layout, found, request)
    sheet, section = list_layouts.with_list_columns(sheet, section, request, log)
    sheet = with_dates_named(sheet, table)
    sheet = lengthened(sheet, section, request, log)
    section = _with_adjusted_close(sheet, section, table)
    found = read_columns(sheet, table, section, _given(member, request), kinds, choices, log)
    if table == "actions":
        section = events.with_usual_events(sheet, section)
    if section.events:
        found = events.event_rows(found, sheet, section.events, choices, log)
    _require_columns(found, sheet, request)
    if table == "prices":
        found = replace(found, rows=split_evidence.with_evidence(found.rows, sheet, choices))

    rows = _complete(found.rows.with_columns(pl.lit(len(log.places) - 1, pl.UInt32).alias(FILE)), sheet, request, log)
    if table == "prices":
        close_header = next((item.source for item in found.understood if item.column == "close"), "")
        rows = adjustment.marked_prices(rows, sheet, close_header, section, request, log)
        rows = split_evidence.checked(rows, request, log)
        events.note_events(sheet, log)
    elif table == "actions":
        rows = adjustment.marked_actions(rows, sheet, section, request, log)
    elif table == "fx" and section.units_per:
        rows = conversions.in_dollars(rows, section.units_per, log)
    elif table == "fundamentals":
        rows = statements.published(rows, sheet.where, request, log)
    if "date" in rows.columns:
        log.refuse(rows, pl.col("date").is_null(), "the date is empty. Fill it in, or remove the row.")
    if "id" in table_schema(table).columns:
        rows = _with_tickers(rows, section, request)
    if table in ("memberships", "securities"):
        rows = holdings.with_listings(rows, sheet)
    if table == "memberships":
        rows = list_layouts.with_list_days(rows, section, request, log)
        if "weight" not in rows.columns:
            holdings.warn_of_unread_weights(found.left_out, log)
    return rows, section, _account(sheet, name, layout, replace(found, rows=rows), request)


def _account(sheet: Sheet, name: str | None, layout: Layout, found: Columns, request: Request) -> FileRead:
    return FileRead(
        file=sheet.where,
        format=sheet.description,
        mapping=name,
        about=layout.about,
        recognised=name is not None and request.mapping is None,
        rows=found.rows.height,
        columns=found.understood,
        left_out=found.left_out,
    )


def _choices(flags: Choices, layout: Layout) -> Choices:
    return replace(
        flags,
        date_order=flags.date_order or layout.date_order,
        decimal=flags.decimal or layout.decimal,
        encoding=flags.encoding or layout.encoding,
        sheet=flags.sheet or layout.sheet,
        records=layout.records,
    )


def _with_adjusted_close(sheet: Sheet, section: Section, table: str) -> Section:
    """Use an adjusted close only where a file has no other."""
    if table != "prices" or "close" in section.columns or find_column(sheet, headers_for(table, "close")):
        return section
    if not find_column(sheet, adjustment.ADJUSTED_HEADERS):
        return section
    close = Column.model_validate({"from": adjustment.ADJUSTED_HEADERS})
    return section.model_copy(update={"columns": section.columns | {"close": close}})


def _given(member: Member, request: Request) -> dict[str, FlagValue]:
    """The columns that flags fill."""
    given = {}
    if request.id:
        given["id"] = FlagValue("--id", PurePath(member.name).stem if request.id == FROM_FILE_NAME else request.id)
    if request.index:
        given["index"] = FlagValue("--index", request.index)
    if request.day == FROM_FILE_NAME:
        texts = {f"{year}-{month}-{day}" for year, _, month, day in _DATE_IN_NAME.findall(member.name)}
        days = [text for text in texts if readings(text)]
        if len(days) != 1:
            raise DataError(
                f"The name of {member.where} does not hold exactly one date such as 2024-03-28 or 20240328. "
                "Rename the file, or give the day after --date."
            )
        given["date"] = FlagValue("--date", days[0])
    elif request.day:
        try:
            given["date"] = FlagValue("--date", date.fromisoformat(request.day).isoformat())
        except ValueError:
            raise UsageError(f"--date {request.day} is not a date. Write 2024-03-28, or {FROM_FILE_NAME}.") from None
    return given


def _require_columns(found: Columns, sheet: Sheet, request: Request) -> None:
    table, have = request.table, set(found.rows.columns)
    if "ticker" in have:
        have.add("id")
    if table == "prices" and (request.wide or sheet.headers.get("volume") == "(the cells)"):
        have.add("close")  # volumes may be added to stored closes
    required = list(table_schema(table).required)
    if table == "shares" and "market_cap" not in have and not have - {ROW, "date", "id", "ticker", "currency"}:
        required.append("shares_outstanding")
    for name in required:
        if name not in have:
            raise _missing_column(sheet, table, name)


def _missing_column(sheet: Sheet, table: str, name: str) -> DataError:
    """The error, with each way to supply the column."""
    fixes = ["Rename the column"]
    if name in _FLAGS:
        fixes.append(_FLAGS[name])
    if table == "prices" and name == "id":
        fixes.append("pass --wide close if each column is a security")
    mapped = f'pass --mapping with a TOML file that says, under [table.{table}.columns], {name} = "Your header"'
    if name == "usd_per_unit":
        mapped += ' (add units_per = "USD" under [table.fx] if the rates are the other way round)'
    if name == "type":
        mapped += ' (for one type throughout, type = { value = "dividend" } and amount = "Your header")'
    advice = listed([*fixes, mapped], last="or")
    headers = listed((f"'{text}'" for text in sheet.headers.values() if text), 12) or "none"
    return DataError(f"{sheet.where} has no column for '{name}'; its headers are {headers}. {advice}.")


def _complete(rows: pl.DataFrame, sheet: Sheet, request: Request, log: Log) -> pl.DataFrame:
    """Skip rows that hold no value, and refuse those that lack something else that they need."""
    table, schema = request.table, table_schema(request.table)
    if table in ("actions", "overrides"):
        absent = {name: kind for name, kind in schema.columns.items() if name not in (*rows.columns, "id", ADJUSTED_TO)}
        rows = rows.with_columns(pl.lit(None, DTYPES[kind]).alias(name) for name, kind in absent.items())
    needed = [name for name in schema.required if name in rows.columns and schema.columns[name] == "number"]
    if table == "shares":
        needed = [name for name in rows.columns if name not in (*schema.key, "ticker", "currency") and name[0] != "_"]
    if needed and rows.height:
        reason = f"no {needed[0]}" if len(needed) == 1 else "no values"
        rows = log.without(rows, pl.all_horizontal(pl.col(needed).is_null()), reason)
        if rows.is_empty():
            raise DataError(f"{sheet.where} has {reason} in any row. Export it again, or check the mapping.")
    for name in schema.required:
        column = "ticker" if name == "id" and "id" not in rows.columns else name
        if column not in rows.columns:
            continue
        blank = pl.col(column).is_null()
        if name == "id":
            blank |= pl.col(column) == "-"
        log.refuse(rows, blank, f"the {column} is empty. Fill it in, or drop such rows with a mapping.")
    return rows


def _with_tickers(rows: pl.DataFrame, section: Section, request: Request) -> pl.DataFrame:
    """Put in TICKER what still has to be matched to an id, and in HELD_ON the day on which to look it up."""
    nothing = pl.lit(None, pl.String)
    if request.id:  # --id may name an id or a ticker
        rows = rows.with_columns(pl.col("id").alias(TICKER), id=nothing)
    elif "id" in rows.columns:
        rows = rows.with_columns(nothing.alias(TICKER))
    else:
        rows = rows.with_columns(pl.col("ticker").alias(TICKER), id=nothing)
    day = pl.col("date") if "date" in rows.columns else pl.lit(date.max)
    # Some files give a security's whole history under its latest ticker.
    if (section.current_tickers or request.id) and "date" in rows.columns:
        last_day = pl.col(LAST_DAY) if LAST_DAY in rows.columns else day.max().over(TICKER)
        day = pl.lit(request.adjusted_to) if request.adjusted_to else last_day
    rows = rows.with_columns(day.alias(HELD_ON)).drop(LAST_DAY, strict=False)
    return rows if request.table == "securities" else rows.drop("ticker", strict=False)

"""A sheet's rows made ready for its columns to be read: filtered, and long where they were wide."""

from dataclasses import replace

import polars as pl

from indexctl.errors import DataError, UsageError
from indexctl.ingest.batch import Log, Request
from indexctl.ingest.mapping import Section
from indexctl.ingest.synonyms import expected_columns, headers_for, last_resort_ids, split_unit
from indexctl.tabular.dates import look_like_dates
from indexctl.tabular.read import find_column
from indexctl.tabular.sheet import ROW, Sheet, squashed
from indexctl.words import listed, plural, suggest

# OPEN and LOW are tickers too, so these show a long layout only when they make up much of the header.
_PRICE_FIELDS = {"open", "high", "low", "volume", "vol", "adjclose", "adjustedclose", "bid", "ask", "settle", "value"}


def require_column(sheet: Sheet, headers: list[str], otherwise: str = "") -> str:
    found = find_column(sheet, headers)
    if found is None:
        hint = otherwise or suggest(headers[0], sheet.headers.values()) or "Correct the mapping, or the file."
        names = listed((f"'{header}'" for header in headers), last="or")
        raise DataError(
            f"{sheet.where} has no column {names}; it has {listed(filter(None, sheet.headers.values()), 12)}. {hint}"
        )
    sheet.require_single(found)
    return found


def filtered(sheet: Sheet, section: Section, log: Log) -> Sheet:
    """The rows that the mapping's `keep`, `drop` and `prefer` leave."""
    for rule, tests in (("keep", section.keep), ("drop", section.drop), ("prefer", section.prefer)):
        for header, values in tests.items():
            if rule == "prefer" and not find_column(sheet, [header]):
                continue  # an export without the column has nothing to choose between
            cells = sheet.frame[require_column(sheet, [header])].cast(pl.String).fill_null("").str.to_lowercase()
            if rule == "prefer":
                values = next(([value] for value in values if (cells == value.lower()).any()), values)
            listed_here = cells.is_in([value.lower() for value in values])
            gone = listed_here if rule == "drop" else ~listed_here
            if gone.any():
                names = listed((f"'{value}'" if value else "empty" for value in values), last="or")
                reason = f"{header} is {'' if rule == 'drop' else 'not '}{names}"
                log.count_skipped(reason, int(gone.sum()), sheet.at(sheet.frame[ROW].filter(gone)[0]))
                sheet = replace(sheet, frame=sheet.frame.filter(~gone))
    return sheet


def with_dates_named(sheet: Sheet, table: str) -> Sheet:
    """pandas writes its index first, with no header; if that holds dates, they are the table's."""
    if sheet.headers.get("column_1") != "" or find_column(sheet, headers_for(table, "date")):
        return sheet
    cells = sheet.frame["column_1"].head(20).drop_nulls()
    if cells.is_empty() or not look_like_dates(cells).all():
        return sheet
    headers = {("date" if name == "column_1" else name): text for name, text in sheet.headers.items()}
    return replace(sheet, frame=sheet.frame.rename({"column_1": "date"}), headers=headers)


def lengthened(sheet: Sheet, section: Section, request: Request, log: Log) -> Sheet:
    """A sheet with a column for each security or date, as one with a row for each; any other as it is."""
    table = request.table
    holds = request.wide or section.wide
    if not holds and _looks_wide(sheet, section, request):
        holds = "close"
    if not holds:
        return sheet
    subject = {"fx": "currency", "withholding": "country"}.get(table, "ticker")
    if holds in ("date", "id", subject) or not holds.isidentifier() or holds != holds.lower().strip("_"):
        raise UsageError(f"'{holds}' cannot be what a wide file's cells hold. Name a column of values, such as close.")
    dated = [name for name, yes in zip(sheet.headers, _headers_are_dates(sheet), strict=True) if yes]
    if dated:
        down = find_column(sheet, [*_id_headers(table), subject]) or next(iter(sheet.headers))
        across, cells = "date", dated
        down_name = "id" if down == find_column(sheet, headers_for(table, "id")) else subject
    else:
        down = find_column(sheet, headers_for(table, "date")) or next(iter(sheet.headers))
        across, cells, down_name = subject, [name for name in sheet.headers if name != down], "date"
    if not cells or down in cells:
        raise DataError(f"{sheet.where} is not wide: it needs dates down one side and ids along the other.")
    if unnamed := [name for name in cells if not sheet.headers[name]]:
        raise DataError(f"{sheet.where}: {unnamed[0].replace('_', ' ')} has values but no header. Name or delete it.")
    values = pl.col(cells) if all(sheet.frame[name].dtype == pl.Float64 for name in cells) else pl.col(cells).cast(str)
    long = sheet.frame.select(ROW, pl.col(down).alias("_down"), values)
    long = long.unpivot(index=[ROW, "_down"], variable_name="_across", value_name="_value").drop_nulls("_value")
    frame = long.select(
        ROW,
        pl.col("_down").alias(down_name),
        pl.col("_across").replace_strict(dict(sheet.headers), return_dtype=pl.String).alias(across),
        pl.col("_value").alias(holds),
    )
    what = "date" if dated else subject
    log.note(f"The layout is wide: {plural(len(cells), 'column')}, one for each {what}, whose cells are '{holds}'.")
    headers = {down_name: sheet.headers[down], across: "(the headers)", holds: "(the cells)"}
    return replace(sheet, frame=frame.sort(ROW, maintain_order=True), headers=headers)


def _id_headers(table: str) -> list[str]:
    return [*headers_for(table, "id"), *headers_for(table, "ticker"), *last_resort_ids()]


def _headers_are_dates(sheet: Sheet) -> list[bool]:
    return look_like_dates(pl.Series(list(sheet.headers.values()), dtype=pl.String)).fill_null(False).to_list()


def _looks_wide(sheet: Sheet, section: Section, request: Request) -> bool:
    """Whether a file of prices that no flag or mapping describes has a column for each security or date."""
    if request.table != "prices" or request.id or section.columns.keys() & {"id", "ticker"}:
        return False
    if "close" in section.columns and section.columns["close"].headers:
        return False
    names = [squashed(split_unit(name).name) for name in sheet.headers]
    if not {squashed(header) for header in headers_for("prices", "close")}.isdisjoint(names):
        return False
    if any(_headers_are_dates(sheet)):
        return True
    dates = find_column(sheet, headers_for("prices", "date"))
    if find_column(sheet, _id_headers("prices")) or not dates:
        return False
    # Words, unlike tickers, are most likely the fields of one security, in a language that is not known here.
    words = [header.split()[0] for name, header in sheet.headers.items() if header and name != dates]
    if any(len(word) > 3 and word.isalpha() and not word.isupper() for word in words):
        return False
    fields = sum(name in _PRICE_FIELDS or name in map(squashed, expected_columns("prices")) for name in names) - 1
    return len(names) > 2 and fields < min(3, (len(names) - 1) / 2)

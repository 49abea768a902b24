"""Files of index levels or rates: into the table `series`, or as the levels that a command compares with."""

import re
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

import polars as pl

from indexctl.errors import DataError, UsageError
from indexctl.ingest.batch import FILE, Log, Request
from indexctl.ingest.columns import Columns, FlagValue, read_columns
from indexctl.ingest.mapping import Column, Section
from indexctl.ingest.shape import require_column, with_dates_named
from indexctl.ingest.synonyms import headers_for, last_resort_ids
from indexctl.ingest.user_files import keyed, open_sheet
from indexctl.market.schema import LEVEL_SERIES, SERIES, SERIES_TABLE
from indexctl.tabular.cells import plain_kind
from indexctl.tabular.numbers import to_numbers
from indexctl.tabular.read import find_column, typed
from indexctl.tabular.sheet import ROW, Choices, Kind, Sheet, snake_case
from indexctl.words import listed

_NET = re.compile(r"(?:^|_)(?:net_(?:total_)?returns?|total_return_net|net_tr|ntr|nr)(?:_|$)")
_TOTAL = re.compile(r"(?:^|_)(?:tot(?:al)?_?returns?|gross_returns?|g?tr|tri|gr|(?:[a-z]+\d+|spx)tr)(?:_|$)")
_PRICE = re.compile(r"(?:^|_)(?:price|pr)(?:_|$)")
_HIGHEST_RATE = 25  # in percent; index levels are rarely so low


def holds_series(sheet: Sheet, section: Section, kinds: Mapping[str, Kind], request: Request) -> bool:
    """Whether a file is for the standard table `series`. A table of that name with ids is the user's own."""
    if request.table != SERIES:
        return False
    if "id" not in kinds and SERIES_TABLE.columns.keys() <= kinds.keys():
        return True
    has_ids = find_column(sheet, [*headers_for(SERIES, "id"), *headers_for(SERIES, "ticker"), *last_resort_ids()])
    names_ids = request.id or request.wide or section.wide or section.columns.keys() & {"id", "ticker"}
    if "id" in kinds and request.index:
        raise UsageError(
            f"{request.data} has a table of your own named {SERIES}, with ids, so levels cannot be stored there. "
            "Rename that table's file, or leave out --index."
        )
    return bool(request.index) or not ("id" in kinds or has_ids or names_ids)


def read_series(sheet: Sheet, section: Section, given: Mapping[str, FlagValue], choices: Choices, log: Log) -> Columns:
    """Rows of date, name and value. Without a column of values, each column of numbers is a series of its own."""
    if "id" in given:
        raise UsageError(f"--id does not apply to {SERIES}. Name the series with --index.")
    sheet = with_dates_named(sheet, SERIES)
    flags = {("name" if name == "index" else name): value for name, value in given.items()}
    specs = {name: section.columns.get(name, Column()) for name in SERIES_TABLE.columns}
    headers = {name: spec.headers or headers_for(SERIES, name) for name, spec in specs.items()}
    if not (specs["value"].headers or find_column(sheet, headers["value"])):
        sheet = _by_header(sheet, require_column(sheet, headers["date"], "Rename the column of dates."), flags, choices)
    if not ("name" in flags or specs["name"].value or specs["name"].title or find_column(sheet, headers["name"])):
        raise DataError(f"{sheet.where} does not name its series. Pass --index with a name for it.")
    for name, spec in specs.items():
        update: dict[str, object] = {"type": SERIES_TABLE.columns[name]}
        if spec.value is None and spec.title is None:
            update |= {"headers": headers[name], "optional": name in flags}
        specs[name] = spec.model_copy(update=update)
    section = section.model_copy(update={"columns": specs, "other_columns": "ignore"})
    found = read_columns(sheet, SERIES, section, flags, {}, choices, log)
    if not SERIES_TABLE.columns.keys() <= set(found.rows.columns):
        raise DataError(f"{sheet.where} has no row with a name and a value. Export it again.")
    rows = found.rows.with_columns(pl.lit(len(log.places) - 1, pl.UInt32).alias(FILE))
    rows = log.without(rows, pl.col("value").is_null(), "no value")
    for name in ("date", "name"):
        log.refuse(rows, pl.col(name).is_null(), f"the {name} is empty. Fill it in, or remove the row.")
    low = rows.filter(pl.col("value").abs().median().over("name") < _HIGHEST_RATE)["name"].unique().sort()
    if len(low) and specs["value"].scale is None:
        log.warn(
            f"The values of {listed(low)} may be rates, which must be fractions a year: 0.05 for 5%. If they are in "
            "percent, pass a mapping with value = { scale = 0.01 }; scale = 1 silences this."
        )
    return replace(found, rows=rows)


def _numeric_columns(sheet: Sheet, dates: str) -> list[str]:
    """One stray word must not hide a column, so any that starts with numbers counts."""
    others = [name for name, header in sheet.headers.items() if name != dates and header]
    if len(others) == 1:
        return others
    return [name for name in others if plain_kind(sheet.frame[name].drop_nulls().head(3)) == "number"]


def _by_header(sheet: Sheet, dates: str, flags: Mapping[str, FlagValue], choices: Choices) -> Sheet:
    columns = _numeric_columns(sheet, dates)
    if not columns:
        raise DataError(f"{sheet.where} has no column of numbers beside its dates. Export it again.")
    if len(columns) > 1 and "name" in flags:
        raise DataError(
            f"{sheet.where} has several series: {listed(sheet.headers[name] for name in columns)}. "
            'Leave out --index to store each under its header, or choose one in a mapping: value = "Your header".'
        )
    parts = [
        sheet.frame.select(
            ROW, dates, name=pl.lit(sheet.headers[name]), value=to_numbers(sheet, name, choices).cast(pl.Float64)
        )
        for name in columns
    ]
    unread = {name: header for name, header in sheet.headers.items() if name not in (*columns, dates, "name")}
    frame = pl.concat(parts).with_columns(pl.lit(None, pl.String).alias(name) for name in unread)
    cells = listed(sheet.headers[name] for name in columns)
    return replace(
        sheet, frame=frame, headers=unread | {dates: sheet.headers[dates], "name": "(the headers)", "value": cells}
    )


def read_levels(source: Path | bytes, where: str, log: Log | None = None) -> pl.DataFrame:
    """Columns `date` and one or more of the three series.

    A column under another name is the series that its header, or else the file's title, says. By default it is the
    price return.
    """
    log = log or Log()
    aliases = {"date": headers_for(SERIES, "date")}
    names = [*aliases["date"], *headers_for(SERIES, "value"), *LEVEL_SERIES, "divisor"]
    sheet = with_dates_named(open_sheet(source, where, names, log), SERIES)
    dates = find_column(sheet, aliases["date"])
    if dates is None:
        raise DataError(f"{where} needs the columns date, but has {listed(sheet.headers, 12)}. Rename its headers.")
    own = [name for name in LEVEL_SERIES if find_column(sheet, [name])]
    plain = find_column(sheet, headers_for(SERIES, "value"))
    if own:
        aliases["price_return"] = [plain] if plain else []
    else:
        columns = [plain] if plain else [name for name in _numeric_columns(sheet, dates) if name != "divisor"]
        aliases |= _series_of(sheet, columns, log)
    kinds: dict[str, Kind] = {"date": "date", **dict.fromkeys((*LEVEL_SERIES, "divisor"), "number")}
    return keyed(typed(sheet, kinds, aliases), "date", where).sort("date")


def _series_of(sheet: Sheet, columns: list[str], log: Log) -> dict[str, list[str]]:
    """By series, the column that holds it."""
    labels = list(sheet.titles)
    if names := find_column(sheet, headers_for(SERIES, "name")):
        labels += sheet.frame[names].cast(pl.String).drop_nulls().head(1).to_list()
    titled = next(filter(None, map(_return_named, labels)), None) if len(columns) == 1 else None
    found: dict[str, list[str]] = {}
    for column in columns:
        header = sheet.headers[column]
        named = _return_named(header) or titled
        series = named or "price_return"
        found.setdefault(series, []).append(column)
        advice = "" if named or _PRICE.search(column) else " If it includes dividends, head it total_return."
        log.note(f"'{header}' in {sheet.where} is read as the {series.replace('_', ' ')}.{advice}")
    if not found or len(found) < len(columns):
        raise DataError(
            f"{sheet.where} needs the columns {listed(LEVEL_SERIES, last='or')}, but has "
            f"{listed(sheet.headers.values(), 12)}. Rename the headers of the levels that you mean."
        )
    return found


def _return_named(label: str) -> str | None:
    words = snake_case(label)
    if _NET.search(words):
        return "net_return"
    return "total_return" if _TOTAL.search(words) else None

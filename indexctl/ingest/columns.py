"""Which of a sheet's columns fills which of a table's, and their values in the table's types and units."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import polars as pl

from indexctl.errors import DataError, UsageError
from indexctl.ingest.batch import STATED_IN, Log
from indexctl.ingest.cases import by_cases
from indexctl.ingest.mapping import Column, Section
from indexctl.ingest.shape import require_column
from indexctl.ingest.synonyms import (
    currency_in,
    expected_columns,
    headers_for,
    last_resort_ids,
    owner_of,
    split_unit,
    standard_values,
)
from indexctl.market.schema import MONEY, NOT_BY_SECURITY
from indexctl.tabular.cells import convert, plain_kind
from indexctl.tabular.dates import look_like_dates
from indexctl.tabular.numbers import MISSING, look_like_numbers, to_numbers
from indexctl.tabular.read import find_column
from indexctl.tabular.sheet import ROW, Choices, Kind, Sheet, squashed
from indexctl.words import listed

_UNITS_IN_TITLE = re.compile(r"\b(?:thousands|millions|billions)\b|[$€£]\s?(?:m|mn|bn|'?000s?)\b|\b000s\b", re.I)
_WORK = "_work"  # the column that is being read
_FLAG_HINTS = {
    "date": "Pass --date with the day that the file describes.",
    "id": "Pass --id with the security that the file describes.",
}


class FlagValue(NamedTuple):
    """A value that a flag, such as --date, gives to every row of a column."""

    flag: str
    value: str


@dataclass(frozen=True)
class Understood:
    """One column, as the import's summary shows it."""

    column: str
    source: str
    type: Kind
    treatment: str


@dataclass(frozen=True)
class _Source:
    """Where one of the table's columns comes from."""

    spec: Column
    column: str | None  # of the sheet; None for a value that is the same in every row
    label: str
    constant: str | None = None


@dataclass(frozen=True)
class Columns:
    """A sheet as a table's columns: the rows, how each column was read, and the headers that were not used."""

    rows: pl.DataFrame
    understood: tuple[Understood, ...]
    left_out: tuple[str, ...]


def read_columns(
    sheet: Sheet,
    table: str,
    section: Section,
    given: Mapping[str, FlagValue],
    kinds: Mapping[str, Kind],
    choices: Choices,
    log: Log,
) -> Columns:
    """Find a source for each column, then convert its cells.

    A flag outranks the mapping, which outranks the usual headers. `given` holds the columns that flags fill, and
    `kinds` the columns that the table has.
    """
    expected = expected_columns(table)
    sources = _named_sources(sheet, section, given)
    if section.other_columns == "keep":
        sources |= _usual_sources(sheet, table, section, sources)
        # A market cap that comes along with other data would override the proper one, wherever that is.
        if "market_cap" not in kinds and "market_cap" not in section.columns:
            sources.pop("market_cap", None)
        sources |= _other_sources(sheet, table, section, sources, kinds)
    for name, (flag, value) in given.items():
        sources = _with_flag(sheet, sources, name, flag, value, choices)

    columns, understood = [sheet.frame[ROW]], []
    for name in sorted(sources, key=lambda name: [*expected, name].index(name)):
        source = sources[name]
        cells = _prepared(sheet, source)
        kind = expected.get(name) or source.spec.type or kinds.get(name) or _found_kind(cells, source, name, log)
        if source.spec.has_arithmetic and kind != "number":
            raise UsageError(f"The mapping does arithmetic on '{name}', which holds {kind}. Remove that from it.")
        if kind == "number":
            values, treatment = _numbers(cells, name, source, name in expected, choices)
        else:
            values = convert(cells, _WORK, kind, choices)
            treatment = _date_style(cells) if kind == "date" else ""
        if kind == "text":
            values = standard_values(table, name, values)
        if source.spec.recode or source.spec.pattern or source.spec.cases:
            treatment = listed(filter(None, ["recoded", treatment]))
        if kind == "date" and values.null_count() < len(values):
            treatment = treatment.format(values.drop_nulls()[0])
        if name in expected or values.null_count() < len(values):
            columns.append(values.alias(name))
            if name in MONEY and source.column and (currency := currency_in(source.label)):
                columns.append(pl.repeat(currency, len(values), eager=True).alias(STATED_IN + name))
                treatment = listed(filter(None, [treatment, f"in {currency}"]))
            elif source.spec.money and kind == "number":
                columns.append(pl.repeat(None, len(values), dtype=pl.String, eager=True).alias(STATED_IN + name))
            understood.append(Understood(name, source.label, kind, treatment))
    used = {sources[item.column].column for item in understood} | _consulted(sheet, section)
    left_out = tuple(text or name.replace("_", " ") for name, text in sheet.headers.items() if name not in used)
    return Columns(pl.DataFrame(columns), tuple(understood), left_out)


def _source(sheet: Sheet, spec: Column, column: str) -> _Source:
    sheet.require_single(column)
    return _Source(spec, column, sheet.headers[column] or "the first column")


def _named_sources(sheet: Sheet, section: Section, given: Mapping[str, object]) -> dict[str, _Source]:
    """The columns that the mapping places: by a fixed value, by a line of the title, or by their headers."""
    sources = {}
    for name, spec in section.columns.items():
        flag = "id" if name == "ticker" else name
        if spec.value is not None:
            sources[name] = _Source(spec, None, "the mapping", spec.value)
        elif spec.title is not None:
            found = next(filter(None, (re.search(spec.title, title) for title in sheet.titles)), None)
            if found:
                sources[name] = _Source(spec, None, "the title", found[1])
            elif flag not in given and not spec.optional:
                fix = f"Pass --{flag}." if flag in ("date", "id", "index") else "Correct the mapping."
                raise DataError(f"{sheet.where}: no line above the header gives the {name}. {fix}")
        elif spec.headers or section.other_columns == "ignore":
            headers = spec.headers or [name]
            if find_column(sheet, headers) or not (spec.optional or flag in given):
                sources[name] = _source(sheet, spec, require_column(sheet, headers, _FLAG_HINTS.get(flag, "")))
    return sources


def _usual_sources(sheet: Sheet, table: str, section: Section, named: Mapping[str, _Source]) -> dict[str, _Source]:
    """The table's columns that the mapping does not place, by their usual headers."""
    sources: dict[str, _Source] = {}
    expected = expected_columns(table)

    def look(name: str, headers: list[str]) -> None:
        taken = [source.column or "" for source in (*named.values(), *sources.values())]
        column = find_column(sheet, headers, taken)
        if column is None and expected.get(name) == "number":
            with_unit = {squashed(split_unit(other).name): other for other in sheet.headers if other not in taken}
            column = next((with_unit[squashed(h)] for h in headers if squashed(h) in with_unit), None)
        if column:
            sources[name] = _source(sheet, section.columns.get(name, Column()), column)

    for name in dict.fromkeys([*expected, *section.columns]):
        # A mapping that names the ticker means it to identify the rows.
        overruled = name == "id" and "ticker" in named and table != "securities"
        if name not in named and not overruled:
            look(name, headers_for(table, name))
    if "id" in expected and not {"id", "ticker"} & {*named, *sources}:
        look("id", last_resort_ids())
    for name, spec in section.columns.items():
        if not (name in named or name in sources or spec.headers or spec.title or spec.optional):
            require_column(sheet, [name])
    return sources


def _other_sources(
    sheet: Sheet, table: str, section: Section, placed: Mapping[str, _Source], stored: Mapping[str, Kind]
) -> dict[str, _Source]:
    """Further columns, for formulas to name. Those that belong in another standard table stay out."""
    taken = {source.column for source in placed.values()} | _consulted(sheet, section)
    sources = {}
    for column, header in sheet.headers.items():
        name = f"column_{column}" if column[0].isdigit() else column
        unnamed = not header or re.fullmatch(r"unnamed_\d+", column) or sheet.frame[column].dtype.is_nested()
        if column in taken or name in placed or name in expected_columns(table) or unnamed:
            continue
        if name in stored or not (table == "prices" or table in NOT_BY_SECURITY or owner_of(name)):
            sources[name] = _source(sheet, Column(), column)
    return sources


def _consulted(sheet: Sheet, section: Section) -> set[str | None]:
    """The columns that enter a mapping's arithmetic."""
    headers = [h for spec in section.columns.values() for h in (spec.times, spec.divide_by, spec.in_proportion_to) if h]
    return {find_column(sheet, [header]) for header in headers}


def _with_flag(
    sheet: Sheet, sources: Mapping[str, _Source], name: str, flag: str, value: str, choices: Choices
) -> dict[str, _Source]:
    """A flag fills a column that the file lacks. It may rename the file's one security or list, but not move a date."""
    rivals = [rival for rival in (("id", "ticker") if name == "id" else (name,)) if rival in sources]
    for rival in rivals:
        if column := sources[rival].column:
            found = convert(sheet, column, "date" if name == "date" else "text", choices).drop_nulls().unique().sort()
            if len(found) > 1 or (name == "date" and len(found) and str(found[0]) != value):
                raise DataError(
                    f"{sheet.where} has its own column '{sheet.headers[column]}', with {listed(found, 3)}. "
                    f"Leave out {flag}."
                )
    kept = {other: source for other, source in sources.items() if other != name}
    return kept | {name: _Source(Column(), None, flag, value)}


def _prepared(sheet: Sheet, source: _Source) -> Sheet:
    """The sheet with a further column: the source's cells after `missing`, `pattern` and `recode`."""
    spec = source.spec
    cells = pl.col(source.column) if source.column else pl.repeat(source.constant, pl.len(), dtype=pl.String)
    cells = by_cases(sheet, cells, spec.cases)
    if spec.missing or spec.pattern or spec.recode:
        cells = cells.cast(pl.String)
        numbers = pl.Series(spec.missing, dtype=pl.String).cast(pl.Float64, strict=False).drop_nulls().to_list()
        is_missing = cells.is_in(spec.missing) | cells.cast(pl.Float64, strict=False).is_in(numbers).fill_null(False)
        cells = pl.when(~is_missing).then(cells)
    sheet = replace(
        sheet, frame=sheet.frame.with_columns(cells.alias(_WORK)), headers={**sheet.headers, _WORK: source.label}
    )
    work = sheet.frame[_WORK]
    if spec.pattern:
        parts = work.str.extract(spec.pattern)
        if (unmatched := parts.is_null() & work.is_not_null()).any():
            fix = "Correct the cell, or pass --mapping with a pattern that fits."
            raise sheet.cell_error(_WORK, unmatched, f"does not match the mapping's pattern {spec.pattern}", fix)
        work = parts
    if spec.recode:
        work = work.replace(spec.recode).replace("", None)
    return replace(sheet, frame=sheet.frame.with_columns(work))


def _found_kind(sheet: Sheet, source: _Source, name: str, log: Log) -> Kind:
    """The kind of a column that neither the table nor the mapping describes, from its cells."""
    cells = sheet.frame[_WORK]
    kind = "number" if source.spec.has_arithmetic else plain_kind(cells)
    if kind != "text" or cells.dtype != pl.String:
        return kind
    values = cells.filter(~cells.str.contains(MISSING)).unique(maintain_order=True).head(1000)
    if len(values) and look_like_dates(values.head(5)).all() and look_like_dates(values).all():
        return "date"
    numeric = look_like_numbers(values)
    if len(values) > numeric.sum() >= len(values) / 2:
        odd = values.filter(~numeric)[0]
        log.warn(
            f"'{name}' is kept as text because of values such as '{odd[:40]}'. If it holds numbers, correct those, "
            f'or list them in a mapping: {name} = {{ missing = ["..."] }}.'
        )
    return "text"


def _date_style(sheet: Sheet) -> str:
    """How the first date was read, with a place for its value, unless it is written in the plain way."""
    cells = sheet.frame[_WORK].drop_nulls()
    if cells.is_empty() or cells.dtype == pl.Date:
        return ""
    first = str(cells[0])
    if re.fullmatch(r"\d{4}-\d\d-\d\d", first) or re.search(MISSING, first):
        return ""
    return f"{first} is {{}}"


def _numbers(sheet: Sheet, name: str, source: _Source, is_standard: bool, choices: Choices) -> tuple[pl.Series, str]:
    """A column as numbers, scaled and then put through the mapping's arithmetic; and those steps in words."""
    spec, steps = source.spec, []
    in_header = split_unit(source.column).scale if source.column and is_standard else 1.0
    scale = in_header if spec.scale is None else spec.scale
    cells = sheet.frame[_WORK]
    if spec.scale is None and in_header == 1 and source.column and name not in ("close", "weight", "ratio", "rate"):
        _refuse_units_in_title(sheet, name)
    if cells.dtype == pl.String and name == "ratio":
        sheet = _with_worded_ratios(sheet)
    elif cells.dtype == pl.String and abs(scale) != 1:
        twice = cells.str.contains(r"(?i)\d ?[kmbt][mn]?\)?$" + ("" if scale == 0.01 else "|%"))
        if twice.any():
            fix = "Take the unit off the cell, or give the column scale = 1 in a mapping."
            raise sheet.cell_error(_WORK, twice, f"has a unit of its own, but the column is scaled by {scale:g}", fix)
    values = to_numbers(sheet, _WORK, choices, in_percent=scale == 0.01 or name.endswith("_percent"))

    def other(header: str) -> pl.Series:
        return to_numbers(sheet, require_column(sheet, [header]), choices)

    if spec.absolute:
        values = values.abs()
        steps.append("without its sign")
    if scale != 1:
        values = values * scale
        steps.append(f"× {scale:,.10g}" if abs(scale) >= 1 else f"/ {1 / scale:,.10g}")
    if spec.times:
        values = values * other(spec.times)
        steps.append(f"× {spec.times}")
    if spec.divide_by:
        values = values / other(spec.divide_by)
        steps.append(f"/ {spec.divide_by}")
    if abs(scale) != 1 or spec.times or spec.divide_by:
        values = _without_float_noise(values)
    if spec.at_least is not None:
        values = values.clip(spec.at_least)
        steps.append(f"at least {spec.at_least:g}")
    if spec.in_proportion_to:
        sizes = other(spec.in_proportion_to)
        values = sizes * (float(values.sum()) / (float(sizes.sum()) or 1))
        steps.append(f"shared out by {spec.in_proportion_to}")
    if (unsound := ~values.is_finite()).any():
        raise sheet.cell_error(_WORK, unsound, f"gives no number after {listed(steps)}", "Correct that row.")
    return values + 0.0, ", ".join(steps)  # adding zero turns -0.0 into 0.0


def _without_float_noise(values: pl.Series) -> pl.Series:
    """7% is 0.07, and not 0.07000000000000001."""
    return values.round_sig_figs(15)


def read_ratios(sheet: Sheet, column: str, choices: Choices) -> pl.Series:
    """A column of ratios, written as numbers or as 3-for-2."""
    sheet = _prepared(sheet, _source(sheet, Column(), column))
    if sheet.frame[_WORK].dtype == pl.String:
        sheet = _with_worded_ratios(sheet)
    return to_numbers(sheet, _WORK, choices)


def _with_worded_ratios(sheet: Sheet) -> Sheet:
    """3-for-2 is 1.5 new shares per old. Countries differ on which way round 3:2 goes."""
    cells = sheet.frame[_WORK]
    if (unclear := cells.str.contains(r"^\d+ ?[:/] ?\d+$")).any():
        fix = "Write new shares per old: 2 or 2-for-1 for a split in two, and 0.1 or 1-for-10 for a reverse split."
        raise sheet.cell_error(_WORK, unclear, "can be read either way round", fix)
    if (unclear := cells.str.contains("%", literal=True)).any():
        fix = "Write shares per share held: a 5% stock dividend is a split of 1.05, and 5% in rights is 0.05."
        raise sheet.cell_error(_WORK, unclear, "is a percentage, which may or may not count the old shares", fix)
    new, old = (cells.str.extract(r"(?i)^(\d+)[- ]for[- ](\d+)$", group).cast(pl.Float64) for group in (1, 2))
    return replace(sheet, frame=sheet.frame.with_columns((new / old).cast(pl.String).fill_null(cells).alias(_WORK)))


def _refuse_units_in_title(sheet: Sheet, name: str) -> None:
    for title in sheet.titles:
        if _UNITS_IN_TITLE.search(title):
            raise DataError(
                f"{sheet.where} says '{title[:80]}' above its header, but not of which columns. Pass --mapping with "
                f"a scale for '{name}', as in {name} = {{ scale = 1e6 }}, or scale = 1 if it is in plain units."
            )

"""Mappings: small TOML files that say what a layout's columns mean. Vendors' layouts are shipped as these."""

import re
from functools import cache
from pathlib import Path
from typing import Annotated, Literal, Self

import polars as pl
import tomli
from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, ValidationError, model_validator

from indexctl.errors import DataError, UsageError
from indexctl.market.action_types import ACTION_TYPES
from indexctl.market.schema import TABLES
from indexctl.tabular.archives import load
from indexctl.tabular.dates import to_dates
from indexctl.tabular.read import find_column
from indexctl.tabular.sheet import Choices, DateOrder, DecimalMark, Kind, Sheet
from indexctl.tabular.text import decode
from indexctl.words import listed, suggest

NO_MAPPING = "none"
ANY_OTHER_TABLE = "*"
_SHIPPED = Path(__file__).with_name("mappings")
_DAYS_BETWEEN_MONTHS = 20


def _one_group(pattern: str) -> str:
    try:
        groups = re.compile(pattern).groups
        pl.Series([""]).str.contains(pattern)
    except (re.error, pl.exceptions.PolarsError):
        raise ValueError("this is not a regular expression (look-around is not supported)") from None
    if groups != 1:
        raise ValueError("put one pair of brackets around the part to keep")
    return pattern


def _searchable(pattern: str) -> str:
    try:
        pl.Series([""]).str.contains(pattern)
    except pl.exceptions.PolarsError:
        raise ValueError("this is not a regular expression (look-around is not supported)") from None
    return pattern


def _column_name(name: str) -> str:
    if not re.fullmatch(r"[a-z][a-z0-9_]*", name):
        raise ValueError('the table\'s column goes on the left, in lower case, as in close = "Last Price"')
    return name


Texts = Annotated[list[str], BeforeValidator(lambda value: [value] if isinstance(value, str) else value)]
Pattern = Annotated[str, AfterValidator(_one_group)]


class _Model(BaseModel):
    model_config = ConfigDict(strict=True, frozen=True, extra="forbid", allow_inf_nan=False)


class Case(_Model):
    """The value that a column takes in the rows where the cell under a header matches a regular expression."""

    header: str = Field(alias="from")
    matches: Annotated[str, AfterValidator(_searchable)]
    value: str


class Column(_Model):
    """Where a column comes from, and then what is done to it, in this order."""

    headers: Texts = Field(default=[], alias="from")
    title: Pattern | None = None
    value: Annotated[str | None, BeforeValidator(str)] = None
    optional: bool = False
    cases: list[Case] = []
    missing: Texts = []
    pattern: Pattern | None = None
    recode: dict[str, str] = {}
    type: Kind | None = None
    absolute: bool = False
    scale: float | None = None
    times: str | None = None
    divide_by: str | None = None
    at_least: float | None = None
    in_proportion_to: str | None = None
    balance: bool = False
    money: bool = False

    @model_validator(mode="after")
    def _sound(self) -> Self:
        if bool(self.headers) + (self.title is not None) + (self.value is not None) > 1:
            raise ValueError("give only one of from, title and value")
        if self.scale == 0:
            raise ValueError("scale cannot be 0")
        return self

    @property
    def has_arithmetic(self) -> bool:
        others = (self.scale, self.times, self.divide_by, self.at_least, self.in_proportion_to)
        return self.absolute or any(other is not None for other in others)


_ColumnOrHeader = Annotated[Column, BeforeValidator(lambda v: {"from": v} if isinstance(v, str | list) else v)]


class Event(_Model):
    """One type of corporate action: the column that holds its amount or ratio, and the rows in which it does."""

    type: str
    amount: Texts = []
    ratio: Texts = []
    keep: dict[str, Texts] = {}

    @model_validator(mode="after")
    def _sound(self) -> Self:
        if self.type not in ACTION_TYPES:
            raise ValueError(f"the type must be {listed(ACTION_TYPES, 20, 'or')}")
        if self.amount and self.ratio:
            raise ValueError("give only one of amount and ratio")
        if not (self.amount or self.ratio or self.keep):
            raise ValueError("give amount, ratio or keep, to say which rows have this action")
        return self


class Section(_Model):
    """How a layout fills one table."""

    columns: dict[Annotated[str, AfterValidator(_column_name)], _ColumnOrHeader] = {}
    other_columns: Literal["keep", "ignore"] = "keep"
    keep: dict[str, Texts] = {}
    drop: dict[str, Texts] = {}
    prefer: dict[str, Texts] = {}
    wide: str | None = None
    events: list[Event] = []
    adjusted: bool | Literal["unknown"] | None = None
    adjusted_volumes: bool | None = None
    current_tickers: bool = False
    end_is: Literal["last day in", "first day out"] | None = None
    units_per: Annotated[str, Field(pattern=r"^[A-Z]{3}$")] | None = None
    note: str = ""
    warning: str = ""


class Signs(_Model):
    """What shows that a file has a layout."""

    headers: Texts
    without: Texts = []  # headers that only its look-alikes have
    spelled: Texts = []  # headers whose spaces and underscores must be just so
    tables: Texts = []  # if any, the signs count only in an import into one of these
    title: str = ""
    spacing: Literal["daily", "monthly"] | None = None


class Layout(_Model):
    """A mapping file: how to recognise a vendor's files and read them, with a section for each table."""

    about: str = ""
    recognise: list[Signs] = []
    date_order: DateOrder | None = None
    decimal: DecimalMark | None = None
    encoding: str | None = None
    sheet: str | None = None
    records: str | None = None
    table: dict[str, Section] = {}

    @model_validator(mode="after")
    def _keys_fit_tables(self) -> Self:
        for name, section in self.table.items():
            if section.events and name != "actions":
                raise ValueError(f"events belong under [table.actions], not [table.{name}]")
            if section.adjusted_volumes is not None and name != "prices":
                raise ValueError(f"adjusted_volumes belongs under [table.prices], not [table.{name}]")
        return self


def load_layout(name_or_path: str) -> Layout:
    if name_or_path == NO_MAPPING:
        return Layout()
    if name_or_path in shipped():
        return shipped()[name_or_path]
    if not Path(name_or_path).is_file():
        hint = suggest(name_or_path, shipped()) or f"Give a TOML file's path, or {listed(shipped(), 30, 'or')}."
        raise UsageError(f"There is no mapping '{name_or_path}'. {hint}")
    return _parse(load(Path(name_or_path), name_or_path), name_or_path)


@cache
def shipped() -> dict[str, Layout]:
    return {path.stem: _parse(path.read_bytes(), path.name) for path in sorted(_SHIPPED.glob("*.toml"))}


def section_for(layout: Layout, name: str, table: str, where: str) -> Section:
    if table in layout.table or not layout.table:
        return layout.table.get(table, Section())
    if table not in TABLES and ANY_OTHER_TABLE in layout.table:
        return layout.table[ANY_OTHER_TABLE]
    fitting = ["a table of your own" if key == ANY_OTHER_TABLE else key for key in layout.table]
    raise DataError(
        f"{where} is read with the mapping '{name}', which fills {listed(fitting, last='or')}, not {table}. "
        f"Change --table, or pass --mapping with a file of your own, or --mapping {NO_MAPPING}."
    )


def headers_of(layout: Layout) -> list[str]:
    """The headers that a layout expects."""
    sections = layout.table.values()
    named = [header for section in sections for column in section.columns.values() for header in column.headers]
    return named + [header for signs in layout.recognise for header in signs.headers]


def recognise(sheet: Sheet, choices: Choices, table: str = "") -> str | None:
    """The shipped mapping whose signs the sheet shows most of."""
    scores = {
        name: max((len(signs.headers) for signs in layout.recognise if _shows(sheet, signs, choices, table)), default=0)
        for name, layout in shipped().items()
    }
    best = [name for name, score in scores.items() if score and score == max(scores.values())]
    if len(best) > 1:
        flags = listed((f"--mapping {name}" for name in best), last="or")
        raise DataError(f"{sheet.where} fits several layouts whose units differ. Pass {flags}.")
    return best[0] if best else None


def _shows(sheet: Sheet, signs: Signs, choices: Choices, table: str) -> bool:
    if (signs.tables and table not in signs.tables) or find_column(sheet, signs.without):
        return False
    if not {header.lower() for header in signs.spelled} <= {header.lower() for header in sheet.headers.values()}:
        return False
    if not all(find_column(sheet, [header]) for header in signs.headers):
        return False
    if signs.title and not any(re.search(signs.title, title) for title in sheet.titles):
        return False
    if signs.spacing is None or "date" not in sheet.headers:
        return True
    days = to_dates(sheet, "date", choices).drop_nulls().unique().sort().to_physical()
    if len(days) < 3:
        return True
    return (days.diff() < _DAYS_BETWEEN_MONTHS).any() == (signs.spacing == "daily")


def _parse(raw: bytes, where: str) -> Layout:
    try:
        return Layout.model_validate(tomli.loads(decode(raw, where)))
    except (tomli.TOMLDecodeError, RecursionError) as error:
        raise UsageError(f"{where} is not valid TOML: {error}. Correct that line.") from None
    except ValidationError as error:
        keys = [f.alias or name for model in (Layout, Section, Event, Column) for name, f in model.model_fields.items()]
        lines = []
        for failure in error.errors():
            path = ".".join(str(part) for part in failure["loc"] if part != "[key]")
            problem = failure["msg"].removeprefix("Value error, ") + "."
            if failure["type"] == "extra_forbidden":
                key = str(failure["loc"][-1])
                elsewhere = "Put it under [table.NAME], or in a column's braces." if key in keys else ""
                problem = f"there is no such key here. {elsewhere or suggest(key, keys) or 'Remove it.'}"
            lines.append(f"{where}: {path}: {problem}")
        raise UsageError("\n".join(lines)) from None

"""Dates as people write them. A time of day or a zone never moves the date that is written."""

import re
import unicodedata
from collections.abc import Collection, Iterable, Mapping
from datetime import date, timedelta
from functools import lru_cache

import polars as pl

from indexctl.tabular.numbers import MISSING
from indexctl.tabular.sheet import Choices, DateOrder, Sheet
from indexctl.tabular.zones import is_utc, refuse_shifted_midnights

_ORDERS: tuple[DateOrder, ...] = ("dmy", "mdy", "ymd")
_MONTH_NAMES = "january february march april may june july august september october november december"
_MONTHS = {"sept": 9} | {
    spelling: number for number, name in enumerate(_MONTH_NAMES.split(), 1) for spelling in (name, name[:3])
}
_TIME = r"(?i)(?:T|,? +|:)\d{1,2}:\d\d(?::\d\d(?:[.,]\d+)?)? ?(?:[ap]m)? ?(?:[a-z]{1,4})? ?(?:[-+]\d\d(?::?\d\d)?)?$"
_WEEKDAY = re.compile(r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? +")
_THREE_PARTS = re.compile(r"([a-z]+|\d{1,4})[-/., 年]+([a-z]+|\d{1,2})[-/., 月]+(\d{1,4})[.日]?", re.ASCII)
_COMPACT = re.compile(r"(\d{4})(\d\d)(\d\d)(?:\.0+)?", re.ASCII)
_RUN_TOGETHER = re.compile(r"(\d{1,2})([a-z]{3})(\d{4}|\d\d)", re.ASCII)
_SERIAL = re.compile(r"([2-7]\d{4})(?:\.\d+)?", re.ASCII)  # a spreadsheet's days 20000 to 79999: 1954 to 2119
_SERIAL_ZERO = date(1899, 12, 30)
_YEARS = range(1800, 2200)
_FIRST_SHORT_YEAR = 1969  # as in POSIX
_EVIDENCE_ROWS = 5_000


def to_dates(sheet: Sheet, column: str, choices: Choices) -> pl.Series:
    """A column as dates, all read in one order of day, month and year.

    That is the order asked for, or else one that fits every cell. If several fit and they disagree, the file's other
    columns of dates decide; failing that, the column is refused.
    """
    cells = sheet.frame[column]
    if is_utc(cells.dtype):
        refuse_shifted_midnights(cells.alias(sheet.headers[column]), sheet.where)
    if cells.dtype in (pl.Date, pl.Datetime):
        return cells.dt.date()
    texts = _without_time(cells.fill_nan(None) if cells.dtype.is_float() else cells)
    read = {text: readings(text) for text in _distinct(texts)}

    def refuse(wrong: list[str], problem: str, fix: str) -> None:
        if wrong:
            raise sheet.cell_error(column, texts.is_in(wrong), problem, fix)

    iso = "Write dates as 2024-02-01."
    refuse([text for text, days in read.items() if not days], "is not a date", iso)
    if choices.date_order:
        orders, whose = [choices.date_order], "that was asked for"
    else:
        # With no order that fits every cell, blame the cells that do not fit the commonest.
        orders, whose = _fitting(read.values()) or [_commonest(read.values())], "of the other dates"
    misfits = [text for text, days in read.items() if orders[0] not in days]
    refuse(misfits, f"does not fit the order {orders[0]} {whose}", iso)

    def unsettled() -> list[str]:
        return [text for text, days in read.items() if len({days[order] for order in orders}) > 1]

    if unsettled():
        orders = _narrowed(sheet, orders)
    if wrong := unsettled():
        first = read[texts.filter(texts.is_in(wrong))[0]]
        meanings = " or ".join(dict.fromkeys(f"{first[o].day} {first[o]:%B %Y}" for o in orders))
        flags = "Pass " + " or ".join(f"--date-order {order}" for order in orders) + "."
        refuse(wrong, f"is ambiguous: it may be {meanings}", flags if choices.has_flags else iso)
    days = pl.Series([found[orders[0]] for found in read.values()], dtype=pl.Date)
    old = pl.Series(list(read), dtype=pl.String)
    return texts.replace_strict(old, days, default=None, return_dtype=pl.Date).alias(column)


def look_like_dates(cells: pl.Series) -> pl.Series:
    """Which cells are written as dates. A bare number that could be a spreadsheet's day does not count."""
    texts = _without_time(cells)
    return texts.is_in([text for text in _distinct(texts) if not _SERIAL.fullmatch(text) and readings(text)])


@lru_cache(maxsize=50_000)  # files of one ticker each repeat the same days
def readings(text: str) -> Mapping[DateOrder, date]:
    """The date that a text means under each order in which it is one."""
    text = _WEEKDAY.sub("", unicodedata.normalize("NFKC", text).casefold().strip())
    if serial := _SERIAL.fullmatch(text):
        return dict.fromkeys(_ORDERS, _SERIAL_ZERO + timedelta(int(serial[1])))
    text = re.sub(r"(?<=\d)(?:st|nd|rd|th)\b", "", text)
    found = _COMPACT.fullmatch(text) or _RUN_TOGETHER.fullmatch(text) or _THREE_PARTS.fullmatch(text)
    if not found:
        return {}
    first, middle, last = found.groups()
    if first.isalpha():
        day = _date(year=last, month=first, day=middle)
    elif len(first) == 4:
        day = _date(year=first, month=middle, day=last)
    elif middle.isalpha():
        day = _date(year=last, month=middle, day=first)
    else:
        days: dict[DateOrder, date | None] = {
            "dmy": _date(year=last, month=middle, day=first),
            "mdy": _date(year=last, month=first, day=middle),
            "ymd": _date(year=first, month=middle, day=last),
        }
        return {order: day for order, day in days.items() if day}
    return dict.fromkeys(_ORDERS, day) if day else {}


def _date(year: str, month: str, day: str) -> date | None:
    if len(year) not in (2, 4) or len(day) > 2 or (len(month) > 2 and month not in _MONTHS):
        return None
    try:
        full_year = int(year) if len(year) == 4 else _FIRST_SHORT_YEAR + (int(year) - _FIRST_SHORT_YEAR) % 100
        return date(full_year, _MONTHS.get(month) or int(month), int(day)) if full_year in _YEARS else None
    except ValueError:
        return None


def _without_time(cells: pl.Series) -> pl.Series:
    texts = cells.cast(pl.String)
    return texts.str.replace(_TIME, "") if texts.str.contains(":", literal=True).any() else texts


def _distinct(texts: pl.Series) -> list[str]:
    distinct = texts.drop_nulls().unique()
    return distinct.filter(~distinct.str.contains(MISSING)).to_list()


def _fitting(read: Iterable[Mapping[DateOrder, date]]) -> list[DateOrder]:
    cells = list(read)
    return [order for order in _ORDERS if all(order in days for days in cells)]


def _commonest(read: Collection[Mapping[DateOrder, date]]) -> DateOrder:
    return max(_ORDERS, key=lambda order: sum(order in days for days in read))


def _narrowed(sheet: Sheet, orders: list[DateOrder]) -> list[DateOrder]:
    """The orders that also fit the file's other columns of dates, if any do."""
    fitting = orders
    for other in sheet.frame.head(_EVIDENCE_ROWS).select(pl.col(pl.String)):
        if shown := _fitting(map(readings, _distinct(_without_time(other)))):
            fitting = [order for order in fitting if order in shown]
    return fitting or orders

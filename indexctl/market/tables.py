"""Reading the smaller tables whole, with their keys checked, and finding each security's row on a date."""

from collections import Counter
from collections.abc import Mapping, Sequence
from datetime import date
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from indexctl.errors import DataError
from indexctl.market.action_types import PAYOUTS
from indexctl.market.arrays import Ints, Mask, Values, day_number, read_only, take
from indexctl.market.faults import faults
from indexctl.market.folder import DataFolder
from indexctl.market.reading import query
from indexctl.market.schema import ALWAYS, table_schema
from indexctl.words import listed

_SMALL = 50_000  # rows; a longer table is converted whole only once as many values have been picked from it
_KEPT_DAYS = 128  # more than a night replays for each of its indexes


class Rows(NamedTuple):
    """A table's rows, one per key, and the keys of those that stood in it more than once."""

    frame: pl.DataFrame
    repeats: pl.DataFrame
    announced_clashes: pl.DataFrame | None = None  # rows that disagree, but are dated after the job's last day


def read_rows(folder: DataFolder, table: str, columns: list[str], last: date | None) -> Rows:
    return checked_rows(folder, table, folder.collect(table, query(folder, table, columns, last)))


def checked_rows(folder: DataFolder, table: str, frame: pl.DataFrame, last: date = date.max) -> Rows:
    """Refuse blank keys, invalid values and rows that disagree. An undated table holds on every day."""
    have, names = folder.columns(table), frame.columns
    schema = table_schema(table, have)
    if "date" not in have:
        frame = frame.with_columns(date=pl.lit(ALWAYS))
    frame = frame.with_columns(pl.col(pl.Float64).fill_nan(None))
    reject_blanks(folder, table, frame, [name for name in names if name == "date" or name in schema.required])
    if table != "actions":  # those are checked up to each date on which they are used
        reject_faults(folder, table, frame)
    return without_repeats(folder, table, frame, last)


def reject_blanks(folder: DataFolder, table: str, frame: pl.DataFrame, columns: Sequence[str]) -> None:
    for name in columns:
        column = frame[name]
        if column.null_count() or (column.dtype == pl.String and (column == "").any()):
            where = folder.locate(table, {name: None if column.null_count() else ""})
            raise DataError(f"{where}: '{name}' is empty. Fill it in, or remove the row.")


def without_repeats(folder: DataFolder, table: str, frame: pl.DataFrame, last: date = date.max) -> Rows:
    """Drop exact repeats; two different rows with one key are an error, once their date has come."""
    key = list(table_schema(table, frame.columns).key)
    if frame.select(key).hash_rows().n_unique() == frame.height:
        return Rows(frame, frame.select(key).clear())
    shares_key = frame.select(key).is_duplicated()
    twice = frame.filter(shares_key)
    distinct = twice.unique().sort(frame.columns)
    clashes = distinct.filter(distinct.select(key).is_duplicated())
    if (due := clashes.filter(pl.col("date") <= last)).height:
        one, other = due.row(0, named=True), due.row(1, named=True)
        differences = [f"{name} {one[name]} and {other[name]}" for name in one if one[name] != other[name]]
        match = {name: one[name] for name in key}
        raise DataError(
            f"{folder.locate(table, match)}: duplicate rows for {describe_key(match)} disagree "
            f"({listed(differences, 3)}). {clash_remedy(table, one)}"
        )
    return Rows(pl.concat([frame.filter(~shares_key), distinct]), distinct.select(key), clashes)


def clash_remedy(table: str, row: Mapping[str, Any]) -> str:
    """What to do about two different rows with one key."""
    if table == "actions" and row["type"] in PAYOUTS:
        return "If both were paid, add them up in one row; otherwise remove the wrong one."
    return "Keep the right one and remove the other."


def describe_key(row: Mapping[str, Any]) -> str:
    named = [str(value) for name, value in row.items() if name != "date" and value is not None]
    return " ".join(named) + (f" on {row['date']}" if row.get("date", ALWAYS) != ALWAYS else "")


def reject_faults(folder: DataFolder, table: str, frame: pl.DataFrame) -> None:
    """Raise on the earliest invalid row."""
    if frame.is_empty():
        return
    key = table_schema(table).key
    for is_invalid, problem in faults(table, frame.columns):
        invalid = frame.filter(is_invalid)
        if invalid.is_empty():
            continue
        row = invalid.sort(key).row(0, named=True)
        match = {name: row[name] for name in key}
        message = f"{folder.locate(table, match)}: {describe_key(match)}: {problem.format(**row)}"
        if invalid.height > 1:
            message += f" {invalid.height - 1:,} more rows have the same fault."
        raise DataError(message)


def as_array(column: pl.Series) -> Values:
    """A column in the engine's array types. An infinite number counts as missing."""
    if column.dtype == pl.String:
        return (column.fill_null("") if column.has_nulls() else column).to_numpy()
    if column.dtype == pl.Boolean:
        return column.fill_null(False).to_numpy()
    if column.dtype == pl.Date:
        return column.to_physical().to_numpy().astype(np.int64)
    values = column.cast(pl.Float64).to_numpy()
    return np.where(np.isfinite(values), values, np.nan)


def positions(ids: pl.Series, known: pl.Enum) -> Ints:
    """Each id's position among the known ones, or -1."""
    return ids.cast(known, strict=False).to_physical().cast(pl.Int64).fill_null(-1).to_numpy()


def _by_precedence(frame: pl.DataFrame, day: Ints) -> Ints:
    """An order of the rows in which the last one wins: the latest period, then the latest date."""
    if "period_end" in frame.columns:
        return np.lexsort([day, as_array(frame["period_end"].fill_null(ALWAYS))])
    return np.arange(len(day)) if (day[:-1] <= day[1:]).all() else np.argsort(day, kind="stable")


class DatedTable:
    """A table with rows by security and date. Rows of securities without prices are left out.

    A row is a position in `security` and `day`, or -1 for none. Those two arrays and whole columns are shared
    between readers, so they are read-only. Values picked by row are the caller's own.
    """

    def __init__(self, rows: Rows, known: pl.Enum) -> None:
        self.repeats = rows.repeats
        security, day = positions(rows.frame["id"], known), as_array(rows.frame["date"])
        self._is_by_date = "period_end" not in rows.frame.columns
        self._order = _by_precedence(rows.frame, day)
        self._order = self._order[(security >= 0)[self._order]]
        self.security = read_only(security[self._order])
        self.day = read_only(day[self._order])
        self.frame = rows.frame
        self._count = len(known.categories)
        self._columns: dict[str, Values] = {}
        self._picked: Counter[str] = Counter()
        self._recent: dict[int, Ints] = {}  # results of `rows_on`, by the number of rows known

    @cached_property
    def period_ends(self) -> Ints:
        """The last day of each row's period, or ALWAYS where it has none."""
        if "period_end" not in self.frame.columns:
            return read_only(np.full(len(self.day), day_number(ALWAYS)))
        return read_only(as_array(self.frame["period_end"].fill_null(ALWAYS).gather(self._order)))

    def rows_on(self, day: date) -> Ints:
        """For each security, its latest row known on a day, or -1. The result is shared, and so read-only."""
        if not self._is_by_date:
            return self._updated(np.full(self._count, -1), np.flatnonzero(self.day <= day_number(day)))
        known = int(self.day.searchsorted(day_number(day), side="right"))
        if known not in self._recent:
            # Days mostly come in order, so only the rows since an earlier result need to be looked at.
            earlier = next((each for each in reversed(self._recent) if each < known), 0)
            rows = self._recent[earlier].copy() if earlier else np.full(self._count, -1)
            if len(self._recent) >= _KEPT_DAYS:
                del self._recent[next(iter(self._recent))]
            self._recent[known] = self._updated(rows, np.arange(earlier, known))
        return self._recent[known]

    def _updated(self, rows: Ints, newer: Ints) -> Ints:
        np.maximum.at(rows, self.security[newer], newer)
        return read_only(rows)

    def values(self, column: str, rows: Ints | None = None) -> Values:
        """A column's values in some rows, or else the whole column."""
        if rows is not None:
            self._picked[column] += len(rows)
        if rows is None or len(self._order) < max(_SMALL, self._picked[column]):
            if column not in self._columns:
                self._columns[column] = read_only(as_array(self.frame[column].gather(self._order)))
            return self._columns[column] if rows is None else take(self._columns[column], rows)
        present = rows >= 0
        found = as_array(self.frame[column].gather(self._order[rows[present]]))
        return take(found, np.where(present, np.cumsum(present) - 1, -1))

    def coded(self, column: str) -> tuple[list[str], Ints]:
        """A text column's distinct values, sorted and starting with the empty one, and each row's place among them."""
        values = self.frame[column].fill_null("").gather(self._order)
        names = sorted({"", *values.unique()})
        return names, positions(values, pl.Enum(names))

    def stated(self, column: str, rows: Ints) -> Mask:
        """Whether each row has a value in a column, which tells an empty condition from a false one."""
        return take(self.frame[column].gather(self._order).is_not_null().to_numpy(), rows)

    def days(self, rows: Ints) -> Ints:
        return self._days_then_always[rows]

    @cached_property
    def _days_then_always(self) -> Ints:
        return np.append(self.day, day_number(ALWAYS))

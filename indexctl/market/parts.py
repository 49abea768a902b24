"""Files that store the same columns, and those columns converted to text, numbers, dates and conditions."""

from collections.abc import Mapping
from datetime import date, timedelta
from typing import NamedTuple

import polars as pl

from indexctl.errors import DataError
from indexctl.market.schema import Kind

DTYPES: dict[Kind, type[pl.DataType]] = {
    "text": pl.String,
    "number": pl.Float64,
    "date": pl.Date,
    "condition": pl.Boolean,
}
_TRUTH = {"true": True, "yes": True, "y": True, "1": True, "false": False, "no": False, "n": False, "0": False}
ROW = "_row"
_HIVE_NULL = "__HIVE_DEFAULT_PARTITION__"


class StoredColumn(NamedTuple):
    """A column's name and type as its file has them."""

    name: str
    dtype: pl.DataType


class Part(NamedTuple):
    """Files of one table that have the same columns and types."""

    files: tuple[str, ...]
    stored: Mapping[str, StoredColumn]  # by tidy name
    partition: Mapping[str, str]  # columns that a hive path supplies
    frame: pl.DataFrame | None = None  # a CSV file, already read


def tidy_columns(schema: pl.Schema, where: str) -> dict[str, StoredColumn]:
    stored = {name.strip().lower().replace(" ", "_"): StoredColumn(name, dtype) for name, dtype in schema.items()}
    if len(stored) < len(schema):
        raise DataError(f"{where} has columns that differ only in case or spacing. Rename or drop one.")
    return stored


def kind_of(dtype: pl.DataType) -> Kind | None:
    if dtype == pl.Boolean:
        return "condition"
    if dtype.is_numeric():
        return "number"
    if dtype in (pl.Date, pl.Datetime):
        return "date"
    return "text" if dtype in (pl.String, pl.Categorical, pl.Enum) else None


def typed_column(part: Part, name: str, kind: Kind) -> pl.Expr:
    """A column of some files, converted from its stored type to the kind that the engine expects."""
    dtype: pl.DataType
    if name in part.stored:
        column, dtype = pl.col(part.stored[name].name), part.stored[name].dtype
    else:
        value = part.partition.get(name)
        column, dtype = pl.repeat(None if value == _HIVE_NULL else value, pl.len(), dtype=pl.String), pl.String()
    if dtype == DTYPES[kind] or dtype == pl.Null:
        column = column.cast(DTYPES[kind])
    elif kind == "date":
        column = _as_date(column, dtype)
    elif kind == "number":
        # Through text, a single-precision 12.34 stays 12.34.
        column = (column if dtype.is_integer() else column.cast(pl.String)).cast(pl.Float64)
    elif kind == "condition" and dtype.is_numeric():
        column = column.cast(pl.Float64).fill_nan(None) != 0
    elif kind == "condition":
        column = column.cast(pl.String).str.to_lowercase().replace_strict({**_TRUTH, "": None}, return_dtype=pl.Boolean)
    elif dtype.is_float():
        # Pandas stores whole numbers as floats once one is missing.
        column = column.fill_nan(None).cast(pl.String).str.strip_suffix(".0")
    else:
        column = column.cast(pl.String)
    return column.alias(name)


def _as_date(column: pl.Expr, dtype: pl.DataType) -> pl.Expr:
    if dtype == pl.Datetime:
        return column.dt.date()  # the date in the timestamp's own zone
    text = column.cast(pl.String)
    return text.str.to_date("%Y%m%d") if dtype.is_integer() else text.str.head(10).str.to_date("%Y-%m-%d")


def rows_between(rows: pl.LazyFrame, part: Part, first: date | None, last: date | None) -> pl.LazyFrame:
    """Filter by date. Rows without a date stay, so that they are reported and not lost."""
    if (first is None and last is None) or ("date" not in part.stored and "date" not in part.partition):
        return rows
    first, last = first or date(1700, 1, 1), last or date(2250, 1, 1)
    name, dtype = part.stored.get("date", ("", None))
    if isinstance(dtype, pl.Datetime):
        # A filter on the stored column lets the reader skip row groups.
        low, high = (pl.lit(day).cast(dtype) for day in (first - timedelta(2), last + timedelta(2)))
        rows = rows.filter(pl.col(name).is_between(low, high) | pl.col(name).is_null())
    day = typed_column(part, "date", "date")
    return rows.filter(day.is_between(first, last) | day.is_null())

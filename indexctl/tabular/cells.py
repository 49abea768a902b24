"""A column of cells as text, numbers, dates or conditions."""

import polars as pl

from indexctl.errors import DataError
from indexctl.tabular.dates import to_dates
from indexctl.tabular.numbers import MISSING, look_like_numbers, to_numbers
from indexctl.tabular.sheet import Choices, Kind, Sheet

_TRUE = ("true", "t", "yes", "y", "1", "1.0", "wahr", "vrai")
_FALSE = ("false", "f", "no", "n", "0", "0.0", "falsch", "faux")
_LOOKUP_FAILED = r"^#(?:N/A(?: .*)?|REF!|VALUE!|NAME\?)$"
# Leading zeros, more digits than a float holds, or a ticker such as 1E5 or 3M.
_CODE = r"^0\d|^\d{16,}$|^\d+E\d+$"
_SHORT_CODE = r"^\d+[A-Za-z]+$"


def convert(sheet: Sheet, column: str, kind: Kind, choices: Choices) -> pl.Series:
    dtype = sheet.frame[column].dtype
    if dtype.is_nested() or dtype in (pl.Time, pl.Duration, pl.Object):
        raise DataError(f"{sheet.where}: column '{sheet.headers[column]}' holds {dtype}, not a {kind}. Leave it out.")
    if kind == "number":
        return to_numbers(sheet, column, choices, in_percent=column.endswith("_percent"))
    if kind == "date":
        return to_dates(sheet, column, choices)
    return _to_conditions(sheet, column) if kind == "condition" else _to_text(sheet, column)


def plain_kind(cells: pl.Series) -> Kind:
    """The kind of a column that nothing describes: text, unless every value plainly is something else."""
    if cells.dtype != pl.String:
        if cells.dtype == pl.Boolean:
            return "condition"
        if cells.dtype.is_numeric():
            return "number"
        return "date" if cells.dtype in (pl.Date, pl.Datetime) else "text"
    values = cells.drop_nulls().unique()
    values = values.filter(~values.str.contains(MISSING))
    if values.is_empty():
        return "text"
    if values.str.to_lowercase().is_in(["true", "false"]).all():
        return "condition"
    coded = values.str.contains(_CODE).any() or values.str.contains(_SHORT_CODE).all()
    return "number" if not coded and look_like_numbers(values.head(100)).all() and _all_numbers(values) else "text"


def _all_numbers(values: pl.Series) -> bool:
    return look_like_numbers(values.filter(~values.cast(pl.Float64, strict=False).is_finite().fill_null(False))).all()


def _to_text(sheet: Sheet, column: str) -> pl.Series:
    cells = sheet.frame[column]
    if cells.dtype.is_float():
        # pandas stores whole-number ids as floats as soon as one is missing.
        cells = cells.fill_nan(None)
        whole = cells.cast(pl.Int64, strict=False)
        cells = whole if whole.cast(cells.dtype).equals(cells) else cells
    text = pl.col(column)
    clean = pl.when((text != "") & ~text.str.contains(_LOOKUP_FAILED)).then(text)
    return cells.cast(pl.String).to_frame(column).select(clean).to_series()


def _to_conditions(sheet: Sheet, column: str) -> pl.Series:
    words = sheet.frame[column].cast(pl.String).str.to_lowercase()
    meanings = dict.fromkeys(_TRUE, True) | dict.fromkeys(_FALSE, False)
    values = words.replace_strict(meanings, default=None, return_dtype=pl.Boolean)
    wrong = values.is_null() & ~words.str.contains(MISSING)
    if wrong.any():
        raise sheet.cell_error(
            column, wrong, "is neither true nor false", "Write true or false, or leave the cell empty."
        )
    return values

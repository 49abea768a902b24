"""The array types of the engine. A missing number is NaN, missing text is "", and a day is counted from 1970."""

from datetime import date
from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Mask = NDArray[np.bool_]
Texts = NDArray[np.object_]
Values = NDArray[Any]

_EPOCH = date(1970, 1, 1).toordinal()


def day_number(day: date) -> int:
    return day.toordinal() - _EPOCH


def to_date(number: int | np.integer[Any]) -> date:
    return date.fromordinal(int(number) + _EPOCH)


def is_missing(values: Values) -> Mask:
    missing: Mask
    if values.dtype == object:
        missing = values == ""
    else:
        missing = np.zeros(values.shape, bool) if values.dtype == bool else np.isnan(values)
    return missing


def blank_like(values: Values, size: int) -> Values:
    blank = "" if values.dtype == object else False if values.dtype == bool else np.nan
    return np.full(size, blank, values.dtype)


def take(values: Values, rows: Ints) -> Values:
    """The values at `rows`, with a missing value wherever the row is -1."""
    if not len(values):
        return blank_like(values, len(rows))
    found = values[rows]
    found[rows < 0] = blank_like(values, 1)
    return found


def group_codes(values: Values) -> Ints:
    """Number the distinct values from 0. Missing values form one group."""
    if values.dtype != object:
        return np.unique(values, return_inverse=True)[1]
    seen: dict[str, int] = {}
    return np.array([seen.setdefault(value, len(seen)) for value in values.tolist()], np.int64)

"""The array types of the engine. A missing number is NaN, missing text is "", and a day is counted from 1970."""

from collections.abc import Mapping
from datetime import date
from functools import lru_cache
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Mask = NDArray[np.bool_]
Texts = NDArray[np.object_]
Values = NDArray[Any]

_Item = TypeVar("_Item", bound=np.generic)
_EPOCH = date(1970, 1, 1).toordinal()


class Same:
    """An array as a cache's key, by identity. Reviews of one date share their inputs, and never change them."""

    def __init__(self, values: Values) -> None:
        self.values = values

    def __hash__(self) -> int:
        return id(self.values)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Same) and other.values is self.values


def read_only(values: NDArray[_Item]) -> NDArray[_Item]:
    """Lock an array that several readers share, so that a write into it raises. The array is not copied."""
    values.setflags(write=False)
    return values


def places_in(securities: Ints) -> Mapping[int, int]:
    """Where each security stands in an array that is never changed. An index asks about the same one day after day."""
    return _places_in(Same(securities))


@lru_cache(maxsize=8)
def _places_in(securities: Same) -> Mapping[int, int]:
    return dict(zip(securities.values.tolist(), range(len(securities.values)), strict=True))


def day_number(day: date) -> int:
    return day.toordinal() - _EPOCH


def to_date(number: int | np.integer[Any]) -> date:
    return date.fromordinal(int(number) + _EPOCH)


def is_missing(values: Values) -> Mask:
    """Where text is empty or a number is NaN. A condition is never missing."""
    missing: Mask
    if values.dtype == object:
        missing = values == ""
    else:
        missing = np.zeros(values.shape, bool) if values.dtype == bool else np.isnan(values)
    return missing


def blank_like(values: Values, size: int) -> Values:
    """An array of missing values, of the same kind as `values`."""
    if values.dtype == object:
        return texts(size)
    if values.dtype == bool:
        return np.full(size, False)
    return np.full(size, np.nan)


def texts(size: int, text: str = "") -> Texts:
    values = np.empty(size, object)
    values.fill(text)  # np.full is many times slower
    return values


def take(values: Values, rows: Ints) -> Values:
    """The values at `rows`, with a missing value wherever the row is -1."""
    if not len(values):
        return blank_like(values, len(rows))
    found = values[rows]
    if np.count_nonzero(is_absent := rows < 0):
        found[is_absent] = blank_like(values, 1)
    return found


def group_codes(values: Values) -> Ints:
    """Number the distinct values from 0. Missing values form one group."""
    if values.dtype != object:
        return np.unique(values, return_inverse=True)[1]
    names = values.tolist()
    if len(set(names)) == len(names):
        return np.arange(len(names))
    codes = {name: code for code, name in enumerate(dict.fromkeys(names))}
    return np.fromiter(map(codes.__getitem__, names), np.int64, len(names))

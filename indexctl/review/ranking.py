"""Rounding, ordering and ranking, within groups."""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from indexctl.market.arrays import Floats, Ints, Mask, Same, Values, is_missing, read_only

DIGITS = 12
_MAGNITUDES = range(-324, 309)
# Scaling only ever uses whole powers of ten, which are exact as far as any market's figures go.
_UP = read_only(np.array([10.0 ** min(max(DIGITS - 1 - power, 0), 300) for power in _MAGNITUDES]))
_DOWN = read_only(np.array([10.0 ** max(power + 1 - DIGITS, 0) for power in _MAGNITUDES]))


def rounded(values: Values) -> Floats:
    """To 12 significant digits, so that the last bits of arithmetic never decide a comparison."""
    values = np.asarray(values, float)
    size = np.abs(values)
    size = np.log10(np.where((size > 0) & (size < np.inf), size, 1.0))
    magnitude = np.floor(size).astype(np.int64) - _MAGNITUDES[0]
    up, down = _UP.take(magnitude), _DOWN.take(magnitude)
    result: Floats = np.rint(values * up / down) / up * down
    return result


def present(values: Values) -> Mask:
    return _present_text(Same(values)) if values.dtype == object else ~is_missing(values)


@lru_cache(maxsize=32)
def _present_text(array: Same) -> Mask:
    return read_only(~is_missing(array.values))


def sort_key(values: Values, highest_first: bool) -> Floats:
    """A key whose lowest value is best, and on which missing values sort last."""
    return _sort_key(Same(values), highest_first)


@lru_cache(maxsize=32)
def _sort_key(array: Same, highest_first: bool) -> Floats:
    key = rounded(array.values)
    return read_only(np.where(np.isnan(key), np.inf, -key if highest_first else key))


def in_order(keys: Sequence[Floats], groups: Ints, among: Mask, tiebreak: Ints) -> Ints:
    """The positions of those `among`, by group, then by each key, then by the tie-break."""
    members = np.flatnonzero(among)
    return members[np.lexsort([key[members] for key in (tiebreak, *reversed(keys), groups)])]


def run_starts(*columns: Values) -> Ints:
    """For each row of sorted columns, the row at which its run of equal values starts."""
    size = len(columns[0])
    starts = np.zeros(size, bool)
    for column in columns:
        starts[1:] |= column[1:] != column[:-1]
    return np.maximum.accumulate(np.where(starts, np.arange(size), 0))


def places(ordered: Ints, groups: Ints, tied_on: Floats | None = None) -> Floats:
    """Each security's place from 1 in its group. Those equal in `tied_on` share the lowest."""
    group = groups[ordered]
    rows = np.arange(len(ordered)) if tied_on is None else run_starts(group, tied_on[ordered])
    result = np.full(len(groups), np.nan)
    result[ordered] = rows - run_starts(group) + 1
    return result


def group_sums(values: Values, groups: Ints, among: Mask) -> Floats:
    """For every security, the sum over those `among` in its group."""
    return np.bincount(groups[among], values[among], groups.max(initial=0) + 1)[groups].astype(float)


def group_counts(groups: Ints, among: Mask) -> Floats:
    return np.bincount(groups[among], minlength=groups.max(initial=0) + 1)[groups].astype(float)

"""Figures that compare a security with its peers."""

from collections.abc import Sequence

import numpy as np

from indexctl.market.arrays import Floats, Ints, Mask, Values, is_missing
from indexctl.review.ranking import group_counts, group_sums, in_order, places, rounded, sort_key


class Peers:
    """One value of each security, among those of its group that are in the pool and have a value.

    A group's figure, such as its average, goes to everyone in the group; a rank or a score only to those in the pool.
    Running totals go by the keys in `order`, or else by the values themselves.
    """

    def __init__(
        self,
        values: Values,
        groups: Ints,
        pool: Mask,
        tiebreak: Ints,
        highest_first: bool,
        order: Sequence[Values] = (),
    ) -> None:
        self._order = order or [values]
        self.values, self._groups, self._pool = values, groups, pool
        self._tiebreak, self._highest_first = tiebreak, highest_first
        self._present = pool & (values if values.dtype == bool else ~is_missing(values))
        self.count = group_counts(groups, self._present)

    def total(self) -> Floats:
        return np.where(self.count > 0, group_sums(self.values, self._groups, self._present), np.nan)

    def average(self) -> Floats:
        return self.total() / self.count

    def stdev(self) -> Floats:
        """The sample standard deviation."""
        squares = group_sums(self._deviations() ** 2, self._groups, self._present)
        return np.sqrt(squares / np.where(self.count > 1, self.count - 1, np.nan))

    def zscore(self) -> Floats:
        spread = self.stdev()
        return np.where(self._present, np.where(spread > 0, self._deviations() / spread, 0), np.nan)

    def _deviations(self) -> Floats:
        average = self.average()
        return np.where(rounded(self.values) == rounded(average), 0, self.values - average)

    def rank(self) -> Floats:
        """From 1. Those with equal values share the lowest."""
        return self._ranks(sort_key(self.values, self._highest_first))

    def place(self) -> Floats:
        """From 1, with ties broken and missing values last."""
        return places(self._in_order(sort_key(self.values, self._highest_first), self._pool), self._groups)

    def percentile(self) -> Floats:
        """From 0 for the lowest to 1 for the highest. Those with equal values share their middle rank."""
        key = sort_key(self.values, highest_first=False)
        from_bottom, from_top = self._ranks(key), self._ranks(-key)
        middle = (from_bottom + self.count - from_top - 1) / 2
        return np.where(self.count > 1, middle / (self.count - 1), from_bottom / 2)

    def nth(self, place: Floats) -> Floats:
        return self._value_at(self._ordered(self._highest_first), rounded(place))

    def quantile(self, fraction: float | Floats) -> Floats:
        """By linear interpolation between the two nearest values."""
        ordered = self._ordered(highest_first=False)
        place = 1 + rounded(fraction * (self.count - 1))
        low, high = self._value_at(ordered, np.floor(place)), self._value_at(ordered, np.ceil(place))
        return low + (high - low) * (place % 1)

    def running_sum(self) -> Floats:
        """Its own value and those before it."""
        return self._sum_before() + self.values

    def running_share(self) -> Floats:
        return self._share_of_total(self.running_sum())

    def share_before(self) -> Floats:
        return self._share_of_total(self._sum_before())

    def _share_of_total(self, part: Floats) -> Floats:
        total = self.total()
        return part / np.where(total > 0, total, np.nan)

    def _sum_before(self) -> Floats:
        keys = [sort_key(key, self._highest_first) for key in self._order]
        ordered = in_order(keys, self._groups, self._present, self._tiebreak)
        before = np.where(self._present, 0.0, np.nan)
        # Each group is summed on its own, so that a large one costs a small one no digits.
        for group in np.split(ordered, np.flatnonzero(np.diff(self._groups[ordered])) + 1):
            before[group[1:]] = np.cumsum(self.values[group[:-1]])
        return before

    def _in_order(self, key: Floats, among: Mask) -> Ints:
        return in_order([key], self._groups, among, self._tiebreak)

    def _ordered(self, highest_first: bool) -> Ints:
        return self._in_order(sort_key(self.values, highest_first), self._present)

    def _ranks(self, key: Floats) -> Floats:
        return places(self._in_order(key, self._present), self._groups, key)

    def _value_at(self, ordered: Ints, place: Floats) -> Floats:
        """The value at a place in each security's group; missing if the group has no such place."""
        groups = self._groups
        sizes = np.bincount(groups[ordered], minlength=groups.max(initial=0) + 1)
        start = (np.cumsum(sizes) - sizes)[groups]
        inside = (place >= 1) & (place <= self.count) & (place % 1 == 0)
        lined_up = np.append(self.values[ordered], np.nan)
        found: Floats = lined_up[np.where(inside, start + place - 1, -1).astype(np.int64)]
        return found

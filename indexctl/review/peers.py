"""The functions that compare a security with its peers."""

from collections.abc import Sequence

import numpy as np

from indexctl.market.arrays import Floats, Ints, Mask, Values, is_missing
from indexctl.review.ranking import group_counts, group_sums, in_order, places, rounded, sort_key


def across_peers(name: str, first: str, args: Sequence[Values], groups: Ints, pool: Mask, tiebreak: Ints) -> Floats:
    """A group's figure goes to everyone in the group; a rank or score only to those in the pool."""
    if not args:
        return group_counts(groups, pool)
    values = args[0]
    present = pool & (values if values.dtype == bool else ~is_missing(values))
    count = group_counts(groups, present)
    if name == "count":
        return count
    if name in ("sum", "average", "stdev", "zscore"):
        return _moments(name, values, groups, present, count)

    key = sort_key(values, highest_first=first == "highest" and name in ("rank", "place", "nth"))
    ordered = in_order([key], groups, pool if name == "place" else present, tiebreak)
    if name in ("place", "rank", "percentile"):
        place = places(ordered, groups, None if name == "place" else key)
        if name != "percentile":
            return place
        from_top = places(in_order([-key], groups, present, tiebreak), groups, key)
        return np.where(count > 1, (place + count - from_top - 1) / 2 / (count - 1), place / 2)

    sizes = np.bincount(groups[ordered], minlength=groups.max(initial=0) + 1)
    start = (np.cumsum(sizes) - sizes)[groups]
    lined_up = np.append(values[ordered], np.nan)

    def at(place: Floats) -> Floats:
        inside = (place >= 1) & (place <= count) & (place % 1 == 0)
        found: Floats = lined_up[np.where(inside, start + place - 1, -1).astype(np.int64)]
        return found

    def quantile(fraction: float | Floats) -> Floats:
        place = 1 + rounded(fraction * (count - 1))
        low = at(np.floor(place))
        return low + (at(np.ceil(place)) - low) * (place % 1)

    if name == "nth":
        return at(rounded(args[1]))
    if name == "winsorize":
        return np.clip(values, quantile(args[1]), quantile(args[2]))
    return quantile({"minimum": 0.0, "median": 0.5, "maximum": 1.0}[name])


def _moments(name: str, values: Floats, groups: Ints, present: Mask, count: Floats) -> Floats:
    total = np.where(count > 0, group_sums(values, groups, present), np.nan)
    if name in ("sum", "average"):
        return total if name == "sum" else total / count
    deviation = np.where(rounded(values) == rounded(total / count), 0, values - total / count)
    spread = np.sqrt(group_sums(deviation**2, groups, present) / np.where(count > 1, count - 1, np.nan))
    if name == "stdev":
        return spread
    return np.where(present, np.where(spread > 0, deviation / spread, 0), np.nan)

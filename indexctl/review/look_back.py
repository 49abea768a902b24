"""The values of the past that formulas read, and the arithmetic along a history."""

from collections.abc import Callable, Mapping
from typing import assert_never

import numpy as np

from indexctl.market.arrays import Floats, Mask, Values, day_number, to_date
from indexctl.market.earlier import calendar_year, earlier_rows, earlier_size
from indexctl.market.measures import dividends_between
from indexctl.market.snapshot import Snapshot
from indexctl.methodology.functions import AlongHistory, require_all
from indexctl.methodology.look_back import LookBack
from indexctl.methodology.rules import Rules
from indexctl.review.amounts import restatement
from indexctl.review.ranking import rounded
from indexctl.words import listed

_DAYS_A_YEAR = 365
_SHIFT_OF_EX_DATE = 45  # days by which a regular dividend may move from one year to the next


def earlier_values(rules: Rules, snapshot: Snapshot, wanted: LookBack, needed: Mask) -> Values:
    """Raises if a needed security's amount cannot be converted."""
    table, first = wanted.history_needed(snapshot.calendar, snapshot.day)
    if snapshot.market.extent.start_of(table) > first:  # a year that was not read would pass for one without dividends
        raise RuntimeError(f"{input_name(wanted)} needs `{table}` from {first}, which was not read.")
    then = earlier_rows(snapshot, wanted.months, wanted.periods)
    match wanted.what:
        case "column":
            assert wanted.column is not None
            values = then.column(*wanted.column)
            factors = restatement(rules, then, wanted.column, needed) if values.dtype == float else None
            return values if factors is None else values * factors
        case "stated":
            assert wanted.column is not None
            return then.stated(*wanted.column)
        case "close":
            return snapshot.remember(wanted, then.closes)
        case "market_cap" | "float_market_cap" | "float_shares":
            return earlier_size(snapshot, wanted.what, wanted.months, needed)
        case "dividends":
            year = calendar_year(snapshot.day, wanted.months // 12)
            return snapshot.remember(wanted, lambda: dividends_between(snapshot, *year).per_share)
    assert_never(wanted.what)


def input_name(wanted: LookBack) -> str:
    """What a review's manifest calls it."""
    name = f"{wanted.column.table}.{wanted.column.name}" if wanted.column else wanted.what
    if wanted.what == "stated":
        name = f"present({name})"
    if wanted.what == "dividends":
        return f"annual_dividends(years_ago={wanted.months // 12})"
    if wanted.periods:
        return f"earlier({name}, periods={wanted.periods})"
    if wanted.months % 12:
        return f"earlier({name}, months={wanted.months})"
    return f"earlier({name}, years={wanted.months // 12})"


def look_back_warnings(rules: Rules, snapshot: Snapshot, coverage: Mapping[str, int]) -> list[str]:
    """Where the data start later than a review looked back. `coverage` counts the values of each input that it read."""
    read = {input_name(each): each for each in rules.look_backs if input_name(each) in coverage}
    warnings = []
    if empty := sorted(name for name in read if coverage[name] == 0):
        warnings.append(f"No security has a value for {listed(empty, 3)}. Add older rows, or look back less far.")
    if years_ago := [each.months // 12 for each in read.values() if each.what == "dividends"]:
        warnings += _late_dividends(snapshot, max(years_ago))
    return warnings


def _late_dividends(snapshot: Snapshot, years_ago: int) -> list[str]:
    """A first year that is cut short makes the second look like a rise. It shows as a much later first ex-date."""
    actions, (first, last) = snapshot.market.actions, calendar_year(snapshot.day, years_ago)
    days = actions.day[actions.matching(("dividend",), first, snapshot.day)]
    later = days[days > day_number(last)]
    if not later.size:
        return []
    start = int(days.min())
    if start <= day_number(last) and start + _DAYS_A_YEAR <= later.min() + _SHIFT_OF_EX_DATE:
        return []
    return [f"The dividends in `actions` start on {to_date(start)}, but the rules count them from {first}."]


def _growth(history: Floats) -> Floats:
    """Each change over the size of the earlier value. Values that are equal once rounded have not changed."""
    earlier, later = history[:-1], history[1:]
    level = np.array([rounded(row) for row in history])
    change = np.where(level[:-1] == level[1:], 0.0, later - earlier)
    rates: Floats = change / np.abs(earlier)
    return np.where(np.isfinite(rates), rates, np.nan)


def _rises(history: Floats) -> Floats:
    """How many times in a row it has grown, up to its latest value. A start from zero has no growth rate."""
    unbroken = np.logical_and.accumulate(_growth(history)[::-1] > 0, axis=0)
    return np.where(np.isnan(history[-1]), np.nan, unbroken.sum(axis=0))


# Each takes a history with a row for each time, oldest first.
ALONG_HISTORY: Mapping[str, Callable[[Floats], Floats]] = {"growth": _growth, "rises": _rises}

require_all(AlongHistory, ALONG_HISTORY)

"""Returns by day or by week, with a row for each period and a column for each security, and beta."""

from collections.abc import Sequence
from datetime import date, timedelta

import numpy as np

from indexctl.errors import DataError
from indexctl.market import measures
from indexctl.market.arrays import Floats, Ints, day_number, to_date
from indexctl.market.calendar import ONE_DAY, add_months
from indexctl.market.named_series import DatedValues
from indexctl.market.schema import GAP_MONTHS
from indexctl.market.snapshot import Snapshot

_WEEK = timedelta(7)


def recent_returns(snapshot: Snapshot, days: int) -> Floats:
    """The universe's daily returns on each of the calendar's last `days` trading days, oldest first.

    A return is missing on a day without a close. One that is dated on a day when the calendar is shut counts towards
    the next trading day. The market must reach `months_for_days(days) + 1` months back.
    """
    calendar = snapshot.calendar
    last = calendar.roll_back(snapshot.day)
    return _security_returns(snapshot, calendar.between(calendar.shift(last, -days), last))


def weekly_returns(snapshot: Snapshot, first: date, last: date) -> Floats:
    """The universe's returns in each week whose last trading day is from `first` to `last`."""
    return _security_returns(snapshot, _week_ends(snapshot, first, last))


def paired_returns(
    snapshot: Snapshot, levels: DatedValues, first: date, last: date, weekly: bool
) -> tuple[Floats, Floats]:
    """The returns of each security and, in the same shape, those of an index. Each is missing where either is."""
    if weekly:
        ends = _week_ends(snapshot, first, last)
        own = _security_returns(snapshot, ends)
        days, returns = _level_returns(levels, ends[0] + ONE_DAY, ends[-1])
        index = _compounded(returns[:, None], days, ends)
    else:
        own = measures.daily(snapshot, "daily_return", first, last)
        prices = snapshot.market.prices
        days, returns = _level_returns(levels, first, last)
        on_day = dict(zip(days.tolist(), returns.tolist(), strict=True))
        index = np.array([on_day.get(day, np.nan) for day in prices.days[prices.rows(first, last)].tolist()])[:, None]
    either_is_missing = np.isnan(own) | np.isnan(index)
    return np.where(either_is_missing, np.nan, own), np.where(either_is_missing, np.nan, index)


def beta(own: Floats, index: Floats) -> Floats:
    """The covariance of paired returns over the variance of the index's. It is missing if the index never varied."""
    deviations = index - measures.average(index)
    covariance = measures.total((own - measures.average(own)) * deviations)
    varies = measures.REDUCERS["maximum"](index) - measures.REDUCERS["minimum"](index) > measures.NO_MOVEMENT
    return covariance / np.where(varies, measures.total(deviations**2), np.nan)


def _week_ends(snapshot: Snapshot, first: date, last: date) -> list[date]:
    """The last trading day of each week that ends in a window, after that of the week before them."""
    sunday = first - timedelta(first.isoweekday())
    ends = {snapshot.calendar.roll_back(sunday + weeks * _WEEK) for weeks in range((last - sunday).days // 7 + 2)}
    return [max(end for end in ends if end < first), *sorted(end for end in ends if first <= end <= last)]


def _security_returns(snapshot: Snapshot, ends: Sequence[date]) -> Floats:
    first, last, prices = ends[0] + ONE_DAY, ends[-1], snapshot.market.prices
    daily = measures.daily(snapshot, "daily_return", first, last)
    return _compounded(daily, prices.days[prices.rows(first, last)], ends)


def _level_returns(levels: DatedValues, first: date, last: date) -> tuple[Ints, Floats]:
    """The returns between consecutive levels in a window, each dated at the later one."""
    start, stop = levels.days.searchsorted([day_number(first), day_number(last) + 1]).tolist()
    if start and levels.days[start - 1] >= day_number(add_months(first, -GAP_MONTHS)):
        start -= 1
    days, values = levels.days[start:stop], levels.values[start:stop]
    for at in np.flatnonzero(~(values > 0))[:1]:
        raise DataError(
            f"The series '{levels.name}' is {values[at]:g} on {to_date(days[at])}, but a beta needs levels above zero. "
            "Correct that row, or name a series of index levels."
        )
    return days[1:], values[1:] / values[:-1] - 1


def _compounded(returns: Floats, days: Ints, ends: Sequence[date]) -> Floats:
    """Compound rows of dated returns over the periods from each end to the next."""
    periods = np.searchsorted([day_number(end) for end in ends[1:]], days)
    found = np.full((len(ends) - 1, returns.shape[1]), np.nan)
    for period, row in zip(periods.tolist(), returns, strict=True):
        so_far = found[period]
        both = so_far + row + so_far * row
        found[period] = np.where(np.isnan(both), np.fmax(so_far, row), both)  # fmax takes the one that is present
    found[np.abs(found) < measures.NO_MOVEMENT] = 0
    return found

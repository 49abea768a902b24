"""Measures over price history, each an array over a snapshot's universe.

Sums run down the days in a fixed order, so that a result is the same to the bit on every run.
"""

from collections.abc import Callable
from datetime import date
from typing import NamedTuple, TypeAlias

import numpy as np

from indexctl.market.arrays import Floats, day_number
from indexctl.market.calendar import ONE_DAY, add_months
from indexctl.market.schema import GAP_MONTHS, months_for_days
from indexctl.market.snapshot import Snapshot

NO_MOVEMENT = 1e-14  # a smaller return is the rounding left by an adjustment

# A daily series by its name, or a hashable function that gives one for a snapshot from a first day to a last.
Daily: TypeAlias = str | Callable[[Snapshot, date, date], Floats]


class _MonthKey(NamedTuple):
    series: Daily
    months_ago: int


class _LastDaysKey(NamedTuple):
    series: Daily
    days: int


class Dividends(NamedTuple):
    """What each security paid in a window."""

    per_share: Floats  # of today
    ex_dates: Floats  # how many there were


def daily(snapshot: Snapshot, series: Daily, first: date, last: date) -> Floats:
    """A series by day and security: traded_value, volume, close or daily_return, or a formula of them."""
    if callable(series):
        return series(snapshot, first, last)
    prices, securities = snapshot.market.prices, snapshot.securities
    rows = prices.rows(first, last)
    if series == "daily_return":
        return _daily_returns(snapshot, first, last)
    if series == "volume":
        return prices.panels["volume"][rows].take(securities, axis=1)
    values = prices.close[rows].take(securities, axis=1)
    if series == "traded_value":
        values *= prices.panels["volume"][rows].take(securities, axis=1)
        values *= snapshot.market.quotes.fx(securities, prices.days[rows], snapshot.currency, day_number(snapshot.day))
        return values
    for at, day in enumerate(prices.days[rows].tolist()):
        since = np.where(np.isnan(prices.close[rows.start + at]), day_number(date.max), day)
        values[at] *= snapshot.market.actions.factors(since, day_number(snapshot.day))[securities]
    return values


def _daily_returns(snapshot: Snapshot, first: date, last: date) -> Floats:
    prices, actions = snapshot.market.prices, snapshot.market.actions
    rows = prices.rows(first, last)
    start = prices.latest_rows(add_months(first, -GAP_MONTHS), first - ONE_DAY)
    previous = prices.at(start, np.arange(len(start)))
    previous_day = np.append(prices.days, day_number(date.max))[start]
    returns = np.empty((rows.stop - rows.start, snapshot.size))
    for at, day in enumerate(prices.days[rows].tolist()):
        close = prices.close[rows.start + at]
        previous[actions.wiped_out(previous_day, day)] = np.nan
        returns[at] = (close / (previous * actions.factors(previous_day, day)) - 1)[snapshot.securities]
        traded = ~np.isnan(close)
        previous[traded], previous_day[traded] = close[traded], day
    returns[np.abs(returns) < NO_MOVEMENT] = 0
    return returns


def _month_totals(snapshot: Snapshot, series: Daily, months_ago: int) -> tuple[Floats, Floats]:
    def compute() -> tuple[Floats, Floats]:
        values = daily(snapshot, series, *snapshot.window(1, months_ago))
        return total(values), count(values)

    return snapshot.remember(_MonthKey(series, months_ago), compute)


def window_average(snapshot: Snapshot, series: Daily, months: int, months_ago: int) -> Floats:
    """The average over a window's days, from monthly totals that windows of other lengths share."""
    sums, counts = zip(*(_month_totals(snapshot, series, months_ago + back) for back in range(months)), strict=True)
    return total(np.array(sums)) / total(np.array(counts))


def monthly_averages(snapshot: Snapshot, series: Daily, months: int, months_ago: int) -> Floats:
    return np.array([np.divide(*_month_totals(snapshot, series, months_ago + back)) for back in range(months)])


def last_days(snapshot: Snapshot, series: Daily, days: int) -> Floats:
    """Each security's own last values, oldest first, so that its holidays do not count against it."""

    def compute() -> Floats:
        values = daily(snapshot, series, *snapshot.window(months_for_days(days)))
        found = np.full((days, snapshot.size), np.nan)
        wanted = np.full(snapshot.size, days)
        lacking = np.arange(snapshot.size)
        for row in values[::-1]:
            here = lacking[~np.isnan(row[lacking])]
            wanted[here] -= 1
            found[wanted[here], here] = row[here]
            lacking = lacking[wanted[lacking] > 0]
        return found

    return snapshot.remember(_LastDaysKey(series, days), compute)


def rolling_averages(snapshot: Snapshot, series: Daily, span: int, days: int) -> Floats:
    """On each of a security's last `days`, its average over the `span` days up to then."""
    values = last_days(snapshot, series, days + span - 1)
    averages: Floats = np.add.reduce([values[lag : lag + days] for lag in range(span)]) / span
    return averages


def price_return(snapshot: Snapshot, months: int, months_ago: int) -> Floats:
    """From the last close before a window to the last close in it, adjusted for corporate actions."""
    prices = snapshot.market.prices
    first, last = snapshot.window(months, months_ago)
    start = snapshot.closing_rows(snapshot.calendar.roll_back(first - ONE_DAY))
    end = snapshot.closing_rows(snapshot.calendar.roll_back(last))
    start_day = np.append(prices.days, day_number(date.max))[start]
    end_day = np.append(prices.days, day_number(date.min))[end]
    everyone = np.arange(len(start))
    adjusted = prices.at(start, everyone) * snapshot.market.actions.factors(start_day, end_day)
    adjusted[snapshot.market.actions.wiped_out(start_day, end_day)] = np.nan
    returns = (prices.at(end, everyone) / adjusted - 1)[snapshot.securities]
    returns[np.abs(returns) < NO_MOVEMENT] = 0
    return returns


def dividends(snapshot: Snapshot, months: int, months_ago: int) -> Dividends:
    return dividends_between(snapshot, *snapshot.window(months, months_ago))


def dividends_between(snapshot: Snapshot, first: date, last: date) -> Dividends:
    """The regular dividends that went ex from one day to another."""
    actions = snapshot.market.actions
    paid = actions.matching(("dividend",), first, last)
    security, day, amount = actions.security[paid], actions.day[paid], actions.amounts_as_known(paid, snapshot.day)
    changes = (change for change in actions.currency_changes if change.day <= day_number(snapshot.day))
    for split in (*actions.each(actions.matching(("split",), first, snapshot.day)), *changes):
        amount[(security == split.security) & (day < split.day)] /= split.ratio
    size = len(snapshot.market.ids)
    amounts, ex_dates = np.bincount(security, amount, size), np.bincount(security, minlength=size)
    return Dividends(amounts[snapshot.securities].astype(float), ex_dates[snapshot.securities].astype(float))


def count(values: Floats) -> Floats:
    counts: Floats = len(values) - np.isnan(values).sum(axis=0, dtype=np.int32).astype(float)
    return counts


def total(values: Floats) -> Floats:
    sums = np.zeros(values.shape[1])
    for row in values:
        np.add(sums, row, out=sums, where=row == row)
    return sums


def average(values: Floats) -> Floats:
    return total(values) / count(values)


def median(values: Floats) -> Floats:
    if not len(values):
        return np.full(values.shape[1], np.nan)
    ordered, present, columns = np.sort(values, axis=0), count(values).astype(int), np.arange(values.shape[1])
    middle: Floats = (ordered[(present - 1) // 2, columns] + ordered[present // 2, columns]) / 2
    return middle


def stdev(values: Floats) -> Floats:
    present = count(values)
    return np.sqrt(total((values - average(values)) ** 2) / np.where(present > 1, present - 1, np.nan))


REDUCERS: dict[str, Callable[[Floats], Floats]] = {
    "average": average,
    "median": median,
    "stdev": stdev,
    "count": count,
    "sum": lambda values: np.where(count(values) > 0, total(values), np.nan),
    "minimum": lambda values: np.fmin.reduce(values, axis=0, initial=np.nan),
    "maximum": lambda values: np.fmax.reduce(values, axis=0, initial=np.nan),
}

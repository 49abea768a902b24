"""Anomalies in share counts and earnings, against the row before and against the price."""

from collections.abc import Iterator
from datetime import date

import numpy as np

from indexctl.market.arrays import Floats, Ints, Mask, day_number, to_date
from indexctl.market.market import Market
from indexctl.market.reading import is_long
from indexctl.market.schema import ALWAYS
from indexctl.quality.anomaly import Anomaly, Columns
from indexctl.words import number

_SHARES_LEAP = 8  # times the count before, either way
_SPLIT_BEFORE_DAYS, _SPLIT_AFTER_DAYS = 45, 5  # a vendor may update the count weeks after a split, or just before it
_SMALLEST_SPLIT, _SAME_COUNT = 1.4, 1.1
_COUNT_NEAR_SPLIT_DAYS = 190  # two quarterly filings
_EARNINGS_LEAP = 500
_LARGEST_COMPANY = 2e13  # US dollars
_MOST_PROFIT = 20  # times the market cap
_TRADING_DAYS_A_QUARTER = 63


def _successive(market: Market, table: str, securities: Ints, last: date, latest_only: bool) -> tuple[Ints, Ints]:
    """Each row of some securities that has one before it, and that earlier row."""
    rows = market.table(table)
    wanted = np.zeros(len(market.ids), bool)
    wanted[securities] = True
    chosen = np.flatnonzero(wanted[rows.security] & (rows.day <= day_number(last)))
    chosen = chosen[np.argsort(rows.security[chosen], kind="stable")]
    follows = rows.security[chosen[1:]] == rows.security[chosen[:-1]]
    if latest_only:
        follows &= ~np.append(follows[1:], False)[: len(follows)]
    return chosen[1:][follows], chosen[:-1][follows]


def share_anomalies(market: Market, securities: Ints, last: date, latest_only: bool = False) -> Iterator[Anomaly]:
    """Counts that leap from the one before, by more than the splits between them explain."""
    if "shares_outstanding" not in market.extent.of("shares"):
        return
    table, actions = market.table("shares"), market.actions
    rows, earlier = _successive(market, "shares", securities, last, latest_only)
    new, old = table.values("shares_outstanding", rows), table.values("shares_outstanding", earlier)
    splits = actions.matching(("split",), date.min, last)
    for at in np.flatnonzero((new > _SHARES_LEAP * old) | (old > _SHARES_LEAP * new)):
        security, day = int(table.security[rows[at]]), table.day[rows[at]]
        since, until = table.day[earlier[at]] - _SPLIT_BEFORE_DAYS, day + _SPLIT_AFTER_DAYS
        own = splits & (actions.security == security) & (actions.day > since) & (actions.day <= until)
        expected = old[at] * actions.ratio[own].prod()
        if new[at] > _SHARES_LEAP * expected or expected > _SHARES_LEAP * new[at]:
            message = (
                f"shares outstanding go from {number(old[at])} to {number(new[at])} on {to_date(day)}, which no split "
                "explains: one of the two counts is likely off by an order of magnitude."
            )
            yield Anomaly("share count", "shares", security, to_date(day), message)


def split_count_anomalies(
    market: Market, securities: Ints, first: date, last: date, latest_only: bool = False
) -> Iterator[Anomaly]:
    """Counts on the wrong side of a split: restated for it though dated before, or left as they were though after.

    A count is multiplied by the splits after its date, so either mistake puts the market cap out by the ratio.
    """
    if "shares_outstanding" not in market.extent.of("shares"):
        return
    table, actions = market.table("shares"), market.actions
    is_large = (actions.ratio >= _SMALLEST_SPLIT) | ((actions.ratio > 0) & (actions.ratio <= 1 / _SMALLEST_SPLIT))
    splits = actions.matching(("split",), date.min, last) & is_large & np.isin(actions.security, securities)
    # Of a long table, earlier rows may not be loaded.
    since = day_number(first if splits.any() and is_long(market.folder, "shares") else ALWAYS)
    for split in actions.each(splits & (actions.day > since)):
        rows = np.flatnonzero((table.security == split.security) & (table.day <= day_number(last)))
        days, counts = table.day[rows], table.values("shares_outstanding", rows)
        base = int(days.searchsorted(split.day)) - 1  # the last count before the split
        if base < 0 or not counts[base] > 0:
            continue
        is_near = (np.abs(days - split.day) <= _COUNT_NEAR_SPLIT_DAYS) & (days > since)
        what = f"its split of {split.ratio:.4g} for 1 on {to_date(split.day)}"
        leaps = 1 + np.flatnonzero(is_near[1 : base + 1] & _is_same(counts[:base] * split.ratio, counts[base]))
        earlier_splits = splits & (actions.security == split.security) & (actions.day < split.day)
        if leaps.size and not (actions.day[earlier_splits] > days[leaps[-1] - 1]).any():
            if not latest_only or base == len(rows) - 1:
                message = (
                    f"the share count of {number(counts[base])} on {to_date(days[base])} looks restated already for "
                    f"{what}, which then counts twice in the market cap. Date the count on the day of the split."
                )
                yield Anomaly("share count", "shares", split.security, to_date(days[base]), message)
            continue
        stale = np.flatnonzero(is_near & (days >= split.day) & _is_same(counts, counts[base]))
        if stale.size and (not latest_only or stale[-1] == len(rows) - 1):
            day = to_date(days[stale[-1]])
            message = (
                f"the share count of {number(counts[stale[-1]])} on {day} is much as it was before {what}: likely an "
                "old count, which puts the market cap out by that ratio. Correct it, or date it before the split."
            )
            yield Anomaly("share count", "shares", split.security, day, message)


def _is_same(counts: Floats, other: float) -> Mask:
    return (counts < other * _SAME_COUNT) & (counts > other / _SAME_COUNT)


def earnings_anomalies(
    market: Market, securities: Ints, last: date, columns: Columns, latest_only: bool = False
) -> Iterator[Anomaly]:
    """Net income that leaps from the statement before, as it does when a vendor changes its unit."""
    if ("fundamentals", "net_income") not in columns:
        return
    table = market.table("fundamentals")
    rows, earlier = _successive(market, "fundamentals", securities, last, latest_only)
    new, old = table.values("net_income", rows), table.values("net_income", earlier)
    small, large = np.minimum(np.abs(new), np.abs(old)), np.maximum(np.abs(new), np.abs(old))
    leaps = (large > _EARNINGS_LEAP * small) & (small > 0) & (new * old > 0)
    if ("fundamentals", "revenue") in columns:
        # A profit near zero leaps by itself, and both figures then fit inside the revenue.
        leaps &= ~(large < np.minimum(table.values("revenue", rows), table.values("revenue", earlier)))
    for at in np.flatnonzero(leaps):
        day = to_date(table.day[rows[at]])
        message = (
            f"net income goes from {number(old[at])} to {number(new[at])} on {day}: "
            "one of the two is likely in other units, such as thousands."
        )
        yield Anomaly("earnings", "fundamentals", int(table.security[rows[at]]), day, message)


def size_anomalies(market: Market) -> Iterator[Anomaly]:
    """Share counts and profits that are absurd against the price, which catches those that were always wrong.

    One day in each quarter is looked at, and the last. A security is reported once for each table.
    """
    if "shares_outstanding" not in market.extent.of("shares"):
        return
    day_count = len(market.prices.days)
    reported = set()
    for row in sorted({*range(0, day_count, _TRADING_DAYS_A_QUARTER), day_count - 1}):
        for anomaly in _absurd_sizes(market, row):
            if (anomaly.security, anomaly.table) not in reported:
                reported.add((anomaly.security, anomaly.table))
                yield anomaly


def _absurd_sizes(market: Market, row: int) -> Iterator[Anomaly]:
    """On the day of one row of prices."""
    prices, shares, actions = market.prices, market.table("shares"), market.actions
    day = to_date(prices.days[row])
    in_force = shares.rows_on(day)
    count, counted_on = shares.values("shares_outstanding", in_force), shares.days(in_force)
    is_dated = counted_on > day_number(ALWAYS)
    is_split = actions.matching(("split",), date.min, day)
    since_count = is_split & is_dated[actions.security] & (actions.day > counted_on[actions.security])
    np.multiply.at(count, actions.security[since_count], actions.ratio[since_count])
    size = count * prices.close[row]

    in_dollars = size * market.quotes.fx_on(np.arange(len(market.ids)), prices.days[row], "USD")
    for at in np.flatnonzero(in_dollars > _LARGEST_COMPANY).tolist():
        message = f"{number(count[at])} shares make a market cap of {number(size[at])} on {day}, beyond any company's."
        yield Anomaly("share count", "shares", at, to_date(counted_on[at]), message)

    if "net_income" not in market.extent.of("fundamentals"):
        return
    statements = market.table("fundamentals")
    latest = statements.rows_on(day)
    profit, published_on = statements.values("net_income", latest), statements.days(latest)
    for at in np.flatnonzero((profit > _MOST_PROFIT * size) & (size > 0)).tolist():
        message = (
            f"net income of {number(profit[at])} is {profit[at] / size[at]:,.0f} times the market cap on {day}: "
            "the profit is likely in other units or another currency, or the share count is too low."
        )
        yield Anomaly("earnings", "fundamentals", at, to_date(published_on[at]), message)

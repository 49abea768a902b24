"""Signs that a security's data are wrong, though each row is valid alone."""

import math
from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass, replace
from datetime import date

import numpy as np

from indexctl.market.arrays import Floats, Ints, day_number, to_date
from indexctl.market.market import Market
from indexctl.market.schema import ALWAYS
from indexctl.market.snapshot import Snapshot
from indexctl.words import listed, number, plural

Columns = Collection[tuple[str, str]]

_PENNY = 0.1  # below this, one tick is a large move
_JUMP = 1.35  # the smallest move, either way, that is looked into
_SPLIT_RATIOS = np.array([2, 3, 4, 5, 6, 7, 8, 10, 12, 15, 20, 25, 30, 35, 40, 50, 60, 70, 75])
_STALE_CLOSES = 10
_GAP_DAYS = 5
_SHARE_EVIDENCE_DAYS = 120
_LARGEST_COMPANY = 2e13  # US dollars
_MOST_IN_A_REPORT = 20

# How sure each kind is to be a fault, and so to move a weight.
CERTAINTY = {
    "change of unit": 1.0,
    "adjusted twice": 1.0,
    "missing split": 1.0,
    "earnings": 0.5,
    "share count": 0.5,
    "price spike": 0.3,
    "missing closes": 0.1,
    "possible split": 0.1,
    "stale price": 0.1,
}


@dataclass(frozen=True)
class Suspicion:
    kind: str
    table: str
    security: int
    day: date
    message: str


def constituent_findings(snapshot: Snapshot, securities: Ints, months: int, columns: Columns) -> list[str]:
    """For a review's report: what is doubtful in the recent prices, and in the rows in force, of its constituents.

    Only the index's own `columns` are looked at, so that findings do not depend on what other indexes have loaded.
    """
    market, first = snapshot.market, snapshot.window(months)[0]
    found = list(price_suspicions(market, securities, first, snapshot.day, columns))
    # An older count's predecessor may not be loaded.
    found += (each for each in share_suspicions(market, securities, snapshot.day, True) if each.day >= first)
    found += earnings_suspicions(market, securities, snapshot.day, columns, latest_only=True)
    found = sorted(one_of_a_kind(found), key=lambda each: (-CERTAINTY[each.kind], each.security, each.day))
    tickers = market.describe("ticker", np.array([each.security for each in found], np.int64), snapshot.day)
    lines = [f"{ticker}: {each.message}" for ticker, each in zip(tickers, found, strict=True)]
    more = len(lines) - _MOST_IN_A_REPORT
    return lines[:_MOST_IN_A_REPORT] + [f"And {more:,} more; see them with: indexctl check"] * (more > 0)


def one_of_a_kind(found: Iterable[Suspicion]) -> list[Suspicion]:
    """Each security's first suspicion of each kind, with the dates of the others."""
    alike: dict[tuple[int, str], list[Suspicion]] = {}
    for each in sorted(found, key=lambda each: each.day):
        alike.setdefault((each.security, each.kind), []).append(each)
    return [
        replace(first, message=first.message + f" Also on {listed((each.day for each in rest), 3)}." * bool(rest))
        for first, *rest in alike.values()
    ]


def price_suspicions(
    market: Market, securities: Ints, first: date, last: date, columns: Columns
) -> Iterator[Suspicion]:
    rows = market.prices.rows(first, last)
    days, known = market.prices.days[rows], market.actions.adjustments
    close = market.prices.close[rows].take(securities, axis=1)
    if len(days) < 2:
        return
    # Here every row is the latest close so far, and `source` the row that it came from.
    source = np.maximum.accumulate(np.where(np.isnan(close), 0, np.arange(len(days), dtype=np.int32)[:, None]), axis=0)
    before = np.take_along_axis(close, source, axis=0)[:-1]
    move, factor = close[1:] / before, np.ones_like(before)
    column = dict(zip(securities.tolist(), range(len(securities)), strict=True))
    for day, security, size in zip(known.day.tolist(), known.security.tolist(), known.factor.tolist(), strict=True):
        if security in column and days[0] < day <= days[-1]:
            later = np.flatnonzero((days >= day) & ~np.isnan(close[:, column[security]]))
            factor[later[:1] - 1, column[security]] *= size

    explained = move / factor
    spikes = set()
    for row, at in zip(*np.nonzero((explained > _JUMP) | (explained < 1 / _JUMP)), strict=True):
        back = explained[row + 1, at] if row + 1 < len(explained) else math.nan
        if (row, at) in spikes or max(before[row, at], close[row + 1, at]) < _PENNY:
            continue
        security, day = int(securities[at]), to_date(days[row + 1])
        went = f"the close goes from {before[row, at]:g} to {close[row + 1, at]:g} on {day}"
        if not 0.4 < explained[row, at] < 2.5 and 0.85 < explained[row, at] * back < 1.18:
            spikes.add((row + 1, at))
            yield Suspicion(
                "price spike",
                "prices",
                security,
                day,
                f"{went}, and back the next day: likely a bad price or a misdated split.",
            )
        elif found := _name_jump(market, security, day, last, move[row, at], factor[row, at]):
            if found[0] == "possible split" and ("prices", "volume") in columns:
                # News brings a burst of trading; a split leaves the value traded much as it was.
                usual, today = market.prices.panels["volume"][rows][[source[row, at], row + 1], security]
                if today * move[row, at] > 2.5 * usual:
                    continue
            yield Suspicion(found[0], "prices", security, day, f"{went}{found[1]}")
    yield from _gaps_and_repeats(securities, days, close, source, move)


def _name_jump(
    market: Market, security: int, day: date, last: date, move: float, factor: float
) -> tuple[str, str] | None:
    size = max(move, 1 / move)
    if factor != 1:
        if size > 1.2:
            return None
        return "adjusted twice", (
            f", though an action should multiply it by {factor:.4g}: the prices look adjusted already, "
            "or the action is wrong. Use prices as traded, or import them with --adjusted."
        )
    evidence = _share_change(market, security, day, last)
    if size > 1.45 and evidence and 0.88 < evidence * move < 1.14:
        return "missing split", (
            f" and the share count is multiplied by {evidence:.3g}, with no action: likely a missing split. "
            "Add it to actions."
        )
    if any(0.8 < size / unit < 1.25 for unit in (100, 1000, 10_000)):
        return "change of unit", ", with no action: likely a change of unit, as between pence and pounds. Use one unit."
    if (np.abs(size / _SPLIT_RATIOS - 1) < 0.04).any():
        return "possible split", f", by a factor near {size:.0f}, with no action: possibly a missing split."
    return None


def _share_change(market: Market, security: int, day: date, last: date) -> float | None:
    """The share count soon after a day over that before it, where there are rows on both sides."""
    if "shares_outstanding" not in market.extent.of("shares"):
        return None
    table = market.table("shares")
    rows = np.flatnonzero(table.security == security)
    days, limit = table.day[rows], min(day_number(day) + _SHARE_EVIDENCE_DAYS, day_number(last))
    earlier, later = rows[days < day_number(day) - 3], rows[(days >= day_number(day) - 3) & (days <= limit)]
    if not earlier.size:
        earlier, later = rows[days < day_number(day)], later[table.day[later] >= day_number(day)]
    if not earlier.size or not later.size:
        return None
    counts = table.values("shares_outstanding", np.append(earlier[-1], later))
    changes = [after / counts[0] for after in counts[1:].tolist() if after > 0 and counts[0] > 0]
    return max(changes, key=lambda change: abs(math.log(change)), default=None)


def _gaps_and_repeats(securities: Ints, days: Ints, close: Floats, source: Ints, move: Floats) -> Iterator[Suspicion]:
    gap = np.arange(len(days) - 1)[:, None] - source[:-1]
    for row, at in zip(*np.nonzero((gap >= _GAP_DAYS) & ~np.isnan(move)), strict=True):
        since, day = to_date(days[source[row, at]]), to_date(days[row + 1])
        message = f"no close for {plural(int(gap[row, at]), 'day')} between {since} and {day}: a halt, or missing rows."
        yield Suspicion("missing closes", "prices", int(securities[at]), day, message)
    same = np.pad(move == 1, ((1, 1), (0, 0)))
    suspects = np.flatnonzero(same.sum(axis=0) >= _STALE_CLOSES - 1)
    at, edges = np.nonzero((same[1:, suspects] != same[:-1, suspects]).T)
    long = edges[1::2] - edges[::2] >= _STALE_CLOSES - 1
    for column, start, end in zip(suspects[at[::2][long]], edges[::2][long], edges[1::2][long], strict=True):
        day = to_date(days[start])
        message = f"the close stays at {close[start, column]:g} for {end - start + 1} days from {day}: likely stale."
        yield Suspicion("stale price", "prices", int(securities[column]), day, message)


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


def share_suspicions(market: Market, securities: Ints, last: date, latest_only: bool = False) -> Iterator[Suspicion]:
    if "shares_outstanding" not in market.extent.of("shares"):
        return
    table, actions = market.table("shares"), market.actions
    rows, earlier = _successive(market, "shares", securities, last, latest_only)
    new, old = table.values("shares_outstanding", rows), table.values("shares_outstanding", earlier)
    splits = actions.matching(("split",), date.min, last)
    for at in np.flatnonzero((new > 8 * old) | (old > 8 * new)):
        security, day = int(table.security[rows[at]]), table.day[rows[at]]
        # A vendor may update the count some weeks after the split.
        own = (
            splits
            & (actions.security == security)
            & (actions.day > table.day[earlier[at]] - 45)
            & (actions.day <= day + 5)
        )
        expected = old[at] * actions.ratio[own].prod()
        if new[at] > 8 * expected or expected > 8 * new[at]:
            message = (
                f"shares outstanding go from {number(old[at])} to {number(new[at])} on {to_date(day)}, which no split "
                "explains: one of the two counts is likely off by an order of magnitude."
            )
            yield Suspicion("share count", "shares", security, to_date(day), message)


def earnings_suspicions(
    market: Market, securities: Ints, last: date, columns: Columns, latest_only: bool = False
) -> Iterator[Suspicion]:
    if ("fundamentals", "net_income") not in columns:
        return
    table = market.table("fundamentals")
    rows, earlier = _successive(market, "fundamentals", securities, last, latest_only)
    new, old = table.values("net_income", rows), table.values("net_income", earlier)
    small, large = np.minimum(np.abs(new), np.abs(old)), np.maximum(np.abs(new), np.abs(old))
    leaps = (large > 500 * small) & (small > 0) & (new * old > 0)
    if ("fundamentals", "revenue") in columns:
        # A profit near zero leaps by itself, and both figures then fit inside the revenue.
        leaps &= ~(large < np.minimum(table.values("revenue", rows), table.values("revenue", earlier)))
    for at in np.flatnonzero(leaps):
        day = to_date(table.day[rows[at]])
        message = (
            f"net income goes from {number(old[at])} to {number(new[at])} on {day}: "
            "one of the two is likely in other units, such as thousands."
        )
        yield Suspicion("earnings", "fundamentals", int(table.security[rows[at]]), day, message)


def size_suspicions(market: Market) -> Iterator[Suspicion]:
    """Share counts and profits that are absurd against the price, which catches those that were always wrong."""
    if "shares_outstanding" not in market.extent.of("shares"):
        return
    prices, shares = market.prices, market.table("shares")
    everyone, seen = np.arange(len(market.ids)), set()
    for row in sorted({*range(0, len(prices.days), 63), len(prices.days) - 1}):
        day = to_date(prices.days[row])
        in_force = shares.rows_on(day)
        count, since = shares.values("shares_outstanding", in_force), shares.days(in_force)
        splits = market.actions.matching(("split",), date.min, day)
        later = (
            splits
            & (market.actions.day > since[market.actions.security])
            & (since[market.actions.security] > day_number(ALWAYS))
        )
        np.multiply.at(count, market.actions.security[later], market.actions.ratio[later])
        size = count * prices.close[row]
        too_large = size * market.quotes.fx_on(everyone, prices.days[row], "USD") > _LARGEST_COMPANY
        for at in np.flatnonzero(too_large).tolist():
            message = (
                f"{number(count[at])} shares make a market cap of {number(size[at])} on {day}, beyond any company's."
            )
            if (at, "shares") not in seen:
                seen.add((at, "shares"))
                yield Suspicion("share count", "shares", at, to_date(since[at]), message)
        if "net_income" in market.extent.of("fundamentals"):
            statements = market.table("fundamentals")
            rows = statements.rows_on(day)
            profit = statements.values("net_income", rows)
            for at in np.flatnonzero((profit > 20 * size) & (size > 0)).tolist():
                message = (
                    f"net income of {number(profit[at])} is {profit[at] / size[at]:,.0f} times the market cap "
                    f"on {day}: "
                    "the profit is likely in other units or another currency, or the share count is too low."
                )
                if (at, "fundamentals") not in seen:
                    seen.add((at, "fundamentals"))
                    yield Suspicion("earnings", "fundamentals", at, to_date(statements.days(rows)[at]), message)

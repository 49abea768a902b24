"""Anomalies in closes: spikes, jumps that no action explains, gaps and stale prices."""

import math
from collections.abc import Iterator
from datetime import date
from typing import NamedTuple

import numpy as np

from indexctl.market.arrays import Floats, Ints, day_number, to_date
from indexctl.market.market import Market
from indexctl.quality.anomaly import Anomaly, Columns
from indexctl.words import plural

# A move is a close over the one before it.
_PENNY = 0.1  # below this, one tick is a large move
_JUMP = 1.35  # the smallest move, either way, that is looked into
_SPIKE_DOWN, _SPIKE_UP = 0.4, 2.5
_ROUND_TRIP_LOW, _ROUND_TRIP_HIGH = 0.85, 1.18  # a spike and the next day's move, together
_QUIET_MOVE = 1.2  # a close that moves no more than this has ignored its action
_SMALLEST_SPLIT = 1.45
_SAME_VALUE_LOW, _SAME_VALUE_HIGH = 0.88, 1.14  # the market cap after a split, over that before it
_UNITS = (100, 1000, 10_000)
_NEAR_UNIT_LOW, _NEAR_UNIT_HIGH = 0.8, 1.25
_SPLIT_RATIOS = np.array([2, 3, 4, 5, 6, 7, 8, 10, 12, 15, 20, 25, 30, 35, 40, 50, 60, 70, 75])
_NEAR_SPLIT_RATIO = 0.04
_BURST_OF_TRADING = 2.5  # times the value traded at the previous close
_SHARES_EARLY_DAYS, _SHARES_LATE_DAYS = 3, 120  # how far from a split its new share count may be dated
_STALE_CLOSES = 10
_GAP_DAYS = 5


class _Cause(NamedTuple):
    kind: str
    words: str  # these go on from "the close goes from 90 to 30 on 2024-03-01"


def price_anomalies(market: Market, securities: Ints, first: date, last: date, columns: Columns) -> Iterator[Anomaly]:
    """Look into each large move that is left once recorded actions are taken out, then for gaps and stale closes.

    A move that is undone the next day is a spike. Any other is reported only if it looks like a known mistake.
    In the arrays of moves, row r is the move into day r + 1.
    """
    rows = market.prices.rows(first, last)
    days = market.prices.days[rows]
    if len(days) < 2:
        return
    close = market.prices.close[rows].take(securities, axis=1)
    # For each day, `source` is the row of the latest close so far.
    source = np.maximum.accumulate(np.where(np.isnan(close), 0, np.arange(len(days), dtype=np.int32)[:, None]), axis=0)
    before = np.take_along_axis(close, source, axis=0)[:-1]
    move = close[1:] / before
    factor = _action_factors(market, securities, days, close)
    unexplained = move / factor

    returns_from_spikes = set()
    for row, at in zip(*np.nonzero((unexplained > _JUMP) | (unexplained < 1 / _JUMP)), strict=True):
        if (row, at) in returns_from_spikes or max(before[row, at], close[row + 1, at]) < _PENNY:
            continue
        security, day = int(securities[at]), to_date(days[row + 1])
        went = f"the close goes from {before[row, at]:g} to {close[row + 1, at]:g} on {day}"
        next_move = unexplained[row + 1, at] if row + 1 < len(unexplained) else math.nan
        if _is_spike(unexplained[row, at], next_move):
            returns_from_spikes.add((row + 1, at))
            message = f"{went}, and back the next day: likely a bad price or a misdated split."
            yield Anomaly("price spike", "prices", security, day, message)
            continue
        cause = _cause_of_jump(market, security, day, last, move[row, at], factor[row, at])
        if cause is None:
            continue
        if cause.kind == "possible split" and ("prices", "volume") in columns:
            # News brings a burst of trading; a split leaves the value traded much as it was.
            volume = market.prices.panels["volume"][rows, security]
            if volume[row + 1] * move[row, at] > _BURST_OF_TRADING * volume[source[row, at]]:
                continue
        yield Anomaly(cause.kind, "prices", security, day, went + cause.words)
    yield from _gaps(securities, days, source, move)
    yield from _stale_closes(securities, days, close, move)


def _action_factors(market: Market, securities: Ints, days: Ints, close: Floats) -> Floats:
    """The move that recorded actions alone would make. Each shows in the first close on or after its ex-date."""
    known = market.actions.adjustments
    factors = np.ones((len(days) - 1, len(securities)))
    column_of = {security: at for at, security in enumerate(securities.tolist())}
    for day, security, factor in zip(known.day.tolist(), known.security.tolist(), known.factor.tolist(), strict=True):
        if security not in column_of or not days[0] < day <= days[-1]:
            continue
        at = column_of[security]
        later = np.flatnonzero((days >= day) & ~np.isnan(close[:, at]))
        if later.size:
            factors[later[0] - 1, at] *= factor
    return factors


def _is_spike(move: float, next_move: float) -> bool:
    is_extreme = not _SPIKE_DOWN < move < _SPIKE_UP
    return is_extreme and _ROUND_TRIP_LOW < move * next_move < _ROUND_TRIP_HIGH


def _cause_of_jump(market: Market, security: int, day: date, last: date, move: float, factor: float) -> _Cause | None:
    """The mistake that a lasting jump looks like, the surest first; nothing if it may well be real."""
    size = max(move, 1 / move)
    if factor != 1:
        if size > _QUIET_MOVE:
            return None
        return _Cause(
            "adjusted twice",
            f", though an action should multiply it by {factor:.4g}: the prices look adjusted already, "
            "or the action is wrong. Use prices as traded, or import them with --adjusted.",
        )
    share_change = _share_change(market, security, day, last)
    if size > _SMALLEST_SPLIT and share_change and _SAME_VALUE_LOW < share_change * move < _SAME_VALUE_HIGH:
        return _Cause(
            "missing split",
            f" and the share count is multiplied by {share_change:.3g}, with no action: likely a missing split. "
            "Add it to actions.",
        )
    if any(_NEAR_UNIT_LOW < size / unit < _NEAR_UNIT_HIGH for unit in _UNITS):
        words = ", with no action: likely a change of unit, as between pence and pounds. Use one unit."
        return _Cause("change of unit", words)
    if (np.abs(size / _SPLIT_RATIOS - 1) < _NEAR_SPLIT_RATIO).any():
        return _Cause("possible split", f", by a factor near {size:.0f}, with no action: possibly a missing split.")
    return None


def _share_change(market: Market, security: int, day: date, last: date) -> float | None:
    """The share count soon after a day over that before it, where there are rows on both sides."""
    if "shares_outstanding" not in market.extent.of("shares"):
        return None
    table = market.table("shares")
    rows = np.flatnonzero(table.security == security)
    dated = table.day[rows]
    start = day_number(day) - _SHARES_EARLY_DAYS
    if not (dated < start).any():
        start = day_number(day)
    end = min(day_number(day) + _SHARES_LATE_DAYS, day_number(last))
    earlier, later = rows[dated < start], rows[(dated >= start) & (dated <= end)]
    if not earlier.size or not later.size:
        return None
    old, *new = table.values("shares_outstanding", np.append(earlier[-1], later)).tolist()
    changes: list[float] = [count / old for count in new if count > 0 and old > 0]
    return max(changes, key=lambda change: abs(math.log(change)), default=None)


def _gaps(securities: Ints, days: Ints, source: Ints, move: Floats) -> Iterator[Anomaly]:
    """Runs of days without a close, between two closes."""
    gap = np.arange(len(days) - 1)[:, None] - source[:-1]
    for row, at in zip(*np.nonzero((gap >= _GAP_DAYS) & ~np.isnan(move)), strict=True):
        since, day = to_date(days[source[row, at]]), to_date(days[row + 1])
        message = f"no close for {plural(int(gap[row, at]), 'day')} between {since} and {day}: a halt, or missing rows."
        yield Anomaly("missing closes", "prices", int(securities[at]), day, message)


def _stale_closes(securities: Ints, days: Ints, close: Floats, move: Floats) -> Iterator[Anomaly]:
    """Long runs of one close."""
    # With a row of False at each end, a security's changes come in pairs: the start of a run, then its end.
    unchanged = np.pad(move == 1, ((1, 1), (0, 0)))
    candidates = np.flatnonzero(unchanged.sum(axis=0) >= _STALE_CLOSES - 1)
    candidate, edges = np.nonzero((unchanged[1:, candidates] != unchanged[:-1, candidates]).T)
    owners, starts, ends = candidates[candidate[::2]], edges[::2], edges[1::2]
    is_long = ends - starts >= _STALE_CLOSES - 1
    for at, start, end in zip(owners[is_long], starts[is_long], ends[is_long], strict=True):
        day = to_date(days[start])
        message = f"the close stays at {close[start, at]:g} for {end - start + 1} days from {day}: likely stale."
        yield Anomaly("stale price", "prices", int(securities[at]), day, message)

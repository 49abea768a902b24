"""What each security and sector adds to an index's return, read from the days that give its levels."""

from dataclasses import dataclass
from datetime import date
from typing import NamedTuple

import numpy as np
import polars as pl

from indexctl.calculation.day import Day, Morning
from indexctl.calculation.feed import Feed
from indexctl.calculation.sectors import Sectors
from indexctl.calculation.state import IndexState
from indexctl.market.arrays import Floats, Ints


class _Split(NamedTuple):
    """One day, over the holdings that gave its close: their weights at the open, returns, and points of the level."""

    weight: Floats
    returns: Floats
    points: Floats


@dataclass(frozen=True)
class Breakdown:
    """An index's return over a period, by security, and by day and sector.

    `levels` run over `days`, of which the first is the close that the period starts from. `weights` and `parts` have a
    row for each later day and a column for each of `sectors`. A row of `parts` sums to that day's return.
    """

    days: list[date]
    levels: Floats
    securities: pl.DataFrame
    sectors: list[str]
    weights: Floats
    parts: Floats

    @property
    def total(self) -> float:
        return float(self.levels[-1] / self.levels[0] - 1)


class Contributions:
    """Collects an index's days after the close of `first`, for one of its three series.

    A security's contribution is the points that it added to the level, day by day, over the level at the start. The
    points of all securities are the level's change, so contributions sum to the return with nothing left over.
    """

    def __init__(
        self, feed: Feed, series: str = "total_return", first: date = date.min, sectors: Sectors | None = None
    ) -> None:
        self._feed, self._series, self._first = feed, series, first
        self.sectors = sectors or Sectors(feed)
        self._before: IndexState | None = None
        self._days: list[date] = []
        self._levels: list[float] = []
        self._sector_weights: list[Floats] = []
        self._sector_parts: list[Floats] = []
        count = len(feed.market.ids)
        self._points, self._weight, self._growth = np.zeros(count), np.zeros(count), np.ones(count)
        self._sector = np.zeros(count, np.int64)

    def add(self, day: Day) -> None:
        before, state = self._before, day.state
        if state.holdings is None or state.levels is None:
            return
        if before is None or state.day <= self._first:
            self._days, self._levels = [], []
        else:
            self._count(before, day)
        self._before = state
        self._days.append(state.day)
        self._levels.append(getattr(state.levels, self._series))

    def _count(self, before: IndexState, day: Day) -> None:
        holdings = day.closing.holdings
        assert holdings is not None
        securities = self._feed.securities(holdings)
        weight, returns, points = self._split(before, day, securities)
        part, held = points / self._levels[-1], weight > 0
        sector = self.sectors.of(holdings.ids, before.day)
        self._sector_weights.append(np.bincount(sector, weight).astype(float))
        self._sector_parts.append(np.bincount(sector, part).astype(float))
        securities = securities[held]
        self._points[securities] += points[held]
        self._weight[securities] += weight[held]
        self._growth[securities] *= 1 + returns[held]
        self._sector[securities] = sector[held]

    def _split(self, before: IndexState, day: Day, securities: Ints) -> _Split:
        closing = day.closing
        assert before.holdings is not None and before.levels is not None and closing.holdings is not None
        morning = day.morning or Morning(before.holdings)
        at_stake = morning.holdings.values()
        gain = closing.holdings.values() - at_stake
        for child, parent in morning.parents.items():  # the child's first close is what the parent's price lost
            gain[parent] += gain[child]
            gain[child] = 0
        if self._series != "price_return":
            for payout in morning.payouts:
                gain[securities == payout.security] += payout.net if self._series == "net_return" else payout.gross
        points = gain / closing.divisor
        for leaver in morning.stated_exits:  # these move the level before the divisor changes
            points[leaver.place] += leaver.gain / before.divisor
            at_stake[leaver.place] += leaver.value
            gain[leaver.place] += leaver.gain
        returns = gain / np.where(at_stake > 0, at_stake, 1)
        return _Split(at_stake / at_stake.sum(), returns, points * (self._levels[-1] / before.levels.price_return))

    def breakdown(self) -> Breakdown | None:
        """Nothing until it has a day's return."""
        count, names, market = len(self._days) - 1, self.sectors.names, self._feed.market
        if count < 1:
            return None
        held = np.flatnonzero(self._weight)
        texts = {
            "id": market.ids[held].tolist(),
            "ticker": market.describe("ticker", held, self._days[-1]).tolist(),
            "name": market.describe("name", held, self._days[-1]).tolist(),
            "sector": [names[at] for at in self._sector[held].tolist()],
        }
        figures = {
            "average_weight": self._weight[held] / count,
            "return": self._growth[held] - 1,
            "contribution": self._points[held] / self._levels[0],
        }
        securities = pl.DataFrame(texts | figures).sort("contribution", "id", descending=[True, False])
        weights, parts = np.zeros((2, count, len(names)))
        for row, (weight, part) in enumerate(zip(self._sector_weights, self._sector_parts, strict=True)):
            weights[row, : len(weight)], parts[row, : len(part)] = weight, part
        return Breakdown(list(self._days), np.array(self._levels), securities, names, weights, parts)

"""Computing what stands inside a window, for every day and security at once."""

from dataclasses import dataclass
from datetime import date

import numpy as np

from indexctl.market import measures
from indexctl.market.arrays import Floats
from indexctl.market.named_series import named_series
from indexctl.market.prices import split_factors
from indexctl.market.schema import ADJUSTED_TO
from indexctl.market.snapshot import Snapshot
from indexctl.methodology.nodes import SERIES, Lookup, Measure, Node
from indexctl.review.evaluation import Evaluator

_QUOTES = ("open", "high", "low")  # columns of `prices` that are adjusted as the close is


@dataclass(frozen=True)
class _DailyFormula:
    """Prices and volumes are both put in today's shares, so that no product or difference of them jumps at a split."""

    measure: Measure

    def __call__(self, snapshot: Snapshot, first: date, last: date) -> Floats:
        prices = snapshot.market.prices
        rows = prices.rows(first, last)
        traded = prices.close[rows].take(snapshot.securities, axis=1)

        def look_up(op: Lookup, node: Node) -> Floats:
            if op == "named_series":
                values = named_series(snapshot.market, node.value, snapshot.day).on(prices.days[rows])
                return np.repeat(values, snapshot.size)
            return _in_todays_shares(snapshot, node.value, first, last, traded).ravel()

        assert self.measure.formula is not None
        values = Evaluator(traded.size, look_up, {})(self.measure.formula).reshape(traded.shape)
        return np.where(np.isnan(traded) | np.isinf(values), np.nan, values)


def series_of(measure: Measure) -> measures.Daily:
    return _DailyFormula(measure) if measure.formula else measure.series


def _in_todays_shares(snapshot: Snapshot, name: str, first: date, last: date, traded: Floats) -> Floats:
    if name in SERIES and name != "volume":
        return measures.daily(snapshot, name, first, last)
    market, securities = snapshot.market, snapshot.securities
    rows = market.prices.rows(first, last)
    values = market.prices.panels[name][rows].take(securities, axis=1)
    if name != "volume" and name not in _QUOTES:
        return values
    adjustment = measures.daily(snapshot, "close", first, last) / traded
    if name == "volume":
        return values / adjustment
    if ADJUSTED_TO in market.prices.panels:
        values *= split_factors(market.folder, market.prices, securities)[rows]
    return values * adjustment

"""A snapshot of a few given securities, at given prices."""

from datetime import date
from functools import cached_property

import numpy as np

from indexctl.market.arrays import Floats, Ints
from indexctl.market.conventions import Conventions
from indexctl.market.market import Market
from indexctl.market.snapshot import Snapshot


class PartSnapshot(Snapshot):
    """An index's holdings, or its entrants, on a day: in their own order, and whether or not they still trade.

    Market caps are missing unless it is `with_sizes`, so that a job that needs no share counts need not read them.
    """

    def __init__(
        self,
        market: Market,
        day: date,
        conventions: Conventions,
        securities: Ints,
        close: Floats,
        close_day: Ints,
        with_sizes: bool,
    ) -> None:
        self._begin(market, day, conventions)
        self.securities, self.size = securities, len(securities)
        self.close, self.close_day = close, close_day
        if not with_sizes:
            self.market_cap_source = None

    @cached_property
    def close_row(self) -> Ints:  # type: ignore[override]
        days = self.market.prices.days
        rows = days.searchsorted(self.close_day)
        return np.where(np.append(days, -1)[rows] == self.close_day, rows, -1)

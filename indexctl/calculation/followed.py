"""Who is on the list, or in the parent, that an index follows."""

from bisect import bisect_right
from collections.abc import Callable
from datetime import date
from typing import NamedTuple

import numpy as np

from indexctl.calculation.state import Holdings
from indexctl.market.arrays import Ints, Mask, read_only
from indexctl.market.market import Market
from indexctl.methodology.rules import Methodology, Rules

# What a parent holds after the evening of a day. The market is the child's, whose days the parent will need too.
ParentHoldings = Callable[[Methodology, date, Market], Holdings | None]


class _ListKey(NamedTuple):
    name: str
    dated: date


class Followed:
    """Gives each day's members as a mask over the market: the same object for as long as a list stays in force."""

    def __init__(self, market: Market, parent_holdings: ParentHoldings | None) -> None:
        self._market, self._parent_holdings = market, parent_holdings
        self._of_parents: dict[tuple[str, date], Mask | None] = {}

    def members(self, rules: Rules, name: str, day: date) -> Mask | None:
        """Nothing before the first list, or before the parent's launch."""
        parent = rules.parents[name].methodology
        if parent is None:
            return self._of_list(name, day)
        if (name, day) not in self._of_parents:
            assert self._parent_holdings is not None
            holdings = self._parent_holdings(parent, parent.calendar.roll_back(day), self._market)
            self._of_parents[name, day] = None if holdings is None else self._held_in(holdings)
        return self._of_parents[name, day]

    def _of_list(self, name: str, day: date) -> Mask | None:
        dates = self._market.list_dates(name)
        count = bisect_right(dates, day)
        if not count:
            return None

        def read() -> Mask:
            listed = self._market.membership(name, day)
            assert listed is not None
            _, securities, _ = listed
            return self._mask(securities)

        return self._market.remember(_ListKey(name, dates[count - 1]), read)

    def _held_in(self, holdings: Holdings) -> Mask:
        return self._mask(self._market.prices.locate(holdings.ids)[holdings.is_held])

    def _mask(self, securities: Ints) -> Mask:
        mask = np.zeros(len(self._market.ids), bool)
        mask[securities[securities >= 0]] = True
        return read_only(mask)

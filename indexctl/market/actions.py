"""Corporate actions, and how they adjust a previous close."""

import math
from collections.abc import Iterator
from datetime import date
from functools import cached_property
from typing import NamedTuple

import numpy as np
import polars as pl

from indexctl.errors import DataError
from indexctl.market.action_types import ACTION_TYPES, ADJUSTING, CURRENCY_CHANGE, Adjustment
from indexctl.market.arrays import Floats, Ints, Mask, day_number, to_date
from indexctl.market.faults import faults
from indexctl.market.folder import DataFolder
from indexctl.market.prices import Prices
from indexctl.market.quotes import Quotes
from indexctl.market.tables import Rows, as_array, positions, reject_faults, without_repeats

_TYPE_NAMES = np.array(list(ACTION_TYPES), object)


class Action(NamedTuple):
    """A row of `actions`, or a like event. Securities are positions in the market's arrays."""

    day: int
    security: int
    type: str
    amount: float = math.nan
    ratio: float = math.nan
    other: int = -1


class Adjustments(NamedTuple):
    """For each action that adjusts a price: adjusted close ÷ close, or NaN if there is none."""

    day: Ints
    security: Ints
    factor: Floats
    impossible: Mask  # it would leave nothing; any other NaN is for lack of an exchange rate
    actions: list[Action]
    prices: list[float]


def adjusted_close(close: float, action: Action) -> float:
    """The previous close as it stands after an action; at or below zero if the action is impossible."""
    if action.type == CURRENCY_CHANGE:
        return close / action.ratio
    kind = ACTION_TYPES[action.type]
    assert isinstance(kind, Adjustment)
    return kind.adjusted_close(close, action.amount, action.ratio)


class Actions:
    """The actions of securities that have prices, in the order in which they apply."""

    def __init__(self, folder: DataFolder, prices: Prices, known: pl.Enum, rows: Rows, quotes: Quotes) -> None:
        self._folder, self._prices = folder, prices
        self.repeats, self._clashes = rows.repeats, rows.announced_clashes
        self.currency_changes = [
            Action(change.day, change.security, CURRENCY_CHANGE, ratio=quotes.old_per_new(change))
            for change in quotes.changes
        ]
        self._faulty = rows.frame.filter(pl.any_horizontal(test for test, _ in faults("actions", rows.frame.columns)))
        frame = rows.frame.with_columns(
            code=positions(rows.frame["type"], pl.Enum(list(ACTION_TYPES))), security=positions(rows.frame["id"], known)
        )
        self.frame = frame.filter(pl.col("security") >= 0, pl.col("code") >= 0).sort(
            "date", "code", "security", "other_id"
        )
        self.day = as_array(self.frame["date"])
        self.security = self.frame["security"].to_numpy()
        self.amount, self.ratio = as_array(self.frame["amount"]), as_array(self.frame["ratio"])
        self._code = self.frame["code"].to_numpy()
        self.other = positions(self.frame["other_id"], known)

    def validate(self, until: date) -> None:
        """Raise on a faulty row dated up to a day. Later rows are not yet known."""
        if self._faulty.height:
            reject_faults(self._folder, "actions", self._faulty.filter(pl.col("date") <= until))
        if self._clashes is not None:
            without_repeats(self._folder, "actions", self._clashes, until)

    def matching(self, types: tuple[str, ...], first: date, last: date) -> Mask:
        wanted = np.array([name in types for name in ACTION_TYPES])
        chosen: Mask = wanted[self._code] & (self.day >= day_number(first)) & (self.day <= day_number(last))
        return chosen

    def each(self, chosen: Mask | Ints) -> Iterator[Action]:
        types = _TYPE_NAMES[self._code[chosen]]
        columns = (self.day[chosen], self.security[chosen], types, self.amount[chosen], self.ratio[chosen])
        return map(Action, *(column.tolist() for column in (*columns, self.other[chosen])))

    @cached_property
    def adjustments(self) -> Adjustments:
        """Each action works on the last close before it, as any earlier action since that close has left it."""
        prices = self._prices
        found: list[Action] = []
        before: list[float] = []
        factors: list[float] = []
        carried: dict[int, tuple[int, float]] = {}
        if prices.days.size:
            dated = self.each(self.matching(ADJUSTING, to_date(prices.days[0]), date.max))
            for action in sorted([*self.currency_changes, *dated], key=lambda action: action.day):
                row = prices.row_before(action.security, action.day)
                if row < 0:
                    continue
                last_row, close = carried.get(action.security, (-1, math.nan))
                if last_row != row:
                    close = float(prices.close[row, action.security])
                after = adjusted_close(close, action) if not action.ratio <= 0 else math.nan
                carried[action.security] = (row, after if after > 0 else close)
                found.append(action)
                before.append(close)
                factors.append(after / close if after > 0 else math.nan)
        days = np.array([action.day for action in found], np.int64)
        securities = np.array([action.security for action in found], np.int64)
        impossible = np.isnan(factors) & np.array([action.type != CURRENCY_CHANGE for action in found], bool)
        return Adjustments(days, securities, np.array(factors), impossible, found, before)

    def factors(self, after: Ints, until: Ints | int) -> Floats:
        """For each security, what its actions dated after one day and up to another multiply a price by."""
        known = self.adjustments
        limit = until if isinstance(until, int) else until[known.security]
        inside = np.flatnonzero((known.day > after[known.security]) & (known.day <= limit))
        if (impossible := inside[known.impossible[inside]]).size:
            raise self.too_large(known.actions[impossible[0]], known.prices[impossible[0]])
        product = np.ones(len(after))
        np.multiply.at(product, known.security[inside], known.factor[inside])
        return product

    def too_large(self, action: Action, close: float) -> DataError:
        match = {"date": to_date(action.day), "id": self._prices.ids[action.security], "type": action.type}
        return DataError(
            f"{self._folder.locate('actions', match)}: the {action.type} of {match['id']} on {match['date']} is "
            f"{action.amount:g} a share, at or above its previous close of {close:g}. "
            "Correct the amount (per share, after any split that day), or record a delisting."
        )

"""A fund that tracks an index: what corporate actions do to it, and the orders that bring it to a target."""

import math
from collections.abc import Sequence
from datetime import date
from typing import assert_never

import numpy as np

from indexctl.calculation.feed import Feed
from indexctl.market.action_types import EVENT_TYPES, EXITS, Adjustment, CurrencyChange, Dividend, Exit, Merger
from indexctl.market.actions import Action
from indexctl.market.arrays import Floats, day_number

_ROUNDING = 1e-9


class Fund:
    """A fund's shares and their prices, as arrays over the market's securities. A price that is unknown is NaN.

    An index treats an action as its rules say, but a fund gets what every shareholder gets. `cash_due` is the value
    of what it is owed and cannot spend yet. `applied` lists the events that it has been taken through.
    """

    def __init__(self, feed: Feed, day: date, shares: Floats, price: Floats, fx: Floats) -> None:
        self._feed, self._day = feed, day
        self.shares, self.price, self.fx = shares.copy(), price.copy(), fx.copy()
        self.cash_due = 0.0
        self.applied: list[Action] = []

    def open(self, events: Sequence[Action]) -> None:
        """Take it from the close to the next open."""
        for event in events:
            if not self.price[event.security] > 0:
                continue
            kind = EVENT_TYPES[event.type]
            match kind:
                case CurrencyChange():
                    self._change_currency(event)
                case Adjustment():
                    self._adjust(event, kind)
                case Dividend():
                    self.cash_due += self._lower_price(event, self.price[event.security] - event.amount)
                case Merger():
                    self._merge(event)
                case Exit():
                    # A security that only the index drops still trades, and is sold by an order.
                    if event.type in EXITS:
                        self._leave(event, events)
                case _:
                    assert_never(kind)
            self.applied.append(event)

    def _change_currency(self, change: Action) -> None:
        if math.isnan(change.ratio):
            raise self._feed.market.quotes.cannot_convert(change.security, change.day, self._feed.currency)
        self.price[change.security] /= change.ratio
        self.fx[change.security] *= change.ratio

    def _lower_price(self, action: Action, price: float) -> float:
        """Returns the value that leaves the fund's holding."""
        at = action.security
        if price <= 0:
            raise self._feed.market.actions.too_large(action, self.price[at])
        paid = float(self.shares[at] * (self.price[at] - price) * self.fx[at])
        self.price[at] = price
        return paid

    def _adjust(self, action: Action, kind: Adjustment) -> None:
        at, child = action.security, action.other
        adjusted = kind.adjusted_close(float(self.price[at]), action.amount, action.ratio)
        if kind.redenominates:
            # Rounded, so that 30 shares after a split of 0.1 are 3, which can all be sold.
            self.shares[at], self.price[at] = round(self.shares[at] * action.ratio, 8), adjusted
            return
        paid = self._lower_price(action, adjusted)
        if kind.setting != "spinoff" or child < 0 or math.isnan(action.ratio):
            self.cash_due += paid
            return
        if not self.price[child] > 0:
            self.fx[child] = self._rate(child, action.day)
            self.price[child] = action.amount * self.fx[at] / (action.ratio * self.fx[child])
        self.shares[child] += round(self.shares[at] * action.ratio, 8)

    def _rate(self, security: int, quoted_on: int) -> float:
        quotes, currency, today = self._feed.market.quotes, self._feed.currency, day_number(self._day)
        rate = float(quotes.fx(np.array([security]), np.array([today]), currency, quoted_on)[0, 0])
        if math.isnan(rate):
            raise quotes.missing_rate(security, today, currency)
        return rate

    def _merge(self, merger: Action) -> None:
        """What the buyer's shares do not make up of the last close is taken to be paid in cash."""
        at, buyer = merger.security, merger.other
        value = float(self.shares[at] * self.price[at] * self.fx[at])
        if buyer >= 0 and self.price[buyer] > 0 and not math.isnan(merger.ratio):
            gained = round(self.shares[at] * merger.ratio, 8)
            self.shares[buyer] += gained
            value = max(0.0, value - gained * self.price[buyer] * self.fx[buyer])
        self.cash_due += value
        self.shares[at], self.price[at] = 0.0, math.nan

    def _leave(self, event: Action, events: Sequence[Action]) -> None:
        at = event.security
        exits = (each for each in events if each.security == at and each.type in EXITS)
        price = next((each.amount for each in exits if not math.isnan(each.amount)), self.price[at])
        self.cash_due += float(self.shares[at] * price * self.fx[at])
        self.shares[at], self.price[at] = 0.0, math.nan


def orders_in_lots(wanted: Floats, current: Floats, price: Floats, lot: Floats, value: float) -> Floats:
    """The shares to buy (positive) or sell, for each holding to be worth about what is `wanted`.

    Each order is rounded down to a whole lot, so that cash never runs out; then those that fell shortest are rounded
    up, while it lasts. A holding that is not wanted at all is sold to its last whole share, odd lot included.
    """
    lot = np.where(wanted > 0, lot, 1.0)
    held, cost = current / lot, price * lot
    exact = wanted / cost - held
    order = np.maximum(np.floor(exact + _ROUNDING), -np.floor(held))
    cash = value - float(((held + order) * cost).sum())
    for at in np.argsort(-(exact - order) * cost, kind="stable").tolist():
        if exact[at] - order[at] > 0.5 and cost[at] <= cash:
            order[at], cash = order[at] + 1, cash - cost[at]
    # Odd lots and fractions that cannot be sold tie up cash, which the largest purchases give back.
    for at in np.argsort(-order * cost, kind="stable").tolist():
        if cash >= 0 or order[at] <= 0:
            break
        fewer = min(order[at], math.ceil(-cash / cost[at] - _ROUNDING))
        order[at], cash = order[at] - fewer, cash + fewer * cost[at]
    return order * lot

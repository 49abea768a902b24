"""What a day's events do to an index's holdings, before the open and at the previous closes."""

import math
from collections.abc import Iterable
from datetime import date
from typing import NamedTuple, assert_never

import numpy as np

from indexctl.calculation.feed import Feed
from indexctl.calculation.ledger import Move, divisors_after
from indexctl.calculation.state import Departure, Holdings
from indexctl.errors import DataError, RulesError
from indexctl.market.action_types import DIVIDENDS, EVENT_TYPES, Adjustment, CurrencyChange, Dividend, Exit, Merger
from indexctl.market.actions import Action
from indexctl.market.arrays import Floats, day_number, places_in, to_date

SURVIVOR_CLOSE_DAYS = 14  # how old a surviving share class's last close may be when it joins


class StatedExit(NamedTuple):
    """A holding that leaves at a stated price: its place, its value at the previous close, and what it gains."""

    place: int
    value: float
    gain: float


class Opening:
    """One day's events, applied in order to a copy of some holdings.

    Afterwards `holdings` are those at the open, `moves` lists each change, and `dividends` those of the securities
    still held. `parents` gives the parent's place for each spun-off child that joins at a price of zero.
    A `forecast` is made the evening before, when the day's closes are unknown.
    """

    def __init__(
        self, before: Holdings, events: Iterable[Action], feed: Feed, previous: date, day: date, forecast: bool = False
    ) -> None:
        self._feed, self._market, self._rules = feed, feed.market, feed.methodology.on(day).spec.calculation
        self._previous, self._day, self._forecast = previous, day, forecast
        self._ids, self._places, self._close_day = before.ids, places_in(feed.securities(before)), before.close_day
        self._shares, self._price, self._fx = before.shares, before.price, before.fx
        self._value_before = before.value  # with a security that leaves at a stated price counted at that price
        self.holdings = before
        self.moves: list[Move] = []
        self.dividends: list[Action] = []
        self.stated_exits: list[StatedExit] = []
        self.parents: dict[int, int] = {}

        self._queue = list(events)
        if all(event.type in DIVIDENDS for event in self._queue):  # as on most days; these change no holding
            self.dividends = self._queue
        else:
            self.holdings = self._apply_all(before)
        self.dividends = [paid for paid in self.dividends if self._is_held(paid.security)]
        if not np.count_nonzero(self._shares):
            raise RulesError(
                f"{feed.methodology.index} has no constituent left on {day}: all have been removed. "
                "Publish a special rebalance before that day, with --off-cycle."
            )

    def _apply_all(self, before: Holdings) -> Holdings:
        self._shares, self._price, self._fx = before.shares.copy(), before.price.copy(), before.fx.copy()
        self._departures = dict(before.departures)
        self._issued: list[tuple[int, float]] = []  # each holding whose company's shares are multiplied, and by what
        while self._queue:
            self._apply(self._queue.pop(0))
        float_shares = None if before.float_shares is None else self._float_shares(before.float_shares)
        return Holdings(self._ids, self._shares, self._price, self._fx, self._close_day, self._departures, float_shares)

    def _float_shares(self, before: Floats) -> Floats:
        """New shares that the index has taken in already must not count again as a share update."""
        after = np.append(before, np.full(len(self._ids) - len(before), np.nan))
        for at, factor in self._issued:
            after[at] *= factor
        return after

    def divisors(self, divisor: float) -> list[float]:
        return divisors_after(divisor, self._value_before, self.moves)

    def cash(self, paid: Action) -> float:
        """What a dividend brings the index, at the previous day's exchange rate."""
        at = self._place(paid.security)
        if paid.amount >= self._price[at]:
            raise self._market.actions.too_large(paid, self._price[at])
        return float(paid.amount * self._shares[at] * self._fx[at])

    def _place(self, security: int) -> int:
        """Where a security stands in the arrays, or -1."""
        return self._places.get(security, -1)

    def _is_held(self, security: int) -> bool:
        at = self._place(security)
        return at >= 0 and self._shares[at] > 0

    def _apply(self, event: Action) -> None:
        if not self._is_held(event.security):
            return
        kind = EVENT_TYPES[event.type]
        match kind:
            case Dividend():
                self.dividends.append(event)
            case CurrencyChange():
                self._change_currency(event)
            case Adjustment():
                self._adjust(event, kind)
            case Merger():
                self._merge(event)
            case Exit():
                self._leave(event, self._stated_price(event))
            case _:
                assert_never(kind)

    def _change_currency(self, change: Action) -> None:
        if math.isnan(change.ratio):
            raise self._market.quotes.cannot_convert(change.security, change.day, self._feed.currency)
        at = self._place(change.security)
        self._price[at] /= change.ratio
        self._fx[at] *= change.ratio
        self._rescale_dividends(change)

    def _rescale_dividends(self, action: Action) -> None:
        """A dividend dated on a closed day before it was per old share, and in the old currency."""
        self.dividends = [
            paid._replace(amount=paid.amount / action.ratio) if paid.security == action.security else paid
            for paid in self.dividends
        ]

    def _adjust(self, action: Action, kind: Adjustment) -> None:
        at = self._place(action.security)
        shares, close = float(self._shares[at]), float(self._price[at])
        adjusted = kind.adjusted_close(close, action.amount, action.ratio)
        if adjusted <= 0 < close:
            raise self._market.actions.too_large(action, close)
        if adjusted == close:
            return
        treatment = getattr(self._rules, kind.setting)
        if treatment == "add child" and self._can_add_child(action):
            self._add_child(action)
            return
        if treatment == "keep weight":
            new_shares = shares * (action.ratio if kind.redenominates else close / adjusted)
            added_value = 0.0
        else:
            new_shares = shares * (1 + action.ratio) if treatment == "take up" else shares
            added_value = (new_shares * adjusted - shares * close) * self._fx[at]
        if kind.redenominates:
            self._rescale_dividends(action)
            self._issued.append((at, action.ratio))
        elif treatment == "take up":
            self._issued.append((at, 1 + action.ratio))
        self._shares[at], self._price[at] = new_shares, adjusted
        self.moves.append(Move(action.type, self._ids[at], shares, new_shares, close, adjusted, added_value))

    def _can_add_child(self, spinoff: Action) -> bool:
        if spinoff.other < 0 or math.isnan(spinoff.ratio) or self._is_held(spinoff.other):
            return False
        if self._forecast:
            return True
        prices = self._market.prices
        closes = prices.close[prices.rows(self._day, self._day)][:, [spinoff.security, spinoff.other]]
        return closes.size > 0 and not np.isnan(closes).any()

    def _add_child(self, spinoff: Action) -> None:
        """The child joins at a price of zero, and the parent's price stands."""
        parent = self._place(spinoff.security)
        parent_shares, parent_close = float(self._shares[parent]), float(self._price[parent])
        shares, price, rate = parent_shares * spinoff.ratio, 0.0, self._rate(spinoff.other)
        family = {spinoff.security, spinoff.other}
        # Another event of the day would act on a child worth nothing, or on a parent worth too much.
        if any(family & {event.security, event.other} for event in self._queue):
            price = float(spinoff.amount * self._fx[parent] / (spinoff.ratio * rate))
            self._price[parent] = adjusted = parent_close - spinoff.amount
            self.moves.append(
                Move(spinoff.type, self._ids[parent], parent_shares, parent_shares, parent_close, adjusted)
            )
        child = self._join(spinoff.other, shares, price, rate)
        if price == 0:
            self.parents[child] = parent
        self.moves.append(Move(spinoff.type, self._ids[child], 0.0, shares, 0.0, price))

    def _merge(self, merger: Action) -> None:
        # A target first takes in those that it buys on the same day.
        while purchase := self._next_purchase(merger.security):
            self._queue.remove(purchase)
            self._apply(purchase)
        gained = float(self._shares[self._place(merger.security)]) * merger.ratio
        self._leave(merger, math.nan)
        if self._rules.merger == "remove" or merger.other < 0 or math.isnan(gained):
            return
        if self._is_held(merger.other):
            at = self._place(merger.other)
        elif self._rules.merger == "add to acquirer or surviving class" and (close := self._survivor_close(merger)) > 0:
            at = self._join(merger.other, 0.0, close, self._rate(merger.other))
        else:
            return
        shares, price = float(self._shares[at]), float(self._price[at])
        self._shares[at] += gained
        self._issued.append((at, (shares + gained) / shares if shares else math.nan))
        added_value = gained * price * self._fx[at]
        self.moves.append(Move(merger.type, self._ids[at], shares, shares + gained, price, price, added_value))

    def _next_purchase(self, buyer: int) -> Action | None:
        for event in self._queue:
            if isinstance(EVENT_TYPES[event.type], Merger) and event.other == buyer:
                return event
        return None

    def _survivor_close(self, merger: Action) -> float:
        """The previous close of another class of the same issuer, adjusted for its own actions since; else NaN."""
        market, survivor = self._market, merger.other
        old_issuer, new_issuer = market.describe("issuer", np.array([merger.security, survivor]), self._day)
        row = market.prices.row_before(survivor, day_number(self._day))
        if old_issuer != new_issuer or row < 0 or market.prices.days[row] < merger.day - SURVIVOR_CLOSE_DAYS:
            return math.nan
        since = np.full(len(market.ids), day_number(date.max))
        since[survivor] = market.prices.days[row]
        return float(market.prices.close[row, survivor] * market.actions.factors(since, merger.day)[survivor])

    def _stated_price(self, event: Action) -> float:
        """A delisting and a bankruptcy of one date are one exit, at the price that either states."""
        if event.type != "delisting":
            return event.amount
        same_exit = [event]
        for later in self._queue:
            if (later.day, later.security, later.type) == (event.day, event.security, "bankruptcy"):
                same_exit.append(later)
        stated = sorted({each.amount for each in same_exit if not math.isnan(each.amount)})
        if len(stated) > 1:
            match = {"date": to_date(event.day), "id": self._market.ids[event.security]}
            raise DataError(
                f"{self._market.folder.locate('actions', match)}: {match['id']} leaves on {match['date']} both at "
                f"{stated[0]:g} and at {stated[1]:g}. Keep the right amount, and empty the other."
            )
        return stated[0] if stated else math.nan

    def _leave(self, event: Action, stated_price: float) -> None:
        at = self._place(event.security)
        shares, close, fx = float(self._shares[at]), float(self._price[at]), self._fx[at]
        price = close if math.isnan(stated_price) else stated_price
        if price != close:
            gain = shares * (price - close) * fx
            self._value_before += gain
            self.stated_exits.append(StatedExit(at, shares * close * fx, gain))
        self._shares[at] = 0.0
        self._departures[self._ids[at]] = Departure(event.type, to_date(event.day))
        self.moves.append(Move(event.type, self._ids[at], shares, 0.0, close, price, -shares * price * fx))

    def _join(self, security: int, shares: float, price: float, fx: float) -> int:
        """Bring a security in, and return its place."""
        at = self._place(security)
        if at < 0:
            at = len(self._ids)
            self._ids = np.append(self._ids, self._market.ids[[security]])
            self._places = {**self._places, security: at}
            self._close_day = np.append(self._close_day, day_number(self._previous))
            self._shares, self._price, self._fx = (np.append(each, 0) for each in (self._shares, self._price, self._fx))
        self._shares[at], self._price[at], self._fx[at] = shares, price, fx
        self._departures.pop(self._ids[at], None)
        return at

    def _rate(self, security: int) -> float:
        """At the previous day's rates, for the currency that it has today."""
        quotes, currency, previous = self._market.quotes, self._feed.currency, day_number(self._previous)
        rate = float(quotes.fx(np.array([security]), np.array([previous]), currency, day_number(self._day))[0, 0])
        if math.isnan(rate):
            raise quotes.missing_rate(security, previous, currency)
        return rate

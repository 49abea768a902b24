"""What each corporate action does to a book, before the open and at the previous closes."""

import math
from collections.abc import Iterable
from datetime import date

import numpy as np

from indexctl.calculation.book import Book, Move
from indexctl.errors import DataError
from indexctl.market.actions import ADJUSTING, CURRENCY_CHANGE, Action, adjusted_close
from indexctl.market.arrays import day_number, to_date
from indexctl.market.market import Market
from indexctl.methodology.model import Calculation

# How old a surviving share class's last close may be when it joins.
SURVIVOR_CLOSE_DAYS = 14


class Opening:
    """One day's events applied to a book. For a `forecast`, made the evening before, the day's closes are unknown."""

    def __init__(
        self,
        book: Book,
        rules: Calculation,
        market: Market,
        currency: str,
        day: date,
        previous_day: date,
        forecast: bool,
    ) -> None:
        self._book, self._rules, self._market, self._currency = book, rules, market, currency
        self._day, self._previous_day, self._forecast = day, previous_day, forecast
        self.value_before = book.value()  # with a security that leaves at a stated price counted at that price
        self.moves: list[Move] = []
        self.dividends: list[Action] = []
        self._waiting: list[Action] = []

    def apply(self, events: Iterable[Action]) -> "Opening":
        self._waiting = list(events)
        while self._waiting:
            self._apply(self._waiting.pop(0))
        self.dividends = [paid for paid in self.dividends if paid.security in self._book.slot]
        return self

    def _apply(self, event: Action) -> None:
        book = self._book
        if event.security not in book.slot:
            return
        if event.type == "dividend":
            if event.amount >= (close := book.price[book.slot[event.security]]):
                raise self._market.actions.too_large(event, close)
            self.dividends.append(event)
        elif event.type == CURRENCY_CHANGE:
            self._change_currency(event)
        elif event.type in ADJUSTING:
            self._adjust(event)
        elif event.type == "merger":
            self._merge(event)
        else:
            self._leave(event, self._stated_price(event))

    def _change_currency(self, change: Action) -> None:
        if math.isnan(change.ratio):
            raise self._market.quotes.cannot_convert(change.security, change.day, self._currency)
        at = self._book.slot[change.security]
        self._book.price[at] /= change.ratio
        self._book.fx[at] *= change.ratio
        self._rescale_dividends(change)

    def _rescale_dividends(self, action: Action) -> None:
        """A dividend dated on a closed day before it was per old share, and in the old currency."""
        self.dividends = [
            paid._replace(amount=paid.amount / action.ratio) if paid.security == action.security else paid
            for paid in self.dividends
        ]

    def _adjust(self, action: Action) -> None:
        book, at = self._book, self._book.slot[action.security]
        shares, close = float(book.shares[at]), float(book.price[at])
        adjusted, treatment = adjusted_close(close, action), getattr(self._rules, action.type)
        if adjusted <= 0 < close:
            raise self._market.actions.too_large(action, close)
        if adjusted == close or (treatment == "add child" and self._add_child(action, shares)):
            return
        if treatment == "keep weight":
            after, value = shares * (action.ratio if action.type == "split" else close / adjusted), 0.0
        else:
            after = shares * (1 + action.ratio) if treatment == "take up" else shares
            value = (after * adjusted - shares * close) * book.fx[at]
        if action.type == "split":
            self._rescale_dividends(action)
        book.shares[at], book.price[at] = after, adjusted
        self.moves.append(Move(action.type, action.security, shares, after, close, adjusted, value))

    def _add_child(self, spinoff: Action, parent_shares: float) -> bool:
        prices = self._market.prices
        if spinoff.other < 0 or math.isnan(spinoff.ratio) or spinoff.other in self._book.slot:
            return False
        closes = prices.close[prices.rows(self._day, self._day)][:, [spinoff.security, spinoff.other]]
        if not self._forecast and (not closes.size or np.isnan(closes).any()):
            return False
        book, family = self._book, {spinoff.security, spinoff.other}
        shares, price, rate = parent_shares * spinoff.ratio, 0.0, self._rate(spinoff.other)
        # Another event of the day would act on a child worth nothing, or on a parent worth too much.
        if any(family & {event.security, event.other} for event in self._waiting):
            at = book.slot[spinoff.security]
            close, price = float(book.price[at]), float(spinoff.amount * book.fx[at] / (spinoff.ratio * rate))
            book.price[at] -= spinoff.amount
            self.moves.append(
                Move("spinoff", spinoff.security, parent_shares, parent_shares, close, close - spinoff.amount)
            )
        book.add(spinoff.other, shares, price, rate)
        self.moves.append(Move("spinoff", spinoff.other, 0.0, shares, 0.0, price))
        return True

    def _merge(self, merger: Action) -> None:
        book, acquirer = self._book, merger.other
        # A target first takes in those that it buys on the same day.
        while bought := next((e for e in self._waiting if e.type == "merger" and e.other == merger.security), None):
            self._waiting.remove(bought)
            self._apply(bought)
        gained = float(book.shares[book.slot[merger.security]]) * merger.ratio
        self._leave(merger, math.nan)
        if self._rules.merger == "remove" or acquirer < 0 or math.isnan(gained):
            return
        if acquirer not in book.slot:
            if self._rules.merger == "add to acquirer" or not (close := self._survivor_close(merger)) > 0:
                return
            book.add(acquirer, 0.0, close, self._rate(acquirer))
        at = book.slot[acquirer]
        shares, price = float(book.shares[at]), float(book.price[at])
        book.shares[at] += gained
        self.moves.append(Move("merger", acquirer, shares, shares + gained, price, price, gained * price * book.fx[at]))

    def _survivor_close(self, merger: Action) -> float:
        """The previous close of another class of the same issuer, adjusted for its own actions since."""
        market, survivor = self._market, merger.other
        issuers = market.describe("issuer", np.array([merger.security, survivor]), self._day)
        row = market.prices.row_before(survivor, day_number(self._day))
        if issuers[0] != issuers[1] or row < 0 or market.prices.days[row] < merger.day - SURVIVOR_CLOSE_DAYS:
            return math.nan
        since = np.full(len(market.ids), day_number(date.max))
        since[survivor] = market.prices.days[row]
        return float(market.prices.close[row, survivor] * market.actions.factors(since, merger.day)[survivor])

    def _stated_price(self, event: Action) -> float:
        """A delisting and a bankruptcy of one date are one exit, at the price that either states."""
        if event.type != "delisting":
            return event.amount
        twins = (e for e in self._waiting if e[:3] == (event.day, event.security, "bankruptcy"))
        stated = sorted({each.amount for each in (event, *twins) if not math.isnan(each.amount)})
        if len(stated) > 1:
            match = {"date": to_date(event.day), "id": self._market.ids[event.security]}
            raise DataError(
                f"{self._market.folder.locate('actions', match)}: {match['id']} leaves on {match['date']} both at "
                f"{stated[0]:g} and at {stated[1]:g}. Keep the right amount, and empty the other."
            )
        return stated[0] if stated else math.nan

    def _leave(self, event: Action, stated_price: float) -> None:
        book, at = self._book, self._book.slot[event.security]
        shares, close = float(book.shares[at]), float(book.price[at])
        price = close if math.isnan(stated_price) else stated_price
        self.value_before += shares * (price - close) * book.fx[at]
        book.remove(event.security, event.type, event.day)
        self.moves.append(Move(event.type, event.security, shares, 0.0, close, price, -shares * price * book.fx[at]))

    def _rate(self, security: int) -> float:
        day, today = day_number(self._previous_day), day_number(self._day)
        rate = float(self._market.quotes.fx(np.array([security]), np.array([day]), self._currency, today)[0, 0])
        if math.isnan(rate):
            raise self._market.quotes.missing_rate(security, day, self._currency)
        return rate


def describe_exit(cause: str, day: int) -> str:
    return f"{cause.replace('_', ' ')} on {to_date(day)}"

"""Daily index levels, from a series of reviews.

On each trading day:
1. Before the open, events change shares and prices, and the divisor absorbs the change in value.
2. The price level is the holdings' value at the close over the divisor. Dividends add points to the other two.
3. After the close, a review that takes effect replaces the holdings, and any cap check runs.
"""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, replace
from datetime import date
from itertools import accumulate
from typing import NamedTuple

import numpy as np
import polars as pl

from indexctl.calculation.book import Book
from indexctl.calculation.cautions import Cautions
from indexctl.calculation.ledger import Ledger
from indexctl.calculation.treatments import Opening
from indexctl.calculation.upkeep import Pending, Upkeep
from indexctl.market.actions import Action
from indexctl.market.arrays import day_number, to_date
from indexctl.market.market import Market
from indexctl.market.reading import NOTICE
from indexctl.market.schema import LEVEL_SERIES
from indexctl.methodology.rules import Methodology
from indexctl.review.composition import Composition


class Outlook(NamedTuple):
    """What a fund needs to know after a close."""

    day: date
    closing: Book
    divisor: float
    next_day: date
    opening: Book
    opening_divisor: float
    pro_forma: list[tuple[Pending, Book]]
    upcoming: list[tuple[date, Action]]


@dataclass(frozen=True)
class Levels:
    frame: pl.DataFrame
    ledger: pl.DataFrame
    warnings: list[str]
    unpriced: list[date]  # trading days on which no holding has a close
    currencies: set[str]  # of the holdings on the last day

    def since(self, day: date) -> "Levels":
        return replace(self, frame=self.frame.filter(pl.col("date") >= day))


class Watch(NamedTuple):
    """Warnings are kept from `first` on, and `on_day` hears of the close of each of `days`."""

    first: date = date.min
    days: Collection[date] = ()
    on_day: Callable[[Outlook], None] = lambda outlook: None


def calculate(
    methodology: Methodology, market: Market, reviews: Sequence[Composition], last: date, watch: Watch | None = None
) -> Levels:
    """Levels from the first effective date. They stand at the base level then, or on the base date if that is later."""
    rules = methodology.versions[0].spec.calculation
    total = rules.base_level.total or rules.base_level.price
    start = np.array([rules.base_level.price, total, rules.base_level.net or total])
    market.actions.validate(last)
    if rules.base_date and rules.base_date <= last:
        trial = _Run(methodology, market, reviews, rules.base_date, start.tolist(), Watch(date.max)).rows
        if len(trial) > 1:
            start *= start / trial[-1][1:4]
    watch = watch or Watch()
    run = _Run(methodology, market, reviews, last, start.tolist(), watch)
    schema = pl.Schema({"date": pl.Date(), **dict.fromkeys((*LEVEL_SERIES, "divisor"), pl.Float64())})
    frame = pl.DataFrame(run.rows, schema, orient="row")
    warnings = run.cautions.warnings(max(watch.first, run.rows[0][0]), run.rows[-1][0]) if run.rows else []
    return Levels(frame, run.ledger.frame(), warnings, run.cautions.unpriced, run.cautions.currencies(run.book, last))


class _Run:
    def __init__(
        self,
        methodology: Methodology,
        market: Market,
        reviews: Sequence[Composition],
        last: date,
        start: list[float],
        watch: Watch,
    ) -> None:
        self._methodology, self._market, self._watch = methodology, market, watch
        self.rows: list[tuple[date, float, float, float, float]] = []
        self.ledger = Ledger(market)
        self.cautions = Cautions(methodology, market)
        self._levels, self._divisor = start, float("nan")
        self.book: Book | None = None
        self._pending: list[Pending] = []
        due: dict[date, list[Composition]] = {}
        for review in reviews:
            if review.dates and review.dates.reference <= last:
                due.setdefault(review.dates.reference, []).append(review)
        if not due:
            return
        previous = min(due)
        securities = np.concatenate([market.prices.locate(review.ids) for review in reviews])
        horizon = last + NOTICE if watch.days else last
        self._upkeep = Upkeep(methodology, market, securities, previous, horizon, dividends=True)
        for day in methodology.calendar.between(previous, last):
            for pending in self._pending:
                pending.advance(self._upkeep, day, previous)
            self._pending += (Pending.at_reference(self._upkeep, review) for review in due.get(day, ()))
            if self.book:
                self._trade(self.book, day, previous)
            self._after_close(day)
            previous = day

    def _trade(self, book: Book, day: date, previous: date) -> None:
        gross = net = 0.0
        if opening := self._upkeep.open(book, day, previous):
            divisors = _divisors(opening, self._divisor)
            self.ledger.add_moves(day, "open", opening.moves, divisors)
            self._divisor = divisors[-1]
            gross, net = self._dividends(book, opening.dividends, day)
        has_gaps = self._upkeep.close(book, day, previous)
        if day >= self._watch.first:
            self.cautions.note_close(book, opening.moves if opening else (), day, has_gaps)
        before, total, after_tax = self._levels
        price = book.value() / self._divisor
        total *= (price + gross / self._divisor) / before
        after_tax *= (price + net / self._divisor) / before
        self._levels = [price, total, after_tax]
        self.rows.append((day, price, total, after_tax, self._divisor))

    def _dividends(self, book: Book, dividends: Sequence[Action], day: date) -> tuple[float, float]:
        gross = net = 0.0
        if dividends:
            countries = self._market.describe("incorporation", np.array([paid.security for paid in dividends]), day)
            for paid, country in zip(dividends, countries.tolist(), strict=True):
                at = book.slot[paid.security]
                rates = [rate for since, rate in self._market.withholding.get(country, ()) if since <= paid.day]
                if not rates and day >= self._watch.first:
                    self.cautions.untaxed.add(country or "securities without a country of incorporation")
                cash = float(paid.amount * book.shares[at] * book.fx[at])
                gross, net = gross + cash, net + cash * (1 - (rates[-1] if rates else 0))
        return gross, net

    def _after_close(self, day: date) -> None:
        on_day = self._watch.on_day if day in self._watch.days else None
        closing = self.book.copy() if self.book and on_day else None
        for at in reversed(range(len(self._pending))):
            if self._pending[at].dates.effective == day:
                # A review also cancels any earlier one that has not yet taken effect.
                book, self._pending = self._pending[at].book, self._pending[at + 1 :]
                divisor = book.value() / self._levels[0]
                self.ledger.add_review(day, self.book, book, self._divisor, divisor)
                if self.book is None:
                    self.rows.append((day, self._levels[0], self._levels[1], self._levels[2], divisor))
                self.book, self._divisor = book, divisor
                break
        if self.book is None:
            return
        if day in self._upkeep.recap_days:
            moves = self._upkeep.recap(self.book, day)
            self.ledger.add_moves(day, "close", moves, [self._divisor] * (len(moves) + 1))
        if day_number(day) in self._upkeep.events:
            for book in (self.book, *(pending.book for pending in self._pending)):
                self.cautions.note_exits(book)
        if on_day:
            on_day(self._outlook(day, closing or self.book, self.book))

    def _outlook(self, day: date, closing: Book, book: Book) -> Outlook:
        next_day, opening = self._methodology.calendar.shift(day, 1), book.copy()
        self._market.actions.validate(next_day)
        applied = self._upkeep.open(opening, next_day, day, forecast=True)
        divisor = _divisors(applied, self._divisor)[-1] if applied else self._divisor
        coming = [(p, p.book if day >= p.dates.weighting else p.weighted()) for p in self._pending]
        held = set(book.slot).union(*(pro_forma.slot for _, pro_forma in coming))
        days = range(day_number(day) + 1, day_number(day + NOTICE) + 1)
        upcoming = [
            (to_date(d), event) for d in days for event in self._upkeep.events.get(d, ()) if event.security in held
        ]
        return Outlook(day, closing, self.rows[-1][4], next_day, opening, divisor, coming, upcoming)


def _divisors(opening: Opening, divisor: float) -> list[float]:
    """The divisor before a day's moves and after each."""
    added = accumulate(move.value for move in opening.moves)
    return [divisor, *(float(divisor * (1 + value / opening.value_before)) for value in added)]

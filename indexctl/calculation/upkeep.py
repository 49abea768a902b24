"""Taking books from day to day: events before the open, prices at the close, and cap checks after it."""

from collections.abc import Iterator
from dataclasses import dataclass
from datetime import date

import numpy as np

from indexctl.calculation.book import Book, Move
from indexctl.calculation.events import events_by_day
from indexctl.calculation.treatments import Opening
from indexctl.errors import DataError, RulesError
from indexctl.market.actions import ADJUSTING
from indexctl.market.arrays import Floats, Ints, day_number
from indexctl.market.calendar import ONE_DAY, month_start
from indexctl.market.market import Market
from indexctl.methodology.rules import Methodology
from indexctl.methodology.schedule import ReviewDates, month_numbers, parse_rule, resolve
from indexctl.review.capping import UnmetError
from indexctl.review.composition import Composition
from indexctl.review.limits import limit_drifted
from indexctl.words import listed

NOTIONAL = 1e9  # what a review's index shares are worth at the closes of its weighting date


class Upkeep:
    def __init__(
        self, methodology: Methodology, market: Market, securities: Ints, first: date, last: date, dividends: bool
    ) -> None:
        self.methodology, self.market, self.currency = methodology, market, methodology.latest.spec.currency
        self.events = events_by_day(methodology, market, securities, first, last, dividends=dividends)
        self.recap_days = set(_recap_days(methodology, first, last))
        self._all_at_home = market.quotes.all_in(self.currency)
        self._row = market.prices.row_of_day

    def start(self, composition: Composition, day: date) -> Book:
        """A book of one share each, at the latest closes up to a review's reference date."""
        market, prices = self.market, self.market.prices
        securities = market.prices.locate(composition.ids)
        rules = self.methodology.on(day)
        first = rules.calendar.shift(day, 1 - rules.spec.data.close_within_days)
        rows = np.where(securities >= 0, prices.latest_rows(first, day)[securities], -1)
        if (rows < 0).any():
            raise DataError(
                f"{market.folder.where('prices')} has no close from {first} to {day} for "
                f"{listed(composition.ids[rows < 0], 5)}, "
                f"which {self.methodology.index} selected then. Use the data that the review was made from, "
                "or restate it."
            )
        since = np.full(len(market.ids), day_number(date.max))
        since[securities] = prices.days[rows]
        price = prices.at(rows, securities) * market.actions.factors(since, day_number(day))[securities]
        for security in securities[np.isnan(price)][:1]:
            raise market.quotes.cannot_convert(security, day_number(day), self.currency)
        book = Book(securities, np.ones(len(securities)), price, np.ones(len(securities)))
        self._update_rates(book, day_number(day))
        return book

    def is_quiet(self, day: date, following: date) -> bool:
        """Whether nothing needs a day's closes, if they are only wanted later, and nothing happens on it."""
        return day not in self.recap_days and not {day_number(day), day_number(following)} & self.events.keys()

    def open(self, book: Book, day: date, previous: date, forecast: bool = False) -> Opening | None:
        if not (events := self.events.get(day_number(day))):
            return None
        rules = self.methodology.on(day).spec.calculation
        opening = Opening(book, rules, self.market, self.currency, day, previous, forecast).apply(events)
        if not book.slot:
            raise RulesError(
                f"{self.methodology.index} has no constituent left on {day}: all have been removed. "
                "Publish a special rebalance before that day, with --off-cycle."
            )
        return opening

    def close(self, book: Book, day: date, previous: date) -> bool:
        """Move to a day's closes, and say whether any holding lacks one."""
        today = day_number(day)
        row = self._row.get(today)
        # Where every holding has a close today, none from the days between is needed.
        if today - day_number(previous) > 1 and (row is None or np.isnan(self._closes(book, row)).any()):
            for between in range(day_number(previous) + 1, today):
                if between in self._row:
                    self._take_closes_between(book, between, day)
        self._update_rates(book, today)
        if row is None:
            book.days_without_close += 1
            return True
        closes = self._closes(book, row)
        lacking = np.isnan(closes)
        if not lacking.any():
            book.price = closes
            book.days_without_close[:] = 0
            return False
        book.price = np.where(lacking, book.price, closes)
        book.days_without_close = (book.days_without_close + 1) * lacking
        return True

    def _closes(self, book: Book, row: int) -> Floats:
        closes: Floats = self.market.prices.close[row].take(book.securities)
        return closes

    def _take_closes_between(self, book: Book, between: int, day: date) -> None:
        """A security may trade while the index does not, but a close from before its action is out of date."""
        closes = self._closes(book, self._row[between])
        for event in self.events.get(day_number(day), ()):
            if event.day > between and event.type in ADJUSTING and event.security in book.slot:
                closes[book.slot[event.security]] = np.nan
        book.price = np.where(np.isnan(closes), book.price, closes)

    def _update_rates(self, book: Book, day: int) -> None:
        if not self._all_at_home:
            book.fx = np.where(book.shares > 0, self.market.quotes.fx_on(book.securities, day, self.currency), 1)
            for security in book.securities[np.isnan(book.fx)][:1]:
                raise self.market.quotes.missing_rate(security, day, self.currency)

    def recap(self, book: Book, day: date) -> list[Move]:
        """Apply the methodology's cap check to the drifted weights. The index's value does not change."""
        rules = self.methodology.on(day)
        assert rules.spec.calculation.recap is not None
        held = np.flatnonzero(book.values() > 0)
        weights = drifted = book.weights()[held]
        for step in rules.spec.step:
            if step.name in rules.spec.calculation.recap.steps:
                try:
                    weights = limit_drifted(rules, step, weights)
                except UnmetError as error:
                    raise RulesError(f"{rules.index} on {day}, at the cap check '{step.name}': {error}") from None
        before = book.shares[held]
        book.shares[held] = before * (weights / drifted)
        columns = (book.securities[held], before, book.shares[held], book.price[held], book.price[held])
        rows = zip(*(column[weights != drifted].tolist() for column in columns), strict=True)
        return [Move("cap_check", *row) for row in rows]


def _recap_days(methodology: Methodology, first: date, last: date) -> Iterator[date]:
    for rules in methodology.versions:
        if recap := rules.spec.calculation.recap:
            months, month = month_numbers(recap.months), month_start(first, -1)
            while month <= month_start(last, 1):
                if month.month in months:
                    day = rules.calendar.roll_back(resolve(parse_rule(recap.day), month, rules.calendar, {}))
                    if methodology.on(day) is rules:
                        yield day
                month = month_start(month, 1)


@dataclass
class Pending:
    """A review on its way from its reference date to its effective date."""

    composition: Composition
    dates: ReviewDates
    book: Book
    one_each: bool

    @classmethod
    def at_reference(cls, upkeep: Upkeep, composition: Composition) -> "Pending":
        assert composition.dates is not None
        day = composition.dates.reference
        one_each = upkeep.methodology.on(day).spec.calculation.index_shares == "one each"
        pending = cls(composition, composition.dates, upkeep.start(composition, day), one_each)
        pending.after_close(day)
        return pending

    def advance(self, upkeep: Upkeep, day: date, previous: date) -> None:
        upkeep.open(self.book, day, previous)
        upkeep.close(self.book, day, previous)
        self.after_close(day)

    def after_close(self, day: date) -> None:
        if day == self.dates.weighting:
            self.book = self.weighted(self.composition.index_shares)

    def weighted(self, published: Floats | None = None) -> Book:
        """The constituents with the shares that give their target weights at the book's prices."""
        size, old = len(self.composition.ids), self.book
        book = Book(old.securities[:size], np.zeros(size), old.price[:size].copy(), old.fx[:size].copy())
        held = old.shares[:size] > 0
        if published is not None:
            book.shares = np.where(held, published, 0.0)
        elif self.one_each:
            book.shares = held.astype(float)
        else:
            weight = self.composition.weight * held
            book.shares = weight / weight.sum() * NOTIONAL / (book.price * book.fx)
        book.days_without_close = old.days_without_close[:size].copy()
        for security in book.securities[book.shares == 0].tolist():
            book.exits[security] = old.exits.get(security, ("removal", day_number(self.dates.weighting)))
        return book


def carry(methodology: Methodology, market: Market, composition: Composition, until: date) -> Book:
    """A review's holdings at a later day's close. Before its weighting date the shares are indicative."""
    assert composition.dates is not None
    dates, previous = composition.dates, composition.dates.reference
    market.actions.validate(until)
    upkeep = Upkeep(methodology, market, market.prices.locate(composition.ids), previous, until, dividends=False)
    pending = Pending.at_reference(upkeep, composition)
    days = methodology.calendar.between(previous + ONE_DAY, until)
    for day, following in zip(days, [*days[1:], None], strict=False):
        if following and day != dates.weighting and upkeep.is_quiet(day, following):
            continue
        pending.advance(upkeep, day, previous)
        if day in upkeep.recap_days and day >= dates.effective:
            upkeep.recap(pending.book, day)
        previous = day
    return pending.book if until >= dates.weighting else pending.weighted()

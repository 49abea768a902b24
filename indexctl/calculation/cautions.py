"""Warnings about the data behind a series of levels."""

from collections.abc import Sequence
from datetime import date

import numpy as np

from indexctl.calculation.book import Book, Move
from indexctl.calculation.events import COMMITTEE
from indexctl.market.arrays import day_number
from indexctl.market.arrival import FEWEST_MISSING
from indexctl.market.market import Market
from indexctl.market.overrides import EVERY_INDEX
from indexctl.market.prices import shows_no_split
from indexctl.methodology.rules import Methodology
from indexctl.words import listed, plural

LONG_HALT = 20  # trading days


class Cautions:
    def __init__(self, methodology: Methodology, market: Market) -> None:
        self._methodology, self._market, self._home = methodology, market, methodology.latest.spec.currency
        self.untaxed: set[str] = set()
        self.unpriced: list[date] = []
        self._carried: set[int] = set()
        self._gap_days: list[date] = []
        self._halts: dict[int, date] = {}
        self._unseen_splits: list[tuple[int, date]] = []
        self._stale_rates: dict[str, int] = {}
        self._removed: set[tuple[int, int]] = set()

    def currencies(self, book: Book | None, day: date) -> set[str]:
        return set(self._market.quotes.currencies(book.securities[book.shares > 0], day, self._home) if book else ())

    def note_close(self, book: Book, moves: Sequence[Move], day: date, has_gaps: bool) -> None:
        quotes = self._market.quotes
        if has_gaps:
            self._note_gaps(book, day)
        if not quotes.all_in(self._home):
            for name, age in quotes.rates.stale(self.currencies(book, day), self._home, day_number(day)).items():
                self._stale_rates[name] = max(age, self._stale_rates.get(name, 0))
        for move in moves:
            if move.cause == "split" and move.price_after and move.security in book.slot:
                close = book.price[book.slot[move.security]]
                if shows_no_split(close / move.price_before, move.price_before / move.price_after):
                    self._unseen_splits.append((move.security, day))

    def note_exits(self, book: Book) -> None:
        self._removed |= {(security, day) for security, (cause, day) in book.exits.items() if cause == COMMITTEE}

    def _note_gaps(self, book: Book, day: date) -> None:
        lacking = (book.days_without_close > 0) & (book.shares > 0)
        if lacking.any() and self._methodology.on(day).prices_calendar.is_open(day):
            self._carried.update(book.securities[lacking].tolist())
            self._gap_days.append(day)
            if FEWEST_MISSING <= np.count_nonzero(lacking) == len(book.slot):
                self.unpriced.append(day)
            for security in book.securities[lacking & (book.days_without_close > LONG_HALT)].tolist():
                self._halts.setdefault(security, day)

    def warnings(self, first: date, last: date) -> list[str]:
        """For levels that run from `first` to `last`."""
        market, days = self._market, self._gap_days

        def ticker(security: int) -> str:
            return str(market.describe("ticker", np.array([security]), last)[0])

        warnings = [
            f"{ticker(security)} has had no close for more than {LONG_HALT} trading days by {day}, and no action "
            "removes it. Add a delisting to `actions`, or a removal to `overrides`."
            for security, day in self._halts.items()
        ]
        warnings += (
            f"{ticker(security)} splits on {day}, but its close does not, so the level jumps. "
            "Correct the action, or import the prices with --adjusted."
            for security, day in self._unseen_splits
        )
        if "actions" not in market.folder.tables and first <= last:
            warnings.append("There is no table `actions`, so no dividend or split is applied.")
        if days:
            when = f"{plural(len(days), 'day')} from {days[0]}" if days[1:] else days[0]
            names = listed(market.describe("ticker", np.array(sorted(self._carried)), last), 5)
            count = plural(len(self._carried), "constituent")
            warnings.append(f"No close on {when} for {count} ({names}); the last close is carried.")
        if self._stale_rates:
            ages = (f"{name} (up to {age} days)" for name, age in sorted(self._stale_rates.items()))
            warnings.append(f"Old exchange rates are carried for {listed(ages)}. Add the later rates to `fx`.")
        if self.untaxed:
            warnings.append(
                f"No withholding rate for {listed(sorted(self.untaxed))}: the net return takes off nothing."
            )
        return warnings + [
            f"The override that removes {each.id} on {each.date} does nothing: it is not held."
            for each in market.overrides(self._methodology.index)
            if each.action == "remove" and each.index != EVERY_INDEX and first <= each.date <= last
            if (market.prices.position.get(each.id, -1), day_number(each.date)) not in self._removed
        ]

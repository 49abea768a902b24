"""Warnings about the data behind a series of levels."""

from collections.abc import Iterable, Iterator
from datetime import date

import numpy as np

from indexctl.calculation.day import Day
from indexctl.calculation.feed import Feed
from indexctl.calculation.ledger import Moves
from indexctl.calculation.maintenance import LIST_REMOVAL
from indexctl.calculation.state import Departure, Holdings, IndexState
from indexctl.market.action_types import COMMITTEE_REMOVAL, SPLITS
from indexctl.market.adjusted import SPINOFF_ADVICE
from indexctl.market.arrays import day_number
from indexctl.market.overrides import EVERY_INDEX, Override
from indexctl.market.prices import shows_no_split
from indexctl.quality.sign import Sign
from indexctl.words import listed, plural

LONG_HALT = 20  # trading days
MANY_LEAVERS = 0.2  # of the holdings' number, on one evening


def held_currencies(feed: Feed, holdings: Holdings, day: date) -> set[str]:
    return set(feed.market.quotes.currencies(feed.securities(holdings)[holdings.is_held], day, feed.currency))


class StaleData:
    """Hears of each day of a series, and gives an alert for long halts, old exchange rates and lists that shrink."""

    def __init__(self, feed: Feed) -> None:
        self._feed = feed
        self._halts: dict[str, date] = {}
        self._rate_ages: dict[str, int] = {}
        self._rates_old_from = date.max
        self._shrunk: list[Sign] = []

    def note(self, day: Day) -> None:
        holdings, today, feed = day.closing.holdings, day.closing.day, self._feed
        if holdings is None or day.is_launch:
            return
        self._note_leavers(day, holdings)
        is_old = holdings.close_day.min() < day_number(today) - LONG_HALT
        if is_old and feed.methodology.on(today).prices_calendar.is_open(today):
            long_ago = day_number(feed.calendar.shift(today, -LONG_HALT))
            for security in holdings.ids[holdings.is_held & (holdings.close_day < long_ago)].tolist():
                self._halts.setdefault(security, today)
        quotes = feed.market.quotes
        if not quotes.all_in(feed.currency):
            currencies = held_currencies(feed, holdings, today)
            for name, age in quotes.rates.stale(currencies, feed.currency, day_number(today)).items():
                self._rate_ages[name] = max(age, self._rate_ages.get(name, 0))
                self._rates_old_from = min(today, self._rates_old_from)

    def _note_leavers(self, day: Day, holdings: Holdings) -> None:
        leavers = sum(move.cause == LIST_REMOVAL for move in day.maintenance)
        if leavers > max(2, MANY_LEAVERS * len(holdings.ids)):
            message = (
                f"{leavers} of {np.count_nonzero(holdings.is_held)} holdings left the list on {day.state.day}. "
                "Check that the list of that date in `memberships` is whole."
            )
            self._shrunk.append(Sign(day.state.day, "alert", message))

    def alerts(self) -> Iterator[Sign]:
        market = self._feed.market
        yield from self._shrunk
        for security, day in self._halts.items():
            (ticker,) = market.describe("ticker", np.array([market.prices.position[security]]), day)
            message = (
                f"{ticker} has had no close for more than {LONG_HALT} trading days by {day}, "
                "and no action removes it. Add a delisting to `actions`, or a removal to `overrides`."
            )
            yield Sign(day, "alert", message)
        if self._rate_ages:
            ages = (f"{name} (up to {age} days)" for name, age in sorted(self._rate_ages.items()))
            message = f"Old exchange rates are carried for {listed(ages)}. Add the later rates to `fx`."
            yield Sign(self._rates_old_from, "alert", message)


def stale_data_alerts(feed: Feed, days: Iterable[Day]) -> list[Sign]:
    stale = StaleData(feed)
    for day in days:
        stale.note(day)
    return list(stale.alerts())


class LevelWarnings:
    """Hears of each day of a series, and sums up afterwards what a reader of its levels should know."""

    def __init__(self, feed: Feed) -> None:
        self._feed, self._market = feed, feed.market
        self._last: date | None = None
        self._untaxed: set[str] = set()
        self._carried: set[str] = set()
        self._gap_days: list[date] = []
        self._unseen_splits: list[tuple[str, date]] = []
        self._adjusted_spinoffs: list[tuple[str, date]] = []
        self._repeated_actions: list[str] = []
        self._repeats: dict[date, list[tuple[str, str]]] = {}
        for row in feed.market.actions.repeats.iter_rows(named=True):
            if row["date"] >= feed.market.extent.first:
                self._repeats.setdefault(feed.calendar.roll_forward(row["date"]), []).append((row["id"], row["type"]))
        self._idle_removals: list[Override] = []
        self._removals: dict[date, list[Override]] = {}
        for override in feed.market.overrides(feed.methodology.index):
            if override.action == "remove" and override.index != EVERY_INDEX:
                self._removals.setdefault(feed.calendar.roll_forward(override.date), []).append(override)

    def note(self, day: Day) -> None:
        holdings, today = day.closing.holdings, day.closing.day
        if holdings is None:
            return
        self._last = today
        self._untaxed.update(country or "securities without a country of incorporation" for country in day.untaxed)
        self._note_removals(day.closing)
        for security, kind in self._repeats.get(today, ()):
            if security in day.closing.ids:
                self._repeated_actions.append(f"the {kind.replace('_', ' ')} of {security} on {today}")
        if day.is_launch:
            return  # on the day of a launch, the review has its own warnings
        self._note_gaps(holdings, today)
        for entry in day.entries:
            if isinstance(entry, Moves):
                self._note_splits(entry, holdings, today)

    def _note_removals(self, closing: IndexState) -> None:
        for override in self._removals.get(closing.day, ()):
            everything = filter(None, [closing.holdings, *(review.holdings for review in closing.waiting)])
            departure = Departure(COMMITTEE_REMOVAL, override.date)
            if not any(holdings.departures.get(override.id) == departure for holdings in everything):
                self._idle_removals.append(override)

    def _note_gaps(self, holdings: Holdings, day: date) -> None:
        if holdings.close_day.min() == day_number(day):
            return
        lacking = (holdings.close_day < day_number(day)) & holdings.is_held
        if not lacking.any() or not self._feed.methodology.on(day).prices_calendar.is_open(day):
            return
        self._carried.update(holdings.ids[lacking].tolist())
        self._gap_days.append(day)

    def _note_splits(self, entry: Moves, holdings: Holdings, day: date) -> None:
        for move in entry.moves:
            if move.cause == "spinoff" and self._market.prices.is_adjusted_over(move.id, day):
                self._adjusted_spinoffs.append((move.id, day))
            if move.cause in SPLITS and move.price_after:
                for close in holdings.price[(holdings.ids == move.id) & holdings.is_held]:
                    if shows_no_split(close / move.price_before, move.price_before / move.price_after):
                        self._unseen_splits.append((move.id, day))

    def _tickers(self, ids: Iterable[str]) -> list[str]:
        assert self._last is not None
        securities = np.array([self._market.prices.position[security] for security in ids], np.int64)
        return list(self._market.describe("ticker", securities, self._last))

    def messages(self) -> Iterator[str]:
        if self._last is None:
            return
        for security, day in self._unseen_splits:
            yield (
                f"{self._tickers([security])[0]} splits on {day}, but its close does not, so the level jumps. "
                "Correct the action, or import the prices with --adjusted."
            )
        for security, day in dict.fromkeys(self._adjusted_spinoffs):
            yield f"Adjusted closes span the spin-off of {self._tickers([security])[0]} on {day}. {SPINOFF_ADVICE}"
        if self._repeated_actions:
            yield (
                f"The table actions repeats {listed(self._repeated_actions, 3)}; each counts once. "
                "Remove the repeat or, if both took place, state their combined effect in one row."
            )
        if "actions" not in self._market.folder.tables:
            yield "There is no table `actions`, so no dividend or split is applied."
        if days := self._gap_days:
            when = f"{plural(len(days), 'day')} from {days[0]}" if len(days) > 1 else days[0]
            count, names = plural(len(self._carried), "constituent"), listed(self._tickers(sorted(self._carried)), 5)
            yield f"No close on {when} for {count} ({names}); the last close is carried."
        if self._untaxed:
            yield f"No withholding rate for {listed(sorted(self._untaxed))}: the net return takes off nothing."
        for override in self._idle_removals:
            yield f"The override that removes {override.id} on {override.date} does nothing: it is not held."

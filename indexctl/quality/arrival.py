"""Whether a day's prices have arrived, exchange by exchange, so that nothing is published on stale ones."""

from collections.abc import Sequence
from datetime import date, timedelta
from typing import NamedTuple

import numpy as np
import polars as pl

from indexctl.market.arrays import Ints, Mask
from indexctl.market.calendar import ONE_DAY, WEEKDAYS, Calendar
from indexctl.market.exchanges import Exchange, find_exchange
from indexctl.market.market import Market
from indexctl.quality.venues import Venue, attendance
from indexctl.words import listed

FEWEST_MISSING = 5  # fewer are halts, however small the market
DAILY_LOOKBACK = timedelta(14)  # every job reads at least so far back
_WEEK = timedelta(7)
_LONGEST_GAP = timedelta(35)  # between two days with prices
_FAR_TOO_FEW = 0.5  # of one exchange's closes, however small a part of its currency's they are


class Expected(NamedTuple):
    """What an index expects of the prices. `calendar` gives the days on which they are due."""

    calendar: Calendar
    currency: str
    min_share: float
    closures: frozenset[tuple[str, date]] = frozenset()  # exchanges' own, beyond their calendars


class Shortfall(NamedTuple):
    """Securities whose closes are late or, without a `problem`, absent where no calendar says whether they are due."""

    name: str
    securities: Mask
    previous: date | None  # their latest day with closes, if it is within the look-back
    problem: str | None


class _AbsentDay(NamedTuple):
    day: date
    expected: Expected


class _Judged(NamedTuple):
    day: date
    expected: Expected
    lookback: timedelta


def absent_day(market: Market, day: date, expected: Expected) -> str | None:
    """What is wrong, if a day has no close at all and cannot be a holiday."""
    day = expected.calendar.roll_back(day)
    return market.remember(_AbsentDay(day, expected), lambda: _absent_day(market, day, expected))


def arrival_problems(market: Market, day: date, expected: Expected) -> list[str]:
    """All that is late on a day, whatever an index holds."""
    if problem := absent_day(market, day, expected):
        return [problem]
    return [each.problem for each in shortfalls(market, day, expected, DAILY_LOOKBACK) if each.problem]


def shortfalls(
    market: Market, day: date, expected: Expected, lookback: timedelta, held: Ints | None = None
) -> list[Shortfall]:
    """The parts of a market that have sent nothing or too little.

    An exchange that has been silent for longer than `lookback` is known only by the securities that are `held`.
    """
    if not expected.min_share:
        return []
    day = expected.calendar.roll_back(day)
    counted = market.remember(_Judged(day, expected, lookback), lambda: _Count(market, day, expected, lookback))
    return [*counted.silent(held), *counted.thin]


def _absent_day(market: Market, day: date, expected: Expected) -> str | None:
    prices, calendar = market.prices, expected.calendar
    if not np.isnan(prices.close[prices.rows(day, day)]).all():
        return None
    where, last = market.folder.where("prices"), market.folder.last_date("prices")
    if last is None or last < day:
        return f"The prices in {where} stop on {last}, before {day}. Add the later prices, or use an earlier date."
    has_earlier_prices = prices.rows(day, day).start > 0
    if not has_earlier_prices and day - _WEEK >= market.extent.first:
        return f"{where} has no prices on or just before {day}. Add earlier prices, or use a later date."
    if not expected.min_share:
        return None
    if calendar.name != WEEKDAYS:
        return (
            f"{where} has no closes on {day}, a trading day of {calendar.name}. "
            "Add them; if the exchange was shut, list the day under `closures` in the methodology."
        )
    if not _prices_resume(market, day):
        return (
            f"{where} has no closes on {day}, and no full day of them in the next {_LONGEST_GAP.days} days, so it is "
            f"no holiday. Add the later prices, and check the date of the last rows ({last})."
        )
    return None


def _prices_resume(market: Market, day: date) -> bool:
    """Whether more than a few stray rows follow a day without prices. Only then can it have been a holiday."""
    prices, folder = market.prices, market.folder
    before = np.count_nonzero(~np.isnan(prices.close[prices.rows(day - DAILY_LOOKBACK, day)]), axis=1)
    strays = before.max(initial=0) / 2
    if np.count_nonzero(~np.isnan(prices.close[prices.rows(day, day + _LONGEST_GAP)])) > strays:
        return True
    later = folder.scan("prices", ["date", "close"], day + ONE_DAY, day + _LONGEST_GAP)
    return bool(folder.collect("prices", later.select(pl.col("close").count())).item() > strays)


class _Count:
    """One day's closes by venue, judged once for every index that expects the same of them."""

    def __init__(self, market: Market, day: date, expected: Expected, lookback: timedelta) -> None:
        self._day, self._expected, self._where = day, expected, market.folder.where("prices")
        venue_of, venues = attendance(market, day, expected.currency, lookback)
        self._venue_of = venue_of.astype(np.min_scalar_type(venue_of.max(initial=0)))  # it is kept for each day
        self._is_empty_day = not any(venue.arrived for venue in venues)
        self._heard_currencies = {venue.currency for venue in venues if venue.arrived}
        # An exchange that is shut today must still have sent its latest session.
        self._due = {code: self._latest_session(code) for code in {venue.exchange for venue in venues}}
        self._silent = [venue for venue in venues if not self._has_sent(venue)]
        self._heard_exchanges = {venue.exchange for venue in venues if self._has_sent(venue)}
        trading = [venue for venue in venues if venue.arrived and self._due[venue.exchange] == day]
        self.thin = self._thin([venue for venue in trading if venue.previous and venue.previous >= day - _WEEK])

    def _has_sent(self, venue: Venue) -> bool:
        return bool(venue.arrived) or (venue.previous or date.min) >= self._due[venue.exchange]

    def _calendar_of(self, code: str) -> Exchange | None:
        exchange = find_exchange(code) if code else None
        return exchange if exchange and exchange.covers(self._day) else None

    def _latest_session(self, code: str) -> date:
        """The latest day for which an exchange owes closes. Without a calendar, any day may be one."""
        exchange, day, expected = self._calendar_of(code), self._day, self._expected
        name = exchange.code if exchange else code
        while (name, day) in expected.closures or (exchange and not exchange.is_open(day)):
            day = expected.calendar.shift(day, -1)
        return day

    def _thin(self, venues: Sequence[Venue]) -> list[Shortfall]:
        """Venues that fall short where their whole currency does, and those that fall far short by themselves."""
        share, found = self._expected.min_share, []
        for venue in venues:
            together = [each for each in venues if each.currency == venue.currency]
            is_short = venue.arrived < share * venue.usual and _falls_short(together, share)
            if is_short or _falls_short([venue], min(share, _FAR_TOO_FEW)):
                found.append(self._shortfall(venue, self._partly_arrived(venue)))
        return found

    def silent(self, held: Ints | None) -> list[Shortfall]:
        """Venues without a close. Those that fell silent on the same day count together, as one feed."""
        if not self._silent:
            return []
        holdings = self._venue_of[held if held is not None else []]
        size = {venue: max(venue.usual, int(np.count_nonzero(holdings == venue.code))) for venue in self._silent}
        found = []
        for venue in self._silent:
            if not size[venue]:
                continue
            is_halted = sum(size[each] for each in size if each.previous == venue.previous) < FEWEST_MISSING
            is_due = venue.exchange not in self._heard_exchanges and self._calendar_of(venue.exchange)
            if is_due and (self._is_empty_day or not is_halted):
                found.append(self._shortfall(venue, self._sent_nothing(venue)))
            elif not is_halted:
                found.append(self._shortfall(venue, self._partly_arrived(venue) if self._is_home(venue) else None))
        return found

    def _is_home(self, venue: Venue) -> bool:
        """Whether the index's own calendar speaks for a venue: its currency is the index's, and has no close at all."""
        calendar, currency = self._expected.calendar, self._expected.currency
        is_unheard = venue.currency == currency and currency not in self._heard_currencies
        return is_unheard and calendar.name != WEEKDAYS and venue.usual >= FEWEST_MISSING

    def _shortfall(self, venue: Venue, problem: str | None) -> Shortfall:
        return Shortfall(_name(venue), self._venue_of == venue.code, venue.previous, problem)

    def _sent_nothing(self, venue: Venue) -> str:
        due, since = self._due[venue.exchange], f" Its last are of {venue.previous}." if venue.previous else ""
        message = f"{self._where} has no closes from {venue.exchange} on {due}, one of its trading days.{since}"
        others = {each.exchange for each in self._silent if each.usual and self._calendar_of(each.exchange)}
        if others := others - self._heard_exchanges - {venue.exchange}:
            message += f" There are none from {listed(sorted(others), 6)} either."
        return f"{message} Add them; {self._if_shut(venue)}."

    def _partly_arrived(self, venue: Venue) -> str:
        if venue.exchange:
            if_shut = self._if_shut(venue)
        else:
            if_shut = "if one exchange was shut, give each security its `exchange` in `securities`"
        return (
            f"The prices of {self._day} have arrived only in part: {self._where} has {venue.arrived:,} closes "
            f"{_name(venue)}, against {venue.usual:,} on {venue.previous}. Add the rest; {if_shut}; "
            "if the day really was this thin, lower data.min_arrived in the methodology."
        )

    def _if_shut(self, venue: Venue) -> str:
        return (
            f"if {venue.exchange} was shut, say so under [data] in the methodology: "
            f"exchange_closures.{venue.exchange} = [{self._due[venue.exchange]}]"
        )


def _name(venue: Venue) -> str:
    return f"from {venue.exchange} in {venue.currency}" if venue.exchange else f"in {venue.currency}"


def _falls_short(venues: Sequence[Venue], share: float) -> bool:
    arrived, usual = sum(each.arrived for each in venues), sum(each.usual for each in venues)
    return usual - arrived >= FEWEST_MISSING and arrived < share * usual

"""Putting an index's new days through the signs of bad data, before they are published."""

from collections.abc import Iterator, Sequence
from datetime import date
from typing import NamedTuple

import numpy as np

from indexctl.calculation.day import Day
from indexctl.calculation.feed import Feed
from indexctl.market.arrays import Ints, Mask, to_date
from indexctl.market.fx import MINOR_UNITS
from indexctl.market.reading import Extent
from indexctl.methodology.model import Guards
from indexctl.quality.feeds import rate_findings, repeated_files
from indexctl.quality.moves import LOOK_BACK, DayMoves, Move, size
from indexctl.quality.sign import Limits, Sign, SignFinding

_HARDLY_MOVED = 1.2


class _MovesKey(NamedTuple):
    previous: date
    day: date
    limits: Limits


class _RepeatsKey(NamedTuple):
    day: date


def screening_extent(first: date, last: date) -> Extent:
    """For screening the days from `first` to `last`. It names no column, so that a bad volume cannot stop a run."""
    return Extent(first - LOOK_BACK, last)


def screen_days(feed: Feed, days: Sequence[Day]) -> list[Sign]:
    """The signs in what an index holds, or is about to hold, in order of day. Each day is judged by itself."""
    signs = []
    for day in days:
        today = day.state.day
        guards = feed.methodology.on(today).spec.guards
        for findings in _findings(feed, today, _at_stake(feed, day), guards.limits()):
            if sign := _gravest(findings, guards, today):
                signs.append(sign)
    return signs


def _gravest(findings: Sequence[SignFinding], guards: Guards, day: date) -> Sign | None:
    for severity in ("hold", "alert", "warning"):
        for each in findings:
            if guards.setting(each.name) == severity:
                return Sign(day, severity, f"{each.message} [{each.name}]")
    return None


def _at_stake(feed: Feed, day: Day) -> Mask:
    """Which of the market's securities count in the day's level, or in the shares of a review."""
    at_stake = np.zeros(len(feed.market.ids), bool)
    for state in (day.closing, day.state):
        for holdings in (state.holdings, *(review.holdings for review in state.waiting)):
            if holdings:
                at_stake[feed.securities(holdings)[holdings.is_held]] = True
    return at_stake


def _findings(feed: Feed, day: date, at_stake: Mask, limits: Limits) -> Iterator[list[SignFinding]]:
    """A list for each file, security and currency. What the market shows is worked out once for all its indexes."""
    market, previous = feed.market, feed.calendar.shift(day, -1)
    for repeat in market.remember(_RepeatsKey(day), lambda: repeated_files(market, day)):
        own = repeat.securities[at_stake[repeat.securities]]
        if not _set_by_committee(feed, day).issuperset(market.ids[own].tolist()):
            yield [repeat.finding]

    moves = market.remember(_MovesKey(previous, day, limits), lambda: DayMoves(market, previous, day, limits))
    for security in moves.notable[at_stake[moves.notable]].tolist():
        if not _is_committees_doing(feed, moves.move(security), day) and (found := moves.findings(security)):
            name = market.ids[security]
            ticker = market.describe("ticker", np.array([security]), day)[0]
            label = name if ticker == name else f"{ticker} ({name})"
            yield [SignFinding(each.name, f"{label}: {each.message}") for each in found]

    for currency in _converted(feed, np.flatnonzero(at_stake), day):
        history = market.quotes.rates.history(currency)
        yield list(rate_findings(currency, history, previous, day, limits.max_rate_move))


def _is_committees_doing(feed: Feed, move: Move, day: date) -> bool:
    """Whether the committee set this close, or set the one before and the market's own closes have hardly moved."""
    prices, name = feed.market.prices, feed.market.ids[move.security]
    if name in _set_by_committee(feed, to_date(prices.days[move.row])):
        return True
    follows_one = False
    for row in reversed(range(prices.rows(day - LOOK_BACK, day).start, move.row)):
        close = prices.close[row, move.security]
        if name in _set_by_committee(feed, to_date(prices.days[row])):
            follows_one = True
        elif not np.isnan(close):
            return follows_one and not move.actions and size(move.close / close) < _HARDLY_MOVED
    return False


def _set_by_committee(feed: Feed, day: date) -> set[str]:
    overrides = feed.market.overrides(feed.methodology.index)
    return {each.id for each in overrides if each.action == "price" and each.date == day}


def _converted(feed: Feed, securities: Ints, day: date) -> list[str]:
    """The currencies whose rates are needed to value some securities."""
    quotes, home = feed.market.quotes, feed.currency
    if quotes.all_in(home):
        return []
    foreign = {MINOR_UNITS.get(name, name) for name in set(quotes.currencies(securities, day, home).tolist())} - {home}
    return sorted((foreign | {home}) - {"USD"}) if foreign else []

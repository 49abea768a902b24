"""A day's closes, counted by exchange and currency, beside those of the days before."""

from datetime import date, timedelta
from typing import NamedTuple

import numpy as np

from indexctl.market.action_types import EXITS
from indexctl.market.arrays import Ints, to_date
from indexctl.market.market import Market


class Venue(NamedTuple):
    """The listings of one exchange in one currency. `exchange` is empty where the data do not give it.

    `arrived` counts their closes on the day. `usual` counts those of `previous`, the latest earlier day that has any,
    less the securities that have since left the market.
    """

    code: int
    exchange: str
    currency: str
    arrived: int
    usual: int
    previous: date | None


class Attendance(NamedTuple):
    """`venue_of` gives the code of each security's venue."""

    venue_of: Ints
    venues: list[Venue]


class _ExchangeCodes(NamedTuple):
    pass


def attendance(market: Market, day: date, currency: str, lookback: timedelta) -> Attendance:
    """Count the closes of a day. `currency` is that of securities that state none."""
    exchanges, exchange_of = _exchanges(market, day)
    currencies, currency_of = _currencies(market, day, currency)
    venue_of, count = exchange_of * len(currencies) + currency_of, len(exchanges) * len(currencies)
    prices, earlier = market.prices, market.prices.rows(day - lookback, day - timedelta(1))
    traded = ~np.isnan(prices.close[prices.rows(day, day)]).all(axis=0)
    arrived = np.bincount(venue_of[traded], minlength=count)

    is_listed = np.ones(len(market.ids), bool)
    is_listed[market.actions.security[market.actions.matching(EXITS, day - lookback, day)]] = False
    usual, previous = np.zeros(count, np.int64), {}
    pending = np.flatnonzero(is_listed)
    for row in reversed(range(earlier.start, earlier.stop)):
        closes = np.bincount(venue_of[pending[~np.isnan(prices.close[row].take(pending))]], minlength=count)
        usual += closes
        previous.update(dict.fromkeys(np.flatnonzero(closes).tolist(), to_date(prices.days[row])))
        pending = pending[usual[venue_of[pending]] == 0]
        if not pending.size:
            break

    venues = []
    for code in np.flatnonzero(np.bincount(venue_of)).tolist():
        exchange, quoted = divmod(code, len(currencies))
        counts = int(arrived[code]), int(usual[code])
        venues.append(Venue(code, exchanges[exchange], currencies[quoted], *counts, previous.get(code)))
    return Attendance(venue_of, venues)


def _exchanges(market: Market, day: date) -> tuple[list[str], Ints]:
    """The names of the exchanges, and each security's place among them."""
    table = market.table("securities")

    def code_rows() -> tuple[list[str], Ints]:
        names, codes = table.coded("exchange") if table.day.size else ([""], np.empty(0, np.int64))
        return names, np.append(codes, 0)  # the last stands for "no row"

    names, of_row = market.remember(_ExchangeCodes(), code_rows)
    return names, of_row[table.rows_on(day)]


def _currencies(market: Market, day: date, default: str) -> tuple[list[str], Ints]:
    """The names of the currencies, and each security's place among them."""
    places = np.zeros(len(market.ids), np.int64)
    if market.quotes.all_in(default):
        return [default], places
    quoted = market.quotes.currencies(np.arange(len(market.ids)), day, default).tolist()
    names = sorted(set(quoted))
    place = {name: at for at, name in enumerate(names)}
    return names, np.fromiter(map(place.__getitem__, quoted), np.int64)

"""What describes each security in a report: its size, earnings, dividends and liquidity.

No weight depends on these. So they are read apart from a review's inputs, and one whose data are absent or faulty
is missing, with the reason, where an input would stop the review.
"""

from collections.abc import Callable
from datetime import date
from typing import NamedTuple

import numpy as np

from indexctl.errors import DataError
from indexctl.market import measures
from indexctl.market.arrays import Floats, day_number
from indexctl.market.reading import Extent
from indexctl.market.snapshot import Snapshot

DIVIDEND_MONTHS = 12
TRADING_MONTHS = 1


class Traits(NamedTuple):
    """Arrays over a snapshot's securities, in the index's currency. A value that is not known is NaN."""

    market_cap: Floats
    earnings_yield: Floats  # net income over market cap
    dividend_yield: Floats  # a year's regular dividends over the close
    traded_value: Floats  # on the median day of the last month
    faulty: tuple[str, ...]  # the tables that could not be used


class _TraitsKey(NamedTuple):
    pass


def traits_of(snapshot: Snapshot) -> Traits:
    """The traits on a snapshot's day. Whatever its market has not loaded is read here."""
    return snapshot.remember(_TraitsKey(), lambda: _read_traits(snapshot))


def _read_traits(snapshot: Snapshot) -> Traits:
    faulty: list[str] = []

    def attempt(table: str, compute: Callable[[Snapshot], Floats | None]) -> Floats:
        try:
            with np.errstate(all="ignore"):
                values = compute(snapshot)
        except DataError:
            faulty.append(table)
            values = None
        return np.full(snapshot.size, np.nan) if values is None else np.where(np.isfinite(values), values, np.nan)

    size_table, _ = snapshot.market_cap_source or ("shares", "")
    market_cap = attempt(size_table, _market_cap)
    earnings_yield = attempt("fundamentals", _net_income) / market_cap
    dividend_yield, traded_value = attempt("actions", _dividend_yield), attempt("prices", _traded_value)
    return Traits(market_cap, earnings_yield, dividend_yield, traded_value, tuple(dict.fromkeys(faulty)))


def _with_more(snapshot: Snapshot, extent: Extent) -> Snapshot:
    """The same securities and closes, on a market that has also read an extent's columns and histories."""
    if snapshot.market.extent.covers(extent):
        return snapshot
    return snapshot.on_market(snapshot.market.beside(extent))


def _with_column(snapshot: Snapshot, table: str, column: str) -> Snapshot:
    return _with_more(snapshot, Extent(snapshot.day, snapshot.day, frozenset({(table, column)})))


def _has_numbers(snapshot: Snapshot, table: str, column: str) -> bool:
    return snapshot.market.folder.columns(table).get(column) == "number"


def _market_cap(snapshot: Snapshot) -> Floats | None:
    source = snapshot.market_cap_source
    if source is None or not _has_numbers(snapshot, *source):
        return None
    table, column = source
    if table == "prices" and column not in snapshot.market.prices.panels:
        return None
    return _with_column(snapshot, table, column).market_cap


def _net_income(snapshot: Snapshot) -> Floats | None:
    if not _has_numbers(snapshot, "fundamentals", "net_income"):
        return None
    snapshot = _with_column(snapshot, "fundamentals", "net_income")
    income: Floats = snapshot.column("fundamentals", "net_income") * snapshot.fx
    if snapshot.states_currency("fundamentals"):
        return income * snapshot.statement_rates.rate
    return income


def _dividend_yield(snapshot: Snapshot) -> Floats | None:
    first, last = snapshot.window(DIVIDEND_MONTHS)
    snapshot = _with_more(snapshot, Extent(snapshot.day, snapshot.day, histories=frozenset({("actions", first)})))
    snapshot.market.actions.validate(snapshot.day)
    paid = measures.dividends_between(snapshot, first, last)
    # Data without a single dividend more likely lack them than show a market that pays none.
    return paid.per_share / snapshot.close if paid.ex_dates.any() else None


def _traded_value(snapshot: Snapshot) -> Floats | None:
    if not _has_numbers(snapshot, "prices", "volume"):
        return None
    first, last = snapshot.window(TRADING_MONTHS)
    return measures.median(_daily_traded_values(snapshot, first, last))


def _daily_traded_values(snapshot: Snapshot, first: date, last: date) -> Floats:
    prices = snapshot.market.prices_with_volume(first, last)
    rows, columns = prices.rows(first, last), prices.locate(snapshot.ids)
    values = np.full((rows.stop - rows.start, snapshot.size), np.nan)
    values[:, columns >= 0] = (prices.close[rows] * prices.panels["volume"][rows])[:, columns[columns >= 0]]
    today = day_number(snapshot.day)
    return values * snapshot.market.quotes.fx(snapshot.securities, prices.days[rows], snapshot.currency, today)

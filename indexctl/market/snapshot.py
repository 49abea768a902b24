"""The market as known on one reference date: a universe, and an array over it for each column."""

import copy
from collections.abc import Callable
from datetime import date, timedelta
from functools import cached_property
from typing import Any, NamedTuple, TypeVar

import numpy as np

from indexctl.errors import DataError
from indexctl.market.action_types import EXITS
from indexctl.market.arrays import Floats, Ints, Mask, Texts, Values, day_number, read_only, to_date
from indexctl.market.calendar import ONE_DAY, window_start
from indexctl.market.conventions import Conventions
from indexctl.market.free_float import ShareRows, float_problem, share_rows
from indexctl.market.market import Key, Market
from indexctl.market.reading import states_currency
from indexctl.market.row_currency import RowRates, missing_rate, row_rates
from indexctl.market.schema import ADJUSTED_TO, ALWAYS, AMOUNTS, market_cap_source

T = TypeVar("T")
_KEPT = 4  # snapshots per market: enough for a family of indexes, and no burden on a backtest


class _SnapshotsKey(NamedTuple):
    pass


class _ColumnKey(NamedTuple):
    table: str
    name: str


class _RowsKey(NamedTuple):
    table: str


class _MissingRatesKey(NamedTuple):
    since: date


class _MembersKey(NamedTuple):
    list_name: str


def _protect(shared: object) -> None:
    """Make an array read-only, or each array in a tuple."""
    if isinstance(shared, np.ndarray):
        read_only(shared)
    elif isinstance(shared, tuple):
        for part in shared:
            _protect(part)


def snapshot_of(market: Market, day: date, conventions: Conventions) -> "Snapshot":
    """The snapshot of a day, shared with other reviews of the same market and conventions."""
    kept: dict[tuple[date, Conventions], Snapshot] = market.remember(_SnapshotsKey(), dict)
    if (day, conventions) not in kept:
        if len(kept) >= _KEPT:
            del kept[next(iter(kept))]
        kept[day, conventions] = Snapshot(market, day, conventions)
    return kept[day, conventions]


class Snapshot:
    """The market as known on `day`. Nothing dated later can change it.

    Its universe is the securities with a recent close that have not left the market, in order of id, and its arrays run
    over them. Every review of that day shares it, so the arrays that it keeps are read-only.
    """

    def __init__(self, market: Market, day: date, conventions: Conventions) -> None:
        self._begin(market, day, conventions)
        prices, actions = market.prices, market.actions
        actions.validate(day)

        latest = self.closing_rows(day)
        close_day = np.append(prices.days, day_number(date.max))[latest]
        exits = actions.matching(EXITS, ALWAYS, day)
        gone = actions.security[exits][actions.day[exits] >= close_day[actions.security[exits]]]
        latest[gone], close_day[gone] = -1, day_number(date.max)

        self.securities: Ints = np.flatnonzero(latest >= 0)  # positions in the market
        self.size = len(self.securities)
        self.close_row: Ints = latest[self.securities]
        self.close_day: Ints = close_day[self.securities]
        adjustment = actions.factors(close_day, day_number(day))[self.securities]
        self.close: Floats = prices.at(self.close_row, self.securities) * adjustment
        _protect((self.securities, self.close_row, self.close_day, self.close))

    def _begin(self, market: Market, day: date, conventions: Conventions) -> None:
        self.market, self.day, self.conventions = market, day, conventions
        self.calendar, self.currency = conventions.calendar, conventions.currency
        self._memo: dict[tuple[type, Key], Any] = {}

    @cached_property
    def ids(self) -> Texts:
        return read_only(self.market.ids[self.securities])

    def on_market(self, market: Market) -> "Snapshot":
        """The same securities and closes, with the tables of a market that has the same prices."""
        other = copy.copy(self)
        other._begin(market, self.day, self.conventions)
        return other

    def remember(self, key: Key, compute: Callable[[], T]) -> T:
        """Compute something once for this snapshot, and make its arrays read-only.

        The key is a NamedTuple or frozen dataclass of the caller's own. Keys of different types never meet, whatever
        names of a user's they hold.
        """
        typed = (type(key), key)
        if typed not in self._memo:
            self._memo[typed] = compute()
            _protect(self._memo[typed])
        value: T = self._memo[typed]
        return value

    def closing_rows(self, day: date) -> Ints:
        """For every security of the market, the row of its latest close in the last few trading days to `day`."""
        first = self.calendar.shift(self.calendar.roll_back(day), 1 - self.conventions.close_within_days)
        return self.market.prices.latest_rows(first, day)

    def window(self, months: int, months_ago: int = 0) -> tuple[date, date]:
        first, after = (window_start(self.calendar, self.day, back) for back in (months + months_ago, months_ago))
        return first, min(after - ONE_DAY, self.day)

    def locate(self, ids: Texts) -> Ints:
        """Each id's place in the universe, or -1."""
        return np.append(self.places, -1)[self.market.prices.locate(ids)]

    @cached_property
    def places(self) -> Ints:
        """For each security of the market, its place in the universe, or -1."""
        places = np.full(len(self.market.ids), -1)
        places[self.securities] = np.arange(self.size)
        return read_only(places)

    def column(self, table: str, name: str) -> Values:
        return self.remember(_ColumnKey(table, name), lambda: self._column(table, name))

    def _column(self, table: str, name: str) -> Values:
        if table == "prices":
            return self.market.prices.at(self.close_row, self.securities, name)
        if (table, name) == ("securities", "currency"):
            return self.market.quotes.currencies(self.securities, self.day, self.currency)
        if table == "securities" and name in ("ticker", "issuer"):
            if not self.market.table(table).day.size:
                return self.ids  # the same array, so that what is made of it is made once
            return self.market.describe(name, self.securities, self.day)
        rows = self._rows(table)
        values = self.market.table(table).values(name, rows)
        if name == "shares_outstanding":
            values = values * self.splits_after(self.row_days(table))
        elif name in AMOUNTS:
            values = values / self.currency_changes_after(self.row_days(table))
        return values

    def currency_changes_after(self, days: Ints) -> Floats:
        """Units of the old currency per unit of today's, for each security, from its changes after a day of its own."""
        product = np.ones(self.size)
        for change in self.market.actions.currency_changes:
            changed = (self.securities == change.security) & (change.day <= day_number(self.day))
            product[changed & (day_number(ALWAYS) < days) & (days < change.day)] *= change.ratio
        return product

    def states_currency(self, table: str) -> bool:
        return states_currency(self.market.folder, table)

    @cached_property
    def statement_rates(self) -> RowRates:
        """What converts each security's row of `fundamentals`, if that table states currencies."""
        quotes, today = self.market.quotes, day_number(self.day)
        days = self.row_days("fundamentals")
        days = np.where(days == day_number(ALWAYS), today, days)
        quoted = quotes.on_days(self.securities, days, today)
        if "fx" in self.market.folder.tables:  # without rates, a market is in one currency, whichever it is
            quoted = np.where(quoted == "", self.currency, quoted)
        stated = self.column("fundamentals", "currency")
        rates = row_rates(quotes.rates, stated, quoted, days)
        rates = rates._replace(unclear=rates.unclear & (stated != self.currency))
        _protect(rates)
        return rates

    def require_statement_rates(self, needed: Mask) -> None:
        for at in np.flatnonzero(needed & np.isnan(self.statement_rates.rate))[:1]:
            row_day = self.row_days("fundamentals")[at]
            raise missing_rate(
                self.market.quotes.rates, self.statement_rates, at, "fundamentals", self.ids[at], row_day
            )

    def stated(self, table: str, name: str) -> Mask:
        """Who has a value in a column of conditions, where an empty cell otherwise reads as false."""
        if table == "prices":
            return ~np.isnan(self.column(table, name))
        return self.market.table(table).stated(name, self._rows(table))

    def row_days(self, table: str) -> Ints:
        if table == "prices":
            return self.close_day
        return self.market.table(table).days(self._rows(table))

    def _rows(self, table: str) -> Ints:
        return self.remember(_RowsKey(table), lambda: self._rows_in_force(table))

    def _rows_in_force(self, name: str) -> Ints:
        table = self.market.table(name)
        rows = table.rows_on(self.day)[self.securities]
        if name == "fundamentals":
            first, _ = self.window(self.conventions.fundamentals_within_months)
            days = table.days(rows)
            rows[(days < day_number(first)) & (days != day_number(ALWAYS))] = -1
        return rows

    def splits_after(self, days: Ints) -> Floats:
        """New shares per old, for each security, from its splits after a day of its own."""
        actions = self.market.actions
        splits = actions.splits[: actions.day[actions.splits].searchsorted(day_number(self.day), side="right")]
        if not splits.size:
            return np.ones(self.size)
        place = self.places[actions.security[splits]]
        # A count without a date is always true, so no split applies to it.
        since = np.append(np.where(days == day_number(ALWAYS), day_number(date.max), days), day_number(date.max))
        later = actions.day[splits] > since[place]
        product = np.ones(self.size)
        np.multiply.at(product, place[later], actions.ratio[splits][later])
        return product

    @cached_property
    def fx(self) -> Floats:
        return read_only(self.market.quotes.fx_on(self.securities, day_number(self.day), self.currency))

    def require_rates(self, needed: Mask, first: date) -> None:
        """Raise unless the needed securities have an exchange rate for each of their closes since `first`."""
        if self.market.quotes.all_in(self.currency):
            return
        lacking = self.remember(_MissingRatesKey(first), lambda: self._first_day_without_rate(first))
        for place in np.flatnonzero(needed & (lacking > day_number(ALWAYS)))[:1]:
            raise self.market.quotes.missing_rate(self.securities[place], lacking[place], self.currency)

    def _first_day_without_rate(self, first: date) -> Ints:
        lacking = np.where(np.isnan(self.fx), day_number(self.day), day_number(ALWAYS))
        prices, quotes, today = self.market.prices, self.market.quotes, day_number(self.day)
        rows = prices.rows(first, self.day)
        # Rates carry forward, so only a security without one at the start can have a gap.
        suspects = np.isnan(quotes.fx(self.securities, np.array([day_number(first)]), self.currency, today)[0])
        if suspects.any() and rows.start < rows.stop:
            securities = self.securities[suspects]
            gaps = np.isnan(quotes.fx(securities, prices.days[rows], self.currency, today))
            gaps &= ~np.isnan(prices.close[rows].take(securities, axis=1))
            lacking[suspects] = np.where(gaps.any(axis=0), prices.days[rows][gaps.argmax(axis=0)], lacking[suspects])
        return lacking

    @cached_property
    def market_cap_source(self) -> tuple[str, str] | None:
        return market_cap_source(self.market.folder.catalog)

    @cached_property
    def market_cap(self) -> Floats:
        if self.market_cap_source is None:
            return read_only(np.full(self.size, np.nan))
        values = self.column(*self.market_cap_source)
        table, column = self.market_cap_source
        if column == "market_cap" and self.states_currency(table):
            self.require_statement_rates(~np.isnan(values))
            values = values * self.statement_rates.rate
        size = values * self.fx if column == "market_cap" else self.close * values * self.fx
        return read_only(np.where(size > 0, size, np.nan))

    @cached_property
    def share_rows(self) -> ShareRows:
        rows = share_rows(self.market, self.securities, self.day)
        _protect(rows)
        return rows

    @cached_property
    def float_problem(self) -> str | None:
        """Why float shares cannot be worked out, if they cannot."""
        return float_problem(self.market, self.share_rows, self.securities)

    @cached_property
    def float_shares(self) -> Floats:
        """The listing's own shares, or else the company's, times its free float, scaled by later splits."""
        if self.float_problem:
            raise DataError(self.float_problem)
        rows, source = self.share_rows, self.market_cap_source
        shares = np.where(np.isnan(rows.class_shares), rows.shares_outstanding, rows.class_shares)
        shares = shares * self.splits_after(rows.day)
        if source and source[0] != "shares" and source[1] == "shares_outstanding":
            shares = np.where(np.isnan(shares), self.column(*source), shares)
        shares = np.where(np.isnan(rows.free_float), shares, shares * rows.free_float)
        return read_only(np.where(shares > 0, shares, np.nan))

    @cached_property
    def float_market_cap(self) -> Floats:
        """In the index's currency. Without a share count, the free float applies to a stated market cap."""
        size, rows = self.close * self.float_shares * self.fx, self.share_rows
        if self.market_cap_source and self.market_cap_source[1] == "market_cap":
            has_no_count = np.isnan(rows.class_shares) & np.isnan(rows.shares_outstanding)
            size = np.where(has_no_count, self.market_cap * np.nan_to_num(rows.free_float, nan=1), size)
        return read_only(np.where(size > 0, size, np.nan))

    def members(self, index: str) -> tuple[Mask, Floats] | None:
        """Who of the universe is on an index's list in `memberships`, and their weights if it has any."""
        listed = self.remember(_MembersKey(index), lambda: self.market.membership(index, self.day))
        if listed is None:
            return None
        dated, securities, weights = listed
        member, weight = np.zeros(len(self.market.ids), bool), np.full(len(self.market.ids), np.nan)
        member[securities], weight[securities] = True, weights
        member, weight = member[self.securities], weight[self.securities]
        blank = member & np.isnan(weight)
        if blank.any() and (blank != member).any():
            where = self.market.folder.locate("memberships", {"date": dated, "index": index, "id": self.ids[blank][0]})
            raise DataError(
                f"{where}: {self.ids[blank][0]} has no weight in {index}, though other members have. "
                "Give every member a weight, or none to weigh them by size."
            )
        return member, weight

    @cached_property
    def split_adjusted(self) -> Mask:
        """Whose close was imported as already adjusted for splits."""
        if ADJUSTED_TO not in self.market.prices.panels:
            return read_only(np.zeros(self.size, bool))
        return read_only(~np.isnan(self.column("prices", ADJUSTED_TO)))

    @property
    def first_priced_day(self) -> date:
        return to_date(self.market.prices.days[0])

    def history_starts_after(self, first: date, grace: int) -> bool:
        """A few days' grace lets a window open on a holiday of the data's own exchanges."""
        return self.first_priced_day > self.calendar.roll_forward(first) + timedelta(grace)

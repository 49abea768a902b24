"""Corporate actions, and how they adjust a previous close."""

import math
from collections.abc import Iterator, Sequence
from datetime import date
from functools import cached_property
from typing import NamedTuple

import numpy as np
import polars as pl

from indexctl.errors import DataError
from indexctl.market.action_types import ACTION_TYPES, ADJUSTING, CURRENCY_CHANGE, Adjustment, Exit
from indexctl.market.arrays import Floats, Ints, Mask, Texts, day_number, to_date
from indexctl.market.faults import faults
from indexctl.market.folder import DataFolder
from indexctl.market.prices import Prices
from indexctl.market.quotes import Quotes
from indexctl.market.row_currency import RowRates, missing_rate, row_rates
from indexctl.market.schema import ALWAYS
from indexctl.market.tables import Rows, as_array, positions, reject_faults, without_repeats

_TYPE_NAMES = np.array(list(ACTION_TYPES), object)
_KEPT_SPANS = 128  # more than a night replays for each of its indexes


class Action(NamedTuple):
    """A row of `actions`, or a like event. Securities are positions in the market's arrays."""

    day: int
    security: int
    type: str
    amount: float = math.nan
    ratio: float = math.nan
    other: int = -1


class Span(NamedTuple):
    """The actions of some days in a row, and the securities that they could bring into an index."""

    actions: Sequence[Action]
    others: frozenset[int]


class Adjustments(NamedTuple):
    """For each action that adjusts a price: adjusted close ÷ close, or NaN if there is none."""

    day: Ints
    security: Ints
    factor: Floats
    impossible: Mask  # it would leave nothing; any other NaN is for lack of an exchange rate
    actions: list[Action]
    prices: list[float]


def adjusted_close(close: float, action: Action) -> float:
    """The previous close as it stands after an action; at or below zero if the action is impossible."""
    if action.type == CURRENCY_CHANGE:
        return close / action.ratio
    kind = ACTION_TYPES[action.type]
    assert isinstance(kind, Adjustment)
    return kind.adjusted_close(close, action.amount, action.ratio)


class Actions:
    """The actions of securities that have prices, in the order in which they apply."""

    def __init__(self, folder: DataFolder, prices: Prices, known: pl.Enum, rows: Rows, quotes: Quotes) -> None:
        self._folder, self._prices, self._quotes = folder, prices, quotes
        self.repeats, self._clashes = rows.repeats, rows.announced_clashes
        self.currency_changes = [
            Action(change.day, change.security, CURRENCY_CHANGE, ratio=quotes.old_per_new(change))
            for change in quotes.changes
        ]
        self._faulty = rows.frame.filter(pl.any_horizontal(test for test, _ in faults("actions", rows.frame.columns)))
        frame = rows.frame.with_columns(
            code=positions(rows.frame["type"], pl.Enum(list(ACTION_TYPES))), security=positions(rows.frame["id"], known)
        )
        self.frame = frame.filter(pl.col("security") >= 0, pl.col("code") >= 0).sort(
            "date", "code", "security", "other_id"
        )
        self.day = as_array(self.frame["date"])
        self.security = self.frame["security"].to_numpy()
        self._stated_amount, self.ratio = as_array(self.frame["amount"]), as_array(self.frame["ratio"])
        self._currency: Texts | None = None  # of each amount, if the table says
        self.amount = self._stated_amount  # in the currency of the quote
        self._rates: RowRates | None = None
        if "currency" in self.frame.columns:
            self._currency = np.where(self.amount > 0, as_array(self.frame["currency"]), "")
            self._rates = self._row_rates(self._currency, np.arange(len(self.day)), self.day)
            self.amount = self._stated_amount * self._rates.rate
        self._code = self.frame["code"].to_numpy()
        self.other = positions(self.frame["other_id"], known)
        self._spans: dict[tuple[int, int], Span] = {}

    def _row_rates(self, currency: Texts, rows: Ints, known: Ints | int) -> RowRates:
        quoted = self._quotes.on_days(self.security[rows], self.day[rows], known)
        return row_rates(self._quotes.rates, currency[rows], quoted, self.day[rows])

    def _require_rates(self, rates: RowRates, rows: Ints, until: date) -> None:
        for at in np.flatnonzero(np.isnan(rates.rate) & (rates.days <= day_number(until)))[:1]:
            security = self._prices.ids[self.security[rows[at]]]
            raise missing_rate(self._quotes.rates, rates, at, "actions", security, rates.days[at])

    def amounts_as_known(self, chosen: Mask, day: date) -> Floats:
        """Some amounts in their quotes' currencies, which `securities` may have stated only after the ex-date."""
        if self._currency is None:
            return self.amount[chosen]
        rows = np.flatnonzero(chosen)
        rates = self._row_rates(self._currency, rows, day_number(day))
        self._require_rates(rates, rows, day)
        return self._stated_amount[rows] * rates.rate

    def as_announced(self, events: list[Action], day: date) -> list[Action]:
        """Events after a day, with any amount in another currency at that day's rates, as its own are not yet known."""
        if self._rates is None or not events:
            return events
        today = day_number(day)
        rows = np.flatnonzero((self.day > today) & (self.day <= max(event.day for event in events)))
        stated, quoted = self._rates.stated[rows], self._rates.quoted[rows]
        rates = row_rates(self._quotes.rates, stated, quoted, np.full(len(rows), today))
        amounts = {
            (each.day, each.security, each.type, each.other): float(amount)
            for each, amount in zip(self.each(rows), self._stated_amount[rows] * rates.rate, strict=True)
            if not math.isnan(amount)
        }
        return [
            each._replace(amount=amounts.get((each.day, each.security, each.type, each.other), each.amount))
            for each in events
        ]

    def unclear_currencies(self, first: date, last: date) -> list[tuple[int, str]]:
        """The security and stated currency of each action of these dates whose amount is taken as it stands."""
        if self._rates is None:
            return []
        chosen = self._rates.unclear & self.matching(tuple(ACTION_TYPES), first, last)
        return list(zip(self.security[chosen].tolist(), self._rates.stated[chosen].tolist(), strict=True))

    def validate(self, until: date) -> None:
        """Raise on a faulty row dated up to a day. Later rows are not yet known."""
        if self._faulty.height:
            reject_faults(self._folder, "actions", self._faulty.filter(pl.col("date") <= until))
        if self._clashes is not None:
            without_repeats(self._folder, "actions", self._clashes, until)
        if self._rates is not None:
            self._require_rates(self._rates, np.arange(len(self.day)), until)

    def wiped_out(self, since: Ints, until: Ints | int) -> Mask:
        """For each security, whether it left at zero from one day to another. Its later closes are of new shares."""
        rows = self._exits_at_zero
        security, day = self.security[rows], self.day[rows]
        limit = until if isinstance(until, int) else until[security]
        found = np.zeros(len(since), bool)
        found[security[(since[security] <= day) & (day <= limit)]] = True
        return found

    @cached_property
    def _exits_at_zero(self) -> Ints:
        # A merger's amount is only its cash, which is zero when it is paid in shares.
        types = tuple(name for name, kind in ACTION_TYPES.items() if isinstance(kind, Exit))
        return np.flatnonzero(self.matching(types, date.min, date.max) & (self.amount == 0))

    @cached_property
    def splits(self) -> Ints:
        """The rows of all splits."""
        return np.flatnonzero(self.matching(("split",), ALWAYS, date.max))

    def matching(self, types: tuple[str, ...], first: date, last: date) -> Mask:
        wanted = np.array([name in types for name in ACTION_TYPES])
        chosen: Mask = wanted[self._code] & (self.day >= day_number(first)) & (self.day <= day_number(last))
        return chosen

    def each(self, chosen: Mask | Ints) -> Iterator[Action]:
        types = _TYPE_NAMES[self._code[chosen]]
        columns = (self.day[chosen], self.security[chosen], types, self.amount[chosen], self.ratio[chosen])
        return map(Action, *(column.tolist() for column in (*columns, self.other[chosen])))

    def span(self, first: int, last: int) -> Span:
        """The actions dated from one day to another, both included. Every index that passes those days shares them."""
        if (first, last) not in self._spans:
            if len(self._spans) >= _KEPT_SPANS:
                del self._spans[next(iter(self._spans))]
            start, stop = self.day.searchsorted([first, last + 1]).tolist()
            found = list(self.each(np.arange(start, stop))) if start < stop else []
            self._spans[first, last] = Span(found, frozenset(action.other for action in found))
        return self._spans[first, last]

    @cached_property
    def adjustments(self) -> Adjustments:
        """Each action works on the last close before it, as any earlier action since that close has left it."""
        prices = self._prices
        found: list[Action] = []
        before: list[float] = []
        factors: list[float] = []
        carried: dict[int, tuple[int, float]] = {}
        if prices.days.size:
            dated = self.each(self.matching(ADJUSTING, to_date(prices.days[0]), date.max))
            for action in sorted([*self.currency_changes, *dated], key=lambda action: action.day):
                row = prices.row_before(action.security, action.day)
                if row < 0:
                    continue
                last_row, close = carried.get(action.security, (-1, math.nan))
                if last_row != row:
                    close = float(prices.close[row, action.security])
                after = adjusted_close(close, action) if not action.ratio <= 0 else math.nan
                carried[action.security] = (row, after if after > 0 else close)
                found.append(action)
                before.append(close)
                factors.append(after / close if after > 0 else math.nan)
        days = np.array([action.day for action in found], np.int64)
        securities = np.array([action.security for action in found], np.int64)
        impossible = np.isnan(factors) & np.array([action.type != CURRENCY_CHANGE for action in found], bool)
        return Adjustments(days, securities, np.array(factors), impossible, found, before)

    def factors(self, after: Ints, until: Ints | int) -> Floats:
        """For each security, what its actions dated after one day and up to another multiply a price by."""
        known = self.adjustments
        limit = until if isinstance(until, int) else until[known.security]
        inside = np.flatnonzero((known.day > after[known.security]) & (known.day <= limit))
        if (impossible := inside[known.impossible[inside]]).size:
            raise self.too_large(known.actions[impossible[0]], known.prices[impossible[0]])
        product = np.ones(len(after))
        np.multiply.at(product, known.security[inside], known.factor[inside])
        return product

    def too_large(self, action: Action, close: float) -> DataError:
        match = {"date": to_date(action.day), "id": self._prices.ids[action.security], "type": action.type}
        return DataError(
            f"{self._folder.locate('actions', match)}: the {action.type} of {match['id']} on {match['date']} is "
            f"{action.amount:g} a share, at or above its previous close of {close:g}. "
            "Correct the amount (per share, after any split that day), or record a delisting."
        )

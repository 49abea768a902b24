"""A stretch of a market's history in memory, shared by every review and calculation that falls inside it.

No result may depend on how much more than it needs is loaded: each reader bounds its own look-back.
"""

import copy
from bisect import bisect_right
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from datetime import date
from functools import cached_property
from itertools import accumulate
from typing import Any, ClassVar, NamedTuple, Protocol, TypeVar

import numpy as np
import polars as pl

from indexctl.errors import DataError
from indexctl.market.actions import Actions
from indexctl.market.arrays import Floats, Ints, Texts, day_number, texts
from indexctl.market.folder import DataFolder
from indexctl.market.fx import Rates
from indexctl.market.overrides import Override, read_overrides
from indexctl.market.prices import Prices, spread_prices
from indexctl.market.quotes import Quotes
from indexctl.market.reading import NOTICE, Extent, Reading, is_long
from indexctl.market.tables import DatedTable, Rows, as_array, checked_rows, positions, read_rows

T = TypeVar("T")


class _AnyNamedTuple(Protocol):
    def _asdict(self) -> dict[str, Any]: ...


class _AnyDataclass(Protocol):
    __dataclass_fields__: ClassVar[dict[str, Any]]


Key = _AnyNamedTuple | _AnyDataclass  # of a cache: never a bare tuple or text, which a user's names could imitate


class _CommitteeCloses(NamedTuple):
    overrides: tuple[Override, ...]


class _TableKey(NamedTuple):
    table: str
    columns: tuple[str, ...]


class _ListsKey(NamedTuple):
    index_name: str


class _Lists(NamedTuple):
    """One index's rows of `memberships` in order of date. The list of each date runs from its start to the next."""

    dates: list[date]
    starts: list[int]
    security: Ints
    weight: Floats


class Market:
    """The tables of a data folder over an extent, as arrays by day and security.

    A security's position is its place in `ids`, which are sorted. `ids` given here are added to the extent's.
    """

    def __init__(self, reading: Reading, ids: frozenset[str] = frozenset()) -> None:
        self._reading, self.folder, self.extent = reading, reading.folder, reading.extent
        closes, self._actions = reading.take("prices"), self._rows("actions")
        # An announced spin-off's child has no prices yet, and a halted holding may have none any more.
        others = self._actions.frame["other_id"].drop_nulls()
        others = pl.concat([others.filter(others != ""), pl.Series(list(ids | self.extent.ids), dtype=pl.String)])
        self.prices: Prices = spread_prices(self.folder, closes, others)
        self._vendor_prices = self.prices  # `seen_by` changes only the others
        self.ids = self.prices.ids
        self.known = pl.Enum(pl.Series(self.ids.tolist(), dtype=pl.String))
        self._memo: dict[tuple[type, Key], Any] = {}
        self._tables: dict[str, DatedTable] = {}

    @cached_property
    def actions(self) -> Actions:
        return Actions(self.folder, self.prices, self.known, self._actions, self.quotes)

    @cached_property
    def quotes(self) -> Quotes:
        return Quotes(self.table("securities"), self.ids, Rates(self.folder, self.extent.last))

    def _rows(self, table: str) -> Rows:
        return checked_rows(self.folder, table, self._reading.take(table), self.extent.last)

    def remember(self, key: Key, compute: Callable[[], T]) -> T:
        """A result that depends only on this market, worked out once for all who share it."""
        typed = (type(key), key)  # named tuples of two types are equal if their fields are
        if typed not in self._memo:
            self._memo[typed] = compute()
        value: T = self._memo[typed]
        return value

    def knows(self, ids: frozenset[str]) -> bool:
        return not ids or self.prices.position.keys() >= ids

    def table(self, name: str) -> DatedTable:
        if name not in self._tables:
            self._tables[name] = DatedTable(self._rows(name), self.known)
        return self._tables[name]

    def table_with(self, name: str, columns: list[str]) -> DatedTable:
        """A table that has these columns. It is read again if the extent lacks one."""
        if set(columns) <= set(self.extent.of(name)):
            return self.table(name)

        def read() -> DatedTable:
            frame = self._reading.read(name, columns)
            return DatedTable(checked_rows(self.folder, name, frame, self.extent.last), self.known)

        return self.remember(_TableKey(name, tuple(columns)), read)

    def beside(self, extent: Extent) -> "Market":
        """A market with these prices and securities, which reads other tables over another extent when asked."""
        other = copy.copy(self)
        other.extent, other._reading = extent, self._reading.on_demand(extent)
        other._memo, other._tables = {}, {"securities": self.table("securities")}
        other.quotes = self.quotes
        if any(table == "actions" for table, _ in extent.histories):
            other.actions = Actions(self.folder, self.prices, self.known, other._rows("actions"), self.quotes)
        return other

    def prices_with_volume(self, first: date, last: date) -> Prices:
        """Closes and volumes that cover some days, without the committee's closes. They are read if need be."""
        extent = Extent(first, last, frozenset({("prices", "volume")}))
        if self.extent.covers(extent):
            return self._vendor_prices
        return spread_prices(self.folder, self._reading.on_demand(extent).take("prices"), pl.Series(dtype=pl.String))

    def describe(self, column: str, securities: Ints, day: date) -> Texts:
        """A text column of `securities` on a day. The ticker and issuer default to the id."""
        table = self.table("securities")
        if not table.day.size:
            return self.ids[securities] if column in ("ticker", "issuer") else texts(len(securities))
        values = table.values(column, table.rows_on(day)[securities])
        return np.where(values == "", self.ids[securities], values) if column in ("ticker", "issuer") else values

    def membership(self, index: str, day: date) -> tuple[date, Ints, Floats] | None:
        """A list's date, members and weights as of a day."""
        lists = self._lists(index)
        count = bisect_right(lists.dates, day)
        if not count:
            return None
        rows = slice(lists.starts[count - 1], lists.starts[count])
        members, weights = lists.security[rows], lists.weight[rows]
        return lists.dates[count - 1], members[members >= 0], weights[members >= 0]

    def list_dates(self, index: str) -> Sequence[date]:
        return self._lists(index).dates

    def _lists(self, index: str) -> _Lists:
        def arrange() -> _Lists:
            frame = self._memberships.filter(pl.col("index") == index)
            if not frame["date"].is_sorted():
                frame = frame.sort("date", maintain_order=True)
            dates, lengths = frame["date"].rle().struct.unnest().select("value", "len")
            starts = [0, *accumulate(lengths)]
            return _Lists(dates.to_list(), starts, positions(frame["id"], self.known), as_array(frame["weight"]))

        return self.remember(_ListsKey(index), arrange)

    @cached_property
    def _memberships(self) -> pl.DataFrame:
        return read_rows(self.folder, "memberships", ["weight"], self.extent.last).frame

    @cached_property
    def withholding(self) -> dict[str, list[tuple[int, float]]]:
        """By country, each rate and the day from which it holds."""
        frame = read_rows(self.folder, "withholding", ["rate"], self.extent.last + NOTICE).frame.sort("date")
        rates: dict[str, list[tuple[int, float]]] = {}
        for day, country, rate in frame.select("date", "country", "rate").iter_rows():
            rates.setdefault(country, []).append((day_number(day), rate))
        return rates

    def overrides(self, index: str) -> list[Override]:
        return [override for override in self._overrides if override.is_for(index)]

    @cached_property
    def _overrides(self) -> list[Override]:
        return read_overrides(self.folder, self.extent.last + NOTICE)

    def seen_by(self, index: str) -> "Market":
        """This market with the closes that an index's committee has set."""
        first, last = self.extent.first, self.extent.last
        closes = tuple(o for o in self.overrides(index) if o.action == "price" and first <= o.date <= last)
        if not closes:
            return self
        return self.remember(_CommitteeCloses(closes), lambda: self._with_closes(closes))

    def _with_closes(self, overrides: Iterable[Override]) -> "Market":
        close = self.prices.close.copy()
        for override in overrides:
            rows = self.prices.rows(override.date, override.date)
            if override.id not in self.prices.position or rows.start == rows.stop:
                where = self.folder.locate("overrides", {"date": override.date, "id": override.id, "action": "price"})
                raise DataError(
                    f"{where}: cannot set the close of {override.id} on {override.date}, as the prices have no such "
                    "security or day. Give an id (not a ticker) and a trading day."
                )
            close[rows, self.prices.position[override.id]] = override.value
        patched = copy.copy(self)
        patched.prices = replace(self.prices, panels={**self.prices.panels, "close": close})
        patched._memo = {}
        patched.__dict__.pop("actions", None)
        return patched

    def repeats(self, tables: Iterable[str], first: date, last: date) -> list[str]:
        """A warning for each table in which rows of these dates stand twice."""
        found = {name: self.table(name).repeats for name in sorted(tables) if name != "prices"}
        found |= {"prices": self.prices.repeats, "actions": self.actions.repeats}
        warnings = []
        for name, rows in found.items():
            if rows.height:
                is_cut = name in ("prices", "actions") or is_long(self.folder, name)
                rows = rows.filter(pl.col("date").is_between(first if is_cut else date.min, last)).sort("date", "id")
            if rows.height:
                warnings.append(
                    f"The table {name} repeats {rows.height:,} of its rows exactly, such as that of {rows['id'][0]}; "
                    "each counts once. Remove the repeats."
                )
        return warnings


class MarketCache:
    """Hands out a market that covers an extent, reading again only when the last one does not."""

    def __init__(self, folder: DataFolder, started: Reading | None = None) -> None:
        self.folder, self._started = folder, started
        self._market: Market | None = None
        self._unreadable: set[Extent] = set()

    def prepare(self, wide: Extent | None, own: Extent) -> None:
        """Read once for several jobs; but bad rows that only the others need must not stop this one."""
        if wide and wide not in self._unreadable:
            try:
                self.covering(wide | own)
                return
            except DataError:
                self._unreadable.add(wide)
        self.covering(own)

    def covering(self, extent: Extent) -> Market:
        market = self._market
        if market is None or not market.extent.covers(extent) or not market.knows(extent.ids):
            reading, market, self._market, self._started = self._started, None, None, None  # frees the old one first
            if reading is None or not reading.extent.covers(extent):
                reading = Reading(self.folder, extent)
            self._market = market = Market(reading, extent.ids)
        return market

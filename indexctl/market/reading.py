"""Reading the part of each table that a job needs, in the background.

Nothing here imports numpy, so that a command can start reading while it still imports the engine.
"""

import copy
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass
from datetime import date, timedelta

import polars as pl

from indexctl.market.action_types import ACTION_TYPES, DIVIDENDS, SPLITS
from indexctl.market.adjusted import as_paid
from indexctl.market.folder import DataFolder
from indexctl.market.parts import DTYPES
from indexctl.market.schema import ADJUSTED_TO, TABLES, VOLUME_ADJUSTED_TO, table_schema

# How far past the last price announced events are read, for the next day's opening files.
NOTICE = timedelta(days=21)
_LONG_TABLE = 200_000  # rows; a shorter table is read, and checked, whole


@dataclass(frozen=True)
class Extent:
    """The dates and the (table, column) pairs that a job reads.

    `ids` are securities that an index names, for which the market makes room even if they have no close in those dates.
    `histories` are tables that are read from an earlier day than the prices, each with that day. Of `actions`, that
    means the regular dividends.
    """

    first: date
    last: date
    columns: frozenset[tuple[str, str]] = frozenset()
    ids: frozenset[str] = frozenset()
    histories: frozenset[tuple[str, date]] = frozenset()

    def __or__(self, other: "Extent") -> "Extent":
        first, last = min(self.first, other.first), max(self.last, other.last)
        return Extent(first, last, self.columns | other.columns, self.ids | other.ids, self.histories | other.histories)

    def covers(self, other: "Extent") -> bool:
        """Whether it reads all the rows and columns that another does."""
        if any(self.start_of(table) > day for table, day in other.histories):
            return False
        return self.first <= other.first and self.last >= other.last and self.columns >= other.columns

    def start_of(self, table: str) -> date:
        return min([self.first, *(day for name, day in self.histories if name == table)])

    def of(self, table: str) -> list[str]:
        return sorted(column for name, column in self.columns if name == table)


class Reading:
    """Starts on every table of an extent at once. An error surfaces only when its table is asked for."""

    def __init__(self, folder: DataFolder, extent: Extent) -> None:
        self.folder, self.extent = folder, extent
        _ = folder.catalog  # read here, before threads share it
        reader = ThreadPoolExecutor(1)
        self._frames: dict[str, Future[pl.DataFrame]] = {
            table: reader.submit(self._read, table)
            for table in dict.fromkeys(["prices", "actions", "securities", *sorted(t for t, _ in extent.columns)])
        }
        reader.shutdown(wait=False)

    def on_demand(self, extent: Extent) -> "Reading":
        """A reading of another extent that starts on no table until it is asked for."""
        other = copy.copy(self)
        other.extent, other._frames = extent, {}
        return other

    def take(self, table: str) -> pl.DataFrame:
        started = self._frames.pop(table, None)
        return started.result() if started else self._read(table)

    def _read(self, table: str) -> pl.DataFrame:
        return self.read(table, self.extent.of(table))

    def read(self, table: str, columns: list[str]) -> pl.DataFrame:
        """Read some columns of a table now, over the extent's dates."""
        folder, first, last = self.folder, self.extent.first, self.extent.last
        if table == "prices":
            folder.require(table, columns)
            marks = [name for name in (ADJUSTED_TO, VOLUME_ADJUSTED_TO) if name in folder.columns(table)]
            names = dict.fromkeys(["date", "id", "close", *columns, *marks])
            coded = pl.col("id").cast(pl.Categorical(pl.Categories.random()))
            return folder.collect(table, folder.scan(table, list(names), first, last).with_columns(coded))
        if states_currency(folder, table):
            columns = [*columns, "currency"]
        if table == "actions":
            # Older splits still scale share counts, and an unknown type might be a split.
            short_lived = [name for name in ACTION_TYPES if name not in SPLITS]
            needed = (pl.col("date") >= first) | ~pl.col("type").is_in(short_lived)
            needed |= pl.col("type").is_in(DIVIDENDS) & (pl.col("date") >= self.extent.start_of(table))
            marks = [ADJUSTED_TO] if ADJUSTED_TO in folder.columns(table) else []
            rows = query(folder, table, ["amount", "ratio", *marks, *columns], last + NOTICE)
            actions = folder.collect(table, rows.filter(needed.fill_null(True)))
            return as_paid(folder, actions) if marks else actions
        if table == "securities":
            columns, last = [*TABLES[table].columns, *columns], last + NOTICE
        rows = query(folder, table, columns, last)
        if is_long(folder, table):
            first = self.extent.start_of(table)
            old = query(folder, table, columns, first - timedelta(1)).drop_nulls("date")
            in_force = folder.collect(table, old.group_by("id").agg(pl.max("date")))
            since = in_force["date"].min() or first  # a table may start after the extent does
            old = old.filter(pl.col("date") >= since).join(in_force.lazy(), on=["id", "date"], how="semi")
            rows = pl.concat([old, folder.scan(table, rows.collect_schema().names(), first, last)])
        return folder.collect(table, rows)


def states_currency(folder: DataFolder, table: str) -> bool:
    """Whether a table's rows say what currency their amounts are in."""
    return table in ("actions", "fundamentals") and folder.columns(table).get("currency") == "text"


def is_long(folder: DataFolder, table: str) -> bool:
    """Whether, of the rows before an extent, only each security's latest is read."""
    return table != "fundamentals" and "date" in folder.columns(table) and folder.height(table) > _LONG_TABLE


def query(folder: DataFolder, table: str, columns: list[str], last: date | None) -> pl.LazyFrame:
    """A table's key and some of its columns, up to a day. A table that is absent has no rows."""
    schema = table_schema(table, folder.columns(table))
    names = list(dict.fromkeys([*schema.key, *columns]))
    if table in folder.tables:
        return folder.scan(table, names, None, last)
    return pl.LazyFrame(schema={name: DTYPES[schema.columns[name]] for name in names})

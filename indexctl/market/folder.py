"""A data folder: its tables read as frames of text, numbers, dates and conditions, whatever wrote them."""

import hashlib
from collections.abc import Mapping, Sequence
from datetime import date, timedelta
from functools import cached_property
from pathlib import Path

import polars as pl

from indexctl.errors import DataError
from indexctl.market.listing import Listing
from indexctl.market.object_store import is_remote
from indexctl.market.parts import DTYPES, ROW, Part, rows_between, typed_column
from indexctl.market.schema import ALWAYS, NOT_BY_SECURITY, SERIES, SERIES_TABLE, TABLES, Kind, table_schema
from indexctl.market.table_files import TableFiles
from indexctl.tabular.zones import is_utc, refuse_shifted_midnights
from indexctl.words import listed, suggest


class DataFolder(TableFiles):
    """The tables of a folder on disk or in S3.

    Whatever types a file stores, a column is served as text, a number, a date or a condition.
    """

    def __init__(self, location: str | Path, listing: Listing | None = None) -> None:
        super().__init__(location, listing)
        self._zones_checked: set[str] = set()
        self._first_price_dates: dict[date, date | None] = {}
        self._list_changes: dict[str, tuple[date, ...]] | None = None

    @cached_property
    def catalog(self) -> dict[str, dict[str, Kind]]:
        """By table, the columns that formulas can name."""
        self.require("prices")
        tables = {name: self.columns(name) for name in self.tables if name not in NOT_BY_SECURITY}
        return {
            name: {column: kind for column, kind in columns.items() if kind != "date" and column != "id"}
            for name, columns in tables.items()
            if "id" in columns or name in TABLES
        }

    def require(self, table: str, columns: Sequence[str] = ()) -> None:
        """Raise unless the table exists, with its required columns and with these."""
        if table not in self.tables:
            message = (
                f"{self.location} has no table '{table}' ({table}.parquet, or a folder {table}/ of Parquet files). "
                f"Add it with: indexctl import FILE --table {table} --data {self.location}"
            )
            if not self.tables:
                message += f", or write a made-up market with: indexctl sample {self.location}"
            raise DataError(message)
        have = self.columns(table)
        required = table_schema(table, have).required
        gaps = [(self.where(table), name) for name in columns if name not in have]
        for part in self._sample_of(table):
            absent = [name for name in required if name not in part.stored and name not in part.partition]
            gaps += [(f"{self.location}/{part.files[0]}", name) for name in absent]
        if gaps:
            where, name = gaps[0]
            hint = suggest(name, set(have) - set(table_schema(table).columns)) or "Add it, or import the table again."
            raise DataError(f"{where} has no column '{name}'; the table has {listed(have, 20)}. {hint}")

    def scan(self, table: str, columns: Sequence[str], first: date | None, last: date | None) -> pl.LazyFrame:
        """The given columns of the rows dated from `first` to `last`. A column that the table lacks is empty."""
        parts = self._parts_between(table, first, last) if table in self.tables else []
        self.require(table)
        self._check_zones(table)
        kinds = {**table_schema(table).columns, **self.columns(table)}
        scans = [pl.LazyFrame(schema={name: DTYPES[kinds[name]] for name in columns})]
        for part in parts:
            day = part.partition.get("date", "")[:10]
            if day[4:5] == "-" and not (first or date.min).isoformat() <= day <= (last or date.max).isoformat():
                continue
            rows = rows_between(self._open(part), part, first, last)
            scans.append(rows.select(typed_column(part, name, kinds[name]) for name in columns))
        return scans[-1] if len(scans) <= 2 else pl.concat(scans[1:])

    def _check_zones(self, table: str) -> None:
        if table in self._zones_checked:
            return
        # The verdict must not depend on the window, so timestamps in UTC have every file opened.
        has_utc = any("date" in part.stored and is_utc(part.stored["date"].dtype) for part in self._sample_of(table))
        for part in self._parts_of(table) if has_utc else ():
            if "date" in part.stored and is_utc(part.stored["date"].dtype):
                stamps = self.collect(table, self._open(part).select(pl.col(part.stored["date"].name).unique()))
                refuse_shifted_midnights(stamps.to_series(), self.where(table))
        self._zones_checked.add(table)

    def height(self, table: str) -> int:
        return sum(self.collect(table, self._open(part).select(pl.len())).item() for part in self._parts_of(table))

    def first_price_date(self, since: date) -> date | None:
        """The first date of `prices` from a day on. It is usually near, so the nearest rows are read first."""
        if since not in self._first_price_dates:
            for until in (since + timedelta(45), None):
                first = self.collect("prices", self.scan("prices", ["date"], since, until).min()).item()
                if first is not None:
                    break
            self._first_price_dates[since] = first
        return self._first_price_dates[since]

    def last_date(self, table: str) -> date | None:
        latest: date | None = self.collect(table, self.scan(table, ["date"], None, None).max()).item()
        return latest

    @cached_property
    def list_names(self) -> list[str]:
        """The lists in `memberships`."""
        if "memberships" not in self.tables:
            return []
        names = self.scan("memberships", ["index"], None, None).drop_nulls().unique().sort("index")
        return self.collect("memberships", names).to_series().to_list()

    def list_changes(self) -> dict[str, tuple[date, ...]]:
        """For each list in `memberships`, the dates on which its members or their weights differ from before."""
        if self._list_changes is None:
            self._list_changes = {}
            if "memberships" in self.tables:
                rows = self.scan("memberships", ["index", "date", "id", "weight"], None, None).unique().sort("id")
                lists = rows.group_by("index", pl.col("date").fill_null(ALWAYS)).agg(members=pl.struct("id", "weight"))
                frame = self.collect("memberships", lists.drop_nulls("index").sort("index", "date"))
                for (name,), dated in frame.partition_by("index", as_dict=True).items():
                    changed = dated["members"].ne_missing(dated["members"].shift())
                    self._list_changes[str(name)] = tuple(dated["date"].filter(changed))
        return self._list_changes

    @cached_property
    def series_names(self) -> list[str]:
        """The names in the standard table `series`."""
        if table_schema(SERIES, self.columns(SERIES)) is not SERIES_TABLE:
            return []
        names = self.scan(SERIES, ["name"], None, None).drop_nulls().unique().sort("name")
        return self.collect(SERIES, names).to_series().to_list()

    def content_key(self) -> str:
        """A hash that changes whenever any table does."""
        key = hashlib.sha256()
        for table, files in sorted(self.tables.items()):
            if is_remote(self.location):
                for part in self._parts_of(table):
                    hashes = self._open(part).select(pl.struct(pl.all()).hash().sum())
                    key.update(f"{part.files}{self.collect(table, hashes).item()}".encode())
            else:
                for file in files:
                    with self._reading(file) as path, Path(path).open("rb") as content:
                        key.update(file.encode() + hashlib.file_digest(content, "sha256").digest())
        return key.hexdigest()

    def locate(self, table: str, match: Mapping[str, object]) -> str:
        """The files and row numbers of the rows with these values. It reads the table again, so it is for errors."""
        kinds = self.columns(table)
        tests = [pl.col(name).eq_missing(pl.lit(value)) for name, value in match.items() if name in kinds]
        places = []
        for part in self._parts_of(table):
            for file in part.files:
                typed = (typed_column(part, name, kinds[name]) for name in match if name in kinds)
                rows = self._numbered(part, file).select(ROW, *typed)
                if numbers := rows.filter(*tests).select(ROW).collect().to_series().to_list():
                    noun = "rows" if len(numbers) > 1 else "row"
                    places.append(f"{self.location}/{file}, {noun} {listed(numbers, 3)}")
        return "; ".join(places[:3]) or self.where(table)

    def numbered(self, table: str, columns: Sequence[str]) -> pl.DataFrame:
        """Every row, with the file that holds it in `_file` and its number there in `_row`."""
        self.require(table)
        self._check_zones(table)
        kinds = {**table_schema(table).columns, **self.columns(table)}
        files = pl.Enum([f"{self.location}/{file}" for file in self.tables[table]])
        scans = [
            self._numbered(part, file).select(
                *(typed_column(part, name, kinds[name]) for name in columns),
                pl.col(ROW).cast(pl.UInt32),
                _file=pl.lit(f"{self.location}/{file}", files),
            )
            for part in self._parts_of(table)
            for file in part.files
        ]
        return self.collect(table, pl.concat(scans))

    def _numbered(self, part: Part, file: str) -> pl.LazyFrame:
        rows = self._open(part, file)
        return rows if part.frame is not None else rows.with_row_index(ROW, offset=1)

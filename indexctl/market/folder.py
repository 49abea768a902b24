"""A data folder: its tables read as frames of text, numbers, dates and conditions, whatever wrote them."""

import hashlib
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from datetime import date, timedelta
from functools import cached_property
from pathlib import Path
from typing import NamedTuple
from urllib.parse import unquote

import polars as pl

from indexctl.errors import DataError
from indexctl.market.daily_files import daily_files
from indexctl.market.import_lock import changed_at
from indexctl.market.listing import Listing, list_tables
from indexctl.market.object_store import is_remote, remote_error
from indexctl.market.schema import ALWAYS, NOT_BY_SECURITY, TABLES, Kind, table_schema
from indexctl.tabular.zones import is_utc, refuse_shifted_midnights
from indexctl.words import first_line, listed, suggest

DTYPES: dict[Kind, type[pl.DataType]] = {
    "text": pl.String,
    "number": pl.Float64,
    "date": pl.Date,
    "condition": pl.Boolean,
}
_TRUTH = {"true": True, "yes": True, "y": True, "1": True, "false": False, "no": False, "n": False, "0": False}
_ROW = "_row"
_HIVE_NULL = "__HIVE_DEFAULT_PARTITION__"
_FILE = "_file"


class _StoredColumn(NamedTuple):
    """A column's name and type as its file has them."""

    name: str
    dtype: pl.DataType


class _Part(NamedTuple):
    """Files of one table that have the same columns and types."""

    files: tuple[str, ...]
    stored: Mapping[str, _StoredColumn]  # by tidy name
    partition: Mapping[str, str]  # columns that a hive path supplies
    frame: pl.DataFrame | None = None  # a CSV file, already read


class DataFolder:
    """The tables of a folder on disk or in S3. Its files are listed once, and opened when first needed.

    Whatever types a file stores, a column is served as text, a number, a date or a condition.
    """

    def __init__(self, location: str | Path, listing: Listing | None = None) -> None:
        self.location = str(location).rstrip("/") or "/"
        listing = listing or list_tables(self.location)
        self.tables = listing.tables
        self.fictional = listing.fictional
        self._written = listing.written
        self._zones_checked: set[str] = set()
        self._sizes = listing.sizes
        self._parts: dict[str, list[_Part]] = {}  # of the tables whose every file has been opened
        self._schemas: dict[str, pl.Schema] = {}
        self._daily: dict[str, dict[str, date]] = {}
        self._true_to_name: set[str] = set()
        self._samples: dict[str, list[_Part]] = {}
        self._first_price_dates: dict[date, date | None] = {}
        self._list_changes: dict[str, tuple[date, ...]] | None = None

    def serve(self, table: str, frame: pl.DataFrame) -> None:
        """Take a table's rows from a frame, in place of its files."""
        stored = _tidy_columns(frame.schema, self.where(table))
        self._parts[table] = [_Part((table,), stored, {}, frame.with_row_index(_ROW, offset=1))]

    def where(self, table: str) -> str:
        """The file or folder that holds a table, or would."""
        top = self.tables[table][0].split("/")[0] if table in self.tables else f"{table}.parquet"
        return f"{self.location}/{top}"

    def columns(self, table: str) -> dict[str, Kind]:
        if table not in self.tables:
            return {}
        names = {name for part in self._sample_of(table) for name in (*part.stored, *part.partition)}
        standard = table_schema(table, names).columns
        found: dict[str, Kind] = {}
        for part in self._sample_of(table):
            kinds = {name: _kind(column.dtype) for name, column in part.stored.items()}
            for name, kind in (kinds | dict.fromkeys(part.partition, _kind(pl.String()))).items():
                if usable := standard.get(name, kind):
                    found.setdefault(name, usable)
        return found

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
            rows = _between(self._open(part), part, first, last)
            scans.append(rows.select(_typed(part, name, kinds[name]) for name in columns))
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

    def collect(self, table: str, query: pl.LazyFrame) -> pl.DataFrame:
        try:
            rows = query.collect()
        except (OSError, pl.exceptions.PolarsError, pl.exceptions.PanicException) as error:
            self._find_unreadable(table)
            raise self._unreadable(self.where(table), error) from error
        self._require_unchanged(table)
        return rows

    def _require_unchanged(self, table: str) -> None:
        """A table of several files that is rewritten after it was listed would be read partly old and partly new."""
        for file in self.tables.get(table, ()):
            if file in self._written and changed_at(f"{self.location}/{file}") != self._written[file]:
                raise DataError(
                    f"{self.location}/{file} was rewritten while its table was being read. "
                    "Run again when the import has finished."
                )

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
                typed = (_typed(part, name, kinds[name]) for name in match if name in kinds)
                rows = self._numbered(part, file).select(_ROW, *typed)
                if numbers := rows.filter(*tests).select(_ROW).collect().to_series().to_list():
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
                *(_typed(part, name, kinds[name]) for name in columns),
                pl.col(_ROW).cast(pl.UInt32),
                _file=pl.lit(f"{self.location}/{file}", files),
            )
            for part in self._parts_of(table)
            for file in part.files
        ]
        return self.collect(table, pl.concat(scans))

    def _numbered(self, part: _Part, file: str) -> pl.LazyFrame:
        rows = self._open(part, file)
        return rows if part.frame is not None else rows.with_row_index(_ROW, offset=1)

    def _open(self, part: _Part, file: str | None = None) -> pl.LazyFrame:
        if part.frame is not None:
            return part.frame.lazy()
        paths = [f"{self.location}/{name}" for name in ([file] if file else part.files)]
        return pl.scan_parquet(paths, hive_partitioning=False, glob=False)

    def _parts_of(self, table: str) -> list[_Part]:
        if table not in self._parts:
            files = self.tables[table]
            is_csv = files[0].lower().endswith(".csv")
            self._parts[table] = [self._csv_part(table, files[0])] if is_csv else self._parquet_parts(files)
        return self._parts[table]

    def daily_files(self, table: str) -> dict[str, date]:
        """The files that are taken to hold only the day in their names."""
        if table not in self._daily:
            self._daily[table] = daily_files({file: self._sizes.get(file, 0) for file in self.tables[table]})
        return self._daily[table]

    def _sample_of(self, table: str) -> list[_Part]:
        """Enough files to know a table's columns: all but its daily files, and the latest of those."""
        daily = self.daily_files(table)
        if table in self._parts or not daily:
            return self._parts_of(table)
        if table not in self._samples:
            latest = max(daily, key=daily.__getitem__)
            files = [file for file in self.tables[table] if file not in daily or file == latest]
            self._samples[table] = self._parquet_parts(files)
            if not self._are_daily(table, [latest]):
                return self._parts_of(table)
        return self._samples[table]

    def _parts_between(self, table: str, first: date | None, last: date | None) -> list[_Part]:
        """The files that may have rows in a window. If one daily file is not what it seemed, none is trusted."""
        self._sample_of(table)
        daily = self.daily_files(table)
        inside = {file for file, day in daily.items() if (first or date.min) <= day <= (last or date.max)}
        if table in self._parts or len(inside) == len(daily) or not self._are_daily(table, sorted(inside)):
            return self._parts_of(table)
        return self._parquet_parts([file for file in self.tables[table] if file in inside or file not in daily])

    def _are_daily(self, table: str, files: Sequence[str]) -> bool:
        """Whether these daily files have the sample's columns, and no date but the one in their names."""
        daily, layouts = self.daily_files(table), [part.stored for part in self._samples[table]]
        for part in self._parquet_parts([file for file in files if file not in self._true_to_name]):
            if part.stored not in layouts:
                return False
            named = {f"{self.location}/{file}": daily[file] for file in part.files}
            if "date" in part.stored:
                rows = pl.scan_parquet(list(named), hive_partitioning=False, glob=False, include_file_paths=_FILE)
                found = self.collect(table, rows.select(_FILE, _typed(part, "date", "date")).unique()).rows()
                if any(named.get(path) != day for path, day in found):
                    return False
            elif any(part.partition.get("date", "")[:10] != day.isoformat() for day in named.values()):
                return False
            self._true_to_name.update(part.files)
        return True

    def _parquet_parts(self, files: Sequence[str]) -> list[_Part]:
        """Group the files by their columns and hive values, so that each group is one scan."""
        parts: dict[str, _Part] = {}
        members: dict[str, list[str]] = {}
        for file in files:
            with self._reading(file) as path:
                if file not in self._schemas:
                    self._schemas[file] = pl.scan_parquet(path, hive_partitioning=False, glob=False).collect_schema()
            schema = self._schemas[file]
            stored = _tidy_columns(schema, path)
            pairs = (unquote(folder).partition("=") for folder in file.split("/")[:-1] if "=" in folder)
            skipped = {*stored, "year", "month", "day"}
            partition = {key.lower(): value for key, _, value in pairs if key.lower() not in skipped}
            layout = repr((stored, partition))
            parts.setdefault(layout, _Part((), stored, partition))
            members.setdefault(layout, []).append(file)
        return [part._replace(files=tuple(members[layout])) for layout, part in parts.items()]

    def _csv_part(self, table: str, file: str) -> _Part:
        from indexctl.tabular.read import read_typed

        with self._reading(file) as path:
            if is_remote(path):
                raw = "\n".join(pl.scan_lines(path, glob=False).collect().to_series()).encode()
            else:
                raw = Path(path).read_bytes()
        frame = read_typed(raw, table_schema(table).columns, where=path)
        stored = {name: _StoredColumn(name, dtype) for name, dtype in frame.schema.items() if name != _ROW}
        return _Part((file,), stored, {}, frame)

    def _find_unreadable(self, table: str) -> None:
        kinds = self.columns(table)
        for part in self._parts_of(table):
            for file in part.files:
                with self._reading(file) as path:
                    rows = self._open(part, file).collect()
                for name in kinds.keys() & table_schema(table).columns.keys():
                    try:
                        rows.select(_typed(part, name, kinds[name]))
                    except pl.exceptions.PolarsError as error:
                        raise DataError(
                            f"{path}: column '{name}' must hold {kinds[name]} values ({first_line(error)}). "
                            f"Correct it, or convert the file with: indexctl import FILE --table {table}"
                        ) from error

    @contextmanager
    def _reading(self, file: str) -> Iterator[str]:
        path = f"{self.location}/{file}"
        try:
            yield path
        except (OSError, pl.exceptions.PolarsError, pl.exceptions.PanicException) as error:
            raise self._unreadable(path, error) from error

    def _unreadable(self, path: str, error: BaseException) -> DataError:
        if is_remote(path) and isinstance(error, OSError):
            return remote_error(path, error)
        return DataError(f"{path} is corrupt or unreadable ({first_line(error)}). Fetch or export the file again.")


def _tidy_columns(schema: pl.Schema, where: str) -> dict[str, _StoredColumn]:
    stored = {name.strip().lower().replace(" ", "_"): _StoredColumn(name, dtype) for name, dtype in schema.items()}
    if len(stored) < len(schema):
        raise DataError(f"{where} has columns that differ only in case or spacing. Rename or drop one.")
    return stored


def _kind(dtype: pl.DataType) -> Kind | None:
    if dtype == pl.Boolean:
        return "condition"
    if dtype.is_numeric():
        return "number"
    if dtype in (pl.Date, pl.Datetime):
        return "date"
    return "text" if dtype in (pl.String, pl.Categorical, pl.Enum) else None


def _typed(part: _Part, name: str, kind: Kind) -> pl.Expr:
    """A column of some files, converted from its stored type to the kind that the engine expects."""
    dtype: pl.DataType
    if name in part.stored:
        column, dtype = pl.col(part.stored[name].name), part.stored[name].dtype
    else:
        value = part.partition.get(name)
        column, dtype = pl.repeat(None if value == _HIVE_NULL else value, pl.len(), dtype=pl.String), pl.String()
    if dtype == DTYPES[kind] or dtype == pl.Null:
        column = column.cast(DTYPES[kind])
    elif kind == "date":
        column = _as_date(column, dtype)
    elif kind == "number":
        # Through text, a single-precision 12.34 stays 12.34.
        column = (column if dtype.is_integer() else column.cast(pl.String)).cast(pl.Float64)
    elif kind == "condition" and dtype.is_numeric():
        column = column.cast(pl.Float64).fill_nan(None) != 0
    elif kind == "condition":
        column = column.cast(pl.String).str.to_lowercase().replace_strict({**_TRUTH, "": None}, return_dtype=pl.Boolean)
    elif dtype.is_float():
        # Pandas stores whole numbers as floats once one is missing.
        column = column.fill_nan(None).cast(pl.String).str.strip_suffix(".0")
    else:
        column = column.cast(pl.String)
    return column.alias(name)


def _as_date(column: pl.Expr, dtype: pl.DataType) -> pl.Expr:
    if dtype == pl.Datetime:
        return column.dt.date()  # the date in the timestamp's own zone
    text = column.cast(pl.String)
    return text.str.to_date("%Y%m%d") if dtype.is_integer() else text.str.head(10).str.to_date("%Y-%m-%d")


def _between(rows: pl.LazyFrame, part: _Part, first: date | None, last: date | None) -> pl.LazyFrame:
    """Filter by date. Rows without a date stay, so that they are reported and not lost."""
    if (first is None and last is None) or ("date" not in part.stored and "date" not in part.partition):
        return rows
    first, last = first or date(1700, 1, 1), last or date(2250, 1, 1)
    name, dtype = part.stored.get("date", ("", None))
    if isinstance(dtype, pl.Datetime):
        # A filter on the stored column lets the reader skip row groups.
        low, high = (pl.lit(day).cast(dtype) for day in (first - timedelta(2), last + timedelta(2)))
        rows = rows.filter(pl.col(name).is_between(low, high) | pl.col(name).is_null())
    day = _typed(part, "date", "date")
    return rows.filter(day.is_between(first, last) | day.is_null())

"""The files of a data folder's tables: which to open for a window of dates, and the errors of reading them."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from datetime import date
from pathlib import Path
from urllib.parse import unquote

import polars as pl

from indexctl.errors import DataError
from indexctl.market.daily_files import daily_files
from indexctl.market.import_lock import changed_at
from indexctl.market.listing import Listing, list_tables
from indexctl.market.object_store import is_remote, remote_error
from indexctl.market.parts import ROW, Part, StoredColumn, kind_of, tidy_columns, typed_column
from indexctl.market.schema import Kind, table_schema
from indexctl.words import first_line

_FILE = "_file"


class TableFiles:
    """A folder's files, grouped into parts. They are listed once, and opened when first needed.

    Of a table that has a file for each day, only the days that are asked for are opened.
    """

    def __init__(self, location: str | Path, listing: Listing | None = None) -> None:
        self.location = str(location).rstrip("/") or "/"
        listing = listing or list_tables(self.location)
        self.tables = listing.tables
        self.fictional = listing.fictional
        self._written = listing.written
        self._sizes = listing.sizes
        self._parts: dict[str, list[Part]] = {}  # of the tables whose every file has been opened
        self._schemas: dict[str, pl.Schema] = {}
        self._daily: dict[str, dict[str, date]] = {}
        self._true_to_name: set[str] = set()
        self._samples: dict[str, list[Part]] = {}

    def serve(self, table: str, frame: pl.DataFrame) -> None:
        """Take a table's rows from a frame, in place of its files."""
        stored = tidy_columns(frame.schema, self.where(table))
        self._parts[table] = [Part((table,), stored, {}, frame.with_row_index(ROW, offset=1))]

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
            kinds = {name: kind_of(column.dtype) for name, column in part.stored.items()}
            for name, kind in (kinds | dict.fromkeys(part.partition, kind_of(pl.String()))).items():
                if usable := standard.get(name, kind):
                    found.setdefault(name, usable)
        return found

    def collect(self, table: str, query: pl.LazyFrame) -> pl.DataFrame:
        try:
            rows = query.collect()
        except (OSError, pl.exceptions.PolarsError, pl.exceptions.PanicException) as error:
            self._find_unreadable(table)
            raise self._unreadable(self.where(table), error) from error
        self._require_unchanged(table)
        return rows

    def _require_unchanged(self, table: str) -> None:
        """A table of several files that is rewritten after it was listed would be read partly old and partly new.

        Files that were never opened have given no rows, so they do not matter.
        """
        opened = [file for file in self.tables.get(table, ()) if file in self._schemas]
        for file in opened:
            if file in self._written and changed_at(f"{self.location}/{file}") != self._written[file]:
                raise DataError(
                    f"{self.location}/{file} was rewritten while its table was being read. "
                    "Run again when the import has finished."
                )

    def _open(self, part: Part, file: str | None = None) -> pl.LazyFrame:
        if part.frame is not None:
            return part.frame.lazy()
        paths = [f"{self.location}/{name}" for name in ([file] if file else part.files)]
        return pl.scan_parquet(paths, hive_partitioning=False, glob=False)

    def _parts_of(self, table: str) -> list[Part]:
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

    def _sample_of(self, table: str) -> list[Part]:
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

    def _parts_between(self, table: str, first: date | None, last: date | None) -> list[Part]:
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
                found = self.collect(table, rows.select(_FILE, typed_column(part, "date", "date")).unique()).rows()
                if any(named.get(path) != day for path, day in found):
                    return False
            elif any(part.partition.get("date", "")[:10] != day.isoformat() for day in named.values()):
                return False
            self._true_to_name.update(part.files)
        return True

    def _parquet_parts(self, files: Sequence[str]) -> list[Part]:
        """Group the files by their columns and hive values, so that each group is one scan."""
        parts: dict[str, Part] = {}
        members: dict[str, list[str]] = {}
        for file in files:
            with self._reading(file) as path:
                if file not in self._schemas:
                    self._schemas[file] = pl.scan_parquet(path, hive_partitioning=False, glob=False).collect_schema()
            schema = self._schemas[file]
            stored = tidy_columns(schema, path)
            pairs = (unquote(folder).partition("=") for folder in file.split("/")[:-1] if "=" in folder)
            skipped = {*stored, "year", "month", "day"}
            partition = {key.lower(): value for key, _, value in pairs if key.lower() not in skipped}
            layout = repr((stored, partition))
            parts.setdefault(layout, Part((), stored, partition))
            members.setdefault(layout, []).append(file)
        return [part._replace(files=tuple(members[layout])) for layout, part in parts.items()]

    def _csv_part(self, table: str, file: str) -> Part:
        from indexctl.tabular.read import read_typed

        with self._reading(file) as path:
            if is_remote(path):
                raw = "\n".join(pl.scan_lines(path, glob=False).collect().to_series()).encode()
            else:
                raw = Path(path).read_bytes()
        frame = read_typed(raw, table_schema(table).columns, where=path)
        stored = {name: StoredColumn(name, dtype) for name, dtype in frame.schema.items() if name != ROW}
        return Part((file,), stored, {}, frame)

    def _find_unreadable(self, table: str) -> None:
        kinds = self.columns(table)
        for part in self._parts_of(table):
            for file in part.files:
                with self._reading(file) as path:
                    rows = self._open(part, file).collect()
                for name in kinds.keys() & table_schema(table).columns.keys():
                    try:
                        rows.select(typed_column(part, name, kinds[name]))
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

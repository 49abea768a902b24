"""A table on disk: reading it file by file, and changing it all at once or not at all."""

import ctypes
import hashlib
import io
import os
import shutil
import sys
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from urllib.parse import quote, unquote

import polars as pl
from filelock import FileLock, Timeout

from indexctl.errors import DataError, OutputError
from indexctl.market.listing import list_tables
from indexctl.market.schema import table_schema
from indexctl.tabular.cells import convert, plain_kind
from indexctl.tabular.sheet import ROW, Choices, Sheet
from indexctl.words import listed

PART = "_part"  # the position of a row's file among the table's
LOCK_SECONDS = 60
_ROW_GROUP = 150_000
_DATE_PARTS = {"year": pl.col("date").dt.year(), "month": pl.col("date").dt.month(), "day": pl.col("date").dt.day()}


@dataclass(frozen=True)
class Stored:
    table: str
    path: Path  # a file, or a folder
    parts: tuple[Path, ...]
    rows: pl.DataFrame


@contextmanager
def locked(data: Path) -> Iterator[None]:
    data.mkdir(parents=True, exist_ok=True)
    try:
        with FileLock(data / ".import.lock", timeout=LOCK_SECONDS):
            # Where folders cannot be exchanged in one step, a crash may have left a table set aside.
            for aside in data.glob(".*.import-old"):
                if not (home := data / aside.name[1:].removesuffix(".import-old")).exists():
                    aside.rename(home)
            yield
    except Timeout:
        raise OutputError(f"Another import has held {data} for {LOCK_SECONDS} s. Try again when it ends.") from None


def read_stored(data: Path, table: str) -> Stored:
    names = list_tables(str(data)).tables.get(table, []) if data.is_dir() else []
    if not names:
        folder = data / table
        path = folder if folder.is_dir() else data / f"{table}.parquet"
        return Stored(table, path, (), pl.DataFrame(schema={PART: pl.UInt32}))
    path = data / names[0].split("/")[0]
    if path.suffix.lower() == ".csv":
        raise DataError(
            f"{path} holds the table {table} as CSV, which import does not rewrite. Add the rows to that file, or move "
            "it out of the data folder and import it together with the new one."
        )
    parts = tuple(data / name for name in names)
    frames = [
        _read_part(part, path, table).with_columns(pl.lit(i, pl.UInt32).alias(PART)) for i, part in enumerate(parts)
    ]
    try:
        return Stored(table, path, parts, pl.concat(frames, how="diagonal_relaxed"))
    except pl.exceptions.PolarsError as error:
        raise DataError(f"The files of {path} differ in type ({error}). Write them again with one schema.") from None


def _partition(part: Path, top: Path) -> dict[str, str]:
    pairs = (folder.partition("=") for folder in part.relative_to(top).parts[:-1] if "=" in folder)
    return {key: unquote(value) for key, _, value in pairs}


def _read_part(part: Path, top: Path, table: str) -> pl.DataFrame:
    try:
        frame = pl.read_parquet(part, hive_partitioning=False, glob=False)
    except (OSError, pl.exceptions.PolarsError, pl.exceptions.PanicException) as error:
        reason = str(error).partition("\n")[0]
        raise DataError(f"{part} is corrupt or unreadable ({reason}). Restore it, or move it away.") from None
    frame = frame.rename(lambda name: name.strip().lower().replace(" ", "_"))
    from_path = {key.lower(): value for key, value in _partition(part, top).items()}
    absent = from_path.keys() - {*frame.columns, *_DATE_PARTS}
    frame = frame.with_columns(pl.lit(value).alias(key) for key, value in from_path.items() if key in absent)
    schema = table_schema(table)
    if lacking := [name for name in schema.required if name not in frame.columns]:
        raise DataError(f"{part} has no column {listed(lacking)}. Move it out of the data folder and import it.")
    numbered = frame.with_row_index(ROW, offset=1)
    sheet = Sheet(str(part), "parquet", "Parquet", numbered, {name: name for name in frame.columns})
    columns = []
    for cells in frame:
        kind = schema.columns.get(cells.name)
        if kind is None and (cells.dtype.is_numeric() or cells.dtype in (pl.Categorical, pl.Enum)):
            # Whole numbers too long for a float are codes, and stay as they are.
            long_code = cells.dtype.is_integer() and (cells.cast(pl.Float64).abs() > 2**53).any()
            kind = None if long_code else plain_kind(cells)
        as_it_is = kind is None or (kind == "text" and cells.dtype == pl.String)
        columns.append(cells if kind is None or as_it_is else convert(sheet, cells.name, kind, Choices()))
    return pl.DataFrame(columns)


def write(stored: Stored, kept: pl.DataFrame, touched: frozenset[int], added: pl.DataFrame) -> None:
    """Store `added`, and the `kept` rows of the parts that were touched."""
    if not (touched or added.height):
        return
    if not stored.path.is_dir():
        rows = pl.concat([kept.drop(PART), added], how="diagonal_relaxed")
        _replace_file(stored.path.resolve(), _encoded(rows, stored.table), stored.path.resolve().parent)
        return
    files = {stored.parts[index]: kept.filter(pl.col(PART) == index).drop(PART) for index in sorted(touched)}
    contents = {path: _encoded(_without_path_columns(rows, path, stored), stored.table) for path, rows in files.items()}
    for folder, rows in _by_partition(added, stored):
        content = _encoded(_without_path_columns(rows, folder / "new", stored), stored.table)
        first = f"{rows['date'].min()!s}-" if "date" in rows.columns else ""
        contents[folder / f"import-{first}{hashlib.sha256(content).hexdigest()[:12]}.parquet"] = content
    top = stored.path.resolve()
    if len(contents) == 1:
        [(path, content)] = contents.items()
        path.parent.mkdir(parents=True, exist_ok=True)
        _replace_file(path, content, top.parent)
    else:
        _replace_folder(top, {path.relative_to(stored.path): content for path, content in contents.items()})


def _by_partition(added: pl.DataFrame, stored: Stored) -> Iterator[tuple[Path, pl.DataFrame]]:
    """New rows by the folder that they belong in, following the table's hive partitions if it has any."""
    examples = [_partition(part, stored.path) for part in stored.parts]
    keys = examples[0] if examples else {}
    if not (keys and added.height):
        yield from [(stored.path, added)] if added.height else []
        return
    labels = []
    for key in keys:
        name = key.lower()
        value = _DATE_PARTS[name] if name in _DATE_PARTS and "date" in added.columns else pl.col(name)
        if not set(value.meta.root_names()) <= set(added.columns) or added.select(value.has_nulls()).item():
            raise DataError(f"{stored.path} is partitioned by '{key}', which the new rows lack. Add it with a mapping.")
        padded = name in _DATE_PARTS and any(example.get(key, "").startswith("0") for example in examples)
        labels.append(value.cast(pl.String).str.zfill(2 if padded else 0).alias(f"_{key}"))
    groups = added.with_columns(labels).partition_by([f"_{key}" for key in keys], as_dict=True, include_key=False)
    for values, rows in sorted(groups.items()):
        folders = (f"{key}={quote(str(value), safe='')}" for key, value in zip(keys, values, strict=True))
        yield stored.path.joinpath(*folders), rows


def _without_path_columns(rows: pl.DataFrame, path: Path, stored: Stored) -> pl.DataFrame:
    """Leave a partition's column out of the file, if the table's own files do."""
    keys = [key.lower() for key in _partition(path, stored.path)]
    inside = [name.lower() for name in pl.read_parquet_schema(stored.parts[0])] if keys else []
    return rows.drop([key for key in keys if key not in inside], strict=False)


def in_order(rows: pl.DataFrame, table: str) -> pl.DataFrame:
    """The standard columns first, and the rows by date and id."""
    schema = table_schema(table)
    standard = [name for name in schema.columns if name in rows.columns]
    order = [name for name in dict.fromkeys(["date", "id", *schema.key]) if name in rows.columns]
    rows = rows.select(*standard, *(name for name in rows.columns if name not in standard))
    return rows.sort(order, maintain_order=True)


def _encoded(rows: pl.DataFrame, table: str) -> bytes:
    buffer = io.BytesIO()
    in_order(rows, table).rechunk().write_parquet(buffer, row_group_size=_ROW_GROUP)
    return buffer.getvalue()


def _write_durably(path: Path, content: bytes) -> None:
    with path.open("wb") as stream:
        stream.write(content)
        stream.flush()
        os.fsync(stream.fileno())


def _replace_file(path: Path, content: bytes, scratch: Path) -> None:
    staged = scratch / ".import.tmp"
    try:
        _write_durably(staged, content)
        if path.exists():
            shutil.copymode(path, staged)
        staged.replace(path)
    finally:
        staged.unlink(missing_ok=True)


def _replace_folder(folder: Path, contents: Mapping[Path, bytes]) -> None:
    """Build the new folder beside the old, from links to the files that stay, and exchange the two."""
    staged, aside = (folder.with_name(f".{folder.name}.import-{suffix}") for suffix in ("new", "old"))
    for leftover in (staged, aside):
        shutil.rmtree(leftover, ignore_errors=True)
    try:
        shutil.copytree(folder, staged, copy_function=_link_or_copy)
        for name, content in contents.items():
            (staged / name).parent.mkdir(parents=True, exist_ok=True)
            (staged / name).unlink(missing_ok=True)
            _write_durably(staged / name, content)
        if not _exchange(staged, folder):
            folder.rename(aside)
            try:
                staged.rename(folder)
            except OSError:
                aside.rename(folder)
                raise
            shutil.rmtree(aside)
    finally:
        shutil.rmtree(staged, ignore_errors=True)


def _link_or_copy(source: str, target: str) -> None:
    try:
        os.link(os.path.realpath(source), target)
    except OSError:
        shutil.copy2(source, target)


def _exchange(one: Path, other: Path) -> bool:
    """Swap two folders in one step, where the system can."""
    rename = getattr(ctypes.CDLL(None), "renameat2", None) if sys.platform == "linux" else None
    at_working_folder, exchange = -100, 2
    if rename is None:
        return False
    return bool(rename(at_working_folder, os.fsencode(one), at_working_folder, os.fsencode(other), exchange) == 0)

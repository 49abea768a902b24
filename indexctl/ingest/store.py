"""A table on disk: reading it file by file, and changing it all at once or not at all."""

import hashlib
import io
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from urllib.parse import quote, unquote

import polars as pl

from indexctl import transaction
from indexctl.errors import DataError
from indexctl.market.import_lock import import_lock, table_lock, undo_swaps
from indexctl.market.listing import list_tables
from indexctl.market.schema import table_schema
from indexctl.tabular.cells import convert, plain_kind
from indexctl.tabular.sheet import ROW, Choices, Sheet
from indexctl.words import listed

PART = "_part"  # the position of a row's file among the table's
_LARGEST_EXACT_FLOAT = 2**53
_ROW_GROUP = 150_000
_DATE_PARTS = {"year": pl.col("date").dt.year(), "month": pl.col("date").dt.month(), "day": pl.col("date").dt.day()}


@dataclass(frozen=True)
class Stored:
    """A table as it is on disk. A table that does not exist yet has no parts and no rows."""

    table: str
    path: Path  # a file, or a folder
    parts: tuple[Path, ...]  # its Parquet files
    rows: pl.DataFrame  # of all parts, each with the position of its part in the column PART


@contextmanager
def locked(data: Path, table: str) -> Iterator[None]:
    """Keep other imports out while this one reads a table, merges and writes it."""
    data.mkdir(parents=True, exist_ok=True)
    with import_lock(data):
        undo_swaps(data)
        if not (data / table).is_dir():
            yield
            return
        with table_lock(data / table):
            transaction.finish(data / table)
            yield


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
    """The keys and values in a file's hive path, such as year=2024/month=01."""
    pairs = (folder.partition("=") for folder in part.relative_to(top).parts[:-1] if "=" in folder)
    return {key: unquote(value) for key, _, value in pairs}


def _read_part(part: Path, top: Path, table: str) -> pl.DataFrame:
    """One file's rows, with tidy names, the table's types, and the columns that its hive path supplies."""
    try:
        frame = pl.read_parquet(part, hive_partitioning=False, glob=False)
    except (OSError, pl.exceptions.PolarsError, pl.exceptions.PanicException) as error:
        reason = str(error).partition("\n")[0]
        raise DataError(f"{part} is corrupt or unreadable ({reason}). Restore it, or move it away.") from None
    frame = frame.rename(lambda name: name.strip().lower().replace(" ", "_"))
    from_path = {key.lower(): value for key, value in _partition(part, top).items()}
    absent = from_path.keys() - {*frame.columns, *_DATE_PARTS}
    frame = frame.with_columns(pl.lit(value).alias(key) for key, value in from_path.items() if key in absent)
    schema = table_schema(table, frame.columns)
    if lacking := [name for name in schema.required if name not in frame.columns]:
        raise DataError(f"{part} has no column {listed(lacking)}. Move it out of the data folder and import it.")
    numbered = frame.with_row_index(ROW, offset=1)
    sheet = Sheet(str(part), "parquet", "Parquet", numbered, {name: name for name in frame.columns})
    columns = []
    for cells in frame:
        kind = schema.columns.get(cells.name)
        if kind is None and _has_plain_kind(cells):
            kind = plain_kind(cells)
        if kind is None or (kind == "text" and cells.dtype == pl.String):
            columns.append(cells)
        else:
            columns.append(convert(sheet, cells.name, kind, Choices()))
    return pl.DataFrame(columns)


def _has_plain_kind(cells: pl.Series) -> bool:
    """Whether a user's own column can become plain numbers or text, and lose nothing."""
    if cells.dtype.is_integer():
        # Whole numbers too long for a float are codes, and stay as they are.
        return not (cells.cast(pl.Float64).abs() > _LARGEST_EXACT_FLOAT).any()
    return cells.dtype.is_numeric() or cells.dtype in (pl.Categorical, pl.Enum)


def write(stored: Stored, kept: pl.DataFrame, touched: frozenset[int], added: pl.DataFrame) -> None:
    """Store `added`, and the `kept` rows of the parts that were touched."""
    if not (touched or added.height):
        return
    if not stored.path.is_dir():
        rows = pl.concat([kept.drop(PART), added], how="diagonal_relaxed")
        transaction.replace_file(stored.path.resolve(), _encoded(rows, stored.table), durable=True)
        return
    contents: dict[Path, bytes] = {}
    for position in sorted(touched):
        part, rows = stored.parts[position], kept.filter(pl.col(PART) == position).drop(PART)
        contents[part] = _encoded(_without_path_columns(rows, part, stored), stored.table)
    for folder, rows in _by_partition(added, stored):
        content = _encoded(_without_path_columns(rows, folder / "new", stored), stored.table)
        contents[folder / _new_part_name(rows, content)] = content
    files = {path.relative_to(stored.path).as_posix(): content for path, content in contents.items()}
    with table_lock(stored.path):
        transaction.commit(stored.path, files)


def _new_part_name(rows: pl.DataFrame, content: bytes) -> str:
    """A name that sorts by date, and that depends on the rows alone."""
    digest = hashlib.sha256(content).hexdigest()[:12]
    if "date" in rows.columns:
        return f"import-{rows['date'].min()!s}-{digest}.parquet"
    return f"import-{digest}.parquet"


def _by_partition(added: pl.DataFrame, stored: Stored) -> Iterator[tuple[Path, pl.DataFrame]]:
    """New rows by the folder that they belong in, following the table's hive partitions if it has any."""
    if added.is_empty():
        return
    partitions = [_partition(part, stored.path) for part in stored.parts]
    keys = list(partitions[0]) if partitions else []
    if not keys:
        yield stored.path, added
        return
    labels = []
    for key in keys:
        name = key.lower()
        value = _DATE_PARTS[name] if name in _DATE_PARTS and "date" in added.columns else pl.col(name)
        if not set(value.meta.root_names()) <= set(added.columns) or added.select(value.has_nulls()).item():
            raise DataError(f"{stored.path} is partitioned by '{key}', which the new rows lack. Add it with a mapping.")
        label = value.cast(pl.String)
        if name in _DATE_PARTS and any(partition.get(key, "").startswith("0") for partition in partitions):
            label = label.str.zfill(2)  # the table writes month=01, not month=1
        labels.append(label.alias(f"_{key}"))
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
    schema = table_schema(table, rows.columns)
    standard = [name for name in schema.columns if name in rows.columns]
    order = [name for name in dict.fromkeys(["date", "id", *schema.key]) if name in rows.columns]
    rows = rows.select(*standard, *(name for name in rows.columns if name not in standard))
    return rows.sort(order, maintain_order=True)


def _encoded(rows: pl.DataFrame, table: str) -> bytes:
    buffer = io.BytesIO()
    in_order(rows, table).rechunk().write_parquet(buffer, row_group_size=_ROW_GROUP)
    return buffer.getvalue()

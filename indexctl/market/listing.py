"""Which files make up each table of a data folder, on disk or in S3."""

import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

from indexctl.errors import DataError
from indexctl.market.import_lock import finish_imports, import_marks
from indexctl.market.object_store import file_sizes, is_remote, refuse_other_stores
from indexctl.market.table_logs import refuse_logged_tables
from indexctl.transaction import JOURNAL, WORK_FOLDER

FICTIONAL_MARKER = "FICTIONAL.txt"
_ATTEMPTS = 5
_HIDDEN = re.compile(r"/(?:[._]|~\$)")  # at the start of a file's or a folder's name
# pandas and Spark put the codec into a Parquet file's name, as in actions.parquet.gzip and actions.snappy.parquet.
_CODEC = r"\.(?:gzip|gz|snappy|zstd|zst|brotli|br|lz4)"
_ENDING = re.compile(rf"(?:(?:{_CODEC})?\.parquet(?:{_CODEC})?|\.csv)$")


class Listing(NamedTuple):
    """A data folder's files by table, and whether it is the made-up sample market."""

    tables: dict[str, list[str]]  # paths relative to the folder
    fictional: bool
    written: dict[str, int]  # when each local file inside a table's folder was last written
    sizes: Mapping[str, int] = {}  # in bytes, of the files inside tables' folders


def list_tables(location: str) -> Listing:
    """A table is a Parquet or CSV file, or a folder of Parquet files. Hidden and scratch files are passed over."""
    refuse_other_stores(location)
    written: dict[str, int] = {}
    if is_remote(location):
        sizes = file_sizes(location)
        paths = sorted(sizes)
        _refuse_unfinished_import(location, paths)
    else:
        paths, written, sizes = _local_files(location)
    tables: dict[str, list[str]] = {}
    forms: dict[str, str] = {}
    by_top: dict[str, list[str]] = {}
    for path in _table_files(paths):
        by_top.setdefault(path.partition("/")[0], []).append(path)
    for top, files in by_top.items():
        name = _stem(top)
        if forms.setdefault(name, top) != top:
            raise DataError(
                f"{location} holds the table '{name}' twice, as {forms[name]} and as {top}. "
                "Merge them, or move one out of the folder."
            )
        tables[name] = files
    refuse_logged_tables(location, paths, tables)
    return Listing(tables, FICTIONAL_MARKER in paths, written, sizes)


def _stem(path: str) -> str:
    return _ENDING.sub("", path.lower())


def _table_files(paths: list[str]) -> list[str]:
    """The files that hold rows. One whose name has a codec, beside the same rows without one, is a backup."""
    plain, with_codec = [], []
    for path in paths:
        ending = _ENDING.search(path.lower())
        if ending is None or _HIDDEN.search(f"/{path}"):
            continue
        if "/" in path:
            if ending[0].endswith(".parquet"):
                plain.append(path)
            elif ending[0] != ".csv":
                with_codec.append(path)
        elif ending[0] in (".parquet", ".csv"):
            plain.append(path)
        else:
            with_codec.append(path)
    taken = {_stem(name) for path in plain for name in (path, path.partition("/")[0])} if with_codec else set()
    return sorted([*plain, *(path for path in with_codec if _stem(path) not in taken)])


def _refuse_unfinished_import(location: str, paths: list[str]) -> None:
    for path in paths:
        if path.endswith(f"/{WORK_FOLDER}/{JOURNAL}"):
            raise DataError(
                f"{location}/{path} shows that this table was copied in the middle of an import. "
                "Let the import finish, copy the table again, and delete that file."
            )


def _local_files(location: str) -> tuple[list[str], dict[str, int], dict[str, int]]:
    """The files as they stood between imports, with the times of writing and the sizes of those in folders."""
    if not Path(location).is_dir():
        raise DataError(
            f"There is no data folder at {location}. Name yours with --data, "
            f"or write a made-up market with: indexctl sample {location}"
        )
    for _ in range(_ATTEMPTS):
        before = import_marks(Path(location))
        finish_imports(Path(location))
        paths = sorted(_walk(location))
        written, sizes = _times_and_sizes(location, [path for path in paths if "/" in path])
        if import_marks(Path(location)) == before:
            return paths, written, sizes
    raise DataError(f"The tables of {location} keep changing. Run again when what writes to them has finished.")


def _times_and_sizes(location: str, paths: list[str]) -> tuple[dict[str, int], dict[str, int]]:
    written, sizes = {}, {}
    for path in paths:
        try:
            status = os.stat(f"{location}/{path}")  # noqa: PTH116  (a Path costs more than the call)
            written[path], sizes[path] = status.st_mtime_ns, status.st_size
        except OSError:
            written[path], sizes[path] = 0, 0  # reading it will say what is wrong
    return written, sizes


def _walk(location: str) -> list[str]:
    found = []
    for folder, _, names in os.walk(location, followlinks=True):
        inside = "".join(f"{part}/" for part in Path(folder).relative_to(location).parts)
        found += [inside + name for name in names]
    return found

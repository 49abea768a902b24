"""Which files make up each table of a data folder, on disk or in S3."""

import os
from pathlib import Path, PurePosixPath
from typing import NamedTuple

from indexctl.errors import DataError
from indexctl.market.import_lock import changed_at, finish_imports, import_marks
from indexctl.transaction import JOURNAL, WORK_FOLDER
from indexctl.words import first_line

FICTIONAL_MARKER = "FICTIONAL.txt"
_ATTEMPTS = 5


class Listing(NamedTuple):
    """A data folder's files by table, and whether it is the made-up sample market."""

    tables: dict[str, list[str]]  # paths relative to the folder
    fictional: bool
    written: dict[str, int]  # when each local file inside a table's folder was last written


def is_remote(location: str) -> bool:
    return location.startswith("s3://")


def list_tables(location: str) -> Listing:
    """A table is a Parquet or CSV file, or a folder of Parquet files. Hidden and scratch files are passed over."""
    written: dict[str, int] = {}
    if is_remote(location):
        paths = sorted(_remote_files(location))
        _refuse_unfinished_import(location, paths)
    else:
        paths, written = _local_files(location)
    tables: dict[str, list[str]] = {}
    forms: dict[str, str] = {}
    for path in paths:
        parts = PurePosixPath(path).parts
        if any(part.startswith((".", "_", "~$")) for part in parts):
            continue
        if not path.lower().endswith(".parquet" if len(parts) > 1 else (".parquet", ".csv")):
            continue
        name = parts[0].lower().removesuffix(".parquet").removesuffix(".csv")
        if forms.setdefault(name, parts[0]) != parts[0]:
            raise DataError(
                f"{location} holds the table '{name}' twice, as {forms[name]} and as {parts[0]}. "
                "Merge them, or move one out of the folder."
            )
        tables.setdefault(name, []).append(path)
    return Listing(tables, FICTIONAL_MARKER in paths, written)


def _refuse_unfinished_import(location: str, paths: list[str]) -> None:
    for path in paths:
        if path.endswith(f"/{WORK_FOLDER}/{JOURNAL}"):
            raise DataError(
                f"{location}/{path} shows that this table was copied in the middle of an import. "
                "Let the import finish, copy the table again, and delete that file."
            )


def _local_files(location: str) -> tuple[list[str], dict[str, int]]:
    """The files as they stood between imports, and when those in folders were written."""
    if not Path(location).is_dir():
        raise DataError(
            f"There is no data folder at {location}. Name yours with --data, "
            f"or write a made-up market with: indexctl sample {location}"
        )
    for _ in range(_ATTEMPTS):
        before = import_marks(Path(location))
        finish_imports(Path(location))
        paths = sorted(_walk(location))
        written = {path: changed_at(f"{location}/{path}") for path in paths if "/" in path}
        if import_marks(Path(location)) == before:
            return paths, written
    raise DataError(f"The tables of {location} keep changing. Run again when what writes to them has finished.")


def _walk(location: str) -> list[str]:
    found = []
    for folder, _, names in os.walk(location, followlinks=True):
        inside = Path(folder).relative_to(location)
        found += [(inside / name).as_posix() for name in names]
    return found


def _remote_files(location: str) -> list[str]:
    # Polars has no public call that lists objects without reading them.
    import polars as pl
    from polars.io._expand_paths import _expand_paths

    try:
        urls = _expand_paths(f"{location}/**/*").collect().to_series().to_list()
    except (OSError, pl.exceptions.PolarsError) as error:
        raise remote_error(location, error) from error
    return [url.removeprefix(f"{location}/") for url in urls]


def remote_error(location: str, error: Exception) -> DataError:
    said = str(error)
    if any(sign in said for sign in ("NoSuchBucket", "404")):
        return DataError(f"The bucket of {location} does not exist. Check the address given to --data.")
    if any(sign in said for sign in ("403", "401", "AccessDenied", "InvalidAccessKeyId", "redential")):
        return DataError(
            f"Access to {location} was denied. Check AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, "
            "and that they may list and read this bucket."
        )
    return DataError(f"Cannot read {location}: {first_line(said)}. Check the address, AWS_REGION and AWS_ENDPOINT_URL.")

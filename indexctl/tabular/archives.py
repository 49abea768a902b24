"""Files from disk, and out of gzip and zip archives, within a limit on their expanded size."""

import gzip
import io
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path, PurePosixPath

from indexctl.errors import DataError
from indexctl.tabular.sheet import Sheet

MAX_EXPANDED_BYTES = 4 * 10**9
MAX_GZIP_RATIO = 100  # tables of prices shrink about five times
_ALWAYS_PLAUSIBLE_BYTES = 10**8
_BEST_DEFLATE_RATIO = 1100
_GZIP, _ZIP = b"\x1f\x8b", (b"PK\x03\x04", b"PK\x05\x06")
_WORKBOOK_PARTS = {"xl/workbook.xml", "xl/workbook.bin", "content.xml"}
_NOT_TABLES = {".pdf", ".md", ".html", ".htm", ".xml", ".png", ".crc"}
_DAMAGE = (OSError, EOFError, zlib.error, zipfile.BadZipFile, RuntimeError, ValueError)


@dataclass(frozen=True)
class Member:
    """One file, given by itself or taken from an archive. `where` names it in messages."""

    where: str
    name: str  # its own file name, without folders
    raw: bytes
    sheet: Sheet | None = None  # in place of the bytes, for a file whose table had to be worked out


def load(path: Path, where: str) -> bytes:
    try:
        return path.read_bytes()
    except OSError as error:
        raise DataError(f"Cannot read {where}: {error.strerror}. Check the path and its permissions.") from None


def unpack(raw: bytes, where: str) -> Iterator[Member]:
    """The file itself, or the files that it holds. A workbook is a zip archive too, but stays whole."""
    name = Path(where).name
    with reading_archive(where):
        if raw.startswith(_GZIP):
            raw, name = _gunzip(raw, where, MAX_EXPANDED_BYTES), _without_gz(name)
        if raw.startswith(_ZIP) and not _is_workbook(raw):
            yield from _unzip(raw, where)
        else:
            _spend(raw, where, MAX_EXPANDED_BYTES)
            yield Member(where, name, raw)


@contextmanager
def reading_archive(where: str) -> Iterator[None]:
    """Say in the user's terms that an archive could not be read."""
    try:
        yield
    except _DAMAGE as error:
        raise DataError(
            f"{where} is a damaged or encrypted archive ({error}). Download it again, or unpack it yourself."
        ) from None


def _unzip(raw: bytes, where: str) -> Iterator[Member]:
    left = _spend(raw, where, MAX_EXPANDED_BYTES)
    with zipfile.ZipFile(io.BytesIO(raw)) as archive:
        entries = sorted((entry for entry in archive.infolist() if _may_be_table(entry)), key=lambda e: e.filename)
        # Beside other tables, a JSON file only describes them.
        entries = [entry for entry in entries if not entry.filename.casefold().endswith(".json")] or entries
        if not entries:
            raise DataError(f"{where} holds no table. Give an archive of CSV, xlsx, JSON or Parquet files.")
        for entry in entries:
            inside, name = f"{entry.filename} in {where}", PurePosixPath(entry.filename).name
            with archive.open(entry) as stream:
                content = stream.read(entry.file_size)  # never more than it declared
            if content.startswith(_GZIP):
                content, name = _gunzip(content, where, left), _without_gz(name)
                left -= len(content)
            if content.startswith(_ZIP) and not _is_workbook(content):
                raise DataError(f"{inside} is an archive inside an archive. Unpack the outer one first.")
            left = _spend(content, where, left)
            yield Member(inside, name, content)


def _may_be_table(entry: zipfile.ZipInfo) -> bool:
    path = PurePosixPath(entry.filename.casefold())
    hidden = path.name.startswith((".", "readme", "license", "_success")) or "__macosx" in path.parts
    return not (entry.is_dir() or hidden or path.suffix in _NOT_TABLES)


def _is_workbook(raw: bytes) -> bool:
    with zipfile.ZipFile(io.BytesIO(raw)) as archive:
        return not _WORKBOOK_PARTS.isdisjoint(archive.namelist())


def _spend(raw: bytes, where: str, left: int) -> int:
    """What is left of the limit after the sizes that a zip archive declares."""
    if raw.startswith(_ZIP):
        with zipfile.ZipFile(io.BytesIO(raw)) as archive:
            left -= sum(entry.file_size for entry in archive.infolist())
    if left < 0:
        raise _too_big(where)
    return left


def _gunzip(raw: bytes, where: str, left: int) -> bytes:
    # gzip declares no size that can be trusted, so one that could be too big is measured before it is kept.
    plausible = max(len(raw) * MAX_GZIP_RATIO, _ALWAYS_PLAUSIBLE_BYTES)
    if len(raw) * _BEST_DEFLATE_RATIO > min(left, plausible):
        size = 0
        with gzip.open(io.BytesIO(raw)) as stream:
            while block := stream.read(1 << 20):
                size += len(block)
                if size > left:
                    raise _too_big(where)
                if size > plausible:
                    raise DataError(
                        f"{where} expands to more than the limit of {MAX_GZIP_RATIO} times its size. "
                        "If it really is a table, unpack it yourself."
                    )
    return gzip.decompress(raw)


def _without_gz(name: str) -> str:
    return name[:-3] if name.casefold().endswith(".gz") else name


def _too_big(where: str) -> DataError:
    return DataError(
        f"{where} expands to more than the limit of {MAX_EXPANDED_BYTES / 1e9:g} GB. "
        "Unpack it yourself and split it into smaller files."
    )

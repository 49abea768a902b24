"""Frames and manifests as bytes that are the same on every run."""

import hashlib
import io
import json
import re
from collections.abc import Mapping, Sequence
from functools import lru_cache
from itertools import chain
from typing import Any, NamedTuple

import polars as pl

from indexctl.market.arrays import Values
from indexctl.tabular.apostrophes import FORMULA, with_apostrophes, without_apostrophes

FORMAT_VERSION = 1

_ANY_FORMULA = re.compile(f"[\0;\t\r\n]{FORMULA}|\0'*[\t\r\n]")  # finds one among many cells at once
_LEADING_MINUS = re.compile(rb"""-(?<=[,;\n"' \xa0\x80]-)""")


def column(name: str, values: Values | Sequence[str]) -> pl.Series:
    """An array as a column, with NaN and empty text as nulls."""
    if not isinstance(values, Sequence) and values.dtype != object:
        return pl.Series(name, values, nan_to_null=True)
    texts = values if isinstance(values, Sequence) else values.tolist()
    if not any(texts):
        return _no_text(len(texts)).alias(name)
    return pl.Series(name, texts if all(texts) else [text or None for text in texts], pl.String)


@lru_cache(maxsize=8)
def _no_text(length: int) -> pl.Series:
    return pl.Series(dtype=pl.String).clear(length)


def fixed(values: Values | Sequence[float], decimals: int = 12) -> list[str]:
    numbers = values if isinstance(values, Sequence) else values.tolist()
    return list(map(f"%.{decimals}f".__mod__, numbers))


class Csv(NamedTuple):
    """A frame to be written as CSV."""

    frame: pl.DataFrame
    numbers: Sequence[str] = ()  # columns that hold numbers already written out as text
    decimals: int | None = None  # of every other number; by default, as many as it takes


class Parquet(NamedTuple):
    """A frame to be written as Parquet, with `notes` as JSON in the file's metadata."""

    frame: pl.DataFrame
    notes: Mapping[str, Any] = {}


def encode(tables: Mapping[str, Csv | Parquet]) -> dict[str, bytes]:
    """Several files in one query, since starting one costs as much as a small file."""
    buffers = {name: io.BytesIO() for name in tables}
    pl.collect_all([_sink(table, buffers[name]) for name, table in tables.items()])
    files = {name: buffer.getvalue() for name, buffer in buffers.items()}
    for name, table in tables.items():
        if isinstance(table, Csv) and _may_hold_formula(files[name]) and (inert := _inert(table)):
            buffer = io.BytesIO()
            pl.collect_all([_sink(inert, buffer)])
            files[name] = buffer.getvalue()
    return files


def to_csv(frame: pl.DataFrame, numbers: Sequence[str] = ()) -> bytes:
    return encode({"": Csv(frame, numbers)})[""]


def _sink(table: Csv | Parquet, buffer: io.BytesIO) -> pl.LazyFrame:
    rows = table.frame.lazy()
    if isinstance(table, Csv):
        return rows.sink_csv(buffer, float_scientific=False, float_precision=table.decimals, lazy=True)
    metadata = {"indexctl": json.dumps({"format_version": FORMAT_VERSION, **table.notes})}
    return rows.sink_parquet(
        buffer, compression="snappy", statistics=False, row_group_size=1 << 20, metadata=metadata, lazy=True
    )


def _may_hold_formula(content: bytes) -> bool:
    """A quick look at the bytes, which spares most files the search of every cell."""
    if any(sign in content for sign in (b"=", b"+", b"@", b"\t", b"\r", b',"\n', b"'\n", b"\xef\xbc")):
        return True
    return b"-" in content and (content[:1] == b"-" or _LEADING_MINUS.search(content) is not None)


def _inert(table: Csv) -> Csv | None:
    """The table with an apostrophe before each text that a spreadsheet would run; nothing if it has none."""
    frame = table.frame
    texts = [each for each in frame if each.dtype == pl.String and each.name not in table.numbers]
    cells = chain(frame.columns, *(filter(None, each.to_list()) for each in texts))
    if not _ANY_FORMULA.search("\0" + "\0".join(cells)):
        return None
    guarded = frame.with_columns(with_apostrophes(each) for each in texts)
    return table._replace(
        frame=guarded.rename(dict(zip(frame.columns, with_apostrophes(pl.Series(frame.columns)), strict=True)))
    )


def to_json(content: Mapping[str, Any]) -> bytes:
    return (json.dumps(content, indent=2, ensure_ascii=False, allow_nan=False, default=str) + "\n").encode()


def digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()


def digests(files: Mapping[str, bytes]) -> dict[str, str]:
    return {name: digest(content) for name, content in sorted(files.items())}


def original_text(cell: str) -> str:
    """A cell of one of our CSV files, without the apostrophe that kept it inert."""
    return str(without_apostrophes(pl.Series([cell]))[0])

"""Frames and manifests as bytes that are the same on every run."""

import hashlib
import io
import json
import re
from collections.abc import Mapping, Sequence
from functools import lru_cache
from itertools import chain
from typing import Any

import polars as pl

from indexctl.market.arrays import Values

FORMAT_VERSION = 1

# A spreadsheet would run such text as a formula. Leading apostrophes count too, so that one can always be taken off.
_FORMULA = r"^('*[=+\-@\t\r])"
_ANY_FORMULA = re.compile("\0" + _FORMULA[1:])  # finds one among many cells at once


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


def to_csv(frame: pl.DataFrame, numbers: Sequence[str] = ()) -> bytes:
    """`numbers` names columns that hold numbers already written out as text."""
    texts = [each for each in frame if each.dtype == pl.String and each.name not in numbers]
    cells = chain(frame.columns, *(filter(None, each.to_list()) for each in texts))
    if _ANY_FORMULA.search("\0" + "\0".join(cells)):
        renamed = {name: re.sub(_FORMULA, r"'\1", name) for name in frame.columns}
        frame = frame.with_columns(each.str.replace(_FORMULA, "'${1}") for each in texts).rename(renamed)
    buffer = io.BytesIO()
    frame.write_csv(buffer, float_scientific=False)
    return buffer.getvalue()


def to_parquet(frame: pl.DataFrame, notes: Mapping[str, Any] | None = None) -> bytes:
    buffer = io.BytesIO()
    metadata = {"indexctl": json.dumps({"format_version": FORMAT_VERSION, **(notes or {})})}
    frame.write_parquet(buffer, compression="snappy", statistics=False, row_group_size=1 << 20, metadata=metadata)
    return buffer.getvalue()


def to_json(content: Mapping[str, Any]) -> bytes:
    return (json.dumps(content, indent=2, ensure_ascii=False, allow_nan=False, default=str) + "\n").encode()


def digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()


def digests(files: Mapping[str, bytes]) -> dict[str, str]:
    return {name: digest(content) for name, content in sorted(files.items())}

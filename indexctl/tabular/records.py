"""JSON records as a sheet: a row for each record, and a column for each key."""

import re
from collections.abc import Iterator
from typing import Any

import polars as pl
from pydantic_core import from_json

from indexctl.errors import DataError
from indexctl.tabular.layout import named
from indexctl.tabular.sheet import ROW, Sheet
from indexctl.words import listed

_BOM = b"\xef\xbb\xbf"
_START = re.compile(rb'\s*(?:\{\s*(?:"[^"\n]*"\s*:|\})|\[\s*[\[{\]])')
_NEXT_RECORD = re.compile(rb"\}[ \t\r]*\n\s*\{")
_HEADER_KEYS = ("fields", "columns", "column_names")
_INT64 = range(-(2**63), 2**63)


def is_json(raw: bytes) -> bool:
    return bool(_START.match(raw[:1000].removeprefix(_BOM)))


def parse_json(raw: bytes, where: str) -> Any:
    """A JSON document, or the list of the records in a file that has one on each line."""
    raw = raw.removeprefix(_BOM)
    try:
        return from_json(raw)
    except ValueError as error:
        problem = str(error)
    if problem.startswith("trailing characters") and _NEXT_RECORD.search(raw):
        try:
            return from_json(b"[" + _NEXT_RECORD.sub(b"},\n{", raw) + b"]")
        except ValueError as error:
            problem = str(error)
    raise DataError(f"{where} is not valid JSON ({problem}). Download or export it again.")


def read_records(raw: bytes, where: str, path: str | None) -> Sheet:
    """`path` names the list of records, as in "data.rows". It is needed only if the file has several."""
    lists = dict(_record_lists(parse_json(raw, where), ""))
    paths = listed((f"'{name}'" for name in lists), last="or")
    if not lists:
        raise DataError(f"{where} is JSON without a list of records, so it holds no table. Save it as CSV or xlsx.")
    if path is None and len(lists) > 1:
        raise DataError(f'{where} has several lists of records. Name {paths} in a mapping, as records = "...".')
    if path is not None and path not in lists:
        raise DataError(f"{where} has no list of records at '{path}'. Change the mapping's records to {paths}.")
    records = [dict(_flattened(record, "")) for record in lists[next(iter(lists)) if path is None else path]]
    header = list(dict.fromkeys(key for record in records for key in record))
    columns = [_cells([record.get(key) for record in records]).alias(f"c{n}") for n, key in enumerate(header)]
    body = pl.DataFrame([*columns, pl.Series(ROW, range(1, len(records) + 1), dtype=pl.Int64)])
    return named(Sheet(where, "json", "JSON records", pl.DataFrame(), {}, rows_are="record"), header, body)


def _record_lists(node: Any, path: str) -> Iterator[tuple[str, list[dict[str, Any]]]]:
    """Every list of objects, and every list of rows that has its column names beside it, by its path."""
    if _is_list_of(node, dict):
        yield path, node
    elif isinstance(node, dict):
        header: list[str] = next((node[key] for key in _HEADER_KEYS if _is_list_of(node.get(key), str)), [])
        for key, value in node.items():
            inner = f"{path}.{key}" if path else key
            if _is_list_of(value, list) and all(len(row) == len(set(header)) == len(header) for row in value):
                yield inner, [dict(zip(header, row, strict=True)) for row in value]
            else:
                yield from _record_lists(value, inner)


def _is_list_of(node: Any, kind: type) -> bool:
    return isinstance(node, list) and len(node) > 0 and all(isinstance(item, kind) for item in node)


def _flattened(record: dict[str, Any], prefix: str) -> Iterator[tuple[str, Any]]:
    """{"quote": {"close": 1}} has the column quote.close."""
    for key, value in record.items():
        if isinstance(value, dict):
            yield from _flattened(value, f"{prefix}{key}.")
        else:
            yield prefix + key, value


def _cells(values: list[Any]) -> pl.Series:
    """JSON's own numbers stay numbers, so that 1.234 is never taken for a thousand. Anything mixed is text."""
    kinds = {type(value) for value in values if value is not None}
    if kinds == {bool}:
        return pl.Series(values, dtype=pl.Boolean)
    if kinds == {int} and all(value is None or value in _INT64 for value in values):
        return pl.Series(values, dtype=pl.Int64)
    if float in kinds and kinds <= {int, float}:
        return pl.Series(values, dtype=pl.Float64, strict=False)
    return pl.Series([None if value is None else str(value).strip() or None for value in values], dtype=pl.String)

"""The files of an index's levels: the series and the ledger, which grow by a few lines each day."""

import re
from collections.abc import Mapping
from datetime import date
from typing import Any

import polars as pl

from indexctl.calculation.ledger import FIGURES
from indexctl.market.market import Market
from indexctl.market.schema import LEVEL_SERIES
from indexctl.methodology.rules import Methodology
from indexctl.publish.encoding import FORMAT_VERSION, Csv, digests, encode, to_json
from indexctl.version import __version__

LEVELS, EVENTS, LEVELS_MANIFEST, DAILY = "levels.csv", "events.csv", "levels.json", "daily"
DERIVED, DERIVED_STATE = "derived.csv", "derived-state.csv"
# For the days that were kept as published after a correction: their rows as the corrected data give them.
KEPT = {LEVELS: "kept-levels.csv", EVENTS: "kept-events.csv"}

_ROW_START = re.compile(rb"(\d{4}-\d\d-\d\d),(close,)?")
_LEDGER_SCHEMA = {
    **dict.fromkeys(("date", "timing", "cause", "id", "ticker"), pl.String),
    **dict.fromkeys(FIGURES, pl.Float64),
}


def level_pattern(methodology: Methodology) -> str:
    decimals = methodology.versions[0].spec.calculation.decimals
    return f"%.{10 if decimals is None else decimals}f"


def levels_csv(methodology: Methodology, frame: pl.DataFrame) -> bytes:
    return encode({LEVELS: levels_table(methodology, frame)})[LEVELS]


def levels_table(methodology: Methodology, frame: pl.DataFrame) -> Csv:
    """The levels, written out to the methodology's decimals."""
    pattern = level_pattern(methodology)

    def written(levels: pl.Series) -> pl.Series:
        texts = [None if level is None else pattern % level for level in levels.to_list()]
        return pl.Series(levels.name, texts, pl.String)

    return Csv(pl.DataFrame([written(each) if each.name in LEVEL_SERIES else each for each in frame]), LEVEL_SERIES)


def parse_ledger(content: bytes) -> pl.DataFrame:
    return pl.read_csv(content, schema=_LEDGER_SCHEMA)


def split_after(table: bytes, day: date, *, at_the_close: bool = False) -> tuple[bytes, bytes]:
    """A table in order of date, as its header and rows up to a day, and its later rows.

    With `at_the_close`, the ledger's rows of that evening count as later. The search runs from the end, so that it
    costs only as much as there are later rows.
    """
    limit, cut, end = str(day).encode(), len(table), len(table)
    while (start := table.rfind(b"\n", 0, end - 1) + 1) > 0:
        if row := _ROW_START.match(table, start):  # a line that is no row continues a quoted cell
            if row[1] < limit or (row[1] == limit and not (at_the_close and row[2])):
                break
            cut = start
        end = start
    return table[:cut], table[cut:]


def rows_by_day(table: bytes) -> dict[bytes, bytes]:
    days: dict[bytes, list[bytes]] = {}
    day = b""
    for line in table.removeprefix(header_of(table)).splitlines(keepends=True):
        if row := _ROW_START.match(line):
            day = row[1]
        days.setdefault(day, []).append(line)
    return {day: b"".join(lines) for day, lines in days.items()}


def header_of(table: bytes) -> bytes:
    return table[: table.index(b"\n") + 1]


def span_of(levels: bytes) -> tuple[date, date] | None:
    """The first and last day of a file of levels."""
    first = len(header_of(levels))
    if first == len(levels):
        return None
    last = levels.rindex(b"\n", 0, -1) + 1
    return date.fromisoformat(levels[first : first + 10].decode()), date.fromisoformat(
        levels[last : last + 10].decode()
    )


def with_manifest(
    files: Mapping[str, bytes], methodology: Methodology, market: Market, notes: Mapping[str, Any]
) -> dict[str, bytes]:
    """levels.csv and any files beside it, with the manifest that lists them."""
    first, last = span_of(files[LEVELS]) or (None, None)
    overrides = [
        vars(override)
        for override in market.overrides(methodology.index)
        if override.action in ("remove", "price") and first and last and first <= override.date <= last
    ]
    described = {
        "format_version": FORMAT_VERSION,
        "index": methodology.index,
        "currency": methodology.latest.spec.currency,
        "first_date": first,
        "last_date": last,
        "fictional_data": market.folder.fictional,
        "tool_version": __version__,
        "overrides": overrides,
        **notes,
        "files": digests(files),
    }
    return {**files, LEVELS_MANIFEST: to_json(described)}

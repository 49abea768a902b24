"""Histories that lie side by side, as Bloomberg's add-in writes them: a security's name above its dates and fields."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import polars as pl

from indexctl.errors import DataError
from indexctl.tabular.sheet import ROW, squashed

TITLE = "Blocks by security"  # the title by which a mapping knows such a sheet
_DATES, _CLOSE = ("date", "dates"), "pxlast"


@dataclass
class _Block:
    """One security's columns in the body: that of its dates, and those of its fields by header."""

    dates: str
    fields: dict[str, str] = field(default_factory=dict)


def has_blocks(header: Sequence[str]) -> bool:
    names = [squashed(text) for text in header if text]
    return names.count(_CLOSE) > 1 and names[0] in _DATES


def stacked_blocks(
    where: str, above: Sequence[Sequence[str | None]], header: Sequence[str], body: pl.DataFrame
) -> pl.DataFrame:
    """A row for each date and security. A block has its own column of dates, or shares the nearest to its left."""
    names = _names_above(where, above, header)
    blocks: dict[str, _Block] = {}
    dates = security = ""
    for position, (column, text) in enumerate(zip(body.drop(ROW).columns, header, strict=True)):
        if squashed(text) in _DATES:
            dates, security = column, names.get(position, "")
            continue
        if not text and body[column].null_count() == body.height:
            continue
        security = names.get(position, security)
        if not (text and security):
            raise DataError(f"{where}: column {position + 1} lacks a header, or a security's name above it. Add it.")
        block = blocks.setdefault(security, _Block(dates))
        if block.dates != dates or text.upper() in block.fields:
            raise DataError(f"{where}: {security} has two blocks, or two columns headed '{text}'. Delete one.")
        block.fields[text.upper()] = column
    frames = []
    for security, block in blocks.items():
        rows = body.filter(pl.any_horizontal(pl.col(block.dates, *block.fields.values()).is_not_null()))
        frames.append(rows.select(ROW, Date=block.dates, Ticker=pl.lit(security), **block.fields))
    return pl.concat(frames, how="diagonal")


def _names_above(where: str, above: Sequence[Sequence[str | None]], header: Sequence[str]) -> dict[int, str]:
    """By position, the names in the nearest line above the header that has a different one for each close."""
    count = [squashed(text) for text in header].count(_CLOSE)
    for cells in reversed(above):
        names = {position: cell.strip() for position, cell in enumerate(cells) if cell and cell.strip()}
        # Other lines may label the fields, once in each block.
        is_labels = any(squashed(name) in ("lastprice", _CLOSE) for name in names.values())
        if len(set(names.values())) >= count and not is_labels:
            return names
    raise DataError(f"{where} has {count} columns of PX_LAST, but no line above names a security for each. Add one.")

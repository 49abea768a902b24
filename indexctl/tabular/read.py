"""One file, in any format that users bring, to a typed frame."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from itertools import chain, islice
from pathlib import Path
from types import MappingProxyType

import polars as pl

from indexctl.errors import DataError
from indexctl.tabular.archives import load, unpack
from indexctl.tabular.cells import convert, plain_kind
from indexctl.tabular.formats import read_sheet
from indexctl.tabular.sheet import ROW, Choices, Kind, Sheet, squashed

__all__ = ["Kind", "find_column", "read_one_sheet", "read_typed", "typed"]


def read_typed(
    source: Path | bytes,
    kinds: Mapping[str, Kind],
    *,
    where: str,
    aliases: Mapping[str, Sequence[str]] = MappingProxyType({}),
) -> pl.DataFrame:
    """Read a CSV, TSV, xlsx or Parquet file, with snake_case headers and `_row`, the line as the user sees it.

    A column of `kinds` is found by its own name, or else by the first of its `aliases` that the file has.
    Other columns are text unless every value plainly is a number or a condition. A column whose name ends in
    `_percent` stays in percent: there both 12 and 12% are 12.
    """
    sheet = read_one_sheet(source, where, [*kinds, *chain.from_iterable(aliases.values())], Choices())
    return typed(sheet, kinds, aliases)


def typed(sheet: Sheet, kinds: Mapping[str, Kind], aliases: Mapping[str, Sequence[str]]) -> pl.DataFrame:
    """A sheet as `read_typed` gives it."""
    choices = Choices()
    targets: dict[str, str] = {}
    for spellings in ({name: [name] for name in kinds}, aliases):
        for name in kinds:
            found = find_column(sheet, spellings.get(name, ()), taken=list(targets))
            if found and name not in targets.values():
                targets[found] = name
    columns = []
    for column in sheet.headers:
        sheet.require_single(column)
        cells = sheet.frame[column]
        if column in targets:
            cells = convert(sheet, column, kinds[targets[column]], choices).alias(targets[column])
        elif not cells.dtype.is_nested():
            # Cells that can be read in two ways are not plainly numbers, and stay text.
            with suppress(DataError):
                cells = convert(sheet, column, plain_kind(cells), choices)
        columns.append(cells)
    return pl.DataFrame([*columns, sheet.frame[ROW]])


def read_one_sheet(source: Path | bytes, where: str, names: Sequence[str], choices: Choices) -> Sheet:
    """The table of a file, or of an archive that holds one file. `names` are headers to expect."""
    members = list(islice(unpack(load(source, where) if isinstance(source, Path) else source, where), 2))
    if len(members) > 1:
        raise DataError(f"{where} holds several files. Unpack it and give the one you mean.")
    return read_sheet(members[0], names, choices)


def find_column(sheet: Sheet, names: Sequence[str], taken: Sequence[str] = ()) -> str | None:
    """The sheet's column for the first of these names that it has, whatever its case and spacing."""
    free = {squashed(column): column for column in reversed(list(sheet.headers)) if column not in taken}
    for name in names:
        if name in sheet.headers and name not in taken:
            return name
        if squashed(name) in free:
            return free[squashed(name)]
    return None

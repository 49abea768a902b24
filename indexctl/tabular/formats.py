"""A file's bytes to a sheet. The content decides the format, whatever the file is called."""

import io
from collections.abc import Collection
from dataclasses import replace
from typing import TYPE_CHECKING

import polars as pl

from indexctl.errors import DataError
from indexctl.tabular.archives import Member
from indexctl.tabular.delimited import read_delimited
from indexctl.tabular.error_cells import error_cells, refusal, with_errors_named
from indexctl.tabular.layout import HEADER_SEARCH_ROWS, filled, header_index, known_count, lay_out, named
from indexctl.tabular.percentages import with_percent_signs
from indexctl.tabular.records import is_json, read_records
from indexctl.tabular.sections import ANOTHER_TABLE, first_table
from indexctl.tabular.sheet import ROW, Choices, Sheet, skipped, squashed
from indexctl.words import first_line, listed

if TYPE_CHECKING:
    from fastexcel import ExcelReader

_WORKBOOKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
_ROW_NUMBERS = (pl.int_range(pl.len(), dtype=pl.Int64) + 1).alias(ROW)


def read_sheet(member: Member, names: Collection[str], choices: Choices) -> Sheet:
    """The table in a file. `names` are headers to expect, which help to tell the header from a title."""
    if member.sheet is not None:
        return member.sheet
    if is_json(member.raw):
        return read_records(member.raw, member.where, choices.records)
    known = {squashed(name) for name in names}
    if member.raw.startswith(b"PAR1"):
        return _read_parquet(member)
    if member.raw.startswith(_WORKBOOKS):
        return _read_workbook(member, known, choices)
    return read_delimited(member.raw, member.where, known, choices)


def _read_parquet(member: Member) -> Sheet:
    try:
        frame = pl.read_parquet(io.BytesIO(member.raw))
        frame = frame.with_columns(pl.col(pl.Categorical, pl.Enum, pl.Binary).cast(pl.String))
    except (pl.exceptions.PolarsError, pl.exceptions.PanicException, OSError) as error:
        reason = first_line(error)
        raise DataError(f"{member.where} is damaged Parquet ({reason}). Write or download it again.") from None
    # pandas stores an index that has no name under this one.
    header = ["" if name.startswith("__index_level_") else name for name in frame.columns]
    frame.columns = [f"c{index}" for index in range(frame.width)]
    body = frame.with_columns(pl.col(pl.String).str.strip_chars().replace("", None), _ROW_NUMBERS)
    return named(Sheet(member.where, "parquet", "Parquet", pl.DataFrame(), {}), header, body)


def _read_workbook(member: Member, known: Collection[str], choices: Choices) -> Sheet:
    import fastexcel

    try:
        book = fastexcel.read_excel(member.raw)
        name, others = _sheet_name(book, member.where, known, choices)
        grid = _grid(book, name)
    except fastexcel.FastExcelError as error:
        reason = first_line(error)
        raise DataError(f"{member.where} cannot be read as a workbook ({reason}). Save it again as xlsx.") from None
    rows, errors = grid.head(HEADER_SEARCH_ROWS).rows(), error_cells(member, name)
    if errors and not any(map(filled, rows)):
        raise refusal(member.where, errors)
    index, stop = header_index(rows, known), grid.height
    if choices.header_needs and (section := first_table(grid.rows(), choices.header_needs, known)):
        index, stop = section
    below = [row for row, cells in enumerate(grid[stop:].rows(), stop + 1) if filled(cells)]
    grid = with_percent_signs(grid, member, name, index)
    sheet = Sheet(member.where, "workbook", f"workbook, sheet '{name}'", pl.DataFrame(), {})
    sheet = lay_out(sheet, list(enumerate(rows[: index + 1], 1)), grid.with_columns(_ROW_NUMBERS)[index + 1 : stop])
    if others:
        fix = "--sheet chooses another." if choices.has_flags else "Save another as a file of its own to use it."
        warning = f"Of {member.where}, only the sheet '{name}' is read, and not {listed(others, 12)}. {fix}"
        sheet = replace(sheet, warnings=(*sheet.warnings, warning))
    return with_errors_named(replace(sheet, skipped=(*sheet.skipped, *skipped(ANOTHER_TABLE, below))), errors)


def _sheet_name(book: "ExcelReader", where: str, known: Collection[str], choices: Choices) -> tuple[str, list[str]]:
    """The sheet that was asked for, or else the one visible sheet whose headers are known and those passed over."""
    matches: dict[str, int] = {}
    for name in book.sheet_names:
        top = book.load_sheet(name, header_row=None, n_rows=HEADER_SEARCH_ROWS, dtypes="string")
        if top.height and (top.visible == "visible" or choices.sheet):
            matches[name] = max(known_count(row, known) for row in top.to_polars().rows())
    if not matches:
        raise DataError(f"{where} is empty. Export it again; a table needs at least a header.")
    if choices.sheet:
        fitting = [name for name in matches if name.casefold() == choices.sheet.casefold()]
        if not fitting:
            raise DataError(f"{where} has no table on a sheet '{choices.sheet}'. Name {listed(matches, last='or')}.")
    else:
        fitting = [name for name, count in matches.items() if count >= min(2, max(matches.values()))]
    if len(fitting) > 1:
        fix = "Pass --sheet with one of them." if choices.has_flags else "Save the one you mean as a file of its own."
        raise DataError(f"{where} has tables on the sheets {listed(fitting)}. {fix}")
    return fitting[0], [] if choices.sheet else [f"'{name}'" for name in matches if name not in fitting]


def _grid(book: "ExcelReader", name: str) -> pl.DataFrame:
    """Every cell as text. fastexcel rounds a number to nine decimals as text, so those are read a second time."""
    texts = book.load_sheet(name, header_row=None, skip_rows=0, dtypes="string").to_polars()
    numbers = book.load_sheet(name, header_row=None, skip_rows=0, dtypes="float").to_polars()
    columns = []
    for index, (text, number) in enumerate(zip(texts, numbers, strict=True)):
        rounded = (text.cast(pl.Float64, strict=False) != number) | text.str.contains(r"\.\d{9}$")
        exact = (rounded & number.is_finite()).fill_null(False)
        columns.append(number.cast(pl.String).zip_with(exact, text).alias(f"c{index}"))
    return pl.DataFrame(columns)

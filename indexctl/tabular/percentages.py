"""A workbook shows 30% but stores 0.3, which under a header such as `Rate (%)` would pass for 0.3%."""

import io
import re
import warnings
import zipfile
from collections.abc import Sequence

import polars as pl

from indexctl.errors import DataError
from indexctl.tabular.archives import Member
from indexctl.tabular.sheet import snake_case
from indexctl.words import first_line

_LITERALS = re.compile(r'"[^"]*"|\\.')  # a % inside these is only printed


def with_percent_signs(grid: pl.DataFrame, member: Member, sheet_name: str, header_row: int) -> pl.DataFrame:
    """Write out as shown the percent cells of the columns whose header says percent. Rows count from 0."""
    wanted = _percent_headers(grid.row(header_row))
    if not wanted or not _is_xlsx(member.raw):
        return grid
    import openpyxl

    try:
        with warnings.catch_warnings(action="ignore"):
            sheet = openpyxl.load_workbook(io.BytesIO(member.raw), read_only=True, data_only=True)[sheet_name]
            sheet.reset_dimensions()  # some writers state them wrongly
            header, *rows = sheet.iter_rows(min_row=header_row + 1, max_row=grid.height)
    except Exception as error:  # openpyxl has no error type of its own
        problem = f"the formats of its cells cannot be read ({first_line(error)})"
        raise DataError(f"{member.where}: {problem}. Save it again, as xlsx or CSV.") from error
    for column, place in zip(wanted, _percent_headers([cell.value for cell in header]), strict=False):
        cells = grid[:, column].to_list()
        for row, cell in ((at, row[place]) for at, row in enumerate(rows, header_row + 1) if place < len(row)):
            if type(cell.value) in (int, float) and "%" in _LITERALS.sub("", cell.number_format):
                cells[row] = f"{cell.value * 100:.15g}%"
        grid = grid.with_columns(pl.Series(grid.columns[column], cells, pl.String))
    return grid


def _percent_headers(cells: Sequence[object]) -> list[int]:
    return [at for at, cell in enumerate(cells) if {"percent", "pct"} & {*snake_case(str(cell)).split("_")}]


def _is_xlsx(raw: bytes) -> bool:
    return zipfile.is_zipfile(io.BytesIO(raw)) and "xl/workbook.xml" in zipfile.ZipFile(io.BytesIO(raw)).namelist()

"""A workbook's error cells, such as #NAME?, which its reader gives as empty."""

import io
import re
import warnings
import zipfile
from collections import Counter
from dataclasses import replace

from indexctl.errors import DataError
from indexctl.tabular.archives import Member
from indexctl.tabular.sheet import ROW, Sheet
from indexctl.words import first_line, listed, plural

_ERROR_CELL = re.compile(rb"""\st=["']e["']""")
_REMEDY = "Open the workbook where its formulas work (#NAME? means a missing add-in), and save it with values."


def error_cells(member: Member, sheet_name: str) -> Counter[str]:
    """How many cells of an xlsx sheet show each error."""
    if not zipfile.is_zipfile(io.BytesIO(member.raw)):
        return Counter()
    archive = zipfile.ZipFile(io.BytesIO(member.raw))
    parts = [name for name in archive.namelist() if name.startswith("xl/worksheets/") and name.endswith(".xml")]
    if not any(_ERROR_CELL.search(archive.read(name)) for name in parts):
        return Counter()
    import openpyxl

    try:
        with warnings.catch_warnings(action="ignore"):
            sheet = openpyxl.load_workbook(io.BytesIO(member.raw), read_only=True, data_only=True)[sheet_name]
            sheet.reset_dimensions()  # some writers state them wrongly
            return Counter(str(cell.value) for row in sheet.iter_rows() for cell in row if cell.data_type == "e")
    except Exception as error:  # openpyxl has no error type of its own
        raise DataError(f"{member.where}: its cells cannot be read ({first_line(error)}). Save it again.") from error


def refusal(where: str, errors: Counter[str]) -> DataError:
    return DataError(f"{where} has errors in place of its values: {_counted(errors)}. {_REMEDY}")


def with_errors_named(sheet: Sheet, errors: Counter[str]) -> Sheet:
    """Refuse a table of which errors leave at most its labels, and warn of errors in any other."""
    if not errors:
        return sheet
    with_values = [cells for cells in sheet.frame.drop(ROW) if cells.null_count() < len(cells)]
    if not with_values or (len(with_values) == 1 and errors.total() >= sheet.frame.height and len(sheet.headers) > 1):
        raise refusal(sheet.where, errors)
    warning = f"{sheet.where} has errors, which are read as empty: {_counted(errors)}."
    if "#NAME?" in errors:
        warning += f" {_REMEDY}"
    return replace(sheet, warnings=(*sheet.warnings, warning))


def _counted(errors: Counter[str]) -> str:
    return listed(f"{error} in {plural(count, 'cell')}" for error, count in errors.most_common())

"""A table as found in a file, before its cells have types, and the choices that a user can make in reading it."""

import re
import unicodedata
from collections.abc import Mapping
from dataclasses import dataclass
from functools import lru_cache
from typing import Literal

import polars as pl

from indexctl.errors import DataError

Kind = Literal["text", "number", "date", "condition"]
DateOrder = Literal["dmy", "mdy", "ymd"]
DecimalMark = Literal["point", "comma"]

ROW = "_row"


@dataclass(frozen=True)
class Choices:
    """What settles an ambiguous file. `has_flags` says whether a message may point to a command's flags."""

    date_order: DateOrder | None = None
    decimal: DecimalMark | None = None
    encoding: str | None = None
    sheet: str | None = None
    has_flags: bool = False
    header_needs: tuple[frozenset[str], ...] = ()  # read only the first table with a squashed name from each set
    records: str | None = None  # the path of a JSON file's list of records


@dataclass(frozen=True)
class Skipped:
    """The rows of a file that are no part of its table, for one reason."""

    reason: str
    count: int
    first_rows: tuple[int, ...]


@dataclass(frozen=True)
class Sheet:
    """The table found in a file, before its cells are given types. Each row keeps its number in the file."""

    where: str
    format: Literal["text", "workbook", "parquet", "json"]
    description: str
    frame: pl.DataFrame  # snake_case columns and ROW; all text unless the file was Parquet or JSON
    headers: Mapping[str, str]  # each column's header as written
    separator: str = ""
    titles: tuple[str, ...] = ()  # the lines above the header
    skipped: tuple[Skipped, ...] = ()
    rows_are: str = ""  # what ROW numbers, if not lines or rows
    warnings: tuple[str, ...] = ()

    @property
    def row_word(self) -> str:
        return self.rows_are or ("line" if self.format == "text" else "row")

    def at(self, row: int) -> str:
        return f"{self.where}, {self.row_word} {row}"

    def cell_error(self, column: str, wrong: pl.Series, problem: str, fix: str) -> DataError:
        """The error for the first cell of a column where `wrong` holds."""
        rows = wrong.fill_null(False).arg_true()
        value = str(self.frame[column][rows[0]])
        shown = value if len(value) <= 60 else value[:57] + "..."
        others = f" (as in {len(rows) - 1:,} more)" if len(rows) > 1 else ""
        header = self.headers.get(column) or column
        return DataError(
            f"{self.at(self.frame[ROW][rows[0]])}: '{shown}' in column '{header}' {problem}{others}. {fix}"
        )

    def require_single(self, column: str) -> None:
        if repeat_name(column, 2) in self.headers:
            raise DataError(
                f"{self.where}: two columns are headed '{self.headers[column]}' and differ. Rename or delete one."
            )


def skipped(reason: str, rows: pl.Series | list[int]) -> tuple[Skipped, ...]:
    return (Skipped(reason, len(rows), tuple(rows[:5])),) if len(rows) else ()


def snake_case(header: str) -> str:
    """`Market Cap ` is market_cap, and `Weight (%)` is weight_percent."""
    folded = unicodedata.normalize("NFKC", header).casefold().replace("%", " percent ")
    return re.sub(r"[\W_]+", "_", folded).strip("_")


@lru_cache(maxsize=4096)
def squashed(header: str) -> str:
    """A header without case or spacing, so that MarketCap matches market_cap."""
    return snake_case(header).replace("_", "")


def repeat_name(column: str, count: int) -> str:
    """The name of a header's second or later column. No header gives it, as snake_case has no double underscore."""
    return f"{column}__{count}"

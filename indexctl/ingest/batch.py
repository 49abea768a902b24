"""What an import is asked to do, the rows on their way in, and what it has to say about them."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import date
from pathlib import Path
from typing import Any, Literal

import polars as pl

from indexctl.errors import DataError
from indexctl.tabular.sheet import ROW, Choices, Kind

FROM_FILE_NAME = "filename"

# Columns that travel with the rows and are never stored.
FILE, TICKER, HELD_ON = "_file", "_ticker", "_held_on"
LAST_DAY = "_last_day"  # of a security in its file, counting the days on which it has no action
STATED_IN = "_currency_of_"  # before an amount's name: marks it as money, in the currency that its header gives, if any

DTYPES: Mapping[Kind, type[pl.DataType]] = {
    "text": pl.String,
    "number": pl.Float64,
    "date": pl.Date,
    "condition": pl.Boolean,
}


@dataclass(frozen=True)
class Request:
    """The arguments of `indexctl import`."""

    files: Sequence[Path]
    table: str
    data: Path
    choices: Choices = field(default_factory=lambda: Choices(has_flags=True))
    mapping: str | None = None
    id: str | None = None
    day: str | None = None
    index: str | None = None
    wide: str | None = None
    adjusted: bool | None = None
    adjusted_volumes: bool | None = None
    adjusted_to: date | None = None
    periods: Literal["quarters", "years"] | None = None
    publication_lag: int | None = None
    unknown_tickers: Literal["stop", "skip", "keep"] = "stop"
    replace: bool = False
    dry_run: bool = False
    progress: Callable[[int, int], None] = lambda done, total: None  # told of the files read from a large archive


@dataclass(frozen=True)
class Skip:
    """The rows that an import left out for one reason."""

    reason: str
    count: int
    first: str  # the file and line of the first such row


@dataclass
class Log:
    """The files read so far, as in "a.csv, line", and all that was said about them."""

    places: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    skips: dict[str, Skip] = field(default_factory=dict)

    def at(self, row: Mapping[str, Any]) -> str:
        return f"{self.places[row[FILE]]} {row[ROW]}"

    def note(self, text: str) -> None:
        if text not in self.notes:
            self.notes.append(text)

    def warn(self, text: str) -> None:
        if text not in self.warnings:
            self.warnings.append(text)

    def count_skipped(self, reason: str, count: int, first: str) -> None:
        earlier = self.skips.get(reason, Skip(reason, 0, first))
        self.skips[reason] = Skip(reason, earlier.count + count, earlier.first)

    def without(self, rows: pl.DataFrame, unwanted: pl.Expr, reason: str) -> pl.DataFrame:
        """The rows without the unwanted ones, which are counted as skipped."""
        gone = rows.filter(unwanted)
        if gone.is_empty():
            return rows
        self.count_skipped(reason, gone.height, self.at(_earliest(gone)))
        return rows.filter(~unwanted.fill_null(False))

    def refuse(self, rows: pl.DataFrame, wrong: pl.Expr, problem: str) -> None:
        """Raise on the first wrong row. `problem` may quote the row's values, as {close}."""
        found = rows.filter(wrong)
        if found.height:
            row = _earliest(found)
            message = f"{self.at(row)}: {problem.format_map(row)}"
            if found.height > 1:
                message += f" The same goes for {found.height - 1:,} more."
            raise DataError(message)


def describe(row: Mapping[str, Any], key: Sequence[str]) -> str:
    """A row's key in words: "AAA dividend on 2024-03-01"."""
    names = " ".join(str(row[name]) for name in key if name != "date" and name[0] != "_" and row[name] is not None)
    return names + (f" on {row['date']}" if "date" in key else "")


def shown(value: object) -> str:
    """A cell as a message quotes it."""
    if value is None:
        return "empty"
    if isinstance(value, float):
        return repr(value).removesuffix(".0")
    return str(value)


def _earliest(rows: pl.DataFrame) -> dict[str, Any]:
    return rows.bottom_k(1, by=[FILE, ROW]).row(0, named=True)

"""Monthly returns as a grid of shaded cells, with a row for each year."""

from dataclasses import dataclass
from datetime import date

import polars as pl

from indexctl.reports.performance import monthly_returns, yearly_returns
from indexctl.words import fixed_percent

MONTHS = "Jan Feb Mar Apr May Jun Jul Aug Sep Oct Nov Dec".split()
_GAIN, _LOSS = "31 95 168", "214 84 36"  # blue and orange-red, which colour-blind readers can tell apart
_DEEPEST_AT = 0.10  # the same in every report, so that two can be compared
_DEEPEST_SHADE = 0.6  # dark text stays legible on it


@dataclass(frozen=True)
class Cell:
    """A month's return in percent, and its CSS colour."""

    text: str
    colour: str


@dataclass(frozen=True)
class Year:
    """`months` runs from January to December, with none where there is no return."""

    year: int
    months: list[Cell | None]
    total: str


def heat_map(levels: pl.DataFrame, series: str) -> list[Year]:
    cells = {month: _cell(change) for month, change in monthly_returns(levels, series).items()}
    years = [
        Year(year, [cells.get(date(year, month, 1)) for month in range(1, 13)], _in_percent(change))
        for year, change in yearly_returns(levels, series).items()
    ]
    return [year for year in years if any(year.months)]


def _cell(change: float) -> Cell:
    shade = min(abs(change) / _DEEPEST_AT, 1) * _DEEPEST_SHADE
    return Cell(_in_percent(change), f"rgb({_GAIN if change >= 0 else _LOSS} / {shade:.2f})")


def _in_percent(change: float) -> str:
    return fixed_percent(change, 1).removesuffix("%")

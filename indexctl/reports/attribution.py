"""An attribution, and its tables as the terminal and the backtest report show them."""

from collections.abc import Mapping
from dataclasses import dataclass
from datetime import date
from typing import NamedTuple

import polars as pl

from indexctl.calculation.attribution import by_sector
from indexctl.calculation.contributions import Breakdown
from indexctl.words import fixed_percent, plural


class Subject(NamedTuple):
    """An index whose return is explained. `launch` is its backtest's first reference date; none if it is published."""

    index_name: str
    title: str
    launch: date | None
    proxies: Mapping[str, str]

    @property
    def source(self) -> str:
        return "backtest" if self.launch else "published"


class Line(NamedTuple):
    """A row of a table: its texts, its figures as they are printed, and the figure that its bar shows."""

    texts: tuple[str, ...]
    figures: tuple[str, ...]
    bar: float | None = None


class Table(NamedTuple):
    """The headings of the texts and of the figures, the rows, and a last row of totals."""

    texts: tuple[str, ...]
    figures: tuple[str, ...]
    lines: list[Line]
    total: Line

    @property
    def bar_range(self) -> tuple[float, float]:
        """The lowest and highest value of its bars, with zero between them."""
        values = [0.0, *(line.bar for line in self.lines if line.bar is not None)]
        return min(values), max(values)


def points(fraction: float) -> str:
    """Percentage points of a return, with their sign."""
    rounded = round(fraction * 100, 2)
    return f"{rounded:+,.2f}" if rounded else "0.00"


def _percent(fraction: float | None) -> str:
    return "–" if fraction is None else fixed_percent(fraction)


@dataclass(frozen=True)
class Attribution:
    """An index's return from the close of `first` to that of `last`, by security and by sector, in fractions."""

    subject: Subject
    against: Subject | None
    series: str
    first: date
    last: date
    index_return: float
    against_return: float | None
    securities: pl.DataFrame
    sectors: pl.DataFrame
    fictional: bool
    warnings: list[str]

    @classmethod
    def of(
        cls,
        subject: Subject,
        own: Breakdown,
        against: tuple[Subject, Breakdown] | None,
        series: str,
        fictional: bool,
        warnings: list[str],
    ) -> "Attribution":
        other_subject, other = against or (None, None)
        return cls(
            subject=subject,
            against=other_subject,
            series=series,
            first=own.days[0],
            last=own.days[-1],
            index_return=own.total,
            against_return=other.total if other else None,
            securities=own.securities,
            sectors=by_sector(own, other),
            fictional=fictional,
            warnings=warnings,
        )

    @property
    def proxies(self) -> dict[str, str]:
        return {**self.subject.proxies, **(self.against.proxies if self.against else {})}

    def effect(self, name: str) -> float | None:
        """The allocation or the selection of all sectors together."""
        return float(self.sectors[name].to_numpy().sum()) if self.against else None

    def security_table(self, count: int) -> Table:
        """The `count` highest and lowest contributions, with one row for all between them."""
        rows = self.securities.rows(named=True)
        lines = [
            Line(
                (row["ticker"], row["name"], row["sector"]),
                (_percent(row["average_weight"]), _percent(row["return"]), points(row["contribution"])),
                row["contribution"],
            )
            for row in rows
        ]
        between = slice(count, len(rows) - count)
        if len(others := rows[between]) > 1:
            weight, contribution = (sum(row[name] for row in others) for name in ("average_weight", "contribution"))
            lines[between] = [
                Line((plural(len(others), "other"), "", ""), (_percent(weight), "", points(contribution)))
            ]
        return Table(("Security", "Name", "Sector"), _CONTRIBUTION, lines, self._total("Index", "", ""))

    def sector_table(self) -> Table:
        lines = [
            Line(
                (row["sector"],),
                (_percent(row["average_weight"]), _percent(row["return"]), points(row["contribution"])),
                row["contribution"],
            )
            for row in self.sectors.filter(pl.col("average_weight") > 0).rows(named=True)
        ]
        return Table(("Sector",), _CONTRIBUTION, lines, self._total("Index"))

    def _total(self, *texts: str) -> Line:
        return Line(texts, (_percent(1), _percent(self.index_return), points(self.index_return)))

    def effect_table(self) -> Table:
        """Allocation and selection by sector, the largest sum first."""
        sectors = self.sectors.with_columns(both=pl.col("allocation") + pl.col("selection"))
        compared = ("average_weight", "against_average_weight", "return", "against_return")
        effects = ("allocation", "selection", "both")
        lines = [
            Line(
                (row["sector"],),
                (*(_percent(row[name]) for name in compared), *(points(row[name]) for name in effects)),
                row["both"],
            )
            for row in sectors.sort("both", "sector", descending=[True, False]).rows(named=True)
        ]
        wholes = map(_percent, (1, 1, self.index_return, self.against_return))
        total = Line(("Index",), (*wholes, *(points(sectors[name].to_numpy().sum()) for name in effects)))
        headings = ("Weight", "Other's weight", "Return", "Other's return", "Allocation", "Selection", "Together")
        return Table(("Sector",), headings, lines, total)


_CONTRIBUTION = ("Weight", "Return", "Contribution")

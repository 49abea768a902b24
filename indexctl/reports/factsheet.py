"""The factsheet: what it states, and its two pages."""

import math
from dataclasses import dataclass
from datetime import date
from typing import Literal, NamedTuple

import polars as pl

from indexctl.methodology.describe import Wording, frequency
from indexctl.methodology.rules import Rules
from indexctl.reports.characteristics import Characteristics, Figure, in_words
from indexctl.reports.pages import SERIES_LABELS, render
from indexctl.reports.performance import drawdowns
from indexctl.words import fixed_percent, listed

Source = Literal["published", "saved_backtest", "backtest"]

# The most rows that the pages have room for.
_MOST_YEARS, _MOST_GROUPS, _MOST_STEPS, _MOST_DESCRIBED_STEPS = 10, 12, 18, 5
_PHONE_WIDTH = 340
_SERIES = {**SERIES_LABELS, "benchmark": "Benchmark"}
_PERIODS = {
    "1m": "1 month",
    "3m": "3 months",
    "ytd": "Year to date",
    "1y": "1 year",
    "3y": "3 years",
    "5y": "5 years",
    "10y": "10 years",
    "since_launch": "Since launch",
}
_RISKS = {
    "volatility": "Volatility",
    "max_drawdown": "Largest drawdown",
    "benchmark_volatility": "Benchmark volatility",
    "benchmark_max_drawdown": "Benchmark drawdown",
    "tracking_error": "Tracking error",
}


class Benchmark(NamedTuple):
    """`levels` has the columns `date` and `benchmark`, and is compared with the index's `series`."""

    name: str
    series: str
    levels: pl.DataFrame


@dataclass(frozen=True)
class Factsheet:
    """An index at the close of `day`. `holdings` are those after that evening's changes, the largest first."""

    index: str
    rules: Rules
    day: date
    source: Source
    back_calculated_to: date | None
    adopted_on: date | None  # earlier levels are another calculator's
    fictional: bool
    proxies: dict[str, str]
    benchmark: Benchmark | None
    levels: pl.DataFrame
    returns: pl.DataFrame
    years: pl.DataFrame
    risk: pl.DataFrame
    holdings: pl.DataFrame
    characteristics: Characteristics
    warnings: list[str]

    @property
    def series(self) -> str:
        """The one that the chart and the risk figures show: the benchmark's kind, or else the total return."""
        return self.benchmark.series if self.benchmark else "total_return"

    @property
    def characteristic_values(self) -> dict[str, float]:
        """Each characteristic as a number. One that may lack data comes with the share of the weight that has it."""
        values: dict[str, float] = {}
        for name, figure in self.characteristics._asdict().items():
            if isinstance(figure, Figure):
                values |= {name: figure.value, f"{name}_coverage": figure.coverage}
            else:
                values[name] = figure
        return values

    @property
    def sectors(self) -> pl.DataFrame:
        return _weights_by(self.holdings, "sector")

    @property
    def countries(self) -> pl.DataFrame:
        return _weights_by(self.holdings, "country")


class Table(NamedTuple):
    """Figures as text: the headings of the columns, and the cells of each named row."""

    columns: list[str]
    rows: dict[str, list[str]]


class Group(NamedTuple):
    """A sector or a country: how many constituents it has, and their weight."""

    name: str
    constituents: int
    weight: float


def _weights_by(holdings: pl.DataFrame, column: str) -> pl.DataFrame:
    members: dict[str, list[float]] = {}
    for name, weight in holdings[column, "weight"].rows():
        members.setdefault(name or "Not stated", []).append(weight)
    rows = [(name, len(weights), math.fsum(weights)) for name, weights in members.items()]
    frame = pl.DataFrame(rows, [column, "constituents", "weight"], orient="row")
    return frame.sort("weight", column, descending=[True, False])


def _table(columns: list[str], frame: pl.DataFrame, labels: dict[str, str]) -> Table:
    cells = {
        label: [fixed_percent(value) for value in frame[name].fill_null(math.nan)]
        for name, label in labels.items()
        if name in frame.columns
    }
    return Table(columns, cells)


def _with_difference(sheet: Factsheet, frame: pl.DataFrame, columns: list[str]) -> Table:
    if not sheet.benchmark:
        return _table(columns, frame, _SERIES)
    frame = frame.with_columns(difference=pl.col(sheet.series) - pl.col("benchmark"))
    return _table(columns, frame, {**_SERIES, "difference": "Over benchmark"})


def returns_table(sheet: Factsheet) -> Table:
    """The periods that the history covers."""
    covered = sheet.returns.drop_nulls("from")
    columns = [
        f"{_PERIODS[period]} p.a." if annualised else _PERIODS[period]
        for period, annualised in covered["period", "annualised"].rows()
    ]
    return _with_difference(sheet, covered, columns)


def _years_table(sheet: Factsheet) -> Table:
    years = sheet.years.tail(_MOST_YEARS)
    columns = [f"{year}*" if partial else str(year) for year, partial in years["year", "partial"].rows()]
    return _with_difference(sheet, years, columns)


def _risk_table(sheet: Factsheet) -> Table:
    covered = sheet.risk.drop_nulls("max_drawdown")
    return _table([_PERIODS[period] for period in covered["period"]], covered, _RISKS)


def largest_groups(weights: pl.DataFrame) -> list[Group]:
    """As many groups as fit, with the rest summed in the last row."""
    groups = [Group(*row) for row in weights.rows()]
    if len(groups) <= _MOST_GROUPS:
        return groups
    shown, rest = groups[: _MOST_GROUPS - 1], groups[_MOST_GROUPS - 1 :]
    count, weight = sum(each.constituents for each in rest), math.fsum(each.weight for each in rest)
    return [*shown, Group(f"{len(rest)} others", count, weight)]


def growth_of_100(sheet: Factsheet) -> dict[str, tuple[list[date], list[float]]]:
    """The chart's lines. The benchmark starts where the index stands on the first day that both have."""
    levels, label = sheet.levels.drop_nulls(sheet.series), _SERIES[sheet.series]
    levels = levels.with_columns(index=pl.col(sheet.series) / pl.col(sheet.series).first() * 100)
    parts = {label: levels}
    if sheet.back_calculated_to:
        parts = {
            label: levels.filter(pl.col("date") >= sheet.back_calculated_to),
            f"{label}, back-calculated": levels.filter(pl.col("date") <= sheet.back_calculated_to),
        }
    lines = {name: (part["date"].to_list(), part["index"].to_list()) for name, part in parts.items() if part.height > 1}
    if sheet.benchmark and (both := levels.drop_nulls("benchmark")).height > 1:
        rebased = both["benchmark"] / both["benchmark"][0] * both["index"][0]
        lines["Benchmark"] = (both["date"].to_list(), rebased.to_list())
    return lines


def _step_rules(rules: Rules) -> list[str]:
    """Each step's rule in words, if the steps are few enough to leave room for that."""
    if len(rules.spec.step) > _MOST_DESCRIBED_STEPS:
        return []
    return [step.kind.describe(Wording(rules), step.rule) for step in rules.spec.step]


def _step_names(rules: Rules) -> list[str]:
    """Of a long list, the last are kept, since they set the weights."""
    names = [f"{at}. {step.name}" for at, step in enumerate(rules.spec.step, 1)]
    if len(names) <= _MOST_STEPS:
        return names
    earlier, shown = names[: 1 - _MOST_STEPS], names[1 - _MOST_STEPS :]
    return [f"{len(earlier)} earlier steps", *shown]


def _charts(sheet: Factsheet) -> dict[str, dict[str, str]]:
    """Growth and drawdown, each drawn for a page and for a phone. A benchmark's rows take the drawdown's room."""
    from indexctl.reports.charts import over_time

    charts: dict[str, dict[str, str]] = {}
    if lines := growth_of_100(sheet):
        charts["growth"] = {
            "wide": over_time(lines, "line", ",.4~g", 230 if sheet.benchmark else 370),
            "narrow": over_time(lines, "line", ",.4~g", 200, width=_PHONE_WIDTH),
        }
    if lines and not sheet.benchmark:
        falls = {"": (sheet.levels["date"].to_list(), drawdowns(sheet.levels[sheet.series].to_numpy()).tolist())}
        charts["drawdown"] = {
            "wide": over_time(falls, "area", ".1~%", 100),
            "narrow": over_time(falls, "area", ".1~%", 80, width=_PHONE_WIDTH),
        }
    return charts


def render_factsheet(sheet: Factsheet) -> bytes:
    spec = sheet.rules.spec
    label, returns = _SERIES[sheet.series], returns_table(sheet)
    since_launch = "Since launch, p.a." if sheet.returns["annualised"][-1] else "Since launch"
    risk = sheet.risk.fill_null(math.nan).row(-1, named=True)
    figures = {
        f"{label} level": f"{sheet.levels[sheet.series][-1]:,.2f}",
        since_launch: returns.rows[label][-1],
        "Volatility": fixed_percent(risk["volatility"]),
        "Largest drawdown": fixed_percent(risk["max_drawdown"]),
        "Constituents": f"{sheet.holdings.height:,}",
    }
    facts = {
        "Currency": spec.currency,
        "Calendar": spec.calendar,
        "Reviewed": frequency(sheet.rules),
        "History": "back-calculated" if sheet.back_calculated_to == sheet.day else "published",
        "First level": str(sheet.levels["date"][0]),
        **{f"{title} level": f"{sheet.levels[name][-1]:,.2f}" for name, title in SERIES_LABELS.items()},
    }
    return render(
        "factsheet.html",
        sheet=sheet,
        spec=spec,
        series=label.lower(),
        first_day=sheet.levels["date"][0],
        proxies=listed(sheet.proxies, 4),
        figures=figures,
        charts=_charts(sheet),
        returns=returns,
        years=_years_table(sheet),
        risk=_risk_table(sheet),
        top_ten=sheet.holdings.head(10).to_dicts(),
        sectors=largest_groups(sheet.sectors),
        countries=largest_groups(sheet.countries),
        characteristics=in_words(sheet.characteristics, spec.currency),
        facts=facts,
        step_names=_step_names(sheet.rules),
        step_rules=_step_rules(sheet.rules),
        percent=fixed_percent,
    )

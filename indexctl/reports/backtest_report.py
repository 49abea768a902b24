"""The report of a backtest."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import date, timedelta
from typing import TYPE_CHECKING

import polars as pl
from numpy.lib.stride_tricks import sliding_window_view

from indexctl.market.schema import LEVEL_SERIES
from indexctl.methodology.rules import Methodology
from indexctl.methodology.schedule import ReviewDates
from indexctl.reports import performance as figures
from indexctl.reports.attribution import Attribution
from indexctl.reports.heat_map import MONTHS, heat_map
from indexctl.reports.pages import SERIES_LABELS, render
from indexctl.words import fixed_percent

if TYPE_CHECKING:
    from indexctl.reports.charts import Chart

_ROLLING_DAYS = 63


@dataclass(frozen=True)
class ReviewSummary:
    """What a backtest's report needs of one review. A launch has no turnover."""

    dates: ReviewDates
    constituents: int
    added: int
    removed: int
    turnover: float | None
    sectors: dict[str, float]
    warnings: list[str]


@dataclass(frozen=True)
class Holding:
    """One constituent at a close."""

    id: str
    ticker: str
    name: str
    sector: str
    weight: float


def performance_after_costs(
    levels: pl.DataFrame, reviews: Sequence[ReviewSummary], cost_bps: float
) -> figures.Performance:
    """Of the total return, less so many basis points for each unit of the reviews' one-way turnover."""
    turnovers = [(review.dates.effective, review.turnover) for review in reviews if review.turnover]
    return figures.performance(
        figures.after_costs(levels, "total_return", turnovers, cost_bps / 10_000), "total_return"
    )


def render_backtest(
    methodology: Methodology,
    proxies: Mapping[str, str],
    reviews: Sequence[ReviewSummary],
    levels: pl.DataFrame,
    warnings: Sequence[str],
    fictional: bool,
    tracking: figures.Tracking | None,
    largest: Sequence[Holding],
    cost_bps: float,
    attribution: Attribution | None = None,
) -> bytes:
    total = figures.performance(levels, "total_return")
    turnovers = [review.turnover for review in reviews if review.turnover is not None]
    verdict = [
        ("Total return", fixed_percent(total.total)),
        ("A year", fixed_percent(total.annualised)),
        ("Volatility", fixed_percent(total.volatility)),
        ("Largest drawdown", fixed_percent(total.max_drawdown)),
        ("After costs", fixed_percent(performance_after_costs(levels, reviews, cost_bps).total)),
        ("Mean turnover", fixed_percent(sum(turnovers) / len(turnovers)) if turnovers else "–"),
    ]
    yearly = {SERIES_LABELS[series]: figures.yearly_returns(levels, series) for series in LEVEL_SERIES}
    if tracking:
        yearly["Benchmark"] = figures.yearly_returns(tracking.frame, "benchmark")
    years = [
        (year, *(fixed_percent(returns.get(year, float("nan"))) for returns in yearly.values()))
        for year in yearly["Price return"]
    ]
    return render(
        "backtest.html",
        name=methodology.latest.spec.name,
        days=levels["date"].to_list(),
        currency=methodology.latest.spec.currency,
        fictional=fictional,
        proxies=proxies,
        verdict=verdict,
        tracking=tracking,
        attribution=attribution,
        warnings=warnings,
        against_benchmark=_against_benchmark(tracking) if tracking else [],
        cost=f"{cost_bps:g}",
        return_charts=_return_charts(levels, tracking),
        review_charts=_review_charts(reviews, levels["date"].to_list()),
        months=MONTHS,
        heat_map=heat_map(levels, "total_return"),
        largest=largest,
        percent=fixed_percent,
        year_columns=list(yearly),
        years=years,
        reviews=[(each, "launch" if each.turnover is None else fixed_percent(each.turnover)) for each in reviews],
    )


def _against_benchmark(tracking: figures.Tracking) -> list[tuple[str, str]]:
    return [
        ("Benchmark's return", fixed_percent(figures.performance(tracking.frame, "benchmark").total)),
        ("Return gap", points(tracking.excess_return)),
        ("Return gap a year", points(tracking.annual_gap)),
        ("Tracking error", fixed_percent(tracking.error)),
        ("Correlation", coefficient(tracking.correlation)),
    ]


def points(gap: float) -> str:
    """A difference of two returns, in percentage points."""
    return f"{round(gap * 100, 2) + 0.0:+,.2f} points" if math.isfinite(gap) else "–"


def coefficient(correlation: float) -> str:
    return f"{correlation:.4f}" if math.isfinite(correlation) else "–"


def _return_charts(levels: pl.DataFrame, tracking: figures.Tracking | None) -> list["Chart"]:
    from indexctl.reports.charts import time_chart

    days, total = levels["date"].to_list(), levels["total_return"].to_numpy()
    if len(days) < 2:
        return []
    lines = {SERIES_LABELS[name]: (days, (levels[name] / levels[name][0] * 100).to_list()) for name in LEVEL_SERIES}
    if tracking:
        scale = 100 / levels[tracking.series][0]
        lines["Benchmark"] = (tracking.frame["date"].to_list(), (tracking.frame["benchmark"] * scale).to_list())
    charts = [
        time_chart("Levels, from 100", lines, "line", "level", 280),
        time_chart("Drawdown", {"Drawdown": (days, figures.drawdowns(total).tolist())}, "area", "percent", 130),
    ]
    if len(days) > _ROLLING_DAYS + 1:
        windows = sliding_window_view(figures.daily_returns(total), _ROLLING_DAYS)
        rolling = {"Volatility": (days[_ROLLING_DAYS:], [figures.annual_volatility(window) for window in windows])}
        charts.append(time_chart(f"Volatility over {_ROLLING_DAYS} days, annualised", rolling, "line", "percent", 130))
    return charts


def _review_charts(reviews: Sequence[ReviewSummary], days: Sequence[date]) -> list["Chart"]:
    from indexctl.reports.charts import time_chart

    dates, charts = [review.dates.effective for review in reviews], []
    if len(reviews) > 1:
        turnover = {"Turnover": (dates[1:], [review.turnover or 0 for review in reviews[1:]])}
        charts.append(time_chart("One-way turnover at each review", turnover, "bars", "percent", 130))
    counts = {"Constituents": (dates, [float(review.constituents) for review in reviews])}
    charts.append(time_chart("Number of constituents", counts, "points", "count", 110))
    sectors = list(dict.fromkeys(sector for review in reviews for sector in review.sectors))
    if sectors != ["No sector"]:
        # The last review needs some width, and two points on one day would be stacked on each other.
        steps, held = [*dates, max([dates[-1] + timedelta(14), *days[-1:]])], [*reviews, reviews[-1]]
        stacked = {name: (steps, [review.sectors.get(name, 0.0) for review in held]) for name in sectors}
        charts.append(time_chart("Sector weights as set at each review", stacked, "stack", "percent", 260))
    return charts

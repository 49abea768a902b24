"""The report of a backtest."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import timedelta

import polars as pl
from numpy.lib.stride_tricks import sliding_window_view

from indexctl.market.schema import LEVEL_SERIES
from indexctl.methodology.rules import Methodology
from indexctl.methodology.schedule import ReviewDates
from indexctl.reports import performance as figures
from indexctl.reports.pages import render
from indexctl.words import fixed_percent

_LABELS = {"price_return": "Price return", "total_return": "Total return", "net_return": "Net return"}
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


def render_backtest(
    methodology: Methodology,
    proxies: Mapping[str, str],
    reviews: Sequence[ReviewSummary],
    levels: pl.DataFrame,
    warnings: Sequence[str],
    fictional: bool,
    tracking: figures.Tracking | None,
) -> bytes:
    total = figures.performance(levels, "total_return")
    turnovers = [review.turnover for review in reviews if review.turnover is not None]
    verdict = [
        ("Total return", fixed_percent(total.total)),
        ("A year", fixed_percent(total.annualised)),
        ("Volatility", fixed_percent(total.volatility)),
        ("Largest drawdown", fixed_percent(total.max_drawdown)),
        ("Reviews", str(len(reviews))),
        ("Mean turnover", fixed_percent(sum(turnovers) / len(turnovers)) if turnovers else "–"),
    ]
    yearly = {label: figures.yearly_returns(levels, series) for series, label in _LABELS.items()}
    if tracking:
        verdict.append(("Tracking error", fixed_percent(tracking.error)))
        verdict.append(("Over benchmark", fixed_percent(tracking.excess_return)))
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
        warnings=warnings,
        charts=_charts(reviews, levels, tracking),
        year_columns=list(yearly),
        years=years,
        reviews=[(each, "launch" if each.turnover is None else fixed_percent(each.turnover)) for each in reviews],
    )


def _charts(
    reviews: Sequence[ReviewSummary], levels: pl.DataFrame, tracking: figures.Tracking | None
) -> list[tuple[str, str]]:
    from indexctl.reports.charts import over_time

    days, total, charts = levels["date"].to_list(), levels["total_return"].to_numpy(), []
    if len(days) > 1:
        lines = {_LABELS[name]: (days, (levels[name] / levels[name][0] * 100).to_list()) for name in LEVEL_SERIES}
        if tracking:
            scale = 100 / levels[tracking.series][0]
            lines["Benchmark"] = (tracking.frame["date"].to_list(), (tracking.frame["benchmark"] * scale).to_list())
        charts.append(("Levels, from 100", over_time(lines, "line", ",.4~g", 280)))
        charts.append(("Drawdown", over_time({"": (days, figures.drawdowns(total).tolist())}, "area", ".1~%", 130)))
    if len(days) > _ROLLING_DAYS + 1:
        windows = sliding_window_view(figures.daily_returns(total), _ROLLING_DAYS)
        rolling = {"": (days[_ROLLING_DAYS:], [figures.annual_volatility(window) for window in windows])}
        charts.append((f"Volatility over {_ROLLING_DAYS} days, annualised", over_time(rolling, "line", ".1~%", 130)))
    dates = [review.dates.effective for review in reviews]
    if len(reviews) > 1:
        turnover = {"": (dates[1:], [review.turnover or 0 for review in reviews[1:]])}
        charts.append(("One-way turnover at each review", over_time(turnover, "points", ".1~%", 130)))
    counts = {"": (dates, [float(review.constituents) for review in reviews])}
    charts.append(("Number of constituents", over_time(counts, "points", ",.0f", 110)))
    sectors = list(dict.fromkeys(sector for review in reviews for sector in review.sectors))
    if sectors != ["No sector"]:
        # The last review needs some width, and two points on one day would be stacked on each other.
        steps, held = [*dates, max([dates[-1] + timedelta(14), *days[-1:]])], [*reviews, reviews[-1]]
        stacked = {name: (steps, [review.sectors.get(name, 0.0) for review in held]) for name in sectors}
        charts.append(("Sector weights as set at each review", over_time(stacked, "stack", ".0%", 260)))
    return list(charts)

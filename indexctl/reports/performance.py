"""Figures of return and risk from a series of levels."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from datetime import date
from typing import TypeVar

import numpy as np
import polars as pl

from indexctl.errors import DataError
from indexctl.market.arrays import Floats

DAYS_A_YEAR = 252
_CALENDAR_DAYS_A_YEAR = 365.25
_WHOLE_YEAR = 0.999  # so that 365 days count as a year
_FEWEST_SHARED_DAYS = 3  # two returns, the fewest that have a deviation
_ROUNDING_NOISE = 1e-14

Period = TypeVar("Period")


@dataclass(frozen=True)
class Performance:
    """NaN where the history is too short. A return is annualised only over a year or more."""

    total: float
    annualised: float
    volatility: float
    max_drawdown: float


def daily_returns(levels: Floats) -> Floats:
    return levels[1:] / levels[:-1] - 1


def annual_volatility(returns: Floats) -> float:
    """The sample standard deviation of daily returns, times the root of the trading days in a year."""
    return float(returns.std(ddof=1)) * math.sqrt(DAYS_A_YEAR) if len(returns) > 1 else math.nan


def drawdowns(levels: Floats) -> Floats:
    """Each day's fall from the highest level so far, as a fraction of zero or less."""
    return levels / np.maximum.accumulate(levels) - 1


def performance(frame: pl.DataFrame, series: str) -> Performance:
    if not frame.height:
        return Performance(math.nan, math.nan, math.nan, math.nan)
    levels = frame[series].to_numpy()
    years = (frame["date"][-1] - frame["date"][0]).days / _CALENDAR_DAYS_A_YEAR
    growth = float(levels[-1] / levels[0])
    annualised = growth ** (1 / years) - 1 if years >= _WHOLE_YEAR else math.nan
    return Performance(growth - 1, annualised, annual_volatility(daily_returns(levels)), float(drawdowns(levels).min()))


def yearly_returns(frame: pl.DataFrame, series: str) -> dict[int, float]:
    """Each calendar year's return, from the last level of the year before or else from the first level."""
    return _period_returns(frame["date"].dt.year().to_list(), frame[series].to_list())


def monthly_returns(frame: pl.DataFrame, series: str) -> dict[date, float]:
    """Each month's return, by its first day. A history that starts at a month's last close has none for that month."""
    months = frame["date"].dt.month_start().to_list()
    returns = _period_returns(months, frame[series].to_list())
    if months and months.count(months[0]) == 1:
        del returns[months[0]]
    return returns


def _period_returns(periods: Sequence[Period], levels: Sequence[float]) -> dict[Period, float]:
    ends = dict(zip(periods, levels, strict=True))
    starts = [*levels[:1], *ends.values()]
    return {period: end / start - 1 for (period, end), start in zip(ends.items(), starts, strict=False)}


def after_costs(frame: pl.DataFrame, series: str, turnovers: Iterable[tuple[date, float]], cost: float) -> pl.DataFrame:
    """The series of a fund that pays `cost` times each turnover, as a share of its value, at that day's close."""
    days, levels = frame["date"].to_numpy(), frame[series].to_numpy().copy()
    for day, turnover in turnovers:
        levels[days >= np.datetime64(day)] *= 1 - cost * turnover
    return frame.select("date").with_columns(pl.Series(series, levels))


def correlation(ours: Floats, theirs: Floats) -> float:
    """Pearson's coefficient; NaN if either never varies."""
    if min(ours.std(), theirs.std()) < _ROUNDING_NOISE:
        return math.nan
    return float(np.corrcoef(ours, theirs)[0, 1])


@dataclass(frozen=True)
class Tracking:
    """Over the days that both have. `frame` holds `date`, `index` and `benchmark`, from the same starting level.

    `excess_return` is the index's return less the benchmark's, and `annual_gap` the same of their annualised returns.
    `correlation` is of daily returns.
    """

    series: str
    frame: pl.DataFrame
    error: float
    excess_return: float
    annual_gap: float
    correlation: float


def compared_series(benchmark: pl.DataFrame) -> str:
    """The series in which an index is set against a benchmark: the total return, if the benchmark has one."""
    return next(name for name in ("total_return", "price_return", "net_return") if name in benchmark.columns)


def tracking(levels: pl.DataFrame, benchmark: pl.DataFrame, where: str) -> Tracking:
    """Tracking error, which is the annual volatility of the daily differences in return, and the excess return."""
    series = compared_series(benchmark)
    theirs = benchmark.select("date", benchmark=series).drop_nulls()
    both = levels.select("date", index=series).join(theirs, on="date").sort("date")
    if both.height < _FEWEST_SHARED_DAYS or (both["benchmark"] <= 0).any():
        raise DataError(
            f"{where} shares {both.height} days with the backtest, or has a level at or below zero. "
            "Give a benchmark with positive levels on at least three of its days."
        )
    ours, other = both["index"].to_numpy(), both["benchmark"].to_numpy()
    error = annual_volatility(daily_returns(ours) - daily_returns(other))
    rebased = both.with_columns(benchmark=other / other[0] * ours[0])
    index, against = performance(both, "index"), performance(both, "benchmark")
    return Tracking(
        series,
        rebased,
        error,
        excess_return=index.total - against.total,
        annual_gap=index.annualised - against.annualised,
        correlation=correlation(daily_returns(ours), daily_returns(other)),
    )

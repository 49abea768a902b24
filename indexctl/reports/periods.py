"""Returns and risk over the standard periods that end on a series' last day."""

import math
from datetime import date, timedelta

import polars as pl

from indexctl.market.calendar import ONE_DAY, Calendar, month_start
from indexctl.reports.performance import annual_volatility, daily_returns, performance

SINCE_LAUNCH = "since_launch"
_RISK_PERIODS = ("1y", "3y", "5y", "10y", SINCE_LAUNCH)
_ANNUALISED = ("3y", "5y", "10y", SINCE_LAUNCH)
_A_YEAR = timedelta(365)
_LONGEST_CLOSURE = "7d"  # a benchmark's level is carried over its own holidays, and no longer


def months_before(day: date, months: int, calendar: Calendar) -> date:
    """The same day of an earlier month. From a month's last trading day, it is that month's last day."""
    month_end = month_start(day, 1 - months) - ONE_DAY
    if calendar.shift(day, 1).month != day.month:
        return month_end
    return month_end.replace(day=min(day.day, month_end.day))


def windows(levels: pl.DataFrame, calendar: Calendar) -> dict[str, pl.DataFrame]:
    """Each period's rows, from the last level on or before its start. A period longer than the history has none."""
    last = levels["date"][-1]
    starts = {
        "1m": months_before(last, 1, calendar),
        "3m": months_before(last, 3, calendar),
        "ytd": date(last.year - 1, 12, 31),
        **{f"{years}y": months_before(last, 12 * years, calendar) for years in (1, 3, 5, 10)},
        SINCE_LAUNCH: levels["date"][0],
    }
    return {period: _from(levels, start) for period, start in starts.items()}


def _from(levels: pl.DataFrame, start: date) -> pl.DataFrame:
    reached = int((levels["date"] <= start).sum())
    return levels[reached - 1 :] if reached else levels.clear()


def _growth(rows: pl.DataFrame, series: str) -> float | None:
    if rows.is_empty() or rows[series][0] is None or rows[series][-1] is None:
        return None
    return float(rows[series][-1] / rows[series][0] - 1)


def _series_of(levels: pl.DataFrame) -> list[str]:
    return [name for name in levels.columns if name != "date"]


def period_returns(levels: pl.DataFrame, calendar: Calendar) -> pl.DataFrame:
    """A row for each period, with each series' return. It is null where the series lacks either end."""
    rows = []
    for period, window in windows(levels, calendar).items():
        start = window["date"][0] if window.height else None
        annualised = period in _ANNUALISED and start is not None and window["date"][-1] - start >= _A_YEAR
        returns = {name: _growth(window, name) for name in _series_of(levels)}
        if annualised:
            known = [name for name, value in returns.items() if value is not None]
            returns |= {name: performance(window.drop_nulls(name), name).annualised for name in known}
        rows.append({"period": period, "from": start, "annualised": annualised, **returns})
    return pl.DataFrame(rows, schema_overrides=dict.fromkeys(_series_of(levels), pl.Float64))


def calendar_years(levels: pl.DataFrame, calendar: Calendar) -> pl.DataFrame:
    """A row for each year with a return. The first and the last may be `partial`."""
    rows = []
    for year in levels["date"][1:].dt.year().unique().sort():
        so_far = levels.filter(pl.col("date").dt.year() <= year)
        whole = _from(so_far, date(year - 1, 12, 31))
        partial = whole.is_empty() or so_far["date"][-1] < calendar.roll_back(date(year, 12, 31))
        window = whole if whole.height else so_far
        rows.append({"year": year, "partial": partial, **{name: _growth(window, name) for name in _series_of(levels)}})
    schema = {"year": pl.Int64(), "partial": pl.Boolean(), **dict.fromkeys(_series_of(levels), pl.Float64())}
    return pl.DataFrame(rows, schema)


def period_risk(levels: pl.DataFrame, calendar: Calendar, series: str) -> pl.DataFrame:
    """A row for each period of a year or more, and since launch. A benchmark counts only if it spans the period."""
    names = ["volatility", "max_drawdown"]
    if "benchmark" in levels.columns:
        names += ["benchmark_volatility", "benchmark_max_drawdown", "tracking_error"]
    rows = []
    for period, window in windows(levels, calendar).items():
        if period not in _RISK_PERIODS:
            continue
        figures = dict.fromkeys(names, math.nan)
        if _growth(window, series) is not None:
            own = performance(window.drop_nulls(series), series)
            figures |= {"volatility": own.volatility, "max_drawdown": own.max_drawdown}
        if "benchmark" in levels.columns and None not in (_growth(window, "benchmark"), _growth(window, series)):
            both = window.drop_nulls([series, "benchmark"])
            theirs = performance(both, "benchmark")
            gaps = daily_returns(both[series].to_numpy()) - daily_returns(both["benchmark"].to_numpy())
            figures["benchmark_volatility"], figures["benchmark_max_drawdown"] = theirs.volatility, theirs.max_drawdown
            figures["tracking_error"] = annual_volatility(gaps)
        rows.append({"period": period, **figures})
    return pl.DataFrame(rows).fill_nan(None)


def with_benchmark(levels: pl.DataFrame, benchmark: pl.DataFrame) -> pl.DataFrame:
    """Add the column `benchmark`, on the index's days. It is null before the benchmark starts and after it ends."""
    joined = levels.join_asof(benchmark, on="date", tolerance=_LONGEST_CLOSURE)
    return joined.with_columns(pl.when(pl.col("date") <= benchmark["date"][-1]).then("benchmark"))

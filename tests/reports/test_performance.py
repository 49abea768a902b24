"""Figures of return and risk, on series short enough to check by hand."""

import math

import numpy as np
import polars as pl
import pytest
from kit import day

from indexctl.reports.performance import drawdowns, performance, yearly_returns


def series(levels):
    return pl.DataFrame({"date": [day(each) for each in levels], "level": [float(each) for each in levels.values()]})


def test_a_drawdown_is_the_fall_from_the_highest_level_so_far():
    assert drawdowns(np.array([100.0, 120, 90, 108, 150, 135])) == pytest.approx([0, 0, -0.25, -0.1, 0, -0.1])
    levels = series({"2024-03-01": 100, "2024-03-04": 120, "2024-03-05": 90, "2024-03-06": 150})
    assert performance(levels, "level").max_drawdown == pytest.approx(-0.25)


def test_a_return_is_annualised_over_calendar_years():
    four_years = series({"2020-01-02": 10_000, "2024-01-02": 14_641})  # 1.1 to the fourth power
    assert performance(four_years, "level").annualised == pytest.approx(0.1)


@pytest.mark.parametrize(("last", "is_annualised"), [("2024-01-02", False), ("2024-01-03", True)])
def test_a_return_is_annualised_only_from_365_days(last, is_annualised):
    figures = performance(series({"2023-01-03": 100, last: 110}), "level")
    assert figures.total == pytest.approx(0.1)
    assert math.isfinite(figures.annualised) == is_annualised


def test_volatility_is_annualised_over_252_trading_days():
    up_and_down = series({"2024-03-01": 100, "2024-03-04": 110, "2024-03-05": 99})  # a sample variance of 0.02
    assert performance(up_and_down, "level").volatility == pytest.approx(math.sqrt(0.02 * 252))


def test_a_years_return_starts_from_the_last_level_of_the_year_before():
    levels = series({"2023-06-01": 100, "2023-12-29": 120, "2024-01-02": 60, "2024-03-28": 90})
    assert yearly_returns(levels, "level") == pytest.approx({2023: 0.2, 2024: -0.25})

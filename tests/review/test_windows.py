"""Formulas inside a window, weekly returns, the table `series`, and beta."""

from pathlib import Path

import kit
import numpy as np
import polars as pl
import pytest

import indexctl
from indexctl.errors import DataError, MethodologyError
from indexctl.market.calendar import Calendar
from indexctl.market.folder import DataFolder
from indexctl.market.market import MarketCache
from indexctl.market.reading import Extent
from indexctl.market.returns import recent_returns
from indexctl.market.snapshot import Conventions, Snapshot

pytestmark = pytest.mark.usefixtures("desk")

DAYS = Calendar("XNYS").between(kit.day("2023-11-01"), kit.day("2024-06-28"))
MOVES = np.random.default_rng(5).normal(0, 0.01, len(DAYS))


def levels(times):
    return dict(zip(map(str, DAYS), 100 * np.cumprod(1 + times * MOVES), strict=True))


def series(values):
    kit.table("series", "date,name,value;" + ";".join(f"{day},M,{value}" for day, value in values.items()))


def geared(**betas):
    kit.prices({security: levels(times) for security, times in betas.items()}, first="2023-11-01")
    series(levels(1))


@pytest.mark.parametrize(
    "before", ["2024-03-27,A,20,100,22,18,", "2024-03-27,A,10,200,11,9,2024-03-28"], ids=["as traded", "adjusted"]
)
def test_a_split_changes_no_product_or_difference(before):
    kit.table("prices", f"date,id,close,volume,high,low,split_adjusted_to;{before};2024-03-28,A,10,400,12,8,")
    kit.table("actions", "date,id,type,ratio;2024-03-28,A,split,2")
    assert kit.values("average(close * volume, months=1)") == [3000]
    assert kit.values("average(high - low, days=2)") == [3]
    assert kit.values("minimum(spread, days=2)", top='fields.spread = "(high - low) / close"') == [0.2]
    assert kit.values("maximum(high, months=1)") == [12]
    assert kit.values("average(volume, months=1)") == [250]


def test_days_without_a_close_or_a_finite_value_are_skipped():
    kit.table(
        "prices",
        "date,id,close,volume;2024-03-25,B,1,1;2024-03-26,A,10,5;2024-03-27,A,11,0;2024-03-28,A,8.8,4;2024-03-28,B,1,1",
    )
    assert kit.values("average(abs(daily_return) / volume, months=1)") == pytest.approx([0.05, 0])
    assert kit.values("sum(0 if volume > 1 else 1, months=1)") == [1, 2]


def test_a_parameter_inside_a_window_is_part_of_the_measure():
    kit.prices({"A": 10})
    top = 'parameters = { a = 2, b = 3 }\nfields.x = "average(close * a, days=5)"'
    assert kit.values("average(close * b, days=5) - x", top=top) == [10]


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("average(close * market_cap, months=1)", "`market_cap` is not a daily series"),
        ("average(close / average(close, days=5), months=1)", "is not a daily series"),
        ("count(close > 5, months=1)", "1 if close > 5 else 0"),
        ("average(2, months=1)", "no daily series"),
        ("volatility(months=1, returns='monthly')", "'daily' or 'weekly'"),
        ("beta(close, months=1)", "name in quotes"),
        ("beta('M')", "needs one window"),
    ],
)
def test_mistakes(formula, message):
    kit.market({"A": 10})
    with pytest.raises(MethodologyError, match=message):
        kit.values(formula)


def test_weekly_returns_run_from_one_weeks_last_close_to_the_next():
    steps = {"2024-03-01": 100, "2024-04-02": 300, "2024-04-03": 110, "2024-04-26": 99, "2024-04-29": 500}
    kit.prices({"A": steps})
    found = kit.values("volatility(months=1, returns='weekly')", asof=kit.APRIL)
    assert found == pytest.approx([np.std([0.1, 0, 0, -0.1], ddof=1)])
    assert kit.values("volatility(months=1, returns='weekly', min_count=5)", asof=kit.APRIL) == [None]


def test_beta_is_the_gearing_whatever_comes_later():
    geared(A=2, B=-0.5, C=0)
    found = kit.values("beta('M', months=3)")
    assert found == pytest.approx([2, -0.5, 0])
    series({day: value if day <= kit.MARCH else -1 for day, value in levels(1).items()})
    assert kit.values("beta('M', months=3)") == found
    assert kit.values("series('M')") == pytest.approx([levels(1)[kit.MARCH]] * 3)
    assert kit.values("maximum(close / series('M'), days=1)")[2] == pytest.approx(100 / levels(1)[kit.MARCH])


def test_beta_uses_only_the_days_that_both_have():
    kit.table(
        "prices",
        "date,id,close;2024-03-22,B,1;2024-03-25,B,1;2024-03-26,B,1;2024-03-26,A,100;2024-03-27,A,130;2024-03-28,A,91",
    )
    series({"2024-03-22": 1, "2024-03-25": 50, "2024-03-26": 100, "2024-03-27": 110, "2024-03-28": 99})
    assert kit.values("beta('M', months=1)")[0] == pytest.approx(3)
    assert kit.values("beta('M', months=1, min_count=3)")[0] is None


def test_a_series_that_is_absent_late_flat_or_gappy():
    geared(A=2)
    with pytest.raises(DataError, match=r"the series 'N' in data/series\.parquet \(which has M\)"):
        kit.values("beta('N', months=3)")
    series({day: value for day, value in levels(1).items() if day < "2024-03"})
    with pytest.raises(DataError, match="stops on 2024-02-29"):
        kit.values("beta('M', months=3)")
    series(dict.fromkeys(levels(1), 7))
    assert kit.values("beta('M', months=3)") == [None]
    series({day: value for day, value in levels(1).items() if day != kit.MARCH})
    warnings = kit.review("""weigh = { by = "beta('M', months=3)" }""").warnings
    assert any("no level on 1 trading day" in each for each in warnings)


def test_beta_against_another_index_is_the_same_nightly_and_in_a_backtest(desk):
    geared(A=1, B=3)
    Path("data/series.parquet").unlink()
    kit.methodology("keep = \"id == 'A'\"", kit.EQUAL, name="only-a")
    kit.methodology("""weigh = { by = "beta('P', months=2)" }""", top='parents.P.index = "only-a"')
    weights = indexctl.backtest("test", kit.MARCH, kit.APRIL).weights
    assert weights["weight"].sort().to_list() == pytest.approx([0.25, 0.25, 0.75, 0.75])
    desk(f"run --index test --asof {kit.MARCH} --launch")
    desk(f"run --index test --asof {kit.APRIL}")
    for day in (kit.MARCH, kit.APRIL):
        published = pl.read_parquet(f"out/test/{day}/weights.parquet")
        tested = weights.filter(reference_date=kit.day(day))
        assert dict(published["id", "weight"].rows()) == dict(tested["id", "weight"].rows())
    with pytest.raises(DataError, match="needs the levels of only-a from 2023-09-30"):
        kit.values("beta('P', months=6)", top='parents.P.index = "only-a"')


def test_a_users_own_beta_and_series_keep_their_meaning():
    kit.market({"A": 10}, beta=[1.5])
    kit.table("series", "id,value,returns;A,4,2")
    assert kit.values("beta * series.value * returns") == [12]
    with pytest.raises(DataError, match="the series 'M'"):
        kit.values("series('M')")


def test_recent_returns_have_a_row_for_each_trading_day():
    kit.prices({"A": {"2024-03-01": 10, "2024-03-26": 11, "2024-03-27": None, "2024-03-28": 22}, "B": 5})
    market = MarketCache(DataFolder("data")).covering(Extent(kit.day("2023-01-01"), kit.day(kit.MAY)))
    snapshot = Snapshot(market, kit.day(kit.MARCH), Conventions(Calendar("XNYS"), "USD", 5, 18))
    np.testing.assert_allclose(recent_returns(snapshot, 3), [[0.1, 0], [np.nan, 0], [1, 0]])

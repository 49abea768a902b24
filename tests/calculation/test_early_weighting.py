"""A weighting date before the reference date: in March 2024, the 8th and the 15th."""

import polars as pl
import pytest
from kit import EQUAL, edit, methodology, prices, table

import indexctl

HEAD = """name = "Test"
schedule = { reference = "third Friday", weighting = "second Friday", effective = "reference", months = [3, 6] }
"""
REFERENCE = "2024-03-15"


@pytest.fixture(autouse=True)
def index(desk):
    return methodology(EQUAL, head=HEAD)


def shares(result):
    return {security: count / 1e6 for security, count in result.weights["id", "index_shares"].rows()}


def test_a_rise_since_the_weighting_date_shows_in_the_first_weights():
    prices({"A": {"2024-03-01": 100, "2024-03-11": 150, "2024-03-18": 165}, "B": 100})
    review = indexctl.rebalance("test", REFERENCE)
    assert (review.status, shares(review)) == ("final", {"A": 5, "B": 5})
    assert review.weights["close"].to_list() == [100, 100]
    levels = indexctl.backtest("test", "2024-03-01", "2024-03-18").levels
    assert levels["price_return"].to_list() == pytest.approx([1000, 1060])


def test_actions_since_adjust_the_close_but_regular_dividends_do_not():
    prices({"A": {"2024-03-01": 100, "2024-03-11": 200, "2024-03-13": 180}, "B": {"2024-03-01": 100, REFERENCE: 50}})
    table(
        "actions",
        "date,id,type,amount,ratio;2024-03-13,A,special_dividend,20,;2024-03-15,B,split,,2;2024-03-12,B,dividend,1,",
    )
    assert shares(indexctl.rebalance("test", REFERENCE)) == pytest.approx({"A": 500 / 90, "B": 10})


def test_without_a_close_that_day_the_last_one_counts_and_else_that_of_the_reference_date():
    halted = {"2024-01-02": 50, "2024-01-10": None, "2024-03-12": 70}
    others = dict.fromkeys("CDEFGHIJ", 100)
    prices({"A": halted, "B": {"2024-03-12": 10, REFERENCE: 20}, **others}, first="2024-01-02")
    review = indexctl.rebalance("test", REFERENCE)
    assert shares(review) == pytest.approx({"A": 2, "B": 5, **dict.fromkeys(others, 1)})
    assert any("for A; the last close is carried" in warning for warning in review.warnings)
    assert any("for B; the reference date's close is used" in warning for warning in review.warnings)


def test_the_exchange_rate_is_that_of_the_weighting_date():
    prices({"A": 100, "B": 100})
    table("securities", "id,currency;A,EUR;B,USD")
    table(
        "fx", "date,currency,usd_per_unit;2024-03-01,EUR,1.25;2024-03-08,EUR,1.25;2024-03-11,EUR,1.3;2024-03-15,EUR,1.3"
    )
    assert shares(indexctl.rebalance("test", REFERENCE)) == pytest.approx({"A": 4, "B": 5})


def test_a_weighting_date_without_prices_is_an_error(desk):
    prices({"A": 100, "B": 100})
    edit("prices", lambda rows: rows.filter(pl.col("date") != pl.date(2024, 3, 8)))
    assert "2024-03-08" in desk(f"rebalance --index test --asof {REFERENCE}", 3)


def test_nightly_runs_equal_the_backtest(desk):
    rising = {"2024-03-01": 100, "2024-03-11": 110, "2024-06-14": 120, "2024-06-18": 130, "2024-06-25": 140}
    prices({"A": rising, "B": 100})
    desk(f"run --launch --index test --asof {REFERENCE}")
    for asof in ("2024-03-18", "2024-06-14", "2024-06-20", "2024-06-21", "2024-06-24", "2024-06-26"):
        desk(f"run --index test --asof {asof}")
    tested = indexctl.backtest("test", "2024-03-01", "2024-06-26").levels["price_return"]
    assert pl.read_csv("out/test/levels.csv")["price_return"].to_list() == pytest.approx(tested.to_list())
    assert tested[-1] == pytest.approx(1000 * 230 / 210 * (140 / 120 + 1) / (130 / 120 + 1))


def test_a_corrected_close_of_the_weighting_date_is_noticed(desk):
    prices({"A": 100, "B": 100})
    desk("run --launch --index test --asof 2024-03-18")
    prices({"A": {"2024-03-01": 100, "2024-03-08": 90, "2024-03-11": 100}, "B": 100})
    assert "were set on other closes" in desk("run --index test --asof 2024-03-19", 5)


def test_the_effective_date_cannot_come_before_the_reference_date(desk):
    methodology(EQUAL, head=HEAD.replace('effective = "reference", ', ""))
    assert "the effective date is on or after the other two" in desk("show test", 2)

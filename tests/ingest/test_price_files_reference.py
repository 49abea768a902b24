"""Real price files of several vendors, which must agree on what Apple traded at and paid."""

from datetime import date
from pathlib import Path

import kit
import pytest

import indexctl
from indexctl.market.folder import DataFolder
from indexctl.market.market import Market
from indexctl.market.reading import Extent, Reading

EVE_OF_SPLIT = date(2014, 6, 6)


@pytest.fixture
def add(desk, reference):
    def imported(name, table, flags="--id AAPL"):
        return desk.json(f"import {reference / 'vendor-files' / name} --table {table} {flags}")

    return imported


def apple_splits():
    kit.table("actions", "date,id,type,ratio;2014-06-09,AAPL,split,7;2020-08-31,AAPL,split,4")


def market():
    extent = Extent(date(2005, 1, 1), date(2025, 1, 1), frozenset({("prices", "volume")}))
    return Market(Reading(DataFolder(Path("data")), extent))


def traded(day):
    prices = market().prices
    return [prices.panels[name][prices.rows(day, day), 0].item() for name in ("close", "volume")]


def paid(day):
    return market().actions.frame.filter(date=day, type="dividend")["amount"].item()


def levels(first, last):
    kit.methodology(kit.EQUAL, top='schedule.months = ["March"]')
    return indexctl.backtest("test", first, last).levels.row(-1, named=True)


def test_quandl(add):
    for table in ("prices", "actions"):
        assert add("quandl_EOD_AAPL.csv", table)["files"][0]["mapping"] == "quandl"
    assert traded(EVE_OF_SPLIT) == [645.57, 12_497_800]
    assert paid(date(2014, 5, 8)) == 3.29
    assert levels("2014-03-31", "2014-06-30")["price_return"] == pytest.approx(1212, abs=0.5)


def test_tiingo(add):
    assert add("tiingo_AAPL.csv", "prices", "")["rows"] == 1258
    assert add("tiingo_AAPL.csv", "actions", "")["rows"] == 20
    apple = market()
    assert "split_adjusted_to" not in apple.prices.panels
    assert traded(date(2015, 5, 27)) == [132.045, 45_833_246]
    assert paid(date(2020, 5, 8)) == 0.82


def test_eodhd_with_yahoos_dividends(add):
    apple_splits()
    add("eodhd_AAPL.US.csv", "prices")
    add("yfinance_dividends_AAPL.csv", "actions")
    assert traded(EVE_OF_SPLIT) == pytest.approx([645.57, 12_497_800], rel=0.002)
    assert paid(date(2014, 5, 8)) == 3.29
    assert levels("2014-03-31", "2020-08-28")["total_return"] == pytest.approx(7242, rel=0.001)


def test_simfin(add):
    apple_splits()
    for table in ("prices", "actions"):
        add("simfin_share_prices.csv", table, "--adjusted-to 2021-06-30" if table == "prices" else "")
    assert traded(EVE_OF_SPLIT) == [pytest.approx(645.57, rel=0.0005), 12_497_800]
    assert paid(date(2014, 5, 8)) == 3.29


def test_yfinance_history(add):
    assert add("yfinance_history_CALM.csv", "prices", "--id CALM")["rows"] == 662
    assert add("yfinance_history_CALM.csv", "actions", "--id CALM")["rows"] == 10
    assert traded(date(2022, 1, 3)) == pytest.approx([37.7, 707_800])
    assert paid(date(2022, 7, 29)) == 0.749


def test_yfinance_two_rows(add):
    apple_splits()
    result = add("yfinance_two_row_AAPL.txt", "prices", "")
    assert result["rows"] == 2065
    assert "adjusted for dividends" in result["warnings"][0]
    assert traded(date(2020, 8, 28)) == pytest.approx([4 * 121.540253, 187_630_000 / 4])

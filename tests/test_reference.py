"""The right answers on the reference markets."""

import shutil
import subprocess
import sys

import polars as pl
import pytest
from kit import manifest

import indexctl

FAMILY = ["zacks-smallcap", "zacks-dividend", "nasdaq-select-leaders"]
FAMILY += [f"wisdomtree-{name}" for name in ("earnings", "500", "midcap", "smallcap")]
US = [*FAMILY, "alphadex-us-smallcap"]
CASES = [*(("us", index) for index in US), *(("stress", index) for index in (*FAMILY, "alphadex-em-smallcap"))]
LAST = {"us": "2024-04-30", "stress": "2024-12-31"}
DATES = ("reference_date", "weighting_date", "effective_date")


def expected(reference, market, name):
    return pl.read_csv(reference / "expected" / market / name, try_parse_dates=True)


@pytest.mark.parametrize(("market", "index"), CASES)
def test_reviews_run_in_order_into_an_empty_folder(desk, reference, market, index):
    reviews = expected(reference, market, f"{index}.weights.csv").partition_by(DATES, as_dict=True)
    for dates, right in sorted(reviews.items()):
        desk(f"rebalance --index {index} --asof {dates[1]} --data {reference}/markets/{market}")
        folder = f"out/{index}/{dates[0]}"
        assert [manifest(folder)[name] for name in DATES] == list(map(str, dates))
        ours = dict(pl.read_csv(f"{folder}/weights.csv")["id", "weight"].rows())
        assert ours == pytest.approx(dict(right["id", "weight"].rows()), abs=1e-9)


@pytest.mark.parametrize(("market", "index"), CASES)
def test_backtests(reference, market, index):
    result = indexctl.backtest(index, "2023-09-01", LAST[market], data=reference / "markets" / market)
    weights, levels = (expected(reference, market, f"{index}.{kind}.csv") for kind in ("weights", "levels"))
    ours, right = (side.sort(*DATES, "id") for side in (result.weights, weights))
    assert ours.select(*DATES, "id").equals(right.select(*DATES, "id"))
    assert (ours["weight"] - right["weight"]).abs().max() < 1e-9
    assert result.levels["date"].equals(levels["date"])
    for series in ("price_return", "total_return", "net_return"):
        assert (result.levels[series] / result.levels[series][0] / levels[series] - 1).abs().max() < 1e-8


def test_good_friday_resolves_to_the_day_before(desk, reference):
    said = desk(f"rebalance --index zacks-smallcap --asof 2024-03-29 --data {reference}/markets/us")
    assert "(Good Friday), and resolves to the review of 2024-03-28, effective 2024-04-03" in said
    assert "Constituents  88 " in said


def test_the_dow(reference):
    ours = indexctl.backtest("dow-30", "2020-04-06", "2022-12-30", data=reference / "markets" / "dow").levels
    official = expected(reference, "dow", "dow-30.levels.csv")
    assert ours["date"].equals(official["date"])
    off = (ours["price_return"] - official["price_return"]).abs() > 0.05
    assert list(map(str, ours["date"].filter(off))) == ["2020-07-09"]  # a known fault in the data


def test_solactives_exercise(reference):
    ours = indexctl.backtest("top-three", "2019-12-31", "2020-12-31", data=reference / "markets" / "ten-stocks").levels
    right = expected(reference, "ten-stocks", "top-three.levels.csv")
    assert right.height == 262
    assert [(today, round(level, 2)) for today, level in ours["date", "price_return"].rows()] == right.rows()


def test_the_benchmark_job(reference, tmp_path):
    subprocess.run([sys.executable, reference / "bench" / "make_market.py", tmp_path], check=True)
    levels = indexctl.backtest("top-500", "2015-01-01", "2024-12-31", data=tmp_path).levels
    assert levels["price_return"][-1] == pytest.approx(2218.272734998, abs=1e-9)


def test_every_us_index_runs_on_proxies_alone(desk, reference):
    unlicensed = shutil.ignore_patterns("ratings*", "memberships*")
    shutil.copytree(reference / "markets" / "us", "data", ignore=unlicensed, copy_function=shutil.copyfile)
    for index in US:
        line = f"rebalance --index {index} --asof 2024-03-29"
        if not index.startswith("wisdomtree"):
            assert "--proxies" in desk(line, code=3)
        result = desk.json(f"{line} --proxies")
        assert result["constituents"] >= 50
        assert bool(result["proxies"]) != index.startswith("wisdomtree")


def test_check_leads_with_the_real_markets_worst_faults(desk, reference):
    first_screen = desk(f"check --index zacks-smallcap --data {reference}/markets/us", code=1).splitlines()[:12]
    assert any("NVDA" in line and "shares outstanding" in line for line in first_screen)

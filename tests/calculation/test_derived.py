"""Derived series: their arithmetic by hand, published ones, and their life in an output folder."""

import math
import shutil
from pathlib import Path

import polars as pl
import pytest
from kit import EQUAL, MARCH, ROOT, day, edit, methodology, prices, table, tree

import indexctl
from indexctl.market.calendar import Calendar

pytestmark = pytest.mark.usefixtures("desk")
# The index starts at 1,000 on Thursday 28 March. Its next days are 4, 1 and 1 calendar days apart.
CLOSES = {"2024-03-01": 100, "2024-04-01": 110, "2024-04-02": 99, "2024-04-16": 103, "2024-05-07": 101}
FAMILY = """derived.euro.currency = "EUR"
derived.double = { of = "euro", leverage = 2, rate = "CASH", rate_lag = 2 }
derived.calm = { volatility.target = 0.05, rate = "CASH", excess = true }
derived.points.fee_points = 50
"""
FILE = Path("out/test/derived.csv")


def market(closes=CLOSES):
    prices({"A": closes})
    days = Calendar("XNYS").between(day("2024-03-01"), day("2024-06-28"))
    table("series", "date,name,value;" + ";".join(f"{d},CASH,{0.036 if d.month == 3 else 0.072}" for d in days))
    table("fx", "date,currency,usd_per_unit;" + ";".join(f"{d},EUR,{1 if d.month == 3 else 1.25}" for d in days))


def series(top, last="2024-04-03"):
    return indexctl.backtest(methodology(EQUAL, top=top), MARCH, last).derived["x"].to_list()


def launch(desk, top=FAMILY, until="2024-04-10"):
    market()
    methodology(EQUAL, top=top)
    desk(f"run --launch --asof {MARCH}")
    desk(f"run --asof {until}")


def correct_the_rate():
    value = pl.when(pl.col("date") == day("2024-04-04")).then(0.5).otherwise("value")
    edit("series", lambda rows: rows.with_columns(value=value))


@pytest.mark.parametrize(
    ("keys", "levels"),
    [
        ("fee = 0.036", [1000, 1099.6, 1099.6 * 0.8999, 1099.6 * 0.8999 * 0.9999]),
        ("fee_points = 365, day_count = 365", [1000, 1096, 985.4, 984.4]),
        ("leverage = 2, rate = 'CASH'", [1000, 1199.6, 1199.6 * 0.7998, 1199.6 * 0.7998 * 0.9998]),
        ("leverage = -1, rate = 'CASH', rate_lag = 2", [1000, 900.8, 900.8 * 1.1002, 900.8 * 1.1002 * 1.0004]),
        ("excess = true, rate = 'CASH', rate_lag = 0", [1000, 1099.2, 1099.2 * 0.8998, 1099.2 * 0.8998 * 0.9998]),
        ("currency = 'EUR', base_level = 100", [100, 88, 79.2, 79.2]),
        ("leverage = -11", [1000, 0, 0, 0]),
        ("fee_points = 72000", [1000, 300, 70, 0]),
    ],
)
def test_by_hand(keys, levels):
    market()
    assert series(f"derived.x = {{ {keys} }}") == pytest.approx(levels, abs=1e-9)


def test_a_volatility_target_by_hand():
    market(CLOSES | {"2024-04-03": 108.9, "2024-04-04": 98.01})
    first, second = math.log(1.1) ** 2, math.log(0.9) ** 2
    up, down = (0.1 / math.sqrt(252 * variance) for variance in (first, (first + second) / 2))
    found = series("derived.x.volatility = { target = 0.1, decays = [0.5, 0.9], lag = 1 }", "2024-04-04")
    assert found[:2] == [None, None]
    assert found[2:] == pytest.approx([1000, 1000 + 100 * up, (1000 + 100 * up) * (1 - down / 10)])


def test_chains_in_any_order():
    market()
    assert series('derived.x = { of = "y", currency = "USD" }\nderived.y.currency = "EUR"') == pytest.approx(
        [1000, 1100, 990, 990]
    )
    assert series('derived.x = { of = "y", leverage = 0.5 }\nderived.y.leverage = -11') == [1000, 500, 500, 500]


def test_the_example_in_the_manual():
    market()
    example = (
        (ROOT / "docs/derived.md")
        .read_text(encoding="utf-8")
        .split("```")[1]
        .removeprefix("toml")
        .replace("SOFR", "CASH")
    )
    last = indexctl.backtest(methodology(EQUAL, top=example), MARCH, "2024-04-01").derived.row(-1)
    assert last[1:] == pytest.approx((880, 880 - 200 / 365, 1100 - 200 / 360, 900.8 - 30 / 360, None))


def test_an_amendment_changes_a_series_from_its_date():
    market()
    methodology(EQUAL + "\n[[amendment]]\nfrom = 2024-04-02\nderived.x.leverage = 3", top="derived.x.leverage = 2")
    assert indexctl.backtest("test", MARCH, "2024-04-02").derived["x"].to_list() == pytest.approx([1000, 1200, 840])


@pytest.mark.parametrize(
    ("top", "message"),
    [
        ('derived.x.of = "total"', "no series 'total'"),
        ('derived.x.of = "y"\nderived.y.of = "x"', "x → y → x"),
        ('derived.x = { currency = "EUR", fee = 0.01 }', "cannot stand with fee"),
        ("derived.x = { leverage = 2, volatility.target = 0.1 }", "sets the leverage"),
        ('derived."=1+1".fee = 0.01', "cannot name a series"),
        ('derived.x.rate = "SOFR"', "no rate for 'SOFR' on or before 2024-03-28"),
        ('derived.x.currency = "JPY"', "no rate for 'JPY'"),
        ('derived.x.rate = "OLD"', "'OLD' in .* is stale"),
        ('derived.x.rate = "PERCENT"', "as a fraction"),
    ],
)
def test_errors(top, message):
    market()
    table("series", "date,name,value;2024-03-01,OLD,0.05;2024-03-28,PERCENT,5.3")
    with pytest.raises(indexctl.IndexctlError, match=message):
        series(top)


@pytest.mark.parametrize("rounding", ["", "calculation.decimals = 2"])
def test_nightly_catch_up_backtest_and_added_later_agree(desk, rounding):
    top = f"data.recheck_days = 2\n{rounding}\n"
    launch(desk, top, until="2024-05-08")
    assert not list(Path("out/test").glob("derived*"))
    before = tree("out/test")
    methodology(EQUAL, top=top + FAMILY)
    desk("run --asof 2024-05-08")
    assert {name for name, content in tree("out/test").items() if before.get(name) != content} == {
        *("derived.csv", "derived-state.csv", "levels.json")
    }
    desk(f"run --launch --asof {MARCH} --out nightly")
    for today in ("04-01", "04-02", "04-03", "04-04", "04-17", "05-07", "05-08"):
        desk(f"run --asof 2024-{today} --out nightly")
    desk(f"backtest --index test --from {MARCH} --to 2024-05-08 --out back")
    for folder in ("nightly", "back"):
        assert Path(folder, "test/derived.csv").read_bytes() == FILE.read_bytes()
        desk(f"verify --golden {folder}")
    assert "double: euro, with a daily leverage of 2" in desk("show test")


def test_old_rates_can_be_archived(desk):
    launch(desk, FAMILY + "data.recheck_days = 2", until="2024-05-08")
    shutil.copytree("out", "whole")
    desk("run --asof 2024-05-10 --out whole")
    for name in ("series", "fx"):
        edit(name, lambda rows: rows.filter(pl.col("date") >= day("2024-04-15")))
    desk("run --asof 2024-05-10")
    assert FILE.read_bytes() == Path("whole/test/derived.csv").read_bytes()


@pytest.mark.parametrize("choice", ["--keep", "--restate"])
@pytest.mark.parametrize("change", ["rate", "close", "edited", "removed", "all removed"])
def test_a_correction_stops_the_run_until_it_is_settled(desk, change, choice):
    launch(desk, FAMILY + "data.recheck_days = 5")
    shutil.copytree("out", "before")
    old, levels = pl.read_csv(FILE), Path("out/test/levels.csv").read_bytes()
    if change == "rate":
        correct_the_rate()
    elif change == "close":
        prices({"A": CLOSES | {"2024-04-08": 100}})
    else:
        tops = {"edited": FAMILY + "derived.points.base_level = 5", "removed": FAMILY.partition("derived.calm")[0]}
        methodology(EQUAL, top=tops.get(change, "") + "\ndata.recheck_days = 5")
    assert "derived" in desk("run --asof 2024-04-11", code=5)
    assert "derived.csv" in desk("verify --golden out", code=1)
    desk(f"levels --index test --asof 2024-04-10 {choice} --reason corrected")
    if choice == "--restate":
        assert pl.read_csv("out/test/superseded/levels.1/derived.csv").equals(old)
        assert "derived.csv" in desk("diff before out", code=1)
    desk("run --asof 2024-04-24")
    desk("run --asof 2024-04-25")
    desk("verify --golden out")
    if choice == "--keep":
        assert pl.read_csv(FILE).head(old.height).select(old.columns).equals(old)
    assert change == "close" or Path("out/test/levels.csv").read_bytes().startswith(levels)


def test_restate_mends_a_corrected_rate_and_a_lost_file_comes_back(desk):
    launch(desk)
    whole = FILE.read_bytes()
    FILE.unlink()
    desk("run --asof 2024-04-10")
    assert FILE.read_bytes() == whole
    correct_the_rate()
    desk("restate --reason corrected")
    assert FILE.read_bytes() != whole
    desk("verify --golden out")


def test_a_small_correction_is_kept_under_the_threshold(desk):
    launch(desk, FAMILY + "calculation.restatement_threshold = 0.01")
    before = FILE.read_bytes()
    correct_the_rate()
    desk("levels --index test --asof 2024-04-09")
    assert "kept as it is" in desk("run --asof 2024-04-11")
    assert FILE.read_bytes().startswith(before)
    assert "kept as it is" not in desk("run --asof 2024-04-12")
    desk("verify --golden out")


def test_a_stale_exchange_rate_publishes_nothing(desk):
    launch(desk)
    before = tree("out")
    edit("fx", lambda rows: rows.filter(pl.col("date") <= day("2024-04-10")))
    assert "'EUR' in data/fx.parquet is stale" in desk("levels --index test --asof 2024-04-25", code=3)
    assert tree("out") == before


def test_a_backtest_starts_a_series_on_the_base_date_as_a_live_index_does(desk):
    launch(desk, FAMILY + "calculation.base_date = 2024-04-02")
    desk(f"backtest --index test --from {MARCH} --to 2024-04-10 --out back")
    assert pl.read_csv("back/test/derived.csv").drop_nulls("euro").equals(pl.read_csv(FILE))
    desk("verify --golden back")


def test_golden_files_and_sweeps_follow_the_definitions(desk):
    market()
    methodology(EQUAL)
    desk(f"backtest --index test --from {MARCH} --to 2024-04-10 --out out")
    for top in (FAMILY, ""):
        methodology(EQUAL, top=top)
        assert "derived.csv" in desk("verify --golden out", code=1)
        desk("verify --golden out --update")
        assert FILE.exists() == bool(top)
    for leverage in (2, 3):
        methodology("keep = 'close > least'", EQUAL, top=f"parameters.least = 1\nderived.x.leverage = {leverage}")
        desk(f"sweep --index test --from {MARCH} --to 2024-04-01 --set least=2 --out swept")
        assert pl.read_csv(next(Path("swept").rglob("derived.csv")))["x"][-1] == 1000 + 100 * leverage


def test_an_adopted_index_starts_its_series_on_that_day(desk):
    market()
    methodology(EQUAL, top="derived.x = { leverage = 2, base_level = 50 }")
    Path("held.csv").write_text("id,weight\nA,1\n")
    desk("adopt --index test --asof 2024-04-01 --holdings held.csv --level 700 --reason moved")
    desk("run --asof 2024-04-02")
    assert pl.read_csv(FILE)["x"].to_list() == [50, 40]
    desk("verify --golden out")


@pytest.mark.parametrize(
    ("name", "keys", "tolerance"),
    [
        ("msci_usa_leveraged_2x_usd", "leverage = 2, rate = 'R'", 0.001),
        ("msci_usa_short_usd", "leverage = -1, fee = 0.0075, rate = 'R'", 0.001),
        ("sp500_risk_control_5_er", "volatility.target = 0.05, excess = true, rate = 'R'", 0.01),
        ("sp500_eur", "currency = 'EUR'", 0.03),
    ],
)
def test_published_series(reference, name, keys, tolerance):
    from indexctl.calculation.derived import derive
    from indexctl.lifecycle.extents import holdings_extent
    from indexctl.market.market import MarketCache
    from indexctl.workflow.requests import open_index

    rows = pl.read_csv(reference / f"expected/published/{name}.csv", try_parse_dates=True, infer_schema_length=None)
    first, last = rows["date"][0], rows["date"][-1]
    prices({"A": 1}, str(first), str(last), calendar="weekdays")
    if "rate_pct" in rows.columns:
        rows.select("date", name=pl.lit("R"), value=pl.col("rate_pct") / 100).write_parquet("data/series.parquet")
    else:
        rows.select("date", currency=pl.lit("EUR"), usd_per_unit="usd_per_eur").write_parquet("data/fx.parquet")
    rules, folder = open_index(
        methodology(EQUAL, top=f"calendar = 'weekdays'\nderived.x = {{ {keys} }}"), "data", False
    )
    loaded = MarketCache(folder).covering(holdings_extent(rules, first, last))
    levels = rows.select("date", price_return="underlying", total_return="underlying", net_return="underlying")
    both = rows.with_columns(derive(rules, loaded, levels, False, {})["x"]).drop_nulls("published")
    gap = (both["x"] * both["published"][0] / both["x"][0] - both["published"]).abs().max()
    print(name, both.height, gap)
    assert gap < tolerance

"""The market as known on a date, the forms that tables come in, and bad data."""

import re
from datetime import datetime
from pathlib import Path

import polars as pl
import pytest
from kit import (
    APRIL,
    BY_SIZE,
    EQUAL,
    MARCH,
    chosen,
    day,
    edit,
    lettered,
    market,
    methodology,
    percents,
    prices,
    review,
    table,
    values,
)

import indexctl
from indexctl.market import reading

pytestmark = pytest.mark.usefixtures("desk")
ACTIONS = "date,id,type,amount,ratio,other_id;"
STATEMENTS = "date,id,period_end,net_income;"


def test_the_universe_has_a_close_in_five_trading_days_and_no_exit_since():
    stops = {"A": "2024-03-25", "B": "2024-03-22", "C": "2024-03-27", "D": "2024-03-27"}
    prices({"E": 1} | {security: {"2024-03-01": 1, stop: None} for security, stop in stops.items()})
    table("actions", ACTIONS + "2024-03-27,C,delisting,,,;2024-04-01,D,delisting,,,")
    assert chosen() == "ADE"


def test_a_carried_close_is_adjusted_for_actions_since():
    prices({"A": {"2024-03-01": 100, "2024-03-26": None}, "B": 1})
    table("actions", ACTIONS + "2024-03-27,A,special_dividend,10,,;2024-03-27,A,split,,2,")
    assert values("close") == [40, 1]


def test_a_restatement_is_not_known_before_its_date():
    prices({"A": 1}, last="2024-09-30")
    table("fundamentals", STATEMENTS + "2024-05-10,A,2024-03-31,1;2024-08-10,A,2024-03-31,-1")
    assert [values("net_income", asof=asof) for asof in ("2024-06-30", "2024-09-30")] == [[1], [-1]]


def test_the_latest_period_wins_over_a_later_refiling():
    prices({"A": 1}, last="2024-09-30")
    table(
        "fundamentals", STATEMENTS + "2024-05-10,A,2024-03-31,10;2024-08-10,A,2024-06-30,20;2024-09-10,A,2024-03-31,11"
    )
    assert values("net_income", asof="2024-09-30") == [20]


def test_a_statement_from_before_the_window_is_missing():
    prices(lettered(1, 1))
    table("fundamentals", STATEMENTS + "2022-09-30,A,2022-06-30,1;2022-10-01,B,2022-06-30,2")
    assert values("net_income") == [None, 2]


def test_an_empty_cell_is_not_filled_from_an_older_row():
    prices(lettered(1, 1))
    table("ratings", "date,id,score;2024-01-01,A,5;2024-02-01,A,;2024-01-01,B,7")
    assert values("score") == [None, 7]


def test_a_share_count_is_scaled_by_later_splits():
    prices(lettered(50, 50))
    table("shares", "date,id,shares_outstanding;2020-01-01,A,1000000;2021-06-01,B,1000000")
    table("actions", ACTIONS + "2021-06-01,A,split,,2,;2021-06-01,B,split,,2,;2024-04-01,A,split,,5,")
    assert values("market_cap") == [100e6, 50e6]


def test_a_stated_market_cap_replaces_shares():
    market(lettered(1, 2), market_cap=[7, 9])
    assert values("market_cap") == [7, 9]


def test_narrow_integers_do_not_wrap():
    prices({"A": 100_000}, volume=50_000)
    edit("prices", lambda rows: rows.cast({"close": pl.Int32, "volume": pl.Int32}))
    assert values("average(traded_value, months=1)") == [5_000_000_000]


@pytest.mark.parametrize(("quoted", "major"), [("GBp", "GBP"), ("GBX", "GBP"), ("ZAc", "ZAR"), ("ILA", "ILS")])
def test_minor_units(quoted, major):
    market({"A": 200}, currency=[quoted])
    table("shares", "id,shares_outstanding;A,10000000")
    table("fx", f"date,currency,usd_per_unit;2024-03-27,{major},1.25;2024-04-01,{major},9")
    assert values("market_cap") == [25e6]


def test_traded_value_uses_each_days_rate_and_currency():
    prices({"A": 10}, first="2024-03-25", volume=1)
    table("securities", "date,id,currency;2024-01-01,A,EUR;2024-03-28,A,USD")
    table("fx", "date,currency,usd_per_unit;2024-01-01,EUR,1;2024-03-27,EUR,3")
    assert values("sum(traded_value, months=1)") == [10 + 10 + 30 + 10]


def test_measures_and_amounts_carry_across_a_change_of_currency():
    prices({"A": {"2024-01-02": 8000, "2024-03-01": 100}}, first="2024-01-02")
    table("securities", "date,id,currency;2024-01-01,A,GBp;2024-03-01,A,USD")
    table("fx", "currency,usd_per_unit;GBP,1.25")
    table("actions", "date,id,type,amount;2024-02-01,A,dividend,80")
    table("fundamentals", "date,id,net_income;2024-02-01,A,400")
    formulas = ("price_return(months=2)", "volatility(months=2)", "maximum(close, months=2)", "dividend_yield()")
    assert [values(each)[0] for each in (*formulas, "net_income")] == pytest.approx([0, 0, 100, 0.01, 5])


def test_rows_dated_after_a_review_neither_move_nor_stop_it():
    market(lettered(100, 100))
    table("fx", "currency,usd_per_unit;JPY,0.01")
    table("securities", "date,id,currency;2024-01-01,B,JPY;2024-04-10,A,JPY")
    table("actions", "date,id,type,amount;2024-04-10,A,dividend,1;2024-04-10,A,dividend,2")
    result = review(BY_SIZE)
    assert percents(result) == {"A": 99.01, "B": 0.99}
    assert "no currency by 2024-03-28 for A" in result.warnings[0]
    with pytest.raises(indexctl.DataError, match="duplicate rows"):
        review(BY_SIZE, asof="2024-04-30")


def test_only_the_rates_that_a_figure_uses_are_needed():
    market(lettered(100, 100), currency=["EUR", "USD"])
    table("fx", "date,currency,usd_per_unit;2024-03-22,EUR,2")
    assert values("median(traded_value, days=5)") == [20_000, 10_000]
    with pytest.raises(indexctl.DataError, match="no FX rate for EUR"):
        values("median(traded_value, days=6)")


@pytest.mark.parametrize("formula", ["member_weight('P')", "sum(market_cap, over='P')"])
def test_a_parents_member_needs_a_rate_even_when_out_of_play(formula):
    market(lettered(100, 100), currency=["EUR", "USD"])
    table("fx", "currency,usd_per_unit;GBP,2")
    table("memberships", "index,id;P,A;P,B")
    with pytest.raises(indexctl.DataError, match="no FX rate for EUR"):
        values(formula, "keep = \"currency == 'USD'\"")


def test_an_old_stated_market_cap_is_a_warning():
    prices(lettered(1, 1))
    table("shares", "date,id,market_cap;2024-03-25,A,5;2024-01-02,B,5")
    assert "market caps of B date from as early as 2024-01-02" in review(BY_SIZE).warnings[0]


def test_statements_that_are_never_converted_get_a_warning():
    market(lettered(1, 2), currency=["USD", "EUR"])
    table("fx", "currency,usd_per_unit;EUR,2")
    table("fundamentals", "id,net_income;A,1;B,1")
    assert "multiply by fx" in review('weigh = { by = "net_income" }').warnings[0]
    assert not review('weigh = { by = "net_income * fx" }').warnings


def test_returns_adjust_for_actions_but_not_for_regular_dividends():
    after = {"A": 55, "B": 88, "C": 412.5, "D": 450, "E": 98}
    before = {"A": 100, "B": 100, "C": 450, "D": 450, "E": 100}
    prices({each: {"2024-03-01": before[each], "2024-04-10": after[each]} for each in after})
    rows = ["A,split,,2,", "B,spinoff,20,,", f"C,rights,300,{1 / 3},", f"D,rights,500,{1 / 3},", "E,dividend,2,,"]
    table("actions", ACTIONS + ";".join(f"2024-04-10,{row}" for row in rows))
    assert values("price_return(months=1)", asof=APRIL) == pytest.approx([0.1, 0.1, 0, 0, -0.02])
    assert values("volatility(months=1)", asof=APRIL)[2:4] == [0, 0]


def test_a_dividend_is_divided_by_later_splits_only():
    prices({"A": 10})
    table(
        "actions",
        ACTIONS
        + "2023-03-31,A,dividend,9,,;2024-01-10,A,dividend,1,,;2024-02-12,A,split,,2,;2024-02-12,A,dividend,.25,,",
    )
    assert values("dividend_yield()") == [0.075]


def test_a_window_off_the_months_end_counts_back_from_the_day():
    prices({"A": {"2024-03-01": 1, "2024-03-13": 2}})
    assert values("minimum(close, months=1)", asof="2024-04-12", off_cycle=True) == [2]
    assert values("minimum(close, months=1)", asof="2024-04-11", off_cycle=True) == [1]


def test_a_securitys_own_days_skip_its_holidays():
    prices({"A": {"2024-03-01": 1, "2024-03-20": 3, "2024-03-21": None, "2024-03-28": 5}, "B": 1}, volume=1)
    assert values("minimum(rolling_average(traded_value, span=2, days=2))") == [2, 1]


def test_a_short_history_is_a_warning():
    prices({"A": 1})
    warnings = review('keep = "average(volume, months=6) > 0"', EQUAL).warnings
    assert "starts on 2024-03-01, too short for the 6-month window" in warnings[0]


def test_split_adjusted_prices_are_never_split_twice():
    prices({"A": 50})
    edit("prices", lambda rows: rows.with_columns(split_adjusted_to=day("2024-06-28")))
    table("actions", ACTIONS + "2024-04-10,A,split,,2,")
    assert values("close") == [100]
    assert values("price_return(months=1)", asof=APRIL) == [0]
    assert "already adjusted for splits" in review('keep = "close > 3"', EQUAL).warnings[0]


def test_a_long_table_gives_the_same_rows_as_a_short_one(monkeypatch):
    prices(lettered(1, 1, 1))
    table("ratings", "date,id,score;2019-01-01,A,1;2020-01-01,A,2;2018-01-01,B,3;2020-01-01,C,4;2024-03-05,C,5")
    monkeypatch.setattr(reading, "_LONG_TABLE", 0)
    assert values("score") == [2, 3, 5]


@pytest.mark.parametrize(
    "change",
    [
        pl.col("date").cast(pl.Datetime("ns")),
        pl.col("date").cast(pl.Datetime("us")).dt.replace_time_zone("Europe/Paris"),
        (pl.col("date").cast(pl.Datetime("ms")) + pl.duration(hours=22)).dt.replace_time_zone("America/New_York"),
        pl.col("date").cast(pl.String),
        pl.col("date").dt.strftime("%Y%m%d").cast(pl.Int64),
        pl.col("id").cast(pl.Categorical),
        pl.col("id").cast(pl.Int64),
        pl.col("id").cast(pl.Float64),
        pl.col("close").cast(pl.Decimal(12, 4)),
        pl.col("close").cast(pl.Float32),
    ],
    ids=str,
)
def test_parquet_from_other_tools_reads_as_it_is(change):
    prices({"7": {"2021-06-01": 1, "2021-07-01": 12.34, "2021-07-02": 99}}, first="2021-06-01", last="2021-07-09")
    edit("prices", lambda rows: rows.with_columns(change))
    result = review(EQUAL, asof="2021-07-01", off_cycle=True)
    assert result.weights["id", "close"].rows() == [("7", 12.34)]


def test_a_table_may_be_a_hive_folder_of_unlike_files():
    prices(lettered(1, 3), first="2024-03-27", last="2024-04-01")
    for at, ((today,), rows) in enumerate(pl.read_parquet("data/prices.parquet").group_by("date")):
        folder = Path(f"data/prices/year=2024/date={today}")
        folder.mkdir(parents=True)
        (folder / "_SUCCESS").touch()
        rows.drop("date").cast({"volume": pl.Int32 if at else pl.Float64}).write_parquet(folder / "part-0.parquet")
    Path("data/prices.parquet").unlink()
    assert values("sum(traded_value, months=1)") == [200, 600]


def test_awkward_ids_stay_text_from_input_to_output():
    ids = ["0700", "1E5", "NA", "NAN", "NULL", "ON", "TRUE"]
    prices(dict.fromkeys(ids, 1))
    Path("data/securities.csv").write_text("id,ticker,country\n" + "".join(f"{each},{each},NA\n" for each in ids))
    review("keep = \"country == 'NA'\"", EQUAL, out="out")
    assert [line.split(",")[:2] for line in Path(f"out/test/{MARCH}/weights.csv").read_text().split()[1:]] == [
        [each, each] for each in ids
    ]
    assert review(EQUAL, asof=APRIL, out="out").turnover == 0


def with_row(**changes):
    return lambda rows: pl.concat([rows, rows.filter(date=day(MARCH), id="A").with_columns(**changes)])


def on_the_day(column, value):
    is_it = (pl.col("date") == day(MARCH)) & (pl.col("id") == "A")
    return lambda rows: rows.with_columns(pl.when(is_it).then(value).otherwise(column).alias(column))


@pytest.mark.parametrize(
    ("spoil", "words"),
    [
        (lambda: Path("data/prices.parquet").unlink(), "no table 'prices'.*indexctl import"),
        (lambda: Path("data/shares.parquet").unlink(), "'shares_outstanding'.* of data/shares.parquet"),
        (lambda: edit("prices", lambda rows: rows.drop("close")), "prices.parquet has no column 'close'"),
        (lambda: edit("prices", lambda rows: rows.drop("volume")), "prices.parquet has no column 'volume'"),
        (lambda: Path("data/shares.parquet").write_bytes(b"PAR1 no"), "shares.parquet is corrupt"),
        (
            lambda: edit("prices", with_row(close=7.0)),
            r"prices.parquet, rows 20 and \d+: .*A on 2024-03-28.*close 1.0 and 7.0",
        ),
        (lambda: table("shares", "id,shares_outstanding;A,1;A,2"), "shares.parquet, rows 1 and 2: duplicate"),
        (lambda: edit("prices", on_the_day("close", 0.0)), "prices.parquet, row 20: .*close is 0.0"),
        (lambda: edit("prices", on_the_day("volume", -1)), "row 20: .*volume is -1"),
        (lambda: edit("prices", on_the_day("date", None)), "row 20: 'date' is empty"),
        (lambda: edit("prices", lambda rows: rows.with_columns(close=pl.lit("$1"))), "'close' must hold number"),
        (lambda: prices(lettered(1, 2), last="2024-03-27"), "stop on 2024-03-27, before 2024-03-28"),
        (lambda: prices(lettered(1, 2), first="2024-04-01"), "no prices on or just before 2024-03-28"),
        (lambda: edit("prices", lambda rows: rows.remove(date=day(MARCH))), "no closes on 2024-03-28, a trading day"),
        (
            lambda: table("actions", ACTIONS + "2024-03-05,A,splat,,2,"),
            "actions.parquet, row 1: .*'splat' is not a type",
        ),
        (lambda: table("actions", ACTIONS + "2024-03-05,A,split,,0,"), "actions.parquet, row 1: .*ratio is 0"),
        (
            lambda: table("securities", "id,currency;A,EUR"),
            "fx.parquet has no FX rate for EUR .*securities.parquet, row 1",
        ),
    ],
)
def test_bad_data_exit_3_name_the_file_and_write_nothing(desk, spoil, words):
    market(lettered(1, 2))
    methodology('keep = "average(traded_value, months=1) > 0"', BY_SIZE)
    spoil()
    assert re.search(words, desk(f"rebalance --index test --asof {MARCH}", code=3), re.DOTALL)
    assert not Path("out").exists()


def test_an_exact_repeat_is_a_warning():
    prices(lettered(1, 2))
    edit("prices", with_row())
    assert "prices repeats 1 of its rows exactly" in review(EQUAL).warnings[0]


def test_the_sample_is_never_a_silent_fallback(desk):
    assert "indexctl sample data" in desk(f"rebalance --index top-500 --asof {MARCH}", code=3)


def test_a_timestamp_with_a_time_is_its_date():
    prices({"A": 1})
    pl.DataFrame({"date": [datetime(2024, 3, 28, 23, 59)], "id": ["A"], "score": [4]}).write_parquet("data/x.parquet")
    assert values("score") == [4]


def test_a_split_that_adjusted_closes_reflect_past_their_recorded_date_is_refused():
    prices({"A": 50})
    table("actions", "date,id,type,ratio;2024-03-15,A,split,2")
    recorded = pl.when(pl.col("date") < day("2024-03-09")).then(day("2024-03-08")).otherwise(pl.col("date"))
    edit("prices", lambda rows: rows.with_columns(split_adjusted_to=recorded))
    with pytest.raises(indexctl.DataError, match="already reflect its split of 2024-03-15"):
        values("close")


def test_dividends_that_are_absent_or_start_late_are_reported():
    prices({"A": 100}, first="2023-03-01")
    with pytest.raises(indexctl.DataError, match="no table `actions`"):
        review('keep = "dividend_yield() > 0"', EQUAL)
    table("actions", "date,id,type,amount;" + ";".join(f"2024-03-{each:02},A,dividend,1" for each in range(1, 21)))
    assert (
        "start on 2024-03-01, but the rules count them from 2023-04-01"
        in review('keep = "dividend_yield() > 0"', EQUAL).warnings[0]
    )


def test_a_short_history_is_named_when_it_empties_a_step():
    prices({"A": 100})
    with pytest.raises(indexctl.RulesError, match="price history starts on 2024-03-01"):
        review('keep = "price_return(months=12) > 0"', EQUAL)

"""Every reader of an index's holdings sees the same ones. Unless a test says otherwise, weights are equal."""

import json
from pathlib import Path

import polars as pl
import pytest
from kit import APRIL, EQUAL, MARCH, MAY, MONTHLY, day, lettered, market, methodology, percents, prices, table

import indexctl

pytestmark = pytest.mark.usefixtures("desk")
BUFFERED = 'select = { by = "close", count = 2, buffer = { stay = 3 } }'
ACTIONS = "date,id,type,amount,ratio,other_id;"
SURVIVOR = 'calculation.merger = "add to acquirer or surviving class"'
START = "2024-03-01"


def in_april(result):
    return result.weights.filter(pl.col("reference_date") == day(APRIL))["id"].to_list()


def test_one_that_the_committee_removed_is_no_incumbent(desk):
    prices({"A": 40, "B": 30, "C": {START: 10, "2024-04-20": 35}})
    table("overrides", "date,index,id,action,reason;2024-04-10,test,B,remove,Fraud")
    methodology(BUFFERED, EQUAL)
    desk(f"run --launch --asof {MARCH}")
    desk(f"run --asof {APRIL}")
    changes = pl.read_csv(f"out/test/{APRIL}/changes.csv")["id", "change"].rows()
    assert changes == [("C", "added"), ("B", "removed"), ("A", "reweighted")]


def test_one_that_was_removed_and_is_selected_again_is_an_addition():
    prices(lettered(40, 30))
    table("overrides", "date,index,id,action,reason;2024-04-10,test,B,remove,Halted")
    assert indexctl.backtest(methodology(EQUAL), MARCH, APRIL).reviews["added", "turnover"].row(1) == (1, 0.5)


def test_a_class_that_joined_by_conversion_is_an_incumbent():
    prices({"A": 40, "B": {START: 30, "2024-04-10": None}, "B2": 20, "C": {START: 10, "2024-04-20": 35}})
    table("securities", "id,issuer;A,a;B,b;B2,b;C,c")
    table("actions", ACTIONS + "2024-04-10,B,merger,,1.5,B2")
    result = indexctl.backtest(methodology(BUFFERED, EQUAL, top=SURVIVOR), MARCH, APRIL)
    assert (in_april(result), result.reviews["added"].to_list()) == (["A", "B2"], [2, 0])


def test_an_older_tranche_does_not_bring_back_one_that_was_removed():
    first = "2024-02-01"
    prices({"A": {first: 50, "2024-04-01": 1}, "B": {first: 40, "2024-04-01": 2}, "C": 30, "D": 20}, first=first)
    table("overrides", "date,index,id,action,reason;2024-04-10,test,A,remove,Fraud")
    index = methodology('select = { by = "close", count = 2 }', "tranches = { count = 2 }", EQUAL)
    assert in_april(indexctl.backtest(index, MARCH, APRIL)) == ["B", "C", "D"]


@pytest.mark.parametrize("kind", ["delisting", "merger", "bankruptcy"])
def test_one_whose_exit_has_the_date_of_its_last_close_is_not_bought_back(kind):
    prices({"A": {START: 100, "2024-04-26": None}, "B": {START: 100, "2024-05-02": 120}})
    table("actions", f"{ACTIONS}2024-04-25,A,{kind},,,")
    assert indexctl.backtest(methodology(EQUAL), MARCH, "2024-05-02").levels["price_return"][-1] == pytest.approx(1200)


def test_a_dividend_during_a_halt_comes_off_the_carried_price():
    prices({"A": {START: 80, "2024-04-02": None}, "B": 100})
    table("actions", ACTIONS + "2024-04-03,A,dividend,4,,;2024-04-05,A,delisting,,,")
    levels = indexctl.backtest(methodology(EQUAL), MARCH, "2024-04-08").levels
    assert levels["price_return", "total_return"].row(-1) == pytest.approx((975, 1000))


def test_a_review_during_a_halt_carries_the_same_price():
    prices({"A": {START: 80, "2024-04-26": None, "2024-05-02": 76}, "B": 100})
    table("actions", ACTIONS + "2024-04-29,A,dividend,4,,")
    levels = indexctl.backtest(methodology(EQUAL), MARCH, "2024-05-03").levels
    assert levels["price_return", "total_return"].row(-1) == pytest.approx((975, 1000))


@pytest.mark.parametrize(("halted", "joins"), [("2024-03-29", True), ("2024-03-28", False)])
def test_a_surviving_class_joins_only_on_a_close_of_the_last_14_days(halted, joins):
    prices({"A": 100, "B": {START: 100, "2024-04-11": None}, "X": {START: 50, halted: None}})
    table("securities", "id,issuer;A,a;B,b;X,b")
    table("actions", ACTIONS + "2024-04-11,B,merger,,2,X")
    events = indexctl.backtest(methodology("keep = \"id != 'X'\"", EQUAL, top=SURVIVOR), MARCH, "2024-04-12").events
    assert ("X" in events["id"]) == joins


def test_orders_and_daily_files_agree_after_a_cap_check_on_a_review_day(desk):
    market(lettered(60, 30, 10))
    by_close = 'weigh = { by = "close" }'
    methodology(by_close, "cap = { max = 0.4 }\nfinal = false", by_close, top='calculation.recap = { steps = ["s2"] }')
    desk(f"run --launch --asof {MARCH}")
    desk("run --asof 2024-04-01")
    closing = pl.read_csv("out/test/daily/2024-04-01/closing.csv")["id", "weight"].rows()
    orders = desk.json("trades --index test --asof 2024-04-01 --aum 1000000")["orders"]
    assert closing == [("A", 0.4), ("B", 0.4), ("C", 0.2)]
    assert sorted((each["id"], each["target_weight"]) for each in orders) == closing


def test_a_special_rebalance_cancels_a_waiting_review_and_starts_from_the_holdings(desk):
    prices({"A": {START: 25, "2024-04-20": 19, "2024-05-02": 25}, "B": 20})
    head = MONTHLY + 'schedule.effective = "5 trading days after reference"\n'
    methodology('select = { by = "close", count = 1 }', EQUAL, head=head)
    desk(f"run --launch --asof {MARCH}")
    desk("run --asof 2024-05-01")
    special = desk.json("rebalance --index test --asof 2024-05-02 --off-cycle")
    assert (special["weights"], special["turnover"]) == ({"A": 1}, 0)
    desk("run --asof 2024-05-10")
    assert pl.read_csv("out/test/daily/2024-05-10/closing.csv")["id"].to_list() == ["A"]


@pytest.mark.parametrize(("option", "expected"), [("", {"A": 50, "B": 50}), (", drifted=true", {"A": 80, "B": 20})])
def test_a_child_weighs_by_its_parents_weights_as_set_or_as_drifted(option, expected):
    prices({"A": {START: 100, "2024-04-10": 400}, "B": 100})
    methodology(EQUAL, top='schedule.months = ["March"]', name="yearly")
    child = methodology(f"weigh = {{ by = \"member_weight('p'{option})\" }}", top='parents.p.index = "yearly"')
    result = indexctl.rebalance(child, APRIL)
    assert percents(result) == expected
    assert any("drifted=true" in warning for warning in result.warnings) == (not option)


def test_a_lists_weights_drift_through_prices_and_splits():
    prices({"A": {"2024-01-02": 100, "2024-02-01": 200}, "B": 100}, first="2024-01-02")
    table("actions", ACTIONS + "2024-02-01,A,split,,2,")
    table("memberships", "date,index,id,weight;2024-01-02,L,A,0.5;2024-01-02,L,B,0.5")
    index = methodology("weigh = { by = \"member_weight('L', drifted=true)\" }")
    assert percents(indexctl.rebalance(index, "2024-06-28")) == {"A": 80, "B": 20}


def test_a_backtest_names_a_proxy_that_a_later_amendment_drops(desk):
    prices(lettered(2, 1))
    amendment = f'[[amendment]]\nfrom = 2024-04-15\n[[amendment.step]]\nname = "s1"\n{EQUAL}\n'
    methodology('weigh = { by = "score" }\n' + amendment, top='inputs.score.proxy = "close"')
    assert desk.json(f"backtest --index test --from {MARCH} --to {MAY} --proxies")["proxies"] == {"score": "close"}
    assert json.loads(Path("backtests/test/backtest.json").read_text())["proxies"] == {"score": "close"}
    assert "score" in Path("backtests/test/report.html").read_text()


def test_levels_and_orders_need_no_licensed_input(desk):
    prices(lettered(2, 1))
    table("ratings", "id,score;A,1;B,3")
    methodology('weigh = { by = "score" }', top='inputs.score.about = "licensed"')
    desk(f"rebalance --index test --asof {MARCH}")
    Path("data/ratings.parquet").unlink()
    assert desk.json("levels --index test --asof 2024-04-02")["last"]["price_return"] == pytest.approx(1000)
    assert desk.json("trades --index test --asof 2024-04-02 --aum 400")["orders"][0]["order_shares"] == 300

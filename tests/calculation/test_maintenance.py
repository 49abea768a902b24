"""Leavers, entrants, reserves, share updates and cap checks, on markets small enough to check by hand."""

import shutil
from pathlib import Path

import polars as pl
import pytest
from kit import EQUAL, MARCH, day, edit, manifest, methodology, prices, table, tree

import indexctl
from indexctl.errors import DataError, MethodologyError

MEMBERS, BY_FLOAT = "keep = \"member('L')\"", 'weigh = { by = "float_market_cap" }'
FOLLOWS = 'maintenance.follows = "L"\n'
IN_PLACE, OWN_SIZE = 'maintenance.entrants = "in the leavers\' place"\n', 'maintenance.entrants = "at their own size"\n'
RESERVES = 'maintenance.reserves = { step = "s1", count = 2, fill_to = 2, by = "market_cap" }\n' + OWN_SIZE
TOP_TWO = 'select = { by = "market_cap", count = 2 }'
CHANGED, LAST = "2024-04-10", "2024-04-15"


def lists(**members):
    dates = {"first": "2024-03-01", "then": CHANGED}
    table("memberships", "date,index,id;" + ";".join(f"{dates[at]},L,{each}" for at in members for each in members[at]))


def market(closes=None, shares=""):
    closes = {"A": 50, "B": 30, "C": 20, "D": 8, "E": 4} | (closes or {})
    prices(closes)
    table("shares", "date,id,shares_outstanding;" + "".join(f"2024-01-02,{each},1000;" for each in closes) + shares)


def backtest(*steps, top):
    return indexctl.backtest(methodology(*steps, top=top), MARCH, LAST)


def run(desk, *steps, top, asof=LAST):
    desk(f"run --index {methodology(*steps, top=top)} --asof {MARCH} --launch")
    return desk(f"run --index test --asof {asof}")


def opening(on=LAST, index="test"):
    rows = pl.read_csv(f"out/{index}/daily/{on}/opening.csv")["id", "weight"].rows()
    return {security: round(weight * 100, 2) for security, weight in rows}


def changes():
    ledger = pl.read_csv("out/test/events.csv").filter(pl.col("cause") != "launch", pl.col("timing") == "close")
    return ledger["date", "cause", "id"].rows()


@pytest.mark.parametrize(
    ("entrants", "weights"),
    [
        ("", {"A": 62.5, "B": 37.5}),
        (IN_PLACE, {"A": 50, "B": 30, "D": 10, "E": 10}),
        (OWN_SIZE, {"A": 54.35, "B": 32.61, "D": 8.7, "E": 4.35}),
    ],
)
def test_a_leaver_goes_and_entrants_join_as_the_rules_say(desk, entrants, weights):
    market()
    lists(first="ABC", then="ABDE")
    run(desk, MEMBERS, BY_FLOAT, top=FOLLOWS + entrants)
    assert opening("2024-04-09") == {"A": 50, "B": 30, "C": 20}
    assert opening(CHANGED) == weights
    assert pl.read_csv("out/test/levels.csv")["price_return"].to_list() == pytest.approx([1000] * 12)


def test_each_change_is_in_the_ledger_the_action_file_and_explain(desk):
    market()
    lists(first="ABC", then="ABD")
    run(desk, MEMBERS, BY_FLOAT, top=FOLLOWS + IN_PLACE)
    assert changes() == [(CHANGED, "list_removal", "C"), (CHANGED, "list_addition", "D")]
    assert pl.read_csv(f"out/test/daily/{CHANGED}/actions.csv")["date", "id", "type", "amount", "ratio"].rows() == [
        ("2024-04-11", "C", "list_removal", 20, 0),
        ("2024-04-11", "D", "list_addition", 8, None),
    ]
    assert f"After the close of {CHANGED} it joined" in desk(f"explain D --index test --asof {LAST}")
    assert desk.json(f"explain C --index test --asof {LAST}")["maintenance"][0]["cause"] == "list_removal"
    assert desk.json("explain C --index test --asof 2024-04-09")["maintenance"] == []


def test_one_that_an_action_removed_frees_no_place(desk):
    market({"C": {"2024-03-01": 20, CHANGED: None}})
    table("actions", f"date,id,type;{CHANGED},C,delisting")
    lists(first="ABC", then="ABD")
    run(desk, MEMBERS, BY_FLOAT, top=FOLLOWS + IN_PLACE)
    assert opening() == {"A": 62.5, "B": 37.5}


def test_a_list_that_leaves_nothing_is_an_error_and_one_cut_short_an_alert(desk):
    market()
    lists(first="ABC", then="D")
    with pytest.raises(DataError, match=f"None of the holdings of test is in L on {CHANGED}"):
        backtest(MEMBERS, EQUAL, top=FOLLOWS)
    lists(first="ABCDE", then="A")
    assert "4 of 5 holdings left the list" in run(desk, MEMBERS, EQUAL, top=FOLLOWS)


def test_share_updates_add_up_and_a_split_is_none(desk):
    counts = "2024-04-02,A,1030;2024-04-04,A,1060;2024-04-08,A,1100;2024-04-11,B,2000"
    market({"B": {"2024-03-01": 30, "2024-04-03": 15}}, counts)
    table("actions", "date,id,type,ratio;2024-04-03,B,split,2")
    run(desk, TOP_TWO, BY_FLOAT, top="maintenance.share_updates = 0.05")
    assert changes() == [("2024-04-04", "share_update", "A")]
    assert opening() == {"A": 63.86, "B": 36.14}  # 53 against 30


def a_count_doubles_and_another_splits():
    market({"B": {"2024-03-01": 30, CHANGED: 15}}, f"{CHANGED},A,2000")
    table("actions", f"date,id,type,ratio;{CHANGED},B,split,2")


def test_a_share_update_on_the_day_after_an_adoption(desk):
    a_count_doubles_and_another_splits()
    index = methodology(TOP_TWO, BY_FLOAT, top="maintenance.share_updates = 0.05")
    Path("held.csv").write_text("id,index_shares\nA,10\nB,10\n")
    desk(f"adopt --index {index} --asof 2024-04-09 --holdings held.csv --level 100 --reason Handover")
    desk(f"run --index test --asof {LAST}")
    assert [change for change in changes() if change[1] != "adoption"] == [(CHANGED, "share_update", "A")]
    assert opening() == {"A": 76.92, "B": 23.08}  # 100 against 30


def test_a_share_update_on_the_first_day_of_an_amendment(desk):
    a_count_doubles_and_another_splits()
    run(desk, TOP_TWO, BY_FLOAT, top=f"amendment = [{{ from = {CHANGED}, maintenance.share_updates = 0.05 }}]")
    assert changes() == [(CHANGED, "share_update", "A")]
    assert opening() == {"A": 76.92, "B": 23.08}


def test_reserves_join_by_that_days_size_until_they_run_out(desk):
    gone = {"A": "2024-04-03", "B": "2024-04-05", "D": "2024-04-09"}
    closes = {"A": 50, "B": 30, "D": 19}
    market(
        {each: {"2024-03-01": closes[each], on: None} for each, on in gone.items()}
        | {"C": {"2024-03-01": 20, "2024-04-01": 18}}
    )
    table("actions", "date,id,type;" + ";".join(f"{on},{each},delisting" for each, on in gone.items()))
    run(desk, TOP_TWO, BY_FLOAT, top=RESERVES)
    assert manifest(f"out/test/{MARCH}")["reserves"] == ["C", "D"]
    assert changes() == [("2024-04-03", "reserve", "D"), ("2024-04-05", "reserve", "C")]
    assert opening("2024-04-03") == {"B": 61.22, "D": 38.78}
    assert opening() == {"C": 100}  # E is no reserve
    assert "reserve number 2" in desk(f"explain D --index test --asof {LAST}")


def test_a_reserve_that_the_committee_removed_stays_out(desk):
    market()
    table("overrides", "date,index,id,action,reason;2024-04-03,test,A,remove,fraud;2024-04-09,test,C,remove,fraud")
    run(desk, TOP_TWO, BY_FLOAT, top=RESERVES)
    assert set(opening()) == {"B", "D"}


def test_a_cap_check_waits_for_its_condition_and_caps_groups(desk):
    market({"A": {"2024-03-01": 50, "2024-04-03": 60, CHANGED: 75}})
    table("securities", "id,issuer;A,X;B,X;C,C;D,D;E,E")
    check = (
        'calculation.recap = { day = "every trading day", when = "sum(weight, within=issuer) > 0.44", steps = "s2" }'
    )
    run(desk, EQUAL, 'cap = { max = 0.4, group = "issuer" }', top=check)
    assert opening("2024-04-09")["A"] == 23.08  # the issuer has 42.3%
    assert opening(CHANGED) == {"A": 24, "B": 16, "C": 20, "D": 20, "E": 20}


def follow_a_parent():
    market()
    lists(first="ABC", then="ABD")
    methodology(MEMBERS, BY_FLOAT, top=FOLLOWS + OWN_SIZE, name="parent")
    return methodology(MEMBERS, EQUAL, top='parents.L.index = "parent"\n' + FOLLOWS + IN_PLACE)


def test_an_index_follows_a_computed_parent_on_the_same_evening(desk):
    follow_a_parent()
    desk(f"rebalance --index test --asof {MARCH}")
    desk(f"levels --index test --asof {LAST}")
    assert opening() == {"A": 33.33, "B": 33.33, "D": 33.33}
    desk("rebalance --index test --asof 2024-04-30")
    shutil.rmtree("out/parent/2024-04-30")
    assert "follows parent, which lacks its review of 2024-04-30" in desk("levels --index test --asof 2024-05-02", 3)


KINDS = {
    "in place": ((MEMBERS, EQUAL), FOLLOWS + IN_PLACE),
    "own size": ((MEMBERS, BY_FLOAT), FOLLOWS + OWN_SIZE + "maintenance.share_updates = 0.05\ndata.recheck_days = 1"),
    "reserves": ((TOP_TWO, BY_FLOAT), RESERVES + "data.recheck_days = 1"),
    "cap check": ((EQUAL, "cap = { max = 0.26 }"), 'calculation.recap = { day = "every trading day", steps = "s2" }'),
    "parent": ((MEMBERS, EQUAL), 'parents.L.index = "parent"\ndata.recheck_days = 1\n' + FOLLOWS + IN_PLACE),
}


@pytest.mark.parametrize("kind", KINDS)
def test_nightly_runs_equal_the_backtest_and_later_data_change_nothing_earlier(desk, kind):
    follow_a_parent()
    closes = {
        "A": {"2024-03-01": 50, "2024-04-09": 60, "2024-04-11": 57},
        "B": {"2024-03-01": 30, "2024-04-12": None},
        "D": {"2024-03-01": 8, "2024-04-11": 9},
    }
    market(closes, "2024-04-08,A,1030;2024-04-11,A,1060")
    table("actions", "date,id,type;2024-04-12,B,delisting")
    steps, top = KINDS[kind]
    run(desk, *steps, top=top, asof="2024-04-08")
    for night in ("09", "10", "11", "12", "15"):
        desk(f"run --index test --asof 2024-04-{night}")
    assert changes()
    desk(f"backtest --index test --from {MARCH} --to {LAST} --out back")
    for name in ("levels.csv", "events.csv"):
        assert next(Path("back").rglob(name)).read_bytes() == Path("out/test", name).read_bytes()
    desk("verify --golden out")

    published = tree("out/test")
    later = pl.col("date") > day(LAST)
    edit("prices", lambda rows: rows.with_columns(close=pl.when(later).then(1.0).otherwise("close")))
    edit("memberships", lambda rows: pl.concat([rows, rows.head(1).with_columns(date=day("2024-04-16"))]))
    edit("shares", lambda rows: pl.concat([rows, rows.head(1).with_columns(date=day("2024-04-16"))]))
    desk("verify --golden out")
    desk(f"run --index test --asof {LAST}")
    assert tree("out/test") == published


@pytest.mark.parametrize(
    ("top", "message"),
    [
        (OWN_SIZE, "entrants come from a list or from reserves"),
        (RESERVES.replace("s1", "s2"), "no step 's2' ranks securities"),
        (RESERVES.replace(OWN_SIZE, ""), "reserves need a way to join"),
        ('calculation.recap = { when = "volatility(months=1) > 0", steps = "s3" }', "cannot be worked out between"),
        ('calculation.recap = { steps = "s1" }', "Name a step that only limits weights"),
    ],
)
def test_rules_that_cannot_run_are_refused(desk, top, message):
    market()
    with pytest.raises(MethodologyError, match=message):
        backtest(TOP_TWO, EQUAL, "cap = { max = 0.6 }", top=top)

"""`run` and `levels`: catching up, late data, restating and the daily files."""

import json
import shutil
from pathlib import Path

import polars as pl
import pytest
from kit import (
    APRIL,
    BY_SIZE,
    EQUAL,
    MARCH,
    MAY,
    MONTHLY,
    day,
    edit,
    lettered,
    manifest,
    market,
    methodology,
    prices,
    table,
    tree,
)

from indexctl.cli.main import run
from indexctl.market.calendar import Calendar

pytestmark = pytest.mark.usefixtures("desk")
LATER = MONTHLY + 'schedule.effective = "2 trading days after reference"\n'
REAL_JUMPS = 'guards.signs.missing_split = "off"\n'


@pytest.fixture
def launched(desk):
    market(lettered(*[100] * 10))
    methodology(EQUAL)
    desk(f"run --launch --asof {MARCH}")


def test_a_run_launches_only_when_told_to(desk):
    market({"A": 1})
    methodology(EQUAL)
    assert "--launch" in desk(f"run --asof {MARCH}", code=3)
    assert not Path("out").exists()


def test_missed_reviews_are_made_in_order_and_then_nothing_is_due(desk, launched):
    (result,) = desk.json(f"run --asof {MAY} --log-file logs/run.jsonl")["indexes"]
    assert [each["reference_date"] for each in result["reviews"]] == [APRIL, MAY]
    before = tree("out")
    assert desk(f"run --asof {MAY} --quiet --log-file logs/run.jsonl") == ""
    assert tree("out") == before
    events = [json.loads(line)["event"] for line in Path("logs/run.jsonl").read_text().splitlines()]
    assert events == ["started", "index", "finished"] * 2


def test_by_default_a_run_works_up_to_today(desk, launched):
    assert "stop on 2024-06-28" in desk("run", code=3)


def test_one_failure_stops_only_its_children(desk, launched):
    methodology(EQUAL, "cap = { max = 0.01 }", name="tight")
    methodology("keep = \"member('p')\"", EQUAL, top='parents.p.index = "tight"', name="child")
    methodology("weigh = 1", name="broken")
    result = desk.json(f"run --asof {APRIL} --launch", code=4)
    assert result["failed"] == ["broken", "child", "tight"]
    assert Path(f"out/test/{APRIL}").is_dir()


@pytest.mark.parametrize(("arrived", "words"), [("", "stop on 2024-04-29"), ("ABCD", "only in part")])
def test_late_prices_publish_nothing_and_the_next_run_catches_up(desk, launched, arrived, words):
    before = tree("out")
    edit(
        "prices",
        lambda rows: rows.filter(
            (pl.col("date") < day(APRIL)) | ((pl.col("date") == day(APRIL)) & pl.col("id").is_in(list(arrived)))
        ),
    )
    assert words in desk(f"run --asof {APRIL}", code=3)
    assert tree("out") == before
    prices(lettered(*[100] * 10))
    assert f"review of {APRIL} published" in desk(f"run --asof {APRIL}")


def test_a_held_review_stops_levels_before_its_effective_date(desk):
    market(lettered(100, 100))
    prices({"A": {"2024-03-01": 100, "2024-04-10": 300}, "B": 100})
    methodology(EQUAL, head=LATER, top=REAL_JUMPS + "guards.max_turnover = 0.1")
    desk(f"run --launch --asof {MARCH}")
    for _ in range(2):
        assert "--accept" in desk("run --asof 2024-05-10", code=4)
    assert pl.read_csv("out/test/levels.csv")["date"][-1] == "2024-05-01"
    desk(f"rebalance --index test --asof {APRIL} --accept --reason ok")
    desk("run --asof 2024-05-10")
    assert pl.read_csv("out/test/levels.csv")["date"][-1] == "2024-05-10"


def test_adding_days_gives_the_bytes_of_the_whole_history(desk):
    prices({"A": {"2024-03-01": 100, "2024-04-03": 51.3}, "B": {"2024-03-01": 70, "2024-04-02": 71.7}})
    table("actions", "date,id,type,amount,ratio;2024-04-03,A,split,,2;2024-04-04,B,dividend,0.3,")
    methodology(EQUAL)
    for out, days in (("whole", [5]), ("daily", [1, 2, 2, 3, 4, 1, 5])):
        desk(f"rebalance --index test --asof {MARCH} --out {out}")
        for number in days:
            desk(f"levels --index test --asof 2024-04-0{number} --out {out}")
    assert tree("daily") == tree("whole")


def test_corrected_data_need_a_restatement_of_levels(desk, launched):
    desk("run --asof 2024-04-05")
    before = tree("out")
    prices(lettered(*[100] * 10) | {"A": {"2024-03-01": 100, "2024-04-03": 101, "2024-04-04": 100}})
    for line in ("levels --index test", "run"):
        assert "2024-04-03: price_return 1000.0 → 1001.0 (+10 bp)" in desk(f"{line} --asof 2024-04-08", code=5)
    assert tree("out") == before
    desk("levels --index test --asof 2024-04-08 --restate --reason Corrected")
    assert Path("out/test/superseded/levels.1/levels.csv").read_bytes() == before["test/levels.csv"]
    assert pl.read_csv("out/test/daily/2024-04-03/closing.csv")["close"][0] == 101
    desk("verify --golden out")


def test_levels_never_skip_a_review(desk, launched):
    assert f"need its review of {APRIL}" in desk(f"levels --index test --asof {MAY}", code=3)


def test_the_committee_removes_at_a_price_and_sets_a_close(desk, launched):
    rows = ["2024-04-02,test,A,remove,0,Fraud", "2024-04-03,*,B,price,190,Auction", "2024-04-03,test,A,remove,,Twice"]
    Path("data/overrides.csv").write_text("\n".join(["date,index,id,action,value,reason", *rows]))
    assert "removes A on 2024-04-03 does nothing" in desk("run --asof 2024-04-04")
    assert pl.read_csv("out/test/levels.csv")["price_return"].to_list() == [1000, 1000, 900, 990, 900]
    assert "Fraud" in Path("out/test/levels.json").read_text()


def test_a_days_files(desk):
    market(lettered(1, 1))
    prices({"A": {"2024-03-01": 100, "2024-04-10": 300, "2024-05-01": 150}, "B": 100})
    table("actions", "date,id,type,amount,ratio;2024-05-01,A,split,,2;2024-05-08,B,dividend,1,")
    methodology(EQUAL, head=LATER, top=REAL_JUMPS)
    desk(f"run --launch --asof {MARCH}")
    desk(f"run --asof {APRIL}")
    files = {
        name: pl.read_csv(f"out/test/daily/{APRIL}/{name}.csv")
        for name in ("closing", "opening", "proforma", "actions")
    }
    assert files["closing"]["weight", "index_shares", "close"].row(0) == (0.75, 5e6, 300)
    assert files["opening"]["weight", "index_shares", "close"].row(0) == (0.75, 1e7, 150)
    assert files["proforma"]["weight", "effective_date"].row(0) == (0.5, "2024-05-02")
    assert files["actions"]["date", "type"].rows() == [("2024-05-01", "split"), ("2024-05-08", "dividend")]
    assert manifest(f"out/test/daily/{APRIL}")["closing_divisor"] == 1e6


def test_a_backtest_replaces_only_a_backtest(desk, launched):
    line = f"backtest --index test --from {MARCH} --no-report"
    assert "no backtest wrote" in desk(f"{line} --to {MAY} --out out", code=5)
    desk(f"{line} --to {MAY}")
    desk(f"{line} --to {APRIL}")
    assert not Path(f"backtests/test/{MAY}").exists()


def test_tracking_error_against_a_benchmark(desk):
    market({"A": 100})
    methodology(BY_SIZE)
    Path("b.csv").write_text("Date,Level\n2024-03-28,100\n2024-04-01,101\n2024-04-02,99.99\n")
    result = desk.json(f"backtest --index test --from {MARCH} --to 2024-04-02 --benchmark b.csv")
    assert result["tracking_error"] == pytest.approx(0.01 * 2**0.5 * 252**0.5)
    assert "Tracking error" in Path("backtests/test/report.html").read_text()


def test_three_months_of_daily_runs_equal_one_catch_up_and_a_backtest(desk, sample):
    flags = f"--data {sample} --quiet --index zacks-dividend --index wisdomtree-500"
    desk(f"run {flags} --launch --asof 2023-11-30 --out daily")
    shutil.copytree("daily", "once")
    for today in Calendar("XNYS").between(day("2023-12-01"), day("2024-02-29")):
        desk(f"run {flags} --asof {today} --out daily")
    desk(f"run {flags} --asof 2024-02-29 --out once")
    daily = tree("daily")
    assert daily == tree("once")
    for index in ("zacks-dividend", "wisdomtree-500", "wisdomtree-earnings"):
        desk(f"backtest --index {index} --from 2023-11-30 --to 2024-02-29 --data {sample} --no-report")
    tested = {name: content for name, content in tree("backtests").items() if name.endswith((".csv", ".parquet"))}
    assert len(tested) == 36
    assert tested == {name: daily[name] for name in tested}


def test_an_opening_file_holds_a_spin_offs_child_before_it_has_a_price(desk):
    prices({"A": 100}, last="2024-04-01")
    table("actions", "date,id,type,amount,ratio,other_id;2024-04-02,A,spinoff,20,0.5,KID")
    methodology(EQUAL, top='calculation.spinoff = "add child"')
    desk("run --launch --asof 2024-04-01")
    opening = pl.read_csv("out/test/daily/2024-04-01/opening.csv")
    assert opening["id", "index_shares", "close"].rows() == [("A", 1e7, 100), ("KID", 5e6, 0)]


def test_a_closure_on_an_effective_date_stops_the_levels_until_the_review_moves(desk):
    market(lettered(100, 100))
    methodology(EQUAL, head=LATER)
    desk(f"run --launch --asof {MARCH}")
    desk(f"run --asof {APRIL}")
    methodology(EQUAL, head=LATER, top="closures = [2024-05-02]")
    desk(desk("run --asof 2024-05-06", code=5).partition("indexctl ")[2])
    desk("run --asof 2024-05-06")
    assert manifest(f"out/test/{APRIL}")["effective_date"] == "2024-05-03"


def test_a_late_exclusion_stops_the_run_only_if_it_changes_the_review(desk):
    market(lettered(3, 2, 1))
    methodology('select = { by = "close", count = 2 }', EQUAL)
    desk(f"run --launch --asof {MARCH}")
    table("overrides", "date,index,id,action,reason;2024-03-20,Test,C,exclude,Fraud;2024-03-20,mine,A,exclude,Fraud")
    assert "No methodology is named 'mine'" in desk("run --asof 2024-04-01")
    table("overrides", "date,index,id,action,reason;2024-03-20,Test,A,exclude,Fraud")
    desk(desk("run --asof 2024-04-02", code=5).partition("run: indexctl ")[2])
    assert pl.read_csv(f"out/test/{MARCH}/weights.csv")["id"].to_list() == ["B", "C"]


def test_a_restated_parent_names_its_children_and_stops_their_run(desk, launched):
    methodology("keep = \"member('p')\"", EQUAL, top='parents.p.index = "test"', name="child")
    desk(f"run --launch --asof {MARCH}")
    table("overrides", "date,index,id,action,reason;2024-03-20,test,A,exclude,Fraud")
    assert f"child/{MARCH}" in desk(f"rebalance --index test --asof {MARCH} --restate --reason fraud")
    desk(f"levels --index test --asof {MARCH} --restate --reason fraud")
    assert "a parent's review differs" in desk(f"run --asof {MARCH}", code=5)


def test_a_run_waits_for_its_constituents_closes(desk):
    market({f"S{number}": number for number in range(1, 101)})
    methodology('keep = "close <= 5"', EQUAL)
    desk(f"run --launch --asof {MARCH}")
    edit("prices", lambda rows: rows.filter((pl.col("close") > 5) | (pl.col("date") <= day(MARCH))))
    assert "for any constituent" in desk("run --asof 2024-04-01", code=3)
    assert "the last close is carried" in desk("levels --index test --asof 2024-04-01")


def test_a_run_waits_for_daily_exchange_rates(desk):
    market(lettered(1, 1), currency=["EUR", "USD"])
    table("fx", "date,currency,usd_per_unit;" + ";".join(f"2024-03-{each},EUR,1" for each in range(25, 29)))
    methodology(EQUAL)
    desk(f"run --launch --asof {MARCH}")
    assert f"stop on {MARCH}, before 2024-04-02" in desk("run --asof 2024-04-02", code=3)


def test_lost_levels_come_back_only_as_they_were(desk, launched):
    desk("run --asof 2024-04-03")
    before = tree("out")
    Path("out/test/levels.csv").unlink()
    desk("run --asof 2024-04-03")
    assert tree("out") == before
    Path("out/test/levels.csv").unlink()
    prices(lettered(*[100] * 10) | {"A": {"2024-03-01": 100, "2024-04-02": 110}})
    desk("levels --index test --asof 2024-04-02", code=5)
    desk(desk("run --asof 2024-04-04", code=5).partition("indexctl ")[2])
    assert Path("out/test/superseded/levels.1/levels.json").is_file()
    assert "All 2 golden outputs match" in desk("verify --golden out")


def test_a_review_made_with_previous_is_not_finalised_as_a_launch(desk):
    market(lettered(1, 1))
    methodology(EQUAL, head=LATER + 'schedule.weighting = "1 trading day after reference"\n')
    Path("old.csv").write_text("id,weight\nA,1\n")
    desk(f"rebalance --index test --asof {MARCH} --previous old.csv")
    desk(desk("run --asof 2024-04-01", code=5).partition("run: indexctl ")[2].replace("PATH", "old.csv"))
    assert [manifest(f"out/test/{MARCH}")[key] for key in ("status", "turnover")] == ["final", 0.5]


def test_a_special_rebalance_says_to_renew_the_days_files(desk, launched):
    desk("run --asof 2024-04-03")
    assert "indexctl levels --index test --asof 2024-04-03" in desk(
        "rebalance --index test --asof 2024-04-03 --off-cycle"
    )


def test_the_same_weights_can_be_restated_for_their_other_files(desk, launched):
    line = f"rebalance --index test --asof {MARCH} --restate --reason tickers"
    assert "Already published" in desk(f"{line} --xlsx")
    table("securities", "id,ticker;A,NEW")
    assert "Restated" in desk(line)
    assert "NEW" in Path(f"out/test/{MARCH}/weights.csv").read_text()
    assert Path(f"out/test/{MARCH}/review.xlsx").is_file()


def test_explain_tells_of_a_removal_since_the_review(desk, launched):
    table("overrides", "date,index,id,action,value,reason;2024-04-02,test,A,remove,0,Suspended")
    told = desk("explain --index test --asof 2024-04-03 A")
    assert "Suspended" in told and "removed it since, on 2024-04-02" in told


@pytest.mark.parametrize("name", ["levels.json", f"{MARCH}/manifest.json", f"daily/{MARCH}/manifest.json"])
def test_a_manifest_that_lacks_any_key_is_never_an_internal_fault(desk, launched, name):
    whole = json.loads((path := Path("out/test", name)).read_text())
    for key in whole:
        path.write_text(json.dumps({each: whole[each] for each in whole if each != key}))
        for line in (
            "verify --golden out",
            f"levels --index test --asof {MARCH} --dry-run",
            f"explain --index test --asof {MARCH} A",
        ):
            assert run(line.split()) in (0, 1, 3), (key, line)


def test_an_empty_line_in_the_levels_is_damage(desk, launched):
    with Path("out/test/levels.csv").open("a") as file:
        file.write("\n")
    assert "an empty line" in desk("run --asof 2024-04-01", code=3)


def test_an_opening_file_names_the_currency_of_the_next_day(desk):
    prices({"A": {"2024-03-01": 8000, "2024-04-02": 80}})
    table("securities", "date,id,currency;2024-01-01,A,GBp;2024-04-02,A,GBP")
    table("fx", "currency,usd_per_unit;GBP,1.25")
    methodology(EQUAL)
    desk("run --launch --asof 2024-04-01")
    assert pl.read_csv("out/test/daily/2024-04-01/opening.csv")["close", "currency", "fx"].row(0) == (80, "GBP", 1.25)


def test_a_parents_late_removal_stops_the_run_of_a_child_that_holds_it(desk):
    market(lettered(1, 1))
    methodology(EQUAL, top='schedule.months = ["March"]')
    methodology("keep = \"member('p')\"", EQUAL, top='parents.p.index = "test"', name="child")
    desk(f"run --launch --asof {APRIL}")
    table("overrides", "date,index,id,action,reason;2024-04-25,test,A,remove,Fraud")
    desk(f"levels --index test --asof {APRIL} --restate --reason fraud")
    assert "removed A" in desk(f"run --asof {APRIL}", code=5)

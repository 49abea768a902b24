"""Runs go on from the saved state, and check the recent days against the data."""

import shutil
from pathlib import Path

import polars as pl
import pytest
from kit import APRIL, EQUAL, MARCH, MAY, MONTHLY, day, edit, methodology, prices, table, tree

pytestmark = pytest.mark.usefixtures("desk")
START = "2024-03-01"
CLOSES = {"A": {START: 100, "2024-04-10": 110, "2024-05-20": 90, "2024-06-20": 97}, "B": {START: 70, "2024-06-05": 71}}
DIVIDENDS = "date,id,type,amount,ratio;2024-04-04,B,dividend,0.3,;2024-06-12,A,dividend,1,"
YEARLY = MONTHLY + 'schedule.months = ["March"]\n'


def launch(desk, until, top="", head=MONTHLY, closes=CLOSES):
    prices(closes)
    table("actions", DIVIDENDS)
    methodology(EQUAL, top=top, head=head)
    desk(f"run --launch --asof {MARCH}")
    desk(f"run --asof {until}")


def archive(before):
    edit("prices", lambda rows: rows.filter(pl.col("date") >= day(before)))


@pytest.mark.parametrize("head", [MONTHLY, YEARLY], ids=["monthly", "yearly"])
@pytest.mark.parametrize("before", ["2024-04-15", "2024-05-13", "2024-05-24"])
def test_old_prices_can_be_archived(desk, head, before):
    launch(desk, "2024-05-24", head=head)
    shutil.copytree("out", "whole")
    desk("run --asof 2024-06-28 --out whole")
    archive(before)
    desk("run --asof 2024-06-28")
    ours, whole = (tree(folder) for folder in ("out/test", "whole/test"))
    assert {
        name: ours[name] for name in whole if "report" not in name and "manifest" not in name
    }.items() <= whole.items()
    desk("trades --index test --asof 2024-06-28 --aum 1000")


def test_a_halted_holding_outlives_its_archived_closes_and_still_leaves(desk):
    launch(desk, "2024-05-24", head=YEARLY, closes={"A": {START: 100, "2024-04-08": None}, "B": 100})
    archive("2024-05-01")
    table("actions", DIVIDENDS + ";2024-06-03,A,bankruptcy,0,")
    desk("run --asof 2024-06-04")
    assert pl.read_csv("out/test/levels.csv")["price_return"][-1] == 500


@pytest.mark.parametrize(("recheck", "code"), [(16, 0), (17, 5)])
def test_only_the_last_days_are_rechecked_and_verify_replays_all(desk, recheck, code):
    launch(desk, "2024-04-24", top=f"data.recheck_days = {recheck}")
    prices(CLOSES | {"B": {START: 70, "2024-04-02": 71, "2024-04-03": 70}})
    desk("run --asof 2024-04-25", code)
    assert "2024-04-02" in desk("verify --golden out", code=1)
    desk("levels --index test --asof 2024-04-25 --restate --reason corrected")
    desk("verify --golden out")


def test_a_late_removal_is_noticed_however_old(desk):
    launch(desk, "2024-04-24", top="data.recheck_days = 2")
    table("overrides", "date,index,id,action,value,reason;2024-04-02,test,A,remove,0,Fraud")
    assert "2024-04-02" in desk("run --asof 2024-04-25", code=5)


def test_a_back_dated_split_needs_a_restatement_though_no_level_moves(desk):
    launch(desk, "2024-04-05")
    before = tree("out")
    prices(CLOSES | {"A": {START: 100, "2024-04-02": 50}})
    table("actions", DIVIDENDS + ";2024-04-02,A,split,,2")
    assert "nothing → split of A" in desk("run --asof 2024-04-08", code=5)
    assert tree("out") == before
    desk("levels --index test --asof 2024-04-08 --restate --reason split")
    desk("verify --golden out")


@pytest.mark.parametrize("before", [START, "2024-04-15"], ids=["all prices", "archived"])
def test_a_folder_without_states_gains_them_and_nothing_else(desk, before):
    launch(desk, "2024-05-24", head=YEARLY)
    shutil.copytree("out", "with")
    shutil.rmtree("out/test/state")
    published = tree("out")
    desk("run --asof 2024-06-28 --out with")
    archive(before)
    desk("run --asof 2024-05-24")
    assert {name: content for name, content in tree("out").items() if "/state/" not in name} == published
    assert Path("out/test/state/2024-05-24.json").is_file()
    desk("run --asof 2024-06-28")
    desk("diff out with --tolerance 1e-12")


def test_a_damaged_state_is_passed_over_and_verify_names_it(desk):
    launch(desk, "2024-04-24", top="data.recheck_days = 1")
    shutil.copytree("out", "sound")
    path = Path("out/test/state/2024-04-23.json")
    path.write_text(path.read_text().replace("110.0", "120.0"))
    for out in ("out", "sound"):
        desk(f"run --asof {MAY} --out {out}")
    assert tree("out")["test/levels.csv"] == tree("sound")["test/levels.csv"]
    assert "state/2024-04-23.json" in desk("verify --golden out", code=1)


def test_a_night_reads_no_old_review(desk):
    launch(desk, "2024-06-20", top="data.recheck_days = 5")
    for folder in (MARCH, APRIL):
        Path(f"out/test/{folder}/manifest.json").write_text("unreadable")
    assert "1 day of levels" in desk("run --asof 2024-06-21")

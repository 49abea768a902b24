"""Kinds of review in one methodology, and steps that run only in some."""

from pathlib import Path

import polars as pl
import pytest
from kit import APRIL, BY_SIZE, EQUAL, MARCH, MAY, MONTHLY, manifest, market, methodology

import indexctl

KINDS = """
[schedule.kinds.reconstitution]
months = ["March", "June"]
[schedule.kinds.reweighting]
months = ["April", "May"]
can_launch = false
"""
LARGEST_TWO = 'only_in = "reconstitution"\nselect = { by = "market_cap", count = 2 }'
STAY = 'only_in = "reweighting"\nkeep = "incumbent"'


@pytest.fixture
def index(desk):
    """C overtakes A and B in April, but can join only in June."""
    market({"A": {"2024-03-01": 30, "2024-04-10": 20}, "B": 20, "C": {"2024-03-01": 10, "2024-04-10": 80}})
    return methodology(LARGEST_TWO, STAY, BY_SIZE, top=KINDS)


def weights(folder):
    return dict(pl.read_parquet(f"{folder}/weights.parquet")["id", "weight"].rows())


def test_each_kind_runs_its_own_steps(desk, index):
    for asof in (MARCH, APRIL, MAY, "2024-06-28"):
        said = desk(f"rebalance --index test --asof {asof}")
    assert "reconstitution" in said
    assert weights(f"out/test/{MARCH}") == pytest.approx({"A": 0.6, "B": 0.4})
    assert weights(f"out/test/{APRIL}") == pytest.approx({"A": 0.5, "B": 0.5})
    assert weights("out/test/2024-06-28") == pytest.approx({"A": 0.2, "C": 0.8})
    assert manifest(f"out/test/{APRIL}")["kind"] == "reweighting"
    assert "reweighting" in Path(f"out/test/{APRIL}/report.html").read_text()
    assert "the kind of review differs" in desk(f"diff out/test/{MARCH} out/test/{APRIL}", 1)


def test_a_file_without_kinds_publishes_none(desk, index):
    methodology(EQUAL)
    desk(f"rebalance --index test --asof {MARCH}")
    assert "kind" not in manifest(f"out/test/{MARCH}")
    assert "kind" not in desk.json("schedule test")[0]


def test_a_reweighting_before_any_reconstitution_is_an_error(desk, index):
    said = desk(f"rebalance --index test --asof {MAY}", 3)
    assert "'reweighting', which builds on an earlier review" in said
    assert f"--asof {MARCH}" in said
    assert not list(Path().glob("out/test/2024*"))
    assert f"Use --from {MARCH}" in desk(f"backtest --index test --from 2024-04-01 --to {MAY}", 2)


def test_a_first_run_and_a_backtest_start_with_the_same_reconstitution(desk, index):
    desk("run --launch --index test --asof 2024-06-14")
    tested = indexctl.backtest("test", "2023-07-01", "2024-06-14").levels
    published = pl.read_csv("out/test/levels.csv", try_parse_dates=True)
    assert published["date"].equals(tested["date"])
    assert published["price_return"].to_list() == pytest.approx(tested["price_return"].to_list())
    later = indexctl.backtest("test", "2024-04-01", "2024-06-28").levels
    assert [str(each) for each in later["date"]] == ["2024-06-28"]


def test_a_parent_starts_with_its_reconstitution(desk, index):
    methodology("keep = \"member('P')\"", EQUAL, top='parents.P.index = "test"', name="child")
    desk(f"rebalance --index child --asof {MAY}")
    assert weights(f"out/child/{MAY}") == pytest.approx({"A": 0.5, "B": 0.5})
    assert manifest(f"out/test/{MARCH}")["launch"]


def test_a_special_rebalance_is_of_the_latest_kind(desk, index):
    desk(f"run --launch --index test --asof {APRIL}")
    desk("rebalance --index test --asof 2024-05-10 --off-cycle")
    assert manifest("out/test/2024-05-10-special")["kind"] == "reweighting"
    assert set(weights("out/test/2024-05-10-special")) == {"A", "B"}


def test_a_kind_has_its_own_dates_and_an_amendment_changes_only_what_it_names(desk):
    amended = "[[amendment]]\nfrom = 2024-05-01\nschedule.kinds.reweighting.months = []\n"
    methodology(LARGEST_TWO, STAY, EQUAL, top=KINDS + 'reference = "third Friday"\n' + amended)
    found = desk.json("schedule test --from 2024-01-01 --to 2024-12-31")
    assert [(each["reference_date"], each["kind"]) for each in found] == [
        (MARCH, "reconstitution"),
        ("2024-04-19", "reweighting"),
        ("2024-06-28", "reconstitution"),
    ]
    assert "s1 (only in reconstitution)" in desk("show test")


@pytest.mark.parametrize(
    ("steps", "top", "message"),
    [
        ([EQUAL], KINDS.replace("April", "March"), "both have a review on 2024-03-28"),
        ([EQUAL], 'schedule.effective = "last trading day of next month"' + KINDS, "would undo the 'reconstitution'"),
        ([EQUAL], KINDS.replace('"June"]', '"June"]\ncan_launch = false'), "no kind of review can start a history"),
        ([EQUAL], KINDS.replace("April", "Avril"), "'Avril' is not a month"),
        ([EQUAL], KINDS + 'efective = "reference"', "effective"),
        ([STAY, EQUAL], "", "there is no kind of review 'reweighting'"),
        (['only_in = "reweighting"\n' + EQUAL], KINDS, "no step sets weights in 'reconstitution'"),
        (['only_in = "reweighting"\ndefine.x = "close"', 'weigh = { by = "x" }'], KINDS, "not defined in 'reconst"),
    ],
)
def test_kinds_that_cannot_work_are_refused(desk, steps, top, message):
    methodology(*steps, top=top, head=MONTHLY)
    assert message in desk("show test", 2)

"""Taking over a live index: 300 shares of A at 20 and 100 of B at 40, at a level of 500."""

import shutil
from pathlib import Path

import polars as pl
import pytest
from kit import APRIL, EQUAL, MAY, MONTHLY, manifest, methodology, prices, table, tree

ADOPT = "adopt --index test --asof 2024-04-10 --holdings held.csv --level 500 --reason Handover"
BUFFERED = 'select = { by = "close", count = 2, buffer = { stay = 3 } }'


@pytest.fixture(autouse=True)
def handed_over(desk):
    prices({"A": {"2024-03-01": 20, "2024-04-11": 22}, "B": 40, "C": 30})
    table("securities", "id,ticker;A,AAA;B,BBB;C,CCC")
    methodology(BUFFERED, EQUAL)
    Path("held.csv").write_text("id,index_shares\nB,100\nA,300\n")


def levels():
    return pl.read_csv("out/test/levels.csv")


def test_run_goes_on_from_the_adopted_holdings(desk):
    assert desk.json(ADOPT)["divisor"] == 20
    desk(f"run --asof {APRIL}")
    assert levels()["date", "price_return"].rows()[:2] == [("2024-04-10", 500), ("2024-04-11", 530)]
    review = manifest(f"out/test/{APRIL}")
    assert (review["launch"], review["added"], review["turnover"]) == (False, 0, pytest.approx(0.5 - 4000 / 10600))
    assert "kept by the buffer" in desk(f"explain --index test --asof {APRIL} AAA")
    assert "golden outputs match" in desk("verify --golden out")


def test_tickers_weights_and_the_other_levels(desk):
    Path("held.csv").write_text("Ticker,Weight (%)\nAAA,60\nBBB,40\n")
    Path("old.csv").write_text("date,price_return,total_return\n2024-04-08,490,880\n2024-04-10,500,900\n")
    desk(f"{ADOPT} --net-level 800 --history old.csv")
    desk("run --asof 2024-04-11")
    assert levels().drop("divisor").rows() == [
        ("2024-04-08", 490, 880, None),
        ("2024-04-10", 500, 900, 800),
        ("2024-04-11", 530, 954, 848),
    ]
    published = tree("out")
    Path("out/test/levels.csv").unlink()
    desk("run --asof 2024-04-11")
    assert tree("out") == published
    desk("verify --golden out/test")


def test_a_review_that_was_waiting_is_made_and_takes_effect(desk):
    methodology(BUFFERED, EQUAL, head=MONTHLY + 'schedule.effective = "third Friday of next month"\n')
    desk(ADOPT)
    shutil.copytree("out", "once")
    for today in ("2024-04-10", "2024-04-11", "2024-04-22", MAY):
        desk(f"run --asof {today}")
    desk(f"run --asof {MAY} --out once")
    assert pl.read_csv("out/test/daily/2024-04-22/closing.csv")["weight"].to_list() == pytest.approx([11 / 21, 10 / 21])
    assert tree("out")["test/levels.csv"] == tree("once")["test/levels.csv"]
    desk("verify --golden out")


def test_orders_and_a_child_read_the_adopted_holdings(desk):
    methodology(EQUAL, top='schedule.months = ["December"]')
    methodology("keep = \"member('p')\"", EQUAL, top='parents.p.index = "test"', name="child")
    desk(ADOPT)
    orders = desk.json("trades --index test --asof 2024-04-10 --aum 10000")["orders"]
    assert [(each["id"], each["order_shares"]) for each in orders] == [("A", 300), ("B", 100)]
    desk(f"run --launch --asof {APRIL}")
    assert pl.read_csv(f"out/child/{APRIL}/weights.csv")["id"].to_list() == ["A", "B"]


@pytest.mark.parametrize(
    ("holdings", "flags", "code", "words"),
    [
        ("id,index_shares\nA,300\nZ,1\n", "", 3, "Z (line 3) cannot be priced"),
        ("id,index_shares\nA,300\nA,1\n", "", 3, "A is listed twice"),
        ("id,index_shares\nA,-3\n", "", 3, "line 2"),
        ("id,weight\nA,0.3\n", "", 3, "sum to 0.3"),
        ("id\nA\n", "", 3, "needs the columns"),
        ("id,weight\nA,1\n", "--level 0", 2, "above zero"),
        ("id,weight\nA,1\n", "--asof 2024-04-13", 2, "not a trading day"),
    ],
)
def test_a_bad_handover_publishes_nothing(desk, holdings, flags, code, words):
    Path("held.csv").write_text(holdings)
    assert words in desk(f"{ADOPT} {flags}", code)
    assert not Path("out/test").exists()


def test_an_index_is_adopted_once_and_earlier_reviews_are_not_ours(desk):
    desk(ADOPT)
    assert "holds an index already" in desk(ADOPT, code=5)
    assert "was adopted on 2024-04-10" in desk("rebalance --index test --asof 2024-04-12", code=3)
    assert f"review of {APRIL} is missing" in desk(f"rebalance --index test --asof {MAY}", code=3)

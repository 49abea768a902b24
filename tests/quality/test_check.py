"""`check`, and its findings in a review's report."""

from pathlib import Path

import polars as pl
import pytest
from kit import BY_SIZE, EQUAL, MARCH, day, edit, methodology, prices, table

ACTIONS = "date,id,type,amount,ratio;"


def lively(closes):
    """Prices that move a little each day, so that none is stale."""
    prices({"Z": 50} | closes)
    edit("prices", lambda rows: rows.with_columns(pl.col("close") * (1 + pl.int_range(pl.len()) % 2 / 1000)))


def jump(before, after):
    return {"A": {"2024-03-01": before, "2024-03-12": after}}


def kinds(desk):
    return [each["kind"] for each in desk.json("check", code=1)["findings"]]


def test_clean_data_pass(desk):
    lively({"A": 10})
    methodology(EQUAL)
    assert "0 errors, 0 warnings" in desk("check")


def test_a_change_of_unit_with_its_file_and_row(desk):
    lively(jump(609.6, 5.854))
    (finding,) = desk.json("check", code=1)["findings"]
    assert (finding["kind"], finding["where"], finding["day"]) == (
        "change of unit",
        "data/prices.parquet, row 91",
        "2024-03-12",
    )


def test_a_split_without_a_jump_looks_adjusted_already(desk):
    lively({"A": 10})
    table("actions", ACTIONS + "2024-03-12,A,split,,2")
    assert "look adjusted already" in desk("check", code=1)


def test_a_halved_close_and_a_doubled_count_are_a_missing_split_until_it_is_added(desk):
    lively(jump(100, 50))
    table("shares", "date,id,shares_outstanding;2024-01-01,A,10;2024-03-12,A,20;2024-01-01,Z,1")
    methodology(BY_SIZE)
    assert kinds(desk) == ["missing split"]
    desk(f"rebalance --index test --asof {MARCH}")
    assert "likely a missing split" in Path(f"out/test/{MARCH}/report.html").read_text()
    table("actions", ACTIONS + "2024-03-12,A,split,,2")
    desk("check")


@pytest.mark.parametrize(
    ("spoil", "kind"),
    [
        (lambda: prices({"A": 10}), "stale price"),
        (lambda: lively({"A": {"2024-03-01": 10, "2024-03-12": None, "2024-03-20": 10}}), "missing closes"),
        (lambda: lively({"A": {"2024-03-01": 10, "2024-03-12": 70, "2024-03-13": 10}}), "price spike"),
        (lambda: edit("prices", lambda rows: rows.remove(date=day("2024-03-12"))), "missing day"),
        (lambda: table("shares", "date,id,shares_outstanding;2024-01-01,A,1000;2024-03-12,A,1000000"), "share count"),
        (lambda: table("fundamentals", "date,id,net_income;2024-01-01,A,2000;2024-03-12,A,2100000"), "earnings"),
        (lambda: table("ratings", "id,score;NOBODY,1"), "unknown id"),
        (lambda: table("actions", ACTIONS + "2024-03-12,A,dividend,11,"), "impossible action"),
        (lambda: table("securities", "id,currency;A,EUR;Z,USD"), "missing FX rate"),
        (lambda: table("overrides", "date,index,id,action,reason;2024-03-12,tset,A,exclude,x"), "override"),
        (lambda: Path("data/ratings.parquet").write_text("no"), "unreadable table"),
        (lambda: methodology('keep = "clsoe > 1"', EQUAL), "methodology"),
    ],
)
def test_each_kind_of_finding(desk, spoil, kind):
    lively({"A": 10})
    methodology(EQUAL)
    spoil()
    assert kinds(desk) == [kind]


def test_checking_goes_on_past_errors_which_come_first(desk):
    lively(jump(609.6, 5.854))
    edit(
        "prices",
        lambda rows: pl.concat(
            [rows, rows.head(1).with_columns(close=7.0), rows.tail(1).with_columns(id=pl.lit("B"), close=0.0)]
        ),
    )
    assert kinds(desk) == ["duplicate", "invalid row", "change of unit"]


def test_the_more_traded_security_comes_first_and_coverage_is_given(desk):
    lively({"A": {"2024-03-01": 100, "2024-03-12": 1}, "B": {"2024-03-01": 900, "2024-03-12": 9}, "C": 5})
    table("ratings", "id,score;A,1")
    methodology('keep = "score > 0"', EQUAL)
    result = desk.json("check", code=1)
    assert [each["id"] for each in result["findings"]] == ["B", "A"]
    assert result["coverage"] == [{"column": "ratings.score", "share": 0.25, "indexes": ["test"]}]

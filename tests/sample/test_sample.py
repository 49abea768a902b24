"""The sample market: what release 1.0.0 wrote stands, and the rest agrees with it."""

import hashlib
from datetime import date
from pathlib import Path

import polars as pl
import pytest
from kit import tree

# Of each table that release 1.0.0 wrote with seed 1, as CSV.
RELEASED_DIGESTS = {
    "actions": "ff4714c49311961f",
    "fundamentals": "e83e575de9031e20",
    "fx": "04d743fe04e79cb8",
    "memberships": "406dbb4f0715f028",
    "prices": "94c996af129cf97b",
    "ratings": "65593bb0cbd9bead",
    "securities": "1884272c6a1c8062",
    "shares": "b4780f821fab576a",
    "withholding": "79357e1bb6583f26",
}
LENGTHS = {"BROAD": 600, "SP500": 500, "NDX": 100, "NDX_ANNOUNCED": 100}
FIRST_PRICE = date(2022, 9, 1)
IS_RELEASED = {
    "actions": pl.col("date") >= date(2021, 9, 1),  # so no new dividend falls in any trailing year
    "fundamentals": pl.col("date") >= date(2022, 7, 1),
    "fx": ~pl.col("currency").is_in(["EUR", "GBP", "JPY"]),
    "memberships": ~pl.col("index").is_in(list(LENGTHS)),
    "shares": pl.col("date") == FIRST_PRICE,
}


def read(sample, table):
    return pl.read_parquet(sample / f"{table}.parquet")


def members(sample, name):
    rows = read(sample, "memberships").filter(index=name)
    return {day: set(dated["id"]) for (day,), dated in rows.partition_by("date", as_dict=True).items()}


@pytest.mark.parametrize("table", RELEASED_DIGESTS)
def test_the_released_values_stand(sample, table):
    rows = read(sample, table).filter(IS_RELEASED.get(table, True)).drop("class_shares", "free_float", strict=False)
    assert hashlib.sha256(rows.write_csv(float_precision=10).encode()).hexdigest()[:16] == RELEASED_DIGESTS[table]


def test_a_change_of_free_float_changes_no_market_cap(sample):
    shares = read(sample, "shares")
    later = shares.filter(pl.col("date") > FIRST_PRICE)
    assert later.height > 100
    assert shares.select("id", "shares_outstanding").n_unique() == shares["id"].n_unique()
    assert not set(later["id"]) & set(read(sample, "actions").filter(pl.col("type") != "dividend")["id"])


@pytest.mark.parametrize("name", ["BROAD", "SP500", "NDX"])
def test_a_list_keeps_its_length_and_changes_between_reviews(sample, name):
    dated = members(sample, name)
    assert {len(ids) for ids in dated.values()} == {LENGTHS[name]}
    assert [day for day in list(dated)[1:] if day.month % 3]


def test_an_announced_list_comes_into_force_on_the_third_friday(sample):
    assert members(sample, "NDX_ANNOUNCED")[date(2024, 2, 29)] == members(sample, "NDX")[date(2024, 3, 15)]


def test_check_finds_nothing(desk, sample):
    assert "0 errors, 0 warnings" in desk(f"check --data {sample}")


def test_a_users_own_climate_table_beside_the_sample_is_kept(desk):
    Path("data").mkdir()
    Path("data/FICTIONAL.txt").write_text("An earlier sample.")
    pl.DataFrame({"id": ["F0001"], "mine": [1]}).write_parquet("data/climate.parquet")
    mine = tree("data")["climate.parquet"]
    assert "climate" not in desk.json("sample data")["rows"]
    assert tree("data")["climate.parquet"] == mine

"""Parquet as other tools write it: zoned timestamps, hive's empty partition, and long tables."""

import warnings
from pathlib import Path

import polars as pl
import pytest
from kit import edit, lettered, market, prices, table, values

from indexctl.errors import DataError


def stamp(zone, hours=0, stored_in="UTC"):
    local = pl.col("date").cast(pl.Datetime) + pl.duration(hours=hours)
    edit("prices", lambda rows: rows.with_columns(local.dt.replace_time_zone(zone).dt.convert_time_zone(stored_in)))


@pytest.mark.parametrize("zone", ["Europe/Berlin", "Europe/London", "Europe/Athens", "Asia/Kolkata", "Asia/Tokyo"])
def test_midnights_that_were_stored_as_the_evening_before_are_refused(desk, zone):
    prices({"A": 10})
    stamp(zone)
    with pytest.raises(DataError, match=r"prices.parquet: 'date' holds .* midnight of the next day"):
        values("close")
    assert "a day early" in " ".join(desk("import data/prices.parquet --table prices --data other", code=3).split())


def test_a_single_midnight_from_berlin_is_refused(desk):
    prices({"A": 10}, first="2024-03-27", last="2024-03-27")
    stamp("Europe/Berlin")
    assert "23:00 UTC" in " ".join(desk("import data/prices.parquet --table prices --data other", code=3).split())


@pytest.mark.parametrize(
    ("zone", "hours", "stored_in"),
    [
        ("America/New_York", 16, "UTC"),
        ("America/New_York", 17, "UTC"),
        ("America/New_York", 0, "UTC"),
        ("Asia/Tokyo", 15, "UTC"),
        ("UTC", 23, "UTC"),
        ("Europe/Berlin", 0, "Europe/Berlin"),
    ],
)
def test_closing_times_and_midnights_in_their_own_zone_keep_their_dates(desk, zone, hours, stored_in):
    prices({"A": {"2024-03-01": 10, "2024-03-28": 11, "2024-04-01": 12}})
    stamp(zone, hours, stored_in)
    assert values("close") == [11]


def test_hives_default_partition_is_missing(desk):
    market(lettered(10, 20))
    for security, sector in (("A", "Oil"), ("B", "__HIVE_DEFAULT_PARTITION__")):
        folder = Path(f"data/securities/sector={sector}")
        folder.mkdir(parents=True)
        pl.DataFrame({"id": [security]}).write_parquet(folder / "part.parquet")
    assert values("present(sector)") == [True, False]


def test_a_long_table_that_starts_after_the_window_opens_is_read_quietly(desk, monkeypatch):
    monkeypatch.setattr("indexctl.market.reading._LONG_TABLE", 1)
    market(lettered(10, 20))
    table("ratings", "date,id,score;2024-03-27,A,1;2024-03-27,B,2")
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        assert values("score") == [1, 2]
    assert not caught

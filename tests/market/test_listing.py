"""Which files make up a table, and which of them a window opens."""

import json
from pathlib import Path

import polars as pl
import pytest
from kit import EQUAL, MARCH, day, file_a_day, methodology, percents, prices, review, spoil, table

from indexctl import DataError
from indexctl.market.folder import DataFolder

BY_CLOSE = 'weigh = { by = "close" }'


def closes(first="2024-03-27", last=MARCH):
    folder = DataFolder("data")
    rows = folder.collect("prices", folder.scan("prices", ["id", "close"], day(first), day(last)))
    return sorted(rows.rows())


def write(path, *rows):
    frame = pl.DataFrame(
        [(day(today), *rest, 100) for today, *rest in rows], ["date", "id", "close", "volume"], orient="row"
    )
    frame.write_parquet(path, mkdir=True)


@pytest.mark.parametrize(
    ("name", "keep_date"),
    [
        ("{day}.parquet", True),
        ("{day:%Y}/eod_{day:%Y%m%d}.parquet", True),
        ("date={day}/part-{day:%j}.parquet", False),
        ("year={day.year}/month={day.month}/day={day.day}/0.parquet", True),
    ],
)
def test_a_review_opens_only_its_windows_files(desk, name, keep_date):
    prices({"A": 1, "B": 3}, first="2023-10-02")
    file_a_day(name, keep_date)
    for outside in ("2023-10-11", "2024-06-11"):
        spoil(f"data/prices/{name.format(day=day(outside))}")
    assert percents(review(BY_CLOSE)) == {"A": 25, "B": 75}


@pytest.mark.parametrize(
    "name", ["import-2024-01-10-0a1b.parquet", "2024-06-11-fixes.parquet", "2023-12-31.parquet", "2024-06-29.parquet"]
)
def test_a_file_that_is_not_inside_the_series_is_always_read(desk, name):
    prices({"A": 1}, first="2024-01-02")
    file_a_day("{day}.parquet")
    write(f"data/prices/{name}", (MARCH, "B", 2.0))
    assert closes() == [("A", 1), ("A", 1), ("B", 2)]


def test_a_daily_file_of_unusual_size_is_always_read(desk):
    prices({"A": 1}, first="2024-01-02")
    file_a_day("{day}.parquet")
    write("data/prices/2024-06-11.parquet", *((MARCH, f"B{at}", at + 0.1) for at in range(200)))
    assert len(closes()) == 202


@pytest.mark.parametrize("offset", ["1d", "-40d"])
def test_files_named_for_another_day_than_their_rows_are_all_read(desk, offset):
    prices({"A": {"2024-01-02": 1, MARCH: 2}}, first="2024-01-02")
    file_a_day("{day}.parquet")
    Path("data/prices").rename("before")
    Path("data/prices").mkdir()
    for path in Path("before").iterdir():
        path.rename(f"data/prices/{pl.Series([day(path.stem)]).dt.offset_by(offset).item()}.parquet")
    assert closes() == [("A", 1), ("A", 2)]
    assert "misnamed" not in desk("check", code=1)


def test_files_named_for_their_month_are_all_read(desk):
    prices({"A": 1}, first="2022-01-03")
    for (month,), rows in pl.read_parquet("data/prices.parquet").group_by(pl.col("date").dt.month_start()):
        rows.write_parquet(f"data/prices/{month}.parquet", mkdir=True)
    Path("data/prices.parquet").unlink()
    assert closes() == [("A", 1), ("A", 1)]


def test_check_finds_a_row_in_another_days_file(desk):
    prices({"A": 1}, first="2024-01-02")
    file_a_day("{day}.parquet")
    write("data/prices/2024-06-11.parquet", ("2024-06-11", "A", 1.0), (MARCH, "B", 2.0))
    assert f"named for 2024-06-11 but has rows of {MARCH}" in " ".join(desk("check", code=1).split())
    assert ("B", 2) in closes(last="2024-06-12")


@pytest.mark.parametrize("address", ["gs://bucket/market", "az://box/market", "abfss://box/market"])
def test_other_object_stores_are_refused(desk, address):
    methodology(EQUAL)
    said = " ".join(desk(f"rebalance --index test --asof {MARCH} --data {address}", code=3).split())
    assert f"but not {address.partition('//')[0]}//" in said


@pytest.mark.parametrize("name", ["actions.parquet.gzip", "actions.snappy.parquet", "actions/2024.parquet.gzip"])
def test_a_name_may_carry_its_codec(desk, name):
    prices({"A": 1, "B": 1})
    table("actions", "date,id,type,ratio;2024-03-05,A,split,2", folder="other")
    pl.read_parquet("other/actions.parquet").write_parquet(f"data/{name}", compression="gzip", mkdir=True)
    assert DataFolder("data").height("actions") == 1
    Path("more.csv").write_text("date,id,type,ratio\n2024-03-06,B,split,2\n")
    desk("import more.csv --table actions")
    assert DataFolder("data").height("actions") == 2


def test_a_compressed_backup_is_passed_over(desk):
    prices({"A": 1})
    Path("data/prices.parquet.gz").write_bytes(b"a backup")
    assert DataFolder("data").tables == {"prices": ["prices.parquet"]}


def delta(*commits, first=0):
    write("data/prices/a.parquet", (MARCH, "A", 1.0))
    write("data/prices/b.parquet", (MARCH, "B", 2.0))
    Path("data/prices/_delta_log").mkdir()
    for number, actions in enumerate(commits, first):
        Path(f"data/prices/_delta_log/{number:020}.json").write_text("\n".join(map(json.dumps, actions)))


ADD_A, ADD_B = {"add": {"path": "a.parquet"}}, {"add": {"path": "b.parquet"}}


def test_a_delta_table_that_only_grew_is_read(desk):
    delta([ADD_A], [ADD_B])
    assert closes() == [("A", 1), ("B", 2)]


@pytest.mark.parametrize(
    ("commits", "first"),
    [
        ([[ADD_A], [{"remove": {"path": "a.parquet"}}, ADD_B]], 0),
        ([[ADD_A, {"add": {"path": "b.parquet", "deletionVector": {"cardinality": 1}}}]], 0),
        ([[ADD_A]], 0),
        ([[ADD_A, ADD_B]], 10),
    ],
    ids=["removed file", "deleted row", "uncommitted file", "partial log"],
)
def test_a_delta_table_that_may_hold_deleted_rows_is_refused(desk, commits, first):
    delta(*commits, first=first)
    with pytest.raises(DataError, match="data/prices is a table in Delta Lake format"):
        closes()

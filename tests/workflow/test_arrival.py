"""Late prices stop the indexes that have a stake in them, and holidays stop none."""

import json
from pathlib import Path

import polars as pl
import pytest
from kit import APRIL, EQUAL, MARCH, MAY, day, edit, methodology, prices, table, tree

from indexctl.market.calendar import Calendar
from indexctl.market.exchanges import find_exchange
from indexctl.publish.encoding import to_json

CURRENCIES = {"XNGS": "USD", "XPAR": "EUR", "XETR": "EUR", "XHEL": "EUR"}
EURO = "XPAR|XETR|XHEL"
FIRST, LAST = "2024-03-01", "2024-07-31"
WEEKDAYS = 'calendar = "weekdays"\n'


def world(*steps, top=WEEKDAYS, exchanges=True):
    """Six securities on each exchange, with a close on each of its sessions, and an index launched in March."""
    ids = [f"{code}{number}" for code in CURRENCIES for number in range(6)]
    prices(dict.fromkeys(ids, 10), last=LAST, calendar="weekdays")
    edit("prices", lambda rows: rows.filter([find_exchange(i[:4]).is_open(d) for d, i in rows["date", "id"].rows()]))
    edit("prices", lambda rows: rows.with_columns(pl.col("close") + pl.col("date").dt.day() / 100))
    rows = (f"{each},{each[:4] if exchanges else ''},{CURRENCIES[each[:4]]}" for each in ids)
    table("securities", "id,exchange,currency;" + ";".join(rows))
    days = Calendar("XECB").between(day(FIRST), day(LAST))
    table("fx", "date,currency,usd_per_unit;" + ";".join(f"{each},EUR,1.1" for each in days))
    methodology(*steps, EQUAL, top=top)


def drop(ids, first, last=LAST):
    edit("prices", lambda r: r.remove(pl.col("id").str.contains(ids), pl.col("date").is_between(day(first), day(last))))


def launch(desk):
    desk("run --launch --asof 2024-04-02")


def carried(on):
    return Path(f"out/test/daily/{on}/carried.csv").read_text().splitlines()[1:]


@pytest.mark.parametrize("command", ["run", "levels --index test"])
@pytest.mark.parametrize(("ids", "words"), [("XNGS", "no closes from XNGS"), ("XNGS[1-5]", "1 closes from XNGS")])
def test_a_late_file_stops_a_world_index_until_the_closure_is_declared(desk, command, ids, words):
    world()
    launch(desk)
    drop(ids, "2024-04-03", "2024-04-03")
    before = tree("out")
    said = desk(f"{command} --asof 2024-04-03", code=3)
    assert words in said and "exchange_closures.XNGS = [2024-04-03]" in said and tree("out") == before
    methodology(EQUAL, top=WEEKDAYS + "data.exchange_closures.XNGS = [2024-04-03]")
    desk(f"{command} --asof 2024-04-03")
    assert "close,XNGS1,XNGS1,USD,2024-04-02" in carried("2024-04-03")


def test_min_arrived_of_zero_waits_for_nothing(desk):
    world(top=WEEKDAYS + "data.min_arrived = 0")
    drop(EURO, "2024-04-03")
    launch(desk)
    assert "2024-05-31" in desk(f"run --asof {MAY}")


@pytest.mark.parametrize("exchanges", [True, False])
def test_a_dead_feed_stops_no_index_without_a_stake(desk, exchanges):
    world("keep = \"currency == 'USD'\"", top='calendar = "XNYS"', exchanges=exchanges)
    drop(EURO, "2024-04-03")
    launch(desk)
    desk("run --asof 2024-06-28")
    assert pl.read_csv("out/test/levels.csv")["date"][-1] == "2024-06-28"


@pytest.mark.parametrize("held", ["XNGS", "XPAR", "XHEL"])
def test_an_exchanges_own_holiday_stops_nothing(desk, held):
    """Helsinki is shut on 9 May and 21 June, when Paris and Frankfurt are open."""
    world(f"keep = \"exchange == '{held}'\"")
    launch(desk)
    desk("run --asof 2024-06-28")
    assert Path("out/test/daily/2024-05-09/carried.csv").exists() == (held == "XHEL")
    assert "missing day" not in desk("check")


def test_check_names_an_open_exchange_that_sent_nothing(desk):
    world()
    drop("XETR", "2024-04-03", "2024-04-03")
    assert "no closes from XETR on 2024-04-03" in desk("check", code=1)


@pytest.mark.parametrize(("exchanges", "words"), [(True, "no closes from XETR"), (False, "no closes in EUR since")])
@pytest.mark.parametrize(
    "command", ["rebalance --index test --asof 2024-06-28", f"backtest --index test --from {MARCH} --to {LAST}"]
)
def test_a_review_does_not_drop_the_names_of_a_dead_feed(desk, exchanges, words, command):
    """The launch of June has no incumbents, and the euro names left its universe eleven weeks before."""
    world(exchanges=exchanges)
    drop(EURO, "2024-04-10")
    assert words in desk(command, code=3)


def test_a_dead_feed_is_found_on_its_exchanges_holiday(desk):
    world()
    drop(EURO, "2024-04-10")
    said = desk("rebalance --index test --asof 2024-05-01 --off-cycle", code=3)
    assert f"no closes from XETR on {APRIL}" in said


def test_without_exchanges_stale_weight_is_bounded(desk):
    world(top=WEEKDAYS + 'schedule.months = ["March"]', exchanges=False)
    drop(EURO, "2024-04-10")
    desk("run --launch --asof 2024-04-02")
    desk("run --asof 2024-04-23")
    words = "74.7% of test has had no close for more than 10 trading days"
    assert words in desk("run --asof 2024-04-24", code=3)
    assert words in desk("levels --index test --asof 2024-04-24")


@pytest.mark.parametrize("exchanges", [True, False])
@pytest.mark.parametrize("stray", ["2042-04-03", "2024-04-22"])
def test_a_stray_later_row_makes_no_holiday(desk, exchanges, stray):
    world(exchanges=exchanges)
    launch(desk)
    drop(".", "2024-04-03")
    edit("prices", lambda rows: pl.concat([rows, rows.tail(1).with_columns(date=day(stray))]))
    assert "no holiday" in desk("run --asof 2024-04-03", code=3)


def test_rates_are_carried_over_the_first_of_may_and_no_further(desk):
    world()
    edit("fx", lambda rows: rows.filter(pl.col("date") <= day(APRIL)))
    launch(desk)
    desk("run --asof 2024-05-01")
    assert carried("2024-05-01")[-1] == f"fx,,,EUR,{APRIL}"
    assert f"stop on {APRIL}" in desk("run --asof 2024-05-02", code=3)
    assert "Old exchange rates are carried for EUR (up to 8 days)" in desk("levels --index test --asof 2024-05-08")


def test_a_long_halt_is_told_once(desk):
    world()
    drop("XPAR0", "2024-04-26")
    methodology(EQUAL, top=WEEKDAYS + 'schedule.months = ["March"]')
    launch(desk)
    assert desk(f"run --asof {MAY}").count("XPAR0 has had no close for more than 20 trading days") == 1


def test_marks_are_the_same_day_by_day_and_catching_up(desk):
    world()
    drop("XNGS0", "2024-04-29", "2024-05-02")
    for out in ("one", "two"):
        desk(f"run --launch --asof 2024-04-02 --out {out}")
    for today in ("2024-04-29", APRIL, "2024-05-01", "2024-05-02"):
        desk(f"run --asof {today} --out one")
    desk("run --asof 2024-05-02 --out two")
    assert tree("one/test/daily") == tree("two/test/daily")
    assert b"close,XNGS0,XNGS0,USD,2024-04-26" in tree("one/test/daily")["2024-05-02/carried.csv"]


def test_a_last_day_that_was_published_without_marks_stays(desk):
    world()
    launch(desk)
    desk("run --asof 2024-05-01")
    folder = Path("out/test/daily/2024-05-01")
    (folder / "carried.csv").unlink()
    described = json.loads((folder / "manifest.json").read_text())
    del described["files"]["carried.csv"]
    (folder / "manifest.json").write_bytes(to_json(described))
    before = tree("out")
    desk("run --asof 2024-05-01")
    desk("verify --golden out")
    assert tree("out") == before

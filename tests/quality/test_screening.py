"""The signs that a day goes through before it is published."""

from pathlib import Path

import polars as pl
import pytest
from kit import BY_SIZE, EQUAL, MARCH, MONTHLY, day, edit, methodology, prices, table

import indexctl
from indexctl.lifecycle.history import History
from indexctl.lifecycle.timeline import Timeline
from indexctl.market.market import MarketCache
from indexctl.workflow.backtest import run_backtest
from indexctl.workflow.requests import open_index
from indexctl.workflow.screening import screen_days, screening_extent

ACTIONS, NIGHT = "date,id,type,amount,ratio;", "2024-04-10"
IS_NIGHT = pl.col("date") == day(NIGHT)


def replayed(index="test", data="data", first="2024-03-01", last="2024-04-29"):
    rules, folder = open_index(index, data, proxies=False)
    markets = MarketCache(folder)
    reviews = run_backtest(rules, markets, day(first), day(last), with_files=False).compositions
    markets.covering(screening_extent(reviews[0].dates.reference, day(last)))
    feed, days = Timeline(rules, markets, History.of(reviews)).replay(day(last))
    return feed, list(days)


def signs(top="", steps=(EQUAL,), **options):
    methodology(*steps, top=top, **options)
    return screen_days(*replayed())


def holds(top="", **options):
    """Each held day, with the name of its sign."""
    found = signs(top, **options)
    return [(str(each.day), each.message.split("[")[-1][:-1]) for each in found if each.severity == "hold"]


def jump(before, after, **options):
    prices({"A": {"2024-03-01": before, NIGHT: after}, "B": 50}, **options)


def wiggle(column):
    edit("prices", lambda rows: rows.with_columns(pl.col(column) * (1 + pl.int_range(pl.len()) % 7 / 1000)))


def on_the_night(column, factor):
    edit("prices", lambda rows: rows.with_columns(pl.col(column) * pl.when(IS_NIGHT).then(factor).otherwise(1)))


def findings(desk):
    return {each["kind"]: each for each in desk.json("check", code=1)["findings"]}


@pytest.mark.parametrize(
    ("after", "action", "sign", "words", "finding"),
    [
        (9000, "", "change_of_unit", "from 90 to 9000", "change of unit"),
        (0.9, "", "change_of_unit", "from 90 to 0.9", "change of unit"),
        (30, "", "missing_split", "ratio near 3", "possible split"),
        (900, "", "missing_split", "ratio near 0.1", "missing split"),
        (30, "split,,0.3333", "action_mismatch", "the wrong way round", "action mismatch"),
        (9, "split,,2", "action_mismatch", "suggest 10 new for one old", "action mismatch"),
        (90, "split,,3", "action_mismatch", "should take it to 30", "adjusted twice"),
        (90, "spinoff,30,", "action_mismatch", "should take it to 60", "adjusted twice"),
        (89.75, "dividend,25,", "absurd_dividend", "28% of its price", "absurd dividend"),
        (90, "special_dividend,12,", "absurd_dividend", "13% of its price", "absurd dividend"),
    ],
)
def test_a_near_certain_fault_is_held_and_found(desk, after, action, sign, words, finding):
    jump(90, after)
    if action:
        table("actions", f"{ACTIONS}{NIGHT},A,{action}")
    assert holds() == [(NIGHT, sign)]
    message = signs()[0].message
    assert message.startswith("A: ") and words in message
    assert findings(desk)[finding]["day"] == NIGHT


@pytest.mark.parametrize(("after", "action"), [(30, "split,,3"), (65, "dividend,25,"), (90, "dividend,9,")])
def test_an_action_that_fits_the_close_is_no_sign(desk, after, action):
    jump(90, after)
    table("actions", f"{ACTIONS}{NIGHT},A,{action}")
    assert signs() == []


@pytest.mark.parametrize("has_volumes", [True, False])
@pytest.mark.parametrize("after", [54, 36, 60, 180])
def test_a_move_on_news_is_only_a_warning(desk, after, has_volumes):
    jump(90, after)
    if not has_volumes:
        edit("prices", lambda rows: rows.drop("volume"))
    assert [each.severity for each in signs()] == ["warning"]


@pytest.mark.parametrize("after", [60, 45, 30])
def test_a_burst_of_trading_tells_news_from_a_split(desk, after):
    jump(90, after)
    wiggle("volume")
    assert holds() == [(NIGHT, "missing_split")]
    on_the_night("volume", 20)
    assert holds() == []


def test_a_bad_volume_stops_nothing(desk):
    jump(90, 30, volume=-1)
    assert holds() == [(NIGHT, "missing_split")]


def test_a_late_split_is_held_on_both_days_whether_they_come_singly_or_together(desk):
    jump(90, 30)
    table("actions", ACTIONS + "2024-04-15,A,split,,3")
    assert holds() == [(NIGHT, "missing_split"), ("2024-04-15", "action_mismatch")]
    singly = []
    for last in (NIGHT, "2024-04-15"):
        feed, days = replayed(last=last)
        singly += screen_days(feed, days[-1:])
    assert singly == signs()


def test_only_what_is_held_or_waits_is_screened(desk):
    jump(90, 9000)
    assert holds(steps=("keep = \"id == 'B'\"", EQUAL)) == []
    assert holds(head=MONTHLY + 'schedule.weighting = "8 trading days after reference"\n') == [
        (NIGHT, "change_of_unit")
    ]


def test_the_committees_close_is_never_held(desk):
    jump(90, 0.9)
    table("overrides", f"date,index,id,action,value,reason;{NIGHT},test,A,price,0.9,Fraud")
    assert signs() == []


def test_after_the_committees_close_the_next_is_judged_by_the_markets_own(desk):
    jump(90, 90)
    table("overrides", f"date,index,id,action,value,reason;{NIGHT},test,A,price,30,Disputed")
    assert signs() == []
    jump(90, 3000)
    assert holds() == [("2024-04-11", "change_of_unit")]


@pytest.mark.parametrize(("rate", "wrong"), [(0.00075, 1333), (1.08, 0.926), (1.08, 108)])
def test_an_absurd_rate(desk, rate, wrong):
    jump(90, 90)
    table("securities", "id,currency;A,KRW;B,USD")
    table("fx", f"date,currency,usd_per_unit;2024-01-02,KRW,{rate};{NIGHT},KRW,{wrong};2024-04-11,KRW,{rate}")
    assert holds()[0] == (NIGHT, "absurd_rate")
    assert findings(desk)["absurd rate"]["where"] == "data/fx.parquet, row 2"
    assert holds(steps=("keep = \"id == 'B'\"", EQUAL)) == []


@pytest.mark.parametrize(("count", "moving", "is_held"), [(12, True, True), (5, True, False), (12, False, False)])
def test_a_file_sent_twice(desk, count, moving, is_held):
    prices({f"S{number}": 50 for number in range(count)})
    if moving:
        wiggle("close")
    close = pl.when(IS_NIGHT).then(pl.col("close").shift().over("id")).otherwise("close")
    edit("prices", lambda rows: rows.with_columns(close=close))
    assert holds() == ([(NIGHT, "repeated_file")] if is_held else [])
    assert ("repeated file" in desk("check", code=1 if is_held or not moving else 0)) == is_held


@pytest.mark.parametrize(("copied", "is_held"), [(["close", "volume"], True), (["close"], False)])
def test_one_exchanges_file_sent_twice_repeats_its_volumes_too(desk, copied, is_held):
    ids = [f"{exchange}{number}" for exchange in "XY" for number in range(10)]
    prices(dict.fromkeys(ids, 50))
    table("securities", "id,exchange;" + ";".join(f"{each},{each[0]}" for each in ids))
    wiggle("close")
    wiggle("volume")
    is_stale = IS_NIGHT & pl.col("id").str.starts_with("X")
    stale = {name: pl.when(is_stale).then(pl.col(name).shift().over("id")).otherwise(name) for name in copied}
    edit("prices", lambda rows: rows.with_columns(**stale))
    assert holds() == ([(NIGHT, "repeated_file")] if is_held else [])


def test_guards_tighten_and_turn_off_signs(desk):
    jump(90, 30)
    assert holds('guards.signs.missing_split = "off"') == []
    jump(90, 81)
    assert signs('guards.signs.large_move = "hold"') == []
    assert holds('guards = { signs = { large_move = "hold" }, max_move = 0.05 }') == [(NIGHT, "large_move")]
    assert "large_move holds the day" in desk("show --index test")
    methodology(EQUAL, top='guards.signs.large_mvoe = "hold"')
    assert "large_mvoe" in desk("show --index test", code=2)


@pytest.mark.parametrize(
    ("counts", "words"),
    [
        ("2024-03-05,A,300", "restated already"),
        ("2024-03-20,A,101", "likely an old count"),
        ("2024-03-12,A,300;2024-03-20,A,100", "likely an old count"),
        ("2024-03-20,A,300", None),
    ],
)
def test_a_share_count_on_the_wrong_side_of_a_split(desk, counts, words):
    prices({"A": {"2024-03-01": 90, "2024-03-12": 30}})
    table("actions", ACTIONS + "2024-03-12,A,split,,3")
    table("shares", f"date,id,shares_outstanding;2023-12-01,A,100;{counts}")
    found = [each for each in indexctl.rebalance(methodology(BY_SIZE), MARCH).findings if "share count" in each]
    if words:
        assert words in found[0] and words in findings(desk)["share count"]["message"]
    else:
        assert not found and "share count" not in findings(desk)


def test_check_names_a_row_with_a_mistyped_year(desk):
    prices({"A": 90})
    wiggle("close")
    edit("prices", lambda rows: pl.concat([rows.head(1).with_columns(date=day("2042-03-01")), rows]))
    (finding,) = findings(desk).values()
    assert finding["where"] == "data/prices.parquet, row 1" and "A on 2042-03-01" in finding["message"]


def launch(desk):
    methodology(EQUAL)
    desk(f"run --index test --launch --asof {MARCH}")


def test_two_dividends_on_one_day_are_to_be_added(desk):
    jump(90, 90)
    table("actions", f"{ACTIONS}{NIGHT},A,dividend,0.6,;{NIGHT},A,dividend,0.15,")
    launch(desk)
    assert "add them up" in desk(f"run --index test --asof {NIGHT}", code=3)
    assert "add them up" in findings(desk)["duplicate"]["message"]


def test_two_equal_splits_on_one_day_are_announced(desk):
    jump(90, 45)
    table("actions", f"{ACTIONS}{NIGHT},A,split,,2;{NIGHT},A,split,,2")
    launch(desk)
    for line in (f"run --asof {NIGHT}", f"backtest --from 2024-03-01 --to {NIGHT} --no-report --out other"):
        assert f"repeats the split of A on {NIGHT}" in " ".join(desk(f"{line} --index test").split())


@pytest.mark.parametrize("index", ["*", "test"])
@pytest.mark.parametrize(("named", "code"), [("AAA", 3), ("UNPRICED", 0), ("ARCHIVED", 0)])
def test_a_removal_by_ticker_stops_the_run(desk, index, named, code):
    jump(90, 90)
    table("securities", "id,ticker;A,AAA;B,UNPRICED;UNPRICED,OLD")
    launch(desk)
    table("overrides", f"date,index,id,action,reason;{NIGHT},{index},{named},remove,Sanctions")
    assert ("Write its id, A." in " ".join(desk(f"run --index test --asof {NIGHT}", code).split())) == (code == 3)


def test_the_sp500_at_equal_weights_is_held_at_most_once_in_three_years(desk, reference):
    head = 'name = "Test"\nschedule.follows = "SP500"\n'
    methodology("keep = \"member('SP500')\"", EQUAL, head=head)
    feed, days = replayed(data=Path(reference, "markets", "us-large"), first="2022-03-01", last="2024-12-31")
    assert days[0].state.day <= day("2022-03-18")
    held = [each for each in screen_days(feed, days) if each.severity == "hold"]
    assert len({each.day for each in held}) <= 1, held

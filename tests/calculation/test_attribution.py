"""Contributions, allocation and selection, on markets small enough to work by hand."""

import io
from pathlib import Path

import polars as pl
import pytest
from kit import APRIL, BY_SIZE, EQUAL, MARCH, MAY, edit, methodology, prices, table

import indexctl

FIRST, SECOND, THIRD = "2024-04-01", "2024-04-02", "2024-04-03"
SERIES = ("price_return", "total_return", "net_return")
SINCE = "2024-03-01"


def moving(start, *later):
    """A close that holds until the launch, then one for each of April's first days."""
    return {SINCE: start, **dict(zip((FIRST, SECOND, THIRD), later, strict=False))}


def in_points(frame, column="contribution"):
    return {key: round(value * 100, 6) for key, value in frame[frame.columns[0], column].rows()}


def explained(last=THIRD, **options):
    result = indexctl.attribution("test", MARCH, last, **options)
    for frame in (result.securities, result.sectors):
        assert frame["contribution"].sum() == pytest.approx(result.index_return, abs=1e-14)
    return result


@pytest.fixture
def two_indexes(desk):
    """Sectors at 60/40 that return 10% and 0%, against 50/50 that return 8% and 2%."""
    prices({"A": moving(100, 110), "B": 100, "C": moving(100, 108), "D": moving(100, 102)})
    table("securities", "id,sector,ours,theirs;A,Tech,60,0;B,Food,40,0;C,Tech,0,50;D,Food,0,50")
    methodology('keep = "ours > 0"', 'weigh = { by = "ours" }')
    methodology('keep = "theirs > 0"', 'weigh = { by = "theirs" }', name="other")


def test_allocation_and_selection_of_one_period(two_indexes):
    result = explained(FIRST, against="other")
    assert (result.index_return, result.against_return) == pytest.approx((0.06, 0.05))
    assert (result.allocation, result.selection) == pytest.approx((0.006, 0.004))
    assert in_points(result.sectors, "allocation") == {"Tech": 0.3, "Food": 0.3}
    assert in_points(result.sectors, "selection") == {"Tech": 1.2, "Food": -0.8}
    assert in_points(result.sectors, "against_return") == {"Tech": 8, "Food": 2}
    assert in_points(result.sectors, "against_contribution") == {"Tech": 4, "Food": 1}
    assert in_points(result.securities, "average_weight") == {"A": 60, "B": 40}


def test_a_days_effects_grow_with_the_index_before_and_the_other_after(two_indexes):
    # On the second day the other index gains 10% in both sectors and ours nothing: selection is -10%.
    prices({"A": moving(100, 110), "B": 100, "C": moving(100, 108, 118.8), "D": moving(100, 102, 112.2)})
    result = explained(against="other")
    assert (result.allocation, result.selection) == pytest.approx((0.006 * 1.1, 0.004 * 1.1 - 0.1 * 1.06))
    assert result.allocation + result.selection == pytest.approx(0.06 - 0.155)


def test_a_sector_that_only_one_index_holds_is_all_allocation(two_indexes):
    table("securities", "id,sector,ours,theirs;A,Oil,60,0;B,Food,40,0;C,Tech,0,50;D,Food,0,50")
    sectors = explained(FIRST, against="other").sectors
    assert in_points(sectors, "allocation") == {"Oil": 3, "Food": 0.3, "Tech": -1.5}
    assert in_points(sectors, "selection") == {"Oil": 0, "Food": -0.8, "Tech": 0}
    assert sectors.filter(sector="Tech")["return"].item() is None


def test_against_an_index_with_another_holiday(two_indexes):
    methodology('keep = "theirs > 0"', 'weigh = { by = "theirs" }', name="other", top='calendar = "XLON"')
    result = explained(against="other")  # London is shut on 1 April, and catches up on the 2nd
    assert result.against_return == pytest.approx(0.05)
    assert result.allocation + result.selection == pytest.approx(0.01, abs=1e-14)


def test_days_are_linked_through_a_review(desk):
    # A adds 50 points to 100 in April. The review puts 75 in each, and B then loses a fifth of that.
    prices({"A": moving(10, 20), "B": {SINCE: 10, "2024-05-02": 8}})
    methodology(EQUAL)
    result = explained(MAY)
    assert in_points(result.securities) == {"A": 50, "B": -15}
    assert in_points(result.securities, "return") == {"A": 100, "B": -20}
    assert in_points(indexctl.attribution("test", APRIL, MAY).securities) == {"A": 0, "B": -10}


@pytest.mark.parametrize(
    ("action", "close", "setting", "expected"),
    [
        ("split,,2,", 55, "", {"A": 5, "B": 5}),
        ("dividend,4,,", 100, "", {"A": 2, "B": 5}),
        ("special_dividend,40,,", 66, 'special_dividend = "keep weight"', {"A": 5, "B": 5}),
        ("rights,50,1,", 90, 'rights = "take up"', {"A": 12, "B": 4}),  # 150 in A at the open, and 100 in B
        ("spinoff,20,1,C", 80, 'spinoff = "add child"', {"A": 1, "B": 5}),  # C closes at 22
        ("merger,,1,B", 100, "", {"B": 10}),
        ("delisting,120,,", 100, "", {"A": 10, "B": 11}),  # all 110 points are in B when it rises
        ("bankruptcy,0,,", 100, "", {"A": -50, "B": 5}),
    ],
)
def test_each_action(desk, action, close, setting, expected):
    prices({"A": moving(100, close), "B": moving(100, 110), "C": {FIRST: 22}})
    table("actions", f"date,id,type,amount,ratio,other_id;{FIRST},A,{action}")
    methodology(EQUAL, top=f"[calculation]\n{setting}")
    assert in_points(explained(FIRST).securities) == expected


def test_a_leavers_return_runs_to_its_stated_price(desk):
    prices({"A": 100, "B": moving(100, 110)})
    table("actions", f"date,id,type,amount;{FIRST},A,delisting,120")
    methodology(EQUAL)
    assert in_points(explained().securities, "return") == {"A": 20, "B": 10}


def test_each_series_and_an_exchange_rate(desk):
    prices({"A": 100, "B": 100})
    table("securities", "id,currency,incorporation;A,USD,US;B,EUR,DE")
    table("fx", f"date,currency,usd_per_unit;{SINCE},EUR,1;{SECOND},EUR,1.1")
    table("actions", f"date,id,type,amount;{THIRD},A,dividend,4")
    table("withholding", "country,rate;US,0.25")
    methodology(EQUAL)
    found = [in_points(explained(series=series).securities) for series in SERIES]
    assert found == [{"A": 0, "B": 5}, {"A": 2, "B": 5}, {"A": 1.5, "B": 5}]


@pytest.mark.parametrize(
    ("top", "expected"),
    [
        ("", {"Old": 5, "New": 10, "No sector": 0}),
        ('classification = "region"', {"East": 5, "West": 10}),
        ("classification = \"'Dear' if close > 105 else 'Cheap'\"", {"Cheap": 5, "Dear": 10}),
        ("classification = \"'Dear' if average(close, days=2) > 102 else 'Cheap'\"", {"Cheap": 5, "Dear": 10}),
    ],
)
def test_sectors_are_those_known_at_the_close_before(desk, top, expected):
    prices({"A": moving(100, 110, 130), "B": 100})
    table(
        "securities", f"date,id,sector,region;{SINCE},A,Old,East;{SINCE},B,,East;{FIRST},A,New,West;{MAY},A,Late,Late"
    )
    methodology(EQUAL, top=top)
    assert in_points(explained().sectors) == expected
    desk(f"rebalance --index test --asof {MARCH}")
    desk(f"levels --index test --asof {THIRD}")
    assert in_points(explained(published="out").sectors) == expected


def test_a_classification_that_only_a_review_knows_gives_way_with_a_warning(two_indexes):
    methodology("define.group = \"'Big' if ours > 50 else 'Small'\"", EQUAL, top='classification = "group"')
    result = explained()
    assert set(result.sectors["sector"]) == {"Tech", "Food"}
    assert "groups by the column `sector`" in result.warnings[0]


@pytest.fixture
def published(two_indexes, desk):
    desk(f"run --index test --asof {MARCH} --launch")
    desk(f"run --index test --asof {MAY}")


def test_it_says_which_index_is_published_and_which_backtested(published, desk):
    line = f"attribution --index test --against other --from {MARCH} --to {FIRST}"
    said = " ".join(desk(line).split())
    assert "test is as published in out/test. other has no levels in out, so it is backtested" in said
    assert "A Tech 60.00% 10.00% +6.00" in said
    assert "Index 100.00% 100.00% 6.00% 5.00% +0.60 +0.40 +1.00" in said
    found = desk.json(line)
    assert (found["source"], found["against"]["source"]) == ("published", "backtest")
    desk(f"{line} --csv sectors")
    assert pl.read_csv(io.StringIO(desk.out))["allocation"].to_list() == pytest.approx([0.003, 0.003])


def test_a_published_period_starts_from_any_close(published):
    result = indexctl.attribution("test", "2024-05-05", MAY, published="out")  # a Sunday
    assert (result.source, str(result.start), result.index_return) == ("published", "2024-05-03", pytest.approx(0))


def test_an_adopted_index(two_indexes, desk):
    Path("held.csv").write_text("id,index_shares\nA,1\nC,3\n")
    desk(f"adopt --index test --asof {MARCH} --holdings held.csv --level 500 --reason Handover")
    desk(f"run --index test --asof {THIRD}")
    assert in_points(explained(published="out").securities) == {"A": 2.5, "C": 6}


def test_it_stops_if_the_data_no_longer_give_the_published_levels(published, desk):
    edit("prices", lambda rows: rows.with_columns(pl.col("close").replace(110, 111)))
    said = desk(f"attribution --index test --from {MARCH} --to {FIRST} --output a.csv", indexctl.OutputError.exit_code)
    assert "other levels than those published" in said and FIRST in said
    assert not Path("a.csv").exists()


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (f"--from {MARCH} --to 2024-06-05", f"from {MARCH} to {MAY}"),
        (f"--from 2024-03-05 --to {MAY}", f"from {MARCH} to {MAY}"),
        (f"--from {MAY} --to {MARCH}", "Swap them"),
        (f"--from {SECOND} --to {SECOND}", f"use --from {FIRST}"),
        (f"--from {MARCH} --to {MAY} --against euros", "cannot be compared"),
    ],
)
def test_mistakes(published, desk, flags, message):
    methodology(BY_SIZE.replace("market_cap", "ours"), name="euros", top='currency = "EUR"')
    assert message in desk(f"attribution --index test {flags}", indexctl.UsageError.exit_code)


def test_all_but_the_top_securities_are_summed_in_one_row(desk):
    prices({"A": moving(100, 140), "B": moving(100, 108), "C": moving(100, 104), "D": moving(100, 80)})
    methodology(EQUAL)
    said = " ".join(desk(f"attribution --index test --from {MARCH} --to {FIRST} --top 1").split())
    assert "+10.00 2 others 50.00% +3.00 D No sector 25.00% -20.00% -5.00 Index 100.00% 8.00% +8.00" in said


def test_the_backtest_report_and_the_csv_keep_users_text_inert(two_indexes, desk):
    table(
        "securities", "id,name,sector,ours,theirs;A,=1+1,<img src=x>,60,0;B,,Food,40,0;C,,<img src=x>,0,50;D,,Food,0,50"
    )
    desk(f"backtest --index test --against other --from {MARCH} --to {FIRST}")
    page = Path("backtests/test/report.html").read_text()
    assert "<img" not in page and "&lt;img src=x&gt;" in page
    assert all(f">{figure}</td>" in page for figure in ("+6.00", "+0.60", "+0.40", "+1.20", "-0.80"))
    desk(f"attribution --index test --from {MARCH} --to {FIRST} --output a.csv")
    assert pl.read_csv("a.csv")["name"][0] == "'=1+1"


STRESS = ["zacks-smallcap", "zacks-dividend", "nasdaq-select-leaders", "wisdomtree-earnings", "alphadex-em-smallcap"]
CASES = [
    *(("stress", index, "2023-09-01") for index in STRESS),
    *(("maintenance", index, "2022-10-01") for index in ("float-cap", "largest-100", "dividend-growers")),
]


@pytest.mark.parametrize(("market", "index", "launch"), CASES)
def test_contributions_sum_to_the_return_on_the_reference_markets(reference, market, index, launch):
    data = reference / "markets" / market
    levels = indexctl.backtest(index, launch, "2024-12-31", data=data).levels
    for series in SERIES:
        result = indexctl.attribution(index, levels["date"][0], "2024-12-31", series=series, data=data)
        right = levels[series][-1] / levels[series][0] - 1
        gap = max(abs(frame["contribution"].sum() - right) for frame in (result.securities, result.sectors))
        print(f"{index} {series}: {gap:.1e}")
        assert gap < 1e-10
        assert not result.warnings


def test_effects_sum_to_the_gap_between_two_published_indexes(desk, reference):
    data = reference / "markets" / "maintenance"
    for day in ("2023-12-29 --launch", "2024-03-28"):
        desk(f"run --index float-cap --index largest-100 --asof {day} --data {data}")
    result = indexctl.attribution(
        "largest-100", "2024-01-10", "2024-03-28", against="float-cap", data=data, published="out"
    )
    assert (result.source, result.against_source) == ("published", "published")
    assert abs(result.securities["contribution"].sum() - result.index_return) < 1e-10
    assert abs(result.allocation + result.selection - (result.index_return - result.against_return)) < 1e-10

"""The factsheet: its figures by hand, where they come from, and its two pages."""

import math
import re
import statistics
from datetime import date
from pathlib import Path

import polars as pl
import pytest
from browser import needs_browser, printed
from kit import BY_SIZE, EQUAL, MARCH, MAY, day, edit, methodology, prices, table, tree

import indexctl
from indexctl.market.calendar import Calendar
from indexctl.reports import periods
from indexctl.reports.factsheet import Group, growth_of_100, largest_groups
from indexctl.workflow.factsheet import FactsheetRequest, make_factsheet

XNYS = Calendar("XNYS")
COMMAND = f"factsheet --index test --asof {MAY}"


def series(**columns):
    days = sorted(next(iter(columns.values())))
    values = {name: [float(levels[each]) for each in days] for name, levels in columns.items()}
    return pl.DataFrame({"date": list(map(day, days)), **values})


@pytest.fixture
def pair(desk):
    """A and B start at 60/40. A gains a half in April and loses a fifth in May: the level goes 1000, 1300, 1120."""
    prices({"A": {"2024-03-01": 60, "2024-04-10": 90, "2024-05-10": 72}, "B": 40})
    table("shares", "id,shares_outstanding;A,1;B,1")
    table("securities", "id,name,sector,country;A,Alpha,Energy,US;B,Beta,Banks,US")
    table("fundamentals", "date,id,net_income;2024-03-01,A,6;2024-03-01,B,2")
    methodology(BY_SIZE, top="calculation.base_level = 1000")


def publish(desk, last="2024-06-28"):
    desk(f"rebalance --index test --asof {MARCH}")
    desk(f"run --index test --asof {last}")


@pytest.mark.parametrize(
    ("last", "months", "start"),
    [("2024-04-30", 1, "2024-03-31"), (MARCH, 3, "2023-12-31"), ("2024-05-30", 3, "2024-02-29")],
)
def test_a_period_runs_from_month_end_to_month_end_or_from_the_same_day(last, months, start):
    assert periods.months_before(day(last), months, XNYS) == day(start)


def test_returns_and_calendar_years():
    levels = {"2020-06-30": 50, "2020-12-31": 80, "2021-06-30": 100, "2021-12-31": 120, "2022-12-30": 90}
    levels |= {"2023-06-30": 160, "2023-12-29": 125, MARCH: 250, MAY: 160, "2024-06-28": 200}
    returns = dict(periods.period_returns(series(index=levels), XNYS)["period", "index"].rows())
    assert (returns.pop("5y"), returns.pop("10y")) == (None, None)
    yearly = {"3y": 2 ** (365.25 / 1094) - 1, "since_launch": 4 ** (365.25 / 1459) - 1}
    assert returns == pytest.approx({"1m": 0.25, "3m": -0.2, "ytd": 0.6, "1y": 0.25, **yearly})
    years = periods.calendar_years(series(index=levels), XNYS)
    assert years["index"].to_list() == pytest.approx([0.6, 0.5, -0.25, 125 / 90 - 1, 0.6])
    assert years.filter("partial")["year"].to_list() == [2020, 2024]


def test_risk_against_a_benchmark():
    days = ("2024-04-01", "2024-04-02", "2024-04-03")
    ours, theirs = dict(zip(days, (100, 110, 88), strict=True)), dict(zip(days, (100, 100, 90), strict=True))
    risk = periods.period_risk(series(index=ours, benchmark=theirs), XNYS, "index").drop("period").row(-1)
    deviations = [statistics.stdev(pair) * math.sqrt(252) for pair in ((0.1, -0.2), (0, -0.1), (0.1, -0.1))]
    assert risk == pytest.approx((deviations[0], -0.2, deviations[1], -0.1, deviations[2]))


def test_groups_that_do_not_fit_are_summed():
    weights = pl.DataFrame({"sector": list("ABCDEFGHIJKLMNOP"), "constituents": 2, "weight": 1 / 16})
    assert largest_groups(weights)[10:] == [Group("K", 2, 1 / 16), Group("5 others", 10, 5 / 16)]


@pytest.mark.parametrize("source", ["published", "saved_backtest", "backtest"])
def test_each_source_gives_the_same_figures(desk, pair, source):
    if source == "published":
        publish(desk)
    if source == "saved_backtest":
        desk("backtest --index test --from 2024-03-01 --to 2024-06-28 --out out --no-report")
    before = tree("out")
    found = desk.json(COMMAND)
    assert tree("out") == before
    assert (found["source"], found["back_calculated_to"]) == (source, None if source == "published" else MAY)
    returns = {row["period"]: row["total_return"] for row in found["returns"] if row["from"]}
    assert returns == pytest.approx({"1m": 1120 / 1300 - 1, "since_launch": 0.12})
    assert found["risk"][-1]["max_drawdown"] == pytest.approx(-180 / 1300)
    assert {row["name"]: row["weight"] for row in found["top_ten"]} == pytest.approx({"Alpha": 9 / 14, "Beta": 5 / 14})
    assert found["countries"] == [{"country": "US", "constituents": 2, "weight": pytest.approx(1)}]
    assert found["characteristics"]["price_to_earnings"] == pytest.approx(112 / 8)
    page = Path(found["path"]).read_text()
    assert all(text in page for text in ("1,120.00", "12.00%", "-13.85%", "64.29%", "35.7%"))
    assert ("are back-calculated" in page) == (source != "published")


def test_nothing_after_the_day_changes_the_page(desk, pair):
    publish(desk, "2024-05-15")
    desk("factsheet --index test --asof 2024-05-15 --output then.html")
    later = pl.col("date") > date(2024, 5, 15)
    edit("prices", lambda rows: rows.with_columns(close=pl.when(later).then(pl.col("close") * 1.1).otherwise("close")))
    table("fundamentals", "date,id,net_income;2024-03-01,A,6;2024-03-01,B,2;2024-05-16,A,9")
    desk("run --index test --asof 2024-06-28")
    desk("factsheet --index test --asof 2024-05-15 --output now.html")
    assert Path("now.html").read_bytes() == Path("then.html").read_bytes()


def test_a_benchmark_is_compared_like_for_like_and_never_extended(desk, pair):
    days = XNYS.between(day(MARCH), day(MAY))
    rows = [f"{each},{200 if each.month < 5 else 210}\n" for each in days]
    Path("market.csv").write_text("date,price_return\n" + "".join(rows))
    sheet = make_factsheet(FactsheetRequest("test", day(MAY), "data", None, Path("market.csv")))
    ends = {name: values[-1] for name, (_, values) in growth_of_100(sheet).items()}
    assert ends == pytest.approx({"Price return, back-calculated": 112, "Benchmark": 105})
    assert re.search(r"Over benchmark +-18.85% +7.00%", desk(f"{COMMAND} --benchmark market.csv"))
    Path("market.csv").write_text("date,price_return\n" + "".join(rows[:-1]))
    short = indexctl.factsheet("test", MAY, benchmark="market.csv")
    assert short.returns["benchmark"].drop_nulls().is_empty()
    assert "lacks 1 of the index's days" in short.warnings[-1]


def test_sectors_follow_the_classification(desk, pair):
    methodology(BY_SIZE, top='classification = "country"')
    assert indexctl.factsheet("test", MAY).sectors["sector", "constituents"].rows() == [("US", 2)]


def test_live_days_and_mistakes(desk, pair):
    assert "no live day" in desk(f"{COMMAND} --live-from 2024-05-01", code=2)
    publish(desk, MAY)
    before = tree("out")
    assert desk.json(f"{COMMAND} --live-from 2024-05-01")["back_calculated_to"] == "2024-04-30"
    assert f"ends on {MAY}" in desk("factsheet --index test --asof 2024-06-03", code=3)
    assert f"no holdings before {MARCH}" in desk("factsheet --index test --asof 2024-03-27", code=3)
    assert "must end in .html" in desk(f"{COMMAND} --output out/test/levels.csv", code=2)
    assert "holds a review" in desk(f"{COMMAND} --output out/test/{MARCH}/report.html", code=5)
    assert tree("out") == before


def crowded(screens=22):
    """Eleven years, with more and longer of everything than the pages have room for, and markup in every text."""
    long, ids = "<script>alert(1)</script> " + "Wide Words " * 30, [f"S{at}" for at in range(30)]
    prices({each: {"2013-05-01": 10, "2019-01-02": 12} for each in ids}, first="2013-05-01")
    labels = {name: [f"{long}{each}" for each in ids] for name in ("name", "ticker", "sector", "country")}
    pl.DataFrame({"id": ids, **labels}).write_parquet("data/securities.parquet")
    head = f'name = "{long}"\nabout = "{long * 4}"\nschedule = {{ months = ["May"], reference = "last trading day" }}\n'
    inputs = '[inputs.score]\nabout = "a score"\nproxy = "close"'
    methodology(*[f'keep = "{"score > 0 and " * 30}close > 0"'] * screens, EQUAL, head=head, top=inputs)
    rows = (f"{each},{100 + each.year % 7}\n" for each in XNYS.between(date(2013, 5, 1), day(MAY)))
    Path(f"<b>{'W' * 150}.csv").write_text("date,total_return\n" + "".join(rows))
    return f"{COMMAND} --proxies --benchmark '<b>{'W' * 150}.csv'"


def test_users_text_stays_text(desk):
    page = Path(desk.json(crowded())["path"]).read_text()
    assert "&lt;script&gt;" in page
    assert "Open proxies stand in for score" in page
    assert not re.search("<script|<b>", page)


@pytest.mark.parametrize("paper", ["A4", "Letter"])
@pytest.mark.parametrize("history", ["crowded", "five long steps", "one day"])
@needs_browser
def test_it_prints_on_two_pages(desk, pair, tmp_path, paper, history):
    line = f"factsheet --index test --asof {MARCH}"
    if history == "crowded":
        line = crowded()
    if history == "five long steps":  # each gets two lines; and without a benchmark, the drawdown is drawn
        line = crowded(screens=4).partition(" --benchmark")[0]
    page = Path(desk.json(line)["path"]).resolve()
    page.write_text(page.read_text().replace("@page {", f"@page {{ size: {paper};"))
    widths = re.findall(rb"/MediaBox \[0 0 (\d+)", printed(page, tmp_path))
    assert list(map(int, widths)) == pytest.approx([{"A4": 595, "Letter": 612}[paper]] * 2, abs=1)

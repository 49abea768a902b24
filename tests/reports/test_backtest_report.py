"""Each figure of a backtest's report, on markets small enough to check by hand."""

import html
import json
import math
import re
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from browser import needs_browser, probed
from kit import APRIL, EQUAL, MARCH, MAY, day, market, methodology, prices

from indexctl.reports.charts import scatter, time_chart
from indexctl.reports.heat_map import Cell, heat_map
from indexctl.reports.performance import after_costs, correlation, monthly_returns, tracking

BACKTEST = f"backtest --index test --from {MARCH} --to 2024-05-30"
HOVER = """<iframe src="backtests/test/report.html" style="width: 360px; border: 0"></iframe><pre></pre>
<script>
onload = () => {
  const page = frames[0].document, chart = page.querySelector(".chart");
  const bounds = chart.querySelector(".for-phone svg").getBoundingClientRect();
  chart.dispatchEvent(new PointerEvent("pointermove", { clientX: bounds.left + bounds.width * 0.55 }));
  const reading = chart.querySelector(".reading").innerText;
  document.querySelector("pre").textContent = JSON.stringify({ width: page.documentElement.scrollWidth, reading });
};
</script>"""


def series(levels, name="level"):
    return pl.DataFrame({"date": [day(each) for each in levels], name: [float(each) for each in levels.values()]})


def page():
    return Path("backtests/test/report.html").read_text()


def tiles():
    return {html.unescape(label): figure for label, figure in re.findall("<dt>(.*?)</dt><dd>(.*?)</dd>", page())}


def readings(title):
    return json.loads(re.search(f"<h2>{title}.*?data-readings='(.*?)'", page(), re.DOTALL)[1])


def values(title):
    return {each["name"]: each["values"] for each in readings(title)["series"]}


def rows_under(title):
    body = re.search(f"<h2>{title}.*?<tbody>(.*?)</tbody>", page(), re.DOTALL)[1]
    return [re.sub("<.*?>", " ", row).split() for row in body.strip().splitlines()]


@pytest.fixture
def pair(desk):
    """A rises by half, so the index is at 125 and 60/40, and April's review trades 10%. Then B loses 40%: 100 again."""
    market({"A": 10, "B": 10}, name=["Alpha", "Beta"], sector=["Oil", "Gas"])
    prices({"A": {"2024-03-01": 10, "2024-04-10": 15}, "B": {"2024-03-01": 10, "2024-05-10": 6}})
    methodology(EQUAL)


def test_the_report_of_two_securities(desk, pair):
    desk(f"{BACKTEST} --cost-bps 100")
    # 43 daily returns: one of 25%, one of -20%, and the rest nothing.
    volatility = math.sqrt((0.25**2 + 0.2**2 - 0.05**2 / 43) / 42 * 252)
    assert tiles() == {
        "Total return": "0.00%",
        "A year": "–",
        "Volatility": f"{volatility:.2%}",
        "Largest drawdown": "-20.00%",
        "After costs": "-0.10%",
        "Mean turnover": "10.00%",
    }
    assert rows_under("Monthly returns") == [["2024", "Apr", "25.0", "May", "-20.0", "0.0"]]
    assert rows_under("Yearly returns") == [["2024", "0.00%", "0.00%", "0.00%"]]
    assert rows_under("Top holdings") == [["A", "Alpha", "Oil", "62.50%"], ["B", "Beta", "Gas", "37.50%"]]
    assert rows_under("Reviews")[1] == [APRIL, APRIL, "2", "0", "0", "10.00%"]
    on_april_30 = readings("Levels")["days"].index(APRIL)
    assert values("Levels")["Total return"][on_april_30] == "125.00"
    assert values("Drawdown")["Drawdown"][-1] == "-20.00%"
    assert values("One-way turnover") == {"Turnover": ["10.00%"]}
    assert values("Number of constituents") == {"Constituents": ["2", "2"]}
    assert values("Sector weights")["Oil"][0] == "50.00%"


@needs_browser
def test_on_a_phone_the_page_fits_and_a_chart_says_its_values_under_the_pointer(desk, pair, tmp_path):
    desk(BACKTEST)
    Path("hover.html").write_text(HOVER)
    facts = probed(tmp_path / "hover.html", tmp_path)
    assert facts["width"] <= 360
    assert re.match(r"2024-04-\d\d\s+Price return\s+125.00", facts["reading"])


def test_the_rolling_volatility_is_of_the_last_63_returns(desk, pair):
    prices({"A": {"2024-03-01": 10, "2024-04-01": 12}, "B": 10}, last="2024-07-05")
    desk(f"backtest --index test --from {MARCH} --to 2024-07-05")
    # The only move is the first day's 10%, so the first window's variance is 0.01 / 63, and 252 / 63 is 4.
    assert values("Volatility over 63")["Volatility"][:2] == ["20.00%", "0.00%"]


def test_a_benchmark_in_the_report_the_terminal_and_json(desk, pair):
    Path("b.csv").write_text(f"date,total_return\n{MARCH},100\n{APRIL},110\n2024-05-30,104.5\n")
    said = desk(f"{BACKTEST} --benchmark b.csv")
    assert re.search(r"Correlation +1.0000\nReturn gap +-4.50 points", said)
    assert re.search(r"After costs +-0.02%, at 20 bp", said)
    assert "A 62.50%, B 37.50%" in said
    # The differences in return are 15% and -15%.
    wanted = {"Benchmark's return": "4.50%", "Return gap": "-4.50 points", "Correlation": "1.0000"}
    assert tiles().items() >= (wanted | {"Tracking error": f"{math.sqrt(0.045 * 252):.2%}"}).items()
    result = desk.json(f"{BACKTEST} --benchmark b.csv --no-report")
    assert (result["return_gap"], result["correlation"]) == pytest.approx((-0.045, 1))
    assert result["after_costs"] == {"cost_bps": 20, "total": pytest.approx(-0.0002), "annualised": None}


@pytest.mark.parametrize("cost", ["-1", "nan", "10000", "0.2%"])
def test_a_cost_that_makes_no_sense_is_refused(desk, pair, cost):
    assert "is not a cost" in desk(f"{BACKTEST} --cost-bps {cost}", code=2)
    assert not Path("backtests").exists()


def test_a_backtest_that_ends_before_its_launch_takes_effect_has_a_report(desk, pair):
    methodology(EQUAL, top='schedule.effective = "5 trading days after reference"')
    desk(f"backtest --index test --from {MAY} --to {MAY}")
    assert tiles()["After costs"] == "–"
    assert "Top holdings" not in page()


def test_costs_compound_from_each_effective_date_and_a_later_review_costs_nothing():
    levels = series({MARCH: 100, APRIL: 200, MAY: 400})
    turnovers = [(day(APRIL), 0.5), (day(MAY), 1.0), (day("2024-06-28"), 1.0)]
    assert after_costs(levels, "level", turnovers, 0.01)["level"].to_list() == pytest.approx([100, 199, 398 * 0.99])


def test_correlation():
    assert correlation(np.array([1.0, 0, -1]), np.array([1.0, -1, 0])) == pytest.approx(0.5)
    assert math.isnan(correlation(np.array([1.0, 0, -1]), np.array([0.1, 0.1, 0.1])))


def test_the_gap_a_year_is_the_difference_of_annualised_returns_over_the_shared_days():
    ours = series({"2019-06-03": 1, "2020-01-02": 10_000, "2022-01-03": 9000, "2024-01-02": 20_736}, "total_return")
    theirs = series({"2020-01-02": 10_000, "2022-01-03": 9500, "2024-01-02": 14_641}, "total_return")
    compared = tracking(ours, theirs, "b.csv")  # 20% and 10% a year, for four years
    assert (compared.excess_return, compared.annual_gap) == pytest.approx((0.6095, 0.1))


def test_a_months_return_starts_from_the_last_level_of_the_month_before():
    levels = series({"2023-12-28": 100, "2023-12-29": 105, "2024-01-02": 1, "2024-01-31": 84})
    assert monthly_returns(levels, "level") == pytest.approx({day("2023-12-01"): 0.05, day("2024-01-01"): -0.2})
    old, new = heat_map(levels, "level")
    assert old.months == [None] * 11 + [Cell("5.0", "rgb(31 95 168 / 0.30)")]
    assert (new.months[0], new.total) == (Cell("-20.0", "rgb(214 84 36 / 0.60)"), "-20.0")
    assert [year.year for year in heat_map(levels[1:], "level")] == [2024]


def test_turnover_is_a_bar_for_each_review():
    chart = time_chart("", {"Turnover": ([day(APRIL), day(MAY)], [0.1, 0.2])}, "bars", "percent", 100)
    bars = re.search('class="mark-rect role-mark.*?</g>', chart.wide)[0]
    assert re.findall(r"v([\d.]+)h", bars) == ["50", "100"]


def test_users_text_stays_text_in_holdings_legends_and_readings(desk):
    text = "'\"></script><img src=x>"
    market({"A": 1, "B": 1}, name=[text, "B"], sector=[text, "Gas"])
    methodology(EQUAL)
    desk(BACKTEST)
    assert "<img" not in page()
    assert text in values("Sector weights")
    drawn = scatter("", [(text, 0.1, 0.2)], "Risk", "Return").wide
    assert "<img" not in drawn
    assert html.unescape(re.search("<title>(.*?)</title>", drawn)[1]) == f"{text}: Risk 10.00%, Return 20.00%"

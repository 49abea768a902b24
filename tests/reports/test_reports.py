"""The reports, and the sample market that they are made from."""

import json
import re
from pathlib import Path

import polars as pl
import pytest
from browser import needs_browser, probed
from kit import MARCH, prices, tree

PROBE = """<iframe src="report.html" width="360" height="800"></iframe><pre></pre><script>
onload = () => {
  const page = frames[0].document, table = page.querySelector("#constituents + div table");
  const column = at => [...table.tBodies[0].rows].map(row => row.cells[at].textContent);
  const click = at => { table.tHead.rows[0].cells[at].querySelector("button").click(); return column(at); };
  const facts = { width: page.documentElement.scrollWidth, tickers: click(0), weights: click(5) };
  const search = text => {
    const box = page.querySelector("#query");
    box.value = text;
    box.dispatchEvent(new Event("input"));
    return [...page.querySelectorAll("#matches li, #tally")].map(each => each.textContent);
  };
  facts.found = WANTED.map(search);
  facts.amounts = ["$1.2bn", "$900m", "-3.5%", "1,204"].map(frames[0].amount);
  document.querySelector("pre").textContent = JSON.stringify(facts);
};
</script>"""


@pytest.fixture
def folder(desk, sample):
    for asof in ("2023-12-29", MARCH):
        assert "The data are made up" in desk(f"rebalance --index zacks-smallcap --asof {asof} --data {sample}")
    return Path("out/zacks-smallcap", MARCH).resolve()


def test_both_reports_have_every_section_in_order_and_need_no_network(folder):
    sections = ["made up", "One-way turnover", "Largest changes", "Headroom", "Additions", "Deletions"]
    sections += ["Characteristics", "Trading", "From universe to constituents", "Near misses", "Constituents"]
    for name in ("report.html", "report.md"):
        page = (folder / name).read_text()
        assert re.search(".*?".join(sections), page, re.DOTALL)
        assert "://" not in page


@needs_browser
def test_the_report_in_a_browser_fits_a_phone_sorts_and_searches(folder, tmp_path):
    decisions = pl.read_parquet(folder / "decisions.parquet")
    inside, outside = (decisions.filter(pl.col("selected") == each).row(0, named=True) for each in (True, False))
    wanted = [inside["ticker"].lower(), outside["name"], "<img src=x>", "a", ""]
    (folder / "probe.html").write_text(PROBE.replace("WANTED", json.dumps(wanted)))
    facts = probed(folder / "probe.html", tmp_path)
    assert facts["width"] <= 360
    assert len(facts["tickers"]) > 50
    assert facts["tickers"] == sorted(facts["tickers"])
    assert facts["weights"] == sorted(facts["weights"], key=lambda text: float(text[:-1]))
    assert facts["amounts"] == [1.2e9, 9e8, -3.5, 1204]
    by_ticker, by_name, unknown, many, cleared = facts["found"]  # each has the tally, then the matches
    assert by_ticker[1].startswith(inside["ticker"])
    assert f"In the index at {inside['weight']:.3%}" in by_ticker[1]
    assert "Not in the index" in by_name[1] and f"Out at '{outside['step']}'" in by_name[1]
    assert len(unknown) == 1 and unknown[0].startswith("Nothing matches")
    assert len(many) == 13 and many[0].startswith("The first 12 of")
    assert cleared == [""]


def test_a_backtests_report_has_its_charts_and_the_same_bytes_each_time(desk, sample):
    for out in ("one", "two"):
        desk(f"backtest --index top-100 --from 2023-09-01 --to 2024-04-30 --data {sample} --out {out}")
    assert tree("one") == tree("two")
    page = Path("one/top-100/report.html").read_text()
    assert page.count('<figure class="chart"') == 6
    assert all(words in page for words in ("made up", "Drawdown", "Yearly returns", "Sector weights"))


def test_the_sample_is_seeded_and_never_overwrites_real_data(desk, sample):
    desk("sample data")
    assert tree("data") == tree(sample)
    prices({"MINE": 1})
    before = tree("data")
    assert "Name an empty folder" in desk("sample data", code=5)
    assert tree("data") == before

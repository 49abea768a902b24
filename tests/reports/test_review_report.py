"""The review report's figures, on markets small enough to check by hand."""

import json
import re
from pathlib import Path

import polars as pl
import pytest
from kit import APRIL, BY_SIZE, EQUAL, MARCH, edit, lettered, manifest, market, methodology, prices, table

import indexctl

pytestmark = pytest.mark.usefixtures("desk")


def publish(*steps, top="", days=(MARCH,), out="out"):
    for asof in days:
        indexctl.rebalance(methodology(*steps, top=top), asof, out=out)
    return Path(out, "test", days[-1], "report.md").read_text(encoding="utf-8").replace("\\", "")


def page(asof=MARCH):
    return Path("out/test", asof, "report.html").read_text(encoding="utf-8")


def search_index(asof=MARCH):
    return json.loads(re.search('id="universe">(.*?)</script>', page(asof))[1])


def described_market():
    market(lettered(60, 40, 25))
    table("fundamentals", "date,id,net_income;2024-02-01,A,6;2024-02-01,B,2;2024-02-01,C,-1;2024-04-01,A,600")
    dividends = "2023-03-01,A,dividend,9;2023-06-01,A,dividend,3;2024-04-02,B,dividend,9"
    table("actions", f"date,id,type,amount;{dividends}")


def test_changes_are_grouped_by_reason_with_the_deciding_values():
    market(lettered(1, 1, 1, 1, 1))
    prices({"A": 50, "B": {"2024-03-01": 30, APRIL: 9.9999}, "C": {"2024-03-01": 20, APRIL: 20.0001}}
           | {"D": {"2024-03-01": 15, APRIL: 25}, "E": {"2024-03-01": 5, APRIL: 25}})  # fmt: skip
    text = publish('keep = "close >= 10"', 'select = { by = "close", count = 3 }', BY_SIZE, days=(MARCH, APRIL))
    assert "### In at 's2' (2)\n\nCompeting: 4. Last place kept: 3." in text
    assert "| D |  | 25.000% | 2 | 25 |" in text
    assert "### Out at 's1' (1)\n\nDoes not meet: close at least 10." in text
    assert "| B |  | 12.500% | 9.9999 |" in text  # not rounded up to the 10 that it lacks
    assert "| C |  | 25.000% | 4 | 20 |" in text
    largest = text.split("## Largest changes")[1].split("##")[0]
    assert re.findall(r"\| ([-+][\d.]+) \|", largest) == ["-25.00", "+25.00", "+25.00", "-12.50", "-12.50"]
    found = {ticker: group["title"] for group in search_index(APRIL) for ticker in group["tickers"]}
    assert found == {"A": "In at 's2'", "B": "Out at 's1'", "C": "Out at 's2'", "D": "In at 's2'", "E": "In at 's2'"}


def test_a_limit_on_the_first_screen_is_among_the_tightest():
    market(lettered(60, 40))
    publish(BY_SIZE, *(f"cap = {{ max = {limit} }}" for limit in (0.99, 0.9, 0.8, 0.7, 0.65)))
    verdict, rest = page().split("<nav")
    assert "65.000%" in verdict and "99.000%" not in verdict and "99.000%" in rest


def test_a_deletion_outside_the_universe_is_listed_and_found():
    prices({"A": 1, "B": {"2024-03-01": 1, "2024-04-10": None}})
    table("actions", "date,id,type;2024-04-10,B,delisting")
    assert "### Gone before the review (1)" in publish(EQUAL, days=(MARCH, APRIL))
    assert "delisting" in search_index(APRIL)[-1]["values"][0][0]


def test_characteristics_against_the_universe_use_only_what_was_known():
    described_market()
    text = publish('keep = "close > 30"', EQUAL)
    assert "| Weighted average market cap | $50.00 | $46.60 |" in text  # (3600 + 1600 + 625) / 125
    assert "| P/E, without losses | 13.3 | 12.5 |" in text  # 1 / 0.075, and 100 / 8
    assert "| Weight without a profit | 0.0% | 20.0% |" in text
    assert "| Dividend yield | 2.50% | 2.40% |" in text  # 3 / 60 / 2, and 3 / 125


def test_characteristics_against_a_parent():
    described_market()
    table("memberships", "index,id,weight;P,A,0.25;P,B,0.75")
    text = publish("keep = \"member('P')\"", EQUAL)
    assert "| Figure | After | Parent P |" in text
    assert "| Weighted average market cap | $50.00 | $45.00 |" in text


@pytest.mark.parametrize(
    ("name", "spoil", "lost"),
    [
        ("fundamentals", lambda rows: pl.concat([rows, rows.with_columns(net_income=7.0)]), "losses | – | – |"),
        ("fundamentals", lambda rows: rows.with_columns(net_income=pl.lit("n/a")), "losses | – | – |"),
        ("fundamentals", lambda rows: rows.drop("net_income"), "losses | – | – |"),
        ("actions", lambda rows: rows.with_columns(amount=pl.Series([9.0, -3.0, 9.0])), "yield | – | – |"),
        ("prices", lambda rows: rows.with_columns(volume=-1), "lack of volume: 3 trades"),
        ("prices", lambda rows: rows.drop("volume"), "lack of volume: 3 trades"),
    ],
)
def test_bad_or_absent_data_cost_a_figure_and_nothing_else(name, spoil, lost):
    described_market()
    assert lost not in publish(EQUAL, out="good")
    edit(name, spoil)
    assert lost in publish(EQUAL)
    good, bad = (manifest(f"{out}/test/{MARCH}") for out in ("good", "out"))
    assert good | {"files": {}} == bad | {"files": {}}


def test_the_report_is_the_same_whatever_other_indexes_have_read(desk):
    described_market()
    publish(EQUAL)
    methodology('keep = "net_income > 0 and average(traded_value, months=1) > 0"', EQUAL, name="other")
    desk(f"run --index other --index test --launch --asof {MARCH} --out both")
    assert Path("both/test", MARCH, "report.html").read_text(encoding="utf-8") == page()


def test_days_to_trade():
    market(lettered(60, 40))  # 100 shares a day: 6,000 and 4,000
    text = publish(EQUAL, top="report = { fund_size = 2400, participation = 0.1 }")
    assert "| B |  | buy | $1,200 | $4,000 | 3.00 |\n| A |  | buy | $1,200 | $6,000 | 2.00 |" in text
    assert "buys and sells $2,400. It does 41.7% of that on the first day" in text  # 600 + 400
    assert "A fund of $100m that takes 20%" in publish(EQUAL, out="default")


@pytest.mark.parametrize("key", ["fund_size = 0", "fund_size = inf", "participation = 20"])
def test_a_fund_that_cannot_be_is_refused(key):
    market(lettered(1))
    with pytest.raises(indexctl.MethodologyError, match=key.split()[0]):
        publish(EQUAL, top=f"report.{key}")


def test_reserves_are_listed_best_first():
    market(lettered(4, 3, 2, 1))
    top = 'maintenance.reserves = { step = "s1", count = 2, fill_to = 1 }\nmaintenance.entrants = "at their own size"'
    text = publish('select = { by = "close", count = 1 }', EQUAL, top=top)
    assert "| 1 | B |  |\n| 2 | C |  |" in text.split("## Reserves")[1]


def test_users_text_is_inert_in_the_tables_and_the_search_index():
    name = "</script><!--<img src=x>{0}"
    market(lettered(2, 1), name=[name, name], sector=[name, "Oil"])
    publish("keep = \"sector != 'Oil'\"", EQUAL)
    assert "<img" not in page() and "<!--" not in page()
    assert [group["names"] for group in search_index()] == [[name], [name]]

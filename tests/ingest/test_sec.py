"""The SEC's files, on made-up companies with one trap each."""

import json
import zipfile
from datetime import date
from pathlib import Path

import polars as pl
import pytest

from indexctl.ingest.batch import Request
from indexctl.ingest.importing import import_files

INCOME, CASH, COVER = (
    "NetIncomeLoss",
    "NetCashProvidedByUsedInOperatingActivities",
    "EntityCommonStockSharesOutstanding",
)
Y22, Y23 = "2022-01-01/2022-12-31", "2023-01-01/2023-12-31"


def fact(tag, period, value, filed, form="10-Q", unit="USD"):
    start, _, end = period.rpartition("/")
    entry = {"end": end, "val": value, "accn": filed + form, "fy": 1999, "fp": "FY", "form": form, "filed": filed}
    return tag, unit, entry | ({"start": start} if start else {})


def count(day, value, filed, tag=COVER, form="10-Q"):
    return fact(tag, day, value, filed, form, "shares")


def company(*facts, cik=1, taxonomy="us-gaap"):
    tags = {}
    for tag, unit, entry in facts:
        units = tags.setdefault("dei" if tag == COVER else taxonomy, {}).setdefault(tag, {"units": {}})["units"]
        units.setdefault(unit, []).append(entry)
    return json.dumps({"cik": cik, "entityName": "Alpha", "facts": tags})


def archive(name, files):
    with zipfile.ZipFile(name, "w") as packed:
        for cik, text in files.items():
            packed.writestr(f"CIK{cik:010d}.json" if isinstance(cik, int) else cik, text)


def list_tickers(desk, *tickers):
    rows = [[1, "Alpha", ticker, "NYSE"] for ticker in tickers]
    Path("t.json").write_text(json.dumps({"fields": ["cik", "name", "ticker", "exchange"], "data": rows}))
    desk("import t.json --table securities --date 2009-01-01")


def stored(table, *columns):
    path = Path(f"data/{table}.parquet")
    if not path.exists():
        return []
    return pl.read_parquet(path).with_columns(pl.col(pl.Date).cast(pl.String)).select(columns).rows()


@pytest.fixture
def read(desk):
    """Import one company's facts, and give a column's values by date."""

    def values(column, *facts, **options):
        table = "shares" if column == "shares_outstanding" else "fundamentals"
        Path("a.json").write_text(company(*facts, **options))
        desk(f"import a.json --table {table} --id A")
        return dict(stored(table, "date", column))

    return values


def half_year(tag, last_year=None):
    """100 + 70 - 40 is 130."""
    return [
        fact(last_year or tag, Y22, 100, "2023-02-01", "10-K"),
        fact(tag, "2023-01-01/2023-06-30", 70, "2023-08-01"),
        fact(tag, "2022-01-01/2022-06-30", 40, "2023-08-01"),
    ]


def test_cash_flow_to_date_becomes_a_trailing_year(read):
    assert read("operating_cash_flow", *half_year(CASH)) == {"2023-02-01": 100, "2023-08-01": 130}


def test_a_quarter_is_not_taken_for_the_year_to_date_that_ends_with_it(read):
    quarters = [fact(INCOME, f"{y}-04-01/{y}-06-30", value, "2023-08-01") for y, value in ((2023, 33), (2022, 21))]
    assert read("net_income", *half_year(INCOME), *quarters)["2023-08-01"] == 130


def test_a_restatement_counts_only_from_its_filing(read):
    restated = fact(INCOME, Y22, 110, "2023-05-01", "10-K/A")
    later = [fact(INCOME, Y22, 999, "2024-02-01", "10-K"), fact(INCOME, Y23, 150, "2024-02-01", "10-K")]
    found = read("net_income", *later, restated, *half_year(INCOME))
    assert found == {"2023-02-01": 100, "2023-05-01": 110, "2023-08-01": 140, "2024-02-01": 150}


@pytest.mark.parametrize("form", ["8-K", "DEF 14A"])
def test_other_forms_do_not_count(read, form):
    found = read("revenue", *half_year("Revenues"), fact("Revenues", Y22, 80, "2023-06-01", form))
    assert found == {"2023-02-01": 100, "2023-08-01": 130}


def test_a_tag_may_change_inside_one_sum(read):
    assert read("revenue", *half_year("Revenues", last_year="SalesRevenueNet"))["2023-08-01"] == 130


def test_a_tag_with_every_piece_comes_before_a_mixture(read):
    assert read("revenue", *half_year("SalesRevenueNet"), fact("Revenues", Y22, 500, "2023-02-01"))["2023-08-01"] == 130


def test_gross_profit_is_revenue_less_its_cost(read):
    assert read(
        "gross_profit", fact("Revenues", Y22, 100, "2023-02-01"), fact("CostOfRevenue", Y22, 60, "2023-02-01")
    ) == {"2023-02-01": 40}


def test_quarters_of_twelve_weeks_after_a_year_of_53(read):
    year = fact(INCOME, "2022-08-29/2023-09-03", 100, "2023-10-11", "10-K")
    new, old = (
        fact(INCOME, *part, "2023-12-20") for part in (("2023-09-04/2023-11-26", 30), ("2022-08-29/2022-11-20", 20))
    )
    assert read("net_income", year, new, old)["2023-12-20"] == 110


def test_a_changed_fiscal_year_is_bridged(read):
    found = read(
        "net_income",
        fact(INCOME, Y22, 100, "2023-02-01", "10-K"),
        fact(INCOME, "2023-01-01/2023-03-31", 30, "2023-05-01", "10-QT"),
        fact(INCOME, "2022-01-01/2022-03-31", 20, "2023-05-01", "10-QT"),
        fact(INCOME, "2023-04-01/2023-06-30", 8, "2023-08-01"),
        fact(INCOME, "2022-04-01/2022-06-30", 5, "2023-08-01"),
    )
    assert found == {"2023-02-01": 100, "2023-05-01": 110, "2023-08-01": 113}


def test_a_year_with_a_missing_piece_is_empty(read):
    found = read("net_income", *half_year(INCOME)[:2], fact("Assets", "2023-06-30", 9, "2023-08-01"))
    assert found == {"2023-02-01": 100, "2023-08-01": None}


def test_reports_of_one_day_give_the_latest_period_and_a_cover_gives_no_row(read):
    both = [fact(INCOME, Y23, 150, "2024-03-01", "10-K"), fact(INCOME, Y22, 100, "2024-03-01", "10-K")]
    after_the_period = fact("PaymentsForRepurchaseOfCommonStock", "2024-01-01/2024-02-20", 5, "2024-03-01", "10-K")
    cover = count("2024-03-20", 50, "2024-03-29", form="10-K/A")
    assert read("period_end", *both, after_the_period, cover) == {"2024-03-01": "2023-12-31"}


def test_without_a_count_on_the_cover_the_balance_sheets_is_dated_by_its_filing(read):
    tag = "CommonStockSharesOutstanding"
    before = count("2023-03-31", 50, "2023-05-01", tag)
    after_a_split = [count("2023-06-30", 1000, "2023-08-01", tag), count("2022-12-31", 990, "2023-08-01", tag)]
    assert read("shares_outstanding", before, *after_a_split) == {"2023-05-01": 50, "2023-08-01": 1000}


def test_a_count_that_reports_have_stopped_giving_is_not_used(read, desk):
    assert read("shares_outstanding", count("2010-01-20", 50, "2010-02-01"), *half_year(INCOME)) == {}
    assert "stopped giving a count" in desk.err


def test_a_filers_slips_are_left_out_but_a_large_reverse_split_is_not(read):
    found = read(
        "shares_outstanding",
        count("2023-01-20", 7000, "2023-02-01"),
        count("2023-04-20", 7_000_000_000, "2023-05-01"),
        count("2023-07-20", 0, "2023-08-01"),
        count("2023-10-20", 28, "2023-11-01"),
        count("2023-09-30", 28, "2023-11-01", "CommonStockSharesOutstanding"),
    )
    assert found == {"2023-02-01": 7000, "2023-11-01": 28}


def test_ordinary_shares_behind_a_receipt_are_left_out(read, desk):
    assert read("shares_outstanding", count("2022-12-31", 500, "2023-04-01", form="20-F")) == {}
    assert "receipt" in desk.err


def test_ifrs_and_translated_figures_are_left_out(read, desk):
    assert read("net_income", fact("ProfitLoss", Y22, 1, "2023-04-01", "20-F"), taxonomy="ifrs-full") == {}
    assert "IFRS" in desk.err
    both = [fact(INCOME, Y22, value, "2023-04-01", "20-F", unit) for value, unit in ((700, "CNY"), (100, "USD"))]
    assert read("net_income", *both) == {}
    assert "not in dollars" in desk.err


def test_figures_go_to_classes_of_stock_and_not_to_preferreds_notes_or_warrants(desk):
    list_tickers(desk, "ALP-B", "ALP-PC", "ALP-A", "AMNB", "ALP-WT", "ALPWW")
    archive("facts.zip", {1: company(count("2023-01-20", 50, "2023-02-01"))})
    desk("import facts.zip --table shares")
    assert stored("shares", "id", "shares_outstanding") == [("ALP-A", 50), ("ALP-B", 50)]
    assert set(stored("securities", "issuer", "exchange")) == {("CIK0000000001", "XNYS")}


def test_stored_types_and_changes_of_issuer_decide_who_gets_figures(desk):
    Path("s.csv").write_text(
        "date,id,issuer,security_type\n2020-01-02,A,CIK1,common\n2023-06-01,A,CIK2,common\n2020-01-02,N,CIK1,note\n"
    )
    desk("import s.csv --table securities")
    archive("facts.zip", {1: company(*half_year(INCOME))})
    desk("import facts.zip --table fundamentals")
    assert stored("fundamentals", "id", "date") == [("A", "2023-02-01")]


def test_a_company_without_a_ticker_stops_the_import_unless_it_is_skipped_or_kept(desk):
    list_tickers(desk, "ALP")
    archive("facts.zip", {1: company(*half_year(INCOME)), 2: company(*half_year(INCOME), cik=2), 3: "{}"})
    assert "--unknown-tickers skip" in desk("import facts.zip --table fundamentals", 3)
    desk("import facts.zip --table fundamentals --unknown-tickers skip")
    assert set(stored("fundamentals", "id")) == {("ALP",)}
    desk("import facts.zip --table fundamentals --unknown-tickers keep")
    assert set(stored("fundamentals", "id")) == {("ALP",), ("CIK0000000002",)}


@pytest.mark.parametrize(
    ("code", "name", "country"),
    [
        ("DE", "DE", "US"),
        ("CA", "CA", "US"),
        ("PR", "PR", "PR"),
        ("2M", "Germany", "DE"),
        ("A6", "Ontario, Canada", "CA"),
        ("", "", None),
        ("Z9", "Atlantis", None),
    ],
)
def test_places_become_iso_codes(desk, code, name, country):
    list_tickers(desk, "ALP")
    filer = {"cik": "1", "entityType": "operating", "name": "ALPHA INC", "tickers": ["ALP"], "exchanges": ["Nasdaq"]}
    filer |= {"stateOfIncorporation": code, "stateOfIncorporationDescription": name}
    person = filer | {"tickers": []}
    archive("s.zip", {1: json.dumps(filer), 2: json.dumps(person), "CIK0000000001-submissions-001.json": "{}"})
    desk("import s.zip --table securities")
    assert stored("securities", "date", "name", "exchange") == [("2009-01-01", "Alpha", "XNYS")]
    assert pl.read_parquet("data/securities.parquet").row(0, named=True).get("incorporation") == country


@pytest.mark.parametrize("damage", [lambda text: text[:-20], lambda text: text.replace('"filed"', '"other"')])
def test_a_damaged_company_is_named_and_nothing_is_written(desk, damage):
    text = company(*half_year(INCOME))
    archive("facts.zip", {1: text, 2: damage(text)})
    assert "CIK0000000002.json in facts.zip" in desk("import facts.zip --table fundamentals", 3)
    assert stored("fundamentals", "id") == []


def test_the_wrong_table_names_the_right_ones(desk):
    Path("a.json").write_text(company(*half_year(INCOME)))
    assert "--table fundamentals or --table shares" in desk("import a.json --table prices", 3)


def test_progress_is_told_of_each_company(desk):
    archive("facts.zip", dict.fromkeys((1, 2), company(*half_year(INCOME))))
    told = []
    done = import_files(
        Request([Path("facts.zip")], "fundamentals", Path("data"), progress=lambda *at: told.append(at))
    )
    assert (told, done.last_date) == ([(1, 2), (2, 2)], date(2023, 8, 1))

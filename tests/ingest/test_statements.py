"""Statements on their way in: Compustat's layouts, changes of fiscal year, and pounds beside pence."""

from pathlib import Path

import polars as pl
import pytest
from kit import day, table


def imported(desk, text, flags="", into="fundamentals", code=0):
    Path("in.csv").write_text(text.replace(";", "\n"))
    return " ".join(desk(f"import in.csv --table {into} {flags}", code=code).split())


def stored(*columns, name="fundamentals"):
    return pl.read_parquet(f"data/{name}.parquet").with_columns(pl.col(pl.Date).cast(str)).select(columns).rows()


def test_compustats_quarters_are_in_millions_dated_by_rdq_and_counted_once(desk):
    quarters = ["20230331,20230425,1,10,100", "20230630,20230725,2,20,110", "20230930,20231025,3,30,120"]
    rows = [f"001,AAA,INDL,{each},5" for each in (*quarters, "20231231,20240205,4.5,40,130")]
    text = ";".join(
        ["gvkey,tic,indfmt,datadate,rdq,niq,saleq,atq,cshoq", *rows, "001,AAA,FS,20231231,20240205,9,,130,5"]
    )
    assert "indfmt is not 'INDL'" in imported(desk, text)
    assert stored("date", "id", "period_end", "net_income", "revenue", "total_assets") == [
        ("2024-02-05", "AAA", "2023-12-31", 10.5e6, 100e6, 130e6)
    ]
    imported(desk, text, into="shares")
    assert stored("date", "shares_outstanding", name="shares")[-1] == ("2024-02-05", 5e6)


def test_balances_alone_need_no_earlier_quarters(desk):
    imported(desk, "gvkey,datadate,rdq,atq;001045,20200331,20200430,7.5")
    assert stored("date", "id", "total_assets") == [("2020-04-30", "001045", 7.5e6)]


def test_compustats_years_need_a_publication_lag(desk):
    text = "tic,datadate,indfmt,at,ni;AAA,2023-12-31,FS,50,;AAA,2023-12-31,INDL,50,2"
    assert "--publication-lag" in imported(desk, text, code=3)
    imported(desk, text, "--publication-lag 60")
    assert stored("date", "total_assets", "net_income") == [("2024-02-29", 50e6, 2e6)]


@pytest.mark.parametrize(
    ("ends", "years"),
    [
        # Two months to the end of May, and then four months to the end of July.
        ("22-06-30 22-09-30 22-12-31 23-03-31 23-05-31 23-08-31 23-11-30 24-02-29 24-05-31", "23-03-31 24-05-31"),
        ("22-06-30 22-09-30 22-12-31 23-03-31 23-07-31 23-10-31 24-01-31 24-04-30 24-07-31", "23-03-31 24-07-31"),
        # A retailer's 16, 12, 12 and 13 weeks.
        ("23-01-28 23-05-20 23-08-12 23-11-04 24-02-03", "23-11-04 24-02-03"),
    ],
)
def test_only_four_periods_that_make_twelve_months_are_a_year(desk, ends, years):
    text = "id,period_end,net_income;" + ";".join(f"A,20{end},1" for end in ends.split())
    said = imported(desk, text, "--periods quarters --publication-lag 30")
    assert stored("period_end", "net_income") == [(f"20{end}", 4) for end in years.split()]
    assert ("change of fiscal year" in said) == (len(ends.split()) == 9)


def test_money_in_pounds_is_converted_for_a_stock_in_pence_or_else_named(desk):
    table("securities", "id,currency;A,GBp;B,GBP")
    text = "date,id,currency,net_income,ebitda,staff;2024-02-05,A,GBP,1,2,3;2024-02-05,B,GBP,1,2,3"
    assert "quotes of A: ebitda and staff" in imported(desk, text)
    assert stored("net_income", "ebitda", "staff") == [(100, 2, 3), (1, 2, 3)]
    Path("map.toml").write_text("[table.fundamentals.columns]\nebitda = { money = true }")
    assert "quotes of A: staff" in imported(desk, text, "--mapping map.toml --replace")
    assert stored("net_income", "ebitda", "staff") == [(100, 200, 3), (1, 2, 3)]


def test_compustats_real_quarterly_file(desk, reference):
    path = reference / "vendor-files" / "compustat_quarterly.csv"
    theirs = pl.read_csv(path, infer_schema=False)
    for name, column, source in (("fundamentals", "total_assets", "atq"), ("shares", "shares_outstanding", "cshoq")):
        desk(f"import {path} --table {name}")
        ours = {(id_, day(date)): value for id_, date, value in stored("id", "date", column, name=name)}
        expected = {
            (id_, day(rdq)): float(v) * 1e6 for id_, rdq, v in theirs["ticker", "rdq", source].drop_nulls().rows()
        }
        assert ours == pytest.approx(expected, rel=1e-12)


def test_compustats_real_annual_file(desk, reference):
    path = reference / "vendor-files" / "compustat_annual.csv"
    desk(f"import {path} --table fundamentals --publication-lag 90")
    theirs = pl.read_csv(path).filter(indfmt="INDL")
    for column, source in (("total_assets", "at"), ("book_value", "teq")):
        ours = {(id_, end): value for id_, end, value in stored("id", "period_end", column) if value is not None}
        expected = {
            (id_, end): value * 1e6 for id_, end, value in theirs["tic", "datadate", source].drop_nulls().rows()
        }
        assert ours == pytest.approx(expected, rel=1e-12)


def test_changing_a_stored_row_that_has_its_own_currency_warns(desk):
    table("fundamentals", "date,id,currency,net_income;2024-02-05,A,EUR,1")
    assert "keep their own" not in imported(desk, "date,id,net_income;2024-05-06,A,2")
    assert "keep their own `currency` (EUR)" in imported(desk, "date,id,net_income;2024-02-05,A,3", "--replace")
    assert stored("currency", "net_income") == [("EUR", 3), (None, 2)]

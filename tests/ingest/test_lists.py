"""Spans, changes, funds' holdings and levels, on files small enough to check by eye."""

from collections import defaultdict
from pathlib import Path

import kit
import polars as pl
import pytest
import xlsxwriter

from indexctl.cli.main import run
from indexctl.errors import DataError
from indexctl.ingest.broker_files import Securities, read_positions
from indexctl.ingest.level_files import read_levels
from indexctl.market.folder import DataFolder

SECURITIES = "date,id,ticker\n2020-01-02,S1,OLD\n2024-02-01,S1,NEW\n2024-03-01,S2,OLD\n2020-01-02,S3,CCC\n"
CHANGES = 'date,add,remove\n2024-02-01,"C,D",A\n2024-03-01,,C\n'
ISHARES = """iShares Toy ETF
Fund Holdings as of,"Mar 01, 2024"

Ticker,Name,Sector,Asset Class,Market Value,Weight (%),Notional Value,Quantity,Location,Exchange,Market Currency
{},Alpha,Banks,Equity,57,57,57,5,Spain,Bolsa De Madrid,EUR
{},Bravo,Drugs,Equity,38,38,38,3,France,Euronext Paris,EUR
USD,USD CASH,Cash,Cash,5,5,5,5,United States,-,USD
ESH4,EMINI MAR 24,Cash,Futures,0,0,9,1,-,CME,USD

Holdings are subject to change without notice.
"""


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    for variable in ("INDEXCTL_DATA", "INDEXCTL_OUT"):
        monkeypatch.delenv(variable, raising=False)

    def said(line, code=0):
        actual, printed = run(line.split()), capsys.readouterr()
        assert actual == code, printed
        return " ".join((printed.out + printed.err).split())

    return said


@pytest.fixture
def add(command):
    def imported(text, flags="--table memberships --index X", code=0, mapping=None):
        Path("in.csv").write_text(text, encoding="utf-8")
        if mapping:
            Path("map.toml").write_text(mapping)
            flags += " --mapping map.toml"
        return command(f"import in.csv {flags}", code)

    return imported


def lists():
    found = defaultdict(list)
    for day, security in pl.read_parquet("data/memberships.parquet").select("date", "id").rows():
        found[str(day)[5:]].append(security)
    return {day: " ".join(ids) for day, ids in found.items()}


def stored(table, *columns):
    return pl.read_parquet(f"data/{table}.parquet").select(columns).rows()


@pytest.mark.parametrize(
    ("header", "end"), [("start_date,end_date", "2024-02-05"), ("start,end", "2024-02-02"), ("from,thru", "2024-02-04")]
)
def test_spans_become_dated_lists(add, header, end):
    add(f"ticker,{header}\nA,2024-01-02,{end}\nB,2024-01-02,\nC,2024-02-05,9999-12-31\n")
    assert (lists()["01-02"], lists()["02-05"]) == ("A B", "B C")


def test_an_end_that_may_be_read_either_way_is_pointed_out_and_can_be_stated(add):
    spans = "ticker,start_date,end_date\nA,2024-01-02,2024-02-01\nB,2024-01-02,\n"
    assert "end_is" in add(spans, "--table memberships --index X --dry-run")
    add(spans, mapping='[table.memberships]\nend_is = "last day in"')
    assert lists() == {"01-02": "A B", "02-02": "B"}


def test_a_date_takes_one_list_from_spans(add):
    add("Symbol,From,To\nA,2020-01-02,\nB,2024-06-03,\n", "--table memberships --index X --date 2024-03-01")
    assert lists() == {"03-01": "A"}


def test_a_whole_list_stays_whole_beside_its_joining_dates_or_marked_newcomers(add):
    said = add("Symbol,Date added\nA,\nB,2024-06-03\n", "--table memberships --index X --date 2024-03-01")
    assert "'Date added' is not read" in said
    add("date,ticker,action\n2024-04-01,A,\n2024-04-01,C,add\n")
    assert lists() == {"03-01": "A B", "04-01": "A C"}


def test_a_span_follows_the_company_and_not_the_ticker(add):
    add(SECURITIES, "--table securities")
    assert "passed from S1 to S2" in add("ticker,start,end\nOLD,2024-01-02,2024-04-01\n", code=3)
    add("ticker,start,end\nNEW,2024-01-02,\nOLD,2024-03-04,\nCCC,2024-01-02,2024-03-04\n")
    assert lists() == {"01-02": "S1 S3", "03-04": "S1 S2"}


def test_changes_need_a_list_to_start_from(add):
    assert "--date DAY" in add(CHANGES, code=3)
    assert not Path("data/memberships.parquet").exists()


@pytest.mark.parametrize(("members", "day"), [("A\nB", "01-02"), ("B\nC\nD", "02-01"), ("B\nD", "06-03")])
@pytest.mark.parametrize(
    "changes",
    [CHANGES, "date,ticker,action\n2024-02-01,C,Add\n2024-02-01,D,add\n2024-02-01,A,Delete\n2024-03-01,C,drop\n"],
)
def test_changes_work_forwards_and_backwards_from_a_stored_list(add, members, day, changes):
    add(f"ticker\n{members}\n", f"--table memberships --index X --date 2024-{day}")
    add(changes)
    assert lists() == {day: members.replace("\n", " "), "02-01": "B C D", "03-01": "B D"}
    assert "5 unchanged" in add(changes)


def test_a_change_of_ticker_keeps_the_member_and_a_misfit_stops(add):
    add(SECURITIES, "--table securities")
    add("ticker\nOLD\n", "--table memberships --index X --date 2024-01-02")
    assert "S3 is removed on 2024-02-01" in add("date,add,remove\n2024-02-01,,CCC\n", code=3)
    add("date,add,remove\n2024-02-01,NEW,OLD\n2024-03-01,OLD,\n")
    assert lists() == {"01-02": "S1", "02-01": "S1", "03-01": "S1 S2"}


@pytest.mark.parametrize(
    "text",
    [
        "SEDOL,Ticker,Holdings name,Shares,Market value*,% of fund*\n"
        "1,A,Al,1,$6,60\n2,CASH,Pathward,1,$4,39\n3,---,Repo,1,$1,1\n",
        "Fund Ticker,Security Identifier,Holding Ticker,MarketValue,Weight,Date\n"
        "Q,1,A ,6,60,03/01/2024\nQ,2,CASH ,4,39,03/01/2024\nQ,3,-CASH-,1,1,03/01/2024\n",
        "Ticker,Name,% of net assets\nA,Al,60\n,US Dollar,1\nCASH,Pathward,39\n",
    ],
)
def test_holdings_keep_their_weights_and_lose_their_cash(add, text):
    add(text, "--table memberships --index X --date 2024-03-01")
    assert stored("memberships", "id", "weight") == [("A", 0.6), ("CASH", 0.39)]


def test_a_stock_without_a_ticker_is_not_taken_for_cash(add):
    assert "ticker is empty" in add("Ticker,Name,Weight\nA,Al,60\n,Bravo,40\n", code=3)


def test_one_ticker_on_two_exchanges(add):
    add("id,ticker,country\nS1,SAN,FR\nS2,SAN,ES\n", "--table securities")
    add(ISHARES.format("SAN", "SAN"))
    assert stored("memberships", "id", "weight") == [("S1", pytest.approx(0.38)), ("S2", pytest.approx(0.57))]


def test_listings_that_share_a_ticker_get_ids_of_their_own(add):
    add(ISHARES.format("SAN", "SAN"), "--table securities")
    add(ISHARES.format("SAN", "SAN"))
    assert (
        stored("memberships", "id") == stored("securities", "id") == [("SAN.BOLSA_DE_MADRID",), ("SAN.EURONEXT_PARIS",)]
    )


def test_diff_skips_cash_and_futures_and_says_so(command):
    Path("fund.csv").write_text(ISHARES.format("A", "BRKB"))
    Path("ours.csv").write_text("ticker,weight\nA,0.57\nBRK.B,0.38\n")
    assert "Skipped 2 rows" in command("diff ours.csv fund.csv")


def test_positions_of_a_fund_count_its_cash_and_skip_its_futures(tmp_path):
    (tmp_path / "fund.csv").write_text(ISHARES.format("A", "B"))
    positions = read_positions(tmp_path / "fund.csv", Securities(["S1", "S2"], ["A", "B"]), "USD")
    assert (positions.shares, [line.amount for line in positions.cash]) == ({0: 5, 1: 3}, [5])
    assert "not a listed stock" in [each.reason for each in positions.skipped]


def test_previous_and_adopt_take_a_funds_file_by_ticker(command):
    kit.market({"S1": 60, "S2": 40}, ticker=["A", "BRK.B"])
    index = kit.methodology('weigh = { by = "market_cap" }')
    Path("fund.csv").write_text(ISHARES.format("A", "BRKB"))
    assert "Skipped 2 rows" in command(f"rebalance --index {index} --asof 2024-03-28 --previous fund.csv")
    said = command(f"adopt --index {index} --asof 2024-03-28 --holdings fund.csv --level 100 --reason new --out to")
    assert "Skipped 2 rows" in said
    closing = pl.read_csv(next(Path("to").rglob("closing.csv")))
    assert dict(closing.select("id", "weight").rows()) == pytest.approx({"S1": 0.6, "S2": 0.4})


@pytest.mark.parametrize(
    ("head", "series"),
    [
        ("observation_date,NASDAQ100", "price_return"),
        ("DATE,SP500TR", "total_return"),
        ("As of:,March\n\nEffective date ,Toy 500 (TR)", "total_return"),
        ("Date,Toy Net Total Return", "net_return"),
        ("Toy Total Return Index\n\nDate,Close", "total_return"),
        ("date,level", "price_return"),
    ],
)
def test_levels_are_the_series_that_the_file_says(head, series):
    levels = read_levels(f"{head}\n2024-01-02,100\n2024-01-03,101.5\n".encode(), "levels.csv")
    assert levels.drop("date", "_row").to_dict(as_series=False) == {series: [100, 101.5]}


def test_two_levels_of_one_kind_are_refused():
    with pytest.raises(DataError, match="Rename"):
        read_levels(b"date,ONE,TWO\n2024-01-02,100,200\n", "levels.csv")


def test_levels_and_rates_are_stored_as_series(add):
    add("observation_date,NDX\n2024-01-02,100\n2024-01-03,.\n", "--table series")
    add("date,close\n2024-01-02,200\n", "--table series --index Other")
    rates = "DATE,DGS3MO\n2024-01-02,5.25\n"
    assert "may be rates" in add(rates, "--table series --dry-run")
    add(rates, "--table series", mapping="[table.series.columns]\nvalue = { scale = 0.01 }")
    assert stored("series", "name", "value") == [("DGS3MO", 0.0525), ("NDX", 100), ("Other", 200)]
    assert "--replace" in add("date,name,value\n2024-01-02,NDX,101\n", "--table series", code=3)


def test_a_users_own_table_named_series_stays_theirs(add):
    kit.prices(kit.lettered(1, 2))
    add("date,id,name,value\n2024-01-02,A,x,high\n2024-01-02,B,x,low\n", "--table series")
    assert DataFolder("data").catalog["series"] == {"value": "text"}
    assert "table of your own" in add("date,close\n2024-01-02,200\n", "--table series --index X", code=2)


def test_report_date_and_the_virgin_islands(add):
    add("Report Date,Ticker,Country\n2024-03-01,A,U.S. Virgin Islands\n", "--table securities")
    assert [(str(day), country) for day, country in stored("securities", "date", "country")] == [("2024-03-01", "VI")]


def test_the_sheets_that_are_not_read_are_named(command):
    with xlsxwriter.Workbook("book.xlsx") as book:
        for name, header in (("Cover", ["About", "us"]), ("List", ["Ticker", "Name"]), ("Old", ["Papier", "Firma"])):
            sheet = book.add_worksheet(name)
            sheet.write_row(0, 0, header)
            sheet.write_row(1, 0, ["A", "Al"])
    assert "only the sheet 'List' is read, and not 'Cover' and 'Old'" in command("import book.xlsx --table securities")


@pytest.mark.parametrize("first", [0, 1])
def test_a_workbook_of_errors_names_them(command, first):
    with xlsxwriter.Workbook("book.xlsx") as book:
        sheet = book.add_worksheet()
        sheet.write_row(0, 0, ["ticker", "date", "close"])
        sheet.write(1, 0, "A")
        for column in range(first, 3):
            sheet.write_formula(1, column, "=BDP(1)", None, "#NAME?")
    assert f"#NAME? in {3 - first} cells" in command("import book.xlsx --table prices", code=3)


def test_the_vendors_lists(command, reference):
    files = reference / "vendor-files"
    command(f"import {files}/sp500_spans.csv --table memberships --index SPX")
    spans = pl.read_parquet("data/memberships.parquet")
    assert spans.filter(pl.col("date").dt.year() >= 2019).group_by("date").len()["len"].is_between(502, 507).all()
    airline = spans.filter(id="AAL")["date"].cast(str)
    assert "2015-03-23" in airline and airline.max() < "2024-09-23"
    command(f"import {files}/sp500_changes.csv --table memberships --index NEW", code=3)
    spans.filter(pl.col("date") <= pl.date(2019, 1, 2)).filter(pl.col("date") == pl.col("date").max()).select(
        "id"
    ).write_csv("start.csv")
    command("import start.csv --table memberships --index NEW --date 2019-01-02")
    command(f"import {files}/sp500_changes.csv --table memberships --index NEW")
    changed = pl.read_parquet("data/memberships.parquet").filter(index="NEW")
    assert changed.group_by("date").len()["len"].is_between(502, 507).all()
    day = pl.col("date") == pl.date(2024, 9, 23)
    assert changed.filter(day)["id"].to_list() == spans.filter(day)["id"].to_list()


@pytest.mark.parametrize(
    ("file", "flags", "rows", "apple", "day"),
    [
        ("vanguard_VTI_holdings.csv", "--index VTI --date 2023-08-31", 1882, 0.06362010763, "08-31"),
        ("invesco_QQQ_holdings.csv", "", 103, 0.11822, "07-02"),
    ],
)
def test_the_vendors_holdings(command, reference, file, flags, rows, apple, day):
    path = reference / "vendor-files" / file
    command(f"import {path} --table securities {flags.removeprefix('--index VTI')}")
    command(f"import {path} --table memberships {flags}")
    weights = dict(stored("memberships", "id", "weight"))
    assert (len(weights), weights["AAPL"], list(lists())) == (rows, pytest.approx(apple), [day])
    pl.read_parquet("data/memberships.parquet").select(ticker="id", weight="weight").write_csv("ours.csv")
    command(f"diff ours.csv {path}")


@pytest.mark.parametrize(
    ("file", "name", "first", "last"),
    [
        ("fred_NASDAQ100.csv", "NASDAQ100", 131.25, 18003.49),
        ("spdji_levels.xls.gz", "S&P 500 ESG Index (USD)", 233.5, 400.19),
    ],
)
def test_the_vendors_levels(command, reference, file, name, first, last):
    path = reference / "vendor-files" / file
    command(f"import {path} --table series")
    rows = stored("series", "name", "value")
    assert (rows[0], rows[-1]) == ((name, first), (name, last))
    assert read_levels(path, file)["price_return"].drop_nulls().to_list() == [value for _, value in rows]


def test_wikipedias_list(command, reference):
    path = reference / "vendor-files/wikipedia_sp500.csv"
    command(f"import {path} --table securities")
    assert dict(stored("securities", "id", "security"))["MMM"] == "3M"
    assert "nothing says who left" in command(f"import {path} --table memberships --index SPX")
    members = pl.read_parquet("data/memberships.parquet")
    assert members.filter(pl.col("date") == pl.col("date").max()).height == 503
    assert str(members.filter(id="AMD")["date"].min()) == "2017-03-20"

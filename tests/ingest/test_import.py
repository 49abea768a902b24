"""indexctl import, on files small enough to check by eye."""

import json
import os
import subprocess
import sys
import zipfile
from dataclasses import dataclass
from datetime import date, datetime
from pathlib import Path

import polars as pl
import pytest
import xlsxwriter
from filelock import FileLock

from indexctl.cli.main import run

PRICES = "date,id,close,volume\n2024-01-03,B,20,200\n2024-01-02,A,10,100\n"
SECURITIES = "date,id,ticker\n2023-01-02,S1,OLD\n2024-02-01,S1,NEW\n2024-03-01,S2,OLD\n2023-01-02,S3,BRK.B\n"
OHLC = "Date,Open,High,Low,Close,Adj Close,Volume\n2024-01-02,1,1,1,50,49,200\n2024-01-04,1,1,1,51,50,300\n"


@dataclass
class Desk:
    """A working folder, with the data folder at ./data."""

    capsys: pytest.CaptureFixture

    def run(self, *arguments, code=0):
        actual = run(["import", *arguments])
        printed = self.capsys.readouterr()
        assert actual == code, printed
        return printed.out + printed.err

    def add(self, table, text, *flags, mapping=None, code=0):
        Path("in.csv").write_text(text, encoding="utf-8")
        if mapping:
            Path("map.toml").write_text(mapping, encoding="utf-8-sig")
            flags = (*flags, "--mapping", "map.toml")
        before = self.files()
        said = self.run("in.csv", "--table", table, *flags, code=code)
        assert code == 0 or self.files() == before
        return said

    def files(self):
        return {str(path): path.read_bytes() for path in sorted(Path("data").rglob("*.parquet")) if path.is_file()}

    def rows(self, table, *columns):
        frame = pl.read_parquet(f"data/{table}.parquet").with_columns(pl.col(pl.Date).cast(str))
        return frame.select(columns or frame.columns).rows()


@pytest.fixture
def desk(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("INDEXCTL_DATA", raising=False)
    return Desk(capsys)


def test_rows_are_stored_in_order_and_a_second_run_changes_nothing(desk):
    assert "2 added" in desk.add("prices", PRICES)
    assert desk.rows("prices") == [("2024-01-02", "A", 10, 100), ("2024-01-03", "B", 20, 200)]
    first = desk.files()
    assert "2 unchanged" in desk.add("prices", PRICES)
    assert desk.files() == first


def test_a_dry_run_shows_what_was_understood_and_writes_nothing(desk):
    text = "Prices\nSymbol,Trade Date,Last Price,Volume (000s),Bid\nA,1/15/2024,$10.50,2,9\nB,1/15/2024,#N/A N/A,,9\n"
    result = json.loads(desk.add("prices", text, "--dry-run", "--json"))
    assert result["first_rows"] == [{"date": "2024-01-15", "id": "A", "close": 10.5, "volume": 2000}]
    assert result["files"][0]["left_out"] == ["Bid"]
    assert {"reason": "no close", "count": 1, "first": "in.csv, line 4"} in result["skipped"]
    assert not Path("data").exists()


def test_stored_values_change_only_with_replace(desk):
    desk.add("prices", PRICES)
    correction = "date,id,close\n2024-01-02,A,11\n2024-01-04,A,12\n"
    assert "line 2: A on 2024-01-02 has close 11, but 10 is stored" in desk.add("prices", correction, code=3)
    desk.add("prices", correction, "--replace")
    assert desk.rows("prices", "close", "volume") == [(11, 100), (20, 200), (12, None)]


def test_two_closes_for_one_day_are_named_and_an_exact_repeat_is_a_warning(desk):
    assert "10 (in.csv, line 3) and 11 (in.csv, line 4)" in desk.add("prices", PRICES + "2024-01-02,A,11,100\n", code=3)
    assert "Warning: Some rows are exact repeats" in desk.add("prices", PRICES + "2024-01-02,A,10,100\n")
    assert len(desk.rows("prices")) == 2


@pytest.mark.parametrize(
    ("table", "text", "message"),
    [
        ("prices", "date,id,close\n2024-01-02,A,0\n", "line 2: close is 0"),
        ("prices", "date,id,close,volume\n2024-01-02,A,1,-5\n", "volume is -5"),
        ("prices", "date,id,close\n2024-01-02,,1\n", "the id is empty"),
        ("prices", "date,id,close\n,A,1\n", "the date is empty"),
        ("prices", "date,id,close\n2024-01-02,A,N/A\n", "no close in any row"),
        ("prices", "date,close\n2024-01-02,1\n", "pass --id"),
        ("prices", "id,close\nA,1\n", "pass --date"),
        ("prices", "date,id,close\n01/02/2024,A,1\n", "--date-order dmy or --date-order mdy"),
        ("prices", "date;id;close\n2024-01-02;A;1.234\n", "--decimal"),
        ("prices", "date,id,adj close\n2024-01-02,A,1\n", "Pass --adjusted"),
        ("prices", "date,open,high,low,settle\n2024-01-02,1,1,1,1\n", "no column for 'id'"),
        ("prices", "Datum,Hoch,Tief,Schluss\n2024-01-02,1,1,1\n", "--wide close"),
        ("actions", "date,id,type\n2024-01-02,A,party\n", "'party' is not a type of action"),
        ("actions", "date,id,type\n2024-01-02,A,split\n", "the ratio is empty"),
        ("actions", "date,id,type,ratio\n2024-01-02,A,split,2:1\n", "either way round"),
        ("securities", "id,country\nA,Atlantis\n", "not a country's code"),
        ("shares", "In millions of dollars\nid,market cap\nA,5\n", "scale = 1e6"),
        ("shares", "id,Market Cap ($m)\nA,5.5B\n", "a unit of its own"),
        ("withholding", "country,rate\nUS,30\n", "must be a fraction"),
        ("fx", "date,currency,rate\n2024-01-02,JPY,150\n", "units_per"),
        ("memberships", "id,weight\nA,1\n", "--index"),
        ("memberships", "index,id,weight\nX,A,20\nX,B,10\n", "sum to 30"),
        ("overrides", "date,index,id,action,reason\n2024-01-02,X,A,ban,Why\n", "line 2: 'ban'"),
        ("fundamentals", "id,period end,revenue\nA,2023-12-31,5\n", "--publication-lag"),
        ("fundamentals", "id,date,revenue\nA,2023-12-31,5\n", "--publication-lag"),
        ("fundamentals", "date,id,period end,period,revenue\n2024-02-01,A,2023-12-31,Q4,5\n", "--periods quarters"),
    ],
)
def test_bad_input_writes_nothing(desk, table, text, message):
    assert message in desk.add(table, text, code=3)
    assert not Path("data").exists()


@pytest.mark.parametrize(
    ("table", "flags", "message"),
    [
        ("price", [], "--table prices"),
        ("../x", [], "cannot be a table's name"),
        ("prices", ["--index", "X"], "applies only to memberships"),
        ("prices", ["--date", "soon"], "is not a date"),
        ("prices", ["--mapping", "yahooo"], "Did you mean 'yahoo'"),
        ("prices", ["--data", "s3://bucket"], "only to a local folder"),
    ],
)
def test_wrong_usage(desk, table, flags, message):
    assert message in desk.add(table, PRICES, *flags, code=2)


def test_codes_stay_text_and_names_become_codes(desk):
    ids = ["0700", "1E5", "NA", "NAN", "NULL", "ON", "TRUE"]
    desk.add("securities", "Symbol,Country\n" + "".join(f"{name},NA\n" for name in ids))
    assert desk.rows("securities") == [(name, name, "NA") for name in ids]
    desk.add("securities", "id,name,country,exchange,currency\nZ,'=1+1,United Kingdom,Nasdaq,GBp\n")
    assert desk.rows("securities", "name", "country", "exchange", "currency")[-1] == ("=1+1", "GB", "XNAS", "GBp")


def test_actions_in_words(desk):
    desk.add("actions", "Ex-Date,Symbol,Action,Ratio\n2024-01-02,A,Stock Split,3-for-2\n2024-01-03,A,Delisted,\n")
    assert desk.rows("actions", "type", "ratio") == [("split", 1.5), ("delisting", None)]


@pytest.mark.parametrize(
    "text",
    [
        "Date,OPEN,BRK.B,C\n2024-01-02,1,2,\n2024-01-03,3,,\n",
        ",OPEN,BRK.B,C\n2024-01-02,1,2,\n2024-01-03,3,N/A,\n",
        "Ticker,2024-01-02,2024-01-03\nOPEN,1,3\nBRK.B,2,\n",
        "Price,Close,Close\nTicker,OPEN,BRK.B\nDate,,\n2024-01-02,1,2\n2024-01-03,3,\n",
    ],
)
def test_wide_layouts(desk, text):
    desk.add("prices", text)
    expected = [("2024-01-02", "BRK.B", 2), ("2024-01-02", "OPEN", 1), ("2024-01-03", "OPEN", 3)]
    assert desk.rows("prices", "date", "id", "close") == expected


def test_wide_volumes_join_stored_closes(desk):
    desk.add("prices", "Date,A,B\n2024-01-02,1,2\n")
    assert "no column 'close'" in desk.add("prices", "Date,A,C\n2024-01-02,10,20\n", "--wide", "volume", code=3)
    assert "2 filled" in desk.add("prices", "Date,A,B\n2024-01-02,10,20\n", "--wide", "volume")
    assert desk.rows("prices", "close", "volume") == [(1, 10), (2, 20)]


def test_one_file_per_ticker_or_per_day(desk):
    with zipfile.ZipFile("all.zip", "w") as archive:
        archive.writestr("A.csv", "date,close\n2024-01-02,1\n")
        archive.writestr("BRK.B.csv", "date,close\n2024-01-02,2\n")
    desk.run("all.zip", "--table", "prices", "--id", "filename")
    Path("eod_20240103.csv").write_text("id,close\nA,3\n")
    Path("eod_2024-01-04.csv").write_text("id,close\nA,4\n")
    desk.run("eod_*.csv", "--table", "prices", "--date", "filename")
    assert desk.rows("prices") == [
        *(("2024-01-02", "A", 1), ("2024-01-02", "BRK.B", 2), ("2024-01-03", "A", 3), ("2024-01-04", "A", 4))
    ]


def test_a_flag_cannot_overrule_the_files_own_dates_or_ids(desk):
    assert "Leave out --date" in desk.add("prices", PRICES, "--date", "2024-01-02", code=3)
    assert "Leave out --id" in desk.add("prices", PRICES, "--id", "A", code=3)


def test_a_ticker_goes_to_the_id_that_held_it_that_day(desk):
    desk.add("securities", SECURITIES)
    text = "date,ticker,close\n2022-01-03,OLD,1\n2024-01-31,OLD,2\n2024-03-01,NEW,3\n"
    text += "2024-03-01,OLD,4\n2024-03-01,BRK-B,5\n"
    assert "BRK-B as BRK.B" in desk.add("prices", text)
    assert desk.rows("prices", "id", "close") == [("S1", 1), ("S1", 2), ("S1", 3), ("S2", 4), ("S3", 5)]


def test_a_ticker_that_nobody_held(desk):
    desk.add("securities", SECURITIES)
    text = "date,ticker,close\n2024-02-15,OLD,1\n2024-02-15,NEW,2\n"
    assert "line 2: no security held the ticker OLD" in desk.add("prices", text, code=3)
    desk.add("prices", text, "--unknown-tickers", "skip")
    assert desk.rows("prices", "id") == [("S1",)]
    desk.add("prices", text, "--unknown-tickers", "keep")
    assert desk.rows("prices", "id") == [("OLD",), ("S1",)]


def test_a_ticker_that_two_ids_hold_is_refused(desk):
    desk.add("securities", "id,ticker\nS1,A\nS2,A\n")
    assert "both S1 and S2" in desk.add("prices", "date,ticker,close\n2024-01-02,A,1\n", code=3)


def test_a_history_under_its_latest_ticker_stays_with_one_id(desk):
    desk.add("securities", SECURITIES)
    desk.add("prices", "date,close\n2024-01-02,1\n2024-03-01,2\n", "--id", "NEW")
    assert desk.rows("prices", "id") == [("S1",), ("S1",)]


def test_a_new_row_of_securities_keeps_the_columns_that_its_file_lacks(desk):
    desk.add("securities", "id,currency,sector\nA,EUR,Energy\n", "--date", "2024-01-02")
    assert "Pass --date" in desk.add("securities", "id,sector\nA,Utilities\n", code=3)
    desk.add("securities", "id,sector\nA,Utilities\n", "--date", "2024-02-01")
    assert desk.rows("securities", "currency", "sector") == [("EUR", "Energy"), ("EUR", "Utilities")]


def test_a_market_cap_beside_closes_never_silently_overrides_share_counts(desk):
    text = "date,id,close,market cap\n2024-01-02,A,10,5B\n"
    desk.add("prices", text, "--data", "other")
    assert pl.read_parquet("other/prices.parquet")["market_cap"].to_list() == [5e9]
    assert "Only prices.market_cap is used" in desk.add("shares", "id,shares\nA,7\n", "--data", "other")
    desk.add("shares", "id,shares\nA,7\n")
    assert "Left out: market cap" in desk.add("prices", text)


def test_adjusted_closes_are_marked(desk):
    assert "--mapping yahoo" in desk.add("prices", OHLC, "--id", "A")
    assert desk.rows("prices", "close", "split_adjusted_to") == [(50, "2024-01-04"), (51, "2024-01-04")]
    assert "1 added and 2 unchanged" in desk.add("prices", OHLC + "2024-01-05,1,1,1,52,52,1\n", "--id", "A")
    assert "split_adjusted_to" in desk.add("prices", OHLC, "--id", "A", "--as-traded", code=3)
    desk.add("prices", OHLC, "--id", "A", "--as-traded", "--replace")
    assert desk.rows("prices", "split_adjusted_to") == [(None,), (None,), ("2024-01-05",)]


def test_a_split_after_the_file_needs_the_day_of_the_download(desk):
    desk.add("actions", "date,id,type,ratio\n2024-06-03,A,split,2\n")
    assert "--adjusted-to" in desk.add("prices", OHLC, "--id", "A", code=3)
    desk.add("prices", OHLC, "--id", "A", "--adjusted-to", "2024-07-01")
    assert desk.rows("prices", "split_adjusted_to") == [("2024-07-01",)] * 2


def test_an_unadjusted_close_brings_its_volume_and_dividend_back(desk):
    text = "ticker,date,close,volume,dividends,closeunadj,lastupdated\nA,2024-01-02,25,400,0.1,100,2024-09-01\n"
    desk.add("prices", text)
    desk.add("actions", text)
    assert desk.rows("prices") == [("2024-01-02", "A", 100, 100)]
    assert desk.rows("actions", "type", "amount") == [("dividend", 0.4)]


@pytest.mark.parametrize(
    ("days", "volume"), [(["20240102", "20240103", "20240104"], 7), (["20240131", "20240229", "20240328"], 700)]
)
def test_the_spacing_of_dates_settles_the_unit_of_volume(desk, days, volume):
    lines = [f"10001,{day},-9.5,7,3\n" for day in days]
    assert "--mapping crsp-daily or" in desk.add("prices", "PERMNO,date,PRC,VOL,SHROUT\n" + lines[0], code=3)
    for table in ("prices", "shares"):
        desk.add(table, "PERMNO,date,PRC,VOL,SHROUT\n" + "".join(lines))
    assert desk.rows("prices", "id", "close", "volume") == [("10001", 9.5, volume)] * 3
    assert desk.rows("shares", "shares_outstanding") == [(3000,)] * 3


QUARTERS = """ticker,period end,filed,revenue,total assets
A,2023-03-31,2023-05-01,10,100
A,2023-06-30,2023-08-01,20,110
A,2023-09-30,2023-11-01,30,120
A,2023-12-31,2024-02-01,40,130
A,2023-06-30,2024-03-01,21,111
A,2024-03-31,2024-05-01,50,140
A,2024-09-30,2024-11-01,70,160
"""


def test_quarters_sum_to_the_year_as_known_on_each_date(desk):
    desk.add("fundamentals", QUARTERS, "--periods", "quarters")
    assert desk.rows("fundamentals", "date", "period_end", "revenue", "total_assets") == [
        ("2024-02-01", "2023-12-31", 100, 130),
        ("2024-03-01", "2023-12-31", 101, 130),
        ("2024-05-01", "2024-03-31", 141, 140),
    ]


def test_statements_without_a_publication_date_wait_for_the_lag(desk):
    desk.add("fundamentals", "id,period end,sales\nA,2022-12-31,5\nA,2023-12-31,6\n", "--publication-lag", "31")
    assert desk.rows("fundamentals", "date", "revenue", "revenue_year_ago") == [
        *(("2023-01-31", 5, None), ("2024-01-31", 6, 5))
    ]


def test_a_list_is_replaced_whole(desk):
    flags = ("--index", "X", "--date", "2024-01-02")
    assert "read as percentages" in desk.add("memberships", "Ticker,Weight\nA,93\nB,7\n", *flags)
    assert desk.rows("memberships", "id", "weight") == [("A", 0.93), ("B", 0.07)]
    assert "would lose B, and gain C" in desk.add("memberships", "Ticker,Weight\nA,93%\nC,7%\n", *flags, code=3)
    desk.add("memberships", "Ticker,Weight\nA,93%\nC,7%\n", *flags, "--replace")
    assert desk.rows("memberships", "id") == [("A",), ("C",)]


def test_values_must_be_in_the_securitys_currency(desk):
    desk.add("securities", "id,currency\nA,GBp\n")
    assert "in USD, but" in desk.add("prices", "date,id,close,currency\n2024-01-02,A,2,USD\n", code=3)
    desk.add("prices", "date,id,close,currency\n2024-01-02,A,2.01,GBP\n2024-01-03,A,202,GBX\n")
    assert desk.rows("prices", "close") == [(201,), (202,)]


def test_rates_per_euro_become_dollars_per_unit(desk):
    desk.add("fx", "Date,USD,JPY,CYP\n2024-01-02,1.25,125,N/A\n", "--mapping", "ecb")
    assert desk.rows("fx", "currency", "usd_per_unit") == [("EUR", 1.25), ("JPY", 0.01)]


def test_a_mapping_renames_scales_recodes_and_filters(desk):
    mapping = """
        date_order = "dmy"
        [table.ratings]
        keep = { Status = "final" }
        other_columns = "ignore"
        [table.ratings.columns]
        date = "Stand"
        id = { from = "Nr", pattern = '^ID-(.+)$' }
        style = { from = "Stil", recode = { W = "value" } }
        payout = { from = "Quote", scale = 0.01, missing = "-999" }
    """
    text = "Stand;Nr;Stil;Quote;Status\n01.02.2024;ID-07;W;7;Final\n01.02.2024;ID-08;W;-999;final\n"
    text += "01.02.2024;x;W;1;draft\n"
    desk.add("ratings", text, mapping=mapping)
    assert desk.rows("ratings") == [("2024-02-01", "07", "value", 0.07), ("2024-02-01", "08", "value", None)]


@pytest.mark.parametrize(
    ("mapping", "code", "message"),
    [
        ("[table.prices.columns]\nclose = { scael = 2 }", 2, "Did you mean 'scale'?"),
        ("[columns]\nclose = 'x'", 2, "under [table.NAME]"),
        ("[table.prices.columns]\n'Last Price' = 'close'", 2, "goes on the left"),
        ("[table.prices.columns]\nid = { pattern = '(' }", 2, "not a regular expression"),
        ("[table.prices.columns]\nid = { scale = 2 }", 2, "arithmetic"),
        ("[table.prices", 2, "not valid TOML"),
        ("[table.prices.columns]\nclose = 'Clsoe'", 3, "no column 'Clsoe'"),
        ("[table.shares.columns]\nid = 'id'", 3, "fills shares, not prices"),
    ],
)
def test_a_wrong_mapping_is_explained(desk, mapping, code, message):
    assert message in desk.add("prices", PRICES, mapping=mapping, code=code)


def write_folder(files):
    for name, columns in files.items():
        Path("data/prices", name).parent.mkdir(parents=True, exist_ok=True)
        pl.DataFrame(columns).write_parquet(Path("data/prices", name))


@pytest.mark.parametrize("can_exchange", [True, False])
def test_a_folder_gains_a_file_and_only_changed_files_are_rewritten(desk, monkeypatch, can_exchange):
    if not can_exchange:
        monkeypatch.setattr("indexctl.transaction._exchange", lambda one, other: False)
    old = {"id": ["A"], "close": [9], "volume": [100]}
    write_folder(
        {"2023.parquet": {"date": [date(2023, 1, 3)], **old}, "2024.parquet": {"Date": [datetime(2024, 1, 2)], **old}}
    )
    untouched = desk.files()[str(Path("data/prices/2023.parquet"))]
    desk.add("prices", PRICES, "--replace")
    after = desk.files()
    assert [pl.read_parquet(content)["close"].to_list() for content in after.values()] == [[9], [10], [20]]
    assert untouched in after.values()
    assert sorted(path.name for path in Path("data").iterdir() if path.suffix != ".lock") == ["prices"]
    desk.add("prices", PRICES)
    assert desk.files() == after


@pytest.mark.parametrize(
    ("old", "new", "inside"),
    [
        ("date=2023-01-03", "date=2024-01-02", {}),
        ("year=2023/month=01", "year=2024/month=01", {"date": [date(2023, 1, 3)]}),
    ],
)
def test_new_rows_follow_hive_partitions(desk, old, new, inside):
    write_folder({f"{old}/0.parquet": {**inside, "id": ["A"], "close": [9.0]}})
    assert "1 added and 1 unchanged" in desk.add("prices", "date,id,close\n2023-01-03,A,9\n2024-01-02,A,10\n")
    [added] = Path("data/prices", new).iterdir()
    assert pl.read_parquet(added, hive_partitioning=False).columns == [*inside, "id", "close"]


def test_a_table_kept_as_csv_is_left_alone(desk):
    Path("data").mkdir()
    Path("data/prices.csv").write_text(PRICES)
    assert "as CSV" in desk.add("prices", PRICES, code=3)


def test_a_failed_write_leaves_the_table_as_it_was(desk, monkeypatch):
    def full(descriptor):
        raise OSError("No space left on device")

    desk.add("prices", PRICES)
    monkeypatch.setattr(os, "fsync", full)
    assert "No space" in desk.add("prices", "date,id,close\n2024-01-04,A,1\n", code=5)
    assert not list(Path("data").glob("*.new"))


def test_a_second_import_waits_for_the_lock(desk, monkeypatch):
    monkeypatch.setattr("indexctl.market.import_lock.LOCK_SECONDS", 0.01)
    Path("data").mkdir()
    with FileLock("data/.import.lock"):
        assert "Another import" in desk.add("prices", PRICES, code=5)


def test_the_command_loads_without_polars():
    check = "import sys, indexctl.cli.import_, indexctl.tabular.text; sys.exit('polars' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", check], check=False).returncode == 0


@pytest.mark.parametrize(("cell", "shown"), [(0.3, "0.0%"), (30, "0.0"), (30, '0"%"')])
def test_a_workbooks_percent_cells_count_as_shown(desk, cell, shown):
    with xlsxwriter.Workbook("in.xlsx") as book:
        sheet = book.add_worksheet()
        sheet.write_row(2, 1, ["Country", "Rate (%)"])
        sheet.write(3, 1, "US")
        sheet.write(3, 2, cell, book.add_format({"num_format": shown}))
    desk.run("in.xlsx", "--table", "withholding")
    assert desk.rows("withholding") == [("US", 0.3)]


def test_a_currency_in_a_header_is_held_against_the_securitys(desk):
    desk.add("securities", "id,currency\nA,GBP\n")
    desk.add("prices", "date,id,Price (GBp)\n2024-01-02,A,5000\n")
    assert desk.rows("prices", "close") == [(50,)]
    desk.add("prices", "date,id,Close,Currency,Market Cap (GBp)\n2024-01-03,A,7,GBP,9e9\n")
    assert desk.rows("prices", "close", "market_cap")[1] == (7, 9e7)
    assert "are in USD" in desk.add("shares", "id,Currency,Market Cap (USD m)\nA,GBP,7\n", code=3)


def test_a_publication_lag_needs_a_date_to_count_from(desk):
    assert "no column of dates" in desk.add(
        "fundamentals", "id,Year,Net Income\nA,2024,5\n", "--publication-lag", "90", code=3
    )
    desk.add("fundamentals", "id,Fiscal Year End,Net Income\nA,2024-12-31,5\n", "--publication-lag", "31")
    assert desk.rows("fundamentals", "date") == [("2025-01-31",)]


def test_a_ratio_in_percent_is_refused(desk):
    assert "a split of 1.05" in desk.add("actions", "date,id,type,ratio\n2024-06-03,A,split,5%\n", code=3)


def test_an_id_written_as_a_text_formula_is_that_text(desk):
    desk.add("prices", 'date,id,close\n2024-01-02,"=""0700""",5\n2024-01-02,=1+1,5\n')
    assert desk.rows("prices", "id") == [("0700",), ("=1+1",)]

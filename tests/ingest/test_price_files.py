"""What vendors' price files mean: which values are adjusted, and the actions in their columns."""

from datetime import date
from pathlib import Path

import kit
import polars as pl
import pytest

from indexctl.market.folder import DataFolder
from indexctl.market.market import Market
from indexctl.market.reading import Extent, Reading

# One history throughout: a close of 100 and 10 shares traded each day, a dividend of 2, and then a split in four.
DAYS = ("2024-04-01", "2024-04-02", "2024-04-03")
YAHOO = "Date,Open,High,Low,Close,Adj Close,Volume"
ADJUSTED = ("1,1,1,25,24,40,0,0", "1,1,1,25,25,40,0.5,0", "1,1,1,25,25,10,0,4")
TRADED = ("1,1,1,100,24,10,0,1", "1,1,1,100,25,10,2,1", "1,1,1,25,25,10,0,4")
SPLIT = "date,id,type,ratio\n2024-04-03,A,split,4\n"


def history(header, rows):
    return "\n".join([header, *(f"{day},{row}" for day, row in zip(DAYS, rows, strict=True))]) + "\n"


def add(desk, table, text, flags="", code=0):
    Path("in.csv").write_text(text, encoding="utf-8")
    return " ".join(desk(f"import in.csv --table {table} {flags}", code).split())


def market(last=date(2024, 4, 3)):
    return Market(Reading(DataFolder(Path("data")), Extent(date(2024, 4, 1), last, frozenset({("prices", "volume")}))))


def traded():
    prices = market().prices
    return prices.close[:, 0].tolist(), prices.panels["volume"][:, 0].tolist()


def actions():
    return market().actions.frame.select("type", "amount", "ratio").rows()


def stored(table, *columns):
    return pl.read_parquet(f"data/{table}.parquet").with_columns(pl.col(pl.Date).cast(str)).select(columns).rows()


@pytest.mark.parametrize("order", [("prices", "actions"), ("actions", "prices")])
@pytest.mark.parametrize(
    ("layout", "header", "rows"),
    [
        ("yahoo", f"{YAHOO},Dividends,Stock Splits", ADJUSTED),
        ("yahoo", f"{YAHOO},Dividends,Stock Splits".replace("Date", "Datetime"), ADJUSTED),
        ("tiingo", "date,open,high,low,close,adjClose,volume,divCash,splitFactor", TRADED),
        ("quandl", "Date,Open,High,Adj_Volume,Close,Adj_Close,Volume,Dividend,Split", TRADED),
        ("quandl", "Date,Open,High,Adj. Volume,Close,Adj. Close,Volume,Ex-Dividend,Split Ratio", TRADED),
        (
            "alpha-vantage",
            "timestamp,open,high,low,close,adjusted_close,volume,dividend_amount,split_coefficient",
            TRADED,
        ),
    ],
)
def test_every_vendor_gives_the_same_history_in_either_order(desk, layout, header, rows, order):
    for table in order:
        said = add(desk, table, history(header, rows), "--id A")
        assert f"--mapping {layout})" in said
        assert "warning" not in said.lower()
        assert ("--table actions" in said) == (table == "prices")
    assert traded() == ([100, 100, 25], [10, 10, 10])
    assert actions() == [("dividend", 2, None), ("split", None, 4)]
    for table in order:
        assert "nothing to write" in add(desk, table, history(header, rows), "--id A")


@pytest.mark.parametrize(
    ("header", "rows", "flags"),
    [
        ("Date,Open,High,Low,Close,Adjusted_close,Volume", ["1,1,1,100,25,40"] * 2 + ["1,1,1,25,25,10"], ""),
        (
            "Date,Open,High,Low,Close,Adjusted_close,Volume",
            ["1,1,1,100,25,40"] * 2 + ["1,1,1,25,25,10"],
            "--adjusted-to 2024-05-01",
        ),
        ("Date,Ticker,SimFinId,Open,High,Low,Close,Adj. Close,Volume", ["A,7,1,1,1,25,25,10"] * 3, ""),
        ("date,close,volume", ["100,40", "100,40", "25,10"], "--as-traded --adjusted-volumes"),
        ("date,close,volume", ["25,10"] * 3, "--adjusted --volumes-as-traded"),
    ],
)
def test_volumes_may_be_unlike_closes(desk, header, rows, flags):
    add(desk, "prices", history(header, rows), f"--id A {flags}")
    add(desk, "actions", SPLIT)
    assert traded() == ([100, 100, 25], [10, 10, 10])


def test_importing_again_corrects_the_volumes(desk):
    text = history("date,close,volume", ["100,40", "100,40", "25,10"])
    add(desk, "actions", SPLIT)
    add(desk, "prices", text, "--id A")
    assert "3 filled" in add(desk, "prices", text, "--id A --adjusted-volumes")
    assert traded()[1] == [10, 10, 10]
    add(desk, "prices", text, "--id A --replace")
    assert traded()[1] == [40, 40, 10]


def test_a_dividend_is_undone_by_a_split_long_after_the_days_read(desk):
    kit.prices({"A": 100})
    add(desk, "actions", "Date,Dividends\n2024-04-02,0.5\n2025-06-03,0.5\n", "--id A")
    add(desk, "actions", "Date,Stock Splits\n2025-06-03,4\n", "--id A")
    assert actions() == [("dividend", 2, None)]
    paid = market(date(2025, 7, 1)).actions.frame["amount"].drop_nulls().to_list()
    assert paid == [2, 0.5]  # an amount on the day of a split is per new share


def test_a_split_after_the_last_dividend_needs_the_day_of_the_download(desk):
    dividends = "Date,Dividends\n2024-04-01,0.5\n2024-04-02,0.5\n"
    add(desk, "actions", dividends, "--id A")
    assert "--adjusted-to" in add(desk, "actions", SPLIT)
    assert "--adjusted-to" in add(desk, "actions", dividends, "--id A", code=3)
    add(desk, "actions", dividends, "--id A --adjusted-to 2024-05-01 --replace")
    kit.prices({"A": 100})
    assert actions()[0] == ("dividend", 2, None)


def test_a_split_after_the_last_adjusted_close_is_pointed_out(desk):
    add(desk, "prices", history("date,close", ["25"] * 3), "--id A --adjusted")
    assert "stored closes are adjusted" in add(desk, "actions", SPLIT.replace("2024", "2025"))


def test_a_list_of_many_securities_dividends_is_not_taken_for_yahoos(desk):
    assert "--as-traded" in add(desk, "actions", "Date,Ticker,Dividends\n2024-04-02,A,2\n", code=3)


def test_dividends_of_an_unknown_vendor_need_a_flag(desk):
    text = history("date,symbol,dividend,split", ["A,,", "A,2,", "A,0,4-for-1"])
    assert "--as-traded" in add(desk, "actions", text, code=3)
    add(desk, "actions", text, "--as-traded")
    assert stored("actions", "type", "amount", "ratio") == [("dividend", 2, None), ("split", None, 4)]


def test_unmarked_dividends_beside_adjusted_closes_are_pointed_out(desk):
    add(desk, "prices", history("date,close,volume", ["25,1"] * 3), "--id A --adjusted")
    text = "date,id,type,amount,ratio\n2024-04-02,A,dividend,0.5,\n2024-04-03,A,split,,4\n"
    assert "--adjusted --replace" in add(desk, "actions", text)
    assert "--adjusted --replace" not in add(desk, "actions", text, "--adjusted --replace")
    assert actions()[0] == ("dividend", 2, None)


@pytest.mark.parametrize(
    ("header", "rows"),
    [
        (YAHOO, ["1,1,1,100,25,10"] * 2 + ["1,1,1,25,25,10"]),
        (f"{YAHOO},Dividends,Stock Splits", TRADED),
        ("date,close,split", ["25,1", "25,1", "25,4"]),
    ],
)
def test_closes_that_contradict_their_layout_need_a_flag(desk, header, rows):
    said = add(desk, "prices", history(header, rows), "--id A", code=3)
    assert "line 4" in said and "--adjusted" in said and "--as-traded" in said
    add(desk, "prices", history(header, rows), "--id A --as-traded")


def test_rows_that_were_taken_for_adjusted_need_replacing_only_before_a_split(desk):
    header = "date,open,high,low,close,adjClose,volume,divCash,splitFactor"
    add(desk, "prices", history(header, TRADED[:1] * 3), "--id A --adjusted")
    assert "3 unchanged" in add(desk, "prices", history(header, TRADED[:1] * 3), "--id A")
    add(desk, "prices", history(header, TRADED), "--id B --adjusted")
    assert "--replace" in add(desk, "prices", history(header, TRADED), "--id B", code=3)


@pytest.mark.parametrize("prices_first", [True, False])
def test_a_spinoff_under_adjusted_closes_is_pointed_out(desk, prices_first):
    imports = [
        ("prices", history(YAHOO, ["1,1,1,80,80,10"] * 3), "--id A"),
        ("actions", "date,id,type,amount\n2024-04-03,A,spinoff,20\n", ""),
    ]
    first, second = imports if prices_first else reversed(imports)
    add(desk, *first)
    assert "spin-off of A on 2024-04-03" in add(desk, *second)


def test_levels_warn_of_a_spinoff_under_adjusted_closes(desk):
    kit.prices({"A": 80, "B": 80})
    kit.edit("prices", lambda rows: rows.with_columns(split_adjusted_to=date(2024, 6, 28)))
    kit.table("actions", "date,id,type,amount;2024-04-03,A,spinoff,20")
    said = desk(f"backtest --index {kit.methodology(kit.EQUAL)} --from 2024-03-28 --to 2024-04-05")
    assert "spin-off of A on 2024-04-03" in " ".join(said.split())


def test_sharadar_actions(desk):
    rows = ["2024-04-02,dividend,A,0.5", "2024-04-03,split,A,4", "2024-04-03,listed,B,", "2024-04-03,delisted,C,812.5"]
    said = add(desk, "actions", "date,action,ticker,value,contraticker\n" + "".join(f"{row},N/A\n" for row in rows))
    assert "Skipped 1 row: action is listed" in said
    assert stored("actions", "type", "amount")[-1] == ("delisting", None)
    kit.prices({"A": 100})
    assert actions() == [("dividend", 2, None), ("split", None, 4)]


def test_events_in_a_mapping_of_ones_own(desk):
    events = '[table.actions]\nadjusted = false\nevents = [{ type = "special_dividend", amount = "Extra" }]\n'
    Path("own.toml").write_text(events)
    add(desk, "actions", history("date,id,Extra", ["A,0", "A,3", "A,"]), "--mapping own.toml")
    assert stored("actions", "date", "type", "amount") == [("2024-04-02", "special_dividend", 3)]
    Path("own.toml").write_text(events.replace("actions", "prices"))
    assert "events belong under [table.actions]" in add(desk, "prices", SPLIT, "--mapping own.toml", code=2)


def test_a_currency_beside_a_known_layout_is_used(desk):
    add(desk, "securities", "id,currency\nA,GBP\n")
    add(desk, "prices", history(f"{YAHOO},Currency", ["1,1,1,250,250,10,GBp"] * 3), "--id A")
    assert stored("prices", "close") == [(2.5,)] * 3


def test_crsp_current_layout(desk):
    text = "PERMNO,Ticker,PrimaryExch,DlyCalDt,DlyPrc,DlyVol,ShrOut\n10001,ALP,Q,2024-04-01,9.5,700,3\n"
    for table in ("securities", "prices", "shares"):
        add(desk, table, text)
    assert stored("securities", "ticker", "exchange") == [("ALP", "XNAS")]
    assert stored("prices", "id", "close", "volume") == [("10001", 9.5, 700)]
    assert stored("shares", "shares_outstanding") == [(3000,)]


def test_tickers_in_a_second_header_row(desk):
    said = add(desk, "prices", "Date,Close,Close,Volume,Volume\n,A,B,A,B\n2024-04-01,10,20,1,2\n")
    assert "yfinance-adjusted" in said
    assert stored("prices", "id", "close", "volume") == [("A", 10, 1), ("B", 20, 2)]


@pytest.mark.parametrize(
    "text",
    [
        "A US Equity,,,700 HK Equity,\nDate,PX_LAST,,Date,PX_LAST\n2024-04-01,10,,2024-04-02,20\n2024-04-02,11,,,\n",
        ",A US Equity,,700 HK Equity\nDates,PX_LAST,Dates,PX_LAST\n2024-04-01,10,2024-04-02,20\n2024-04-02,11,,\n",
        ",A US Equity,700 HK Equity\n,Last Price,Last Price\nDates,PX_LAST,PX_LAST\n"
        "2024-04-01,10,#N/A N/A\n2024-04-02,11,20\n",
    ],
)
def test_bloomberg_blocks_keep_their_own_dates(desk, text):
    assert "--as-traded" in add(desk, "prices", text, code=3)
    add(desk, "prices", text, "--as-traded")
    rows = [("A", "2024-04-01", 10), ("A", "2024-04-02", 11), ("700 HK", "2024-04-02", 20)]
    assert sorted(stored("prices", "id", "date", "close")) == sorted(rows)


def test_blocks_without_names_are_refused(desk):
    text = "Date,PX_LAST,Date,PX_LAST\n2024-04-01,10,2024-04-02,20\n"
    assert "names a security" in add(desk, "prices", text, "--as-traded", code=3)


def test_ids_that_differ_only_in_case_are_pointed_out(desk):
    assert "ALP/alp" in add(desk, "prices", "date,ticker,close\n2024-04-01,alp,1\n2024-04-02,ALP,1\n2024-04-02,B,1\n")
    assert "B/b" in add(desk, "shares", "ticker,shares\nb,5\n")
    assert "only in case" not in add(desk, "prices", "date,ticker,close\n2024-04-03,B,1\n")

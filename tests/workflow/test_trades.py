"""`trades`: its target, the next open's actions, stale closes, lots, and brokers' files."""

import csv
import io
from pathlib import Path

import numpy as np
import pytest
import xlsxwriter
from hypothesis import given
from hypothesis import strategies as st
from kit import APRIL, BY_SIZE, MARCH, lettered, market, methodology, prices, table

from indexctl.calculation.fund import orders_in_lots

TRADES = "trades --index test --asof 2024-04-03"
HELD = f"{TRADES} --holdings held.csv"
EXPORT = """\
"Positions for account Growth ...123 as of 04:00 PM ET, 04/03/2024"

"Symbol/CUSIP","Description","Qty (Quantity)","Price","Mkt Val (Market Value)"
"AAA","A INC","1,000","$30.00","$30,000.00"
"BRK/B","B CORP","400","$20.00","$8,000.00"
"AAA","A INC","200","$30.00","$6,000.00"
"Cash & Cash Investments","--","--","--","$6,000.00"
"Account Total","--","--","--","$50,000.00"

"Transactions"
"Trade Date","Action","Symbol","Description","Quantity","Price","Fees","Amount"
"04/01/2024","Buy","AAA","A INC","200","$30.00","$0.00","-$6,000.00"
"""


def launch(desk, top="", tickers=("AAA", "BBB", "CCC"), **columns):
    """A at 30 and B at 20, with as many index shares of each. C, at 10, is left out."""
    market(lettered(30, 20, 10), ticker=list(tickers), **columns)
    methodology('keep = "close > 15"', BY_SIZE, top=top)
    desk(f"run --launch --asof {MARCH}")


@pytest.fixture
def index(desk):
    launch(desk)


def hold(text):
    Path("held.csv").write_text(text.replace(";", "\n") + "\n")


def by_id(result, *columns):
    return {each["id"]: tuple(each[name] for name in columns) for each in result["orders"]}


def signed(result):
    return {each["id"]: each["target_shares"] - each["current_shares"] for each in result["orders"]}


def test_orders_for_a_new_fund(desk, index):
    result = desk.json(f"trades --index test --asof {MARCH} --aum 1025")
    assert [(each["ticker"], each["side"], each["order_shares"]) for each in result["orders"]] == [
        ("AAA", "buy", 20),
        ("BBB", "buy", 20),
    ]
    assert (result["cash_left"], result["orders"][0]["share_of_daily_volume"]) == (25, 0.2)


def test_orders_for_a_running_fund_follow_actions_since_the_review(desk, index):
    prices({"A": {"2024-03-01": 30, "2024-04-02": 15}, "B": 20, "C": 10})
    table("actions", "date,id,type,ratio;2024-04-02,A,split,2")
    Path("held.csv").write_text("Ticker,Quantity\nAAA,50\nCCC,20\n")
    line = "trades --index test --asof 2024-04-03 --holdings held.csv --cash 50"
    orders = desk.json(line)["orders"]
    assert [(each["id"], each["side"], each["order_shares"]) for each in orders] == [
        ("C", "sell", 20),
        ("A", "sell", 10),
        ("B", "buy", 20),
    ]
    Path("held.csv").write_text("Ticker,Quantity\nZZZ,1\n")
    assert "ZZZ (line 2) cannot be priced" in desk(line, code=3)


def test_released_columns_and_keys_come_first(desk, index):
    result = desk.json(f"{TRADES} --aum 1000")
    assert list(result)[:6] == ["reference_date", "priced", "currency", "value", "cash_left", "orders"]
    assert "today's holdings, from the review of 2024-03-28" in desk(f"{TRADES} --aum 1000")
    assert desk.out.startswith(
        "id,ticker,side,order_shares,current_shares,target_shares,close,currency,order_value,target_weight,"
        "share_of_daily_volume,"
    )


def test_a_review_that_waits_is_said_and_can_be_left_out(desk):
    dates = (
        'schedule.weighting = "1 trading day after reference"\nschedule.effective = "3 trading days after reference"'
    )
    launch(desk, dates + '\nguards.signs.missing_split = "off"')
    assert "holds nothing yet" in desk(f"trades --index test --asof {MARCH} --aum 1000 --target current", code=2)
    prices({"A": 30, "B": {"2024-03-01": 20, "2024-04-15": 10}, "C": {"2024-03-01": 10, "2024-04-15": 20}})
    desk(f"run --asof {APRIL}")
    line = f"trades --index test --asof {APRIL} --aum 1000"
    said = desk(line)
    assert "not effective until the close of 2024-05-03" in said
    assert "still indicative" in said
    latest, current = desk.json(line), desk.json(f"{line} --target current")
    assert (signed(latest), signed(current)) == ({"A": 20, "C": 20}, {"A": 25, "B": 25})
    assert (latest["effective_date"], latest["in_effect"], latest["status"]) == ("2024-05-03", False, "indicative")
    assert (current["reference_date"], current["in_effect"], current["status"]) == (MARCH, True, "final")
    assert desk.json("trades --index test --asof 2024-05-01 --aum 1000")["status"] == "final"


@pytest.mark.parametrize(
    ("action", "setting", "expected", "due"),
    [
        # For each security: the fund's shares at the open, their price, and the order.
        ("A,split,2,,", "", {"A": (200, 15, 0), "B": (100, 20, 0)}, 0),
        ("A,split,2,,", 'split = "divisor"', {"A": (200, 15, -58), "B": (100, 20, 43)}, 0),
        ("A,dividend,,1,", "", {"A": (100, 29, 0), "B": (100, 20, 0)}, 100),
        ("A,special_dividend,,5,", "", {"A": (100, 25, 0), "B": (100, 20, 0)}, 500),
        ("A,rights,1,10,", "", {"A": (100, 20, 0), "B": (100, 20, 0)}, 1000),
        ("A,spinoff,,10,", "", {"A": (100, 20, 0), "B": (100, 20, 0)}, 1000),
        ("A,spinoff,2,10,N", "", {"A": (100, 20, 25), "B": (100, 20, 25), "N": (200, 5, -200)}, 0),
        ("A,spinoff,2,10,N", 'spinoff = "add child"', {"A": (100, 20, 0), "B": (100, 20, 0), "N": (200, 5, 0)}, 0),
        ("A,merger,1.5,,B", "", {"B": (250, 20, 0)}, 0),
        ("A,merger,3,,C", "", {"B": (100, 20, 150), "C": (300, 10, -300)}, 0),
        ("A,merger,,,", "", {"B": (100, 20, 0)}, 3000),
        ("A,delisting,,4,", "", {"B": (100, 20, 0)}, 400),
    ],
)
def test_the_next_opens_action_applies_to_the_target_and_the_fund(desk, action, setting, expected, due):
    launch(desk, f"calculation.{setting}" if setting else "")
    table("actions", f"date,id,type,ratio,amount,other_id;2024-04-04,{action}")
    hold("id,shares;A,100;B,100")
    result = desk.json(HELD)
    found = {key: (*row, signed(result)[key]) for key, row in by_id(result, "current_shares", "close").items()}
    assert (found, result["cash_due"], result["trade_date"]) == (expected, due, "2024-04-04")
    said = desk(HELD)
    assert f"at that open: AAA {action.split(',')[1].replace('_', ' ')}." in said
    assert ("There is no close for N" in said) == ("N" in expected)


def test_a_split_applies_to_a_holding_outside_the_index_and_a_later_one_waits(desk, index):
    table("actions", "date,id,type,ratio;2024-04-04,C,split,0.1;2024-04-05,A,split,2")
    hold("id,shares;C,100")
    assert signed(desk.json(HELD)) == {"A": 20, "B": 20, "C": -10}


def test_what_the_committee_removes_at_the_next_open_is_sold(desk, index):
    table("overrides", "date,index,id,action,reason;2024-04-04,test,A,remove,Sanctions")
    hold("id,shares;A,100;B,100")
    assert signed(desk.json(HELD)) == {"A": -100, "B": 150}


def test_a_stale_close_is_flagged(desk, index):
    prices({"A": 30, "B": {"2024-03-01": 20, "2024-04-03": None}, **dict.fromkeys("CDEFGHIJKL", 10)})
    line = "trades --index test --asof 2024-04-18 --aum 1000"
    assert "BBB (16 days old)" in desk(line)
    assert by_id(desk.json(line), "close_date", "stale") == {"A": ("2024-04-18", False), "B": ("2024-04-02", True)}


def test_lots(desk):
    launch(desk, lot_size=[50, None, 100])
    line = f"{TRADES} --aum 6200"
    assert signed(desk.json(line)) == {"A": 124, "B": 124}
    assert signed(desk.json(f"{line} --lot-size 100")) == {"A": 100, "B": 100}
    assert signed(desk.json(f"{line} --lots --lot-size 10")) == {"A": 100, "B": 120}
    assert "lot_size of B" in desk(f"{line} --lots", code=3)
    hold("id,shares;C,537")
    assert signed(desk.json(f"{HELD} --lot-size 100")) == {"A": 100, "B": 100, "C": -537}


def test_lots_by_security_need_the_column(desk, index):
    assert "--lots needs a column" in desk(f"{TRADES} --aum 1000 --lots", code=3)


@given(st.lists(st.tuples(*[st.integers(0, 900)] * 3, st.sampled_from([1, 10, 100])), min_size=1), st.integers(0, 9999))
def test_orders_are_whole_lots_and_never_overspend_or_go_short(rows, cash):
    size, quarters, price, lot = np.array([*rows, (1, 0, 1, 1)], float).T
    current, price = quarters / 4, price + 1
    value = current @ price + cash
    order = orders_in_lots(size / size.sum() * value, current, price, lot, value)
    assert order @ price <= cash + 1e-6
    assert (current + order >= 0).all()
    assert not (order % lot)[size * value > 0].any()


@pytest.mark.parametrize(
    "flags",
    ["--aum 1e30", "--aum nan", "--aum inf", "--aum 0", "--cash -1e30", "--holdings held.csv", "--aum 9 --lot-size 0"],
)
def test_an_absurd_size_is_refused(desk, index, flags):
    hold("id,shares;A,1e308")
    desk(f"{TRADES} {flags} --output orders.csv", code=2)
    assert not Path("orders.csv").exists()


@pytest.mark.parametrize(("ticker", "as_workbook"), [("BRK.B", False), ("BRK-B", True)])
def test_a_brokers_export(desk, ticker, as_workbook):
    launch(desk, tickers=["AAA", ticker, "CCC"])
    Path("held.csv").write_text(EXPORT)
    if as_workbook:
        with xlsxwriter.Workbook("held.csv") as book:
            sheet = book.add_worksheet()
            for row, cells in enumerate(csv.reader(io.StringIO(EXPORT))):
                sheet.write_row(row, 0, cells)
    result = desk.json(HELD)
    assert (signed(result), result["value"], result["cash"]) == ({"A": -200, "B": 600}, 50000, 6000)
    skipped = {each["reason"]: each["first_rows"] for each in result["skipped"]}
    assert skipped == {"above the header": [1], "a total": [8], "another table": [10, 11, 12]}
    said = desk(HELD)
    for words in (f"BRK/B as {ticker}", "lots of AAA (2)", "Counted as cash", "(10, 11 and 12)"):
        assert words in said


@pytest.mark.parametrize(
    ("text", "shares", "cash"),
    [
        (
            "Symbol,Quantity,Current Value,Type;SPAXX**,,$70.00,Cash;AAA,10,$300.00,Cash;Pending Activity,,-$20.00,",
            10,
            50,
        ),
        ("Symbol,Quantity,LevelOfDetail;AAA,10,SUMMARY;AAA,4,LOT;AAA,6,LOT", 10, 0),
        ("Name,Ticker,Shares Held;A Inc,AAA,10;US DOLLAR,-,50.5", 10, 50.5),
        ("Symbol,Qty;AAA,4;Total,4;;Second account;Symbol,Qty;AAA,6;USD,50", 10, 50),
        ("Symbol,Description,Shares,Value;AAA,A Inc,10,300;,Cash,,50;,Total,,350", 10, 50),
    ],
)
def test_other_layouts(desk, index, text, shares, cash):
    hold(text)
    result = desk.json(HELD)
    assert (by_id(result, "current_shares")["A"], result["cash"]) == ((shares,), cash)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("ticker,shares;AAA,;BBB,1", "line 2: the shares are empty"),
        ("ticker,shares;AAA,5;AAA,-1", "line 3: the shares are empty or negative"),
        ("ticker,shares;,5;BBB,1", "line 2: the id or ticker is empty"),
        ("ticker,shares;AAA,5;EUR,100", "line 3: this cash is in EUR"),
        ("ticker,shares;AAA,5;CASH,", "line 3: this cash has no amount"),
        ("ticker,weight;AAA,1", "needs the columns"),
    ],
)
def test_a_doubtful_row_is_refused(desk, index, text, words):
    hold(text)
    assert words in desk(HELD, code=3)


@pytest.mark.parametrize("name", ["CASH", "USD"])
def test_a_cash_line_is_never_taken_for_the_stock_of_that_ticker(desk, name):
    launch(desk, tickers=["AAA", "BBB", name])
    for written in (name, name.title()):
        hold(f"ticker,shares;AAA,10;{written},700")
        assert "may be cash, but it also names a stock" in desk(HELD, code=3)
    hold(f"ticker,shares,asset_class;{name},30,Equity;{name},700,Cash")
    result = desk.json(HELD)
    assert (result["value"], signed(result)) == (1000, {"A": 20, "B": 20, "C": -30})


def test_the_cash_flag_replaces_the_files_cash_and_says_so(desk, index):
    hold("ticker,shares;AAA,10;CASH,700")
    assert desk.json(HELD)["value"] == 1000
    assert desk.json(f"{HELD} --cash 200")["value"] == 500
    assert "in place of the cash in held.csv: 700.00 on line 3" in desk(f"{HELD} --cash 0")

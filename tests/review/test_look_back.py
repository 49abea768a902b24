from datetime import date

import pytest
from kit import EQUAL, MARCH, methodology, prices, review, table, values

from indexctl.errors import IndexctlError
from indexctl.market import reading
from indexctl.market.market import Market

pytestmark = pytest.mark.usefixtures("desk")

STATEMENTS = """date,id,period_end,net_income
2022-02-10,A,2021-12-31,50
2023-02-10,A,2022-12-31,80
2023-08-10,A,2023-06-30,90
2024-02-10,A,2023-12-31,100
2024-03-15,A,2022-12-31,75
2024-04-02,A,2022-12-31,60
2023-02-10,B,2022-11-30,5
2024-02-10,B,2023-12-31,7
2020-02-10,C,2019-12-31,1
2021-02-10,C,2020-12-31,2"""


@pytest.fixture
def three():
    prices({"A": 10, "B": 10, "C": 10})


@pytest.mark.parametrize(
    ("formula", "expected"),
    [
        ("earlier(net_income, years=1)", [75, None, None]),  # as restated in March, not April; C's latest is too old
        ("earlier(net_income, years=2)", [50, None, None]),
        ("earlier(net_income, months=6)", [90, None, None]),
        ("earlier(net_income, periods=1)", [90, 5, None]),
        ("earlier(net_income, periods=2)", [75, None, None]),  # a restatement is no period of its own
        ("earlier(net_income, periods=4)", [None, None, None]),
        ("earlier(2 * net_income + 1, years=1)", [151, None, None]),
        ("sum(history(net_income, years=2))", [225, 7, None]),
        ("maximum(growth(history(net_income, years=2)))", [0.5, None, None]),
        ("rises(history(net_income, periods=9))", [3, 1, None]),
    ],
)
def test_periods_are_as_last_stated_by_the_reference_date(three, formula, expected):
    table("fundamentals", STATEMENTS)
    assert values(formula) == expected


def test_statements_without_periods_go_by_their_dates(three):
    table("fundamentals", "date,id,net_income;2023-02-10,A,4;2024-02-10,A,5;2020-02-10,B,1;2024-02-10,B,2")
    assert values("earlier(net_income, years=1)") == [4, None, None]
    assert values("earlier(net_income, periods=1)") == [4, 1, None]


@pytest.mark.parametrize("long_table", [1, 200_000])
def test_any_dated_table_is_read_as_far_back_as_needed(three, monkeypatch, long_table):
    monkeypatch.setattr(reading, "_LONG_TABLE", long_table)
    rows = "2019-01-02,A,1,low,true;2021-03-31,A,2,mid,false;2021-04-01,A,3,top,true;2024-01-02,A,4,top,true"
    table("ratings", f"date,id,score,grade,liked;{rows};2024-04-01,A,9,top,true;2023-01-02,B,7,low,true")
    assert values("earlier(score, years=3)") == [2, None, None]
    assert values("earlier(score, periods=3)") == [1, None, None]
    assert values("earlier(grade, years=3) == 'mid'") == [True, False, False]
    assert values("earlier(liked == false, years=3)") == [True, False, False]


def test_earlier_figures_are_in_todays_shares():
    prices({"A": {"2023-01-03": 40, "2023-06-01": 15}}, first="2023-01-03")
    table("actions", "date,id,type,ratio;2023-06-01,A,split,4;2024-04-15,A,split,2")
    table("shares", "date,id,shares_outstanding,free_float;2023-01-03,A,100,0.5;2024-01-03,A,440,1")
    rows = "2022-02-10,A,2021-12-31,8;2023-02-10,A,2022-12-31,12;2024-02-10,A,2022-12-31,2.5;2024-02-10,A,2023-12-31,4"
    table("fundamentals", f"date,id,period_end,eps;{rows}")
    declared = "[inputs.eps]\nper_share = true"
    assert values("earlier(eps, years=2)", top=declared) == [2]
    assert values("earlier(eps, years=1)", top=declared) == [2.5]  # restated after the split
    assert values("earlier(close, years=1)") == [10]
    assert values("earlier(shares_outstanding, years=1)") == [400]
    assert values("earlier(float_shares, years=1)") == [200]
    assert values("earlier(market_cap, years=1)") == [4000]
    assert values("earlier(float_market_cap, years=1)") == [2000]
    assert values("earlier(volume, years=1)") == [100]


def test_an_earlier_statement_is_converted_at_its_own_dates_rate():
    prices({"A": 10})
    table("securities", "id,currency;A,USD")
    rows = "2023-02-10,A,2022-12-31,100,EUR;2024-02-10,A,2023-12-31,100,EUR"
    table("fundamentals", f"date,id,period_end,net_income,currency;{rows}")
    table("fx", "date,currency,usd_per_unit;2023-01-02,EUR,1.25;2024-01-02,EUR,1.5")
    assert values("earlier(net_income, years=1)") == [125]
    table("fx", "date,currency,usd_per_unit;2024-01-02,EUR,1.5")
    with pytest.raises(IndexctlError, match="no FX rate between them on or before 2023-02-10"):
        values("earlier(net_income, years=1)")


def test_a_25_year_streak_loads_no_more_prices_than_any_review(monkeypatch):
    prices(dict.fromkeys("ABCD", 100), first="2020-01-02")
    rows = ["2010-01-04,A,split,,2", "2024-04-01,B,dividend,9,", "2024-02-01,B,special_dividend,9,"]
    for year in range(1999, 2025):
        rising = year - 1998
        rows.append(f"{year}-02-01,A,dividend,{rising * 2 if year < 2010 else rising},")
        rows.append(f"{year}-02-01,B,dividend,{min(rising, 25)},")
        if year >= 2021:
            rows.append(f"{year}-02-01,C,dividend,{rising},")
    table("actions", "date,id,type,amount,ratio;" + ";".join(rows))
    loaded, load = [], Market.__init__

    def noting(market, *args):
        load(market, *args)
        loaded.append(len(market.prices.days))

    monkeypatch.setattr(Market, "__init__", noting)
    values("close")
    assert values("rises(history(annual_dividends(), years=25))") == [25, 0, 3, 0]
    assert values("annual_dividends(years_ago=25)") == [1, 1, 0, 0]
    assert values("rises(history(annual_dividends(years_ago=1), years=25))") == [24, 24, 2, 0]
    assert len(loaded) == 4
    assert set(loaded) == {loaded[0]}
    assert loaded[0] < 100


def test_a_market_without_the_older_dividends_is_not_reused():
    short = reading.Extent(date(2024, 1, 1), date(2024, 3, 28))
    long = reading.Extent(short.first, short.last, histories=frozenset({("actions", date(1999, 1, 1))}))
    assert not short.covers(long)
    assert (short | long).covers(long)


def test_equal_totals_are_no_rise_whatever_their_last_bits(three):
    rows = "2023-02-01,A,dividend,0.3;2024-01-02,A,dividend,0.1;2024-02-01,A,dividend,0.2"
    table("actions", f"date,id,type,amount;{rows}")
    assert values("rises(history(annual_dividends(), years=1))") == [0, 0, 0]


def test_monthly_averages_grow_in_order_of_time():
    prices({"A": {"2024-01-02": 10, "2024-02-01": 20, "2024-03-01": 25}}, first="2024-01-02")
    assert values("rises(monthly_average(close, months=3))") == [2]
    assert values("minimum(growth(monthly_average(close, months=3)))") == [0.25]


def test_a_users_names_are_still_theirs(three):
    table("history", "id,growth,earlier;A,1,10;B,2,20;C,3,30")
    top = '[parameters]\nrises = 100\n[fields]\nannual_dividends = "history.growth + earlier"'
    assert values("annual_dividends + rises + growth", top=top) == [112, 124, 136]


def test_looking_back_further_than_the_data_warns(three):
    table("fundamentals", STATEMENTS)
    warnings = review('define.old = "earlier(net_income, years=9)"', EQUAL).warnings
    assert any("No security has a value for earlier(fundamentals.net_income, years=9)" in each for each in warnings)


@pytest.mark.parametrize(("first", "warns"), [("2022-02-10", False), ("2022-11-01", True), ("2023-01-03", True)])
def test_dividends_that_start_late_warn(three, first, warns):
    table("actions", f"date,id,type,amount;{first},A,dividend,1;2023-02-01,A,dividend,1;2024-02-01,A,dividend,1")
    warnings = review('define.streak = "rises(history(annual_dividends(), years=2))"', EQUAL).warnings
    assert any(f"start on {first}, but the rules count them from 2022-01-01" in each for each in warnings) == warns


def test_nothing_looks_back_between_reviews(three):
    table("securities", "date,id,sector;2020-01-02,A,Oil")
    with pytest.raises(IndexctlError, match="`remove_when` can use only columns"):
        review(EQUAL, top="calculation.remove_when = 'sector != earlier(sector, years=1)'")
    recap = "calculation.recap = { day = 'last trading day', steps = ['s2'], when = 'annual_dividends() > 0' }"
    with pytest.raises(IndexctlError, match="cannot be worked out between reviews"):
        review(EQUAL, "cap = { max = 0.5 }", top=recap)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("earlier(net_income)", "needs one of years, months or periods"),
        ("earlier(net_income, years=1, periods=1)", "needs one of years, months or periods"),
        ("earlier(net_income, years=0)", "whole number from 1 to 50"),
        ("earlier(close, periods=1)", "has no periods"),
        ("earlier(annual_dividends(), months=6)", "moves by years"),
        ("earlier(price_return(months=1), years=1)", "months_ago="),
        ("earlier(rank(net_income), years=1)", "has no earlier value"),
        ("earlier(net_income * fx, years=1)", "`fx` has no earlier value"),
        ("rises(net_income)", "is no history"),
        ("earlier(score, years=1)", "has no column 'date'"),
    ],
)
def test_what_has_no_past_is_an_error(three, formula, message):
    table("fundamentals", STATEMENTS)
    table("ratings", "id,score;A,1")
    with pytest.raises(IndexctlError, match=message):
        values(formula)


def test_explain_shows_the_earlier_value(three, desk):
    table("fundamentals", STATEMENTS)
    methodology('keep = "earlier(net_income, years=1) > 50"', EQUAL)
    desk(f"rebalance --index test --asof {MARCH}")
    assert "net income 1 year earlier 75" in desk(f"explain A --index test --asof {MARCH}")

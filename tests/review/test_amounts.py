"""What the figures that a review reads mean: their currency, their shares, their company and their history."""

from datetime import date
from math import isnan

import polars as pl
import pytest
from kit import (
    BY_SIZE,
    EQUAL,
    MARCH,
    edit,
    lettered,
    market,
    methodology,
    percents,
    prices,
    review,
    table,
    tree,
    values,
)

import indexctl
from indexctl.errors import DataError

RATES = "date,currency,usd_per_unit;2024-01-02,EUR,1.1;2024-03-12,EUR,1.2;2024-03-20,EUR,1.5;2024-01-02,GBP,1.25"


def warnings(formula, **options):
    return " ".join(review(f'define.seen = "{formula}"', EQUAL, **options).warnings)


def missing(value):
    return value is None or isnan(value)


@pytest.fixture
def statements(desk):
    market(lettered(10, 10, 10, 10), currency=["USD", "USD", "GBp", "USD"])
    table("fx", RATES)
    rows = (f"2024-02-01,{each},100,200" for each in ("A,EUR", "B,", "C,GBP", "D,USD"))
    table("fundamentals", "date,id,currency,net_income,ebitda;" + ";".join(rows))


def test_statements_are_converted_at_the_rate_of_their_own_date(statements):
    assert values("net_income") == pytest.approx([110, 100, 10_000, 100])
    assert values("currency") == ["USD", "USD", "GBp", "USD"]
    assert "statements of" not in warnings("net_income")


def test_a_column_of_the_users_is_converted_if_it_is_money_and_otherwise_named(statements):
    assert "nothing converts ebitda" in warnings("ebitda")
    assert values("ebitda", top="inputs.ebitda.money = true") == pytest.approx([220, 200, 20_000, 200])
    assert values("ebitda", top="inputs.ebitda.money = false") == [200] * 4
    assert "ebitda" not in warnings("ebitda", top="inputs.ebitda.money = false")


def test_rules_that_convert_statements_themselves_are_not_converted_twice(statements):
    formula = "net_income * (2 if fundamentals.currency == 'EUR' else 1)"
    assert values(formula) == [200, 100, 100, 100]
    assert "left to the rules" in warnings(formula)


def test_a_statement_without_a_rate_stops_only_a_review_that_needs_it(statements):
    edit("fx", lambda rows: rows.filter(currency="GBP"))
    with pytest.raises(DataError, match=r"fundamentals.parquet, row 1: the row of A is in EUR .* 2024-02-01"):
        values("net_income")
    assert values("net_income", "keep = \"id != 'A'\"")[1:] == pytest.approx([100, 10_000, 100])


def test_a_currency_that_is_no_code_changes_nothing_and_is_named(statements):
    edit("fundamentals", lambda rows: rows.with_columns(currency=pl.lit("as reported")))
    assert values("net_income") == [100] * 4
    assert "are in as reported" in warnings("net_income")


def test_actions_are_converted_at_the_rate_of_their_ex_date(desk):
    market(lettered(10, 10), currency=["USD", "USD"])
    table("fx", RATES)
    table("actions", "date,id,type,amount,currency;2024-03-12,A,dividend,1,EUR;2024-04-10,B,dividend,1,EUR")
    assert values("dividend_yield()") == pytest.approx([0.12, 0])
    levels = indexctl.backtest(methodology(EQUAL), MARCH, "2024-04-15").levels
    assert levels["total_return"][-1] == pytest.approx(1075)
    edit("fx", lambda rows: rows.filter(currency="GBP"))
    with pytest.raises(DataError, match=r"actions.parquet, row 1: the row of A is in EUR"):
        values("dividend_yield()")


@pytest.mark.parametrize("kind", ["dividend", "special_dividend"])
def test_an_announced_action_in_another_currency_shows_no_rate_before_it_is_known(desk, kind):
    market(lettered(10, 10), currency=["USD", "USD"])
    table("fx", RATES)
    table("actions", f"date,id,type,amount,currency;2024-04-03,B,{kind},0.1,EUR")
    methodology(EQUAL)
    desk(f"run --launch --asof {MARCH}")
    desk("run --asof 2024-04-02")
    table("fx", RATES + ";2024-04-03,EUR,1.52")
    desk("run --asof 2024-04-03")
    desk("run --asof 2024-04-04")
    desk(f"run --launch --asof {MARCH} --out at_once")
    desk("run --asof 2024-04-04 --out at_once")
    assert tree("at_once/test/daily") == tree("out/test/daily")


def test_an_action_is_taken_as_it_stands_while_the_quotes_currency_is_unknown(desk):
    market(lettered(10, 10))
    table("actions", "date,id,type,amount,currency;2024-03-12,A,dividend,1,EUR;2024-03-12,B,dividend,1,USD")
    assert values("dividend_yield()") == [0.1, 0.1]
    assert "Actions of A are in EUR" in warnings("dividend_yield()")


def test_a_figure_per_share_follows_the_splits_after_its_row(desk):
    market(lettered(20, 20, 20))
    table("actions", "date,id,type,ratio;2024-02-15,A,split,4;2024-01-15,B,split,4;2024-04-15,C,split,4")
    table("fundamentals", "date,id,eps,eps_growth,steps;" + ";".join(f"2024-02-01,{each},8,1,1" for each in "ABC"))
    assert values("close / eps", top="inputs.eps.per_share = true") == [10, 2.5, 2.5]
    assert values("fundamentals.eps", top="inputs.eps.per_share = true") == [2, 8, 8]
    assert "that of A dates from before a split" in warnings("eps")
    assert not warnings("eps_growth + steps")
    for declared in ("true", "false"):
        assert not warnings("eps", top=f"inputs.eps.per_share = {declared}")


def test_a_company_with_two_classes_counts_once(desk):
    sizes = {f"S{number:02}": 10 for number in range(25)} | {"S00B": 9}
    market(sizes, issuer=[name[:3] for name in sizes])
    result = indexctl.rebalance("top-500", "2024-04-01")
    assert percents(result) == {f"S{number:02}": 4 for number in range(25)}
    assert "issuer" not in " ".join(result.warnings)
    assert "S00 and S00B are classes" in review(BY_SIZE).warnings[0]
    assert not review('weigh = { by = "market_cap / count(within=issuer)" }').warnings
    assert not review(EQUAL).warnings


def test_one_class_per_issuer_warns_if_the_data_name_no_issuer(desk):
    market(lettered(30, 20), sector=["Oil", "Oil"])
    step = 'select = { by = "market_cap", within = "issuer", count = 1 }'
    assert "Add the column `issuer`" in review(step, BY_SIZE).warnings[0]
    assert not review(BY_SIZE).warnings


def test_a_volatility_from_three_closes_warns_or_is_missing(desk):
    new = {"2024-03-26": 10, "2024-03-27": 10.1}
    prices({"A": {"2023-12-01": 10, "2024-02-01": 11}, "B": new}, first="2023-12-01")
    assert "volatility of B rests on as few as 3 closes of 61" in warnings("volatility(months=3)")
    assert not warnings("volatility(months=3, min_count=2)")
    assert [missing(each) for each in values("volatility(months=3, min_count=3)")] == [False, True]
    assert [missing(each) for each in values("average(close, days=20, min_count=4)")] == [False, True]
    assert values("average(close, days=20, min_count=3)")[1] == pytest.approx(30.2 / 3)


def test_a_return_across_a_bankruptcy_at_zero_is_missing(desk):
    closes = {"2023-12-01": 2, "2024-02-01": None, "2024-03-01": 15}
    prices({"A": closes, "B": closes}, first="2023-12-01")
    table("actions", "date,id,type,amount;2024-02-01,A,bankruptcy,0")
    gone, halted = values("price_return(months=3)")
    assert missing(gone)
    assert halted == 6.5
    assert values("maximum(daily_return, months=3)") == [0, 6.5]
    assert values("price_return(months=1)", asof=date(2024, 4, 30)) == [0, 0]

"""Float shares and share classes."""

from pathlib import Path

import kit
import pytest

from indexctl.errors import DataError

SHARES = "date,id,shares_outstanding,class_shares,free_float;"


@pytest.fixture(autouse=True)
def three(desk):
    kit.prices({"A": 10, "B": 10, "C": 10})
    kit.table("shares", SHARES + "2024-03-01,A,100,60,0.5;2024-03-01,B,100,40,;2024-03-01,C,50,,0.6")
    kit.table("memberships", "index,id;L,A;L,B;L,C")


def test_float_shares_fall_back_on_the_company_and_on_a_full_float():
    assert kit.values("float_shares") == [30, 40, 30]
    assert kit.values("float_market_cap") == [300, 400, 300]
    assert kit.values("market_cap") == [1000, 1000, 500]
    assert kit.values("member_weight('L')") == pytest.approx([0.3, 0.4, 0.3])


def test_later_splits_count_and_later_rows_do_not():
    kit.prices({"A": {"2024-03-01": 10, "2024-03-15": 5}})
    kit.table("shares", SHARES + "2024-03-01,A,100,60,0.5;2024-04-01,A,1,1,85")
    kit.table("actions", "date,id,type,ratio;2024-03-15,A,split,2;2024-04-15,A,split,3")
    assert kit.values("float_shares") == [60]
    assert kit.values("float_market_cap") == [300]


def test_without_the_columns_everything_floats():
    kit.table("shares", "id,shares_outstanding;A,1;B,2;C,")
    assert kit.values("float_market_cap") == [10, 20, None]
    assert kit.values("free_float") == [None, None, None]


def test_a_stated_market_cap_stands_in_for_a_count():
    kit.table("shares", "id,market_cap,free_float;A,100,0.5;B,100,;C,100,0")
    assert kit.values("float_market_cap") == [50, 100, None]
    with pytest.raises(DataError, match="'class_shares'"):
        kit.values("float_shares")


def test_a_float_in_percent_stops_only_the_rules_that_need_a_fraction():
    kit.table("shares", "id,shares_outstanding,free_float;A,1,85;B,1,50;C,2,10")
    assert kit.values("market_cap * free_float / 100") == [8.5, 5, 2]
    result = kit.review("""weigh = { by = "member_weight('L')" }""")
    assert kit.percents(result) == {"A": 25, "B": 25, "C": 50}
    assert any("not float market cap" in warning for warning in result.warnings)
    with pytest.raises(DataError, match="row 1: the free_float of A is 85"):
        kit.values("float_market_cap")


@pytest.mark.parametrize("name", ["class_shares", "free_float", "float_shares", "float_market_cap"])
def test_a_users_own_name_comes_first(name):
    kit.table("shares", "id,shares_outstanding;A,1;B,1;C,1")
    assert kit.values(name, top=f"parameters.{name} = 7") == [7, 7, 7]
    assert kit.values(name, top=f'fields.{name} = "close * 2"') == [20, 20, 20]
    kit.table("securities", f"id,{name};A,high;B,low;C,low")
    assert kit.values(name) == ["high", "low", "low"]


def test_import_keeps_both_columns_and_check_names_a_float_in_percent(desk):
    Path("counts.csv").write_text("Date,Id,Shares,Class Shares,Free Float\n2024-03-04,A,100,80,25%\n")
    desk("import counts.csv --table shares")
    assert kit.values("float_shares") == [20, 40, 30]
    kit.table("shares", SHARES + "2024-03-01,A,100,60,85")
    assert "A: free_float is 85" in desk("check", code=1)


def warned(by):
    return " ".join(kit.review(f'weigh = {{ by = "{by}" }}').warnings)


def test_a_class_without_its_own_count_is_named():
    kit.table("securities", "id,issuer;A,X;B,X;C,Y")
    assert not warned("float_market_cap")
    kit.table("securities", "id,issuer;A,X;B,Y;C,Y")
    assert warned("float_market_cap").startswith("C are classes of companies")


def test_class_shares_that_a_split_has_outdated():
    kit.table("actions", "date,id,type,ratio;2024-03-15,A,split,2")
    assert "class_shares of A date from before a split" in warned("first_of(class_shares, 1)")
    assert "before a split" not in warned("float_shares")


def test_a_float_in_another_table_is_not_silently_left_out():
    kit.table("shares", "id,shares_outstanding;A,1;B,1;C,1")
    kit.table("securities", "id,free_float;A,0.5;B,1;C,1")
    assert "leave out the column 'free_float' of `securities`" in warned("float_market_cap")

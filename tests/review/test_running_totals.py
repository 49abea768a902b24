"""Running totals in formulas."""

import pytest
from kit import EQUAL, chosen, lettered, market, review, values

import indexctl

pytestmark = pytest.mark.usefixtures("desk")


def test_a_missing_value_adds_nothing_and_a_missing_key_comes_last():
    market(lettered(40, 30, 20, 10), sales=[1, None, 2, 4], score=[None, 9, 5, 5])
    assert values("running_sum(sales, by=score)") == [7, None, 2, 6]
    assert values("running_sum(sales, by=[score, sales])") == [7, None, 6, 4]
    assert values("share_before(market_cap, among=market_cap < 40)") == pytest.approx([None, 0, 1 / 2, 5 / 6])


def test_a_large_group_costs_a_small_one_no_digits():
    market(lettered(4, 3, 2, 1), sector=list("XXYY"), sales=[3e18, 1e18, 0.3, 0.1])
    assert values("running_share(sales, within=sector)") == pytest.approx([0.75, 1, 0.75, 1], abs=1e-15)


def test_there_is_no_share_of_a_total_that_is_not_above_zero():
    market(lettered(2, 1), profit=[1, -3])
    assert values("running_share(profit)") == [None, None]
    assert values("running_sum(profit, among=profit > 5)") == [None, None]


@pytest.mark.parametrize("line", [0.5, 0.75, 0.8, 0.97])
def test_share_before_draws_the_line_where_select_does(line):
    market(lettered(50, 25, 15, 7, 3))
    by_select = chosen(f'select = {{ by = "market_cap", cumulative = {line} }}')
    assert chosen(f'keep = "share_before(market_cap) < {line}"') == by_select


def test_an_order_in_quotes_is_refused():
    market(lettered(2, 1))
    with pytest.raises(indexctl.IndexctlError, match="is text, where a number or a condition is needed"):
        review("""keep = "running_sum(close, by='lowest close') < 2" """, EQUAL)


def test_a_users_names_stay_theirs():
    market(lettered(2, 1), running_sum=[5, 7])
    top = 'parameters.share_before = 10\nfields.running_share = "running_sum + share_before"'
    assert values("running_share + running_sum(running_sum)", top=top) == [27, 24]

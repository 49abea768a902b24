"""A top-up to a count, and one that goes on until a condition holds."""

import pytest
from kit import BY_SIZE, EQUAL, MARCH, chosen, lettered, market, methodology, percents, review

import indexctl

pytestmark = pytest.mark.usefixtures("desk")


@pytest.fixture
def six():
    market(lettered(40, 25, 15, 10, 6, 4), sector=list("XYXYXY"), pays=[0, 1, 3, 0, 2, 4])


def first_then(until, keys="", top_up=""):
    return f'select = {{ by = "market_cap", count = 1, {keys} top_up = {{ {top_up} until = "{until}" }} }}'


@pytest.mark.parametrize(
    ("until", "expected"),
    [
        ("sum(market_cap) >= 40", "A"),
        ("sum(market_cap) >= 0.9 * whole", "ABCD"),  # exactly 90%
        ("sum(market_cap) >= 0.91 * whole", "ABCDE"),
        ("sum(market_cap) >= 0.5 * whole and count() >= 3", "ABC"),
        ("market_cap < 12", "ABC"),  # of the next in line
    ],
)
def test_it_stops_once_the_condition_holds(six, until, expected):
    assert chosen('define.whole = "sum(market_cap)"', first_then(until)) == expected


def test_weights_are_those_before_the_step(six):
    assert list(percents(review(BY_SIZE, first_then("sum(weight) >= 0.8"))).values()) == [50, 31.25, 18.75]


def test_each_group_stops_on_its_own(six):
    assert chosen(first_then("sum(market_cap, within=sector) >= 38", 'within = "sector",')) == "ABDF"


def test_it_can_start_from_nobody(six):
    assert chosen('select = { among = "pays > 9", top_up = { by = "pays", until = "sum(pays) >= 7" } }') == "CF"


def test_a_line_that_runs_out_warns_or_fails(six):
    until, payers = "count() >= 6", 'among = "pays > 0",'
    (warning,) = review(first_then(until, top_up=payers), EQUAL).warnings
    assert warning == "The top-up of the step 's1' ran out of securities before `count() >= 6` held."
    assert not review(first_then(until), EQUAL).warnings  # the last in line met it
    with pytest.raises(indexctl.IndexctlError, match="ran out of securities"):
        chosen(first_then(until, 'if_short = "fail",', payers))


@pytest.mark.parametrize(("least", "expected"), [(1, "AB"), (4, "ABCF"), (6, "ABCEF")])
def test_too_few_are_made_up_by_yield_and_more_than_enough_all_stay(six, least, expected):
    top_up = f'{{ to = {least}, among = "pays > 0", by = "pays" }}'
    assert chosen(f'select = {{ among = "market_cap > 20", top_up = {top_up} }}') == expected


@pytest.mark.parametrize("keys", ['by = "pays"', 'to = 2, until = "count() > 1"'])
def test_it_needs_one_goal(six, keys):
    with pytest.raises(indexctl.IndexctlError, match="needs either a count"):
        chosen(f'select = {{ by = "market_cap", count = 1, top_up = {{ {keys} }} }}')


def test_it_is_explained(six, desk):
    methodology(first_then("sum(market_cap) >= 80"), EQUAL)
    desk(f"rebalance --index test --asof {MARCH}")
    said = " ".join(desk(f"explain --index test --asof {MARCH} D").split())
    assert "number 3 in line for 2 vacancies, to fill until sum(market_cap) >= 80" in said

"""Screens, orders, buffers, top-ups and tranches."""

from pathlib import Path

import polars as pl
import pytest
from kit import (
    APRIL,
    EQUAL,
    MARCH,
    MAY,
    chosen,
    edit,
    incumbents,
    lettered,
    market,
    methodology,
    percents,
    prices,
    review,
    table,
)

import indexctl

pytestmark = pytest.mark.usefixtures("desk")
TEN = lettered(*range(100, 0, -10))


def test_missing_scores_sort_last_in_either_direction():
    market(lettered(1, 2, 3, 4), score=[3.0, float("nan"), 1.0, None])
    assert chosen('select = { by = "score", count = 2 }') == "AC"
    assert chosen('select = { by = "lowest score", count = 2 }') == "AC"


@pytest.mark.parametrize("seed", range(3))
def test_ties_go_to_the_larger_market_cap_then_the_lower_id(seed):
    market(lettered(1, 2, 3, 3), score=[9, 5, 5, 5])
    for name in ("prices", "securities", "shares"):
        edit(name, lambda rows: rows.sample(fraction=1, shuffle=True, seed=seed))
    assert chosen('select = { by = "score", count = 2 }') == "AC"


def test_the_last_bits_of_arithmetic_decide_nothing():
    market(lettered(1, 2), score=[0.1 + 0.2, 0.3])
    assert chosen('select = { by = "score", count = 1 }') == "B"
    assert chosen('keep = "score == 0.3"') == "AB"


@pytest.mark.parametrize("test", ["market_cap < 1e9", "market_cap != 7", "market_cap not in [7]"])
def test_a_missing_value_fails_every_comparison_and_is_named(desk, test):
    market(lettered(1, 2))
    table("shares", "id,shares_outstanding;A,1")
    decisions = review(f'keep = "{test}"', EQUAL).decisions
    assert decisions["selected", "step", "outcome"].row(1) == (False, "s1", "missing")
    assert "market cap missing" in desk(f"explain --index test --asof {MARCH} B")


@pytest.mark.parametrize(
    ("test", "expected"),
    [("weapons == false", "B"), ("weapons != true", "B"), ("present(weapons)", "AB"), ("not weapons", "BC")],
)
def test_an_empty_flag_is_missing(test, expected):
    market(lettered(1, 1, 1), weapons=[True, False, None])
    assert chosen(f'keep = "{test}"') == expected


@pytest.mark.parametrize(
    ("test", "warning"),
    [
        ("sector not in ['Finance', 'Energy']", ["No security has the sector 'Finance'. Did you mean 'Financials'?"]),
        ("exchange != 'NYSE'", ["No security has the exchange 'NYSE'. The data have XNAS and XNYS."]),
        ("exchange in ['XNYS', 'XNGS'] and ticker != 'ZZZZZ'", []),
    ],
)
def test_text_that_matches_nothing_is_a_warning(test, warning):
    market(lettered(1, 1, 1), sector=["Financials", "Energy", "Oil"], exchange=["XNYS", "XNAS", "XNYS"])
    assert review(f'keep = "{test}"', EQUAL).warnings == warning


def test_an_older_tranche_survives_a_review_that_picks_nobody():
    market(lettered(1, 2))
    prices({"A": {"2024-03-01": 1, APRIL: 9}, "B": 9})
    steps = ('keep = "close < 5"', 'select = { by = "close", count = 1 }', "tranches = { count = 2 }")
    result = review(*steps, EQUAL, asof=APRIL)
    assert percents(result) == {"A": 100} and "Only older tranches" in result.warnings[0]
    with pytest.raises(indexctl.RulesError):
        chosen(steps[0], 'select = { by = "close", count = 1, if_short = "fail" }', steps[2], asof=APRIL)
    table("ratings", "date,id,score;2024-03-01,A,1;2024-04-01,A,")
    with pytest.raises(indexctl.DataError, match="No security has a 'score'"):
        chosen('keep = "score > 0"', steps[2], asof=APRIL)
    with pytest.raises(indexctl.RulesError, match="at the step 's1': no security is left of A and B"):
        chosen(*steps, asof=MAY)


@pytest.mark.parametrize(("months", "expected"), [("", "BD"), ('schedule.months = ["March"]', "BC")])
def test_a_child_between_its_parents_reviews(months, expected):
    """A parent on the same schedule is rebalanced too; any other only loses those that it has removed."""
    prices({"A": 1, "B": 1, "C": {"2024-03-01": 1, "2024-05-01": 9}, "D": {"2024-03-01": 9, "2024-05-01": 1}})
    table("securities", "date,id,in_bankruptcy;2024-05-02,A,true")
    removal = f'{months}\ncalculation.remove_when = "in_bankruptcy"'
    methodology('keep = "close < 5 and not in_bankruptcy"', EQUAL, top=removal, name="mother")
    options = {"top": 'parents.p.index = "mother"', "asof": "2024-05-10", "off_cycle": True, "out": "out"}
    assert chosen("keep = \"member('p')\"", **options) == expected
    assert not Path("out/mother/2024-05-10-special").exists()


def test_no_security_left_names_the_step_and_who_was_there():
    market(lettered(1, 2))
    with pytest.raises(indexctl.RulesError, match="'s1': no security is left of A and B"):
        chosen('keep = "close > 5"')


@pytest.mark.parametrize(
    ("rule", "expected"),
    [
        ("fraction = 0.29", "AB"),
        ("fraction = 0.3", "ABC"),
        ("drop_last = 0.29", "ABCDEFGH"),
        ("drop_last = 0.7", "ABC"),
        ("places = [9, inf]", "IJ"),
        ("cumulative = 0.5", "ABCD"),  # D has 270 of 550 before it, and straddles the line
        ("cumulative = [0.5, 1]", "EFGHIJ"),
    ],
)
def test_cuts(rule, expected):
    market(TEN)
    assert chosen(f'select = {{ by = "market_cap", {rule} }}') == expected


@pytest.mark.parametrize(
    ("before", "expected"),
    [("ABCF", "ABCF"), ("ABCG", "ABCD"), ("DEF", "ABDE"), ("HIJ", "ABCD")],
    ids=["stays in the buffer", "leaves below it", "entrants come first", "the best fill up"],
)
def test_a_buffer_with_a_fixed_count(before, expected):
    market(TEN)
    rule = 'select = { by = "market_cap", count = 4, buffer = { enter = 2, stay = 6 } }'
    assert chosen(rule, previous=incumbents(before)) == expected


def test_a_buffer_on_a_fraction_lets_the_count_float(desk):
    market(TEN)
    rule = 'select = { by = "market_cap", fraction = 0.2, buffer = { stay = 0.5 } }'
    assert chosen(rule, previous=incumbents("EF")) == "ABE"
    assert "kept by the buffer" in desk(f"explain --index test --asof {MARCH} --previous previous.csv E")


def test_each_group_takes_its_best_and_is_topped_up_to_its_target():
    market(lettered(*[1] * 7), sector=list("XXXXYYY"), grade=[1, 1, 1, 2, 1, 2, 2], quality=[1, 2, 3, 9, 1, None, 4])
    rule = """select = { within = "sector", among = "grade == 1", by = "quality", count = 2, top_up = { to = 3, among = "present(quality)" } }"""  # noqa: E501
    assert chosen(rule) == "BCDEG"


def test_a_short_count_warns_or_fails():
    market(lettered(1, 2))
    assert "only 2 securities for 5 places" in review('select = { by = "close", count = 5 }', EQUAL).warnings[0]
    with pytest.raises(indexctl.RulesError, match="Lower the count to 2"):
        review('select = { by = "close", count = 5, if_short = "fail" }', EQUAL)


def test_a_define_is_fixed_at_its_step_and_a_field_sees_who_is_in_play():
    market(TEN)
    steps = ('define.early = "rank(close)"', 'keep = "close < 55"')
    assert chosen(*steps, 'keep = "early <= 7"') == "FG"
    assert chosen(*steps, 'keep = "late <= 3"', top='fields.late = "rank(close)"') == "FGH"


TRANCHES = ('keep = "not in_older_tranche"', 'select = { by = "close", count = 1 }', "tranches = { count = 2 }", EQUAL)


def test_tranches_overlap_and_a_launch_builds_both(desk):
    prices(lettered(3, 2, 1), first="2024-02-01")
    index = methodology(*TRANCHES)
    held = [indexctl.rebalance(index, asof, out="out").constituents["id", "tranche"].rows() for asof in (MARCH, APRIL)]
    assert held == [[("A", 2), ("B", 1)], [("A", 1), ("B", 2)]]
    assert "held over in the tranche picked 1 review ago" in desk(f"explain --index test --asof {APRIL} B")


def test_a_special_rebalance_ages_no_tranche():
    prices({"A": 3, "B": 2, "C": {"2024-02-01": 1, "2024-04-05": 9}}, first="2024-02-01")
    index = methodology(*TRANCHES)
    indexctl.rebalance(index, MARCH, out="out")
    special = indexctl.rebalance(index, "2024-04-10", out="out", off_cycle=True)
    assert special.constituents["id", "tranche"].rows() == [("A", 2), ("C", 1)]
    assert Path("out/test/2024-04-10-special").is_dir()


def test_a_changed_ticker_is_neither_added_nor_removed_and_keeps_its_buffer():
    prices({"A": {"2024-03-01": 3, "2024-04-10": 1}, "B": 2})
    table("securities", "date,id,ticker;2024-01-01,A,OLD;2024-04-15,A,NEW;2024-01-01,B,BEE")
    index = methodology('select = { by = "close", count = 1, buffer = { stay = 2 } }', EQUAL)
    indexctl.rebalance(index, MARCH, out="out")
    later = indexctl.rebalance(index, APRIL, out="out")
    assert later.constituents["id", "ticker", "status"].rows() == [("A", "NEW", "kept")]
    assert later.changes.is_empty()


def test_nothing_passes_with_a_ticker_to_another_id(desk):
    prices({"A": {"2024-03-01": 10, "2024-04-10": None}, "B": {"2024-04-15": 50}, "C": 1})
    table("securities", "date,id,ticker;2024-01-01,A,TICK;2024-04-15,B,TICK;2024-01-01,C,CEE")
    index = methodology('define.gain = "price_return(months=1)"', 'define.was_in = "incumbent"', EQUAL)
    indexctl.rebalance(index, MARCH, out="out")
    later = indexctl.rebalance(index, APRIL, out="out").decisions
    assert later.filter(pl.col("id") == "B")["gain", "was_in"].row(0) == (None, False)
    assert [desk.json(f"explain --index test --asof {asof} TICK")["id"] for asof in (MARCH, APRIL)] == ["A", "B"]


def test_a_parent_is_reviewed_and_published_with_its_child():
    market(TEN)
    methodology('select = { by = "close", count = 4 }', 'weigh = { by = "close" }', name="mother")
    steps = ("keep = \"member('p') and close < 95\"", "weigh = { by = \"member_weight('p')\" }")
    assert percents(review(*steps, top='parents.p.index = "mother"', out="out")) == {"B": 37.5, "C": 33.33, "D": 29.17}
    assert Path(f"out/mother/{MARCH}/weights.csv").is_file()


def test_only_a_lists_members_in_the_universe_have_weight():
    market(lettered(1, 2, 3))
    table(
        "memberships", "date,index,id,weight;2024-01-01,L,C,1;2024-03-01,L,A,.1;2024-03-01,L,B,.3;2024-03-01,L,GONE,.6"
    )
    result = review("keep = \"member_weight('L') >= 0.25\"", "weigh = { by = \"member_weight('L')\" }", asof=MAY)
    assert percents(result) == {"A": 25, "B": 75}


def test_missing_inputs_stop_a_run_unless_proxies_stand_in(desk):
    market(lettered(1, 2, 3))
    methodology('keep = "close > 1"', EQUAL, name="open-list")
    top = 'inputs.secret.proxy = "-close"\nparents.LICENSED.proxy = "open-list"'
    methodology("keep = \"member('LICENSED')\"", 'select = { by = "secret", count = 1 }', EQUAL, top=top)
    refusal = desk(f"rebalance --index test --asof {MARCH}", code=3)
    assert all(word in refusal for word in ("'secret'", "'LICENSED'", "--proxies"))
    assert "PROXIES stand in for LICENSED and secret" in desk(f"rebalance --index test --asof {MARCH} --proxies")
    folder = Path(f"out/test/{MARCH}")
    assert pl.read_parquet(folder / "weights.parquet")["id"].to_list() == ["B"]
    assert all("secret" in (folder / name).read_text() for name in ("report.html", "report.md", "manifest.json"))
    assert not Path("out/open-list").exists()


def test_a_real_input_wins_over_its_proxy():
    market(lettered(1, 2), secret=[1, 2])
    result = review('select = { by = "secret", count = 1 }', EQUAL, top='inputs.secret.proxy = "-close"', proxies=True)
    assert (percents(result), result.proxies) == ({"B": 100}, {})

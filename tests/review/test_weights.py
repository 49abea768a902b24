"""Weighing, tiers and every method of capping."""

import re
from pathlib import Path

import numpy as np
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st
from kit import BY_SIZE, EQUAL, MARCH, incumbents, lettered, market, methodology, percents, prices, review

import indexctl
from indexctl.review import capping

in_a_folder = pytest.mark.usefixtures("desk")


def limited(sizes, *steps, **columns):
    market(lettered(*sizes), **columns)
    return list(percents(review(BY_SIZE, *steps)).values())


@in_a_folder
@pytest.mark.parametrize(
    ("sizes", "cap", "expected"),
    [
        ([50, 25, 15, 7, 3], 0.21, [21, 21, 21, 21, 16]),
        ([70, 20, 10], 0.5, [50, 33.33, 16.67]),
        ([7, 2, 1, 1], 0.25, [25] * 4),
    ],
)
def test_capping_in_proportion(sizes, cap, expected):
    assert limited(sizes, f"cap = {{ max = {cap} }}") == expected


@in_a_folder
@pytest.mark.parametrize("order", [1, -1])
def test_name_and_sector_caps_hold_together_in_any_order(order):
    caps = ", ".join(["{ max = 0.3 }", '{ group = "sector", max = 0.4 }'][::order])
    assert limited([30, 30, 25, 10, 5], f"cap = [{caps}]", sector=list("XXYZZ")) == [20, 20, 30, 20, 10]


@in_a_folder
def test_the_excess_is_shared_evenly_inside_a_group():
    step = 'cap = { max = 0.3, within = "sector", spread = "evenly" }'
    assert limited([40, 28, 2, 30], step, sector=list("XXXY")) == [30, 30, 10, 30]


@in_a_folder
def test_merged_sectors_share_one_cap_and_those_without_a_sector_another():
    step = """cap = { group = "'F' if sector == 'R' else sector", max = 0.4 }"""
    assert limited([30, 30, 15, 15, 10], step, sector=["F", "R", None, None, "T"]) == [20, 20, 20, 20, 20]


@in_a_folder
def test_a_volume_factor_drops_newcomers_once_and_then_caps(desk):
    prices(lettered(1, 1, 1, 1), volume={"A": 10, "B": 10, "C": 1000, "D": 1000})
    steps = (EQUAL, 'keep = "incumbent or adv / weight > 50"', 'cap = { max = "adv / 100" }')
    result = review(*steps, top='fields.adv = "average(traded_value, months=1)"', previous=incumbents("A"))
    assert percents(result) == {"A": 10, "C": 45, "D": 45}
    told = desk(f"explain --index test --asof {MARCH} --previous previous.csv A")
    assert "cut from 33.3333% to 10% (-2333.33 bp) by the 10% limit" in told


@in_a_folder
def test_the_last_large_holding_is_trimmed_and_none_below_passes_the_line():
    step = "concentration = { large = 0.2, max_total = 0.4 }"
    assert limited([30, 28, 19, 13, 10], step) == [30, 20, 20, 16.96, 13.04]


@in_a_folder
def test_of_equal_large_holdings_the_higher_id_is_trimmed():
    assert limited([30, 30, 10, 10, 10, 10], "concentration = { large = 0.2, max_total = 0.4 }")[:3] == [30, 20, 12.5]


@in_a_folder
def test_classes_of_one_issuer_are_one_holding():
    step = 'concentration = { group = "issuer", large = 0.2, max_total = 0.4 }'
    assert limited([35, 15, 10, 10, 10, 10, 10], step, issuer=list("PQQRSTU"))[:4] == [35, 12, 8, 11.25]


@in_a_folder
@pytest.mark.parametrize(
    ("sizes", "expected"),
    [([24, *[4] * 19], [20, 4.21]), ([10] * 5 + [2.5] * 20, [8, 3]), ([23, *[3.85] * 20], [23, 3.85])],
    ids=["24 becomes 20", "50 becomes 40", "neither"],
)
def test_resetting_single_and_summed_weights(sizes, expected):
    step = "concentration = { single = { at = 0.24, to = 0.2 }, large = 0.05, total = { at = 0.5, to = 0.4 } }"
    weights = limited(sizes, step)
    assert [weights[0], weights[-1]] == expected


QUINTILES = 'tiers = { by = "close", seats = 2, weights = [3, 1], limits = [{ group = "sector", max = %s }] }'


@in_a_folder
def test_one_that_breaks_a_limit_is_demoted_and_failing_the_last_tier_gives_way(desk):
    market(lettered(9, 8, 7, 6, 5, 4), sector=list("XXXYZZ"))
    assert percents(review(QUINTILES % 0.5)) == {"A": 37.5, "B": 12.5, "D": 37.5, "E": 12.5}
    assert "demoted from tier 1 by the 50% limit on X" in desk(f"explain --index test --asof {MARCH} B")
    assert "found no seat" in desk(f"explain --index test --asof {MARCH} C")


@in_a_folder
@pytest.mark.parametrize(
    ("sizes", "step", "words"),
    [
        ([3, 2, 1], "cap = { max = 0.1 }", "3 holdings at 10% each can hold only 30%.* at least 33.34%"),
        ([3, 2, 1], "concentration = { large = 0.1, max_total = 0.4 }", "`max_total` must be at least 100%"),
        ([3, 2, 1], "concentration = { large = 0.1, total = { at = 0.5, to = 0.4 } }", "never settle"),
        ([4, 3, 2, 1], 'cap = [{ max = 0.3 }, { group = "close > 1", max = 0.6 }]', r"not together.*1\.11\d times"),
        ([3, 2, 1], QUINTILES % 1, "only 3 securities can take the 4 seats. Set `seats` to 1"),
        ([4, 3, 2, 1], QUINTILES % 0.9, "1 seat of tier 2 cannot be filled.* by 10 percentage points"),
    ],
)
def test_rules_that_cannot_be_met_give_a_setting_that_works(desk, sizes, step, words):
    market(lettered(*sizes), sector=["X"] * len(sizes))
    methodology(BY_SIZE, step)
    assert re.search(words, desk(f"rebalance --index test --asof {MARCH}", code=4))
    assert not Path("out").exists()


@in_a_folder
@pytest.mark.parametrize(("bad", "shown"), [(0, "0"), (-1, "-1"), (None, "missing")])
def test_a_weighting_value_must_be_positive(bad, shown):
    market(lettered(1, 1, 1, 1), score=[70, 30, bad, bad])
    with pytest.raises(indexctl.RulesError, match=rf"'s1': `score` must be above zero.* C \({shown}\) and D"):
        review('weigh = { by = "score" }', "cap = { max = 0.4 }")


@in_a_folder
def test_a_limit_that_a_later_step_breaks():
    market(lettered(50, 30, 20))
    steps = ("cap = { max = 0.4 }\n%s", 'keep = "close > 25"')
    assert "break the limit of 's2'" in review(BY_SIZE, steps[0] % "", steps[1]).warnings[0]
    assert not review(BY_SIZE, steps[0] % "final = false", steps[1]).warnings
    with pytest.raises(indexctl.RulesError, match=r"A at 52\.63"):
        review(BY_SIZE, steps[0] % "final = true", steps[1])


weightings = st.lists(st.floats(0.01, 100), min_size=2, max_size=60).map(lambda sizes: np.array(sizes) / sum(sizes))


def assert_whole(weights):
    assert weights.min() > 0
    assert weights.sum() == pytest.approx(1, abs=1e-12)


@given(weightings, st.floats(1, 4), st.booleans())
def test_a_cap_holds_and_treats_the_uncapped_alike(weights, slack, evenly):
    limit = slack / len(weights)
    capped = capping.cap(weights, np.full(len(weights), limit), evenly=evenly)
    assert_whole(capped)
    assert capped.max() <= limit
    change = (capped - weights if evenly else capped / weights)[capped < limit]
    assert change == pytest.approx(np.repeat(change[:1], len(change)))


@given(weightings, st.integers(0, 99), st.floats(1.05, 3))
def test_caps_that_hold_together_do_not_depend_on_their_order(weights, seed, slack):
    random, size = np.random.default_rng(seed), len(weights)
    groupings = [np.arange(size), *(np.unique(random.integers(0, 4, size), return_inverse=True)[1] for _ in range(2))]
    limits = [capping.GroupLimit(groups, slack * np.bincount(groups) / size) for groups in groupings]
    capped = capping.cap_together(weights, limits)
    assert_whole(capped)
    assert all((limit.totals(capped) <= limit.limits + 1e-12).all() for limit in limits)
    assert capping.cap_together(weights, limits[::-1]) == pytest.approx(capped, abs=1e-10)


skewed = st.lists(st.floats(1, 3), min_size=30, max_size=60).map(lambda x: np.power(x, 6) / np.power(x, 6).sum())


@given(skewed)
def test_trimming_meets_its_limit_and_raises_no_large_weight(weights):
    trimmed = capping.trim_large(weights, np.arange(len(weights)), 0.05, 0.4)
    assert_whole(trimmed)
    large = trimmed > 0.05 + 1e-12
    assert trimmed[large].sum() <= 0.4 + 1e-12
    assert (trimmed[large] == weights[large]).all()


@given(skewed)
def test_after_resetting_neither_rule_applies(weights):
    try:
        scaled = capping.scale_large(weights, 0.05, capping.Trigger(0.5, 0.4), capping.Trigger(0.24, 0.2))
    except capping.UnmetError:
        assume(False)
    assert_whole(scaled)
    assert scaled.max() < 0.24
    assert scaled[scaled >= 0.05].sum() < 0.5


@in_a_folder
@pytest.mark.parametrize("seed", range(8))
def test_any_review_sums_to_one_holds_its_limits_and_decides_each_security_once(seed):
    random = np.random.default_rng(seed)
    sizes = lettered(*random.lognormal(3, 1, 26).tolist())
    market(sizes, sector=list("WXYZ" * 7)[:26], score=np.where(random.random(26) < 0.1, np.nan, random.random(26)))
    result = review(
        'select = { by = "score", within = "sector", count = 5 }',
        'tiers = { by = "score", seats = 6, weights = [3, 2, 1], limits = [{ group = "sector", max = 0.4 }] }',
        'weigh = { by = "weight * market_cap" }',
        'cap = [{ max = 0.1 }, { group = "sector", max = 0.35 }]',
    )
    held = result.constituents.join(result.weights, on="id")
    assert_whole(held["weight"].to_numpy())
    assert held["weight"].max() <= 0.1 + 1e-12
    assert max(group["weight"].sum() for group in held.partition_by("sector")) <= 0.35 + 1e-12
    assert result.decisions["id"].to_list() == list(sizes)
    assert result.decisions["step"].null_count() == 0
    assert set(result.decisions.filter("selected")["id"]) == set(held["id"])

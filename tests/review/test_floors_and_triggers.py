"""A floor beside a cap, a cap with a trigger, and concentration rules that keep the order by weight."""

from pathlib import Path

import numpy as np
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st
from kit import BY_SIZE, MARCH, lettered, market, methodology, percents, prices, review, table

import indexctl
from indexctl.review import capping

in_a_folder = pytest.mark.usefixtures("desk")
SIZES = st.lists(st.floats(1, 1000), min_size=2, max_size=40).map(lambda sizes: np.array(sizes) / sum(sizes))
ISSUER_CAP = 'cap = { group = "issuer", max = 0.2, when_above = 0.24 }'


def limited(sizes, *steps, **columns):
    market(lettered(*sizes), **columns)
    return list(percents(review(BY_SIZE, *steps)).values())


def published(desk, sizes, *steps, **columns):
    """The report, and a function that explains a security."""
    market(lettered(*sizes), **columns)
    methodology(BY_SIZE, *steps)
    desk(f"rebalance --index test --asof {MARCH}")
    report = Path(f"out/test/{MARCH}/report.md").read_text(encoding="utf-8")
    return report, lambda name: " ".join(desk(f"explain --index test --asof {MARCH} {name}").split())


@in_a_folder
@pytest.mark.parametrize(
    ("sizes", "keys", "expected"),
    [
        ([60, 25, 10, 4, 1], "min = 0.05, max = 0.4", [40, 35.26, 14.10, 5.64, 5]),
        ([60, 25, 10, 4, 1], 'min = 0.07, max = 0.4, spread = "evenly"', [40, 29.67, 14.67, 8.67, 7]),
        ([60, 30, 9, 1], "min = 0.1", [53.33, 26.67, 10, 10]),
        ([41, 39, 19, 1], "min = 0.15, max = 0.4", [35.2, 33.48, 16.31, 15]),  # the floor takes A off its cap
        ([60, 30, 9, 1], "min = 0.25, max = 0.25", [25] * 4),
        ([60, 30, 9, 1], "min = 0.25", [25] * 4),
        ([60, 30, 9, 1], "min = \"0.1 if id == 'D' else 0\"", [54.55, 27.27, 8.18, 10]),
        ([60, 20, 19, 1], 'min = 0.05, within = "sector"', [60, 20, 15, 5]),
        ([60, 20, 15, 5], 'min = 0.4, group = "sector"', [45, 15, 30, 10]),
    ],
)
def test_floors(sizes, keys, expected):
    assert limited(sizes, f"cap = {{ {keys} }}", sector=list("XXYYY")[: len(sizes)]) == expected


@in_a_folder
@pytest.mark.parametrize("order", [1, -1])
def test_a_floor_holds_together_with_a_sector_cap(order):
    caps = ", ".join(["{ min = 0.1 }", '{ group = "sector", max = 0.6 }'][::order])
    assert limited([70, 10, 15, 5], f"cap = [{caps}]", sector=list("XXYY")) == [50, 10, 30, 10]


@given(SIZES, st.floats(0, 1), st.floats(1, 5), st.booleans())
def test_bounds_hold_and_the_free_weights_move_as_one(weights, low, high, evenly):
    floors, limits = np.full(len(weights), low / len(weights)), np.full(len(weights), high / len(weights))
    held = capping.hold_between(weights, floors, limits, 1.0, evenly=evenly)
    assert held.sum() == pytest.approx(1, abs=1e-12)
    free = (held > floors + 1e-12) & (held < limits - 1e-12)
    assume(free.any())
    moved = weights + (held - weights)[free][0] if evenly else weights * (held / weights)[free][0]
    assert held == pytest.approx(np.clip(moved, floors, limits), abs=1e-12)


@in_a_folder
@pytest.mark.parametrize(
    ("sizes", "expected"),
    [
        ([15, 10, 22, 18, 14, 11, 10], [12, 8, 20, 20, 16, 12.57, 11.43]),  # the two classes sum to 25%
        ([14, 10, 22, 18, 14, 12, 10], [14, 10, 22, 18, 14, 12, 10]),  # 24% is not above 24%
    ],
)
def test_the_24_percent_issuer_cap(sizes, expected):
    assert limited(sizes, ISSUER_CAP, issuer=list("AACDEFG")) == expected


@in_a_folder
@pytest.mark.parametrize(
    ("keys", "expected"),
    [
        ("large = 0.15, trigger = 0.6, target = 0.48", [32, 16, 15, 14.23, 11.38, 11.38]),
        ("large = 0.15, trigger = 0.61, target = 0.48", [40, 20, 14, 10, 8, 8]),
        ("large = 0.2, trigger = 0.5, target = 0.3", [40, 20, 14, 10, 8, 8]),  # B is not above 20%
        ("large = 0.15, target = 0.48, ceiling = 0.13", [32, 16, 13, 13, 13, 13]),
        ("large = 0.15, trigger = 0.6, target = 0.435", [29, 14.5, 14.5, 14.5, 13.75, 13.75]),  # B is the ceiling
        ("large = 0.15, trigger = 0.6, target = 0.42, floor = 0.15", [28, 15, 15, 15, 13.5, 13.5]),
        ("largest = 2, trigger = 0.6, target = 0.48", [32, 16, 16, 13.85, 11.08, 11.08]),
        ('largest = 1, target = 0.3, group = "issuer"', [20, 10, 24.5, 17.5, 14, 14]),
    ],
)
def test_concentration_with_a_target(keys, expected):
    assert limited([40, 20, 14, 10, 8, 8], f"concentration = {{ {keys} }}", issuer=list("AACDEF")) == expected


@given(SIZES, st.integers(1, 5), st.floats(0.5, 0.99), st.floats(0.01, 1))
def test_a_target_keeps_the_order_by_weight(weights, count, cut, ceiling):
    weights = np.sort(weights)[::-1]
    large = np.arange(len(weights)) < count
    target = weights[large].sum() * cut
    ceiling_in_force = min(ceiling, weights[large].min() * cut)
    assume((~large).sum() * ceiling_in_force >= 1 - target)
    scaled = capping.scale_in_order(weights, large, target, ceiling, 0.0)
    assert (scaled.sum(), scaled[large].sum()) == pytest.approx((1, target), abs=1e-12)
    assert (np.diff(scaled) <= 1e-15).all()
    assert scaled[~large].max() <= ceiling


@in_a_folder
def test_the_total_rule_warns_only_when_it_inverts_the_order():
    market(lettered(40, 20, 18, 12, 10))
    (warning,) = review(BY_SIZE, "concentration = { large = 0.2, total = { at = 0.6, to = 0.56 } }").warnings
    assert "inverts the order by weight: C goes from 18% to 19.8%, past B, which goes from 20% to 18.67%" in warning
    assert not review(BY_SIZE, "concentration = { large = 0.2, total = { at = 0.6, to = 0.59 } }").warnings


@in_a_folder
@pytest.mark.parametrize(
    ("step", "message"),
    [
        ("cap = { min = 0.3 }", "4 holdings at 30% each need 120%, and there is only 100%. `min` must be at most 25%"),
        ('cap = { min = 0.2, max = "weight * 1.5" }', "for D, `min` is 20% and `max` only 15%"),
        ('cap = [{ min = 0.2 }, { group = "sector", max = 0.5 }]', "each `min` is divided by it"),
        ("cap = { min = 0.5, max = 0.4 }", "`min` is above `max`"),
        ('cap = { group = "sector" }', "`max` is missing"),
        ("cap = { max = 0.4, when_above = 0.3 }", "`when_above` is below `max`"),
        ("cap = { max = 0.4, min = 0.1, when_above = 0.5 }", "stands alone"),
        ("concentration = { largest = 2, target = 0.4 }", "the other 2 must hold 60% .* That takes 4 of them"),
        ("concentration = { largest = 9, target = 0.4 }", "the other 0 must hold 60%"),
        ("concentration = { large = 0.2, trigger = 0.3, target = 0.4 }", "`target` is above `trigger`"),
        ("concentration = { large = 0.2, target = 0.4, ceiling = 0.3 }", "`ceiling` is above `large`"),
        ("concentration = { largest = 2, target = 0.4, floor = 0.1 }", "Use `large`, or remove it"),
        ("concentration = { large = 0.2, max_total = 0.4, ceiling = 0.1 }", "`ceiling` works only with `target`"),
        ("concentration = { large = 0.2, largest = 2, target = 0.4 }", "either `large`, a weight, or `largest`"),
    ],
)
def test_what_cannot_work_is_refused(step, message):
    with pytest.raises(indexctl.IndexctlError, match=message):
        limited([40, 30, 20, 10], step, sector=list("XXXY"))


@in_a_folder
def test_a_later_step_that_breaks_a_final_floor_stops_the_review():
    with pytest.raises(indexctl.IndexctlError, match="break the limit of 's2': C at 10%, against 20%"):
        limited([60, 30, 10], "cap = { min = 0.2 }\nfinal = true", BY_SIZE)


def test_a_floor_is_reported_and_explained(desk):
    report, explain = published(desk, [60, 25, 10, 4, 1], "cap = { min = 0.05, max = 0.4 }")
    assert "| Each security at least 5% | E | 5.000% | 5.000% | 0.000% |" in report
    assert "raised from 1% to 5% (+400.00 bp) by the 5% floor on its own weight" in explain("E")


def test_a_trigger_is_reported_and_explained(desk):
    report, explain = published(desk, [15, 10, 22, 18, 14, 11, 10], ISSUER_CAP, issuer=list("AACDEFG"))
    assert "Each issuer at most 24% (capped at 20%, as A weighed 25%, above 24%)" in report
    assert "by the 20% limit on C; A weighed 25%, above 24%" in explain("C")


def test_a_target_is_reported_and_explained(desk):
    steps = ("concentration = { large = 0.15, trigger = 0.6, target = 0.48 }",)
    steps += ("concentration = { largest = 3, trigger = 0.7, target = 0.6 }",)
    report, explain = published(desk, [40, 20, 14, 10, 8, 8], *steps)
    assert "The weights above 15% sum to under 60% (scaled from 60% to 48%) | 2 such" in report
    assert "The 3 largest weights sum to under 70% (not triggered) | 3 such | 70.000% | 63.000%" in report
    assert "by the 48% target for the weights above 15%" in explain("A")
    assert "held at the 15% ceiling on the others" in explain("C")
    assert "the 3 largest weights summed to 63%, under the trigger of 70%" in explain("C")


@in_a_folder
@pytest.mark.parametrize(("close", "fires"), [(25, False), (26, True)])
def test_a_trigger_decides_a_cap_check_too(close, fires):
    market(lettered(20, 20, 20, 20, 20))
    prices({**lettered(20, 20, 20, 20, 20), "A": {"2024-03-01": 20, "2024-04-10": close}})
    recap = 'calculation.recap = { day = "every trading day", steps = "s2" }'
    methodology(BY_SIZE, "cap = { max = 0.2, when_above = 0.24 }", top=recap)
    events = indexctl.backtest("test", MARCH, "2024-04-15").events
    assert ("cap_check" in events["cause"]) == fires


@in_a_folder
@pytest.mark.parametrize(
    ("largest", "asof", "expected"),
    [
        ([15, 15], "2024-02-29", [10, 10]),  # one issuer at 30%
        ([12, 12], "2024-02-29", [12, 12]),
        ([16, 4], "2024-02-29", [16, 4]),
        ([16, 4], "2024-11-29", [14, 4 * 86 / 84]),  # only December limits a security
        ([12, 12, 10, 4, 4], "2024-11-29", [11, 11, 55 / 6, 11 / 3, 11 / 3]),  # the five go from 42% to 38.5%
    ],
)
def test_the_shipped_nasdaq_100_by_hand(largest, asof, expected):
    sizes = [*largest, *[2] * ((100 - sum(largest)) // 2)]
    ids = [f"S{at:02}" for at in range(len(sizes))]
    prices(dict(zip(ids, sizes, strict=True)), first="2024-02-01", last="2024-11-29")
    table("shares", "id,shares_outstanding;" + ";".join(f"{each},1" for each in ids))
    table("securities", "id,issuer;S00,S01;" + ";".join(f"{each},{each}" for each in ids[1:]))
    table("memberships", "index,id;" + ";".join(f"{name},{each}" for name in ("NDX", "NDX_ANNOUNCED") for each in ids))
    weights = indexctl.rebalance("nasdaq-100", asof).weights.sort("id")["weight"]
    assert list(weights.head(len(largest)) * 100) == pytest.approx(expected)

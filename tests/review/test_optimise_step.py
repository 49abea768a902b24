"""The step `optimise`, as a user meets it."""

import re
import shutil
from dataclasses import replace
from datetime import date
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from kit import (
    APRIL,
    BY_SIZE,
    MARCH,
    MAY,
    ROOT,
    day,
    finish,
    incumbents,
    lettered,
    manifest,
    market,
    methodology,
    percents,
    prices,
    process,
    review,
    table,
    tree,
)

import indexctl
from indexctl.market.calendar import Calendar
from indexctl.review.optimiser import step

pytestmark = pytest.mark.usefixtures("desk")

CAP = 'name = "Cap", max = 0.4'
LEAST_VARIANCE = 'objective = "least variance", risk = { days = 20, min_specific_risk = 1e-6 }'
AGAINST_ALL = 'objective = "nearest weights", benchmark = { parent = "ALL", by = "market_cap" }'


def optimise(*limits, keys='objective = "nearest weights"'):
    return f"optimise = {{ {keys}, limit = [{', '.join(f'{{ {limit} }}' for limit in limits)}] }}"


def four():
    market(lettered(40, 30, 20, 10), sector=["Oil", "Tech", "Tech", None], carbon=[100, 20, 10, 0])
    table("memberships", "index,id;ALL,A;ALL,B;ALL,C;ALL,D")


def unrelated_pair():
    """Over the 20 days to the end of March, A's volatility is 10% and B's 20%, with no correlation. C is new."""
    days = Calendar("XNYS").between(date(2024, 2, 29), day(MARCH))
    daily = np.sqrt(19 / 20 / 252)
    returns = {"A": np.resize([1, -1], 20) * 0.1 * daily, "B": np.resize([1, 1, -1, -1], 20) * 0.2 * daily}
    closes = {name: dict(zip(map(str, days), np.cumprod([100, *(1 + r)]), strict=True)) for name, r in returns.items()}
    prices(closes | {"C": {"2024-03-25": 10}}, first="2024-01-02")
    table("shares", "id,shares_outstanding;A,1;B,1;C,1")
    table("memberships", "index,id;ALL,A;ALL,B;ALL,C")


def test_two_unrelated_stocks_get_80_and_20(desk):
    unrelated_pair()
    result = review(optimise(keys=LEAST_VARIANCE))
    assert result.weights["weight"].to_list() == pytest.approx([0.8, 0.2], abs=1e-9)
    assert desk.json(f"rebalance --index test --asof {MARCH}")["optimisations"][0]["volatility"] == pytest.approx(
        np.sqrt(0.008)
    )
    assert "the risk model cannot cover it" in desk(f"explain --index test --asof {MARCH} C")


def test_the_highest_score_uses_up_its_tracking_error():
    unrelated_pair()
    keys = """objective = "highest score", score = "1 if id == 'B' else 0", risk = { days = 20 }"""
    keys += ', benchmark = { parent = "ALL", by = "1" }'
    result = review(optimise('name = "Risk", tracking_error = 0.02', keys=keys))
    # C is not in the benchmark, which is 50/50. A move of x from A to B has a variance of x² (0.0125 + 0.0425).
    assert result.weights["weight"][0] == pytest.approx(0.5 + 0.02 / np.sqrt(0.055), abs=1e-7)


def test_the_nearest_weights_under_a_cap_and_how_they_are_shown(desk):
    market(lettered(50, 30, 20))
    assert percents(review(BY_SIZE, optimise(CAP))) == {"A": 40, "B": 35, "C": 25}
    shown = [desk(f"rebalance --index test --asof {MARCH}")]
    shown += [Path(f"out/test/{MARCH}/report.{kind}").read_text() for kind in ("md", "html")]
    assert all("A 40.000% (max 40.000%)" in each and "122 bp a point" in each for each in shown)
    # The distance is √1.5 times the excess over the cap.
    (limit,) = manifest(f"out/test/{MARCH}")["optimisations"][0]["limits"]
    assert (limit["binds"], limit["cost"]) == (["A"], pytest.approx(np.sqrt(1.5), abs=1e-5))
    assert "weight 40%, at its cap under 'Cap'" in desk(f"explain --index test --asof {MARCH} A")
    assert "Cap: each security's weight at most 40%" in desk("show test")


def test_turnover_is_raised_in_steps_until_the_cap_can_be_met():
    market(lettered(50, 30, 20))
    limits = optimise('name = "Cap", max = 0.7', 'name = "Turnover", turnover = 0.1, relax = { by = 0.05 }')
    result = review(BY_SIZE, limits, previous=incumbents("A"))
    assert percents(result) == {"A": 70, "B": 20, "C": 10}
    assert "'Turnover' was raised from 10% to 30%" in result.warnings[0]
    assert percents(review(BY_SIZE, limits)) == {"A": 50, "B": 30, "C": 20}  # a launch


def test_limits_in_conflict_are_named_and_nothing_is_published(desk):
    market(lettered(50, 30, 20))
    Path("held.csv").write_text("id,weight\nA,1\n")
    limits = 'name = "Cap", max = 0.7', 'name = "Turnover", turnover = 0.1', 'name = "Idle", max = 0.9'
    methodology(BY_SIZE, optimise(*limits))
    said = desk(f"rebalance --index test --asof {MARCH} --previous held.csv", code=4)
    assert "'Cap' and 'Turnover' cannot hold together" in said
    assert "from 10% to 30%" in said
    assert not tree("out")


@pytest.mark.parametrize(
    ("limit", "weights"),
    [
        ('relative = "ratio", max = 1.7', [50, 33.33, 16.67]),
        ('relative = "difference", max = 0.15', [45, 35, 20]),
        ('max = "benchmark_weight + 0.15"', [45, 35, 20]),
        (
            """group = "sector", relative = "difference", min = -0.2, max = 0.2, unless = "sector == 'Oil'" """,
            [43.33, 26.67, 30],
        ),
        ('group = "sector", relative = "difference", max = 0.1, relax = { by = 0.05 }', [43.33, 26.67, 30]),
        ("""average = "sector == 'Tech'", relative = "difference", max = 0.2""", [43.33, 26.67, 30]),
        ('average = "carbon", relative = "ratio", max = 0.25', [43.33, 33.33, 23.33]),  # of 48
        ("least_holding = 0.2", [58.33, 41.67]),
    ],
)
def test_limits_against_a_benchmark_that_keeps_what_was_screened_out(limit, weights):
    four()
    result = review('keep = "carbon < 50"', BY_SIZE, optimise(f'name = "L", {limit}', keys=AGAINST_ALL))
    assert list(percents(result).values()) == weights


@pytest.mark.parametrize(
    ("limit", "message"),
    [
        ('average = "carbon if carbon > 0 else missing", max = 50', "which is missing for D"),
        ('average = "carbon", max = "carbon"', "must be one number for the whole index"),
        ('group = "sector", max = "benchmark_weight * 2"', "varies inside Tech"),
        ('average = "0 - carbon", relative = "ratio", max = 0.5', "must be above zero"),
    ],
)
def test_limits_that_the_data_leave_unclear(limit, message):
    four()
    with pytest.raises(indexctl.RulesError, match=message):
        review(BY_SIZE, optimise(f'name = "L", {limit}', keys=AGAINST_ALL))


@pytest.mark.parametrize(
    ("steps", "message"),
    [
        ([optimise(CAP)], "before any step sets weights"),
        ([BY_SIZE, optimise('name = "L", max = 5')], "Write 5% as 0.05"),
        ([BY_SIZE, optimise('name = "L"')], "limits nothing"),
        ([BY_SIZE, optimise(CAP, CAP)], "two limits are named"),
        ([BY_SIZE, optimise('name = "L", turnover = 0.1, max = 0.5')], "does not go with"),
        ([BY_SIZE, optimise('name = "L", relative = "ratio", max = 2')], "Add `benchmark`"),
        ([BY_SIZE, optimise('name = "L", max = "benchmark_weight"')], "known only in and after"),
        ([optimise(keys='objective = "highest score", score = "carbon"')], "Add a limit with `tracking_error`"),
    ],
)
def test_mistakes_in_the_step(steps, message):
    four()
    with pytest.raises(indexctl.MethodologyError, match=message):
        review(*steps)


def test_it_is_no_cap_check():
    four()
    with pytest.raises(indexctl.MethodologyError, match="cannot run between reviews"):
        review(BY_SIZE, optimise(CAP), top='calculation.recap.steps = "s2"')


def test_a_later_step_is_held_to_a_final_limit():
    four()
    limit = optimise('name = "Carbon", average = "carbon", max = 30')
    assert "Carbon at 48, against 30" in review(BY_SIZE, limit, BY_SIZE).warnings[0]
    with pytest.raises(indexctl.RulesError, match="later steps break"):
        review(BY_SIZE, f"{limit}\nfinal = true", BY_SIZE)


def test_the_committee_keeps_one_at_the_least_holding():
    four()
    Path("data/overrides.csv").write_text(f"date,index,id,action,reason\n{MARCH},test,D,include,asked for\n")
    assert percents(review(BY_SIZE, optimise('name = "L", least_holding = 0.16'))) == lettered(38, 28, 18, 16)


@pytest.mark.parametrize(("noise", "code"), [(4e-8, 0), (4e-6, 1)])
def test_another_machines_last_digits_are_no_difference(desk, monkeypatch, noise, code):
    market(lettered(5000, 3000, 2000, 1))
    methodology(BY_SIZE, optimise('name = "Cap", max = 0.49'))
    desk(f"run --launch --asof {MARCH}")
    desk(f"run --asof {APRIL}")
    desk(f"backtest --index test --from {MARCH} --to {MAY} --no-report")
    solve = step.solve

    def elsewhere(problem):
        solution = solve(problem)
        return replace(solution, weights=solution.weights + np.array([0, 0, -noise, noise]))

    monkeypatch.setattr(step, "solve", elsewhere)
    desk("verify --golden out", code)
    desk("verify --golden backtests", code)
    desk(f"rebalance --index test --asof {APRIL}", 5 if code else 0)
    # A decision that changes no weight still has `run` make the review again.
    Path("data/overrides.csv").write_text(f"date,index,id,action,reason\n{APRIL},test,A,include,asked for\n")
    desk(f"run --asof {APRIL}", 5 if code else 0)
    if not code:
        desk('restate --index test --reason "a check"')
        assert not Path("out/test/superseded").exists()
        desk(f"run --asof {MAY}")


def test_nightly_runs_follow_the_carbon_path_of_a_backtest(desk, sample):
    Path("data").symlink_to(sample)
    desk("run --launch --index paris-aligned --asof 2023-10-31")
    for asof in ("2024-04-29", "2024-04-30", "2024-06-03"):
        desk(f"run --asof {asof}")
    desk("backtest --index paris-aligned --from 2023-10-31 --to 2024-06-03 --no-report")
    nightly, backtest = tree("out/paris-aligned"), tree("backtests/paris-aligned")
    for name in ("2024-04-30/weights.csv", "2024-04-30/memory.parquet", "levels.csv"):
        assert nightly[name] == backtest[name]
    first, second = (
        pl.read_parquet(f"out/paris-aligned/{folder}/memory.parquet")["number"].item()
        for folder in ("2023-10-31", "2024-04-30")
    )
    assert second == pytest.approx(first * np.sqrt(0.93))


def test_the_same_bytes_from_any_threads_order_of_rows_or_interface(sample):
    shutil.copytree(sample, "shuffled")
    for path in Path("shuffled").rglob("*.parquet"):
        metadata = {key: value for key, value in pl.read_parquet_metadata(path).items() if key != "ARROW:schema"}
        pl.read_parquet(path).sample(fraction=1, shuffle=True, seed=1).write_parquet(path, metadata=metadata)
    runs = {"one": (sample, "1"), "four": (sample, "4"), "mixed": ("shuffled", "4")}
    for out, (data, threads) in runs.items():
        pools = dict.fromkeys(("POLARS_MAX_THREADS", "OPENBLAS_NUM_THREADS", "RAYON_NUM_THREADS"), threads)
        finish(process(f"rebalance --index minimum-variance --asof {APRIL} --data {data} --out {out}", **pools))
    indexctl.rebalance("minimum-variance", APRIL, data=sample, out="api")
    assert tree("one") == tree("four") == tree("mixed") == tree("api") != {}


def test_the_manuals_example_halves_the_carbon(sample):
    example = re.findall(r"```toml\n(.*?)```", (ROOT / "docs/optimiser.md").read_text(encoding="utf-8"), re.DOTALL)[0]
    result = review(top=example, data=sample)
    seen = result.decisions.select(
        ours=(pl.col("weight") * pl.col("intensity")).sum(),
        benchmark=(pl.col("step2_benchmark_weight") * pl.col("intensity")).sum(),
    )
    assert seen["ours"].item() == pytest.approx(seen["benchmark"].item() / 2)

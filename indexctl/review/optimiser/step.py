"""An `optimise` step from start to finish: the benchmark, the problem, its solution and the record."""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from indexctl.errors import RulesError
from indexctl.market.arrays import Floats, Mask, texts
from indexctl.methodology.limits import Limit as Stated
from indexctl.methodology.steps.optimise import Benchmark, Optimise
from indexctl.review.optimiser import measures, results
from indexctl.review.optimiser.problem import (
    HighestScore,
    LeastDistance,
    LeastRisk,
    Limit,
    Objective,
    Problem,
    SecurityLimit,
    Solution,
)
from indexctl.review.optimiser.problem import Outcome as LimitOutcome
from indexctl.review.optimiser.risk import RiskModel, has_risk, risk_model
from indexctl.review.optimiser.solver import solve
from indexctl.review.optimiser.stated_limits import LimitBuilder
from indexctl.review.optimum import Optimum
from indexctl.review.record import LimitLog, Outcome
from indexctl.review.state import ReviewState
from indexctl.review.steps.define import compute_fields


def optimise(state: ReviewState, rule: Optimise) -> None:
    covered = has_risk(state, rule.risk_model) if rule.risk_model else np.ones(state.size, bool)
    eligible = state.in_play & (covered | state.included)
    if not eligible.any():
        raise state.unmet(f"the risk model covers none of {state.named(state.in_play)}. Add to their history.")
    pool = eligible
    if rule.benchmark:
        state.benchmark_weight = _benchmark_weights(state, rule.benchmark, covered)
        pool = eligible | (state.benchmark_weight > 0)
    with state.seeing(pool):
        compute_fields(state, rule.define)
        risk = risk_model(state, rule.risk_model, pool) if rule.risk_model else None
        problem = _problem(state, rule, eligible, risk)
    try:
        solution = solve(problem)
    except RulesError as error:
        raise state.unmet(str(error)) from None
    weight = np.zeros(state.size)
    weight[pool] = results.to_published_decimals(solution.weights)
    if (unheld := state.included & (weight == 0)).any():
        raise state.unmet(
            f"the committee includes {state.named(unheld)}, but the best weights leave it out. "
            "Add a limit with `least_holding` or `min`, or remove the override."
        )
    _record_optimum(state, rule, problem, solution, risk, pool)
    _record_securities(state, rule, problem, solution, pool)
    for stated, outcome in _outcomes(rule, solution):
        measure = partial(_measure_at_end, state.log.name, state.final, problem, outcome.limit, pool, weight)
        state.limits.append(partial(measure, stated.name, results.unit_of(state.rules, stated)))
    outcomes = state.everyone(Outcome.MISSING)
    outcomes[eligible] = np.where(weight[eligible] > 0, Outcome.PASSED, Outcome.FAILED)
    state.finish(outcomes, weight)


def _benchmark_weights(state: ReviewState, benchmark: Benchmark, covered: Mask) -> Floats:
    """Over the universe: the parent's members that have a size and that the risk model covers; 0 for the others."""
    members = state.value(state.rules.formula(benchmark.members)) & covered
    sizes = state.value_among(state.rules.formula(benchmark.sizes), members)
    if (negative := members & (sizes < 0)).any():
        raise state.unmet(f"`{benchmark.sizes}` weighs the benchmark, but is negative for {state.named(negative)}.")
    sizes = np.where(members & (sizes > 0), sizes, 0.0)
    if not sizes.any():
        raise state.unmet(
            f"the benchmark is empty: no member of {benchmark.parent} has both `{benchmark.sizes}` and the history "
            "that the step needs. Check the list, and their data."
        )
    weights: Floats = sizes / sizes.sum()
    return weights


def _problem(state: ReviewState, rule: Optimise, eligible: Mask, risk: RiskModel | None) -> Problem:
    pool, builder = state.in_play, LimitBuilder(state, eligible, risk)
    limits = [limit for limit in map(builder.build, rule.limit) if limit]
    least = next((builder.one_figure(s, s.least_holding) for s in rule.limit if s.least_holding is not None), 0.0)
    if least and state.included.any():
        floors = np.where(state.included[pool], least, -np.inf)
        limits.append(SecurityLimit("Included by the committee", floors, np.full(len(floors), np.inf)))
    objective: Objective
    match rule.objective:
        case "least variance":
            assert risk is not None
            objective = LeastRisk(risk, np.zeros(np.count_nonzero(pool)))
        case "least tracking error":
            assert risk is not None
            objective = LeastRisk(risk, state.benchmark_weight[pool])
        case "nearest weights":
            assert state.weight is not None
            objective = LeastDistance(np.nan_to_num(state.weight[pool]))
        case "highest score":
            assert rule.score is not None
            objective = HighestScore(np.nan_to_num(builder.known(rule.score, eligible, "the objective")[pool]))
            state.log.values.append(state.show(state.rules.formula(rule.score)))
    return Problem(tuple(state.tickers[pool].tolist()), eligible[pool], objective, tuple(limits), least)


def _outcomes(rule: Optimise, solution: Solution) -> Iterator[tuple[Stated, LimitOutcome]]:
    """Each stated limit that applied, with how it came out."""
    by_name = {outcome.limit.name: outcome for outcome in reversed(solution.outcomes)}
    for stated in rule.limit:
        outcome = solution.least_holding if stated.least_holding is not None else by_name.get(stated.name)
        if outcome:
            yield stated, outcome


def _record_optimum(
    state: ReviewState, rule: Optimise, problem: Problem, solution: Solution, risk: RiskModel | None, pool: Mask
) -> None:
    def volatility(weights: Floats) -> float | None:
        return results.significant(math.sqrt(risk.variance(weights))) if risk else None

    weights, benchmark, limits = solution.weights, state.benchmark_weight[pool], []
    held = replace(problem, eligible=weights > 0)
    for stated, outcome in _outcomes(rule, solution):
        if result := results.limit_result(state.rules, stated, held, outcome, weights):
            limits.append(result)
    state.warnings += (
        f"The limits of '{state.log.name}' could not be met as written, so '{each.name}' was {each.relaxed}."
        for each in limits
        if each.relaxed
    )
    state.log.optimum = Optimum(
        objective=rule.objective,
        reached=results.significant(solution.objective),
        volatility=volatility(weights),
        benchmark_volatility=volatility(benchmark) if rule.benchmark else None,
        tracking_error=volatility(weights - benchmark) if rule.benchmark else None,
        limits=limits,
    )


def _record_securities(state: ReviewState, rule: Optimise, problem: Problem, solution: Solution, pool: Mask) -> None:
    reasons = texts(state.size)
    reasons[pool] = results.reasons_in_words(problem, solution)
    state.put("reason", reasons)
    if rule.benchmark:
        state.put("benchmark_weight", state.benchmark_weight)
    if state.context.current_weight is not None:
        state.put("current_weight", state.context.current_weight)


def _measure_at_end(
    step: str,
    final: bool | None,
    problem: Problem,
    limit: Limit,
    pool: Mask,
    optimised: Floats,
    name: str,
    unit: str,
    weight: Floats,
) -> LimitLog | None:
    """A limit against the final weights, if later steps have changed them. Otherwise the step's record has it."""
    weight = np.nan_to_num(weight)
    if np.array_equal(weight, optimised):
        return None
    found = results.nearest(replace(problem, eligible=weight[pool] > 0), limit, weight[pool])
    if found is None:
        return None
    is_on_it = abs(found.value - found.bound) <= measures.TOLERANCE * measures.unit(problem, limit)
    actual = found.bound if is_on_it else found.value
    return LimitLog(step, name, found.holder or name, found.bound, actual, final, found.side == "min", unit)

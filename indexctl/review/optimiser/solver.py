"""Solve a problem: climb its ladders, apply the least holding, clean the solver's weights and check them.

Importing this module imports Clarabel and scipy, so import it only when a problem is to be solved.
"""

from dataclasses import dataclass, replace

import numpy as np

from indexctl.errors import RulesError
from indexctl.market.arrays import Floats
from indexctl.review.optimiser.conflicts import NEGLIGIBLE, can_hold, describe_conflict, solver_failure
from indexctl.review.optimiser.measures import TOLERANCE, breach, check_numbers, reached, sides
from indexctl.review.optimiser.outcomes import limit_rows, reasons
from indexctl.review.optimiser.problem import (
    Outcome,
    Problem,
    SecurityLimit,
    Solution,
    SolverError,
    TurnoverLimit,
)
from indexctl.review.optimiser.programme import Answer, optimise

DUST = 1e-8  # a weight this near zero, its floor, its cap or its current weight is set to it
LEAST_HOLDING = "least holding"


@dataclass(frozen=True)
class _Found:
    """The solver's answer to `problem`, whose limits stand on these rungs of their ladders."""

    problem: Problem
    rungs: tuple[int, ...]
    answer: Answer


def solve(problem: Problem) -> Solution:
    """The best weights within the limits. Raises `RulesError` if there are none, or if the solver fails.

    For a least holding: solve, drop each security below it, then solve again from the foot of every ladder with the
    rest at or above it. A security with a floor is never dropped, as that would break the floor.
    """
    if not problem.eligible.any():
        raise RulesError("no security may be held, so there is nothing to optimise. Loosen the earlier steps.")
    check_numbers(problem)
    found = _climb(problem)
    weights = _clean(found)
    dropped = np.zeros(len(weights), dtype=bool)
    if problem.least_holding > 0:
        kept = (weights > 0) & (weights >= problem.least_holding - TOLERANCE)
        for limit in found.problem.limits:
            if isinstance(limit, SecurityLimit):
                kept |= problem.eligible & (limit.lower > 0)
        dropped = (weights > 0) & ~kept
        if not kept.any():
            raise RulesError(
                f"every weight is below the least holding of {100 * problem.least_holding:.6g}%. "
                f"Lower it: the largest weight is {100 * weights.max():.6g}%."
            )
        floor = SecurityLimit(LEAST_HOLDING, np.full(len(kept), problem.least_holding), np.full(len(kept), np.inf))
        context = f"after the least holding has dropped {dropped.sum():,} of {np.count_nonzero(weights):,} securities, "
        found = _climb(replace(problem, eligible=kept, limits=(*problem.limits, floor)), context)
        weights = _clean(found)

    objective = reached(problem.objective, weights)
    outcomes = tuple(
        Outcome(limit, rung, limit_rows(found.problem, limit, weights, gains, objective))
        for limit, rung, gains in zip(found.problem.limits, found.rungs, found.answer.gains, strict=True)
    )
    written = outcomes[: len(problem.limits)]
    least_holding = outcomes[-1] if problem.least_holding > 0 else None
    return Solution(weights, objective, written, reasons(problem, weights, written, dropped), least_holding)


def _climb(problem: Problem, context: str = "") -> _Found:
    """Solve with the limits as written or, failing that, on the first rungs that can be met.

    Ladders are climbed in the order of their limits, each to its top before the next starts. Once the limits can be
    met, the earlier ladders come back down as far as they can, so that nothing is relaxed for no reason.
    """
    rungs = [0] * len(problem.limits)
    found = _attempt(problem, rungs)
    if found:
        return found
    for place, limit in enumerate(problem.limits):
        for rung in range(1, len(limit.ladder) + 1):
            rungs[place] = rung
            if found := _attempt(problem, rungs):
                return _descend(problem, found, place)
    if any(rungs):
        context += "even at the end of every ladder, "
    raise RulesError(context + describe_conflict(_on_rungs(problem, rungs)))


def _descend(problem: Problem, found: _Found, last_climbed: int) -> _Found:
    for place in reversed(range(last_climbed)):
        rungs = list(found.rungs)
        for rung in range(found.rungs[place]):
            rungs[place] = rung
            if lower := _attempt(problem, rungs):
                found = lower
                break
    return found


def _on_rungs(problem: Problem, rungs: list[int]) -> Problem:
    limits = tuple((limit, *limit.ladder)[rung] for limit, rung in zip(problem.limits, rungs, strict=True))
    return replace(problem, limits=limits)


def _attempt(problem: Problem, rungs: list[int]) -> _Found | None:
    """Solve on these rungs. None means that the limits cannot be met, never that the solver failed."""
    problem = _on_rungs(problem, rungs)
    answer = optimise(problem)
    if answer.infeasible:
        return None
    if not answer.solved or breach(problem, np.maximum(answer.weights, 0)):
        # Limits that only just hold, or only just fail, leave an interior-point method no room to work in.
        if not can_hold(problem):
            return None
        answer = optimise(problem, margin=2 * NEGLIGIBLE)
    if not answer.solved:
        raise solver_failure(answer)
    return _Found(problem, tuple(rungs), answer)


def _clean(found: _Found) -> Floats:
    """Weights without the solver's dust, checked against every limit.

    An interior-point method ends near a bound, never on it. Weights that are that near are put on the bound, and the
    others make up the difference: in proportion or, if that breaks a limit, by solving again for them alone.
    """
    problem, raw = found.problem, found.answer.weights
    broken = None
    for dust in (DUST, NEGLIGIBLE):
        pinned = _pins(problem, raw, dust)
        weights = _fill(raw, pinned)
        broken = breach(problem, weights)
        if broken and np.isnan(pinned).any():
            again = optimise(problem, pinned=pinned, margin=NEGLIGIBLE)
            if again.solved:
                weights = _fill(again.weights, _pins(problem, again.weights, NEGLIGIBLE))
                broken = breach(problem, weights)
        if not broken:
            return weights
    raise SolverError(
        f"the solver's answer failed the check: {broken}. No weights were made. "
        "Look for extreme values in the scores, averages and risk model."
    )


def _pins(problem: Problem, weights: Floats, dust: float) -> Floats:
    """For each weight within `dust` of a bound, that bound; NaN for the others."""
    lower, upper = np.zeros(len(weights)), np.where(problem.eligible, 1.0, 0.0)
    resting_places = []
    for limit in problem.limits:
        if isinstance(limit, SecurityLimit):
            rows = sides(problem, limit)
            lower, upper = np.maximum(lower, rows.lower), np.minimum(upper, rows.upper)
        elif isinstance(limit, TurnoverLimit):
            resting_places.append(limit.current)
    pinned = np.full(len(weights), np.nan)
    for place in (*resting_places, upper, lower):
        pinned = np.where(np.abs(weights - place) <= dust, place, pinned)
    return pinned


def _fill(weights: Floats, pinned: Floats) -> Floats:
    """The pinned weights, with the others scaled to complete the sum if dust is all that it lacks."""
    free = np.isnan(pinned)
    filled = np.where(free, weights, pinned)
    missing = 1 - filled.sum()
    if filled[free].sum() > 0 and abs(missing) <= DUST * len(weights):
        filled[free] *= 1 + missing / filled[free].sum()
    return filled

"""Seeded problems, with cvxpy on the full covariance matrix as a second opinion."""

from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest

from indexctl.errors import RulesError
from indexctl.review.optimiser.problem import (
    AverageLimit,
    GroupLimit,
    HighestScore,
    LeastDistance,
    LeastRisk,
    Problem,
    SecurityLimit,
    TrackingErrorLimit,
    TurnoverLimit,
)
from indexctl.review.optimiser.risk import RiskModel
from indexctl.review.optimiser.solver import solve

OBJECTIVES = ("variance", "tracking error", "distance", "score")


def random_problem(seed, kind, count=30, factors=3):
    random = np.random.default_rng(seed)
    risk = RiskModel(random.normal(0.03, 0.08, (count, factors)), random.uniform(0.05, 0.4, count) ** 2)
    benchmark = random.dirichlet(np.ones(count))
    sector = np.arange(count) % 4
    sectors = np.bincount(sector, benchmark)
    carbon = random.lognormal(0, 1, count) * 10.0 ** random.integers(-3, 9)
    current = 0.97 * (0.7 * benchmark + 0.3 * random.dirichlet(np.ones(count)))
    limits = (
        SecurityLimit("each", np.where(sector == 0, benchmark / 4, 0), np.minimum(0.2, 10 * benchmark)),
        GroupLimit("sectors", tuple("wxyz"), sector, sectors - 0.03, sectors + 0.03),
        AverageLimit("carbon", carbon, upper=0.7 * carbon @ benchmark),
        TurnoverLimit("turnover", current, random.uniform(0.1, 0.5)),
        TrackingErrorLimit("tracking error", risk, benchmark, random.uniform(0.02, 0.06)),
    )
    objective = {
        "variance": LeastRisk(risk, np.zeros(count)),
        "tracking error": LeastRisk(risk, benchmark),
        "distance": LeastDistance(benchmark),
        "score": HighestScore(random.normal(size=count)),
    }[kind]
    return Problem(tuple(f"S{i}" for i in range(count)), random.random(count) > 0.1, objective, limits)


def second_opinion(problem):
    each, sectors, carbon, turnover, tracking = problem.limits
    risk, eligible = tracking.risk, problem.eligible
    root = np.linalg.cholesky(risk.loadings @ risk.loadings.T + np.diag(risk.specific)).T
    weights = cp.Variable(len(eligible))
    by_sector = np.eye(4)[sectors.group_of].T @ weights
    sold_outside = 1 - turnover.current.sum()
    constraints = [
        cp.sum(weights) == 1,
        weights >= each.lower * eligible,
        weights <= each.upper * eligible,
        by_sector >= sectors.lower,
        by_sector <= sectors.upper,
        carbon.values / carbon.upper @ weights <= 1,
        (cp.norm1(weights - turnover.current) + sold_outside) / 2 <= turnover.upper,
        cp.norm2(root @ (weights - tracking.benchmark)) <= tracking.upper,
    ]
    match problem.objective:
        case LeastRisk(centre=centre):
            loss = cp.norm2(root @ (weights - centre))
        case LeastDistance(centre=centre):
            loss = cp.norm2(weights - centre)
        case HighestScore(scores=scores):
            loss = -scores @ weights
    return weights, cp.Problem(cp.Minimize(loss), constraints)


@pytest.mark.parametrize("kind", OBJECTIVES)
@pytest.mark.parametrize("seed", range(10))
def test_the_limits_hold_and_the_objective_is_no_worse(seed, kind):
    problem = random_problem(seed, kind)
    weights, theirs = second_opinion(problem)
    best = theirs.solve(solver=cp.CLARABEL)
    if theirs.status == cp.INFEASIBLE:
        with pytest.raises(RulesError, match="loosen"):
            solve(problem)
        return
    ours = solve(problem).weights
    weights.value = ours
    assert max(np.max(constraint.violation()) for constraint in theirs.constraints) < 2e-9
    assert theirs.objective.value <= best + 1e-7
    assert ((ours == 0) | (ours > 1e-8)).all()
    assert solve(problem).weights.tobytes() == ours.tobytes()


@pytest.mark.parametrize("kind", OBJECTIVES)
def test_a_cost_is_what_loosening_the_limit_gains(kind):
    problem = random_problem(4, kind)
    solution = solve(problem)
    assert any(outcome.cost > 0 for outcome in solution.outcomes)
    for place, limit in enumerate(problem.limits):
        step = 1e-6 * (limit.upper if isinstance(limit, AverageLimit) else 1)
        looser = replace(limit, upper=limit.upper + step)
        if hasattr(limit, "lower"):
            looser = replace(looser, lower=limit.lower - step)
        limits = (*problem.limits[:place], looser, *problem.limits[place + 1 :])
        gain = abs(solve(replace(problem, limits=limits)).objective - solution.objective)
        assert solution.outcomes[place].cost * step == pytest.approx(gain, rel=0.01, abs=1e-10)

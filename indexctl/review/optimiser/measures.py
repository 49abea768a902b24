"""Measure weights against limits and objectives, without the solver."""

from dataclasses import dataclass

import numpy as np

from indexctl.errors import RulesError
from indexctl.market.arrays import Floats, Mask
from indexctl.review.optimiser.problem import (
    AverageLimit,
    GroupLimit,
    HighestScore,
    LeastDistance,
    Limit,
    Objective,
    Problem,
    SecurityLimit,
    TrackingErrorLimit,
    TurnoverLimit,
)

TOLERANCE = 1e-9  # how far past a limit a weight may be, for rounding


@dataclass(frozen=True)
class Sides:
    """The rows of a limit: what each is called, and its floor and cap."""

    labels: tuple[str, ...]
    lower: Floats
    upper: Floats


def sides(problem: Problem, limit: Limit) -> Sides:
    """The floors and caps of a limit. A security that may not be held has none."""
    match limit:
        case SecurityLimit():
            # A floor of zero is no limit, as no weight is negative.
            lower = np.where(~problem.eligible | (limit.lower <= 0), -np.inf, limit.lower)
            return Sides(problem.securities, lower, np.where(problem.eligible, limit.upper, np.inf))
        case GroupLimit():
            return Sides(limit.labels, np.where(limit.lower <= 0, -np.inf, limit.lower), limit.upper)
        case AverageLimit():
            return Sides(("",), np.array([limit.lower], dtype=float), np.array([limit.upper], dtype=float))
        case TurnoverLimit() | TrackingErrorLimit():
            return Sides(("",), np.array([-np.inf]), np.array([limit.upper], dtype=float))
    raise TypeError(f"unknown limit {type(limit).__name__}")


def measure(limit: Limit, weights: Floats) -> Floats:
    """The value of each of a limit's rows."""
    match limit:
        case SecurityLimit():
            return weights
        case GroupLimit():
            grouped = limit.group_of >= 0
            return np.bincount(limit.group_of[grouped], weights[grouped], len(limit.labels)).astype(float)
        case AverageLimit():
            return np.array([average(limit.values, weights)])
        case TurnoverLimit():
            return np.array([np.maximum(weights - limit.current, 0).sum()])
        case TrackingErrorLimit():
            return np.array([np.sqrt(limit.risk.variance(weights - limit.benchmark))])
    raise TypeError(f"unknown limit {type(limit).__name__}")


def average(values: Floats, weights: Floats) -> float:
    """The weighted average. A security that is not held needs no value."""
    held = weights != 0
    return float((values[held] * weights[held]).sum())


def typical_size(values: Floats) -> float:
    """The mean size of some numbers, or 1 if all are zero. Dividing by it makes their unit irrelevant."""
    return float(np.abs(values).mean()) if values.any() else 1.0


def unit(problem: Problem, limit: Limit) -> float:
    """The size against which a limit's tolerance is set: 1 for weights, the typical value for an average."""
    return typical_size(limit.values[problem.eligible]) if isinstance(limit, AverageLimit) else 1.0


def reached(objective: Objective, weights: Floats) -> float:
    """The volatility, tracking error, distance or score of some weights."""
    if isinstance(objective, HighestScore):
        return average(objective.scores, weights)
    difference = weights - objective.centre
    if isinstance(objective, LeastDistance):
        return float(np.sqrt(np.square(difference).sum()))
    return float(np.sqrt(objective.risk.variance(difference)))


def check_numbers(problem: Problem) -> None:
    """Refuse a missing number, which would otherwise pass for no limit at all."""

    def require(valid: Mask, labels: tuple[str, ...], what: str) -> None:
        if not valid.all():
            label = labels[int(np.argmin(valid))] or "the index"
            raise RulesError(f"{what} is missing or infinite for {label}. Give it a value, or screen it out.")

    names, exempt = problem.securities, ~problem.eligible
    if isinstance(problem.objective, HighestScore):
        require(np.isfinite(problem.objective.scores) | exempt, names, "the score")
    else:
        require(np.isfinite(problem.objective.centre), names, "the weight to stay near")
    for limit in (rung for written in problem.limits for rung in (written, *written.ladder)):
        rows = sides(problem, limit)
        require((rows.lower < np.inf) & (rows.upper > -np.inf), rows.labels, f"the limit '{limit.name}'")
        if isinstance(limit, AverageLimit):
            require(np.isfinite(limit.values) | exempt, names, f"the value that '{limit.name}' averages")


def breach(problem: Problem, weights: Floats) -> str | None:
    """The first thing that is wrong with some weights, in words, or None if they meet every limit."""
    if not np.isfinite(weights).all() or (weights < 0).any():
        return "a weight is negative or missing"
    if weights[~problem.eligible].any():
        return "a security that may not be held has a weight"
    if abs(weights.sum() - 1) > TOLERANCE:
        return f"the weights sum to {weights.sum():.12g}"
    for limit in problem.limits:
        rows, values = sides(problem, limit), measure(limit, weights)
        excess = np.maximum(rows.lower - values, values - rows.upper)
        broken = np.flatnonzero(~(excess <= TOLERANCE * unit(problem, limit)))
        if broken.size:
            row = broken[0]
            where = f" for {rows.labels[row]}" if rows.labels[row] else ""
            return f"'{limit.name}' is broken by {excess[row]:.3g}{where}"
    return None

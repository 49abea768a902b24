"""Explain checked weights: which limits bind, what each costs, and why each security has its weight."""

import numpy as np

from indexctl.market.arrays import Floats, Mask
from indexctl.review.optimiser.measures import measure, sides, unit
from indexctl.review.optimiser.problem import (
    HighestScore,
    LeastRisk,
    Limit,
    Outcome,
    Problem,
    Reason,
    Row,
    SecurityLimit,
    TurnoverLimit,
)

TOUCHING = 1e-8  # a value this near a floor or cap is at it


def limit_rows(
    problem: Problem, limit: Limit, weights: Floats, gains: tuple[Floats, Floats], reached: float
) -> tuple[Row, ...]:
    """How each row of a limit stands. `gains` are the solver's shadow prices, and `reached` the objective."""
    rows, values = sides(problem, limit), measure(limit, weights)
    near = TOUCHING * unit(problem, limit)
    at_floor, at_cap = values - rows.lower <= near, rows.upper - values <= near
    floor_gains, cap_gains = gains
    # Where a floor and a cap are the same, only the difference of their prices means anything.
    net = np.where(at_cap, cap_gains, 0.0) - np.where(at_floor, floor_gains, 0.0)
    binds = np.select([at_cap & (net >= 0), at_floor], ["upper", "lower"], "")
    costs = np.abs(net)
    if not isinstance(problem.objective, HighestScore):
        # The solver prices the square of the volatility, tracking error or distance.
        costs = costs / (2 * reached) if reached > TOUCHING else np.zeros_like(costs)
    listed = np.flatnonzero(at_floor | at_cap) if isinstance(limit, SecurityLimit) else np.arange(len(values))
    return tuple(
        Row(
            rows.labels[i], float(values[i]), float(rows.lower[i]), float(rows.upper[i]), str(binds[i]), float(costs[i])
        )
        for i in listed
    )


def reasons(problem: Problem, weights: Floats, outcomes: tuple[Outcome, ...], dropped: Mask) -> tuple[Reason, ...]:
    """Why each security has its weight. Where several reasons hold, the first in this order is given."""
    at_cap, at_floor, untraded = (np.zeros(len(weights), dtype=bool) for _ in range(3))
    for outcome in outcomes:
        limit = outcome.limit
        if isinstance(limit, SecurityLimit):
            at_cap |= limit.upper - weights <= TOUCHING
            at_floor |= (limit.lower > 0) & (weights - limit.lower <= TOUCHING)
        elif isinstance(limit, TurnoverLimit) and outcome.binds:
            untraded |= np.abs(weights - limit.current) <= TOUCHING
    held = weights > 0
    unwanted = Reason.NOT_WORTH_ITS_RISK if isinstance(problem.objective, LeastRisk) else Reason.NOT_WORTH_HOLDING
    in_order = {
        Reason.NOT_ELIGIBLE: ~problem.eligible,
        Reason.DROPPED: dropped,
        Reason.AT_CAP: at_cap,
        Reason.AT_FLOOR: at_floor,
        Reason.AT_LEAST_HOLDING: held
        & (np.abs(weights - problem.least_holding) <= TOUCHING)
        & (problem.least_holding > 0),
        Reason.HELD_BY_TURNOVER: held & untraded,
        unwanted: ~held,
    }
    chosen = np.select(list(in_order.values()), [reason.value for reason in in_order], Reason.FREE.value)
    return tuple(Reason(text) for text in chosen.tolist())

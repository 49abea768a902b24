"""What a review keeps of the solver's answer: how each limit stands, and why each security has its weight."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from indexctl.market.arrays import Floats
from indexctl.methodology.limits import Limit as Stated
from indexctl.methodology.rules import Rules
from indexctl.review.optimiser import measures
from indexctl.review.optimiser.outcomes import TOUCHING
from indexctl.review.optimiser.problem import Limit, Outcome, Problem, Reason, SecurityLimit, Solution
from indexctl.review.optimum import LimitResult
from indexctl.words import listed, number, percent, plural

_DECIMALS = 12  # as weights.csv has them


class Nearest(NamedTuple):
    """The security or group that is nearest to a limit, or furthest past it."""

    holder: str
    side: str
    bound: float
    value: float


def to_published_decimals(weights: Floats) -> Floats:
    """Round by largest remainders, so that the sum stays 1. The digits beyond are the solver's noise."""
    scale = 10.0**_DECIMALS
    exact = weights * scale
    units = np.floor(exact)
    short = int(np.clip(scale - units.sum(), 0, np.count_nonzero(exact > units)))
    units[np.argsort(units - exact, kind="stable")[:short]] += 1
    return units / scale


def nearest(problem: Problem, limit: Limit, weights: Floats) -> Nearest | None:
    """None if everyone is exempt."""
    rows, values = measures.sides(problem, limit), measures.measure(limit, weights)
    over_floor, under_cap = values - rows.lower, rows.upper - values
    room = np.minimum(over_floor, under_cap)
    at = int(np.argmin(room.round(_DECIMALS)))
    if np.isinf(room[at]):
        return None
    if over_floor[at] < under_cap[at]:
        return Nearest(rows.labels[at], "min", float(rows.lower[at]), float(values[at]))
    return Nearest(rows.labels[at], "max", float(rows.upper[at]), float(values[at]))


def unit_of(rules: Rules, stated: Stated) -> str:
    if stated.average is None:
        return "percent"
    node = rules.formula(stated.average)
    return "percent" if node.kind == "condition" or node.unit == "percent" else "number"


def limit_result(
    rules: Rules, stated: Stated, problem: Problem, outcome: Outcome, weights: Floats
) -> LimitResult | None:
    binding = sorted((row for row in outcome.rows if row.binds), key=lambda row: -round(row.cost, 6))
    if not binding:
        shown = nearest(problem, outcome.limit, weights)
    elif (row := binding[0]).binds == "lower":
        shown = Nearest(row.label, "min", row.lower, row.value)
    else:
        shown = Nearest(row.label, "max", row.upper, row.value)
    if shown is None:
        return None
    return LimitResult(
        name=stated.name,
        unit=unit_of(rules, stated),
        holder=shown.holder,
        side=shown.side,
        bound=significant(shown.bound),
        value=significant(shown.value),
        binds=[row.label for row in binding],
        cost=significant(outcome.cost, 6),
        relaxed=_relaxation(rules, stated, outcome.rung, shown.bound),
    )


def significant(value: float, digits: int = 10) -> float:
    return float(f"{value:.{digits}g}")


def _relaxation(rules: Rules, stated: Stated, rung: int, bound: float) -> str:
    if stated.relax is None or rung == 0:
        return ""
    step = rules.number(stated.relax.by)
    if stated.turnover is not None or stated.tracking_error is not None:
        return f"raised from {percent(bound - rung * step)} to {percent(bound)}"
    in_words = percent if unit_of(rules, stated) == "percent" and stated.relative != "ratio" else number
    return f"loosened by {in_words(rung * step)}, in {plural(rung, 'step')}"


def reasons_in_words(problem: Problem, solution: Solution) -> list[str]:
    """For each security of the problem, why it has its weight, with the names of the limits behind that."""
    limits = [each.limit for each in solution.outcomes if isinstance(each.limit, SecurityLimit)]
    found = []
    for at, (reason, weight) in enumerate(zip(solution.reasons, solution.weights.tolist(), strict=True)):
        if reason == Reason.AT_CAP:
            words = f"at its cap under {_names([each for each in limits if each.upper[at] - weight <= TOUCHING])}"
        elif reason == Reason.AT_FLOOR:
            words = f"at its floor under {_names([each for each in limits if weight - each.lower[at] <= TOUCHING])}"
        elif reason == Reason.DROPPED:
            words = f"dropped, as its best weight is under the least holding of {percent(problem.least_holding, 4)}"
        elif reason == Reason.HELD_BY_TURNOVER:
            words = "held by turnover: a trade in it gains less than the trades that use up the limit"
        elif reason == Reason.FREE:
            words = "set by the objective, with no limit of its own in the way"
        else:
            words = reason.value
        found.append(words)
    return found


def _names(limits: Sequence[Limit]) -> str:
    return listed(f"'{limit.name}'" for limit in limits)

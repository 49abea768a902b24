"""Find out whether limits can hold together and, if not, which are in conflict and how far one must move."""

from dataclasses import replace
from decimal import ROUND_CEILING, ROUND_FLOOR, Context, Decimal

import numpy as np

from indexctl.review.optimiser.measures import TOLERANCE, sides, unit
from indexctl.review.optimiser.problem import AverageLimit, Limit, Problem, SolverError
from indexctl.review.optimiser.programme import Answer, least_widening

NEGLIGIBLE = TOLERANCE / 10  # limits that miss each other by less than this do hold together
MOST_NAMED = 5


def solver_failure(answer: Answer) -> SolverError:
    """The error for a solver that did not reach an answer."""
    what = "stopped early" if answer.stopped_early else "failed"
    return SolverError(
        f"the solver {what} ({answer.status}), so there are no weights. "
        "Look for extreme values in the scores, averages and risk model, or for limits that leave almost no room."
    )


def can_hold(problem: Problem) -> bool:
    """Whether any weights meet all the limits."""
    if not problem.limits:
        return True
    answer = least_widening(problem, list(range(len(problem.limits))))
    if not answer.solved:
        raise solver_failure(answer)
    return answer.widening <= NEGLIGIBLE


def smallest_conflict(problem: Problem) -> list[int]:
    """The places of limits that cannot hold together, though they can without any one of them.

    This is the deletion filter: leave out each limit in turn, and for good if the rest still cannot hold.
    """
    conflict = list(range(len(problem.limits)))
    for place in reversed(range(len(problem.limits))):
        rest = [other for other in conflict if other != place]
        if not can_hold(_only(problem, rest)):
            conflict = rest
    return conflict


def describe_conflict(problem: Problem) -> str:
    """Name the limits in conflict, and say how far each would have to move if the others stay."""
    conflict = smallest_conflict(problem)
    names = [f"'{problem.limits[place].name}'" for place in conflict]
    if len(names) == 1:
        opening = f"the limit {names[0]} cannot be met"
    else:
        opening = f"the limits {', '.join(names[:-1])} and {names[-1]} cannot hold together"
    opening += f" with the securities that may be held ({problem.eligible.sum():,})."

    if moves := _moves(problem, conflict):
        return "\n".join([f"{opening} Any one of these changes is enough:", *moves])
    moves = _moves(_only(problem, conflict), list(range(len(conflict))))
    others = "Other limits are in conflict too, so no single change is enough. To settle this conflict, start with one:"
    return "\n".join([f"{opening} {others}", *moves])


def _only(problem: Problem, places: list[int]) -> Problem:
    return replace(problem, limits=tuple(problem.limits[place] for place in places))


def _moves(problem: Problem, places: list[int]) -> list[str]:
    """A line for each of these limits that can make room for all the others by itself."""
    answers = [(problem.limits[place], place, least_widening(problem, [place])) for place in places]
    return [
        f"  - loosen '{limit.name}' by {_move(problem, limit, place, answer)}"
        for limit, place, answer in answers
        if answer.solved
    ]


def _move(problem: Problem, limit: Limit, place: int, answer: Answer) -> str:
    """The size of a move, and the floors and caps that need it: those with a shadow price."""
    size = unit(problem, limit)
    amount = answer.widening * size
    rows = sides(problem, limit)
    floor_gains, cap_gains = answer.gains[place]
    noise = 1e-6 * max(floor_gains.max(), cap_gains.max())
    changes = []
    for side, gains, bounds, step in (
        ("floor", floor_gains, rows.lower, -amount),
        ("cap", cap_gains, rows.upper, amount),
    ):
        for row in np.flatnonzero(gains > noise):
            whose = f"the {side} of {rows.labels[row]}" if rows.labels[row] else f"its {side}"
            needed = _round_outwards(bounds[row] + step, size, up=side == "cap")
            changes.append(f"{whose} from {_show(limit, bounds[row])} to {_show(limit, needed)}")
    listed = ", ".join(changes[:MOST_NAMED])
    if len(changes) > MOST_NAMED:
        listed += f", and {len(changes) - MOST_NAMED:,} more"
    enough = _round_outwards(amount, size, up=True)
    distance = f"{enough:.6g}" if isinstance(limit, AverageLimit) else f"{100 * enough:.6g} points"
    return f"{distance}: {listed}"


def _round_outwards(value: float, size: float, *, up: bool) -> float:
    """Six digits, rounded so that a limit set to the figure shown can be met. The solver's own rounding is ignored."""
    noise = size * NEGLIGIBLE / 2
    if abs(value) <= noise:
        return 0.0
    context = Context(prec=6, rounding=ROUND_CEILING if up else ROUND_FLOOR)
    return float(context.plus(Decimal(value - noise if up else value + noise)))


def _show(limit: Limit, value: float) -> str:
    return f"{value:.6g}" if isinstance(limit, AverageLimit) else f"{100 * value:.6g}%"

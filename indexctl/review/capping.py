"""Methods of limiting weights. Each takes positive weights and returns new ones with the same total."""

from bisect import bisect_left
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from indexctl.market.arrays import Floats, Ints, Mask
from indexctl.review.ranking import rounded
from indexctl.words import percent, percent_up, plural

TOLERANCE = 1e-12
_SWEEPS = 20_000  # over all the limits, before they count as impossible together
_SETTLED = 1e-13  # the largest relative change of any factor in a sweep, once they have converged
_VANISHED = 1e-30  # a factor this small is heading for zero, which means that no positive weights fit
_ROUNDS = 1_000  # of resets, before they count as going round for ever
# The search for limits that would work only gives advice, so it is rougher.
_TRIAL_SWEEPS, _TRIAL_ROUNDS, _TRIAL_PRECISION = 500, 50, 1.002


class UnmetError(Exception):
    """Limits that cannot be met. The message gives the figures and a setting that would work."""


class TooTightError(UnmetError):
    """Limits that sum to less than the total. They must be `factor` times as high."""

    def __init__(self, limits: Floats, total: float) -> None:
        self.factor = total / float(limits.sum())
        if np.all(limits == limits[0]):
            room = f"{plural(len(limits), 'holding')} at {percent(limits[0])} each"
            remedy = f"The cap must be at least {percent_up(total / len(limits))}"
        else:
            room = f"the limits of {plural(len(limits), 'holding')}"
            remedy = f"The limits must be at least {np.ceil(self.factor * 1000) / 1000:g} times as high"
        super().__init__(
            f"{room} can hold only {percent(limits.sum())} of the {percent(total)} that they must. "
            f"{remedy}, or more securities must be selected."
        )


class TooHighError(UnmetError):
    """Floors that sum to more than the total. They must be `factor` times lower."""

    def __init__(self, floors: Floats, total: float) -> None:
        self.factor = float(floors.sum()) / total
        if np.all(floors == floors[0]):
            need = f"{plural(len(floors), 'holding')} at {percent(floors[0])} each"
            remedy = f"`min` must be at most {percent(np.floor((total + TOLERANCE) / len(floors) * 1e6) / 1e6, 4)}"
        else:
            need = f"the floors of {plural(len(floors), 'holding')}"
            remedy = f"The floors must be at most {np.floor(1000 / self.factor) / 1000:g} times as high"
        super().__init__(
            f"{need} need {percent(floors.sum())}, and there is only {percent(total)}. "
            f"{remedy}, or fewer securities must be selected."
        )


def cap(weights: Floats, limits: Floats, total: float | None = None, *, evenly: bool = False) -> Floats:
    """Hold each weight that is over its limit at the limit, raise the others to restore the total, and repeat."""
    if total is None:
        if not (weights > limits).any():
            return weights
        total = float(weights.sum())
    if limits.sum() < total - TOLERANCE:
        raise TooTightError(limits, total)
    free = np.ones(len(weights), bool)
    while free.any():
        room, held = total - limits[~free].sum(), weights[free].sum()
        raised = weights + (room - held) / np.count_nonzero(free) if evenly else weights * (room / held)
        over = free & (raised > limits)
        if not over.any():
            return np.where(free, raised, limits)
        free &= ~over
    return limits.copy()


def hold_between(weights: Floats, floors: Floats, limits: Floats, total: float, *, evenly: bool = False) -> Floats:
    """Move all weights by the one amount that makes them sum to `total` once they are clipped to their bounds.

    The amount is a factor or, if `evenly`, a sum added to each. The clipped total rises with it in straight pieces,
    which end where a weight meets a bound. A bisection finds the piece that holds `total`, and that is solved exactly.
    """
    if not floors.any():
        return cap(weights, limits, total, evenly=evenly)
    if limits.sum() < total - TOLERANCE:
        raise TooTightError(limits, total)
    if floors.sum() > total + TOLERANCE:
        raise TooHighError(floors, total)
    start, slope = (weights, np.ones(len(weights))) if evenly else (np.zeros(len(weights)), weights)

    def clipped(amount: float) -> Floats:
        return np.clip(start + slope * amount, floors, limits)

    leaves_floor, meets_limit = (floors - start) / slope, (limits - start) / slope
    ends = np.sort(np.concatenate([leaves_floor, meets_limit]))
    piece = bisect_left(ends, total, lo=1, hi=len(ends) - 1, key=lambda amount: clipped(amount).sum())
    at_floor, at_limit = leaves_floor >= ends[piece], meets_limit <= ends[piece - 1]
    result, free = np.where(at_floor, floors, limits), ~at_floor & ~at_limit
    if free.any():
        amount = (total - result[~free].sum() - start[free].sum()) / slope[free].sum()
        result[free] = clipped(amount)[free]
    return result


@dataclass(frozen=True)
class GroupLimit:
    """The weights of each group sum to at most its limit, and to at least its floor if it has one."""

    groups: Ints  # for each weight, its group, numbered from 0 without gaps
    limits: Floats  # for each group
    floors: Floats | None = None

    def totals(self, weights: Floats) -> Floats:
        return np.bincount(self.groups, weights).astype(float)

    def nearest(self, totals: Floats, total: float) -> Floats:
        """The groups' totals, brought inside their bounds."""
        if self.floors is None:
            return cap(totals, self.limits, total)
        return hold_between(totals, self.floors, self.limits, total)

    def is_met(self, weights: Floats) -> bool:
        totals, slack = self.totals(weights), TOLERANCE / 10
        if self.floors is not None and (totals < self.floors - slack).any():
            return False
        return bool((totals <= self.limits + slack).all())

    def loosened(self, factor: float) -> "GroupLimit":
        return GroupLimit(self.groups, self.limits * factor, None if self.floors is None else self.floors / factor)


def cap_together(weights: Floats, limits: Sequence[GroupLimit]) -> Floats:
    """The weights w that meet several limits at once and have the least relative entropy to the given ones, v.

    That is, minimise sum(w * log(w / v)) with the total unchanged and each group's total within its bounds. The method
    is Dykstra's, with entropic projections: `nearest` is the projection onto one limit, and the limits take turns. If
    they cannot hold together, a bisection finds how much looser they would have to be.
    """
    if (found := _settle(weights, limits, _SWEEPS)) is not None:
        return found
    low, high = 1.0, 1 / min(limit.limits.min() for limit in limits)
    floors = [limit.floors for limit in limits if limit.floors is not None]
    if floors:  # the given weights themselves fit once every floor is below the least of them
        high = max(high, max(each.max() for each in floors) / weights.min())
    while high > low * _TRIAL_PRECISION:
        middle = (low * high) ** 0.5
        looser = [each.loosened(middle) for each in limits]
        try:
            works = _settle(weights, looser, _TRIAL_SWEEPS) is not None
        except TooTightError:
            works = False
        low, high = (low, middle) if works else (middle, high)
    factor = np.ceil(high * 1000) / 1000
    if floors:
        raise UnmetError(
            f"the limits can each be met alone, but not together. They hold once each `max` is multiplied by "
            f"{factor:g} and each `min` is divided by it."
        )
    example = ", ".join(percent_up(min(1.0, limit.limits.max() * factor)) for limit in limits)
    raise UnmetError(
        f"the limits can each be met alone, but not together. They hold once all are {factor:g} times as high "
        f"({example}); or select more securities."
    )


def _settle(weights: Floats, limits: Sequence[GroupLimit], sweeps: int) -> Floats | None:
    # Each limit keeps a factor for each of its groups, worked out afresh against the others' factors. So a cut that
    # another limit has made needless is given back, and the result does not depend on the order of the limits.
    factors = np.ones((len(limits), len(weights)))
    current = weights
    for _ in range(sweeps):
        before = factors.copy()
        for at, limit in enumerate(limits):
            factors[at] = 1
            others = weights * factors.prod(axis=0)
            totals = limit.totals(others)
            scale = limit.nearest(totals, float(weights.sum())) / totals
            current = others * scale[limit.groups]
            factors[at] = (scale / scale.max())[limit.groups]
        if factors.min() < _VANISHED:
            return None
        holds = all(limit.is_met(current) for limit in limits)
        # The weights can stand still for many sweeps while a factor is being given back.
        if holds and np.abs(factors / before - 1).max() < _SETTLED:
            return current
    return None


def trim_large(weights: Floats, tiebreak: Ints, large: float, max_total: float) -> Floats:
    """Cut the last of the weights above `large` to it, until those above it sum to at most `max_total`."""
    weights = weights.copy()
    while True:
        exact = rounded(weights)
        above, below = np.flatnonzero(exact > large), exact < large
        total = weights[above].sum()
        if rounded(total) <= max_total:
            return weights
        last = above[np.lexsort([tiebreak[above], -exact[above]])[-1]]
        needed = weights[below].sum() + weights[last] - large
        if np.count_nonzero(below) * large < needed - TOLERANCE:
            raise UnmetError(
                f"of {plural(len(weights), 'holding')}, "
                f"those above {percent(large)} still sum to {percent(total)}, and "
                f"the others have no room left. `max_total` must be at least {percent_up(total)}, "
                "or more securities must be selected."
            )
        weights[below] = cap(weights[below], np.full(np.count_nonzero(below), large), needed)
        weights[last] = large


def scale_in_order(weights: Floats, large: Mask, target: float, ceiling: float, floor: float) -> Floats:
    """Scale the `large` weights to sum to `target`, but none below `floor`, and scale the others to fill.

    The others are capped at `ceiling`, or at the smallest of the scaled ones if that is less, so the order holds.
    """
    result: Floats = np.maximum(weights * (target / weights[large].sum()), floor)
    ceiling, others = min(ceiling, result[large].min()), np.count_nonzero(~large)
    rest = weights.sum() - result[large].sum()
    if rest <= TOLERANCE:
        raise UnmetError(
            f"at the floor of {percent(floor)}, the large holdings leave nothing for the others. Lower `floor`."
        )
    if others * ceiling < rest - TOLERANCE:
        needed = int(np.ceil(rounded(np.array(rest / ceiling))))
        raise UnmetError(
            f"with {plural(int(large.sum()), 'large holding')} scaled to {percent(result[large].sum())}, "
            f"the other {others} must hold {percent(rest)} at no more than {percent(ceiling)} each. That takes "
            f"{needed} of them. Select more securities, or raise `target`."
        )
    result[~large] = cap(weights[~large], np.full(others, ceiling), rest)
    return result


class Trigger(NamedTuple):
    """A weight, or a sum of weights, that reaches `at` is set to `to`."""

    at: float
    to: float


def scale_large(weights: Floats, large: float, total: Trigger, single: Trigger | None) -> Floats:
    """Reset single weights, or else the sum of the large ones, from `at` to `to`, until neither rule applies."""
    if (found := _reset(weights, large, total, single, _ROUNDS)) is not None:
        return found
    share = weights[rounded(weights) >= large].sum()
    remedy = f"`single.at` is above {percent_up(weights.max())} and `total.at` above {percent_up(share)}"
    for points in range(int(total.at * 100) + 1, 101):
        if _reset(weights, large, Trigger(points / 100, total.to), single, _TRIAL_ROUNDS) is not None:
            remedy = f"`total.at` is {points}%"
            break
    raise UnmetError(
        f"the caps never settle: of {plural(len(weights), 'holding')} the largest weighs {percent(weights.max())}, and "
        f"those of {percent(large)} or more sum to {percent(share)}. They settle if {remedy}; "
        "or select more securities."
    )


def _reset(weights: Floats, large: float, total: Trigger, single: Trigger | None, rounds: int) -> Floats | None:
    for _ in range(rounds):
        exact = rounded(weights)
        if single and (cut := exact >= single.at).any():
            target = np.full(len(weights), single.to)
        elif rounded(weights[cut := exact >= large].sum()) >= total.at:
            target = weights * (total.to / weights[cut].sum())
        else:
            return weights
        if cut.all():
            return None
        weights = np.where(cut, target, weights * ((1 - target[cut].sum()) / weights[~cut].sum()))
    return None

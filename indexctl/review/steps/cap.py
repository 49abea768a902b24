"""What the step `cap` does, and how that is explained."""

from collections.abc import Sequence

import numpy as np

from indexctl.market.arrays import Floats, Mask, Texts, texts
from indexctl.methodology.steps.cap import Cap
from indexctl.review import capping
from indexctl.review.decision import explain_limit
from indexctl.review.effect import Effect
from indexctl.review.groups import Groups
from indexctl.review.ranking import rounded
from indexctl.review.record import Outcome
from indexctl.review.state import ReviewState
from indexctl.words import percent

_BINDS_WITHIN = 1e-11


class _Bounds:
    """One cap's groups, with the highest and lowest weight of each."""

    def __init__(self, state: ReviewState, cap: Cap) -> None:
        self.cap, self.groups = cap, Groups(state, cap.group)
        groups, formula = self.groups, state.rules.formula
        self.limits, self.floors = np.ones(groups.count), np.zeros(groups.count)
        if cap.max is not None:
            self.limits = groups.one_each(formula(cap.max), "to be a limit")
        if cap.min is not None:
            self.floors = groups.one_each(formula(cap.min), "to be a floor", or_zero=True)
        for at in np.flatnonzero(rounded(self.floors) > rounded(self.limits)).tolist()[:1]:
            raise state.unmet(
                f"for {groups.name(at)}, `min` is {percent(self.floors[at], 4)} and `max` only "
                f"{percent(self.limits[at], 4)}. Say which wins, with least(…) in `min` or greatest(…) in `max`."
            )

    def as_limit(self) -> capping.GroupLimit:
        return capping.GroupLimit(self.groups.codes, self.limits, None if self.cap.min is None else self.floors)

    def name_binding(self, names: Texts, binds: Mask, sizes: Floats, kind: str) -> None:
        """Add this bound to the `names` of each security whose group it binds."""
        groups = self.groups
        for at in np.flatnonzero(binds).tolist():
            members, text = groups.members[groups.codes == at], groups.describe_limit(at, sizes, kind)
            names[members] = [f"{other} and {text}" if other else text for other in names[members]]


def apply(state: ReviewState, caps: Sequence[Cap]) -> None:
    assert state.weight is not None
    bounds = [_Bounds(state, cap) for cap in caps]
    first = bounds[0]
    if first.cap.when_above is not None and not _is_triggered(state, first, first.cap.when_above):
        state.finish(state.everyone(Outcome.PASSED), state.weight)
        return
    if len(bounds) == 1:
        before = first.groups.totals(state.weight)
        weight = first.groups.rescaled(state.weight, before, _hold_within(state, first, before))
    else:
        weight = state.weight.copy()
        for each in bounds:
            _hold_within(state, each, each.groups.totals(weight))  # names the limit that is too tight
        weight[state.in_play] = capping.cap_together(weight[state.in_play], [each.as_limit() for each in bounds])
    _record_bounds(state, bounds, weight)
    state.finish(state.everyone(Outcome.PASSED), weight)


def _is_triggered(state: ReviewState, bounds: _Bounds, when_above: float | str) -> bool:
    """Whether some weight is above the trigger. That, and not `max`, is then the limit for later steps."""
    assert state.weight is not None
    groups = bounds.groups
    triggers, totals = groups.one_each(state.rules.formula(when_above), "to be a trigger"), groups.totals(state.weight)
    above = rounded(totals) > rounded(triggers)
    at = int(np.argmax(np.where(above, totals, 0) if above.any() else totals - triggers))
    if above.any():
        reason = f"{groups.name(at)} weighed {percent(totals[at])}, above {percent(triggers[at])}"
        groups.measure_at_end(triggers, note=f" (capped at {percent(bounds.limits[at])}, as {reason})")
    else:
        reason = f"no {groups.noun} was above {percent(triggers[at])}"
        groups.measure_at_end(triggers, note=" (not triggered)")
    state.put("trigger", texts(state.size, reason))
    return bool(above.any())


def _hold_within(state: ReviewState, bounds: _Bounds, totals: Floats) -> Floats:
    """Bring the groups' totals inside their bounds, keeping the weight of each region that `within` makes."""
    cap, groups, floors, limits = bounds.cap, bounds.groups, bounds.floors, bounds.limits
    regions, shown = state.grouped_by(cap.within)
    region = regions[groups.first]
    if (regions[groups.members] != region[groups.codes]).any():
        raise state.unmet(f"a {groups.noun} lies in more than one group of `within`. Remove one of the two keys.")
    result, failures = totals.copy(), []
    for code in sorted(set(region[(totals > limits) | (totals < floors)].tolist())):
        inside = region == code
        try:
            result[inside] = capping.hold_between(
                totals[inside], floors[inside], limits[inside], totals[inside].sum(), evenly=cap.spread == "evenly"
            )
        except (capping.TooTightError, capping.TooHighError) as error:
            where = f" in {state.group_name(shown, groups.first[inside][0])}" if shown else ""
            held = "capped" if isinstance(error, capping.TooTightError) else "at its floor"
            failures.append((error.factor, f"with each {groups.noun}{where} {held}, {error}"))
    if failures:
        _, tightest = max(failures)
        raise state.unmet(tightest)
    return result


def _record_bounds(state: ReviewState, bounds: Sequence[_Bounds], weight: Floats) -> None:
    """Record which bounds bind each security, and have the final weights measured against all of them."""
    at_limit, at_floor = texts(state.size), texts(state.size)
    for each in bounds:
        totals = each.groups.totals(weight)
        if each.cap.max is not None:
            each.name_binding(at_limit, totals >= each.limits - _BINDS_WITHIN, each.limits, "limit")
            if each.cap.when_above is None:
                each.groups.measure_at_end(each.limits)
        if each.cap.min is not None:
            each.name_binding(at_floor, totals <= each.floors + _BINDS_WITHIN, each.floors, "floor")
            each.groups.measure_at_end(each.floors, is_floor=True)
    state.put("limit", at_limit)
    if any(each.cap.min is not None for each in bounds):
        state.put("floor", at_floor)


EFFECT = Effect(apply, explain_limit, columns=("limit", "floor", "trigger"))

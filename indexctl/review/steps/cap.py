"""What the step `cap` does, and how that is explained."""

from collections.abc import Sequence

import numpy as np

from indexctl.market.arrays import Floats, texts
from indexctl.methodology.steps.cap import Cap
from indexctl.review import capping
from indexctl.review.decision import explain_limit
from indexctl.review.effect import Effect
from indexctl.review.groups import Groups
from indexctl.review.record import Outcome
from indexctl.review.state import ReviewState

_BINDS_WITHIN = 1e-11


def apply(state: ReviewState, caps: Sequence[Cap]) -> None:
    assert state.weight is not None
    groupings = [Groups(state, cap.group) for cap in caps]
    limited = [
        (groups, groups.one_each(state.rules.formula(cap.max), "to be a limit"))
        for groups, cap in zip(groupings, caps, strict=True)
    ]
    if len(caps) == 1:
        ((groups, limits),) = limited
        before = groups.totals(state.weight)
        weight = groups.rescaled(state.weight, before, _cap_within(state, caps[0], groups, before, limits))
    else:
        weight = state.weight.copy()
        for groups, limits in limited:
            _cap_within(state, Cap(max=1), groups, groups.totals(weight), limits)  # names the limit that is too tight
        together = [capping.GroupLimit(groups.codes, limits) for groups, limits in limited]
        weight[state.in_play] = capping.cap_together(weight[state.in_play], together)

    binding = texts(state.size)
    for groups, limits in limited:
        groups.measure_at_end(limits)
        for at in np.flatnonzero(groups.totals(weight) >= limits - _BINDS_WITHIN).tolist():
            members, text = groups.members[groups.codes == at], groups.describe_limit(at, limits)
            binding[members] = [f"{other} and {text}" if other else text for other in binding[members]]
    state.put("limit", binding)
    state.finish(state.everyone(Outcome.PASSED), weight)


def _cap_within(state: ReviewState, cap: Cap, groups: Groups, totals: Floats, limits: Floats) -> Floats:
    """Cap the groups' totals, keeping the excess inside each region that `within` makes."""
    regions, shown = state.grouped_by(cap.within)
    region = regions[groups.first]
    if (regions[groups.members] != region[groups.codes]).any():
        raise state.unmet(f"a {groups.noun} lies in more than one group of `within`. Remove one of the two keys.")
    result, failures = totals.copy(), []
    for code in sorted(set(region[totals > limits].tolist())):
        inside = region == code
        try:
            result[inside] = capping.cap(totals[inside], limits[inside], evenly=cap.spread == "evenly")
        except capping.TooTightError as error:
            where = f" in {state.group_name(shown, groups.first[inside][0])}" if shown else ""
            failures.append((error.factor, f"with each {groups.noun}{where} capped, {error}"))
    if failures:
        _, tightest = max(failures)
        raise state.unmet(tightest)
    return result


EFFECT = Effect(apply, explain_limit, columns=("limit",))

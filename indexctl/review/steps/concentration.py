"""What the step `concentration` does, and how that is explained."""

import numpy as np

from indexctl.market.arrays import Floats, Ints, Mask, texts
from indexctl.methodology.steps.concentration import Concentration, Reset
from indexctl.review import capping
from indexctl.review.decision import explain_limit
from indexctl.review.effect import Effect
from indexctl.review.groups import Groups
from indexctl.review.ranking import rounded
from indexctl.review.record import LimitLog, Outcome
from indexctl.review.state import ReviewState
from indexctl.words import percent


def apply(state: ReviewState, rule: Concentration) -> None:
    assert state.weight is not None
    groups = Groups(state, rule.group)
    before, tiebreak = groups.totals(state.weight), np.full(groups.count, state.size)
    np.minimum.at(tiebreak, groups.codes, state.tiebreak[groups.members])
    if rule.target is not None:
        after = _scale_to_target(state, rule, groups, before, tiebreak)
    else:
        after = _repeat_until_met(state, rule, groups, before, tiebreak)
    state.finish(state.everyone(Outcome.PASSED), groups.rescaled(state.weight, before, after))


def _scale_to_target(state: ReviewState, rule: Concentration, groups: Groups, before: Floats, tiebreak: Ints) -> Floats:
    """The rule with `target`, which acts once and keeps the order by weight."""
    assert rule.target is not None
    number, step, final = state.rules.number, state.log.name, state.final
    target, trigger = number(rule.target), number(rule.trigger or rule.target)
    ceiling, floor = (number(amount) if amount else 0.0 for amount in (rule.ceiling or rule.large, rule.floor))
    size, count = (number(amount) if amount else 0.0 for amount in (rule.large, rule.largest))
    noun = f"{groups.noun} weights" if rule.group else "weights"
    which = f"the {count:g} largest {noun}" if count else f"the {noun} above {percent(size)}"

    def large_of(totals: Floats) -> Mask:
        if not count:
            return rounded(totals) > size
        place = np.argsort(np.lexsort([tiebreak, -rounded(totals)]))
        return place < count

    large = large_of(before)
    held, after, binding = before[large].sum(), before, texts(groups.count)
    if rounded(held) >= trigger:
        after = capping.scale_in_order(before, large, target, ceiling or 1.0, floor)
        ceiling = min(ceiling or 1.0, after[large].min())
        binding[~large & (after >= ceiling - capping.TOLERANCE)] = f"the {percent(ceiling)} ceiling on the others"
        binding[large] = f"the {percent(target)} target for {which}"
        if floor:
            binding[large & (after <= floor)] += f", and held at the {percent(floor)} floor"
        reason = f"{which} summed to {percent(held)}, and the trigger is {percent(trigger)}"
        note = f"scaled from {percent(held)} to {percent(after[large].sum())}"
    else:
        reason, note = f"{which} summed to {percent(held)}, under the trigger of {percent(trigger)}", "not triggered"
    bound = "under" if trigger > target else "at most"
    limit = f"{which[0].upper()}{which[1:]} sum to {bound} {percent(trigger)} ({note})"

    def measure(weight: Floats) -> LimitLog:
        totals = groups.totals(weight)
        counted = totals[large_of(totals)]
        return LimitLog(step, limit, f"{len(counted)} such", trigger, float(counted.sum()), final)

    state.limits.append(measure)
    by_security = texts(state.size)
    by_security[groups.members] = binding[groups.codes]
    state.put("limit", by_security)
    state.put("trigger", texts(state.size, reason))
    return after


def _repeat_until_met(
    state: ReviewState, rule: Concentration, groups: Groups, before: Floats, tiebreak: Ints
) -> Floats:
    """The rules with `max_total` and with `total`."""
    assert rule.large is not None  # only a rule with `target` may lack it
    number, step, final = state.rules.number, state.log.name, state.final
    large, most = number(rule.large), number(rule.total.at if rule.total else rule.max_total or 1)

    def resolved(reset: Reset) -> capping.Trigger:
        return capping.Trigger(number(reset.at), number(reset.to))

    if rule.total:
        after = capping.scale_large(before, large, resolved(rule.total), resolved(rule.single) if rule.single else None)
        _warn_of_inversion(state, groups, before, after)
    else:
        after = capping.trim_large(before, tiebreak, large, most)
    which = f"of {percent(large)} or more sum to under" if rule.total else f"above {percent(large)} sum to at most"

    def measure(weight: Floats) -> LimitLog:
        totals = groups.totals(weight)
        counted = rounded(totals) >= large if rule.total else rounded(totals) > large
        holder = f"{np.count_nonzero(counted)} such"
        return LimitLog(step, f"Weights {which} {percent(most)}", holder, most, float(totals[counted].sum()), final)

    state.limits.append(measure)
    binding = texts(state.size)
    binding[groups.spread(after - before) < -capping.TOLERANCE] = f"the rule that weights {which} {percent(most)}"
    if rule.single:
        trigger = number(rule.single.at)
        groups.measure_at_end(np.full(groups.count, trigger))
        binding[groups.spread(rounded(before)) >= trigger] = (
            f"the rule that no {groups.noun} reaches {percent(trigger)}"
        )
    state.put("limit", binding)
    return after


def _warn_of_inversion(state: ReviewState, groups: Groups, before: Floats, after: Floats) -> None:
    """Name the holding that has passed a larger one by the most."""
    order = np.lexsort([-rounded(after), -rounded(before)])
    lined_up = rounded(after)[order]
    lead = lined_up - np.minimum.accumulate(lined_up)
    worst = int(np.argmax(lead))
    if lead[worst] <= capping.TOLERANCE:
        return
    rose, fell = int(order[worst]), int(order[np.argmin(lined_up[:worst])])
    state.warnings.append(
        f"The step '{state.log.name}' inverts the order by weight: {groups.name(rose)} goes from "
        f"{percent(before[rose])} to {percent(after[rose])}, past {groups.name(fell)}, which goes from "
        f"{percent(before[fell])} to {percent(after[fell])}. "
        "If the rules must keep the order, use `trigger` and `target` in place of `total`."
    )


EFFECT = Effect(apply, explain_limit, columns=("limit", "trigger"))

"""What the step `concentration` does, and how that is explained."""

import numpy as np

from indexctl.market.arrays import Floats, Ints, texts
from indexctl.methodology.rules import Rules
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
    rules, step, final, groups = state.rules, state.log.name, state.final, Groups(state, rule.group)
    before, tiebreak = groups.totals(state.weight), np.full(groups.count, state.size)
    np.minimum.at(tiebreak, groups.codes, state.tiebreak[groups.members])
    after = _deconcentrate(rules, rule, before, tiebreak)

    large = rules.number(rule.large)
    most = rules.number(rule.total.at if rule.total else rule.max_total or 1)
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
        trigger = rules.number(rule.single.at)
        groups.measure_at_end(np.full(groups.count, trigger))
        binding[groups.spread(rounded(before)) >= trigger] = (
            f"the rule that no {groups.noun} reaches {percent(trigger)}"
        )
    state.put("limit", binding)
    state.finish(state.everyone(Outcome.PASSED), groups.rescaled(state.weight, before, after))


def _deconcentrate(rules: Rules, rule: Concentration, weights: Floats, tiebreak: Ints) -> Floats:
    def resolved(reset: Reset) -> capping.Trigger:
        return capping.Trigger(rules.number(reset.at), rules.number(reset.to))

    large = rules.number(rule.large)
    if rule.total:
        return capping.scale_large(weights, large, resolved(rule.total), resolved(rule.single) if rule.single else None)
    return capping.trim_large(weights, tiebreak, large, rules.number(rule.max_total or 1))


EFFECT = Effect(apply, explain_limit, columns=("limit",))

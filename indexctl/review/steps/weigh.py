"""What the step `weigh` does, and how that is explained."""

import numpy as np

from indexctl.methodology.nodes import Node, constant
from indexctl.methodology.steps.weigh import EQUAL, Weigh
from indexctl.review.decision import Decision
from indexctl.review.effect import Effect
from indexctl.review.groups import Groups
from indexctl.review.ranking import group_counts, group_sums
from indexctl.review.record import Outcome
from indexctl.review.state import ReviewState
from indexctl.words import percent


def apply(state: ReviewState, rule: Weigh) -> None:
    by = _basis(state, rule.by)
    values = state.positive(by, "to give a weight")
    groups, state.log.groups = state.grouped_by(rule.within)
    weight = values / group_sums(values, groups, state.in_play)
    if not by.is_constant:
        state.log.values.append(state.show(by))
    if rule.groups is not None:
        parts = Groups(state, rule.within)
        targets = parts.one_each(_basis(state, rule.groups), "to give a group's weight")
        share = parts.spread(targets / targets.sum())
        weight = weight * share
        state.put("group_weight", share)
        state.put("of", np.where(state.in_play, group_counts(groups, state.in_play), np.nan))
    state.finish(state.everyone(Outcome.PASSED), weight)


def _basis(state: ReviewState, amount: float | str) -> Node:
    return constant(1, EQUAL) if amount == EQUAL else state.rules.formula(amount)


def explain(decision: Decision) -> list[str]:
    clauses = [decision.values()]
    if (share := decision.recorded("group_weight")) > 0:
        clauses.append(f"one of {decision.recorded('of'):,.0f}{decision.in_group()}, which weighs {percent(share)}")
    return [*clauses, f"weight {percent(decision.recorded('weight'), 4)}"]


EFFECT = Effect(apply, explain, columns=("group_weight", "of"))

"""A review, as a pure function of rules, a snapshot and a context.

1. Everyone in the universe is in play, less those that the committee excludes.
2. Each step in turn narrows who is in play, or sets or limits their weights, and records what it saw.
3. Those that the committee includes join just before the first step that sets weights.
4. The weights are checked: positive, summing to 1, and inside every limit that is final.
"""

from typing import NamedTuple

import numpy as np

from indexctl.errors import DataError, RulesError
from indexctl.market.arrays import Floats, Ints, Mask, Texts, texts
from indexctl.market.snapshot import Snapshot
from indexctl.methodology.model import Step
from indexctl.methodology.rules import Rules
from indexctl.review import limits, selection, weighting
from indexctl.review.capping import UnmetError
from indexctl.review.context import Context
from indexctl.review.data_warnings import cautions, empty_inputs, likely_causes
from indexctl.review.record import LimitLog, Outcome, Record
from indexctl.review.state import State
from indexctl.words import percent


class Targets(NamedTuple):
    """A review's result. Arrays run over the snapshot's universe."""

    selected: Mask
    weight: Floats
    tranche: Ints
    sector: Texts
    record: Record
    limits: list[LimitLog]
    warnings: list[str]
    fingerprints: dict[str, str]
    coverage: dict[str, int]


def review(rules: Rules, snapshot: Snapshot, context: Context) -> Targets:
    state = _run(rules, snapshot, context, rules.spec.step)
    assert state.weight is not None
    weights = state.weight[state.in_play]
    if not (weights > 0).all() or abs(weights.sum() - 1) > 1e-9:
        raise state.unmet(f"the weights are not all positive, or sum to {weights.sum():.12g}. Check their formulas.")
    if rules.spec.calculation.index_shares == "one each":
        prices = (snapshot.close * snapshot.fx)[state.in_play]
        if np.abs(weights - prices / prices.sum()).max() > 1e-9:
            raise state.unmet(
                'index_shares = "one each" holds the constituents by price, but the steps give other weights. '
                'End with weigh = { by = "close * fx" }, or remove that setting.'
            )
    measured = [measure(state.weight) for measure in state.limits]
    state.limits.clear()  # they refer back to the state
    for limit in measured:
        if limit.headroom < 0 and limit.final is not False:
            broken = (
                f"later steps break the limit of '{limit.step}': {limit.holder} at {percent(limit.actual, 4)}, "
                f"against {percent(limit.limit, 4)}."
            )
            if limit.final:
                raise RulesError(
                    f"{rules.index} on {snapshot.day}: {broken} Move that step last, "
                    "or list the caps in one step so that they hold together."
                )
            state.warnings.append(f"L{broken[1:]} If the rules allow that, set final = false on the step.")
    state.record.columns |= {"selected": state.in_play, "weight": state.weight}
    if rules.tranche_count > 1:
        state.record.columns["tranche"] = np.where(state.in_play, state.tranche, np.nan)
    chart = rules.spec.classification
    return Targets(
        selected=state.in_play,
        weight=state.weight,
        tranche=state.tranche,
        sector=state.value(rules.formula(chart)) if chart else snapshot.column("securities", "sector"),
        record=state.record,
        limits=measured,
        warnings=[*state.warnings, *cautions(state)],
        fingerprints=state.inputs.fingerprints,
        coverage=state.inputs.coverage,
    )


def pick_tranche(rules: Rules, snapshot: Snapshot, context: Context) -> Mask:
    """Those that the steps before `tranches` choose."""
    steps = rules.spec.step
    return _run(rules, snapshot, context, steps[: [step.verb for step in steps].index("tranches")]).in_play


def _run(rules: Rules, snapshot: Snapshot, context: Context, steps: list[Step]) -> State:
    with np.errstate(all="ignore"):
        state = State(rules, snapshot, context)
        for name, parent in context.parents.items():
            state.inputs.parent(name, parent)
        try:
            _overrule(state, "exclude")
            for step in steps:
                if state.weight is None and step.verb in ("weigh", "tiers"):
                    _overrule(state, "include")
                state.begin(step.name, step.verb)
                _apply(state, step)
        except (UnmetError, RulesError) as error:
            unmet = state.unmet(str(error)) if isinstance(error, UnmetError) else error
            if empty := empty_inputs(state):
                raise DataError(f"{empty[0][1]} Because of that: {unmet}") from error
            raise RulesError("\n".join([str(unmet), *likely_causes(state)])) from None
        for name, problem in empty_inputs(state):
            if name in rules.spec.inputs or state.emptied:
                raise DataError(problem)
            state.warnings.append(problem)
        if state.emptied:
            state.warnings.append(f"Only older tranches are held. {state.emptied}")
    return state


def _apply(state: State, step: Step) -> None:
    if step.define is not None:
        selection.define(state, step.define)
    elif step.keep is not None:
        selection.keep(state, step.keep)
    elif step.select:
        selection.select(state, step.select)
    elif step.tranches:
        selection.tranches(state, step.tranches)
    elif step.weigh:
        weighting.weigh(state, step.weigh)
    elif step.tiers:
        weighting.tiers(state, step.tiers, step.final)
    elif step.cap:
        limits.cap(state, step.cap, step.final)
    elif step.concentration:
        limits.concentration(state, step.concentration, step.final)


def _overrule(state: State, action: str) -> None:
    overrides = [override for override in state.context.overrides if override.action == action]
    if not overrides:
        return
    state.begin("Excluded by the committee" if action == "exclude" else "Included by the committee", "override")
    outcomes, reasons = state.everyone(Outcome.PASSED), texts(state.size)
    for override, at in zip(overrides, state.snapshot.locate(np.array([o.id for o in overrides], object)), strict=True):
        if at < 0 and action == "exclude" and override.id not in state.tickers:
            state.warnings.append(f"The override that excludes {override.id} does nothing: it is not in the universe.")
            continue
        if at < 0 or (action == "include" and state.excluded[at]):
            match = {"date": override.date, "id": override.id}
            why = "another override excludes it. Remove one of the two"
            if at < 0:
                why = "no security of the universe has that id. Give an id (not a ticker) with a recent close"
            raise DataError(
                f"{state.snapshot.market.folder.locate('overrides', match)}: cannot {action} {override.id} "
                f"on {state.snapshot.day}, as {why}."
            )
        outcomes[at], reasons[at] = Outcome.EXCLUDED if action == "exclude" else Outcome.INCLUDED, override.reason
        (state.excluded if action == "exclude" else state.included)[at] = True
        state.tranche[at] = 1
    state.put("reason", reasons)
    state.finish(outcomes)

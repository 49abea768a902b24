"""A review, as a pure function of rules, a snapshot and a context.

1. Everyone in the universe is in play, less those that the committee excludes.
2. Each step in turn narrows who is in play, or sets or limits their weights, and records what it saw.
3. Those that the committee includes join just before the first step that sets weights.
4. The weights are checked: positive, summing to 1, and inside every limit that is final.
"""

from itertools import takewhile
from typing import NamedTuple

import numpy as np

from indexctl.errors import DataError, RulesError
from indexctl.market.arrays import Floats, Ints, Mask, Texts
from indexctl.market.snapshot import Snapshot
from indexctl.methodology.memory import is_of_index
from indexctl.methodology.model import Step
from indexctl.methodology.rules import Rules
from indexctl.review import committee
from indexctl.review.capping import UnmetError
from indexctl.review.context import Context
from indexctl.review.data_warnings import data_warnings, empty_inputs, likely_causes
from indexctl.review.memory import Memory, Remembered
from indexctl.review.record import LimitLog, Record
from indexctl.review.state import ReviewState
from indexctl.review.steps import EFFECTS
from indexctl.words import number, percent

_WEIGHT_TOLERANCE = 1e-9
_BETWEEN_MACHINES = 1e-7  # how far an optimised weight may vary with the processor and its libraries
_CSV_ROUNDING = 6e-13  # a little over half of the last decimal in weights.csv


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
    memory: Memory


def review(rules: Rules, snapshot: Snapshot, context: Context) -> Targets:
    state = _run(rules, snapshot, context, rules.steps_in(context.kind))
    assert state.weight is not None
    _check_weights(state, state.weight[state.in_play])
    measured = [limit for measure in state.limits if (limit := measure(state.weight))]
    state.limits.clear()  # they refer back to the state
    for limit in measured:
        _check_limit(state, limit)
    state.weight = _as_published(state, state.weight)
    state.record.columns |= {"selected": state.in_play, "weight": state.weight}
    if rules.tranche_count > 1:
        state.record.columns["tranche"] = np.where(state.in_play, state.tranche, np.nan)
    memory = _remember(state)
    chart = rules.spec.classification
    return Targets(
        selected=state.in_play,
        weight=state.weight,
        tranche=state.tranche,
        sector=state.value(rules.formula(chart)) if chart else snapshot.column("securities", "sector"),
        record=state.record,
        limits=measured,
        warnings=[*state.warnings, *data_warnings(state)],
        fingerprints=state.inputs.fingerprints,
        coverage=state.inputs.coverage,
        memory=memory,
    )


def _as_published(state: ReviewState, weight: Floats) -> Floats:
    """The weights that were published for this review, if the solver's differ only as those of two machines may.

    Index shares, levels and later reviews then follow from the same weights on every machine.
    """
    published, ids = state.context.published, state.snapshot.ids[state.in_play].tolist()
    if not published or published.keys() != set(ids):
        return weight
    earlier = weight.copy()
    earlier[state.in_play] = [published[security] for security in ids]
    gap = np.abs(earlier - weight)[state.in_play].max()
    return earlier if _CSV_ROUNDING < gap <= _BETWEEN_MACHINES else weight


def _remember(state: ReviewState) -> Memory:
    """The fields that the next review reads. One whose `define` step did not run keeps the values that it had."""
    rules, earlier, memory = state.rules, state.context.memory or {}, {}
    for name in rules.names_read("previous"):
        node = rules.formula(name)
        if all(read.name in state.defined for read in node.reads if read.kind == "defined"):
            is_one_figure = is_of_index(name, rules.formulas, rules.definitions)
            memory[name] = Remembered(state.snapshot.ids, state.value_among(node, state.in_play), is_one_figure)
        elif name in earlier:
            memory[name] = earlier[name]
    return memory


def _check_weights(state: ReviewState, weights: Floats) -> None:
    if not (weights > 0).all() or abs(weights.sum() - 1) > _WEIGHT_TOLERANCE:
        raise state.unmet(f"the weights are not all positive, or sum to {weights.sum():.12g}. Check their formulas.")
    if state.rules.spec.calculation.index_shares == "one each":
        prices = (state.snapshot.close * state.snapshot.fx)[state.in_play]
        if np.abs(weights - prices / prices.sum()).max() > _WEIGHT_TOLERANCE:
            raise state.unmet(
                'index_shares = "one each" holds the constituents by price, but the steps give other weights. '
                'End with weigh = { by = "close * fx" }, or remove that setting.'
            )


def _check_limit(state: ReviewState, limit: LimitLog) -> None:
    """A limit that the final weights break is an error if it is `final`, and a warning if the step does not say."""
    if limit.headroom >= 0 or limit.final is False:
        return
    in_words = percent if limit.unit == "percent" else number
    broken = (
        f"steps break the limit of '{limit.step}': {limit.holder} at {in_words(limit.actual, 4)}, "
        f"against {in_words(limit.limit, 4)}."
    )
    if limit.final:
        raise RulesError(
            f"{state.rules.index} on {state.snapshot.day}: later {broken} Move that step last, "
            "or list the caps in one step so that they hold together."
        )
    state.warnings.append(f"Later {broken} If the rules allow that, set final = false on the step.")


def pick_tranche(rules: Rules, snapshot: Snapshot, context: Context) -> Mask:
    """Those that the steps before `tranches` choose."""
    steps = takewhile(lambda step: not step.kind.role.holds_over, rules.steps_in(context.kind))
    return _run(rules, snapshot, context, list(steps)).in_play


def _run(rules: Rules, snapshot: Snapshot, context: Context, steps: list[Step]) -> ReviewState:
    with np.errstate(all="ignore"):
        effects = [committee.EFFECT, *(EFFECTS[step.verb] for step in rules.spec.step)]
        state = ReviewState(rules, snapshot, context, {column for effect in effects for column in effect.columns})
        for name, parent in context.parents.items():
            state.inputs.parent(name, parent)
        try:
            committee.overrule(state, "exclude")
            for step in steps:
                if state.weight is None and step.kind.role.sets_weights:
                    committee.overrule(state, "include")
                state.begin(step.name, step.verb, step.final)
                EFFECTS[step.verb].apply(state, step.rule)
        except (UnmetError, RulesError) as error:
            unmet = state.unmet(str(error)) if isinstance(error, UnmetError) else error
            if empty := empty_inputs(state):
                raise DataError(f"{empty[0].message} Because of that: {unmet}") from error
            raise RulesError("\n".join([str(unmet), *likely_causes(state)])) from None
        for name, problem in empty_inputs(state):
            if name in rules.spec.inputs or state.emptied:
                raise DataError(problem)
            state.warnings.append(problem)
        if state.emptied:
            state.warnings.append(f"Only older tranches are held. {state.emptied}")
    return state

"""Formulas and limits applied to some securities on an evening between reviews."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from indexctl.errors import RulesError
from indexctl.market.arrays import Floats, Ints, Values
from indexctl.market.snapshot import Snapshot
from indexctl.methodology.model import Step
from indexctl.methodology.rules import Rules
from indexctl.review.capping import UnmetError
from indexctl.review.context import Context
from indexctl.review.state import ReviewState
from indexctl.review.steps import EFFECTS

_STEP_COLUMNS = frozenset(column for effect in EFFECTS.values() for column in effect.columns)


class Evening:
    """A snapshot's securities as a review would see them, all in play and with the given weights."""

    def __init__(self, rules: Rules, snapshot: Snapshot, weight: Floats | None = None) -> None:
        self._rules, self._snapshot, self._weight = rules, snapshot, weight

    @cached_property
    def _state(self) -> ReviewState:
        size, weight = self._snapshot.size, self._weight
        context = Context(
            incumbent=np.full(size, weight is not None), older_tranche=np.zeros(size, int), current_weight=weight
        )
        state = ReviewState(self._rules, self._snapshot, context, _STEP_COLUMNS)
        state.weight = weight
        return state

    def value(self, formula: str) -> Values:
        node, snapshot = self._rules.formula(formula), self._snapshot
        # Maintenance asks for these two on most evenings, and setting up a review costs far more than they do.
        if node.op == "builtin" and node.value == "float_shares":
            return snapshot.float_shares
        if node.op == "builtin" and node.value == "float_market_cap":
            snapshot.require_rates(np.ones(snapshot.size, bool), snapshot.day)
            return snapshot.float_market_cap
        return self._state.value(node)

    def ordered(self, keys: Sequence[str]) -> Ints:
        state = self._state
        return state.ordered(keys, np.zeros(state.size, np.int64), state.in_play)

    def limited(self, steps: Sequence[Step]) -> Floats:
        """The weights after some steps that limit them."""
        state = self._state
        with np.errstate(all="ignore"):
            for step in steps:
                state.begin(step.name, step.verb)
                try:
                    EFFECTS[step.verb].apply(state, step.rule)
                except UnmetError as error:
                    where = f"{state.rules.index} on {state.snapshot.day}, at the cap check '{step.name}'"
                    raise RulesError(f"{where}: {error}") from None
        state.limits.clear()  # they refer back to the state
        assert state.weight is not None
        return state.weight

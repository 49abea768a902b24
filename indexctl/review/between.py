"""Formulas and limits applied to some securities on an evening between reviews."""

from collections.abc import Sequence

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
        context = Context(
            incumbent=np.full(snapshot.size, weight is not None),
            older_tranche=np.zeros(snapshot.size, int),
            current_weight=weight,
        )
        self._state = ReviewState(rules, snapshot, context, _STEP_COLUMNS)
        self._state.weight = weight

    def value(self, formula: str) -> Values:
        return self._state.value(self._state.rules.formula(formula))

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

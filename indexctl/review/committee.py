"""The committee's overrides, which go on a review's record as steps of their own."""

from typing import Literal

import numpy as np

from indexctl.errors import DataError
from indexctl.market.arrays import texts
from indexctl.review.decision import Decision
from indexctl.review.effect import Effect
from indexctl.review.record import OVERRIDE, Outcome
from indexctl.review.state import ReviewState


def overrule(state: ReviewState, action: Literal["exclude", "include"]) -> None:
    """Apply the overrides of one kind, if there are any."""
    overrides = [override for override in state.context.overrides if override.action == action]
    if not overrides:
        return
    state.begin("Excluded by the committee" if action == "exclude" else "Included by the committee", OVERRIDE)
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
        if action == "exclude":
            outcomes[at], state.excluded[at] = Outcome.EXCLUDED, True
        else:
            outcomes[at], state.included[at] = Outcome.INCLUDED, True
        reasons[at], state.tranche[at] = override.reason, 1
    state.put("reason", reasons)
    state.finish(outcomes)


def explain(decision: Decision) -> list[str]:
    return [str(decision.recorded("reason"))]


EFFECT = Effect(overrule, explain, columns=("reason",))

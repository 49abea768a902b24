"""What the step `tranches` does, and how that is explained."""

import numpy as np

from indexctl.methodology.steps.tranches import Tranches
from indexctl.review.decision import Decision
from indexctl.review.effect import Effect
from indexctl.review.record import Outcome
from indexctl.review.state import ReviewState
from indexctl.words import plural


def apply(state: ReviewState, rule: Tranches) -> None:
    outcomes = state.everyone(Outcome.PASSED)
    older = (state.context.older_tranche > 0) & ~state.in_play & ~state.excluded
    outcomes[older] = Outcome.HELD_OVER
    if rule.keep:
        met, _ = state.condition(rule.keep)
        outcomes[older & ~met] = Outcome.FAILED
    state.tranche = np.where(older, state.context.older_tranche, 1)
    state.put("tranche", np.where(outcomes > Outcome.ABSENT, state.tranche, np.nan))
    state.finish(outcomes)


def explain(decision: Decision) -> list[str]:
    if decision.outcome == Outcome.PASSED:
        return ["in this review's tranche"]
    picked = f"picked {plural(int(decision.recorded('tranche')) - 1, 'review')} ago"
    if decision.outcome == Outcome.HELD_OVER:
        return [f"held over in the tranche {picked}"]
    return [picked, decision.criteria()]


EFFECT = Effect(apply, explain, columns=("tranche",))

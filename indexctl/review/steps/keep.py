"""What the step `keep` does, and how that is explained."""

import numpy as np

from indexctl.market.arrays import Floats
from indexctl.review.decision import ORDERING, Decision
from indexctl.review.effect import Effect
from indexctl.review.record import Outcome, Record, StepLog
from indexctl.review.state import ReviewState


def apply(state: ReviewState, condition: str) -> None:
    met, lacks_value = state.condition(condition)
    outcomes = state.everyone(Outcome.PASSED)
    outcomes[state.in_play & ~met] = Outcome.FAILED
    outcomes[state.in_play & lacks_value] = Outcome.MISSING
    state.finish(outcomes)


def explain(decision: Decision) -> list[str]:
    return [decision.criteria()]


def gaps(record: Record, step: StepLog) -> Floats:
    """The widest miss among the parts of the condition. Only a comparison of sizes can be near."""
    columns, misses = record.columns, []
    for criterion in step.criteria:
        miss = np.full(len(columns["id"]), np.inf)
        if criterion.operator in ORDERING:
            value, *others = (columns[shown.column] for shown in criterion.values)
            miss = np.abs(value / (others[0] if others else criterion.threshold) - 1)
        misses.append(np.where(columns[criterion.column], -1, np.nan_to_num(miss, nan=np.inf)))
    widest: Floats = np.max(misses, axis=0)
    return widest


EFFECT = Effect(apply, explain, gaps=gaps)

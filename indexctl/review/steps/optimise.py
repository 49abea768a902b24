"""What the step `optimise` does, and how that is explained."""

from indexctl.methodology.steps.optimise import Optimise
from indexctl.review.decision import Decision
from indexctl.review.effect import Effect
from indexctl.review.record import Outcome
from indexctl.review.state import ReviewState
from indexctl.words import percent


def apply(state: ReviewState, rule: Optimise) -> None:
    from indexctl.review.optimiser.step import optimise  # the solver is slow to import

    optimise(state, rule)


def explain(decision: Decision) -> list[str]:
    if decision.outcome == Outcome.MISSING:
        return ["the risk model cannot cover it, for lack of returns or exposures"]
    reason = decision.recorded("reason")
    if (weight := decision.recorded("weight")) > 0:
        reason = f"weight {percent(weight, 4)}, {reason}"
    compared = (
        f"{column.replace('_', ' ')} {percent(decision.recorded(column), 4)}"
        for column in ("benchmark_weight", "current_weight")
        if decision.recorded(column) > 0
    )
    return [reason, ", ".join(compared), decision.values()]


EFFECT = Effect(apply, explain, columns=("reason", "benchmark_weight", "current_weight"))

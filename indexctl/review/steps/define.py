"""What the step `define` does, and how that is explained."""

from collections.abc import Mapping

from indexctl.methodology.keys import NamedFormula
from indexctl.review.decision import Decision
from indexctl.review.effect import Effect
from indexctl.review.record import Outcome, Shown
from indexctl.review.state import ReviewState


def apply(state: ReviewState, fields: Mapping[str, NamedFormula]) -> None:
    compute_fields(state, fields)
    state.finish(state.everyone(Outcome.PASSED))


def compute_fields(state: ReviewState, fields: Mapping[str, NamedFormula]) -> None:
    """Work out fields from the securities in play, and put them on record."""
    for name, named in fields.items():
        node = state.rules.definitions[name]
        state.defined[name] = state.value(node)
        is_taken = name in state.record.columns or state.is_reserved(name)
        column = state.log.column(f"saw_{name}") if is_taken else name
        state.record.columns[column] = state.defined[name]
        state.log.values.append(Shown(column, named.label or name.replace("_", " "), named.unit or node.unit))


def explain(decision: Decision) -> list[str]:
    return [decision.values()]


EFFECT = Effect(apply, explain)

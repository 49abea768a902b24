"""Applying a step's limits between reviews."""

from indexctl.market.arrays import Floats
from indexctl.methodology.model import Step
from indexctl.methodology.rules import Rules
from indexctl.review.steps import EFFECTS


def limit_drifted(rules: Rules, step: Step, weights: Floats) -> Floats:
    """Apply a step that needs nothing but weights, as between reviews. Ties go to the earlier weight."""
    between_reviews = EFFECTS[step.verb].between_reviews
    assert between_reviews is not None  # the loader lets a cap check name no other step
    return between_reviews(rules, step.rule, weights)

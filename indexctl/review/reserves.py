"""The reserves that a review names, to replace holdings that leave before the next."""

import numpy as np

from indexctl.methodology.rules import Rules
from indexctl.review.composition import Composition
from indexctl.review.record import Outcome, Record


def reserves_of(rules: Rules, record: Record, previous: Composition | None) -> tuple[str, ...]:
    """The ids of the best placed that a step left out, best first. A review without that step keeps the last."""
    rule = rules.spec.maintenance.reserves
    if rule is None:
        return ()
    step = next((step for step in record.steps if step.name == rule.step), None)
    if step is None:
        return previous.reserves if previous else ()
    place, first_kept = record.columns[step.column("place")], record.columns[step.column("first")]
    left_out = np.flatnonzero((record.columns[step.column("")] >= Outcome.FAILED) & (place >= first_kept))
    best = left_out[np.argsort(place[left_out], kind="stable")][: rule.count]
    return tuple(record.columns["id"][best].tolist())

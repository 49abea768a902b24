"""The record of decisions in plain words."""

from typing import NamedTuple

import numpy as np

from indexctl.market.arrays import Floats
from indexctl.review import committee
from indexctl.review.decision import Decision
from indexctl.review.record import OVERRIDE, Outcome, Record, StepLog
from indexctl.review.steps import EFFECTS
from indexctl.words import percent

_EFFECTS = {**EFFECTS, OVERRIDE: committee.EFFECT}
_NEAR = 0.2  # a miss by more than this share of the threshold is not near


class Line(NamedTuple):
    """What one step did with one security, and why."""

    step: str
    outcome: Outcome
    words: str

    @property
    def is_out(self) -> bool:
        return self.outcome >= Outcome.FAILED

    def __str__(self) -> str:
        verdict = f"{'out' if self.is_out else 'in'} at '{self.step}'"
        return f"{verdict}: {self.words}" if self.words else verdict


def story(record: Record, row: int) -> list[Line]:
    """What each step that saw a security did with it."""
    lines = (line(record, step, row) for step in record.steps if record.outcomes(step)[row] != Outcome.ABSENT)
    return [each for each in lines if each.words or each.outcome != Outcome.PASSED]


def line(record: Record, step: StepLog, row: int) -> Line:
    decision = Decision(record, step, row)
    clauses = _EFFECTS[step.verb].explain(decision)
    if decision.outcome == Outcome.INCLUDED and step.verb != OVERRIDE:
        clauses.append("kept by the committee")
    if step.role.only_narrows and (weight := decision.recorded("weight")) > 0:
        clauses.append(f"weight now {percent(weight, 4)}")
    return Line(step.name, decision.outcome, "; ".join(filter(None, clauses)))


def near_misses(record: Record, per_step: int = 3) -> list[tuple[int, Line]]:
    """The securities that each step put out by the least."""
    found = []
    for step in record.steps:
        out = (record.outcomes(step) >= Outcome.FAILED) & ~record.columns["selected"]
        rows = np.flatnonzero(out)
        with np.errstate(all="ignore"):
            gaps = _gaps(record, step)[rows]  # a missing gap sorts last, and is never near
        nearest = [at for at in np.argsort(gaps, kind="stable")[:per_step] if gaps[at] <= _NEAR]
        found += [(int(rows[at]), line(record, step, rows[at])) for at in nearest]
    return found


def _gaps(record: Record, step: StepLog) -> Floats:
    gaps = _EFFECTS[step.verb].gaps
    return gaps(record, step) if gaps else np.full(len(record.columns["id"]), np.inf)

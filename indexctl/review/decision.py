"""One step's decision on one security, read back from the record, with the phrases that explanations share."""

import math
from typing import Any

import numpy as np

from indexctl.market.arrays import Floats
from indexctl.review.record import Criterion, Outcome, Record, Shown, StepLog
from indexctl.words import listed, money, number, percent

NEEDS = {
    ">=": "at least ",
    ">": "above ",
    "<=": "at most ",
    "<": "below ",
    "==": "",
    "!=": "other than ",
    "in": "",
    "not in": "other than ",
}
ORDERING = (">=", ">", "<=", "<")
SHORT_LINE = 10  # added to the length of a line, so that a place or two is near even in a short one


def in_words(value: Any, unit: str, currency: str, digits: int = 3) -> str:
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    if isinstance(value, str):
        return value or "missing"
    if isinstance(value, list):
        return listed((in_words(item, unit, currency) for item in value), last="or")
    if unit == "percent":
        return percent(value, digits - 1)
    return money(value, currency, digits) if unit == "money" else number(value, digits + 1)


class Decision:
    """What a step recorded of the security in one row."""

    def __init__(self, record: Record, step: StepLog, row: int) -> None:
        self._record, self._step, self._row, self._prefix = record, step, int(row), step.column()
        self.outcome = Outcome(record.columns[self._prefix].item(row))

    def recorded(self, what: str) -> Any:
        """A value that the step put on record; NaN if it has no such column."""
        values = self._record.columns.get(f"{self._prefix}_{what}")
        return math.nan if values is None else values.item(self._row)

    def weight_before(self) -> float:
        earlier = (step.column("weight") for step in reversed(self._record.steps[: self._step.number - 1]))
        return float(self._value(next(name for name in earlier if name in self._record.columns)))

    def values(self) -> str:
        """The values that the step went by, as in "market cap $2.1bn, yield 3%"."""
        return self._labelled(self._step.values)

    def in_group(self) -> str:
        """As in " in Energy / US", with its space; nothing if the step has no groups."""
        names = [str(self._value(group.column)) or f"no {group.label}" for group in self._step.groups]
        return f" in {' / '.join(names)}" if names else ""

    def criteria(self) -> str:
        """Every part of a condition that was met, or else the parts that were not."""
        criteria = self._step.criteria
        if self.outcome >= Outcome.FAILED:
            criteria = [each for each in criteria if not self._value(each.column)]
        return ", ".join(dict.fromkeys(map(self._criterion, criteria)))

    def _value(self, column: str) -> Any:
        return self._record.columns[column].item(self._row)

    def _labelled(self, values: list[Shown]) -> str:
        currency = self._record.currency
        return ", ".join(f"{each.label} {in_words(self._value(each.column), each.unit, currency)}" for each in values)

    def _criterion(self, criterion: Criterion) -> str:
        if not criterion.operator:
            return self._labelled(criterion.values) or criterion.text
        subject, *others = criterion.values
        value, currency = self._value(subject.column), self._record.currency
        threshold = self._value(others[0].column) if others else criterion.threshold
        digits = digits_to_tell_apart(value, threshold, subject.unit)
        stated, needed = (in_words(each, subject.unit, currency, digits) for each in (value, threshold))
        if self._value(criterion.column) and criterion.operator not in ORDERING:
            return f"{subject.label} {stated}"
        nearness = ""
        if criterion.operator in ORDERING and threshold and 0 < (gap := abs(value / threshold - 1)) < 1:
            nearness = f", {percent(gap, 0 if gap >= 0.095 else 1)} {'under' if value < threshold else 'over'}"
        return f"{subject.label} {stated} (needs {NEEDS[criterion.operator]}{needed}{nearness})"


def digits_to_tell_apart(value: Any, threshold: Any, unit: str) -> int:
    for digits in range(3, 12):
        if value == threshold or in_words(value, unit, "", digits) != in_words(threshold, unit, "", digits):
            return digits
    return 12


def explain_limit(decision: Decision) -> list[str]:
    """For a step that adjusts weights.

    It records words: as "limit" and "floor", for those that bind; as "trigger", for why the step acted or did not.
    """
    limit, floor, trigger = (_words(decision, what) for what in ("limit", "floor", "trigger"))
    move = _explain_move(decision.weight_before(), decision.recorded("weight"), limit, floor)
    return [move, trigger] if trigger else [move]


def _words(decision: Decision, what: str) -> str:
    recorded = decision.recorded(what)
    return recorded if isinstance(recorded, str) else ""


def _explain_move(before: float, after: float, limit: str, floor: str) -> str:
    if abs(after - before) < 1e-12:
        return f"unchanged at {percent(after, 4)}"
    move = f"from {percent(before, 4)} to {percent(after, 4)} ({(after - before) * 10_000:+.2f} bp)"
    if after < before:
        cause, held = f" by {limit}" if limit else "", f", and held at {floor}" if floor else ""
        return f"cut {move}{cause}{held}"
    held = f", and held at {limit}" if limit else ""
    return f"raised {move} by {floor or 'what others gave up'}{held}"


def gaps_in_line(record: Record, step: StepLog) -> Floats:
    """How far each security was from the places kept, for a step that records "place", "last" and perhaps "first"."""
    columns = record.columns
    if step.column("last") not in columns:
        return np.full(len(columns["id"]), np.inf)
    place, last = columns[step.column("place")], columns[step.column("last")]
    first = columns.get(step.column("first"), 1)
    away = np.where(place < first, first - place, np.maximum(place - last, 0))
    # With a single place there are no near misses, only the losers of a choice.
    return np.where(last > 1, away / (last + SHORT_LINE), np.inf)

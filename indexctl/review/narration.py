"""The record of decisions in plain words."""

import math
from typing import Any, NamedTuple

import numpy as np

from indexctl.market.arrays import Floats
from indexctl.review.record import Criterion, Outcome, Record, Shown, StepLog
from indexctl.words import listed, money, number, percent, plural

_NEEDS = {
    ">=": "at least ",
    ">": "above ",
    "<=": "at most ",
    "<": "below ",
    "==": "",
    "!=": "other than ",
    "in": "",
    "not in": "other than ",
}
_ORDERING = (">=", ">", "<=", "<")
_NEAR = 0.2  # a miss by more than this share of the threshold is not near


class Line(NamedTuple):
    step: str
    outcome: Outcome
    words: str

    @property
    def is_out(self) -> bool:
        return self.outcome >= Outcome.FAILED

    def __str__(self) -> str:
        return f"{'out' if self.is_out else 'in'} at '{self.step}'" + f": {self.words}" * bool(self.words)


def story(record: Record, row: int) -> list[Line]:
    """What each step that saw a security did with it."""
    lines = (line(record, step, row) for step in record.steps if record.outcomes(step)[row] != Outcome.ABSENT)
    return [each for each in lines if each.words or each.outcome != Outcome.PASSED]


def line(record: Record, step: StepLog, row: int) -> Line:
    teller = _Teller(record, step, row)
    return Line(step.name, teller.outcome, teller.words())


def near_misses(record: Record, per_step: int = 3) -> list[tuple[int, Line]]:
    """The securities that each step put out by the least."""
    found = []
    for step in record.steps:
        out = (record.outcomes(step) >= Outcome.FAILED) & ~record.columns["selected"]
        rows = np.flatnonzero(out)
        with np.errstate(all="ignore"):
            gaps = _gaps(record, step)[rows]
        nearest = [at for at in np.argsort(gaps, kind="stable")[:per_step] if gaps[at] <= _NEAR]
        found += [(int(rows[at]), line(record, step, rows[at])) for at in nearest]
    return found


def _gaps(record: Record, step: StepLog) -> Floats:
    """How far each security was from passing, as a share of what it needed."""
    columns = record.columns
    gaps = np.full(len(columns["id"]), np.inf)
    if step.column("last") in columns:
        place, last = columns[step.column("place")], columns[step.column("last")]
        first = columns.get(step.column("first"), 1)
        # With a single place there are no near misses, only the losers of a choice.
        gaps = np.where(
            last > 1, np.where(place < first, first - place, np.maximum(place - last, 0)) / (last + 10), gaps
        )
    if step.column("vacancies") in columns:
        vacancies = columns[step.column("vacancies")]
        behind = (columns[step.column("top_up_place")] - vacancies) / (vacancies + 10)
        gaps = np.fmin(gaps, np.where(vacancies > 0, behind, np.inf))
    if step.verb == "keep":
        sizes = []
        for criterion in step.criteria:
            size = np.full(len(gaps), np.inf)
            if criterion.operator in _ORDERING:
                values = [columns[shown.column] for shown in criterion.values]
                size = np.abs(values[0] / (values[1] if values[1:] else criterion.threshold) - 1)
            sizes.append(np.where(columns[criterion.column], -1, np.nan_to_num(size, nan=np.inf)))
        gaps = np.max(sizes, axis=0)
    return np.where(np.isnan(gaps), np.inf, gaps)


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


class _Teller:
    def __init__(self, record: Record, step: StepLog, row: int) -> None:
        self._record, self._step, self._row, self._prefix = record, step, int(row), step.column()
        self.outcome = Outcome(record.columns[self._prefix].item(row))

    def words(self) -> str:
        verb = self._step.verb
        if verb == "override":
            return str(self._own("reason"))
        if verb in ("select", "tiers"):
            parts = self._selection() if verb == "select" else self._seating()
        elif verb == "weigh":
            parts = self._weighing()
        elif verb in ("cap", "concentration"):
            parts = self._limiting()
        elif verb == "tranches":
            parts = self._tranche()
        else:
            parts = [self._values(self._step.values), self._criteria()]
        if self.outcome == Outcome.INCLUDED:
            parts.append("kept by the committee")
        if verb in ("keep", "select") and (weight := self._own("weight")) > 0:
            parts.append(f"weight now {percent(weight, 4)}")
        return "; ".join(filter(None, parts))

    def _own(self, what: str) -> Any:
        values = self._record.columns.get(f"{self._prefix}_{what}")
        return math.nan if values is None else values.item(self._row)

    def _value(self, shown: Shown) -> Any:
        return self._record.columns[shown.column].item(self._row)

    def _values(self, values: list[Shown]) -> str:
        currency = self._record.currency
        return ", ".join(f"{each.label} {in_words(self._value(each), each.unit, currency)}" for each in values)

    def _group(self) -> str:
        names = [str(self._value(group)) or f"no {group.label}" for group in self._step.groups]
        return f" in {' / '.join(names)}" * bool(names)

    def _criteria(self) -> str:
        """Every part of a condition that was met, or else the parts that were not."""
        criteria = self._step.criteria
        if self.outcome >= Outcome.FAILED:
            criteria = [each for each in criteria if not self._record.columns[each.column][self._row]]
        return ", ".join(dict.fromkeys(map(self._criterion, criteria)))

    def _criterion(self, criterion: Criterion) -> str:
        if not criterion.operator:
            return self._values(criterion.values) or criterion.text
        subject, *others = criterion.values
        value, currency = self._value(subject), self._record.currency
        threshold = self._value(others[0]) if others else criterion.threshold
        met = self._record.columns[criterion.column][self._row]
        digits = 3
        while (
            digits < 12
            and value != threshold
            and len({in_words(v, subject.unit, "", digits) for v in (value, threshold)}) < 2
        ):
            digits += 1
        stated, needed = (in_words(each, subject.unit, currency, digits) for each in (value, threshold))
        if met and criterion.operator not in _ORDERING:
            return f"{subject.label} {stated}"
        nearness = ""
        if criterion.operator in _ORDERING and threshold and 0 < (gap := abs(value / threshold - 1)) < 1:
            nearness = f", {percent(gap, 0 if gap >= 0.095 else 1)} {'under' if value < threshold else 'over'}"
        return f"{subject.label} {stated} (needs {_NEEDS[criterion.operator]}{needed}{nearness})"

    def _selection(self) -> list[str]:
        place, first, last, stay = (self._own(what) for what in ("place", "first", "last", "stay"))
        parts = []
        if place > 0:
            values = self._values(self._step.values)
            parts.append(f"place {place:,.0f} of {self._own('of'):,.0f}{self._group()} ({values})")
            if (share := self._own("share_before")) >= 0:
                parts.append(f"those before it hold {percent(share)}")
            kept = "the first is kept" if last == 1 else f"the first {last:,.0f} are kept"
            if first > 1:
                kept = f"places {first:,.0f} " + ("onward" if math.isinf(last) else f"to {last:,.0f}") + " are kept"
            if not first <= place <= last:
                kept += f", {plural(int(max(first - place, place - last)), 'place')} away"
            parts.append(kept + (f" (incumbents stay to place {stay:,.0f})" if stay > 0 else ""))
        if self.outcome in (Outcome.BUFFER, Outcome.DISPLACED):
            parts.append("kept by the buffer" if self.outcome == Outcome.BUFFER else "an incumbent keeps the place")
        if (queued := self._own("top_up_place")) > 0:
            vacancies = int(self._own("vacancies"))
            details = f"{self._group()} ({self._values(self._step.values)})" * (not place > 0)
            action = "added by the top-up: " * (self.outcome == Outcome.TOPPED_UP)
            parts.append(
                f"{action}number {queued:,.0f} in line for {plural(vacancies, 'vacancy', 'vacancies')}{details}"
            )
        return parts or [self._criteria()]

    def _seating(self) -> list[str]:
        parts = [
            f"place {self._own('place'):,.0f} for {self._own('last'):,.0f} seats ({self._values(self._step.values)})"
        ]
        if (blocked := self._own("blocked_from")) > 0:
            fate = "demoted from" if self.outcome == Outcome.DEMOTED else "found no seat after being kept out of"
            parts.append(f"{fate} tier {blocked:.0f} by {self._own('limit')}")
        if (tier := self._own("tier")) > 0:
            parts.append(f"seated in tier {tier:.0f} at {percent(self._own('weight'), 4)}")
        return parts

    def _weighing(self) -> list[str]:
        group = ""
        if (share := self._own("group_weight")) > 0:
            group = f"one of {self._own('of'):,.0f}{self._group()}, which weighs {percent(share)}"
        return [self._values(self._step.values), group, f"weight {percent(self._own('weight'), 4)}"]

    def _limiting(self) -> list[str]:
        earlier = (step.column("weight") for step in reversed(self._record.steps[: self._step.number - 1]))
        before = next(self._record.columns[name] for name in earlier if name in self._record.columns).item(self._row)
        after, limit = self._own("weight"), self._own("limit")
        if abs(after - before) < 1e-12:
            return [f"unchanged at {percent(after, 4)}"]
        move = f"from {percent(before, 4)} to {percent(after, 4)} ({(after - before) * 10_000:+.2f} bp)"
        if after < before:
            return [f"cut {move}" + f" by {limit}" * bool(limit)]
        return [f"raised {move} by what others gave up" + f", and held at {limit}" * bool(limit)]

    def _tranche(self) -> list[str]:
        if self.outcome == Outcome.PASSED:
            return ["in this review's tranche"]
        picked = f"picked {plural(int(self._own('tranche')) - 1, 'review')} ago"
        return (
            [f"held over in the tranche {picked}"] if self.outcome == Outcome.HELD_OVER else [picked, self._criteria()]
        )

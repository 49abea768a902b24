"""Differences between two sets of weights, or of levels."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import zip_longest
from typing import Any

import polars as pl

from indexctl.calculation.ledger import FIGURES
from indexctl.market.schema import LEVEL_SERIES
from indexctl.review.narration import line
from indexctl.review.record import Outcome, Record
from indexctl.words import listed, plural

TOLERANCE = 1e-9
_STEP_TOLERANCE = 1e-13  # between the weights that two records have after one step
_BASIS_POINTS = 10_000
_KINDS_IN_ORDER = ("added", "removed", "moved", "shares")


@dataclass(frozen=True)
class Difference:
    """`kind` is added, removed, moved, shares, level, derived, date, file or missing.

    `subject` is a ticker, a day or a file.
    """

    kind: str
    subject: str
    detail: str
    id: str | None = None
    a: float | None = None
    b: float | None = None
    why: str = ""

    def __str__(self) -> str:
        name = self.subject if self.id in (None, self.subject) else f"{self.subject} ({self.id})"
        text = f"{self.kind} {name}: {self.detail}"
        return f"{text} [{self.why}]" if self.why else text


def compare_weights(a: pl.DataFrame, b: pl.DataFrame, tolerance: float, key: str = "id") -> list[Difference]:
    """Members and weights; and, where both sides have them, index shares and closes, relative to their size."""
    left, right = ({row[key]: row for row in side.iter_rows(named=True)} for side in (a, b))
    found = []
    for name in sorted(left.keys() | right.keys()):
        old, new = left.get(name, {}), right.get(name, {})
        if difference := _compare_holding(name, old, new, tolerance):
            found.append(difference)
    return sorted(found, key=_largest_first)


def _compare_holding(name: str, old: Mapping[str, Any], new: Mapping[str, Any], tolerance: float) -> Difference | None:
    """The first way in which one security's rows differ. A side that lacks the security has an empty row."""
    either = {**old, **new}
    subject, security = either.get("ticker") or name, either.get("id")
    before, after = old.get("weight"), new.get("weight")
    if not old:
        return Difference("added", subject, f"weight {after:.12f}", security, before, after)
    if not new:
        return Difference("removed", subject, f"weight {before:.12f}", security, before, after)
    change = new["weight"] - old["weight"]
    if not abs(change) <= tolerance:  # written so that NaN counts as a move
        detail = f"weight {before:.12f} → {after:.12f} ({change:+.3g})"
        return Difference("moved", subject, detail, security, before, after)
    for figure in ("close", "index_shares"):
        if figure in old and figure in new and not _near(old[figure], new[figure], tolerance):
            detail = f"{figure.replace('_', ' ')} {old[figure]} → {new[figure]}"
            return Difference("shares", subject, detail, security, old[figure], new[figure])
    return None


def _largest_first(difference: Difference) -> tuple[int, float]:
    """By kind, then by the change of weight. Closes and index shares have no common scale, so they keep their order."""
    size = 0 if difference.kind == "shares" else abs((difference.b or 0) - (difference.a or 0))
    return _KINDS_IN_ORDER.index(difference.kind), -size


def _near(one: float | None, other: float | None, tolerance: float) -> bool:
    if one is None or other is None:
        return one is other
    return math.isclose(one, other, rel_tol=tolerance)


def compare_levels(
    a: pl.DataFrame, b: pl.DataFrame, tolerance: float, names: Sequence[str] = (*LEVEL_SERIES, "divisor")
) -> list[Difference]:
    """Each day's series, relative to their size."""
    left, right = ({row["date"]: row for row in side.iter_rows(named=True)} for side in (a, b))
    series = [name for name in names if name in a.columns and name in b.columns]
    found = []
    for day in sorted(left.keys() | right.keys()):
        if day not in left or day not in right:
            found.append(Difference("level", str(day), f"only in the {'first' if day in left else 'second'}"))
            continue
        moved = [name for name in series if not _near(left[day][name], right[day][name], tolerance)]
        if not moved:
            continue
        name, *others = moved
        old, new = left[day][name], right[day][name]
        detail = f"{name} {old} → {new}"
        if old and new:
            detail += f" ({(new / old - 1) * _BASIS_POINTS:+.3g} bp)"
        if others:
            detail += f", and {listed(others)}"
        found.append(Difference("level", str(day), detail, a=old, b=new))
    return found


def compare_ledgers(a: pl.DataFrame, b: pl.DataFrame, tolerance: float) -> list[Difference]:
    """The first row in which each day's entries differ. A ticker is only a label, so it does not count."""
    left, right = (side.partition_by("date", as_dict=True) for side in (a, b))
    found = []
    for key in sorted(left.keys() | right.keys()):
        old_rows, new_rows = (side[key].rows(named=True) if key in side else [] for side in (left, right))
        for old, new in zip_longest(old_rows, new_rows):
            if detail := _entry_difference(old, new, tolerance):
                found.append(Difference("event", str(key[0]), detail))
                break
    return found


def _entry_difference(old: dict[str, Any] | None, new: dict[str, Any] | None, tolerance: float) -> str:
    def name(entry: dict[str, Any] | None) -> str:
        if entry is None:
            return "nothing"
        return f"{entry['cause'].replace('_', ' ')} of {entry['ticker'] or 'the divisor'}"

    if old is None or new is None or any((old[key] or "") != (new[key] or "") for key in ("timing", "cause", "id")):
        return f"{name(old)} → {name(new)}"
    for figure in FIGURES:
        if old[figure] != new[figure] and not _near(old[figure], new[figure], tolerance):
            return f"{name(new)}: {figure.replace('_', ' ')} {old[figure]} → {new[figure]}"
    return ""


def compare_dates(a: Mapping[str, Any], b: Mapping[str, Any]) -> list[Difference]:
    names = ("reference_date", "weighting_date", "effective_date")
    return [Difference("date", name, f"{a[name]} → {b[name]}") for name in names if str(a[name]) != str(b[name])]


def causes(a: Mapping[str, Any], b: Mapping[str, Any]) -> list[str]:
    """Which of two reviews' inputs differ, from their manifests."""
    old, new, found = a["fingerprints"], b["fingerprints"], []
    if old["methodology"] != new["methodology"]:
        found.append("the methodology differs")
    elif a.get("kind") != b.get("kind"):
        found.append("the kind of review differs")
    shared = old["inputs"].keys() & new["inputs"].keys()
    inputs = sorted(name for name in shared if old["inputs"][name] != new["inputs"][name])
    if "universe" in inputs:
        found.append("the data differ")  # another universe changes every input, so a list would say nothing
    elif inputs:
        found.append(f"the data differ ({listed(inputs, 5)})")
    if old["previous"] != new["previous"]:
        found.append("the previous review differs")
    if old["parents"] != new["parents"]:
        found.append("a parent's review differs")
    found += [f"the {name} differ" for name in ("overrides", "proxies") if a[name] != b[name]]
    return found


def with_deciding_steps(differences: Sequence[Difference], a: Record, b: Record) -> list[Difference]:
    """Say for each added, removed or moved security at which step the two reviews first treated it differently."""
    rows_in_a, rows_in_b = ({name: row for row, name in enumerate(side.columns["id"].tolist())} for side in (a, b))
    explained = []
    for each in differences:
        if each.kind in ("added", "removed", "moved"):
            explained.append(replace(each, why=_deciding_step(a, b, rows_in_a.get(each.id), rows_in_b.get(each.id))))
        else:
            explained.append(each)
    return explained


def _deciding_step(a: Record, b: Record, in_a: int | None, in_b: int | None) -> str:
    if in_a is None:
        return "not in the universe of the first"
    if in_b is None:
        return "not in the universe of the second"
    selected_in_a, selected_in_b = a.columns["selected"][in_a], b.columns["selected"][in_b]
    if selected_in_b and not selected_in_a:
        return _excluding_step(a, in_a, "first")
    if selected_in_a and not selected_in_b:
        return _excluding_step(b, in_b, "second")
    return _reweighting_step(a, b, in_a, in_b)


def _excluding_step(record: Record, row: int, side: str) -> str:
    step = record.steps[record.deciding_steps()[row]]
    return f"parted at '{step.name}': out in the {side}, {line(record, step, row).words}"


def _reweighting_step(a: Record, b: Record, in_a: int, in_b: int) -> str:
    """The first step after which a security's weights differ. Steps are matched by name."""
    steps_of_a = {step.name: step for step in a.steps}
    for step in b.steps:
        if step.column("weight") not in b.columns or b.outcomes(step)[in_b] == Outcome.ABSENT:
            continue
        twin = steps_of_a.get(step.name)
        if twin is None or twin.column("weight") not in a.columns:
            return f"parted at '{step.name}', a step of the second only"
        if abs(a.columns[twin.column("weight")][in_a] - b.columns[step.column("weight")][in_b]) > _STEP_TOLERANCE:
            return f"parted at '{step.name}'"
    names_in_b = {step.name for step in b.steps}
    for step in a.steps:
        if step.column("weight") in a.columns and step.name not in names_in_b:
            return f"parted at '{step.name}', a step of the first only"
    return "the steps agree, so a file was edited"


def summary(differences: Sequence[Difference], most: int = 10) -> str:
    """A count of each kind, then the first few, a line each."""
    nouns = {
        "shares": "with other shares or closes",
        "level": "days' levels",
        "derived": "days' derived levels",
        "event": "days' events",
        "date": "dates",
        "file": "files",
    }
    kinds = [each.kind for each in differences]
    counts = listed(f"{kinds.count(kind):,} {nouns.get(kind, kind)}" for kind in dict.fromkeys(kinds))
    lines = [counts, *(f"  {each}" for each in differences[:most])]
    if len(differences) > most:
        lines.append(f"  … and {plural(len(differences) - most, 'more', 'more')}")
    return "\n".join(lines)

"""Differences between two sets of weights, or of levels."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import polars as pl

from indexctl.market.schema import LEVEL_SERIES
from indexctl.review.narration import line
from indexctl.review.record import Outcome, Record
from indexctl.words import listed, plural

TOLERANCE = 1e-9


@dataclass(frozen=True)
class Difference:
    """`kind` is added, removed, moved, shares, level, date, file or missing; `subject` a ticker, a day or a file."""

    kind: str
    subject: str
    detail: str
    id: str | None = None
    a: float | None = None
    b: float | None = None
    why: str = ""

    def __str__(self) -> str:
        name = self.subject if self.id in (None, self.subject) else f"{self.subject} ({self.id})"
        return f"{self.kind} {name}: {self.detail}" + f" [{self.why}]" * bool(self.why)


def compare_weights(a: pl.DataFrame, b: pl.DataFrame, tolerance: float, key: str = "id") -> list[Difference]:
    """Members and weights; and, where both sides have them, index shares and closes, relative to their size."""
    left, right = ({row[key]: row for row in side.iter_rows(named=True)} for side in (a, b))
    found = []
    for name in sorted(left.keys() | right.keys()):
        old, new = left.get(name), right.get(name)
        row = {**(old or {}), **(new or {})}
        subject, security = row.get("ticker") or name, row.get("id")
        if old is None or new is None:
            before, after = (side and side["weight"] for side in (old, new))
            kind = "added" if old is None else "removed"
            found.append(Difference(kind, subject, f"weight {row['weight']:.12f}", security, before, after))  # type: ignore[arg-type]
        elif not abs(new["weight"] - old["weight"]) <= tolerance:
            detail = f"weight {old['weight']:.12f} → {new['weight']:.12f} ({new['weight'] - old['weight']:+.3g})"
            found.append(Difference("moved", subject, detail, security, old["weight"], new["weight"]))
        else:
            for figure in ("close", "index_shares"):
                if figure in old and figure in new and not _near(old[figure], new[figure], tolerance):
                    detail = f"{figure.replace('_', ' ')} {old[figure]} → {new[figure]}"
                    found.append(Difference("shares", subject, detail, security, old[figure], new[figure]))
                    break
    order = ["added", "removed", "moved", "shares"]
    return sorted(found, key=lambda d: (order.index(d.kind), -abs((d.b or 0) - (d.a or 0)) * (d.kind != "shares")))


def _near(one: float | None, other: float | None, tolerance: float) -> bool:
    return one is not None and other is not None and math.isclose(one, other, rel_tol=tolerance)


def compare_levels(a: pl.DataFrame, b: pl.DataFrame, tolerance: float) -> list[Difference]:
    """Each day's series, relative to their size."""
    left, right = ({row["date"]: row for row in side.iter_rows(named=True)} for side in (a, b))
    series = [name for name in (*LEVEL_SERIES, "divisor") if name in a.columns and name in b.columns]
    found = []
    for day in sorted(left.keys() | right.keys()):
        if day not in left or day not in right:
            found.append(Difference("level", str(day), f"only in the {'first' if day in left else 'second'}"))
            continue
        moves = [(s, left[day][s], right[day][s]) for s in series if not _near(left[day][s], right[day][s], tolerance)]
        if moves:
            name, old, new = moves[0]
            size = f" ({(new / old - 1) * 10_000:+.3g} bp)" if old and new else ""
            others = f", and {listed(move[0] for move in moves[1:])}" * (len(moves) > 1)
            found.append(Difference("level", str(day), f"{name} {old} → {new}{size}{others}", None, old, new))
    return found


def compare_dates(a: Mapping[str, Any], b: Mapping[str, Any]) -> list[Difference]:
    names = ("reference_date", "weighting_date", "effective_date")
    return [Difference("date", name, f"{a[name]} → {b[name]}") for name in names if str(a[name]) != str(b[name])]


def causes(a: Mapping[str, Any], b: Mapping[str, Any]) -> list[str]:
    """Which of two reviews' inputs differ, from their manifests."""
    old, new, found = a["fingerprints"], b["fingerprints"], []
    if old["methodology"] != new["methodology"]:
        found.append("the methodology differs")
    if inputs := sorted(
        name for name in old["inputs"] if new["inputs"].get(name, old["inputs"][name]) != old["inputs"][name]
    ):
        found.append("the data differ" + f" ({listed(inputs, 5)})" * ("universe" not in inputs))
    if old["previous"] != new["previous"]:
        found.append("the previous review differs")
    if old["parents"] != new["parents"]:
        found.append("a parent's review differs")
    found += [f"the {name} differ" for name in ("overrides", "proxies") if a[name] != b[name]]
    return found


def with_deciding_steps(differences: Sequence[Difference], a: Record, b: Record) -> list[Difference]:
    """Say for each security at which step its fate first parted."""
    rows = [{security: row for row, security in enumerate(side.columns["id"].tolist())} for side in (a, b)]
    return [
        replace(each, why=_parting(a, b, rows[0].get(each.id), rows[1].get(each.id)))
        if each.kind in ("added", "removed", "moved")
        else each
        for each in differences
    ]


def _parting(a: Record, b: Record, in_a: int | None, in_b: int | None) -> str:
    if in_a is None or in_b is None:
        return f"not in the universe of the {'first' if in_a is None else 'second'}"
    sides = [(a, in_a, "first"), (b, in_b, "second")]
    if a.columns["selected"][in_a] != b.columns["selected"][in_b]:
        record, row, which = sides[int(a.columns["selected"][in_a])]
        step = record.steps[record.deciding_steps()[row]]
        return f"parted at '{step.name}': out in the {which}, {line(record, step, row).words}"
    earlier = {step.name: step for step in a.steps}
    for step in b.steps:
        if step.column("weight") in b.columns and b.outcomes(step)[in_b] != Outcome.ABSENT:
            twin = earlier.get(step.name)
            if twin is None or twin.column("weight") not in a.columns:
                return f"parted at '{step.name}', a step of the second only"
            if abs(a.columns[twin.column("weight")][in_a] - b.columns[step.column("weight")][in_b]) > 1e-13:
                return f"parted at '{step.name}'"
    only = [
        step.name
        for step in a.steps
        if step.column("weight") in a.columns and step.name not in {s.name for s in b.steps}
    ]
    return f"parted at '{only[0]}', a step of the first only" if only else "the steps agree, so a file was edited"


def summary(differences: Sequence[Difference], most: int = 10) -> str:
    """A count of each kind, then the first few, a line each."""
    nouns = {"shares": "with other shares or closes", "level": "days' levels", "date": "dates", "file": "files"}
    kinds = [each.kind for each in differences]
    counts = listed(f"{kinds.count(kind):,} {nouns.get(kind, kind)}" for kind in dict.fromkeys(kinds))
    lines = [counts, *(f"  {each}" for each in differences[:most])]
    if len(differences) > most:
        lines.append(f"  … and {plural(len(differences) - most, 'more', 'more')}")
    return "\n".join(lines)

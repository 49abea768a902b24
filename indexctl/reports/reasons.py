"""Why each security is in or out: grouped by reason, with the deciding values as columns.

The record is read a column at a time, because a sentence for each security of a universe would take too long to write.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from indexctl.market.arrays import Floats, Ints, is_missing
from indexctl.reports.pages import Heading, Table
from indexctl.review.decision import NEEDS, ORDERING, digits_to_tell_apart, in_words
from indexctl.review.narration import line
from indexctl.review.record import Criterion, Outcome, Record, Shown, StepLog
from indexctl.review.result import Change, Review
from indexctl.words import fixed_percent

TICKER, NAME = Heading("Ticker"), Heading("Name", is_optional=True)
_WEIGHT = Heading("Weight", is_number=True)
_NEAR = 0.02  # a value within this share of its threshold may need more digits to be told from it

_TITLES = {
    Outcome.ABSENT: "In at '{}'",
    Outcome.PASSED: "In at '{}'",
    Outcome.BUFFER: "Kept by the buffer of '{}'",
    Outcome.TOPPED_UP: "Added by the top-up of '{}'",
    Outcome.HELD_OVER: "Held over at '{}'",
    Outcome.DEMOTED: "In, but demoted, at '{}'",
    Outcome.INCLUDED: "Kept by the committee at '{}'",
    Outcome.FAILED: "Out at '{}'",
    Outcome.MISSING: "Out at '{}', for lack of a value",
    Outcome.NOT_COMPETING: "Out at '{}', as it does not compete",
    Outcome.DISPLACED: "Out at '{}', as an incumbent keeps the place",
    Outcome.NO_SEAT: "Out at '{}', for lack of a seat",
    Outcome.EXCLUDED: "Out at '{}'",
}
assert set(_TITLES) == set(Outcome)

# What steps record of their own, by the label under which it is shown. The terms are often one for a whole group.
_RECORDED = {
    "place": "place",
    "top_up_place": "in line for the top-up",
    "share_before": "share held by those before",
    "tier": "tier",
    "blocked_from": "kept out of tier",
    "limit": "limit",
    "tranche": "tranche",
    "reason": "reason",
}
_TERMS = {
    "of": "competing",
    "first": "first place kept",
    "last": "last place kept",
    "stay": "incumbents stay to place",
    "vacancies": "vacancies",
    "top_up_until": "filled until",
}


class _Column(NamedTuple):
    heading: Heading
    cells: list[str]


class _Group(NamedTuple):
    """The securities that one step decided in one way."""

    title: str
    rule: str  # what holds for all of them
    rows: Ints
    columns: list[_Column]


class Reasons:
    """The reasons of one review, for its tables of changes and for its search box."""

    def __init__(self, review: Review) -> None:
        self._review, self._record = review, review.targets.record

    def additions(self) -> list[Table]:
        review = self._review
        added = review.rows[review.by_weight][np.array(review.is_added, bool)[review.by_weight]]
        return self._tables(added, review.targets.weight)

    def deletions(self) -> list[Table]:
        review = self._review
        row_of = {}
        if previous := review.previous:
            row_of = dict(zip(previous.ids.tolist(), previous.rows.tolist(), strict=True))
        undecided = self._undecided()
        others = {change.id for change in undecided}
        decided = np.array([row_of[change.id] for change in review.removed if change.id not in others], np.int64)
        tables = self._tables(decided, review.old_weight)
        if undecided:
            rows = [(each.ticker, each.name, fixed_percent(each.old_weight, 3), each.reason) for each in undecided]
            tables.append(
                Table([TICKER, NAME, _WEIGHT, Heading("Reason")], rows, f"Gone before the review ({len(rows):,})")
            )
        return tables

    def _undecided(self) -> list[Change]:
        """The deletions that no step made: those that left between reviews, or are not in the universe."""
        previous = self._review.previous
        if previous is None:
            return []
        gone = {*previous.exits, *previous.ids[previous.rows < 0].tolist()}
        return [change for change in self._review.removed if change.id in gone]

    def _tables(self, rows: Ints, weight: Floats) -> list[Table]:
        named, tables = self._record.columns, []
        for group in sorted(self._groups(rows), key=lambda group: -len(group.rows)):
            weights = [fixed_percent(each, 3) for each in weight[group.rows].tolist()]
            cells = [named["ticker"][group.rows].tolist(), named["name"][group.rows].tolist(), weights]
            cells += [column.cells for column in group.columns]
            headings = [TICKER, NAME, _WEIGHT, *(column.heading for column in group.columns)]
            title = f"{group.title} ({len(group.rows):,})"
            tables.append(Table(headings, list(zip(*cells, strict=True)), title, group.rule))
        return tables

    def search_index(self) -> list[dict[str, Any]]:
        """Every security of the universe, and each deletion outside it, by group and in columns."""
        review, named, index = self._review, self._record.columns, []
        for group in self._groups(np.arange(len(named["id"]))):
            ids, tickers = named["id"][group.rows], named["ticker"][group.rows]
            index.append(
                {
                    "title": group.title,
                    "rule": group.rule,
                    "tickers": tickers.tolist(),
                    "ids": np.where(ids == tickers, "", ids).tolist(),
                    "names": named["name"][group.rows].tolist(),
                    "before": _weights(review.old_weight[group.rows]),
                    "after": _weights(np.where(review.targets.selected, review.targets.weight, 0)[group.rows]),
                    "labels": [column.heading.label for column in group.columns],
                    "values": [column.cells for column in group.columns],
                }
            )
        undecided = self._undecided()
        known = set(named["id"].tolist()) if undecided else set()
        if outside := [change for change in undecided if change.id not in known]:
            index.append(
                {
                    "title": "Gone before the review",
                    "rule": "",
                    "tickers": [change.ticker for change in outside],
                    "ids": [change.id for change in outside],
                    "names": [change.name for change in outside],
                    "before": _weights(np.array([change.old_weight for change in outside])),
                    "after": {},
                    "labels": ["Reason"],
                    "values": [[change.reason for change in outside]],
                }
            )
        return index

    def _groups(self, rows: Ints) -> Iterator[_Group]:
        """Split some rows by deciding step, outcome and the parts of a condition that they failed."""
        record, deciding = self._record, self._review.deciding_steps[rows]
        for at, step in enumerate(record.steps):
            own = rows[deciding == at]
            outcomes = record.outcomes(step)[own]
            for outcome in map(Outcome, sorted(set(outcomes.tolist()))):
                for members, criteria in _by_criteria(record, step, outcome, own[outcomes == outcome]):
                    yield _group(record, step, outcome, members, criteria)


def _weights(weights: Floats) -> dict[int, str]:
    """By place, the weights that are not zero."""
    return {at: fixed_percent(weights.item(at), 3) for at in np.flatnonzero(weights > 0).tolist()}


def _by_criteria(record: Record, step: StepLog, outcome: Outcome, rows: Ints) -> list[tuple[Ints, list[Criterion]]]:
    """Those that are in, with every part of the condition; those that are out, by which parts they failed."""
    parts = [(rows, list[Criterion]())]
    if outcome < Outcome.FAILED:
        return [(rows, [each for each in step.criteria if record.columns[each.column][rows].all()])]
    for criterion in step.criteria:
        met, split = record.columns[criterion.column].astype(bool), []
        for members, failed in parts:
            split += [(members[~met[members]], [*failed, criterion]), (members[met[members]], failed)]
        parts = [(members, failed) for members, failed in split if members.size]
    return parts


def _group(record: Record, step: StepLog, outcome: Outcome, rows: Ints, criteria: Sequence[Criterion]) -> _Group:
    columns: dict[str, _Column] = {}  # by the record's column, so that none shows twice
    rule = []
    if criteria:
        verb = "Does not meet" if outcome >= Outcome.FAILED else "Meets"
        rule.append(f"{verb}: {'; '.join(dict.fromkeys(_need(each, record.currency) for each in criteria))}.")
    for criterion in criteria:
        for shown in criterion.values:
            if shown.column not in columns:
                columns[shown.column] = _column(record, shown, rows, _thresholds(record, step, shown, rows))
    recorded = list(_recorded(record, step, _RECORDED, rows))
    if recorded or not criteria:
        for shown in (*recorded, *step.groups, *step.values):
            if shown.column not in columns:
                columns[shown.column] = _column(record, shown, rows)
    # Without a first place there is no band: a seat that a limit denies to one goes to a later place.
    terms = _TERMS if step.column("first") in record.columns else _TERMS | {"last": "seats"}
    for shown in _recorded(record, step, terms, rows):
        term = _column(record, shown, rows)
        if len(set(term.cells)) > 1:
            columns[shown.column] = term
        elif (shown.label, term.cells[0]) != (_TERMS["first"], "1"):
            rule.append(f"{term.heading.label}: {term.cells[0]}.")
    if not columns and not rule:  # a step that records none of these still has its own words
        words = [line(record, step, row).words for row in rows.tolist()]
        if any(words):
            columns["words"] = _Column(Heading("Reason"), words)
    return _Group(_TITLES[outcome].format(step.name), " ".join(rule), rows, list(columns.values()))


def _recorded(record: Record, step: StepLog, labels: dict[str, str], rows: Ints) -> Iterator[Shown]:
    """Those of a step's own columns that hold something for some of these rows."""
    for name, label in labels.items():
        column = step.column(name)
        if column in record.columns and not is_missing(record.columns[column][rows]).all():
            yield Shown(column, label, "percent" if name == "share_before" else "count")


def _need(criterion: Criterion, currency: str) -> str:
    if not criterion.operator:
        return " ".join(criterion.text.split())
    subject, *others = criterion.values
    needed = others[0].label if others else _exactly(criterion.threshold, subject.unit, currency)
    return f"{subject.label} {NEEDS[criterion.operator]}{needed}"


def _exactly(threshold: Any, unit: str, currency: str) -> str:
    """A threshold with as many of its digits as it has, up to six."""
    is_round = not isinstance(threshold, float) or float(f"{threshold:.3g}") == threshold
    return in_words(threshold, unit, currency, 3 if is_round else 6)


def _thresholds(record: Record, step: StepLog, shown: Shown, rows: Ints) -> list[Floats]:
    """What a step compares a column with, for each of some rows."""
    found = []
    for criterion in step.criteria:
        if criterion.operator in ORDERING and shown in criterion.values:
            others = [record.columns[each.column][rows] for each in criterion.values if each != shown]
            found.append(others[0] if others else np.full(len(rows), criterion.threshold))
    return [each for each in found if each.dtype.kind in "fi"]


def _column(record: Record, shown: Shown, rows: Ints, thresholds: Sequence[Floats] = ()) -> _Column:
    values, currency = record.columns[shown.column][rows], record.currency
    is_number, listed = values.dtype.kind in "fi", values.tolist()
    words: Callable[[Any], str] = _count if shown.unit == "count" else lambda each: in_words(each, shown.unit, currency)
    distinct = {value: words(value) for value in set(listed) if value == value}
    unknown = _count(np.nan) if shown.unit == "count" else "missing"
    cells = [distinct.get(value, unknown) for value in listed]
    for threshold in thresholds:
        with np.errstate(invalid="ignore"):
            near = np.abs(values - threshold) < _NEAR * np.abs(threshold)
        for at in np.flatnonzero(near).tolist():
            digits = digits_to_tell_apart(listed[at], threshold.item(at), shown.unit)
            cells[at] = in_words(listed[at], shown.unit, currency, digits)
    return _Column(Heading(shown.label[:1].upper() + shown.label[1:], is_number), cells)


def _count(value: float | str) -> str:
    """A place or a count, or the words that a step recorded."""
    if isinstance(value, str):
        return value or "–"
    return f"{value:,.0f}" if math.isfinite(value) else "–"

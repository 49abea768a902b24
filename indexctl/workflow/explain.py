"""Why one security is in or out of a review."""

from contextlib import suppress
from dataclasses import asdict, dataclass
from datetime import date
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from indexctl.calculation.maintenance import CAUSES
from indexctl.errors import DataError, UsageError
from indexctl.market.action_types import EXITS
from indexctl.market.overrides import read_overrides
from indexctl.market.tables import read_rows
from indexctl.methodology.load import Loader
from indexctl.publish.encoding import original_text
from indexctl.publish.intent import Intent
from indexctl.publish.level_files import EVENTS, parse_ledger
from indexctl.publish.published import read_published
from indexctl.publish.review_files import manifest
from indexctl.review.narration import Line, line, story
from indexctl.review.record import Record
from indexctl.words import listed, suggest
from indexctl.workflow.rebalance import rebalance
from indexctl.workflow.requests import Request, open_data


@dataclass(frozen=True)
class Explanation:
    """Why a security is in or out of a review. `weight` is None if it is out, and `lines` follow it step by step."""

    manifest: dict[str, Any]
    is_published: bool
    id: str
    ticker: str
    name: str
    weight: float | None
    verdict: str
    lines: list[Line]
    overrides: list[dict[str, Any]]
    maintenance: list[dict[str, Any]]  # the ledger's rows for it, from the review's effective date on


class _Outsider(NamedTuple):
    """A security that the data know but the review did not see."""

    id: str
    ticker: str
    name: str
    reason: str


def explain(request: Request, security: str) -> Explanation:
    """From the published record if there is one, so that later changes to the data do not rewrite the reasons."""
    described, record, is_published = _review(request)
    rows = _rows_of(record, security)
    if len(rows) > 1:
        raise UsageError(f"{security} is the ticker of {listed(record.columns['id'][rows])}. Name one by its id.")
    if not rows:
        found = _outside_universe(request, record, security, date.fromisoformat(described["reference_date"]))
        return Explanation(
            manifest=described,
            is_published=is_published,
            id=found.id,
            ticker=found.ticker,
            name=found.name,
            weight=None,
            verdict=f"out: not in the universe, as {found.reason}",
            lines=[],
            overrides=_decisions(request, described, found.id),
            maintenance=_maintenance(request, described, found.id),
        )
    (row,), columns = rows, record.columns
    return Explanation(
        manifest=described,
        is_published=is_published,
        id=columns["id"][row],
        ticker=columns["ticker"][row],
        name=columns["name"][row],
        weight=float(columns["weight"][row]) if columns["selected"][row] else None,
        verdict=str(line(record, record.steps[record.deciding_steps()[row]], row)),
        lines=story(record, row),
        overrides=_decisions(request, described, columns["id"][row]),
        maintenance=_maintenance(request, described, columns["id"][row]),
    )


def _maintenance(request: Request, described: dict[str, Any], security: str) -> list[dict[str, Any]]:
    ledger = read_published(request.out, described["index"]).intact_tables.get(EVENTS) if request.out else None
    if ledger is None:
        return []
    rows = parse_ledger(ledger).filter(
        pl.col("cause").is_in(list(CAUSES)),
        pl.col("date").is_between(pl.lit(described["effective_date"]), pl.lit(str(request.asof))),
    )
    wanted = ("date", "cause", "shares_before", "shares_after")
    return [
        {name: row[name] for name in wanted} for row in rows.rows(named=True) if original_text(row["id"]) == security
    ]


def _decisions(request: Request, described: dict[str, Any], security: str) -> list[dict[str, Any]]:
    """The committee's decisions that the review saw, then those made since."""
    found = list(described["overrides"])
    with suppress(DataError):  # a published review can be explained without its data
        for override in read_overrides(open_data(request.data), request.asof):
            told = {**asdict(override), "date": str(override.date)}
            if override.is_for(described["index"]) and told["date"] > described["reference_date"] and told not in found:
                found.append(told)
    return [each for each in found if each["id"] == security]


def _review(request: Request) -> tuple[dict[str, Any], Record, bool]:
    methodology = Loader().load(request.index)
    if request.out:
        published = read_published(request.out, methodology.index).reviews.values()
        if earlier := [each for each in published if each.order.reference <= request.asof]:
            latest, due = earlier[-1], methodology.review_asof(request.asof)
            is_current = not due or due.reference <= latest.dates.reference
            is_the_special = latest.dates.special and latest.dates.reference == methodology.calendar.roll_back(
                request.asof
            )
            if is_the_special if request.off_cycle else is_current:
                return latest.manifest, latest.record(), True
    review = rebalance(request, Intent()).planned[-1].review
    return manifest(review), review.targets.record, False


def _rows_of(record: Record, security: str) -> list[int]:
    for column, fold in (("id", str), ("ticker", str), ("ticker", str.casefold), ("id", str.casefold)):
        if rows := [row for row, value in enumerate(record.columns[column]) if fold(value) == fold(security)]:
            return rows
    return []


def _outside_universe(request: Request, record: Record, security: str, day: date) -> _Outsider:
    try:
        folder = open_data(request.data)
        known = read_rows(folder, "securities", ["ticker", "name"], day).frame.sort("date", "id")
        exits = read_rows(folder, "actions", [], day).frame.sort("date")
    except DataError:
        known = None
    for row in reversed(known.rows(named=True)) if known is not None else ():
        if security.casefold() in (row["id"].casefold(), (row["ticker"] or "").casefold()):
            if (same := np.flatnonzero(record.columns["id"] == row["id"])).size:
                raise UsageError(f"On {day}, {security} traded as {record.columns['ticker'][same[0]]}. Ask about that.")
            ends = [a for a in exits.iter_rows(named=True) if a["id"] == row["id"] and a["type"] in EXITS]
            why = f"its {ends[-1]['type']} was on {ends[-1]['date']}" if ends else "it has no recent close"
            return _Outsider(row["id"], row["ticker"] or row["id"], row["name"] or "", why)
    hint = suggest(security, record.columns["ticker"].tolist()) or "Give the ticker that it had then, or its id."
    raise UsageError(f"'{security}' is not in the universe of {day}: no such id or ticker had a recent close. {hint}")

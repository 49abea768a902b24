"""How the days that the data give now differ from those that are published."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from datetime import date

import numpy as np
import polars as pl

from indexctl.calculation.day import Day
from indexctl.calculation.state import NOTIONAL
from indexctl.market.arrays import day_number
from indexctl.market.schema import LEVEL_SERIES
from indexctl.publish.compare import TOLERANCE, Difference, compare_ledgers, compare_levels
from indexctl.publish.level_files import EVENTS, KEPT, LEVELS, header_of, parse_ledger, rows_by_day, split_after
from indexctl.publish.published import Published
from indexctl.publish.store import parse_levels
from indexctl.words import percent


@dataclass(frozen=True)
class Correction:
    """What corrected data change. Each difference's subject is a day.

    `size` is the largest relative change of a level, or the largest share of the index that a review misplaced.
    `stale_reviews` are the folders of the reviews whose index shares no longer give their weights.
    """

    differences: Sequence[Difference] = ()
    size: float = 0.0
    stale_reviews: Sequence[str] = ()

    def __bool__(self) -> bool:
        return bool(self.differences)

    def __or__(self, other: "Correction") -> "Correction":
        together = sorted([*self.differences, *other.differences], key=lambda each: each.subject)
        return Correction(together, max(self.size, other.size), [*self.stale_reviews, *other.stale_reviews])

    @property
    def first(self) -> date:
        return date.fromisoformat(self.differences[0].subject)


def as_known(tables: Mapping[str, bytes], name: str) -> bytes:
    """A published table, with the rows of each kept day as the data gave them when it was kept."""
    if KEPT[LEVELS] not in tables or KEPT[EVENTS] not in tables:
        return tables[name]
    recomputed = rows_by_day(tables[KEPT[name]])
    days = rows_by_day(tables[name]) | {day: recomputed.get(day, b"") for day in rows_by_day(tables[KEPT[LEVELS]])}
    return header_of(tables[name]) + b"".join(days[day] for day in sorted(days))


def compare_tables(
    old: Mapping[str, bytes],
    new: Mapping[str, bytes],
    published: Published,
    after: date,
    until: date,
    tolerance: float = TOLERANCE,
) -> Correction:
    """The levels and ledger of the days in a span. The last published evening can still gain a review."""

    def rechecked(name: str) -> list[bytes]:
        """The old and the new rows of the span. If all up to its end are the same, its start need not be found."""
        at_the_close = name == EVENTS and until == published.last_day
        one, other = (split_after(tables[name], until, at_the_close=at_the_close)[0] for tables in (old, new))
        if one == other:
            return [b"", b""]
        return [header_of(table) + split_after(table, after)[1] for table in (one, other)]

    found: list[Difference] = []
    size = 0.0
    before, now = rechecked(LEVELS)
    if before != now:
        old_levels, new_levels = (parse_levels(table, published.path / LEVELS) for table in (before, now))
        found += compare_levels(old_levels, new_levels, tolerance)
        size = _largest_change(old_levels, new_levels)
    before, now = rechecked(EVENTS)
    if before != now:
        days = {each.subject for each in found}
        entries = compare_ledgers(parse_ledger(before), parse_ledger(now), tolerance)
        found += (each for each in entries if each.subject not in days)
    return Correction(sorted(found, key=lambda each: each.subject), size)


def _largest_change(old: pl.DataFrame, new: pl.DataFrame) -> float:
    if not old["date"].equals(new["date"]):
        return np.inf
    return float(np.nanmax(np.abs(new.select(LEVEL_SERIES).to_numpy() / old.select(LEVEL_SERIES).to_numpy() - 1)))


def stale_shares(days: Sequence[Day], published: Published, one_each: bool) -> Correction:
    """The published reviews whose index shares do not give their weights at the closes of their weighting date."""
    found = Correction()
    if one_each:
        return found
    for waiting in (each for day in days for each in day.weighted):
        review, holdings = waiting.composition, waiting.weighting_prices
        assert review.dates is not None
        folder = review.dates.folder
        if review.index_shares is None or folder not in published.reviews or folder in published.kept_reviews:
            continue
        if (holdings.close_day > day_number(review.dates.weighting)).all():  # those closes have been archived
            continue
        is_held = waiting.holdings.is_held[: len(review.ids)]
        target = review.weight * is_held / (review.weight * is_held).sum()
        values = (review.index_shares * holdings.price[: len(target)] * holdings.fx[: len(target)]) * is_held
        if np.allclose(values, target * NOTIONAL, rtol=TOLERANCE, atol=0):
            continue
        weight = values / values.sum()
        worst = int(np.abs(weight - target).argmax())
        detail = (
            f"the index shares of the review of {folder} were set on other closes; {review.tickers[worst]} now gets "
            f"{percent(weight[worst], 4)} for a target of {percent(target[worst], 4)}"
        )
        misplaced = float(np.abs(weight - target).sum() / 2)
        found |= Correction([Difference("shares", str(review.dates.weighting), detail)], misplaced, [folder])
    return found


def stale_turnover(days: Sequence[Day], published: Published) -> Iterator[str]:
    """The published reviews whose changes were worked out against other holdings than the index has on their day."""
    stored_on = {stored.order.reference: (folder, stored) for folder, stored in published.reviews.items()}
    for day in days:
        holdings, before = day.closing.holdings, day.closing.review
        if day.closing.day not in stored_on or holdings is None or before is None:
            continue
        folder, stored = stored_on[day.closing.day]
        # One that was given its previous review by hand has other incumbents by design.
        if stored.manifest["fingerprints"]["previous"] != before.fingerprint or folder in published.kept_reviews:
            continue
        old = dict(zip(holdings.ids.tolist(), holdings.weights().tolist(), strict=True))
        review = stored.composition
        turnover = np.maximum(review.weight - [old.get(security, 0.0) for security in review.ids.tolist()], 0).sum()
        if abs(turnover - stored.manifest["turnover"]) > TOLERANCE:
            yield folder

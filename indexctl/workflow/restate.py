"""Recomputing all that is published, and replacing in order whatever has gone stale."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from datetime import date
from pathlib import Path
from typing import NamedTuple

import numpy as np

from indexctl.errors import UsageError
from indexctl.lifecycle.due import as_scheduled
from indexctl.lifecycle.extents import holdings_extent, review_extent
from indexctl.lifecycle.history import History
from indexctl.lifecycle.reviewer import Reviewer
from indexctl.market.folder import DataFolder
from indexctl.market.market import MarketCache
from indexctl.market.overrides import read_overrides
from indexctl.methodology.load import Loader
from indexctl.methodology.rules import Methodology
from indexctl.methodology.schedule import ReviewDates
from indexctl.methodology.source import Finder, available
from indexctl.publish.audit import publish
from indexctl.publish.commit import Changes, Decision
from indexctl.publish.contents import damaged_days, damaged_states, missing_days, missing_reviews
from indexctl.publish.corrections import Correction
from indexctl.publish.intent import Intent
from indexctl.publish.level_files import DAILY, LEVELS_MANIFEST
from indexctl.publish.memory_file import MEMORY
from indexctl.publish.policy import StaleError, differences, plan_restatement, plan_review, turnover_difference
from indexctl.publish.published import Published, until_not_overtaken
from indexctl.publish.resume import resume_levels
from indexctl.publish.review_files import MANIFEST, manifest
from indexctl.publish.state_files import state_name
from indexctl.publish.store import StoredReview, index_folders
from indexctl.review.data_warnings import SHORT_HISTORY
from indexctl.review.guards import breaches
from indexctl.review.result import Review
from indexctl.workflow.levels import plan_levels


class _Due(NamedTuple):
    """A review to make again, and the day as of which it stands."""

    dates: ReviewDates
    asof: date


@dataclass(frozen=True)
class ReviewEffect:
    """What restating changes in a review. Weights are those that the old and new index shares give, in basis points."""

    review: str
    added: list[str]
    removed: list[str]
    moved_bp: float  # one way
    largest_moves_bp: dict[str, float]
    turnover: tuple[float | None, float | None]


@dataclass
class Restated:
    """The effect on one index."""

    index: str
    reviews: list[ReviewEffect] = field(default_factory=list)
    levels: Correction = field(default_factory=Correction)
    rebuilt: list[str] = field(default_factory=list)  # files that were missing or damaged
    warnings: list[str] = field(default_factory=list)
    changes: Changes = field(default_factory=Changes)

    @property
    def is_changed(self) -> bool:
        return bool(self.changes.decisions)


def restate(
    only: Sequence[str], data: str, out: Path, intent: Intent, dry_run: bool, show: Callable[[Restated], None]
) -> list[Restated]:
    """Plan every index, parents first, and `show` each effect. Only then is anything replaced."""
    folder = DataFolder(data)
    markets = MarketCache(folder)

    def attempt(read: Callable[[str], Published]) -> list[Restated]:
        overrides = read_overrides(folder, None)

        def history(of: Methodology) -> History:
            return resume_levels(of, read(of.index), folder, overrides, date.max, everything=True)

        reviewer = Reviewer(markets, history)
        family = _family(only, folder, out, read)
        _remake_siblings(family, read, reviewer)
        results = [
            _restate_index(methodology, read(methodology.index), reviewer, markets, intent) for methodology in family
        ]
        for result in results:
            show(result)
        for result in results:
            if result.is_changed and not dry_run:
                publish(read(result.index), result.changes, intent)
        return results

    return until_not_overtaken(out, attempt)


def _family(only: Sequence[str], folder: DataFolder, out: Path, read: Callable[[str], Published]) -> list[Methodology]:
    """The named indexes and the published ones that are built on them, or else all; parents first."""
    named = {Path(index).name.removesuffix(".toml"): index for index in only}
    running = [path.name for path in index_folders(out) if not read(path.name).retirement]
    if absent := [name for name in named if name not in running]:
        raise UsageError(f"{out} holds no live index named {absent[0]}. Check --index and --out.")
    if not running:
        raise UsageError(f"{out} holds no live index. Run from your workspace, or name the folder with --out.")
    known, finder, chosen = available(), Finder(), []
    for name in running:
        if name not in named:
            if name not in known:
                continue
            parents = {parent.index for parent in Loader(finder=finder).load(name).relatives()}
            if named and parents.isdisjoint(named):
                continue
        reviews = read(name).reviews.values()
        proxies = any(stored.manifest["proxies"] for stored in reviews)
        chosen.append(Loader(folder, proxies, for_reviews=bool(reviews), finder=finder).load(named.get(name, name)))
    return sorted(chosen, key=lambda methodology: len(methodology.ancestors()))


def _remake_siblings(family: Sequence[Methodology], read: Callable[[str], Published], reviewer: Reviewer) -> None:
    """Indexes that read each other's last reviews cannot be put right one at a time, so first go through by date."""
    readers = [each for each in family if any(rules.siblings for rules in each.versions)]
    linked = {other.index for each in readers for other in (each, *each.relatives())}
    reviews = [
        (each, dates, asof)
        for each in family
        if each.index in linked
        for dates, asof in _reviews_to_make(each, read(each.index), reviewer.timeline(each).history)
        if dates.folder not in read(each.index).kept_reviews
    ]
    for each, dates, asof in sorted(reviews, key=lambda due: due[1].reference):  # on one date, parents stay first
        review, stored = reviewer.review(each, dates, asof), read(each.index).reviews.get(dates.folder)
        reviewer.made.clear()
        if stored and (_cannot_recompute(review, stored) or not _is_stale(review, stored)):
            reviewer.timeline(each).history.put(stored.composition)


def _restate_index(
    methodology: Methodology, published: Published, reviewer: Reviewer, markets: MarketCache, intent: Intent
) -> Restated:
    result, timeline = Restated(methodology.index), reviewer.timeline(methodology)
    reviews = _reviews_to_make(methodology, published, timeline.history)
    first = timeline.history.start.day if timeline.history.start else timeline.history.first_day() or date.min
    extent = holdings_extent(methodology, first, max(first, published.last_day or first))
    for dates, asof in reviews:
        extent |= review_extent(methodology, markets.folder, dates, asof, launch=dates is reviews[0].dates)
    markets.covering(extent)

    published.days_to_mend = {*missing_days(published, methodology.calendar), *damaged_days(published)}
    published.states_to_mend = damaged_states(published)
    # A correction that was kept stays kept, unless something else is stale as well.
    if published.kept_reviews or published.levels_manifest.get("kept"):
        if not _is_stale_beyond_what_is_kept(methodology, published, reviews, reviewer):
            return result
        published.kept_reviews = frozenset()
    # The person has been shown the effect, so a guard rail warns and does not hold.
    intent = replace(intent, restate=True, accept=True)
    for dates, asof in reviews:
        stored = published.reviews.get(dates.folder)
        review = reviewer.review(methodology, dates, asof)
        reviewer.made.clear()
        if stored is None:
            plan_review(methodology, review, published, intent, result.changes)
            result.rebuilt.append(dates.folder)
        elif problem := _cannot_recompute(review, stored):
            result.warnings.append(f"The review of {dates.folder} stands as it is: {problem}.")
            timeline.history.put(stored.composition)
        elif _is_stale(review, stored):
            plan_restatement(review, published, intent, result.changes)
            result.reviews.append(_effect(review, stored))
            result.warnings += (
                f"The review of {dates.folder} breaks a guard rail: {each}." for each in breaches(review)
            )
        else:
            timeline.history.put(stored.composition)
    if published.last_day:
        planned = plan_levels(timeline, published, published.last_day, intent, result.changes)
        result.levels = planned.settled.correction
        result.rebuilt += (f"{DAILY}/{day}" for day in sorted(published.days_to_mend))
        result.rebuilt += map(state_name, published.states_to_mend)
        result.rebuilt += sorted(published.levels_manifest.get("files", {}).keys() - published.intact_tables.keys())
        if result.levels:
            result.warnings += [*planned.alerts, *planned.warnings]
    if result.rebuilt:
        manifests = (
            LEVELS_MANIFEST,
            *(f"{name}/{MANIFEST}" for name in result.rebuilt if not name.endswith((".csv", ".json"))),
        )
        result.changes.decisions.append(Decision("restate", "missing or damaged files", manifests))
    return result


def _reviews_to_make(methodology: Methodology, published: Published, history: History) -> list[_Due]:
    """The reviews within the prices' reach, with any that was deleted."""
    found = []
    for stored in published.reviews.values():
        dates = as_scheduled(methodology, stored.dates)
        found.append(_Due(dates, dates.shares_fixed if stored.is_final else dates.reference))
    if published.reviews:
        first = min(published.reviews[next(iter(published.reviews))].order.reference, published.last_day or date.max)
        last = max(published.reviews[next(reversed(published.reviews))].order.reference, published.last_day or date.min)
        lost = missing_reviews(published)
        since = min([first, *(date.fromisoformat(name[:10]) for name in lost)])
        for dates in methodology.reviews(since, last):
            # One may also be missing because an earlier review was published since, with a gap after it.
            if dates.folder not in published.reviews and (
                dates.folder in lost or dates.reference < found[-1].dates.reference
            ):
                found.insert(0, _Due(dates, max(dates.reference, min(dates.weighting, last))))
    after = history.start.day if history.start else date.min
    return sorted((each for each in found if each.dates.reference > after), key=lambda each: each.dates.order)


def _is_stale_beyond_what_is_kept(
    methodology: Methodology, published: Published, reviews: Sequence[_Due], reviewer: Reviewer
) -> bool:
    trial = reviewer.trial()
    timeline = trial.timeline(methodology)
    for dates, asof in reviews:
        stored = published.reviews.get(dates.folder)
        if stored is None:
            return True
        review = trial.review(methodology, dates, asof)
        if dates.folder in published.kept_reviews:
            if _rests_on_other_reviews(review, stored) or stored.manifest["overrides"] != manifest(review)["overrides"]:
                return True
        elif _is_stale(review, stored) and not _cannot_recompute(review, stored):
            return True
        timeline.history.put(stored.composition)
    if published.days_to_mend or published.states_to_mend:
        return True
    if published.intact_tables.keys() != published.levels_manifest.get("files", {}).keys():
        return True
    try:
        plan_levels(timeline, published, published.last_day or date.min, Intent(), Changes())
    except StaleError:
        return True
    return False


def _cannot_recompute(review: Review, stored: StoredReview) -> str:
    if review.previous is None and not stored.manifest["launch"]:
        return "it follows a review that is not in the folder. Restate it with rebalance --previous"
    old, new = (
        [each for each in warnings if each.startswith(SHORT_HISTORY)]
        for warnings in (stored.manifest.get("warnings", ()), review.warnings)
    )
    return "the prices no longer reach back as far as it looked" if new and new != old else ""


def _is_stale(review: Review, stored: StoredReview) -> bool:
    has_changed = differences(review, stored) or turnover_difference(review, stored)
    if has_changed or stored.memory.keys() != review.composition.memory.keys():
        return True
    return _rests_on_other_reviews(review, stored)


def _rests_on_other_reviews(review: Review, stored: StoredReview) -> bool:
    old, new = stored.manifest["fingerprints"], manifest(review)["fingerprints"]
    return bool(old["previous"] != new["previous"] or old["parents"] != new["parents"])


def _effect(review: Review, stored: StoredReview) -> ReviewEffect:
    new, turnover = review.composition, (stored.manifest["turnover"], review.turnover)
    if {"weights.parquet", "decisions.parquet", MEMORY} & set(stored.altered):
        return ReviewEffect(stored.path.name, [], [], 0.0, {}, turnover)
    old = stored.composition
    tickers = dict(zip([*old.ids, *new.ids], [*old.tickers, *new.tickers], strict=True))
    before, after = (dict(zip(each.ids.tolist(), each.weight.tolist(), strict=True)) for each in (old, new))
    if old.index_shares is not None and new.index_shares is not None:
        # At the corrected closes, each old weight is off by as much as its shares are.
        new_shares = dict(zip(new.ids.tolist(), new.index_shares.tolist(), strict=True))
        for security, shares in zip(old.ids.tolist(), old.index_shares.tolist(), strict=True):
            if shares and new_shares.get(security):
                before[security] = after[security] * shares / new_shares[security]
    total = sum(before.values())
    moves = {each: (after.get(each, 0.0) - before.get(each, 0.0) / total) * 10_000 for each in sorted(tickers)}
    largest = sorted((each for each in moves if abs(moves[each]) > 1e-6), key=lambda each: -round(abs(moves[each]), 6))
    return ReviewEffect(
        review=stored.path.name,
        added=[tickers[each] for each in after if each not in before],
        removed=[tickers[each] for each in before if each not in after],
        moved_bp=round(float(np.abs(list(moves.values())).sum()) / 2, 6),
        largest_moves_bp={tickers[each]: round(moves[each], 6) for each in largest[:5]},
        turnover=turnover,
    )

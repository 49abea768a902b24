"""Making every review of a published index again from the data alone, and replaying every day."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from datetime import date
from typing import Any

import polars as pl

from indexctl.calculation.series import Series
from indexctl.errors import describe_failure
from indexctl.lifecycle.extents import holdings_extent, review_extent
from indexctl.lifecycle.history import History
from indexctl.lifecycle.reviewer import Reviewer
from indexctl.lifecycle.snapshots import require_arrival, require_day
from indexctl.lifecycle.timeline import Timeline
from indexctl.market.market import MarketCache
from indexctl.methodology.rules import Methodology
from indexctl.methodology.schedule import ReviewDates
from indexctl.publish.daily_files import daily_files
from indexctl.publish.derived_files import derived_csv, derived_frame
from indexctl.publish.encoding import to_csv
from indexctl.publish.level_files import (
    DAILY,
    DERIVED,
    EVENTS,
    LEVELS,
    header_of,
    levels_csv,
    with_manifest,
)
from indexctl.publish.level_policy import LEVEL_NOTES
from indexctl.publish.policy import CARRIED_NOTES
from indexctl.publish.published import Published
from indexctl.publish.resume import basis, history_of
from indexctl.publish.review_files import manifest, review_files, weights_frame
from indexctl.publish.state_files import encode_state, state_name
from indexctl.review.memory import Memory
from indexctl.review.record import Record
from indexctl.workflow.executors import Job


@dataclass(frozen=True)
class Task:
    """One index to recompute. With `update`, all of its files are wanted."""

    methodology: Methodology
    family: Mapping[str, Published]  # the index's own folder, and its relatives'
    levels: dict[str, Any] | None  # the manifest of the levels
    update: bool
    job: Job


@dataclass
class Recomputed:
    """By folder, each review's manifest, weights and record; and the bytes of other files."""

    index: str
    reviews: dict[str, tuple[dict[str, Any], pl.DataFrame, Record]] = field(default_factory=dict)
    memories: dict[str, Memory] = field(default_factory=dict)
    files: dict[str, bytes] = field(default_factory=dict)
    derived: pl.DataFrame | None = None  # unrounded
    failure: tuple[int, str] | None = None


def recompute(task: Task) -> Recomputed:
    fresh = Recomputed(task.methodology.index)
    try:
        _recompute_into(fresh, task, task.job.markets())
    except Exception as error:
        fresh.failure = describe_failure(error)
    return fresh


def _recompute_into(fresh: Recomputed, task: Task, markets: MarketCache) -> None:
    """Make every review again, from the data alone, and then replay every day."""
    methodology, published = task.methodology, task.family[task.methodology.index]
    own, first = list(published.reviews.values()), history_of(published).first_day()
    assert first is not None
    last = date.fromisoformat(task.levels["last_date"]) if task.levels and task.levels["last_date"] else first
    extent = holdings_extent(methodology, first, last)
    for stored in own:
        asof = _asof(stored.dates, stored.manifest)
        extent |= review_extent(methodology, markets.folder, stored.dates, asof, launch=stored is own[0])
    markets.covering(extent)

    def from_the_start(of: Methodology) -> History:
        return History(adopted=history_of(task.family[of.index]).adopted)

    reviewer = Reviewer(markets, from_the_start, check_data=task.update)
    family = (*methodology.relatives(), methodology) if own else ()
    reviews = [(each, stored) for each in family for stored in task.family[each.index].reviews.values()]
    # By date, since siblings read each other's earlier reviews; on one date, parents first.
    for each, stored in sorted(reviews, key=lambda pair: (pair[1].dates.reference, len(pair[0].ancestors()))):
        if stored.dates.reference > own[-1].dates.reference:
            break
        if stored.path.name in task.family[each.index].kept_reviews:  # it stands, whatever the data now give
            reviewer.timeline(each).history.put(stored.composition)
            continue
        # The dates come from today's schedule, so that a change in it shows.
        dates = stored.dates if stored.dates.special else each.review_asof(stored.dates.reference) or stored.dates
        weights = stored.weights_by_id if each.on(dates.reference).optimises else None
        review = reviewer.review(each, dates, _asof(dates, stored.manifest), published=weights)
        reviewer.made.clear()
        if each is methodology:
            fresh.reviews[stored.path.name] = (manifest(review), weights_frame(review), review.targets.record)
            fresh.memories[stored.path.name] = review.composition.memory
            notes = {name: stored.manifest[name] for name in CARRIED_NOTES if name in stored.manifest}
            files = review_files(review, stored.manifest["files"], notes) if task.update else {}
            fresh.files |= {f"{dates.folder}/{name}": content for name, content in files.items()}
    if task.levels is not None:
        _replay(fresh, reviewer.timeline(methodology), published, task.levels, last)


def _replay(
    fresh: Recomputed, timeline: Timeline, published: Published, described: Mapping[str, Any], last: date
) -> None:
    """Add the level files, daily files and states of a folder, as the data give them."""
    methodology = timeline.methodology
    feed, days = timeline.replay(last)
    require_arrival(methodology.on(last), feed.market, last)
    base_date = methodology.versions[0].spec.calculation.base_date
    if not base_date or described["first_date"] != str(methodology.calendar.roll_forward(base_date)):
        base_date = date.min  # a backtest has the days before it too
    series = Series(feed.market, base_date)
    files: dict[str, bytes] = {}
    with_files, with_state, overrides = (
        set(published.days),
        set(published.states),
        feed.market.overrides(methodology.index),
    )
    for day in days:
        series.add(day)
        if day.state.day == last:
            require_day(feed, day)
        state = day.state
        if state.holdings and str(state.day) in with_files:
            files |= {f"{DAILY}/{state.day}/{name}": content for name, content in daily_files(day, feed).items()}
        if state.holdings and str(state.day) in with_state:
            rests_on = basis(methodology.index, timeline.history, published.restated_reviews, overrides, state.day)
            files[state_name(state.day)] = encode_state(state, rests_on)
    tables = {LEVELS: levels_csv(methodology, series.levels())}
    if published.adoption:
        tables[LEVELS] = published.adoption.earlier_levels + tables[LEVELS].removeprefix(header_of(tables[LEVELS]))
    if EVENTS in described["files"]:
        tables[EVENTS] = to_csv(series.ledger())
    if methodology.derived_names:
        fresh.derived = derived_frame(methodology, feed.market, tables[LEVELS], published.adoption is not None)
        tables[DERIVED] = derived_csv(methodology, fresh.derived)
    fresh.files |= files | with_manifest(
        tables,
        methodology,
        feed.market,
        {"restatements": []} | {name: described[name] for name in LEVEL_NOTES if name in described},
    )


def _asof(dates: ReviewDates, described: Mapping[str, Any]) -> date:
    return dates.shares_fixed if described["status"] == "final" else dates.reference

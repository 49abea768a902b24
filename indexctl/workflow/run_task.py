"""One index's part of a run: the task that is read from the output folder, and the work that is done on it."""

from bisect import bisect_right
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import date
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

from indexctl.errors import DataError, ReviewHeldError, describe_failure
from indexctl.lifecycle.due import Saved, doubted_reviews, due_reviews
from indexctl.lifecycle.extents import holdings_extent, review_extent
from indexctl.lifecycle.history import History
from indexctl.lifecycle.parents import no_earlier_review
from indexctl.lifecycle.reviewer import Reviewer
from indexctl.market.calendar import ONE_DAY
from indexctl.market.folder import DataFolder
from indexctl.market.market import MarketCache
from indexctl.market.overrides import Override, read_overrides
from indexctl.market.reading import Extent
from indexctl.methodology.rules import Methodology
from indexctl.methodology.schedule import ReviewDates
from indexctl.publish.audit import publish
from indexctl.publish.commit import Changes
from indexctl.publish.day_policy import hold_day
from indexctl.publish.intent import Intent
from indexctl.publish.policy import StaleError, conflict, differences, held_error, plan_review, turnover_difference
from indexctl.publish.published import Published, until_not_overtaken
from indexctl.publish.resume import history_of, prices_reach, recheck_after, resume, resume_levels
from indexctl.review.guards import breaches
from indexctl.review.result import Review
from indexctl.words import listed
from indexctl.workflow.executors import Job, new_job
from indexctl.workflow.levels import PlannedLevels, plan_levels, with_remedy
from indexctl.workflow.requests import open_index
from indexctl.workflow.screening import screening_extent


@dataclass
class IndexRun:
    """What a run did for one index. An alert is a warning that --quiet prints too."""

    index: str
    asof: date | None = None
    reviews: list[dict[str, str]] = field(default_factory=list)
    level_days: list[date] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    proxies: list[str] = field(default_factory=list)
    exit_code: int = 0
    error: str | None = None
    alerts: list[str] = field(default_factory=list)
    retired: bool = False

    def fail(self, error: Exception) -> "IndexRun":
        self.exit_code, self.error = describe_failure(error)
        return self


class Hold(NamedTuple):
    """How far an index that is held back has got, and so how far those built on it can go."""

    held_index: str
    levels_to: date
    reviews_before: date


@dataclass(frozen=True)
class Task:
    """All that a worker needs for one index, but the data."""

    methodology: Methodology
    asof: date
    due: Sequence[ReviewDates]
    doubted: Sequence[ReviewDates]
    published: Published
    histories: Mapping[str, History]  # the index's own, and its relatives' if it has a review to make
    job: Job
    extent: Extent
    intent: Intent
    parents_hold: Hold | None = None
    children: Sequence[str] = ()
    shared: Extent | None = None  # that of all the job's indexes, so that one reading serves them all


@dataclass
class Worked:
    """What a worker hands back."""

    result: IndexRun
    changes: Changes = field(default_factory=Changes)
    hold: Hold | None = None
    levels: PlannedLevels | None = None


@dataclass
class Planner:
    """Reads the output folder, and makes each index a task that needs nothing more from it."""

    folder: DataFolder
    job: Job
    intent: Intent
    launch: bool

    @cached_property
    def overrides(self) -> list[Override]:
        return read_overrides(self.folder, None)

    def task(self, methodology: Methodology, asof: date, read: Callable[[str], Published]) -> Task:
        published, relatives = read(methodology.index), methodology.relatives()
        published.require_live()
        if not (published.reviews or published.adoption or self.launch):
            raise DataError(
                f"{published.path} holds no review, so a run would launch the index. "
                "If the output folder is the right one, add --launch."
            )
        saved = {each.index: list(read(each.index).reviews.values()) for each in (*relatives, methodology)}
        due = due_reviews(methodology, history_of(published), saved[methodology.index], asof)
        doubted = [dates for dates in self._doubted(methodology, saved, read, asof) if dates not in due]
        to_make = [*doubted, *due]

        for dates in due if published.reviews or published.adoption else ():
            for sibling in methodology.on(dates.reference).siblings.values():
                read(sibling.index).require_live()
                is_launch = history_of(published).before(dates) is None
                if not is_launch and history_of(read(sibling.index)).first_day() is None:
                    raise no_earlier_review(methodology.index, sibling.index, dates.reference)

        earliest = min([asof, *(dates.reference for dates in to_make)])
        histories = {}
        for each in (*(relatives if to_make else ()), methodology):
            histories[each.index] = resume_levels(each, read(each.index), self.folder, self.overrides, earliest)
            _load_reviews(histories[each.index], earliest)
        own_start = histories[methodology.index].start
        for each in methodology.followed_parents():
            since = min(earliest, own_start.day) if own_start else date.min
            histories[each.index] = resume(each, read(each.index), self.folder, self.overrides, since)
            _load_reviews(histories[each.index], earliest)
        published.load_for_levels()
        for stored in saved[methodology.index][-2:] if due else ():
            _ = stored.dates, stored.rules
        for dates in to_make:
            if dates.folder in published.reviews:
                _ = published.reviews[dates.folder].altered, published.reviews[dates.folder].composition
        extent = self._extent(methodology, histories[methodology.index], to_make, published.last_day, asof)
        return Task(methodology, asof, due, doubted, published, histories, self.job, extent, self.intent)

    def _doubted(
        self, methodology: Methodology, saved: Saved, read: Callable[[str], Published], asof: date
    ) -> list[ReviewDates]:
        """Of the recent reviews and those since a restatement in the family, the ones whose prices are there."""
        published = read(methodology.index)
        recent = recheck_after(methodology, min(asof, published.last_day)) if published.last_day else date.min
        for each in (*methodology.relatives(), methodology):
            withdrawn = (date.fromisoformat(name[:10]) for name in read(each.index).withdrawn_reviews)
            recent = min([recent, *(day - ONE_DAY for day in (*read(each.index).restated_reviews, *withdrawn))])
        first_day = history_of(published).first_day() or asof
        return [
            dates
            for dates in doubted_reviews(methodology, saved, self.overrides, recent, asof)
            if prices_reach(methodology, self.folder, first_day, dates.reference) == dates.reference
        ]

    def _extent(
        self,
        methodology: Methodology,
        history: History,
        reviews: Sequence[ReviewDates],
        published_to: date | None,
        asof: date,
    ) -> Extent:
        start = history.start or history.adopted
        first = start.day if start else history.first_day() or asof
        last = methodology.calendar.roll_back(asof)
        extent = holdings_extent(methodology, min(first, last), last, start.ids if start else frozenset())
        first_new = max(first, published_to) if published_to else min([first, *(each.reference for each in reviews)])
        extent |= screening_extent(min(first_new, last), last)
        for dates in reviews:
            extent |= review_extent(methodology, self.folder, dates, asof, launch=history.first_day() is None)
        return extent


def _load_reviews(history: History, earliest: date) -> None:
    """Read now the reviews that a replay will meet, for a worker that cannot see this disk."""
    orders = sorted(history.reviews)
    settled = bisect_right(orders, (history.start.day, True)) if history.start else 0
    for order in orders[max(settled - 1, 0) :]:
        history.get(order)
    history.latest(earliest - ONE_DAY)  # which `was_member` reads


def work(task: Task) -> Worked:
    """One index's due work. On a failure nothing is to be published, except up to what is held back."""
    try:
        return _plan(task)
    except Exception as error:
        return Worked(_new_result(task).fail(error))


def _new_result(task: Task) -> IndexRun:
    return IndexRun(task.methodology.index, task.asof, proxies=list(task.methodology.on(task.asof).proxies))


def _plan(task: Task) -> Worked:
    markets, published = task.job.markets(), task.published
    markets.prepare(task.shared, task.extent)
    old_versions = published.superseded
    worked = _plan_until(task, markets, task.asof)
    held = worked.levels.held if worked.levels else None
    if held is None:
        return worked
    last = task.methodology.calendar.shift(held.day, -1)
    if any(dates.reference > last or last < dates.weighting <= task.asof for dates in task.due):
        # No review is made, or made final, from the data of a day that is held back.
        published.superseded = old_versions
        worked = _plan_until(task, markets, last)
    worked.result.fail(hold_day(held, published, worked.changes))
    earlier = worked.hold.reviews_before if worked.hold else date.max
    worked.hold = Hold(task.methodology.index, last, min(held.day, earlier))
    return worked


def _plan_until(task: Task, markets: MarketCache, asof: date) -> Worked:
    methodology, published, intent, parent = task.methodology, task.published, task.intent, task.parents_hold
    worked = Worked(_new_result(task))
    result, changes = worked.result, worked.changes
    reviewer = Reviewer(markets, lambda each: task.histories[each.index].copy())
    timeline, last = reviewer.timeline(methodology), min(asof, parent.levels_to) if parent else asof
    _check_doubted(task, reviewer)
    known_to, waits_for_parent = last, last < methodology.calendar.roll_back(asof)
    for dates in task.due:
        if dates.reference > known_to or (dates.folder in published.reviews and dates.weighting > known_to):
            continue
        if parent and dates.reference >= parent.reviews_before:
            last, waits_for_parent = min(last, dates.effective - ONE_DAY), True
            break
        review = reviewer.review(methodology, dates, known_to)
        if held := _held_relative(task, reviewer):
            message = f"It waits for the review of {held.index} on {held.dates.reference}, which is held back."
            result.fail(ReviewHeldError(message))
            del timeline.history.reviews[dates.order]
            last = min(last, dates.effective - ONE_DAY)
            worked.hold = Hold(held.index, last, dates.reference)
            break
        try:
            planned = plan_review(methodology, review, published, intent, changes)
        except StaleError as error:
            raise with_remedy(error, methodology.index, False, _resting_on(task, dates.reference)) from None
        outcome = {"reference_date": str(dates.reference), "status": review.status, "outcome": planned.outcome}
        result.reviews.append(outcome)
        result.alerts += (alert for alert in planned.alerts if alert not in result.alerts)
        result.warnings += [f"{dates.reference}: {warning}" for warning in (*review.warnings, *review.findings)]
        if planned.outcome == "held":
            result.fail(held_error(planned, published, intent))
            del timeline.history.reviews[dates.order]
            last = min(last, dates.effective - ONE_DAY)
            worked.hold = Hold(methodology.index, last, dates.reference)
            break
    if parent:
        own = worked.hold.reviews_before if worked.hold else date.max
        worked.hold = Hold(
            worked.hold.held_index if worked.hold else parent.held_index, last, min(own, parent.reviews_before)
        )
        if waits_for_parent and not result.error:
            message = f"It waits for its parent {parent.held_index}, which is held back. It has gone as far as it can."
            result.fail(ReviewHeldError(message))
    if (timeline.history.first_day() or date.max) <= last:
        # No fund tracked the index before its launch, so those days need no holdings files.
        is_running = bool(published.reviews or published.adoption)
        try:
            worked.levels = plan_levels(timeline, published, last, intent, changes, file_every_day=is_running)
        except StaleError as error:
            children = [f"the index {child}" for child in task.children]
            raise with_remedy(error, methodology.index, True, children) from None
        result.level_days = worked.levels.new_days
        result.alerts += worked.levels.alerts
        result.warnings += worked.levels.warnings
    return worked


def _held_relative(task: Task, reviewer: Reviewer) -> Review | None:
    """A sibling's missed review is made here too. Nothing may rest on one that its guard rails will hold back."""
    others = (review for review in reviewer.made if review.index != task.methodology.index)
    return next(filter(breaches, others), None)


def _check_doubted(task: Task, reviewer: Reviewer) -> None:
    """Raise if a published review no longer stands."""
    methodology, trial = task.methodology, reviewer.trial()
    for dates in task.doubted:
        stored = task.published.reviews[dates.folder]
        review = trial.review(methodology, dates, task.asof if stored.is_final else dates.reference)
        if review.previous is None and not stored.manifest["launch"]:
            plan_review(methodology, review, task.published, replace(task.intent, files=()), Changes())
        elif found := differences(review, stored) or turnover_difference(review, stored):
            error = StaleError(conflict(review, stored, found))
            raise with_remedy(error, methodology.index, False, _resting_on(task, dates.reference))


def _resting_on(task: Task, reference: date) -> list[str]:
    later = [name for name, stored in task.published.reviews.items() if stored.order.reference > reference]
    found = [f"the review of {listed(later, 12)}"] if later else []
    if task.published.last_day and task.published.last_day > reference:
        found.append("the levels since")
    return found + [f"the index {child}" for child in task.children]


def accept_with_reviews(
    index: str, asof: date, data: str, out: Path, intent: Intent, proxies: bool, dry_run: bool
) -> tuple[Methodology, PlannedLevels] | None:
    """Accept a held day on which a review takes effect, and so make that review. Nothing if no review is needed."""
    methodology, folder = open_index(index, data, proxies=False, for_reviews=False)

    def attempt(read: Callable[[str], Published]) -> tuple[Methodology, PlannedLevels] | None:
        published = read(methodology.index)
        saved = list(published.reviews.values())
        due = due_reviews(methodology, history_of(published), saved, asof)
        needed = [dates for dates in due if dates.effective <= asof and dates.folder not in published.reviews]
        if not (needed and published.held_days):
            return None
        with_rules, _ = open_index(index, data, proxies or any(each.manifest["proxies"] for each in saved[-1:]))
        for parent in with_rules.ancestors():
            dates, known = parent.review_asof(needed[-1].reference), history_of(read(parent.index))
            if dates and known.is_ours(dates) and dates.order not in known.reviews:
                raise DataError(f"Its parent {parent.index} lacks the review of {dates.reference}. Publish that first.")
        worked = _plan(Planner(folder, new_job(folder), intent, launch=True).task(with_rules, asof, read))
        if not dry_run:
            publish(published, worked.changes, intent)
        if worked.result.error or worked.levels is None:
            raise ReviewHeldError(worked.result.error)
        return methodology, worked.levels

    return until_not_overtaken(out, attempt)

"""All that is due up to a day, for every index of a workspace."""

from bisect import bisect_right
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from datetime import UTC, date, datetime
from functools import cached_property, partial
from pathlib import Path

from indexctl.errors import DataError, IndexctlError, UsageError, describe_failure
from indexctl.lifecycle.due import Saved, doubted_reviews, due_reviews
from indexctl.lifecycle.extents import holdings_extent, review_extent
from indexctl.lifecycle.history import History
from indexctl.lifecycle.reviewer import Reviewer
from indexctl.market.calendar import ONE_DAY
from indexctl.market.folder import DataFolder
from indexctl.market.market import MarketCache
from indexctl.market.overrides import Override, read_overrides
from indexctl.market.reading import Extent
from indexctl.methodology.load import Loader
from indexctl.methodology.rules import Methodology
from indexctl.methodology.schedule import ReviewDates
from indexctl.methodology.source import WORKSPACE, available
from indexctl.publish.commit import Changes, commit
from indexctl.publish.policy import Intent, held_error, plan_review
from indexctl.publish.published import ATTEMPTS, Published, until_not_overtaken
from indexctl.publish.resume import history_of, prices_reach, recheck_after
from indexctl.publish.store import index_folders
from indexctl.workflow.executors import Executor, Job, new_job
from indexctl.workflow.levels import plan_levels, resume_levels


@dataclass
class IndexRun:
    """What a run did for one index."""

    index: str
    asof: date | None = None
    reviews: list[dict[str, str]] = field(default_factory=list)
    level_days: list[date] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    proxies: list[str] = field(default_factory=list)
    exit_code: int = 0
    error: str | None = None


@dataclass(frozen=True)
class _Task:
    methodology: Methodology
    asof: date
    due: Sequence[ReviewDates]
    doubted: Sequence[ReviewDates]
    published: Published
    histories: Mapping[str, History]  # the index's own, and its parents' if it has a review to make
    job: Job
    extent: Extent
    shared: Extent | None = None  # that of all the job's indexes, so that one reading serves them all


def workspace_indexes(out: Path, data: str) -> tuple[list[str], list[str]]:
    """The files at the top of ./configs and the indexes already in the output folder; and warnings."""
    names = {path.stem for path in WORKSPACE.glob("[!.]*.toml")}
    known, running = available(), [folder.name for folder in index_folders(out)]
    names.update(name for name in running if name in known)
    if not names:
        raise UsageError(
            f"There is no index to run: ./configs has no methodology, and {out} holds none that is known. "
            "Run from your workspace, or name one with --index."
        )
    unknown = [name for name in running if name not in known]
    warnings = [f"{out / name} is left as it is: no methodology has that name." for name in unknown]
    with suppress(DataError):  # each index reports it in its turn
        stray = {each.index for each in read_overrides(DataFolder(data), None) if not any(map(each.is_for, known))}
        warnings += (f"No methodology is named '{name}', so its overrides do nothing." for name in sorted(stray))
    return sorted(names), warnings


def run_due(
    indexes: Sequence[str], asof: date | None, data: str, out: Path, executor: Executor, *, launch: bool, proxies: bool
) -> Iterator[IndexRun]:
    """Each index's result, parents first. Workers compute, and this process commits."""
    folder, now = DataFolder(data), datetime.now(UTC)
    planner, loader = _Planner(folder, out, new_job(folder), launch), Loader(folder, proxies)
    waiting: dict[str, Methodology] = {}
    for index in dict.fromkeys(indexes):
        try:
            methodology = loader.load(index)
            waiting |= {each.index: each for each in (*methodology.ancestors(), methodology)}
        except Exception as error:
            yield _failed(IndexRun(Path(index).name.removesuffix(".toml")), error)

    failed: dict[str, int] = {}
    attempts: Counter[str] = Counter()
    shared: Extent | None = None

    def finish(result: IndexRun) -> IndexRun:
        if result.exit_code:
            failed[result.index] = result.exit_code
        del waiting[result.index]
        return result

    while waiting:
        ready = [each for each in waiting.values() if not any(parent.index in waiting for parent in each.ancestors())]
        tasks: dict[str, _Task] = {}
        for methodology in ready:
            index = methodology.index
            attempts[index] += 1
            if broken := [parent.index for parent in methodology.ancestors() if parent.index in failed]:
                error_text = f"It waits for its parent {broken[0]}, which failed."
                yield finish(IndexRun(index, exit_code=failed[broken[0]], error=error_text))
                continue
            day = asof or methodology.calendar.last_closed(now)
            try:
                tasks[index] = until_not_overtaken(out, partial(planner.task, methodology, day))
            except IndexctlError as error:
                yield finish(_failed(IndexRun(index, day), error))
            else:
                shared = tasks[index].extent | (shared or tasks[index].extent)
        for result, changes in executor.map(_work, [replace(task, shared=shared) for task in tasks.values()]):
            published = tasks.pop(result.index).published
            try:
                commit(out, result.index, changes, expected=published.signature)
            except IndexctlError as error:
                result = _failed(IndexRun(result.index, result.asof), error)
                changes = Changes()
            if result.exit_code and not changes and attempts[result.index] < ATTEMPTS and published.is_overtaken():
                continue
            yield finish(result)


def _failed(result: IndexRun, error: Exception) -> IndexRun:
    result.exit_code, result.error = describe_failure(error)
    return result


@dataclass
class _Planner:
    """Reads the output folder, and makes each index a task that needs nothing more from it."""

    folder: DataFolder
    out: Path
    job: Job
    launch: bool

    @cached_property
    def overrides(self) -> list[Override]:
        return read_overrides(self.folder, None)

    def task(self, methodology: Methodology, asof: date, read: Callable[[str], Published]) -> _Task:
        published, parents = read(methodology.index), methodology.ancestors()
        if not (published.reviews or published.adoption or self.launch):
            raise DataError(
                f"{published.path} holds no review, so a run would launch the index. "
                "If the output folder is the right one, add --launch."
            )
        saved = {each.index: list(read(each.index).reviews.values()) for each in (*parents, methodology)}
        due = due_reviews(methodology, history_of(published), saved[methodology.index], asof)
        doubted = [dates for dates in self._doubted(methodology, saved, read, asof) if dates not in due]
        to_make = [*doubted, *due]

        earliest = min([asof, *(dates.reference for dates in to_make)])
        histories = {}
        for each in (*(parents if to_make else ()), methodology):
            histories[each.index] = resume_levels(each, read(each.index), self.folder, self.overrides, earliest)
            _load_reviews(histories[each.index])
        published.load_for_levels()
        for dates in to_make:
            if dates.folder in published.reviews:
                _ = published.reviews[dates.folder].altered, published.reviews[dates.folder].composition
        extent = self._extent(methodology, histories[methodology.index], to_make, asof)
        return _Task(methodology, asof, due, doubted, published, histories, self.job, extent)

    def _doubted(
        self, methodology: Methodology, saved: Saved, read: Callable[[str], Published], asof: date
    ) -> list[ReviewDates]:
        """Of the recent reviews and those since a parent was restated, the ones whose prices are still there."""
        published = read(methodology.index)
        recent = recheck_after(methodology, min(asof, published.last_day)) if published.last_day else date.min
        for parent in methodology.ancestors():
            recent = min([recent, *(day - ONE_DAY for day in read(parent.index).restated_reviews)])
        first_day = history_of(published).first_day() or asof
        return [
            dates
            for dates in doubted_reviews(methodology, saved, self.overrides, recent, asof)
            if prices_reach(methodology, self.folder, first_day, dates.reference) == dates.reference
        ]

    def _extent(self, methodology: Methodology, history: History, reviews: Sequence[ReviewDates], asof: date) -> Extent:
        start = history.start or history.adopted
        first = start.day if start else history.first_day() or asof
        last = methodology.calendar.roll_back(asof)
        extent = holdings_extent(methodology, min(first, last), last, start.ids if start else frozenset())
        for dates in reviews:
            extent |= review_extent(methodology, self.folder, dates, asof, launch=history.first_day() is None)
        return extent


def _load_reviews(history: History) -> None:
    """Read now the reviews that a replay will meet, for a worker that cannot see this disk."""
    orders = sorted(history.reviews)
    settled = bisect_right(orders, (history.start.day, True)) if history.start else 0
    for order in orders[max(settled - 1, 0) :]:
        history.get(order)


def _work(task: _Task) -> tuple[IndexRun, Changes]:
    """One index's due work. On a failure nothing is to be published, except up to a review that is held back."""
    result = IndexRun(task.methodology.index, task.asof, proxies=list(task.methodology.on(task.asof).proxies))
    try:
        return result, _plan(task, task.job.markets(), result)
    except Exception as error:
        return _failed(replace(result, reviews=[], level_days=[], warnings=[]), error), Changes()


def _plan(task: _Task, markets: MarketCache, result: IndexRun) -> Changes:
    methodology, published, last, changes = task.methodology, task.published, task.asof, Changes()
    markets.prepare(task.shared, task.extent)
    reviewer = Reviewer(markets, lambda each: task.histories[each.index].copy())
    timeline, intent = reviewer.timeline(methodology), Intent(unattended=True)
    for dates in sorted([*task.doubted, *task.due], key=lambda dates: dates.order):
        review = reviewer.review(methodology, dates, task.asof)
        if dates in task.doubted:  # only a check: it raises if the published weights no longer stand
            plan_review(review, published, replace(intent, files=()), changes)
            continue
        planned = plan_review(review, published, intent, changes)
        result.reviews.append(
            {"reference_date": str(dates.reference), "status": review.status, "outcome": planned.outcome}
        )
        result.warnings += [f"{dates.reference}: {warning}" for warning in (*review.warnings, *review.findings)]
        if planned.outcome == "held":
            _failed(result, held_error(planned, published, intent))
            del timeline.history.reviews[dates.order]
            last = min(last, dates.effective - ONE_DAY)
            break
    if (timeline.history.first_day() or date.max) <= last:
        # No fund tracked the index before its launch, so those days need no holdings files.
        is_running = bool(published.reviews or published.adoption)
        levels = plan_levels(timeline, published, last, intent, changes, file_every_day=is_running)
        result.level_days = levels.new_days
        result.warnings += levels.warnings
    return changes

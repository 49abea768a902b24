"""All that is due up to a day, for every index of a workspace."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from datetime import UTC, date, datetime
from functools import reduce
from operator import or_
from pathlib import Path

from indexctl.errors import DataError, IndexctlError, UsageError, describe_failure
from indexctl.lifecycle.due import doubted_reviews, due_reviews
from indexctl.lifecycle.extents import holdings_extent, review_extent
from indexctl.lifecycle.reviewer import Reviewer
from indexctl.market.calendar import ONE_DAY
from indexctl.market.folder import DataFolder
from indexctl.market.market import MarketCache
from indexctl.market.overrides import read_overrides
from indexctl.market.reading import Extent
from indexctl.methodology.load import Loader
from indexctl.methodology.rules import Methodology
from indexctl.methodology.schedule import ReviewDates
from indexctl.methodology.source import WORKSPACE, available
from indexctl.publish.commit import Changes, OvertakenError, commit
from indexctl.publish.policy import Intent, held_error, plan_review, published_in
from indexctl.publish.store import Published, index_folders
from indexctl.workflow.executors import Executor, Job, new_job
from indexctl.workflow.levels import plan_levels


@dataclass
class IndexRun:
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
    launch: bool
    published: Mapping[str, Published]  # the index's own, and its parents'
    job: Job
    extent: Extent | None = None  # that of all the job's indexes, so that one reading serves them all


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
    folder, now = DataFolder(data), datetime.now(UTC)
    job, loader = new_job(folder), Loader(folder, proxies)
    waiting: dict[str, Methodology] = {}
    failed: dict[str, int] = {}
    for index in dict.fromkeys(indexes):
        try:
            methodology = loader.load(index)
            waiting |= {each.index: each for each in (*methodology.ancestors(), methodology)}
        except Exception as error:
            yield _failed(IndexRun(Path(index).name.removesuffix(".toml")), error)

    def task_for(methodology: Methodology, extent: Extent | None = None) -> _Task:
        family = {each.index: published_in(out, each.index) for each in (*methodology.ancestors(), methodology)}
        day = asof or methodology.calendar.last_closed(now)
        return _Task(methodology, day, launch, {n: p.load_all() for n, p in family.items()}, job, extent)

    extents = []
    for methodology in waiting.values():
        with suppress(IndexctlError):  # it fails again, and is reported, in its turn
            day = asof or methodology.calendar.last_closed(now)
            published = published_in(out, methodology.index)
            due = due_reviews(methodology, published, day, launch)
            extents.append(_extent(methodology, folder, published, day, due))
    shared = reduce(or_, extents) if extents else None

    attempts = dict.fromkeys(waiting, 0)
    while waiting:
        ready = [each for each in waiting.values() if not any(parent.index in waiting for parent in each.ancestors())]
        tasks: dict[str, _Task] = {}
        for methodology in ready:
            result = IndexRun(methodology.index)
            if broken := [parent.index for parent in methodology.ancestors() if parent.index in failed]:
                result.exit_code, result.error = (
                    failed[broken[0]],
                    f"It waits for its parent {broken[0]}, which failed.",
                )
            else:
                try:
                    tasks[methodology.index] = task_for(methodology, shared)
                    continue
                except IndexctlError as error:
                    _failed(result, error)
            failed[result.index] = result.exit_code
            del waiting[result.index]
            yield result
        for result, changes in executor.map(_work, list(tasks.values())):
            try:
                commit(out, result.index, changes, expected=tasks[result.index].published[result.index].signature)
            except IndexctlError as error:
                attempts[result.index] += 1
                if isinstance(error, OvertakenError) and attempts[result.index] < 4:
                    continue
                result = _failed(IndexRun(result.index, result.asof), error)
            if result.exit_code:
                failed[result.index] = result.exit_code
            del waiting[result.index]
            yield result


def _failed(result: IndexRun, error: Exception) -> IndexRun:
    result.exit_code, result.error = describe_failure(error)
    return result


def _extent(
    methodology: Methodology, folder: DataFolder, published: Published, asof: date, due: Sequence[ReviewDates]
) -> Extent:
    first = min(
        (dates.reference for dates in (*due, *(each.dates for each in published.reviews.values()))), default=asof
    )
    extent = holdings_extent(methodology, folder, min(first, asof), methodology.calendar.roll_back(asof))
    return reduce(
        or_, (review_extent(methodology, folder, dates, asof, not published.reviews) for dates in due), extent
    )


def _work(task: _Task) -> tuple[IndexRun, Changes]:
    """One index's due work. On a failure nothing is to be published, except up to a review that is held back."""
    result = IndexRun(task.methodology.index, task.asof, proxies=list(task.methodology.on(task.asof).proxies))
    try:
        return result, _plan(task, task.job.markets(), result)
    except Exception as error:
        return _failed(replace(result, reviews=[], level_days=[], warnings=[]), error), Changes()


def _plan(task: _Task, markets: MarketCache, result: IndexRun) -> Changes:
    methodology, last, changes = task.methodology, task.asof, Changes()
    published = task.published[methodology.index]
    due = due_reviews(methodology, published, last, task.launch)
    markets.prepare(task.extent, _extent(methodology, markets.folder, published, last, due))
    reviewer = Reviewer(markets, task.published.get)
    doubted = doubted_reviews(methodology, task.published, read_overrides(markets.folder, last), last)
    held, intent = None, Intent(unattended=True)
    for dates in sorted({*doubted, *due}, key=lambda dates: dates.order):
        review = reviewer.review(methodology, dates, task.asof)
        if dates not in due:  # only a check: it raises if the published weights no longer stand
            plan_review(review, published, replace(intent, files=()), changes)
            continue
        planned = plan_review(review, published, intent, changes)
        result.reviews.append(
            {"reference_date": str(dates.reference), "status": review.status, "outcome": planned.outcome}
        )
        result.warnings += [f"{dates.reference}: {warning}" for warning in (*review.warnings, *review.findings)]
        if planned.outcome == "held":
            _failed(result, held_error(planned, published, intent))
            held, last = review.composition, min(last, dates.effective - ONE_DAY)
            break
    history = reviewer.history(methodology.index).all()
    if reviews := [each for each in history if each is not held and each.dates and each.dates.reference <= last]:
        # No fund tracked the index before its launch, so those days need no holdings files.
        running = bool(published.reviews)
        levels = plan_levels(methodology, markets, reviews, published, last, intent, changes, file_every_day=running)
        result.level_days = levels.new_days
        result.warnings += levels.warnings
    return changes

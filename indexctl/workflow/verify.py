"""Recomputing the reviews and levels of a golden folder, and comparing."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

from indexctl.errors import DataError, IndexctlError, UsageError, describe_failure
from indexctl.market.folder import DataFolder
from indexctl.methodology.load import Loader
from indexctl.methodology.source import Finder
from indexctl.publish.commit import Changes, commit
from indexctl.publish.contents import missing_reviews
from indexctl.publish.encoding import to_json
from indexctl.publish.intent import Intent
from indexctl.publish.level_files import (
    DAILY,
    DERIVED,
    EVENTS,
    LEVELS,
    LEVELS_MANIFEST,
)
from indexctl.publish.published import Published, read_published
from indexctl.publish.review_files import MANIFEST
from indexctl.publish.state_files import ADOPTED
from indexctl.publish.store import (
    BACKTEST_MANIFEST,
    index_folders,
    read_backtest_manifest,
    read_levels_manifest,
    review_folders,
)
from indexctl.workflow import golden as against
from indexctl.workflow.diff import Comparison
from indexctl.workflow.executors import Executor, Job, new_job
from indexctl.workflow.recompute import Recomputed, Task, recompute
from indexctl.workflow.restate import restate


@dataclass
class Verified:
    """The comparisons of one index. A live index is one whose folder `run` or `levels` keeps."""

    index: str
    comparisons: list[Comparison] = field(default_factory=list)
    exit_code: int = 0  # of a failure to recompute
    error: str | None = None
    is_live: bool = False


def verify(
    golden: Path, only: Sequence[str], data: str, executor: Executor, tolerance: float, update: Intent | None
) -> list[Verified]:
    """With `update`, what differs is rewritten. In a live index's folder that is a restatement, and on the record."""
    if review_folders(golden) or (golden / ADOPTED / MANIFEST).is_file():  # one index's folder
        golden, only = (
            golden.resolve().parent if golden.name in ("", "..") else golden.parent,
            only or [golden.resolve().name],
        )
    stored = [folder.name for folder in index_folders(golden)]
    chosen = {Path(index).name.removesuffix(".toml"): index for index in only or stored}
    absent = [name for name in chosen if name not in stored] if chosen else ["any index"]
    if absent:
        raise UsageError(f"{golden} holds no review of {absent[0]}. Make some with: indexctl backtest --out {golden} …")
    folder, finder = DataFolder(data), Finder()
    job = new_job(folder)
    results: dict[str, Verified] = {}
    tasks: dict[str, Task] = {}
    for name, index in chosen.items():
        try:
            published = read_published(golden, name)
            results[name] = Verified(name, is_live=bool(published.days or published.states))
            if published.retirement:
                results[name].comparisons += against.retired(published)
            elif missing_reviews(published):  # nothing after a gap can be recomputed
                results[name].comparisons.append(Comparison(f"{name}/deleted files", against.deleted(published, None)))
            else:
                rewrites = update is not None and not results[name].is_live
                tasks[name] = _task(published, index, folder, job, rewrites, finder)
        except IndexctlError as error:
            results[name] = Verified(name, [], *describe_failure(error))
    for fresh in executor.map(recompute, list(tasks.values())):
        task, result = tasks[fresh.index], results[fresh.index]
        if fresh.failure:
            result.exit_code, result.error = fresh.failure
            continue
        published = task.family[fresh.index]
        result.comparisons += against.compare(published, task.methodology, fresh, tolerance)
        if task.update and _differs(result):
            commit(golden, fresh.index, _rewrite(published, fresh), expected=published.signature)
    stale = [name for name, result in results.items() if _differs(result) and (result.is_live or name not in tasks)]
    if update and stale:
        restate([chosen[name] for name in stale], data, golden, update, dry_run=False, show=lambda result: None)
    return [results[name] for name in sorted(results)]


def _differs(result: Verified) -> bool:
    return any(each.differences for each in result.comparisons)


def _task(published: Published, index: str, folder: DataFolder, job: Job, update: bool, finder: Finder) -> Task:
    golden, name = published.path.parent, published.path.name
    path, reviews = published.path, published.reviews.values()
    if not reviews and not published.adoption:
        raise DataError(f"{path} holds levels but no review to compute them from. Restore its reviews.")
    proxies = any(each.manifest["proxies"] for each in reviews)
    methodology = Loader(folder, proxies, for_reviews=bool(reviews), finder=finder).load(index)
    levels = read_levels_manifest(path) if any((path / name).exists() for name in (LEVELS, LEVELS_MANIFEST)) else None
    if levels is None and (path / BACKTEST_MANIFEST).is_file():
        levels = {"first_date": None, "last_date": read_backtest_manifest(path)["to"], "files": [LEVELS, EVENTS]}
    family = {other.index: read_published(golden, other.index) for other in methodology.relatives()}
    family[name] = published
    for each in family.values():  # read now, for a worker that cannot see this disk
        _ = each.adoption, each.days, each.states, [review.dates for review in each.reviews.values()]
        _ = [each.reviews[kept].composition for kept in each.kept_reviews & each.reviews.keys()]
    for other in (*methodology.relatives(), methodology):
        if any(rules.optimises for rules in other.versions):
            _ = [review.weights_by_id for review in family[other.index].reviews.values()]
    return Task(methodology, family, levels, update, job)


def _rewrite(published: Published, fresh: Recomputed) -> Changes:
    path, listed = published.path, published.levels_manifest.get("files", {})
    changes = Changes(remove=list(fresh.reviews), write=dict(fresh.files))
    if LEVELS in fresh.files:
        changes.remove.append(DAILY)
        if DERIVED not in fresh.files and DERIVED in listed:
            changes.remove.append(DERIVED)
    if (path / BACKTEST_MANIFEST).is_file():
        # A backtest's report is not redrawn, and an outdated one would mislead.
        described = read_backtest_manifest(path)
        changes.remove.append("report.html")
        described["reviews"] = sorted(
            {name.split("/")[0] for name in fresh.files if name.endswith(f"/{MANIFEST}")} - {DAILY}
        )
        changes.write[BACKTEST_MANIFEST] = to_json(described | {"files": {}})
    return changes

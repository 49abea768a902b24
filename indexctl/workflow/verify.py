"""Recomputing the reviews and levels of a golden folder, and comparing."""

import json
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import date
from pathlib import Path
from typing import Any

import polars as pl

from indexctl.calculation.levels import Outlook, Watch, calculate
from indexctl.errors import DataError, IndexctlError, UsageError, describe_failure
from indexctl.ingest.user_files import keyed, read_weights
from indexctl.lifecycle.extents import holdings_extent, review_extent
from indexctl.lifecycle.reviewer import Reviewer
from indexctl.lifecycle.snapshots import require_arrival
from indexctl.market.folder import DataFolder
from indexctl.market.market import MarketCache
from indexctl.methodology.load import Loader
from indexctl.methodology.rules import Methodology
from indexctl.methodology.schedule import ReviewDates
from indexctl.publish.commit import Changes, commit
from indexctl.publish.compare import (
    Difference,
    causes,
    compare_dates,
    compare_levels,
    compare_weights,
    with_deciding_steps,
)
from indexctl.publish.encoding import to_json
from indexctl.publish.level_files import DAILY, EVENTS, LEVELS, LEVELS_MANIFEST, day_files, level_files
from indexctl.publish.policy import CARRIED_NOTES
from indexctl.publish.review_files import MANIFEST, manifest, review_files, weights_frame
from indexctl.publish.store import (
    BACKTEST_MANIFEST,
    StoredReview,
    altered_files,
    index_folders,
    parse_levels,
    read_backtest_manifest,
    read_levels_manifest,
    read_manifest,
    review_folders,
    signature,
)
from indexctl.review.record import Record
from indexctl.workflow.diff import Comparison
from indexctl.workflow.executors import Executor, Job, new_job


@dataclass
class Verified:
    index: str
    comparisons: list[Comparison] = field(default_factory=list)
    exit_code: int = 0  # of a failure to recompute
    error: str | None = None


@dataclass(frozen=True)
class _Task:
    methodology: Methodology
    manifests: Mapping[str, Sequence[tuple[ReviewDates, dict[str, Any]]]]  # the index's own, and its parents'
    levels: dict[str, Any] | None  # the manifest of the levels
    days: Sequence[date]  # those with daily files
    update: bool
    job: Job


@dataclass
class _Recomputed:
    index: str
    reviews: dict[str, tuple[dict[str, Any], pl.DataFrame, Record]] = field(default_factory=dict)
    files: dict[str, bytes] = field(default_factory=dict)
    failure: tuple[int, str] | None = None


def verify(
    golden: Path, only: Sequence[str], data: str, executor: Executor, tolerance: float, update: bool
) -> list[Verified]:
    if review_folders(golden):  # one index's folder
        golden, only = (
            golden.resolve().parent if golden.name in ("", "..") else golden.parent,
            only or [golden.resolve().name],
        )
    stored = [folder.name for folder in index_folders(golden)]
    chosen = {Path(index).name.removesuffix(".toml"): index for index in only or stored}
    if absent := [name for name in chosen if name not in stored] or ["any index"] * (not chosen):
        raise UsageError(f"{golden} holds no review of {absent[0]}. Make some with: indexctl backtest --out {golden} …")
    folder, results, tasks = DataFolder(data), {}, {}
    job = new_job(folder)
    for name, index in chosen.items():
        try:
            tasks[name] = (_task(golden, name, index, folder, job, update), signature(golden / name))
        except IndexctlError as error:
            results[name] = Verified(name, [], *describe_failure(error))
    for fresh in executor.map(_recompute, [task for task, _ in tasks.values()]):
        if fresh.failure:
            results[fresh.index] = Verified(fresh.index, [], *fresh.failure)
            continue
        results[fresh.index] = result = Verified(fresh.index, list(_compare(golden / fresh.index, fresh, tolerance)))
        if update and any(each.differences for each in result.comparisons):
            commit(golden, fresh.index, _rewrite(golden / fresh.index, fresh), expected=tasks[fresh.index][1])
    return [results[name] for name in sorted(results)]


def _task(golden: Path, name: str, index: str, folder: DataFolder, job: Job, update: bool) -> _Task:
    def manifests(of: str) -> list[tuple[ReviewDates, dict[str, Any]]]:
        return [(each.dates, each.manifest) for each in map(StoredReview, review_folders(golden / of))]

    path = golden / name
    if not (own := manifests(name)):
        raise DataError(f"{path} holds levels but no review to compute them from. Restore its reviews.")
    methodology = Loader(folder, proxies=any(described["proxies"] for _, described in own)).load(index)
    levels = read_levels_manifest(path) if any((path / name).exists() for name in (LEVELS, LEVELS_MANIFEST)) else None
    if levels is None and (path / BACKTEST_MANIFEST).is_file():
        levels = {"first_date": None, "last_date": read_backtest_manifest(path)["to"], "files": [LEVELS, EVENTS]}
    family = {parent.index: manifests(parent.index) for parent in methodology.ancestors()} | {name: own}
    days = [date.fromisoformat(each.name) for each in review_folders(path / DAILY)]
    return _Task(methodology, family, levels, days, update, job)


def _recompute(task: _Task) -> _Recomputed:
    fresh = _Recomputed(task.methodology.index)
    try:
        _recompute_into(fresh, task, task.job.markets())
    except Exception as error:
        fresh.failure = describe_failure(error)
    return fresh


def _recompute_into(fresh: _Recomputed, task: _Task, markets: MarketCache) -> None:
    methodology, own = task.methodology, task.manifests[task.methodology.index]
    last = date.fromisoformat(task.levels["last_date"]) if task.levels and task.levels["last_date"] else None
    extent = holdings_extent(methodology, markets.folder, own[0][0].reference, last or own[0][0].reference)
    for dates, described in own:
        extent |= review_extent(methodology, markets.folder, dates, _asof(dates, described), dates is own[0][0])
    market = markets.covering(extent).seen_by(methodology.index)

    reviewer = Reviewer(markets, check_data=task.update)
    for each in (*methodology.ancestors(), methodology):
        for stored, described in task.manifests[each.index]:
            if stored.reference > own[-1][0].reference:
                break
            # The dates come from today's schedule, so that a change in it shows.
            dates = stored if stored.special else each.review_asof(stored.reference) or stored
            review = reviewer.review(each, dates, _asof(dates, described))
            reviewer.made.clear()
            if each is methodology:
                fresh.reviews[stored.folder] = (manifest(review), weights_frame(review), review.targets.record)
                notes = {name: described[name] for name in CARRIED_NOTES if name in described}
                files = review_files(review, described["files"], notes) if task.update else {}
                fresh.files |= {f"{dates.folder}/{name}": content for name, content in files.items()}
    if task.levels is None:
        return

    def file(outlook: Outlook) -> None:
        fresh.files |= day_files(outlook, market, methodology.latest.spec.currency)

    last = last or own[0][0].reference
    require_arrival(methodology.on(last), market, last)
    watch = Watch(days=set(task.days), on_day=file)
    levels = calculate(methodology, market, reviewer.history(methodology.index).all(), last, watch)
    base_date = methodology.versions[0].spec.calculation.base_date
    if base_date and task.levels["first_date"] == str(methodology.calendar.roll_forward(base_date)):
        levels = levels.since(base_date)
    notes = {"restatements": task.levels.get("restatements", [])}
    fresh.files |= level_files(methodology, levels, market, notes, names={LEVELS, *task.levels["files"]})


def _asof(dates: ReviewDates, described: Mapping[str, Any]) -> date:
    return dates.weighting if described["status"] == "final" else dates.reference


def _edited(folder: Path, described: dict[str, Any]) -> list[Difference]:
    return [
        Difference("file", name, "missing, or not what its manifest lists") for name in altered_files(folder, described)
    ]


def _weight_differences(path: Path, fresh: pl.DataFrame, tolerance: float) -> list[Difference]:
    try:
        return compare_weights(keyed(read_weights(path, str(path), rescale=False), "id", str(path)), fresh, tolerance)
    except DataError as error:
        return [Difference("file", path.name, str(error))]


def _compare(path: Path, fresh: _Recomputed, tolerance: float) -> Iterator[Comparison]:
    for name, (described, weights, record) in fresh.reviews.items():
        stored = StoredReview(path / name)
        # weights.csv holds twelve decimals.
        found = _weight_differences(path / name / "weights.csv", weights, max(tolerance, 1e-12))
        if not found and "weights.parquet" in stored.altered:
            found = _weight_differences(path / name / "weights.parquet", weights, tolerance)
        if found and "decisions.parquet" in set(stored.manifest["files"]) - set(stored.altered):
            found = with_deciding_steps(found, stored.record(), record)
        found = [*compare_dates(stored.manifest, described), *found]
        # A golden folder may start after a review that it does not hold.
        keys = ["index", "status", "constituents", *["turnover"] * (not described["launch"])]
        found = found or _misstated(stored.manifest, described, keys, max(tolerance, 2e-12))
        found += _edited(path / name, stored.manifest)
        yield Comparison(f"{fresh.index}/{name}", found, causes(stored.manifest, described) if found else [])
    if (path / BACKTEST_MANIFEST).is_file() and (found := _backtest_gaps(path)):
        yield Comparison(f"{fresh.index}/{BACKTEST_MANIFEST}", found)
    if (path / LEVELS_MANIFEST).is_file():
        yield Comparison(f"{fresh.index}/{LEVELS}", _level_differences(path, fresh, tolerance))


def _misstated(
    stored: Mapping[str, Any], fresh: Mapping[str, Any], keys: Sequence[str], tolerance: float
) -> list[Difference]:
    def agree(old: Any, new: Any) -> bool:
        both_numbers = isinstance(old, float) and isinstance(new, float)
        return math.isclose(old, new, rel_tol=tolerance, abs_tol=tolerance) if both_numbers else bool(old == new)

    wrong = (key for key in keys if not agree(stored.get(key), fresh[key]))
    return [Difference("file", MANIFEST, f"{key} {stored.get(key)} → {fresh[key]}") for key in wrong]


def _backtest_gaps(path: Path) -> list[Difference]:
    described = read_backtest_manifest(path)
    lost = [name for name in (*described["reviews"], LEVELS_MANIFEST) if not (path / name).exists()]
    return [*(Difference("missing", name, "the backtest wrote it") for name in lost), *_edited(path, described)]


def _level_differences(path: Path, fresh: _Recomputed, tolerance: float) -> list[Difference]:
    found = _edited(path, read_levels_manifest(path))
    try:
        golden = parse_levels((path / LEVELS).read_bytes(), path / LEVELS)
        found[:0] = compare_levels(golden, parse_levels(fresh.files[LEVELS], path / LEVELS), tolerance)
    except (DataError, OSError):
        found = found or [Difference("file", LEVELS, "unreadable")]
    levels_agree = not found
    for day in review_folders(path / DAILY):
        described = read_manifest(day / MANIFEST) if (day / MANIFEST).is_file() else None
        edited = _edited(day, described) if described else [Difference("file", MANIFEST, "missing")]
        name, own = f"{DAILY}/{day.name}/closing.csv", fresh.files.get(f"{DAILY}/{day.name}/{MANIFEST}")
        if own and levels_agree:
            if not (path / name).is_file() or (path / name).read_bytes() != fresh.files[name]:
                closing = read_weights(fresh.files[name], name, rescale=False)
                edited[:0] = _weight_differences(path / name, closing, max(tolerance, 2e-12))
            edited += _misstated(described, json.loads(own), ["closing_divisor"], tolerance) if described else []
        found += [replace(each, why=f"in {DAILY}/{day.name}") for each in edited]
    return found


def _rewrite(path: Path, fresh: _Recomputed) -> Changes:
    changes = Changes(remove=[*fresh.reviews, *[DAILY] * (LEVELS in fresh.files)], write=dict(fresh.files))
    if (path / BACKTEST_MANIFEST).is_file():
        # A backtest's report is not redrawn, and an outdated one would mislead.
        described = read_backtest_manifest(path)
        changes.remove.append("report.html")
        described["reviews"] = sorted(
            {name.split("/")[0] for name in fresh.files if name.endswith(f"/{MANIFEST}")} - {DAILY}
        )
        changes.write[BACKTEST_MANIFEST] = to_json(described | {"files": {}})
    return changes

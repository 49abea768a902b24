"""Recomputing the reviews and levels of a golden folder, and comparing."""

import json
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import date
from pathlib import Path
from typing import Any

import polars as pl

from indexctl.calculation.series import Series
from indexctl.errors import DataError, IndexctlError, UsageError, describe_failure
from indexctl.ingest.user_files import keyed, read_weights
from indexctl.lifecycle.extents import holdings_extent, review_extent
from indexctl.lifecycle.history import History
from indexctl.lifecycle.reviewer import Reviewer
from indexctl.lifecycle.snapshots import require_arrival, require_day
from indexctl.lifecycle.timeline import Timeline
from indexctl.market.folder import DataFolder
from indexctl.market.market import MarketCache
from indexctl.methodology.load import Loader
from indexctl.methodology.rules import Methodology
from indexctl.methodology.schedule import ReviewDates
from indexctl.methodology.source import Finder
from indexctl.publish.commit import Changes, commit
from indexctl.publish.compare import (
    Difference,
    causes,
    compare_dates,
    compare_ledgers,
    compare_levels,
    compare_weights,
    with_deciding_steps,
)
from indexctl.publish.daily_files import daily_files
from indexctl.publish.encoding import to_csv, to_json
from indexctl.publish.level_files import (
    DAILY,
    EVENTS,
    LEVELS,
    LEVELS_MANIFEST,
    header_of,
    levels_csv,
    parse_ledger,
    span_of,
    split_after,
    with_manifest,
)
from indexctl.publish.policy import CARRIED_NOTES
from indexctl.publish.published import Published, read_published
from indexctl.publish.resume import basis, history_of
from indexctl.publish.review_files import MANIFEST, manifest, review_files, weights_frame
from indexctl.publish.state_files import ADOPTED, STATE, compare_states, encode_state, state_name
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
    family: Mapping[str, Published]  # the index's own folder, and its parents'
    levels: dict[str, Any] | None  # the manifest of the levels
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
    if review_folders(golden) or (golden / ADOPTED).is_dir():  # one index's folder
        golden, only = (
            golden.resolve().parent if golden.name in ("", "..") else golden.parent,
            only or [golden.resolve().name],
        )
    stored = [folder.name for folder in index_folders(golden)]
    chosen = {Path(index).name.removesuffix(".toml"): index for index in only or stored}
    absent = [name for name in chosen if name not in stored] if chosen else ["any index"]
    if absent:
        raise UsageError(f"{golden} holds no review of {absent[0]}. Make some with: indexctl backtest --out {golden} …")
    folder, results, tasks = DataFolder(data), {}, {}
    job, finder = new_job(folder), Finder()
    for name, index in chosen.items():
        try:
            tasks[name] = _task(golden, name, index, folder, job, update, finder)
        except IndexctlError as error:
            results[name] = Verified(name, [], *describe_failure(error))
    for fresh in executor.map(_recompute, list(tasks.values())):
        if fresh.failure:
            results[fresh.index] = Verified(fresh.index, [], *fresh.failure)
            continue
        results[fresh.index] = result = Verified(fresh.index, list(_compare(golden / fresh.index, fresh, tolerance)))
        if update and any(each.differences for each in result.comparisons):
            expected = tasks[fresh.index].family[fresh.index].signature
            commit(golden, fresh.index, _rewrite(golden / fresh.index, fresh), expected=expected)
    return [results[name] for name in sorted(results)]


def _task(golden: Path, name: str, index: str, folder: DataFolder, job: Job, update: bool, finder: Finder) -> _Task:
    published = read_published(golden, name)
    path, reviews = published.path, published.reviews.values()
    if not reviews and not published.adoption:
        raise DataError(f"{path} holds levels but no review to compute them from. Restore its reviews.")
    proxies = any(each.manifest["proxies"] for each in reviews)
    methodology = Loader(folder, proxies, for_reviews=bool(reviews), finder=finder).load(index)
    levels = read_levels_manifest(path) if any((path / name).exists() for name in (LEVELS, LEVELS_MANIFEST)) else None
    if levels is None and (path / BACKTEST_MANIFEST).is_file():
        levels = {"first_date": None, "last_date": read_backtest_manifest(path)["to"], "files": [LEVELS, EVENTS]}
    family = {parent.index: read_published(golden, parent.index) for parent in methodology.ancestors()}
    family[name] = published
    for each in family.values():  # read now, for a worker that cannot see this disk
        _ = each.adoption, each.days, each.states, [review.dates for review in each.reviews.values()]
    return _Task(methodology, family, levels, update, job)


def _recompute(task: _Task) -> _Recomputed:
    fresh = _Recomputed(task.methodology.index)
    try:
        _recompute_into(fresh, task, task.job.markets())
    except Exception as error:
        fresh.failure = describe_failure(error)
    return fresh


def _recompute_into(fresh: _Recomputed, task: _Task, markets: MarketCache) -> None:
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
    for each in (*methodology.ancestors(), methodology) if own else ():
        for stored in task.family[each.index].reviews.values():
            if stored.dates.reference > own[-1].dates.reference:
                break
            # The dates come from today's schedule, so that a change in it shows.
            dates = stored.dates if stored.dates.special else each.review_asof(stored.dates.reference) or stored.dates
            review = reviewer.review(each, dates, _asof(dates, stored.manifest))
            reviewer.made.clear()
            if each is methodology:
                fresh.reviews[stored.path.name] = (manifest(review), weights_frame(review), review.targets.record)
                notes = {name: stored.manifest[name] for name in CARRIED_NOTES if name in stored.manifest}
                files = review_files(review, stored.manifest["files"], notes) if task.update else {}
                fresh.files |= {f"{dates.folder}/{name}": content for name, content in files.items()}
    if task.levels is not None:
        fresh.files |= _replay(reviewer.timeline(methodology), published, task.levels, last)


def _replay(timeline: Timeline, published: Published, described: Mapping[str, Any], last: date) -> dict[str, bytes]:
    """The level files, daily files and states of a folder, as the data give them."""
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
    return files | with_manifest(tables, methodology, feed.market, {"restatements": described.get("restatements", [])})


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
        keys = ["index", "status", "constituents"]
        if not described["launch"]:
            keys.append("turnover")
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
    if not found and EVENTS in fresh.files:
        found = _ledger_differences(path, fresh, tolerance)
    levels_agree = not found
    if levels_agree:
        found += _state_differences(path, fresh, tolerance)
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


def _state_differences(path: Path, fresh: _Recomputed, tolerance: float) -> Iterator[Difference]:
    for name in sorted(name for name in fresh.files if name.startswith(f"{STATE}/")):
        stored = (path / name).read_bytes()
        # One with another basis is known to be out of date, as when its evening has since gained a review.
        if stored != fresh.files[name] and json.loads(fresh.files[name])["basis"].encode() in stored:
            yield from (replace(each, subject=name) for each in compare_states(stored, fresh.files[name], tolerance))


def _ledger_differences(path: Path, fresh: _Recomputed, tolerance: float) -> list[Difference]:
    """The last evening is left out: it may have gained a review since the levels were published."""
    span = span_of(fresh.files[LEVELS])
    if span is None:
        return []
    tables = ((path / EVENTS).read_bytes().replace(b"\r\n", b"\n"), fresh.files[EVENTS])
    old, new = (split_after(table, span[1], at_the_close=True)[0] for table in tables)
    return [] if old == new else compare_ledgers(parse_ledger(old), parse_ledger(new), tolerance)


def _rewrite(path: Path, fresh: _Recomputed) -> Changes:
    changes = Changes(remove=list(fresh.reviews), write=dict(fresh.files))
    if LEVELS in fresh.files:
        changes.remove.append(DAILY)
    if (path / BACKTEST_MANIFEST).is_file():
        # A backtest's report is not redrawn, and an outdated one would mislead.
        described = read_backtest_manifest(path)
        changes.remove.append("report.html")
        described["reviews"] = sorted(
            {name.split("/")[0] for name in fresh.files if name.endswith(f"/{MANIFEST}")} - {DAILY}
        )
        changes.write[BACKTEST_MANIFEST] = to_json(described | {"files": {}})
    return changes

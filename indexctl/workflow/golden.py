"""Comparing a published folder with what is recomputed, and with its own manifests."""

import json
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import polars as pl

from indexctl.errors import DataError
from indexctl.ingest.user_files import keyed, read_weights
from indexctl.market.calendar import Calendar
from indexctl.methodology.rules import Methodology
from indexctl.publish.compare import (
    Difference,
    causes,
    compare_dates,
    compare_ledgers,
    compare_levels,
    compare_weights,
    with_deciding_steps,
)
from indexctl.publish.contents import missing_days, missing_files, missing_reviews
from indexctl.publish.corrections import as_known
from indexctl.publish.derived_files import compare_derived, derived_as_known, parse_derived
from indexctl.publish.level_files import (
    DAILY,
    DERIVED,
    EVENTS,
    LEVELS,
    LEVELS_MANIFEST,
    parse_ledger,
    span_of,
    split_after,
)
from indexctl.publish.memory_file import MEMORY, compare_memories
from indexctl.publish.published import Published
from indexctl.publish.review_files import MANIFEST
from indexctl.publish.state_files import STATE, compare_states
from indexctl.publish.store import (
    BACKTEST_MANIFEST,
    StoredReview,
    altered_files,
    is_whole,
    parse_levels,
    read_backtest_manifest,
    read_levels_manifest,
    read_manifest,
    review_folders,
)
from indexctl.workflow.diff import Comparison
from indexctl.workflow.recompute import Recomputed


def _edited(folder: Path, described: dict[str, Any]) -> list[Difference]:
    return [
        Difference("file", name, "missing, or not what its manifest lists") for name in altered_files(folder, described)
    ]


def _weight_differences(path: Path, fresh: pl.DataFrame, tolerance: float) -> list[Difference]:
    try:
        return compare_weights(keyed(read_weights(path, str(path), rescale=False), "id", str(path)), fresh, tolerance)
    except DataError as error:
        return [Difference("file", path.name, str(error))]


def deleted(published: Published, calendar: Calendar | None) -> list[Difference]:
    """What was published and is gone."""
    names = [*missing_reviews(published), *missing_files(published)]
    if calendar:
        names += (f"{DAILY}/{day}" for day in missing_days(published, calendar))
    return [Difference("missing", name, "it was published, and is gone") for name in names]


def by_hash_alone(published: Published, reviews: Iterable[str]) -> Iterator[Comparison]:
    """Some reviews against their manifests, where the data are not expected to give them."""
    for name in reviews:
        yield Comparison(
            f"{published.path.name}/{name}", _edited(published.path / name, published.reviews[name].manifest)
        )


def retired(published: Published) -> Iterator[Comparison]:
    """All of a retired index against its manifests, since its methodology and data may be gone."""
    yield from by_hash_alone(published, published.reviews)
    found = [*deleted(published, None), *_edited(published.path, published.levels_manifest)]
    found += (
        Difference("file", f"{DAILY}/{day}", "edited")
        for day in published.days
        if not is_whole(published.path / DAILY / day)
    )
    yield Comparison(f"{published.path.name}/{LEVELS}", found)


def compare(
    published: Published, methodology: Methodology, fresh: Recomputed, tolerance: float
) -> Iterator[Comparison]:
    path = published.path
    yield from by_hash_alone(published, sorted(published.kept_reviews & published.reviews.keys()))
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
        keys = ["status", "constituents"]
        if stored.manifest["index"] not in methodology.latest.spec.former_names:
            keys.insert(0, "index")
        if not described["launch"]:
            keys.append("turnover")
        found = found or _misstated(stored.manifest, described, keys, max(tolerance, 2e-12))
        if not found and MEMORY not in stored.altered:
            found = compare_memories(stored.memory, fresh.memories[name])
        found += _edited(path / name, stored.manifest)
        yield Comparison(f"{fresh.index}/{name}", found, causes(stored.manifest, described) if found else [])
    if (path / BACKTEST_MANIFEST).is_file() and (found := _backtest_gaps(path)):
        yield Comparison(f"{fresh.index}/{BACKTEST_MANIFEST}", found)
    if (path / LEVELS_MANIFEST).is_file():
        yield Comparison(f"{fresh.index}/{LEVELS}", _level_differences(published, fresh, tolerance))
        if DERIVED in fresh.files or DERIVED in published.intact_tables:
            yield Comparison(f"{fresh.index}/{DERIVED}", _derived_differences(published, fresh, tolerance))
    if found := deleted(published, methodology.calendar):
        yield Comparison(f"{fresh.index}/deleted files", found)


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


def _level_differences(published: Published, fresh: Recomputed, tolerance: float) -> list[Difference]:
    path, kept = published.path, published.levels_manifest.get("kept", ())
    found = _edited(path, read_levels_manifest(path))
    try:
        golden = parse_levels(as_known(published.tables, LEVELS), path / LEVELS)
        found[:0] = compare_levels(golden, parse_levels(fresh.files[LEVELS], path / LEVELS), tolerance)
    except (DataError, KeyError, ValueError):
        found = found or [Difference("file", LEVELS, "unreadable")]
    if not found and EVENTS in fresh.files:
        found = _ledger_differences(published, fresh, tolerance)
    levels_agree = not found
    if levels_agree:
        found += _state_differences(path, fresh, tolerance)
    for day in review_folders(path / DAILY):
        described = read_manifest(day / MANIFEST) if (day / MANIFEST).is_file() else None
        edited = _edited(day, described) if described else [Difference("file", MANIFEST, "missing")]
        name, own = f"{DAILY}/{day.name}/closing.csv", fresh.files.get(f"{DAILY}/{day.name}/{MANIFEST}")
        if own and levels_agree and not any(each["from"] <= day.name <= each["to"] for each in kept):
            if not (path / name).is_file() or (path / name).read_bytes() != fresh.files[name]:
                closing = read_weights(fresh.files[name], name, rescale=False)
                edited[:0] = _weight_differences(path / name, closing, max(tolerance, 2e-12))
            edited += _misstated(described, json.loads(own), ["closing_divisor"], tolerance) if described else []
        found += [replace(each, why=f"in {DAILY}/{day.name}") for each in edited]
    return found


def _derived_differences(published: Published, fresh: Recomputed, tolerance: float) -> list[Difference]:
    """A live index gains a newly defined series at its next run, so that is no difference."""
    tables, no_series = published.intact_tables, b"date\n"
    old, new = (parse_derived(side.get(DERIVED, no_series), published.path / DERIVED) for side in (tables, fresh.files))
    known = derived_as_known(tables, is_kept=bool(published.levels_manifest.get("kept")))
    if known is not None:
        old = known
        new = new if fresh.derived is None else fresh.derived
    return compare_derived(old, new, tolerance, count_added=not (published.days or published.states))


def _state_differences(path: Path, fresh: Recomputed, tolerance: float) -> Iterator[Difference]:
    for name in sorted(name for name in fresh.files if name.startswith(f"{STATE}/")):
        stored = (path / name).read_bytes()
        # One with another basis is known to be out of date, as when its evening has since gained a review.
        if stored != fresh.files[name] and json.loads(fresh.files[name])["basis"].encode() in stored:
            yield from (replace(each, subject=name) for each in compare_states(stored, fresh.files[name], tolerance))


def _ledger_differences(published: Published, fresh: Recomputed, tolerance: float) -> list[Difference]:
    """The last evening is left out: it may have gained a review since the levels were published."""
    span = span_of(fresh.files[LEVELS])
    if span is None:
        return []
    tables = (as_known(published.tables, EVENTS), fresh.files[EVENTS])
    old, new = (split_after(table, span[1], at_the_close=True)[0] for table in tables)
    return [] if old == new else compare_ledgers(parse_ledger(old), parse_ledger(new), tolerance)

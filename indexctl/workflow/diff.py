"""Comparing two reviews, two output trees, or either with a provider's file."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import polars as pl

from indexctl.errors import DataError, UsageError
from indexctl.ingest.batch import Log
from indexctl.ingest.broker_files import Securities
from indexctl.ingest.level_files import read_levels
from indexctl.ingest.user_files import holds_weights, keyed, messages_of, read_weights
from indexctl.publish.compare import (
    Difference,
    causes,
    compare_dates,
    compare_levels,
    compare_weights,
    with_deciding_steps,
)
from indexctl.publish.derived_files import compare_derived, parse_derived
from indexctl.publish.level_files import DERIVED, LEVELS
from indexctl.publish.review_files import MANIFEST
from indexctl.publish.store import StoredReview, index_folders, review_folders
from indexctl.words import listed


@dataclass(frozen=True)
class Comparison:
    """What differs between two versions of one review or one file of levels, and which inputs explain it."""

    subject: str
    differences: list[Difference]
    causes: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)  # how a user's file was read

    def as_json(self) -> dict[str, Any]:
        return {"subject": self.subject, "causes": self.causes, "differences": [vars(d) for d in self.differences]}


def compare(a: Path, b: Path, tolerance: float) -> list[Comparison]:
    """Compare two output folders, two index folders, two reviews or files of weights, or two files of levels."""
    if not tolerance >= 0:
        raise UsageError("--tolerance must be zero or more; it is a fraction, so 0.0001 is one basis point.")
    a, b = (side / "closing.csv" if (side / "closing.csv").is_file() else side for side in (a, b))
    if DERIVED in (a.name, b.name) and a.is_file() and b.is_file():
        return [_derived(a, b, tolerance, f"{a} → {b}")]
    shapes = {_shape(a), _shape(b)}
    if shapes == {"tree"}:
        return list(_trees(a, b, tolerance))
    if shapes == {"index"}:
        return list(_indexes(a, b, tolerance, ""))
    if shapes <= {"review", "weights"}:
        return [_reviews(a, b, tolerance, f"{a} → {b}")]
    if shapes <= {"index", "levels"}:
        left, right = (path / LEVELS if path.is_dir() else path for path in (a, b))
        return [_levels(left, right, tolerance, f"{a} → {b}")]
    raise UsageError(
        f"{a} and {b} are not of one kind. Compare two output folders, two index folders, two reviews, "
        "a review with a file of weights, or two files of levels."
    )


def _shape(path: Path) -> str:
    if path.is_file():
        return "weights" if holds_weights(path) else "levels"
    if (path / MANIFEST).is_file():
        return "review"
    if review_folders(path) or (path / LEVELS).is_file():
        return "index"
    if index_folders(path):
        return "tree"
    raise UsageError(f"{path} {'holds no review or levels' if path.exists() else 'does not exist'}. Check the path.")


def _one_sided(subject: str, in_first: bool) -> Comparison:
    return Comparison(subject, [Difference("missing", subject, f"only in the {'first' if in_first else 'second'}")])


def _trees(a: Path, b: Path, tolerance: float) -> Iterator[Comparison]:
    left, right = ({folder.name for folder in index_folders(side)} for side in (a, b))
    for name in sorted(left | right):
        if name in left & right:
            yield from _indexes(a / name, b / name, tolerance, f"{name}/")
        else:
            yield _one_sided(name, name in left)


def _indexes(a: Path, b: Path, tolerance: float, prefix: str) -> Iterator[Comparison]:
    left, right = (
        {path.name for path in (*review_folders(side), *side.glob(LEVELS), *side.glob(DERIVED))} for side in (a, b)
    )
    for name in sorted(left | right):
        if name not in left & right:
            yield _one_sided(prefix + name, name in left)
        elif name == DERIVED:
            yield _derived(a / name, b / name, tolerance, prefix + name)
        elif name == LEVELS:
            yield _levels(a / name, b / name, tolerance, prefix + name)
        else:
            yield _reviews(a / name, b / name, tolerance, prefix + name)


def _derived(a: Path, b: Path, tolerance: float, subject: str) -> Comparison:
    left, right = (parse_derived(path.read_bytes(), path) for path in (a, b))
    return Comparison(subject, compare_derived(left, right, tolerance, count_added=True))


def _levels(a: Path, b: Path, tolerance: float, subject: str) -> Comparison:
    logs = Log(), Log()
    left, right = (read_levels(path, str(path), log) for path, log in zip((a, b), logs, strict=True))
    if not {"price_return", "total_return", "net_return"} & set(left.columns) & set(right.columns):
        raise DataError(f"{a} and {b} have no series in common. Give the columns the same names.")
    return Comparison(
        subject, compare_levels(left, right, tolerance), notes=[n for log in logs for n in messages_of(log)]
    )


def _reviews(a: Path, b: Path, tolerance: float, subject: str) -> Comparison:
    """Each side is a review's folder, or a file of weights such as a provider's."""
    one, other = (StoredReview(side) if side.is_dir() else None for side in (a, b))
    left_file, right_file = (side / "weights.csv" if side.is_dir() else side for side in (a, b))
    left_log, right_log = Log(), Log()
    left = read_weights(left_file, str(left_file), rescale=one is None, log=left_log)
    right = read_weights(right_file, str(right_file), rescale=other is None, log=right_log)
    left, right = _of_one_review(left, other), _of_one_review(right, one)
    key = next((name for name in ("id", "ticker") if name in left.columns and name in right.columns), None)
    if key is None:
        raise DataError(f"{left_file} and {right_file} share neither an id nor a ticker column. Add one of them.")
    if key == "ticker":
        right = _spelled_as(right, left["ticker"].drop_nulls().to_list(), right_log)
    if not (one and other and one.is_final == other.is_final):
        # A provider's index shares are on a scale of its own.
        left = left.drop("index_shares", "close", strict=False)
    found = compare_weights(keyed(left, key, str(left_file)), keyed(right, key, str(right_file)), tolerance, key)
    if one is None or other is None:
        return Comparison(subject, found, notes=[*messages_of(left_log), *messages_of(right_log)])
    if found and _has_decisions(one) and _has_decisions(other):
        found = with_deciding_steps(found, one.record(), other.record())
    found = [*compare_dates(one.manifest, other.manifest), *found]
    return Comparison(subject, found, causes(one.manifest, other.manifest) if found else [])


def _spelled_as(weights: pl.DataFrame, tickers: list[str], log: Log) -> pl.DataFrame:
    """BRK/B as BRK.B, where the other side spells it so."""
    own = set(weights["ticker"].drop_nulls())
    unmatched = sorted(set(tickers) - own)
    others = Securities(unmatched, unmatched)
    matches = {ticker: others.find("", ticker) for ticker in sorted(own - set(tickers))}
    spellings = {ticker: unmatched[found[0]] for ticker, found in matches.items() if len(found) == 1}
    if spellings:
        log.note(f"Read {listed(f'{theirs} as {ours}' for theirs, ours in spellings.items())}.")
    return weights.with_columns(pl.col("ticker").replace(spellings))


def _has_decisions(review: StoredReview) -> bool:
    return "decisions.parquet" in review.manifest["files"] and "decisions.parquet" not in review.altered


def _of_one_review(weights: pl.DataFrame, review: StoredReview | None) -> pl.DataFrame:
    """From a file that holds many reviews, the one with the same reference date."""
    if review and "reference_date" in weights.columns and weights["reference_date"].n_unique() > 1:
        return weights.filter(pl.col("reference_date") == review.dates.reference)
    return weights

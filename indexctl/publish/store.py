"""Reading what is published in an output folder."""

import io
import json
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from datetime import date
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from indexctl.errors import DataError
from indexctl.market.schema import LEVEL_SERIES
from indexctl.market.tables import as_array
from indexctl.methodology.schedule import ReviewDates
from indexctl.publish.encoding import FORMAT_VERSION, digest
from indexctl.publish.level_files import DAILY, LEVELS, LEVELS_MANIFEST
from indexctl.publish.review_files import MANIFEST
from indexctl.review.composition import Composition
from indexctl.review.record import OUTCOME_NAMES, Record, steps_from_json
from indexctl.words import first_line

HELD, SUPERSEDED, BACKTEST_MANIFEST = "held", "superseded", "backtest.json"
_REVIEW_FOLDER = re.compile(r"\d{4}-\d{2}-\d{2}(-special)?")
_REVIEW_KEYS = (
    "index name launch fictional_data constituents turnover fingerprints coverage proxies overrides files".split()
)


@contextmanager
def reading(path: Path) -> Iterator[None]:
    try:
        yield
    except (OSError, ValueError, KeyError, TypeError, pl.exceptions.PolarsError) as error:
        raise DataError(f"{path} is missing or damaged ({first_line(error)}). Restore it from a backup.") from error


def read_manifest(path: Path, *needed: str) -> dict[str, Any]:
    with reading(path):
        manifest: dict[str, Any] = json.loads(path.read_bytes())
        version = int(manifest["format_version"])
        if version <= FORMAT_VERSION and (lacking := [key for key in needed if key not in manifest]):
            raise ValueError(f"it has no '{lacking[0]}'")
    if version > FORMAT_VERSION:
        raise DataError(f"{path} is in format {version}; this release reads up to {FORMAT_VERSION}. Upgrade indexctl.")
    return manifest


def read_levels_manifest(index_folder: Path) -> dict[str, Any]:
    return read_manifest(index_folder / LEVELS_MANIFEST, "first_date", "last_date", "files")


def read_backtest_manifest(index_folder: Path) -> dict[str, Any]:
    return read_manifest(index_folder / BACKTEST_MANIFEST, "to", "reviews", "files")


def altered_files(folder: Path, manifest: dict[str, Any]) -> list[str]:
    """The files that are missing, or are not what the manifest says. Git's changes of line endings do not count."""

    def is_intact(path: Path, expected: str) -> bool:
        content = path.read_bytes() if ".." not in path.parts[len(folder.parts) :] and path.is_file() else b""
        return expected in (digest(content), digest(content.replace(b"\r\n", b"\n")))

    return [name for name, expected in manifest.get("files", {}).items() if not is_intact(folder / name, expected)]


def parse_levels(content: bytes, path: Path) -> pl.DataFrame:
    with reading(path):
        schema = {"date": pl.Date(), **dict.fromkeys((*LEVEL_SERIES, "divisor"), pl.Float64())}
        levels = pl.read_csv(content, schema=schema)
        if any(levels.null_count().row(0)):
            raise ValueError("it has an empty line or cell")
        return levels


class StoredReview:
    def __init__(self, path: Path) -> None:
        self.path = path
        self.manifest = manifest = read_manifest(path / MANIFEST, *_REVIEW_KEYS)
        with reading(path / MANIFEST):
            days = [date.fromisoformat(manifest[f"{name}_date"]) for name in ("reference", "weighting", "effective")]
            announced = manifest["announcement_date"] and date.fromisoformat(manifest["announcement_date"])
            self.dates = ReviewDates(days[0], days[1], days[2], announced, manifest["special"])
            self.is_final: bool = manifest["status"] == "final"

    def _checked(self, name: str) -> bytes:
        with reading(self.path / name):
            content = (self.path / name).read_bytes()
            if digest(content) != self.manifest["files"][name]:
                raise ValueError("it is not the file that its manifest lists")
        return content

    @cached_property
    def altered(self) -> list[str]:
        return altered_files(self.path, self.manifest)

    @cached_property
    def weights(self) -> pl.DataFrame:
        return pl.read_parquet(io.BytesIO(self._checked("weights.parquet")))

    @cached_property
    def composition(self) -> Composition:
        weights = self.weights.sort("id")
        tranche = np.ones(weights.height, np.int64)
        decisions = pl.scan_parquet(io.BytesIO(self._checked("decisions.parquet")))
        if "tranche" in decisions.collect_schema():
            tranche = decisions.filter("selected").sort("id").collect()["tranche"].to_numpy().astype(np.int64)
        ids, tickers, weight, shares = (as_array(weights[name]) for name in ("id", "ticker", "weight", "index_shares"))
        coverage = self.manifest["coverage"]
        return Composition(self.dates, ids, tickers, weight, tranche, shares if self.is_final else None, coverage)

    def record(self) -> Record:
        content = self._checked("decisions.parquet")
        described = json.loads(pl.read_parquet_metadata(io.BytesIO(content))["indexctl"])
        steps, frame = steps_from_json(described["steps"]), pl.read_parquet(io.BytesIO(content))
        record = Record(described["currency"], {each.name: as_array(each) for each in frame.get_columns()}, steps)
        for step in steps:
            codes = frame[step.column()].cast(pl.Enum(OUTCOME_NAMES)).to_physical().fill_null(0)
            record.columns[step.column()] = codes.to_numpy()
        return record


@dataclass(frozen=True)
class Published:
    """One index's folder as it was when read."""

    path: Path
    signature: str
    reviews: dict[str, StoredReview]  # by folder name, in order
    levels: bytes | None
    levels_manifest: dict[str, Any]
    days: frozenset[str]  # those with daily files
    last_day_files: dict[str, bytes]
    superseded: frozenset[str]
    held: dict[str, bytes]  # the manifest of each review that is held back

    def load_all(self) -> "Published":
        """Read now what is otherwise read on demand, for a worker that cannot see this disk."""
        for review in self.reviews.values():
            _ = review.composition, review.altered
        return self

    def next_superseded(self, name: str) -> str:
        number = next(n for n in range(1, len(self.superseded) + 2) if f"{name}.{n}" not in self.superseded)
        return f"{SUPERSEDED}/{name}.{number}"


def review_folders(path: Path) -> list[Path]:
    dated = sorted(each for each in _entries(path) if _REVIEW_FOLDER.fullmatch(each.name))
    if path.name == DAILY:  # too many to look into
        return dated
    # Where a review was removed, its folder stays if a user has files in it.
    return [each for each in dated if (each / MANIFEST).exists() or (each / "weights.parquet").exists()]


def index_folders(out: Path) -> list[Path]:
    folders = (each for each in _entries(out) if not each.name.startswith("."))
    return sorted(each for each in folders if review_folders(each) or (each / LEVELS).is_file())


def reviews_with_parent(out: Path, fingerprint: str) -> list[str]:
    """The published reviews, of any index, that were selected from a parent's review."""
    found = []
    for folder in (folder for index in index_folders(out) for folder in review_folders(index)):
        with suppress(DataError), reading(folder):
            if fingerprint in read_manifest(folder / MANIFEST)["fingerprints"]["parents"].values():
                found.append(f"{folder.parent.name}/{folder.name}")
    return found


def _entries(path: Path) -> list[Path]:
    return list(path.iterdir()) if path.is_dir() else []


def signature(path: Path) -> str:
    """Changes whenever something is published for an index."""
    folders = (*review_folders(path), *review_folders(path / HELD), *review_folders(path / DAILY)[-1:])
    manifests = [path / LEVELS_MANIFEST, *(folder / MANIFEST for folder in folders)]
    return digest(b"".join(each.read_bytes() for each in manifests if each.is_file()))


def read_published(out: Path, index: str) -> Published:
    path = out / index
    with reading(path):
        signed = signature(path)
        has_levels = (path / LEVELS).is_file()
        last_day = [each for folder in review_folders(path / DAILY)[-1:] for each in folder.iterdir() if each.is_file()]
        return Published(
            path,
            signed,
            {folder.name: StoredReview(folder) for folder in review_folders(path)},
            (path / LEVELS).read_bytes() if has_levels else None,
            read_levels_manifest(path) if (path / LEVELS_MANIFEST).is_file() else {},
            frozenset(each.name for each in review_folders(path / DAILY)),
            {each.relative_to(path).as_posix(): each.read_bytes() for each in last_day},
            frozenset(each.name for each in _entries(path / SUPERSEDED)),
            {folder.name: (folder / MANIFEST).read_bytes() for folder in review_folders(path / HELD)},
        )

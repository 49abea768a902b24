"""Reading what is published in an output folder."""

import io
import json
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from datetime import date
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from indexctl.calculation.series import LEVELS_SCHEMA
from indexctl.errors import DataError, IndexctlError
from indexctl.market.arrays import Ints
from indexctl.market.tables import as_array
from indexctl.methodology.schedule import Order, ReviewDates
from indexctl.publish.encoding import FORMAT_VERSION, digest
from indexctl.publish.level_files import DAILY, LEVELS, LEVELS_MANIFEST
from indexctl.publish.memory_file import MEMORY, read_memory
from indexctl.publish.review_files import MANIFEST, RULES
from indexctl.review.composition import Composition
from indexctl.review.memory import Memory
from indexctl.review.record import OUTCOME_NAMES, Record, steps_from_json
from indexctl.words import first_line

HELD, SUPERSEDED, BACKTEST_MANIFEST = "held", "superseded", "backtest.json"
AUDIT, RETIRED = "audit.jsonl", "retired.json"
_REVIEW_FOLDER = re.compile(r"\d{4}-\d{2}-\d{2}(-special)?")
_REVIEW_KEYS = (
    *("index", "name", "status", "launch", "fictional_data", "constituents", "turnover"),
    *("fingerprints", "coverage", "proxies", "overrides", "files"),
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


def is_whole(folder: Path) -> bool:
    """Whether a folder has a manifest, and all the files as it lists them."""
    try:
        return not altered_files(folder, read_manifest(folder / MANIFEST, "files"))
    except DataError:
        return False


def parse_levels(content: bytes, path: Path) -> pl.DataFrame:
    """The rows of levels.csv. Those from before an adoption, which have no divisor, may lack a series too."""
    with reading(path):
        levels = pl.read_csv(content, schema=LEVELS_SCHEMA)
        calculated = levels.filter(pl.col("divisor").is_not_null().cum_max())
        if (
            levels["date"].null_count()
            or any(calculated.null_count().row(0))
            or (levels.height and not calculated.height)
        ):
            raise ValueError("it has an empty line or cell")
        return levels


def _parquet_footer(content: bytes) -> bytes:
    """The part of a Parquet file that names its columns. Its length follows it, in four of the last eight bytes."""
    length = int.from_bytes(content[-8:-4], "little")
    return content[-8 - length : -8]


class StoredReview:
    """A published review's folder. Each file is read when it is first needed."""

    def __init__(self, path: Path) -> None:
        self.path = path

    @cached_property
    def order(self) -> Order:
        with reading(self.path):
            return Order(date.fromisoformat(self.path.name[:10]), self.path.name.endswith("-special"))

    @cached_property
    def manifest(self) -> dict[str, Any]:
        return read_manifest(self.path / MANIFEST, *_REVIEW_KEYS)

    @cached_property
    def dates(self) -> ReviewDates:
        manifest = self.manifest
        with reading(self.path / MANIFEST):
            announced = manifest["announcement_date"]
            return ReviewDates(
                reference=date.fromisoformat(manifest["reference_date"]),
                weighting=date.fromisoformat(manifest["weighting_date"]),
                effective=date.fromisoformat(manifest["effective_date"]),
                announcement=date.fromisoformat(announced) if announced else None,
                special=manifest["special"],
                kind=manifest.get("kind"),
            )

    @property
    def is_final(self) -> bool:
        return bool(self.manifest["status"] == "final")

    @cached_property
    def rules(self) -> dict[str, Any] | None:
        """Those that it ran under. Release 1.0.0 did not keep them."""
        if RULES not in self.manifest["files"]:
            return None
        rules: dict[str, Any] = read_manifest(self.path / RULES, "rules")["rules"]
        return rules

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
        return pl.read_parquet(self._checked("weights.parquet"))

    @cached_property
    def weights_by_id(self) -> dict[str, float]:
        """Empty if their file is damaged. A golden folder may hold only the CSV."""
        from indexctl.ingest.user_files import read_weights

        try:
            if "weights.parquet" in self.manifest["files"]:
                weights = self.weights
            else:
                weights = read_weights(self._checked("weights.csv"), "weights.csv", rescale=False)
        except IndexctlError:
            return {}
        return dict(weights.select("id", "weight").rows())

    @cached_property
    def composition(self) -> Composition:
        weights = self.weights.sort("id")
        ids, tickers, weight, shares = (as_array(weights[name]) for name in ("id", "ticker", "weight", "index_shares"))
        tranche = self._tranches()
        coverage, reserves = self.manifest["coverage"], tuple(self.manifest.get("reserves", ()))
        index_shares = shares if self.is_final else None
        return Composition(self.dates, ids, tickers, weight, tranche, index_shares, coverage, reserves, self.memory)

    def _tranches(self) -> Ints:
        """Each constituent's, in order of id."""
        content = self._checked("decisions.parquet")
        if b"tranche" in _parquet_footer(content):  # few indexes have any, and this is much quicker than parsing it
            decisions = pl.scan_parquet(io.BytesIO(content))
            if "tranche" in decisions.collect_schema():
                return decisions.filter("selected").sort("id").collect()["tranche"].to_numpy().astype(np.int64)
        return np.ones(self.weights.height, np.int64)

    @cached_property
    def memory(self) -> Memory:
        return read_memory(self._checked(MEMORY)) if MEMORY in self.manifest["files"] else {}

    def record(self) -> Record:
        content = self._checked("decisions.parquet")
        described = json.loads(pl.read_parquet_metadata(io.BytesIO(content))["indexctl"])
        steps, frame = steps_from_json(described["steps"]), pl.read_parquet(io.BytesIO(content))
        record = Record(described["currency"], {each.name: as_array(each) for each in frame.get_columns()}, steps)
        for step in steps:
            codes = frame[step.column()].cast(pl.Enum(OUTCOME_NAMES)).to_physical().fill_null(0)
            record.columns[step.column()] = codes.to_numpy()
        return record


def review_folders(path: Path) -> list[Path]:
    return [path / name for name in dated_names(path)]


def index_folders(out: Path) -> list[Path]:
    folders = (each for each in _entries(out) if not each.name.startswith("."))
    return sorted(each for each in folders if review_folders(each) or _has_levels(each))


def _has_levels(folder: Path) -> bool:
    return any((folder / name).exists() for name in (LEVELS, LEVELS_MANIFEST, DAILY))


def reviews_with_parent(out: Path, fingerprint: str) -> list[str]:
    """The published reviews, of any index, that were selected from a parent's review."""
    found = []
    for folder in (folder for index in index_folders(out) for folder in review_folders(index)):
        with suppress(DataError), reading(folder):
            if fingerprint in read_manifest(folder / MANIFEST)["fingerprints"]["parents"].values():
                found.append(f"{folder.parent.name}/{folder.name}")
    return found


def _entries(path: Path) -> list[Path]:
    return [path / name for name in names_in(path)]


def names_in(path: Path) -> list[str]:
    """A folder's entries in order; none if it is absent."""
    try:
        return sorted(os.listdir(path))  # noqa: PTH208  (thousands of days are listed much faster as plain names)
    except (FileNotFoundError, NotADirectoryError):
        return []


def dated_names(path: Path) -> list[str]:
    """The names of the reviews' or days' folders in a folder, in order."""
    names = list(filter(_REVIEW_FOLDER.fullmatch, names_in(path)))
    if path.name == DAILY:
        return names
    # Where a review was taken away, its folder stays if a user has files in it.
    may_be_gone = set(names)
    if path.name != HELD and not (path / BACKTEST_MANIFEST).exists():
        may_be_gone &= {name.partition(".")[0] for name in names_in(path / SUPERSEDED)}
    gone = {name for name in may_be_gone if not {MANIFEST, "weights.parquet"} & set(names_in(path / name))}
    return [name for name in names if name not in gone]


def read_if_present(path: Path) -> bytes | None:
    try:
        return path.read_bytes()
    except (FileNotFoundError, NotADirectoryError):
        return None


class Listing(NamedTuple):
    """The names of an index's subfolders, each kind in order."""

    reviews: list[str]
    days: list[str]
    held: list[str]
    superseded: list[str]


def list_index(path: Path) -> Listing:
    return Listing(dated_names(path), dated_names(path / DAILY), dated_names(path / HELD), names_in(path / SUPERSEDED))


def signature(path: Path, listed: Listing | None = None) -> str:
    """Changes whenever something is published for an index. It reads the same few files however old the index is."""
    reviews, days, held_names, superseded = listed or list_index(path)
    held = [f"{HELD}/{name}" for name in held_names]
    latest = [*reviews[-2:], *held, *(f"{DAILY}/{day}" for day in days[-1:])]
    manifests = [path / LEVELS_MANIFEST, path / AUDIT, *(path / folder / MANIFEST for folder in latest)]
    listing = repr((reviews, len(days), superseded)).encode()
    return digest(listing + b"".join(read_if_present(each) or b"" for each in manifests))

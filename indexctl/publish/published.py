"""One index's output folder, as a job finds it."""

import re
from collections.abc import Callable, Collection
from datetime import date
from functools import cached_property
from pathlib import Path
from typing import Any, TypeVar

from indexctl.errors import IndexctlError, OutputError, ReviewHeldError
from indexctl.publish.adoption import Adoption, read_adoption
from indexctl.publish.commit import Changes, OvertakenError, is_committing, recover
from indexctl.publish.encoding import digest
from indexctl.publish.level_files import DAILY, DERIVED, DERIVED_STATE, EVENTS, KEPT, LEVELS, LEVELS_MANIFEST, span_of
from indexctl.publish.review_files import MANIFEST
from indexctl.publish.state_files import ADOPTED, STATE, state_name
from indexctl.publish.store import (
    HELD,
    RETIRED,
    SUPERSEDED,
    StoredReview,
    list_index,
    names_in,
    parse_levels,
    read_if_present,
    read_levels_manifest,
    read_manifest,
    reading,
    signature,
)

T = TypeVar("T")
ATTEMPTS = 4
_HELD_DAY = re.compile(r"levels-(\d{4}-\d\d-\d\d)")
_RESTATED_REVIEW = re.compile(r"\d{4}-\d\d-\d\d(-special)?\.\d+")


class Published:
    """What is published for an index. Each file is read when it is first needed, so that its age costs nothing.

    Jobs work without the lock. A commit goes through only if `signature` still holds, and so nothing has changed since.
    """

    def __init__(self, out: Path, index: str) -> None:
        self.path = path = out / index
        with reading(path):
            listed = list_index(path)
            self.signature = signature(path, listed)
            self.days = listed.days  # those with daily files, in order
            self.reviews = {name: StoredReview(path / name) for name in listed.reviews}  # in order
            self.superseded = frozenset(listed.superseded)
            self.held = {name: StoredReview(path / HELD / name) for name in listed.held}
            self.held_days = _held_days(path)  # the manifest of each
            self.retirement = read_manifest(path / RETIRED, "reason") if (path / RETIRED).is_file() else None
            self.levels_manifest: dict[str, Any] = {}
            if (path / LEVELS_MANIFEST).is_file():
                self.levels_manifest = read_levels_manifest(path)
        kept = self.levels_manifest.get("kept", ())
        self.kept_reviews = frozenset(name for entry in kept for name in entry["reviews"])
        self.days_to_mend: Collection[str] = ()  # those whose daily files are to be written again
        self.states_to_mend: Collection[str] = ()

    def require_live(self) -> None:
        if self.retirement:
            raise OutputError(
                f"{self.path} is retired ({self.retirement['reason']}), so nothing more is published in it. "
                "To start the index anew, give it another name or another --out."
            )

    def is_overtaken(self) -> bool:
        """Whether another run has changed the folder since, so that what was read may be a mix."""
        return is_committing(self.path.parent, self.path.name) or signature(self.path) != self.signature

    @cached_property
    def adoption(self) -> Adoption | None:
        return read_adoption(self.path / ADOPTED) if (self.path / ADOPTED / MANIFEST).is_file() else None

    @cached_property
    def tables(self) -> dict[str, bytes]:
        """Those of the level files that are there. Git's changes of line endings are undone."""
        listed = self.levels_manifest.get("files", {})
        with reading(self.path):
            names = [LEVELS, EVENTS, *(KEPT.values() if self.levels_manifest.get("kept") else ())]
            names += (name for name in (DERIVED, DERIVED_STATE) if name in listed)
            found = {name: read_if_present(self.path / name) for name in names}
        return {
            name: content if b"\r" not in content or digest(content) == listed.get(name) else _unix(content)
            for name, content in found.items()
            if content is not None
        }

    @cached_property
    def intact_tables(self) -> dict[str, bytes]:
        """Those that are as the manifest lists them. Without a manifest, levels.csv is taken as it is."""
        listed = self.levels_manifest.get("files", {})
        if not self.levels_manifest and LEVELS in self.tables:
            parse_levels(self.tables[LEVELS], self.path / LEVELS)
            return {LEVELS: self.tables[LEVELS].rstrip() + b"\n"}
        return {name: content for name, content in self.tables.items() if digest(content) == listed.get(name)}

    @cached_property
    def last_day(self) -> date | None:
        """The last day with a published level."""
        with reading(self.path / LEVELS_MANIFEST):
            if self.levels_manifest:
                last = self.levels_manifest["last_date"]
                return date.fromisoformat(last) if last else None
        span = span_of(self.intact_tables[LEVELS]) if LEVELS in self.tables else None
        return span[1] if span else None

    @cached_property
    def states(self) -> list[str]:
        """The days with a saved state, in order."""
        return [name[:10] for name in names_in(self.path / STATE) if name[10:] == ".json"]

    @cached_property
    def last_day_files(self) -> dict[str, bytes]:
        """The state and daily files of the last day with a level."""
        if self.last_day is None:
            return {}
        folder = f"{DAILY}/{self.last_day}"
        names = [state_name(self.last_day), *(f"{folder}/{name}" for name in names_in(self.path / folder))]
        with reading(self.path / folder):
            return {name: (self.path / name).read_bytes() for name in names if (self.path / name).is_file()}

    @property
    def restated_reviews(self) -> list[date]:
        """The reference dates of the reviews that have been restated."""
        return [date.fromisoformat(name[:10]) for name in self.superseded if _RESTATED_REVIEW.fullmatch(name)]

    @property
    def withdrawn_reviews(self) -> list[str]:
        return [name.partition(".")[0] for name in self.superseded if ".withdrawn." in name]

    def load_for_levels(self) -> None:
        """Read now what adding days needs, for a worker that cannot see this disk."""
        _ = self.adoption, self.intact_tables, self.states, self.last_day_files
        _ = [(held.manifest, held.altered) for held in self.held.values()]

    def next_superseded(self, name: str) -> str:
        number = next(n for n in range(1, len(self.superseded) + 2) if f"{name}.{n}" not in self.superseded)
        return f"{SUPERSEDED}/{name}.{number}"

    def claim_superseded(self, name: str) -> str:
        """A new folder for an old version."""
        kept = self.next_superseded(name)
        self.superseded |= {kept.removeprefix(f"{SUPERSEDED}/")}
        return kept

    def set_aside(self, folder: str, name: str, changes: Changes) -> str:
        """Move what is published in a folder to superseded/, since nothing published is deleted. Returns where to."""
        changes.copy[folder] = kept = self.claim_superseded(name)
        changes.remove.append(folder)
        return kept


def held_day_folder(day: date) -> str:
    return f"{HELD}/levels-{day}"


def _held_days(path: Path) -> dict[date, bytes]:
    days = [date.fromisoformat(match[1]) for match in map(_HELD_DAY.fullmatch, names_in(path / HELD)) if match]
    return {day: manifest for day in days if (manifest := read_if_present(path / held_day_folder(day) / MANIFEST))}


def _unix(content: bytes) -> bytes:
    return content.replace(b"\r\n", b"\n")


def read_published(out: Path, index: str) -> Published:
    """An index's folder, once any interrupted commit is put right."""
    for _ in range(ATTEMPTS - 1):
        recover(out, index)
        try:
            return Published(out, index)
        except IndexctlError:  # a file may have gone as another run committed
            continue
    return Published(out, index)


def until_not_overtaken(out: Path, job: Callable[[Callable[[str], Published]], T]) -> T:
    """Run a job, which is given a reader of `out`. One that another run has overtaken starts again."""
    read: dict[str, Published] = {}

    def published(index: str) -> Published:
        if index not in read:
            read[index] = read_published(out, index)
        return read[index]

    for _ in range(ATTEMPTS - 1):
        try:
            return job(published)
        except ReviewHeldError:
            raise
        except IndexctlError as error:
            if not isinstance(error, OvertakenError) and not any(each.is_overtaken() for each in read.values()):
                raise
        read.clear()
    return job(published)

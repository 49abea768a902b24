"""Changing an index's folder under its lock: which files are ours, and the order they change in."""

import json
import os
import re
import shutil
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal, NamedTuple

from indexctl import transaction
from indexctl.errors import OutputError
from indexctl.publish.level_files import LEVELS, LEVELS_MANIFEST
from indexctl.publish.locks import locked
from indexctl.publish.review_files import DATA_FILES, MANIFEST, REPORTS
from indexctl.publish.store import BACKTEST_MANIFEST, SUPERSEDED, signature
from indexctl.transaction import replace_file as replace_file

VARIANT_MANIFEST = "variant.json"
DATED_FOLDER = re.compile(r"\d{4}-\d{2}-\d{2}(-special)?")  # a review's or a day's

# Each of these vouches for what changed before it.
_LAST = (LEVELS, MANIFEST, LEVELS_MANIFEST, BACKTEST_MANIFEST, VARIANT_MANIFEST)
_USUAL_FILES = (*DATA_FILES, *REPORTS, "closing.csv", "opening.csv", "proforma.csv", "carried.csv", "actions.csv")


class OvertakenError(OutputError):
    """Another run published between this one's reading and its writing."""


class Decision(NamedTuple):
    """A person's decision, for the audit trail: the manifests that it changes, and where the old version is kept."""

    kind: Literal["accept", "keep", "restate", "withdraw", "retire", "adopt"]
    subject: str
    manifests: tuple[str, ...]
    superseded: str | None = None


@dataclass
class Changes:
    """Paths are relative to the index's folder. Copies happen first, then removals, then writes.

    To copy or remove a folder is to copy or remove what was published in it. A user's own files stay where they are.
    """

    copy: dict[str, str] = field(default_factory=dict)
    remove: list[str] = field(default_factory=list)
    write: dict[str, bytes] = field(default_factory=dict)
    decisions: list[Decision] = field(default_factory=list)

    def __bool__(self) -> bool:
        return bool(self.copy or self.remove or self.write)

    def put(self, folder: str, files: Mapping[str, bytes]) -> None:
        self.write |= {f"{folder}/{name}": content for name, content in files.items()}


def is_committing(out: Path, index: str) -> bool:
    """Whether a commit is under way, or was interrupted."""
    folder = out / index
    return transaction.has_leftovers(folder) or any(path.exists() for path in _swap_folders(folder))


def recover(out: Path, index: str) -> None:
    """Wait for a commit that is under way, and finish or undo one that was interrupted."""
    if is_committing(out, index):
        with locked(out, index):
            _put_right(out / index)


def commit(out: Path, index: str, changes: Changes, *, expected: str, durable: bool = True) -> None:
    """Apply changes if the folder's signature is still the `expected` one."""
    if not changes:
        return
    folder = out / index
    # A sweep would leave a lock file for each of its variants.
    with locked(out, index if durable else None):
        _put_right(folder)
        if signature(folder) != expected:
            raise OvertakenError(f"Another run changed {folder} while this one worked. Run again.")
        if not durable and not os.path.lexists(folder):
            # A sweep makes thousands of folders, and a journal would double what each costs to write.
            staged, _ = _swap_folders(folder)
            transaction.create(folder, changes.write, staged)
            return
        files: dict[str, transaction.Content | None] = {}
        for source, copy in changes.copy.items():
            for name in _published_files(folder, source):
                files[copy + name.removeprefix(source)] = folder / name
        for path in changes.remove:
            files |= dict.fromkeys(_published_files(folder, path))
        files |= changes.write
        parents = {name.rpartition("/")[0] for name in files}
        whole = {
            parent for parent in parents if DATED_FOLDER.fullmatch(parent.rpartition("/")[2].removeprefix("levels-"))
        }
        in_order = {name: files[name] for name in sorted(files, key=_turn)}
        transaction.commit(folder.resolve(), in_order, whole=whole, durable=durable)
        for parent in {path.rpartition("/")[0] for path in changes.remove} - {""}:
            with suppress(OSError):  # it goes only if it is empty
                (folder / parent).rmdir()


def _turn(name: str) -> tuple[int, str, bool]:
    """Sorts files into the order in which they change: old versions are kept first, and manifests come last."""
    if name.startswith(f"{SUPERSEDED}/"):
        stage = 0
    elif "/" in name:
        stage = 1
    elif name in _LAST:
        stage = 3 + _LAST.index(name)
    else:
        stage = 2
    parent, _, file = name.rpartition("/")
    return stage, parent, file == MANIFEST


def _published_files(folder: Path, name: str) -> list[str]:
    """The file of this name, or the files that were published in the folder of this name."""
    path = folder / name
    if not path.is_dir():
        return [name] if path.exists() else []
    present = sorted(each.name for each in path.iterdir())
    if MANIFEST not in present and not DATED_FOLDER.fullmatch(path.name):
        dated = (each for each in present if DATED_FOLDER.fullmatch(each))
        return [file for each in dated for file in _published_files(folder, f"{name}/{each}")]
    try:
        listed = {*json.loads((path / MANIFEST).read_bytes())["files"]}
    except (FileNotFoundError, ValueError, KeyError, TypeError):
        listed = {*_USUAL_FILES}  # the manifest is lost or damaged
    return [f"{name}/{each}" for each in present if each in listed or each == MANIFEST]


def _swap_folders(folder: Path) -> tuple[Path, Path]:
    """Where a backtest's first folder is built, as release 1.0.0 built all, and where that set the old one aside."""
    if folder.is_symlink():
        folder = folder.resolve()
    return folder.with_name(f".{folder.name}.new"), folder.with_name(f".{folder.name}.old")


def _put_right(folder: Path) -> None:
    staged, aside = _swap_folders(folder)
    if aside.exists() and not folder.exists():
        aside.rename(folder.resolve())
    for leftover in (staged, aside):
        if leftover.exists():
            shutil.rmtree(leftover)
    transaction.finish(folder)

"""Changing an index's folder in one step, so that a reader, or a crash, finds the old state or the new.

The new state is built in a hidden folder beside the old, sharing unchanged files by hard link, and the two are then
swapped. Where the system cannot swap, two renames do it, and the next run undoes one that was cut off between them.
"""

import errno
import os
import shutil
import sys
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from indexctl.errors import OutputError
from indexctl.publish.store import signature

LOCK_WAIT = 60.0  # seconds


class OvertakenError(OutputError):
    """Another run published between this one's reading and its writing."""


@dataclass
class Changes:
    """Paths are relative to the index's folder. Copies happen first, then removals, then writes."""

    copy: dict[str, str] = field(default_factory=dict)
    remove: list[str] = field(default_factory=list)
    write: dict[str, bytes] = field(default_factory=dict)
    whole: bool = False  # start from an empty folder

    def __bool__(self) -> bool:
        return bool(self.copy or self.remove or self.write)

    def put(self, folder: str, files: Mapping[str, bytes]) -> None:
        self.write |= {f"{folder}/{name}": content for name, content in files.items()}


@contextmanager
def locked(out: Path) -> Iterator[None]:
    from filelock import FileLock, Timeout

    try:
        out.mkdir(parents=True, exist_ok=True)
        with FileLock(out / ".lock", timeout=LOCK_WAIT):
            yield
    except Timeout:
        raise OutputError(
            f"{out} is locked by another run, which has not finished in {LOCK_WAIT:g} seconds. Try again later."
        ) from None
    except OSError as error:
        full = error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
        remedy = (
            "Free some space and run again." if full else "Check the folder's permissions, or choose another --out."
        )
        raise OutputError(f"Cannot write to {out}: {error.strerror or error}. {remedy}") from error


def recover(out: Path, index: str) -> None:
    """Clear up after a run that was killed."""
    if any(path.exists() for path in _work_folders(out / index)):
        with locked(out):
            _clear_up(out / index)


def commit(out: Path, index: str, changes: Changes, *, expected: str, durable: bool = True) -> None:
    """Apply changes if the folder's signature is still the `expected` one."""
    if not changes:
        return
    with locked(out):
        target = (out / index).resolve()
        _clear_up(target)
        if signature(target) != expected:
            raise OvertakenError(f"Another run changed {out / index} while this one worked. Run again.")
        stage, _ = _work_folders(target)
        try:
            if target.exists() and not changes.whole:
                shutil.copytree(target, stage, symlinks=True, copy_function=_link)
            _apply(changes, stage, durable)
            _swap(stage, target)
            if durable:
                _flush(target.parent)
        finally:
            with suppress(OSError):
                _clear_up(target)


def replace_file(path: Path, content: bytes) -> None:
    """Write one file so that it appears whole."""
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".{path.name}.new")
    try:
        partial.write_bytes(content)
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def _work_folders(target: Path) -> tuple[Path, Path]:
    target = target.resolve()
    return target.with_name(f".{target.name}.new"), target.with_name(f".{target.name}.old")


def _clear_up(target: Path) -> None:
    stage, old = _work_folders(target)
    if old.exists() and not target.exists():
        old.rename(target)
    for leftover in (stage, old):
        if leftover.exists():
            shutil.rmtree(leftover)


def _link(source: str | Path, copy: str | Path) -> None:
    try:
        os.link(source, copy)
    except OSError:
        shutil.copy2(source, copy)


def _apply(changes: Changes, stage: Path, durable: bool) -> None:
    stage.mkdir(exist_ok=True)
    for name, new_name in changes.copy.items():
        source, copy = stage / name, stage / new_name
        copy.parent.mkdir(parents=True, exist_ok=True)
        if source.is_dir():
            shutil.copytree(source, copy, symlinks=True, copy_function=_link)
        elif source.exists():
            _link(source, copy)
    for name in changes.remove:
        path = stage / name
        shutil.rmtree(path) if path.is_dir() else path.unlink(missing_ok=True)
        with suppress(OSError):
            if path.parent != stage:
                path.parent.rmdir()
    for folder in sorted({(stage / name).parent for name in changes.write}):
        folder.mkdir(parents=True, exist_ok=True)
    for name, content in changes.write.items():
        (stage / name).unlink(missing_ok=True)  # it may be a link to the published file
        with (stage / name).open("wb") as file:
            file.write(content)
            if durable:
                file.flush()
                os.fsync(file.fileno())
    for inside, _, _ in os.walk(stage) if durable else ():
        _flush(Path(inside))


def _flush(folder: Path) -> None:
    with suppress(OSError):  # not every system can flush a folder
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def _swap(stage: Path, target: Path) -> None:
    if not target.exists():
        stage.rename(target)
    elif not _exchange(stage, target):
        target.rename(_work_folders(target)[1])
        stage.rename(target)


def _exchange(one: Path, other: Path) -> bool:
    import ctypes

    exchange, here = 2, -100  # RENAME_EXCHANGE (RENAME_SWAP on macOS), and AT_FDCWD
    system: Any = ctypes.CDLL(None) if sys.platform != "win32" else None
    if hasattr(system, "renameat2"):
        return bool(system.renameat2(here, bytes(one), here, bytes(other), exchange) == 0)
    if hasattr(system, "renamex_np"):
        return bool(system.renamex_np(bytes(one), bytes(other), exchange) == 0)
    return False

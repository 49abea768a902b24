"""Keeping readers and writers of a data folder from meeting half-way through an import."""

import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from indexctl import transaction
from indexctl.errors import DataError, OutputError

LOCK_SECONDS = 60.0


@contextmanager
def import_lock(data: Path) -> Iterator[None]:
    """Hold the lock on changing the tables in a folder. A thread that holds it may take it again."""
    from filelock import FileLock, Timeout

    try:
        with FileLock(data.resolve() / ".import.lock", is_singleton=True).acquire(timeout=LOCK_SECONDS):
            yield
    except Timeout:
        raise OutputError(f"Another import has held {data} for {LOCK_SECONDS:g} s. Try again when it ends.") from None


@contextmanager
def table_lock(table: Path) -> Iterator[None]:
    """Lock a table's folder where it really is, since several data folders may link to it."""
    with import_lock(table.resolve().parent):
        yield


def finish_imports(data: Path) -> None:
    """Wait for an import that is changing a table, and finish one that was interrupted."""
    for entry in sorted(data.iterdir()):
        try:
            if transaction.is_half_done(entry):
                with table_lock(entry):
                    transaction.finish(entry)
            elif entry.match(".*.import-old") and not _home_of(entry).exists():
                with import_lock(data):
                    undo_swaps(data)
        except OSError as error:
            raise DataError(
                f"An import into {entry} is unfinished, so the table cannot be read, and it cannot be finished from "
                f"here ({error.strerror or error}). If the import still runs, wait for it. If not, run it again as a "
                "user who may write there."
            ) from error


def undo_swaps(data: Path) -> None:
    """Put right what a killed import of release 1.0.0 left, which set a table aside to replace it. Hold the lock."""
    for aside in data.glob(".*.import-old"):
        if not _home_of(aside).exists():
            aside.rename(_home_of(aside))
    for leftover in (*data.glob(".*.import-old"), *data.glob(".*.import-new")):
        shutil.rmtree(leftover)
    (data / ".import.tmp").unlink(missing_ok=True)


def _home_of(aside: Path) -> Path:
    return aside.with_name(aside.name.removeprefix(".").removesuffix(".import-old"))


def import_marks(data: Path) -> dict[Path, int]:
    """Marks that differ if an import began or ended in between: when each table's folder and its stage last changed."""
    tables = [each for each in data.iterdir() if each.is_dir() and not each.name.startswith((".", "_"))]
    folders = [*tables, *(table / transaction.WORK_FOLDER for table in tables)]
    return {folder: changed_at(folder) for folder in folders}


def changed_at(path: Path | str) -> int:
    """When a file or folder was last written, in nanoseconds; 0 if it is not there."""
    try:
        return os.stat(path).st_mtime_ns  # noqa: PTH116  (a Path costs more than the call)
    except OSError:
        return 0

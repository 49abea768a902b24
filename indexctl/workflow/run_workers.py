"""Handing a run's batches to the workers that share the caller's files. The caller keeps those that others decline."""

import hashlib
import os
import shutil
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, chdir, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import TypeVar

from indexctl.errors import DataError
from indexctl.market.folder import DataFolder
from indexctl.methodology.source import WORKSPACE, files_in
from indexctl.version import __version__
from indexctl.workflow.executors import Executor, InProcess, Job, new_job
from indexctl.workflow.run_batch import Entry, Outcome, Request, Runner
from indexctl.workflow.run_task import IndexRun

Result = TypeVar("Result")

_working_folder = threading.Lock()  # a process has only one, however many threads it has
_local = threading.local()  # the invitation that this thread last answered, and its runner


@dataclass(frozen=True)
class Invitation:
    """A run, and the means for a worker to tell whether it sees the very files that the caller does."""

    request: Request
    job: Job
    home: Path  # the caller's working folder
    receipts: Path  # new for this run, in the output folder
    named_files: tuple[Path, ...]  # methodologies that were given by path
    surroundings: str | None  # None if the workers are the caller's own processes


@contextmanager
def invite(request: Request, job: Job, indexes: Sequence[str], executor: Executor) -> Iterator[Invitation | None]:
    """None if there are no workers, or no output folder yet in which to meet them."""
    receipts = request.out / f".run-{job.token}"
    if not isinstance(executor, InProcess):
        with suppress(OSError):
            receipts.mkdir()
    if not os.path.lexists(receipts):
        yield None
        return
    try:
        named = tuple(Path(index) for index in indexes if index.endswith(".toml") or Path(index).name != index)
        yield Invitation(request, job, Path.cwd(), receipts, named, None if executor.is_local else _surroundings(named))
    finally:
        shutil.rmtree(receipts, ignore_errors=True)


def survey_batch(invitation: Invitation, indexes: Sequence[str]) -> list[Entry | IndexRun] | None:
    return _in_workspace(invitation, lambda runner: list(runner.survey(indexes)))


def run_batch(invitation: Invitation, entries: Sequence[Entry]) -> list[Outcome] | None:
    return _in_workspace(invitation, lambda runner: list(runner.run(entries, InProcess())))


def _in_workspace(invitation: Invitation, act: Callable[[Runner], Result]) -> Result | None:
    """Act from the caller's working folder, so that paths mean and read the same. None if this worker cannot."""
    with _working_folder, ExitStack() as visit:
        try:
            visit.enter_context(chdir(invitation.home))
            if getattr(_local, "job", None) != invitation.job:
                _local.runner, _local.job = _accept(invitation), invitation.job
        except (OSError, DataError):
            return None
        # The caller removes the folder when it stops, and then no more is to be published.
        return act(_local.runner) if _local.runner and invitation.receipts.is_dir() else None


def _accept(invitation: Invitation) -> Runner | None:
    request = invitation.request
    if invitation.surroundings is None:
        folder = DataFolder(request.data)
        return Runner(request, folder, new_job(folder), invitation.receipts)
    if os.access(invitation.receipts, os.W_OK) and _surroundings(invitation.named_files) == invitation.surroundings:
        # The job has the data's full path, as its tables may still be loading when the worker leaves the folder.
        return Runner(request, DataFolder(request.data), invitation.job, invitation.receipts)
    return None


def _surroundings(named_files: Sequence[Path]) -> str:
    """A hash of what decides the files that a process publishes: its software, its user and the methodologies."""
    user = os.getuid() if sys.platform != "win32" else None
    total = hashlib.sha256(repr((__version__, sys.version_info[:2], user, Path().stat().st_ino)).encode())
    for path in (*files_in(WORKSPACE), *named_files):
        with suppress(OSError):
            total.update(bytes(path) + path.read_bytes())
    return total.hexdigest()

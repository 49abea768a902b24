"""Running independent tasks here, in local processes or on a Dask cluster, with the same results.

A task reads the data itself and returns bytes; only the caller publishes. So a task that is lost can simply run again.
"""

import os
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Protocol, TypeVar

from indexctl.errors import IndexctlError, UsageError
from indexctl.market.folder import DataFolder
from indexctl.market.listing import is_remote
from indexctl.market.market import MarketCache

Task = TypeVar("Task")
Result = TypeVar("Result")

_ATTEMPTS = 3  # pools of processes that may die in a row, with no result, before the job fails
_PARENT_CHECK_SECONDS = 0.5
_CONNECT_SECONDS = 10
_local = threading.local()  # the job that this thread last worked on, and its markets


class WorkersLostError(IndexctlError):
    """Workers kept dying, or never came."""

    exit_code = 5

    def __init__(self, what: str) -> None:
        super().__init__(f"{what} Nothing half-done was published. Check the workers' memory, and run again to resume.")


class Executor(Protocol):
    """Something that runs tasks, `workers` of them at a time."""

    workers: int

    def map(self, function: Callable[[Task], Result], tasks: Sequence[Task]) -> Iterator[Result]:
        """Each task's result, in any order."""
        ...


@dataclass(frozen=True)
class Job:
    """One command's data folder, as its tasks find it. The token keeps them from an older command's data."""

    data: str
    token: str

    def markets(self) -> MarketCache:
        """The markets that a worker's tasks share."""
        if getattr(_local, "job", None) != self:
            _local.markets, _local.job = MarketCache(DataFolder(self.data)), self
        markets: MarketCache = _local.markets
        return markets


def new_job(folder: DataFolder) -> Job:
    """Start a job whose tasks, where they run in this thread, use a folder that is open already."""
    location = folder.location if is_remote(folder.location) else str(Path(folder.location).absolute())
    job = Job(location, token=os.urandom(12).hex())
    _local.job = job
    _local.markets = MarketCache(folder)
    return job


class _InProcess:
    """Runs each task in the caller's thread, when its result is asked for."""

    workers = 1

    def map(self, function: Callable[[Task], Result], tasks: Sequence[Task]) -> Iterator[Result]:
        return map(function, tasks)


def _start_worker(parent: int) -> None:
    """Make a worker process end when its parent does, even if the parent is killed."""

    def leave_with_parent() -> None:
        while os.getppid() == parent:
            time.sleep(_PARENT_CHECK_SECONDS)
        os._exit(1)

    threading.Thread(target=leave_with_parent, daemon=True).start()


class _Processes:
    """Runs tasks in a pool of local processes. If one dies, a new pool takes the tasks that are left."""

    def __init__(self, workers: int) -> None:
        self.workers = workers
        self.pool: Any = None

    def map(self, function: Callable[[Task], Result], tasks: Sequence[Task]) -> Iterator[Result]:
        from concurrent.futures import as_completed
        from concurrent.futures.process import BrokenProcessPool, ProcessPoolExecutor
        from multiprocessing import get_context

        waiting = dict(enumerate(tasks))
        deaths_in_a_row = 0
        while waiting:
            if self.pool is None:
                # Polars' threads do not survive a fork.
                self.pool = ProcessPoolExecutor(
                    self.workers, mp_context=get_context("spawn"), initializer=_start_worker, initargs=(os.getpid(),)
                )
            try:
                futures = {self.pool.submit(function, task): number for number, task in waiting.items()}
                for future in as_completed(futures):
                    result = future.result()
                    del waiting[futures.pop(future)]
                    deaths_in_a_row = 0
                    yield result
            except BrokenProcessPool:
                self.pool.shutdown()
                self.pool = None
                deaths_in_a_row += 1
                if deaths_in_a_row == _ATTEMPTS:
                    raise WorkersLostError(f"Worker processes died {_ATTEMPTS} times in a row.") from None


class _Cluster:
    """Runs tasks on a Dask cluster, whose scheduler runs a lost task again."""

    def __init__(self, client: Any) -> None:
        self._client = client
        self.workers = max(1, sum(client.nthreads().values()))

    def map(self, function: Callable[[Task], Result], tasks: Sequence[Task]) -> Iterator[Result]:
        from concurrent.futures import CancelledError

        from distributed import KilledWorker, as_completed

        # Only the iterator keeps a future, so that the cluster can drop each result once it is taken.
        submitted = (self._client.submit(function, task, pure=False) for task in tasks)
        try:
            for future in as_completed(list(submitted), loop=self._client.loop):  # type: ignore[no-untyped-call]
                yield future.result()
        except (KilledWorker, CancelledError) as error:
            raise WorkersLostError(f"The cluster lost a task for good ({type(error).__name__}).") from error


@contextmanager
def executor(jobs: int = 1, scheduler: str | None = None) -> Iterator[Executor]:
    """The executor that --jobs or --scheduler asks for, shut down on leaving."""
    if scheduler and jobs > 1:
        raise UsageError("Give --jobs for local processes or --scheduler for a cluster, not both.")
    if scheduler:
        with _connect(scheduler) as client:
            yield _Cluster(client)
    elif jobs > 1:
        processes = _Processes(jobs)
        try:
            yield processes
        finally:
            if processes.pool:
                processes.pool.shutdown(cancel_futures=True)
    else:
        yield _InProcess()


def _connect(address: str) -> Any:
    try:
        from distributed import Client
    except ImportError:
        raise UsageError(
            "--scheduler needs Dask. From the checkout, install it with: pip install '.[cluster]'"
        ) from None
    try:
        client = Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)  # type: ignore[no-untyped-call]
    except (OSError, ValueError) as error:
        raise UsageError(
            f"No Dask scheduler answers at {address} ({error}). Check the address, and that it runs."
        ) from error
    try:
        client.wait_for_workers(1, timeout=60)
    except TimeoutError:
        client.close()  # type: ignore[no-untyped-call]
        raise WorkersLostError(f"The scheduler at {address} has had no worker for a minute.") from None
    return client

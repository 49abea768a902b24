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

_ATTEMPTS = 3
_local = threading.local()


class WorkersLostError(IndexctlError):
    exit_code = 5

    def __init__(self, what: str) -> None:
        super().__init__(f"{what} Nothing half-done was published. Check the workers' memory, and run again to resume.")


class Executor(Protocol):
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
    _local.markets, _local.job = MarketCache(folder), (job := Job(location, os.urandom(12).hex()))
    return job


class _InProcess:
    workers = 1

    def map(self, function: Callable[[Task], Result], tasks: Sequence[Task]) -> Iterator[Result]:
        return map(function, tasks)


def _start_worker(parent: int) -> None:
    def leave_with_parent() -> None:
        while os.getppid() == parent:
            time.sleep(0.5)
        os._exit(1)

    threading.Thread(target=leave_with_parent, daemon=True).start()


class _Processes:
    def __init__(self, workers: int) -> None:
        self.workers = workers
        self.pool: Any = None

    def map(self, function: Callable[[Task], Result], tasks: Sequence[Task]) -> Iterator[Result]:
        from concurrent.futures import as_completed
        from concurrent.futures.process import BrokenProcessPool, ProcessPoolExecutor
        from multiprocessing import get_context

        waiting, fruitless = dict(enumerate(tasks)), 0
        while waiting:
            # Polars' threads do not survive a fork.
            self.pool = self.pool or ProcessPoolExecutor(
                self.workers, get_context("spawn"), _start_worker, (os.getpid(),)
            )
            try:
                futures = {self.pool.submit(function, task): number for number, task in waiting.items()}
                for future in as_completed(futures):
                    result = future.result()
                    del waiting[futures.pop(future)]
                    fruitless = 0
                    yield result
            except BrokenProcessPool:
                self.pool.shutdown()
                self.pool, fruitless = None, fruitless + 1
                if fruitless == _ATTEMPTS:
                    raise WorkersLostError(f"Worker processes died {_ATTEMPTS} times in a row.") from None


class _Cluster:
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
        client = Client(address, timeout=10, set_as_default=False)  # type: ignore[no-untyped-call]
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

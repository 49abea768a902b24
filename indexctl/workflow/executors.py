"""Running independent tasks here, in local processes or on a Dask cluster, with the same results.

A task that is lost runs again, so each must be safe to run twice.
"""

import os
import pickle
import sys
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Any, Protocol, TypeVar

from indexctl.errors import IndexctlError, UsageError
from indexctl.version import __version__
from indexctl.words import first_line

if TYPE_CHECKING:  # a worker process imports this module before it has set how many threads polars starts
    from indexctl.market.folder import DataFolder
    from indexctl.market.market import MarketCache

Task = TypeVar("Task")
Result = TypeVar("Result")

_ATTEMPTS = 3  # pools of processes that may die in a row, with no result, before the job fails
_PARENT_CHECK_SECONDS = 0.5
_CONNECT_SECONDS = 10
_FIRST_WORKER_SECONDS = 60
_RESTART_SECONDS = 20  # how long a cluster may be without workers in the middle of a job
_POLL_SECONDS = 1
_local = threading.local()  # the job that this thread last worked on, and its markets


class WorkersLostError(IndexctlError):
    """Workers kept dying, or never came."""

    exit_code = 5

    def __init__(self, what: str) -> None:
        super().__init__(f"{what} Nothing half-done was published. Check the workers' memory, and run again to resume.")


class ClusterMismatchError(IndexctlError):
    """A scheduler or worker has other software than the caller, so its results could differ."""

    exit_code = 5


class Executor(Protocol):
    """Something that runs tasks, `workers` of them at a time."""

    workers: int
    is_local: bool  # whether they are sure to see the caller's files

    def map(self, function: Callable[[Task], Result], tasks: Sequence[Task]) -> Iterator[Result]:
        """Each task's result, in any order."""
        ...


def in_order(executor: Executor, function: Callable[[Task], Result], tasks: Sequence[Task]) -> Iterator[Result]:
    """Each task's result, in the order of the tasks."""
    early: dict[int, Result] = {}
    due = 0
    for number, result in executor.map(partial(_numbered, function), list(enumerate(tasks))):
        early[number] = result
        while due in early:
            yield early.pop(due)
            due += 1


def _numbered(function: Callable[[Task], Result], numbered_task: tuple[int, Task]) -> tuple[int, Result]:
    number, task = numbered_task
    return number, function(task)


@dataclass(frozen=True)
class Job:
    """One command's data folder, as its tasks find it. The token keeps them from an older command's data."""

    data: str
    token: str

    def markets(self) -> "MarketCache":
        """The markets that a worker's tasks share."""
        from indexctl.market.folder import DataFolder
        from indexctl.market.market import MarketCache

        if getattr(_local, "job", None) != self:
            _local.markets, _local.job = MarketCache(DataFolder(self.data)), self
        markets: MarketCache = _local.markets
        return markets


def new_job(folder: "DataFolder") -> Job:
    """Start a job whose tasks, where they run in this thread, use a folder that is open already."""
    from indexctl.market.market import MarketCache
    from indexctl.market.object_store import is_remote

    location = folder.location if is_remote(folder.location) else str(Path(folder.location).absolute())
    job = Job(location, token=os.urandom(12).hex())
    _local.job = job
    _local.markets = MarketCache(folder)
    return job


class InProcess:
    """Runs each task in the caller's thread, when its result is asked for."""

    workers = 1
    is_local = True

    def map(self, function: Callable[[Task], Result], tasks: Sequence[Task]) -> Iterator[Result]:
        return map(function, tasks)


def _start_worker(parent: int, workers: int, tune: Callable[[], None] | None) -> None:
    """Give a worker process its share of the cores, and make it end when its parent does, even if that is killed."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    os.environ.setdefault("POLARS_MAX_THREADS", str(max(1, cores // workers)))
    if tune:
        tune()

    def leave_with_parent() -> None:
        while os.getppid() == parent:
            time.sleep(_PARENT_CHECK_SECONDS)
        os._exit(1)

    threading.Thread(target=leave_with_parent, daemon=True).start()


def _import(module: str) -> None:
    import_module(module)


class _Processes:
    """Runs tasks in a pool of local processes. If one dies, a new pool takes the tasks that are left."""

    is_local = True

    def __init__(self, workers: int, tune: Callable[[], None] | None) -> None:
        self.workers, self._tune = workers, tune
        self.pool: Any = None

    def start(self) -> None:
        from concurrent.futures.process import ProcessPoolExecutor
        from multiprocessing import get_context

        settings = (os.getpid(), self.workers, self._tune)
        # Polars' threads do not survive a fork.
        self.pool = ProcessPoolExecutor(self.workers, get_context("spawn"), _start_worker, settings)

    def map(self, function: Callable[[Task], Result], tasks: Sequence[Task]) -> Iterator[Result]:
        from concurrent.futures import as_completed
        from concurrent.futures.process import BrokenProcessPool

        waiting = dict(enumerate(tasks))
        deaths_in_a_row = 0
        while waiting:
            if self.pool is None:
                self.start()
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


def _with_version(call: bytes) -> tuple[str, Any]:
    """Each result says what made it, since a worker may join after the cluster was checked.

    The call comes pickled, so that the scheduler passes it on without importing the engine.
    """
    function, task = pickle.loads(call)
    return __version__, function(task)


def _require_same(node: str, software: str, theirs: object, ours: str) -> None:
    if theirs == ours:
        return
    if isinstance(theirs, BaseException):
        fault = f"cannot import {software} ({first_line(theirs)})"
    else:
        fault = f"has {software} {theirs}"
    raise ClusterMismatchError(
        f"{node} {fault}, but this command runs on {software} {ours}. "
        "Install the same on the scheduler and on every worker, and restart them."
    )


class _Cluster:
    """Runs tasks on a Dask cluster, whose scheduler runs a lost task again."""

    is_local = False

    def __init__(self, client: Any, preload: str | None) -> None:
        self._client = client
        self._check_software()
        threads = client.nthreads()
        self.workers = max(1, sum(threads.values()))
        self._preloading = [
            client.submit(_import, preload, workers=[address], allow_other_workers=True, pure=False)
            for address in (threads if preload else ())
        ]  # Dask drops a task whose future is not kept

    def map(self, function: Callable[[Task], Result], tasks: Sequence[Task]) -> Iterator[Result]:
        from concurrent.futures import CancelledError

        from distributed import KilledWorker

        try:
            for future in self._as_completed(function, tasks):
                if future.status == "error":
                    self._check_software()  # a worker that joined late may be the cause
                version, result = future.result()
                _require_same("A Dask worker", "indexctl", version, __version__)
                yield result
        except (KilledWorker, CancelledError) as error:
            raise WorkersLostError(f"The cluster lost a task for good ({type(error).__name__}).") from error

    def _as_completed(self, function: Callable[[Task], Result], tasks: Sequence[Task]) -> Iterator[Any]:
        """Each task's future as it ends. Dask's own iterator would wait for ever on a cluster without workers."""
        from queue import Empty, SimpleQueue

        ended: SimpleQueue[Any] = SimpleQueue()
        waiting = {self._client.submit(_with_version, pickle.dumps((function, task)), pure=False) for task in tasks}
        for future in waiting:
            future.add_done_callback(ended.put)
        last_worker_seen = time.monotonic()
        while waiting:
            try:
                future = ended.get(timeout=_POLL_SECONDS)
            except Empty:
                with self._asking():
                    has_workers = bool(self._client.nthreads())
                if has_workers:
                    last_worker_seen = time.monotonic()
                elif time.monotonic() - last_worker_seen > _RESTART_SECONDS:
                    raise WorkersLostError(
                        f"The cluster's last worker died, and none came in {_RESTART_SECONDS} seconds."
                    ) from None
            else:
                yield future
                waiting.remove(future)
                future.release()  # so that the cluster can drop the result
                last_worker_seen = time.monotonic()

    def _check_software(self) -> None:
        """Python comes first, as code that is sent to another Python can crash it."""
        from pkgutil import resolve_name  # every node has it, with or without indexctl

        scheduler, attribute = "The Dask scheduler", "indexctl.version:__version__"
        with self._asking():
            versions = self._client.get_versions()
            workers = {f"The Dask worker at {address}": each for address, each in versions["workers"].items()}
            for node, found in {scheduler: versions["scheduler"], **workers}.items():
                if isinstance(found, dict):  # a worker that is leaving does not answer
                    major, minor, *_ = found["packages"]["python"].split(".")
                    ours = f"{sys.version_info.major}.{sys.version_info.minor}"
                    _require_same(node, "Python", f"{major}.{minor}", ours)
            try:
                version = self._client.run_on_scheduler(resolve_name, attribute)
            except (ImportError, AttributeError) as error:
                version = error
            _require_same(scheduler, "indexctl", version, __version__)
            for address, version in self._client.run(resolve_name, attribute, on_error="return").items():
                if not isinstance(version, OSError):
                    _require_same(f"The Dask worker at {address}", "indexctl", version, __version__)

    @contextmanager
    def _asking(self) -> Iterator[None]:
        if self._client.status != "running":
            raise WorkersLostError("The Dask scheduler has stopped answering.")
        try:
            yield
        except OSError as error:
            raise WorkersLostError(f"The Dask scheduler has stopped answering ({first_line(error)}).") from error


@contextmanager
def executor(
    jobs: int = 1, scheduler: str | None = None, *, tune: Callable[[], None] | None = None, preload: str | None = None
) -> Iterator[Executor]:
    """The executor that --jobs or --scheduler asks for, shut down on leaving.

    Each local process first calls `tune`. Workers import the module `preload` at once, while the caller gets ready.
    """
    if scheduler and jobs > 1:
        raise UsageError("Give --jobs for local processes or --scheduler for a cluster, not both.")
    if scheduler:
        with _connect(scheduler) as client:
            yield _Cluster(client, preload)
    elif jobs > 1:
        processes = _Processes(jobs, tune)
        try:
            if preload:
                processes.start()
                for _ in range(jobs):
                    processes.pool.submit(_import, preload)
            yield processes
        finally:
            if processes.pool:
                processes.pool.shutdown(cancel_futures=True)
    else:
        yield InProcess()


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
        client.wait_for_workers(1, timeout=_FIRST_WORKER_SECONDS)
    except TimeoutError:
        client.close()  # type: ignore[no-untyped-call]
        raise WorkersLostError(f"The scheduler at {address} has had no worker for a minute.") from None
    return client

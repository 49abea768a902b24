"""A batch of a run's indexes: loading, planning and committing them, in the caller or in a worker."""

import json
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import date, datetime
from functools import lru_cache, partial
from pathlib import Path
from typing import Any, NamedTuple

from indexctl.errors import IndexctlError
from indexctl.market.folder import DataFolder
from indexctl.market.reading import Extent
from indexctl.methodology.load import Loader
from indexctl.methodology.rules import Methodology
from indexctl.methodology.source import Source
from indexctl.publish.audit import publish
from indexctl.publish.intent import Intent
from indexctl.publish.published import ATTEMPTS, read_published, until_not_overtaken
from indexctl.publish.store import RETIRED, read_if_present
from indexctl.transaction import replace_file
from indexctl.workflow.executors import Executor, Job, in_order
from indexctl.workflow.run_task import Hold, IndexRun, Planner, Task, Worked, work


@dataclass(frozen=True)
class Request:
    """What a run was asked for, with its paths as the user typed them."""

    asof: date | None
    now: datetime
    data: str
    out: Path
    intent: Intent
    launch: bool
    proxies: bool


class Entry(NamedTuple):
    """An index that is to run, by name alone, so that the caller can hold any number of them."""

    name: str
    found_through: str  # what the user asked for: this index, or one that rests on it
    parents: Sequence[str] = ()  # and their parents
    relatives: Sequence[str] = ()
    children: Sequence[str] = ()
    parents_hold: Hold | None = None


class Outcome(NamedTuple):
    """What came of an index's turn."""

    result: IndexRun
    hold: Hold | None = None


class Runner:
    """One process's part in a run. It keeps the prices from one batch to the next, and nothing of the indexes.

    A worker leaves each outcome in the folder `receipts` before it commits. If it is then lost, the worker that
    takes over the batch reports that outcome, with its alerts, where it would have found nothing due.
    """

    def __init__(self, request: Request, folder: DataFolder, job: Job, receipts: Path | None = None) -> None:
        self._request, self._receipts = request, receipts
        self._loader = Loader(folder, request.proxies)
        self._planner = Planner(folder, job, request.intent, request.launch)
        self._extent: Extent | None = None  # of all the indexes so far

    def survey(self, indexes: Sequence[str]) -> Iterator[Entry | IndexRun]:
        """The entries that these indexes need, their relatives' first, or the result of one that cannot start."""
        for index in indexes:
            name = Path(index).name.removesuffix(".toml")
            try:
                if self._is_retired(name):
                    yield IndexRun(name, retired=True)
                    continue
                chain = self._loader.chain(index)
                if not any(map(_may_name_an_index, chain)):
                    yield Entry(chain[-1].path.stem, index)
                    continue
                methodology = self._loader.from_chain(chain)
                live = [each for each in methodology.relatives() if not self._is_retired(each.index)]
                for each in (*methodology.ancestors(), *live, methodology):
                    yield Entry(each.index, index, _names(each.ancestors()), _names(each.relatives()))
            except Exception as error:
                yield IndexRun(name).fail(error)

    def run(self, entries: Sequence[Entry], executor: Executor) -> Iterator[Outcome]:
        """Each entry's outcome, in order. All are planned before any commits, so siblings see each other alike."""
        plans = [self._earlier_outcome(entry.name) or self._plan(entry) for entry in entries]
        tasks = [replace(plan, shared=self._extent) for plan in plans if isinstance(plan, Task)]
        all_worked = in_order(executor, work, tasks)
        for entry, plan in zip(entries, plans, strict=True):
            yield self._settle(entry, plan, next(all_worked)) if isinstance(plan, Task) else plan

    def _is_retired(self, index: str) -> bool:
        return (self._request.out / index / RETIRED).exists()

    def _plan(self, entry: Entry) -> Task | Outcome:
        try:
            methodology = self._loader.load(entry.found_through)
            if methodology.index != entry.name:
                methodology = {each.index: each for each in methodology.relatives()}[entry.name]
        except Exception as error:
            return Outcome(IndexRun(entry.name).fail(error))
        day = self._request.asof or methodology.calendar.last_closed(self._request.now)
        try:
            task = until_not_overtaken(self._request.out, partial(self._planner.task, methodology, day))
        except IndexctlError as error:
            return Outcome(IndexRun(entry.name, day).fail(error))
        self._extent = task.extent | (self._extent or task.extent)
        return replace(task, parents_hold=entry.parents_hold, children=entry.children)

    def _settle(self, entry: Entry, task: Task, worked: Worked, attempt: int = 1) -> Outcome:
        """Commit an index's work. If another run has overtaken it, start again from what that published."""
        outcome, is_committed = Outcome(worked.result, worked.hold), bool(worked.changes)
        if is_committed:
            self._leave_receipt(outcome, task.published.signature)
        try:
            publish(task.published, worked.changes, self._request.intent)
        except IndexctlError as error:
            outcome, is_committed = Outcome(IndexRun(entry.name, task.asof).fail(error)), False
            if self._receipts:
                (self._receipts / entry.name).unlink(missing_ok=True)
        if outcome.result.exit_code and not is_committed and attempt < ATTEMPTS and task.published.is_overtaken():
            again = self._plan(entry)
            return self._settle(entry, again, work(again), attempt + 1) if isinstance(again, Task) else again
        return outcome

    def _leave_receipt(self, outcome: Outcome, signature: str) -> None:
        if self._receipts:
            receipt = {"before": signature, "result": vars(outcome.result), "hold": outcome.hold}
            with suppress(OSError):  # if the disk is full, the commit says so
                replace_file(self._receipts / outcome.result.index, json.dumps(receipt, default=str).encode())

    def _earlier_outcome(self, index: str) -> Outcome | None:
        """That of a lost worker, if its commit went through."""
        content = read_if_present(self._receipts / index) if self._receipts else None
        if content is None:
            return None
        receipt = json.loads(content)
        try:
            if read_published(self._request.out, index).signature == receipt["before"]:
                return None
        except IndexctlError:  # planning reports it
            return None
        result = IndexRun(**receipt["result"])
        result.asof = date.fromisoformat(receipt["result"]["asof"])
        result.level_days = [date.fromisoformat(day) for day in receipt["result"]["level_days"]]
        if receipt["hold"] is None:
            return Outcome(result)
        held_index, levels_to, reviews_before = receipt["hold"]
        return Outcome(result, Hold(held_index, date.fromisoformat(levels_to), date.fromisoformat(reviews_before)))


def _names(methodologies: Sequence[Methodology]) -> list[str]:
    return [each.index for each in methodologies]


@lru_cache(maxsize=32)  # many files extend the same one
def _may_name_an_index(source: Source) -> bool:
    """Whether a file has a key `index` at any depth. Without one it has no relatives, and need not be loaded yet."""
    return _has_index_key(source.document)


def _has_index_key(value: Any) -> bool:
    if isinstance(value, dict):
        return "index" in value or any(map(_has_index_key, value.values()))
    return isinstance(value, list) and any(map(_has_index_key, value))

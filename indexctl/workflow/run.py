"""All that is due up to a day, for every index of a workspace."""

import math
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, date, datetime
from functools import partial
from pathlib import Path
from typing import NamedTuple, TypeVar

from indexctl.errors import DataError, IndexctlError, MethodologyError, OutputError, UsageError
from indexctl.market.folder import DataFolder
from indexctl.market.overrides import read_overrides
from indexctl.methodology.load import Loader
from indexctl.methodology.source import WORKSPACE, available, is_classic
from indexctl.publish.intent import Intent
from indexctl.publish.published import Published
from indexctl.publish.store import RETIRED, index_folders
from indexctl.workflow.executors import Executor, in_order, new_job
from indexctl.workflow.run_batch import Entry, Outcome, Request, Runner
from indexctl.workflow.run_task import Hold, IndexRun
from indexctl.workflow.run_workers import Invitation, invite, run_batch, survey_batch

T = TypeVar("T")
_BATCH = 25  # indexes that a worker takes at a time
_BATCHES_EACH = 4  # at least, so that workers finish together
_MOST_IN_MEMORY = 1_000  # tasks that the caller prepares at a time, for workers that cannot see its files


class Workspace(NamedTuple):
    """The indexes to run, those that are published but have lost their methodology, and warnings."""

    indexes: list[str]
    orphans: list[str]
    warnings: list[str]


def read_workspace(out: Path, data: str) -> Workspace:
    """The files at the top of ./configs and the indexes already in the output folder, less the retired."""
    names = {path.stem for path in WORKSPACE.glob("[!.]*.toml")}
    known, published = available(), [folder.name for folder in index_folders(out)]
    retired = {name for name in published if (out / name / RETIRED).exists()}
    found = {name for name in published if name in known and not _is_namesake(out, name, known[name])}
    names.update(found)
    if not names and not retired:
        raise UsageError(
            f"There is no index to run: ./configs has no methodology, and {out} holds none that is known. "
            "Run from your workspace, or name one with --index."
        )
    warnings = []
    with suppress(DataError):  # each index reports it in its turn
        overrides = read_overrides(DataFolder(data), None)
        stray = {each.index for each in overrides if not any(map(each.is_for, [*known, *retired]))}
        warnings = [f"No methodology is named '{name}', so its overrides do nothing." for name in sorted(stray)]
    orphans = [name for name in published if name not in found and name not in retired]
    return Workspace(sorted(names - retired), orphans, warnings)


def _is_namesake(out: Path, index: str, path: Path) -> bool:
    """Whether a classic only shares its file's name with an index that was published from a file kept elsewhere."""
    if is_classic(path):
        with suppress(IndexctlError):  # the index reports it in its turn
            if reviews := list(Published(out, index).reviews.values()):
                return bool(reviews[-1].manifest["name"] != Loader().load(path).latest.spec.name)
    return False


def orphan_result(index: str, out: Path, strict: bool) -> IndexRun:
    message = (
        f"{out / index} is not kept up: no methodology of yours has that name. Put its file back in ./configs, "
        f'or end it with: indexctl retire --index {index} --reason "…"'
    )
    return IndexRun(index).fail(MethodologyError(message)) if strict else IndexRun(index, alerts=[message])


def run_due(
    indexes: Sequence[str],
    asof: date | None,
    data: str,
    out: Path,
    executor: Executor,
    *,
    launch: bool,
    proxies: bool,
    strict: bool = False,
) -> Iterator[IndexRun]:
    """Each index's result, parents first, in the same order on any executor."""
    folder, intent = DataFolder(data), Intent(unattended=True, strict=strict)
    request, job = Request(asof, datetime.now(UTC), data, out, intent, launch, proxies), new_job(folder)
    with invite(request, job, indexes, executor) as invitation:
        team = _Team(Runner(request, folder, job), executor, invitation)
        entries: dict[str, Entry] = {}
        for found in team.survey(list(dict.fromkeys(indexes))):
            if isinstance(found, Entry):
                entries[found.name] = found
            else:
                yield found
        for result in _parents_first(entries, team):
            if strict and result.alerts and not result.exit_code:  # one that held nothing back still fails the run
                result.fail(OutputError("\n".join(result.alerts)))
                result.alerts = []
            yield result


@dataclass
class _Team:
    """Shares out batches. What no worker takes, the caller plans and commits, and workers only compute."""

    caller: Runner
    executor: Executor
    invitation: Invitation | None

    def survey(self, indexes: list[str]) -> Iterator[Entry | IndexRun]:
        if self.invitation is None:
            yield from self.caller.survey(indexes)
            return
        batches = _batches([[index] for index in indexes], math.ceil(len(indexes) / self.executor.workers))
        answers = in_order(self.executor, partial(survey_batch, self.invitation), batches)
        for batch, found in zip(batches, answers, strict=True):
            yield from self.caller.survey(batch) if found is None else found

    def run(self, entries: list[Entry]) -> Iterator[Outcome]:
        groups, workers = _sibling_groups(entries), self.executor.workers
        if self.invitation:
            batches = _batches(groups, min(_BATCH, math.ceil(len(entries) / (workers * _BATCHES_EACH))))
            answers = in_order(self.executor, partial(run_batch, self.invitation), batches)
            groups = []
            for batch, outcomes in zip(batches, answers, strict=True):
                if outcomes is None:
                    groups.append(batch)
                else:
                    yield from outcomes
        for batch in _batches(groups, min(_BATCH * workers, _MOST_IN_MEMORY)):
            yield from self.caller.run(batch, self.executor)


def _parents_first(waiting: dict[str, Entry], team: _Team) -> Iterator[IndexRun]:
    """Run in waves: each takes the indexes whose parents are done."""
    children: dict[str, list[str]] = {}
    for entry in waiting.values():
        for parent in entry.parents:
            children.setdefault(parent, []).append(entry.name)
    failed: dict[str, int] = {}
    holds: dict[str, Hold] = {}
    while waiting:
        wave = []
        for entry in [each for each in waiting.values() if not any(parent in waiting for parent in each.parents)]:
            del waiting[entry.name]
            if broken := [parent for parent in entry.parents if parent in failed]:
                failed[entry.name] = code = failed[broken[0]]
                yield IndexRun(entry.name, exit_code=code, error=f"It waits for its parent {broken[0]}, which failed.")
                continue
            hold = _tightest([holds[parent] for parent in entry.parents if parent in holds])
            wave.append(entry._replace(parents_hold=hold, children=children.get(entry.name, ())))
        for result, hold in team.run(wave):
            if hold:
                holds[result.index] = hold
            elif result.exit_code:
                failed[result.index] = result.exit_code
            yield result


def _sibling_groups(entries: list[Entry]) -> list[list[Entry]]:
    """Indexes that read each other's folders stay together, so that none reads while another commits."""
    group_of = {entry.name: [entry] for entry in entries}
    for entry in entries:
        for relative in entry.relatives:
            if relative in group_of and group_of[relative] is not group_of[entry.name]:
                joining, group = group_of[entry.name], group_of[relative]
                group += joining
                group_of |= {each.name: group for each in joining}
    return list({id(group): group for group in group_of.values()}.values())


def _batches(groups: list[list[T]], size: int) -> list[list[T]]:
    """Whole groups, joined until each batch has at least `size` members."""
    batches: list[list[T]] = []
    for group in groups:
        if not batches or len(batches[-1]) >= size:
            batches.append([])
        batches[-1] += group
    return batches


def _tightest(holds: Sequence[Hold]) -> Hold | None:
    if not holds:
        return None
    first = min(holds, key=lambda hold: hold.levels_to)
    return first._replace(reviews_before=min(hold.reviews_before for hold in holds))

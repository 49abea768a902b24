"""All that is due up to a day, for every index of a workspace."""

from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from datetime import UTC, date, datetime
from functools import partial
from pathlib import Path
from typing import NamedTuple

from indexctl.errors import DataError, IndexctlError, MethodologyError, OutputError, UsageError
from indexctl.market.folder import DataFolder
from indexctl.market.overrides import read_overrides
from indexctl.market.reading import Extent
from indexctl.methodology.load import Loader
from indexctl.methodology.rules import Methodology
from indexctl.methodology.source import WORKSPACE, available, is_classic
from indexctl.publish.audit import publish
from indexctl.publish.commit import Changes
from indexctl.publish.intent import Intent
from indexctl.publish.published import ATTEMPTS, Published, until_not_overtaken
from indexctl.publish.store import RETIRED, index_folders
from indexctl.workflow.executors import Executor, new_job
from indexctl.workflow.run_task import Hold, IndexRun, Planner, Task, work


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
    """Each index's result, parents first. Workers compute, and this process commits."""
    folder, now, intent = DataFolder(data), datetime.now(UTC), Intent(unattended=True, strict=strict)
    planner, loader = Planner(folder, new_job(folder), intent, launch), Loader(folder, proxies)
    waiting: dict[str, Methodology] = {}
    for index in dict.fromkeys(indexes):
        name = Path(index).name.removesuffix(".toml")
        try:
            if (out / name / RETIRED).exists():
                yield IndexRun(name, retired=True)
                continue
            methodology = loader.load(index)
            live = [each for each in methodology.relatives() if not (out / each.index / RETIRED).exists()]
            waiting |= {each.index: each for each in (*methodology.ancestors(), *live, methodology)}
        except Exception as error:
            yield IndexRun(name).fail(error)
    parents = {index: [parent.index for parent in each.ancestors()] for index, each in waiting.items()}
    children: dict[str, list[str]] = {}
    for index, own in parents.items():
        for parent in own:
            children.setdefault(parent, []).append(index)

    failed: dict[str, int] = {}
    holds: dict[str, Hold] = {}
    attempts: Counter[str] = Counter()
    shared: Extent | None = None

    def finish(result: IndexRun, hold: Hold | None = None) -> IndexRun:
        if hold:
            holds[result.index] = hold
        elif result.exit_code:
            failed[result.index] = result.exit_code
        if strict and result.alerts and not result.exit_code:  # one that held nothing back still fails the run
            result.fail(OutputError("\n".join(result.alerts)))
            result.alerts = []
        del waiting[result.index]
        return result

    while waiting:
        tasks: dict[str, Task] = {}
        for index in [index for index in waiting if not any(parent in waiting for parent in parents[index])]:
            attempts[index] += 1
            if broken := [parent for parent in parents[index] if parent in failed]:
                message = f"It waits for its parent {broken[0]}, which failed."
                yield finish(IndexRun(index, exit_code=failed[broken[0]], error=message))
                continue
            day = asof or waiting[index].calendar.last_closed(now)
            try:
                task = until_not_overtaken(out, partial(planner.task, waiting[index], day))
            except IndexctlError as error:
                yield finish(IndexRun(index, day).fail(error))
                continue
            hold = _tightest([holds[parent] for parent in parents[index] if parent in holds])
            tasks[index] = replace(task, parents_hold=hold, children=children.get(index, ()))
            shared = task.extent | (shared or task.extent)
        for worked in executor.map(work, [replace(task, shared=shared) for task in tasks.values()]):
            result, changes, hold = worked.result, worked.changes, worked.hold
            published = tasks.pop(result.index).published
            try:
                publish(published, changes, intent)
            except IndexctlError as error:
                result, changes, hold = IndexRun(result.index, result.asof).fail(error), Changes(), None
            if result.exit_code and not changes and attempts[result.index] < ATTEMPTS and published.is_overtaken():
                continue
            yield finish(result, hold)


def _tightest(holds: Sequence[Hold]) -> Hold | None:
    if not holds:
        return None
    first = min(holds, key=lambda hold: hold.levels_to)
    return first._replace(reviews_before=min(hold.reviews_before for hold in holds))

"""indexctl run: all that is due, for cron."""

import json
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import asdict
from datetime import UTC, date, datetime
from itertools import chain
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from indexctl.cli import options, process, summaries, terminal
from indexctl.errors import describe_failure
from indexctl.words import plural

if TYPE_CHECKING:
    from indexctl.workflow.run_task import IndexRun


def command(
    asof: Annotated[
        date | None,
        options.day_option("--asof", "Work up to this day; by default the last trading day that has closed."),
    ] = None,
    indexes: options.Indexes = None,
    data: options.Data = options.DEFAULT_DATA,
    out: options.Out = options.DEFAULT_OUT,
    launch: Annotated[bool, typer.Option("--launch", help="Launch an index that has no review yet.")] = False,
    proxies: options.Proxies = False,
    jobs: options.Jobs = 1,
    scheduler: options.Scheduler = None,
    quiet: Annotated[bool, typer.Option("--quiet", help="Print failures and alerts only.")] = False,
    strict: Annotated[
        bool, typer.Option("--strict", help="Let an alert hold a review or day back, or fail the run.")
    ] = False,
    log_file: Annotated[Path | None, typer.Option("--log-file", metavar="FILE", help="Append JSON lines here.")] = None,
    as_json: options.Json = False,
) -> None:
    """Do all that is due: missed reviews, final shares, levels and daily files."""
    from indexctl.workflow.executors import executor

    results = []
    with (
        _logging(log_file) as log,
        executor(jobs, scheduler, tune=process.tune, preload="indexctl.workflow.run") as workers,
    ):
        from indexctl.workflow.run import Workspace, orphan_result, read_workspace, run_due

        log("started", asof=asof)
        names, orphans, warnings = Workspace(indexes, [], []) if indexes else read_workspace(out, data)
        for warning in warnings:
            log("warning", message=warning)
        summaries.warnings([] if quiet else warnings, "the log")
        due = run_due(names, asof, data, out, workers, launch=launch, proxies=proxies, strict=strict)
        for result in chain((orphan_result(index, out, strict) for index in orphans), due):
            results.append(result)
            log("index", **vars(result))
            if not quiet and not as_json:
                _report(result)
            for alert in result.alerts:
                terminal.alert(f"{result.index}: {alert}")
            if result.error:
                terminal.fail(f"{result.index}: {result.error}")
        code = max((result.exit_code for result in results), default=0)
        failed = sorted(result.index for result in results if result.exit_code)
        log("finished", exit_code=code, failed=failed)
    if as_json:
        described = [asdict(result) for result in sorted(results, key=lambda result: result.index)]
        terminal.print_json({"exit_code": code, "failed": failed, "indexes": described})
    raise typer.Exit(code)


def _report(result: "IndexRun") -> None:
    done = [f"review of {each['reference_date']} {each['outcome']} ({each['status']})" for each in result.reviews]
    if result.level_days:
        done.append(f"{plural(len(result.level_days), 'day')} of levels, to {result.level_days[-1]}")
    if result.retired:
        terminal.say(f"{result.index}: retired")
    elif done or (result.asof and not result.error):
        terminal.say(f"{result.index}: {'; '.join(done) or f'nothing due up to {result.asof}'}")
    summaries.provenance(result.proxies if done else [])
    summaries.warnings([f"{result.index}: {warning}" for warning in result.warnings], "--json or --log-file")


@contextmanager
def _logging(path: Path | None) -> Iterator[Callable[..., None]]:
    def log(event: str, **facts: Any) -> None:
        if path:
            entry = {"time": datetime.now(UTC).isoformat(timespec="seconds"), "event": event, **facts}
            path.parent.mkdir(parents=True, exist_ok=True)
            with path.open("a", encoding="utf-8") as file:
                file.write(json.dumps(entry, default=str) + "\n")

    try:
        yield log
    except Exception as error:
        code, message = describe_failure(error)
        log("finished", exit_code=code, error=message)
        raise

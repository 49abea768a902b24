"""indexctl verify: recompute golden outputs and compare."""

from pathlib import Path
from typing import Annotated

import typer

from indexctl.cli import options, terminal
from indexctl.cli.diff import in_words
from indexctl.errors import UsageError


def command(
    golden: Annotated[Path, typer.Option("--golden", metavar="DIR", help="An output folder to hold the code to.")],
    indexes: options.Indexes = None,
    data: options.Data = options.DEFAULT_DATA,
    tolerance: options.Tolerance = 1e-9,
    update: Annotated[bool, typer.Option("--update", help="Rewrite the golden outputs that differ.")] = False,
    junit: Annotated[Path | None, typer.Option("--junit", metavar="FILE", help="Write JUnit XML here.")] = None,
    summary: Annotated[Path | None, typer.Option("--summary", metavar="FILE", help="Append Markdown here.")] = None,
    jobs: options.Jobs = 1,
    scheduler: options.Scheduler = None,
    reason: options.Reason = "",
    by: options.By = "",
    as_json: options.Json = False,
) -> None:
    """Recompute every review and level in a golden folder; exit 1 if any differs."""
    from indexctl.publish.intent import Intent
    from indexctl.reports import ci_summaries
    from indexctl.workflow.executors import executor
    from indexctl.workflow.verify import verify

    intent = Intent(reason=reason or "verify --update", by=by) if update else None
    if reason and not update:
        raise UsageError("--reason goes with --update. Add that, or leave it out.")
    with executor(jobs, scheduler) as workers:
        results = verify(golden, indexes or [], data, workers, tolerance, intent)
    cases = [ci_summaries.Case(each.index, "recompute", each.error, is_error=True) for each in results if each.error]
    cases += [
        ci_summaries.Case(result.index, each.subject.partition("/")[2], in_words(each, 10) if each.differences else "")
        for result in results
        for each in result.comparisons
    ]
    if junit:
        junit.parent.mkdir(parents=True, exist_ok=True)
        junit.write_bytes(ci_summaries.junit(cases))
    if summary:
        summary.parent.mkdir(parents=True, exist_ok=True)
        used = summary.stat().st_size if summary.is_file() else 0
        with summary.open("ab") as file:
            file.write((b"\n\n" if used else b"") + ci_summaries.markdown(cases, used))
    differing = [case for case in cases if case.problem and not case.is_error]
    code = max(result.exit_code for result in results)
    if differing and not update:
        code = max(code, 1)
    for case in cases:
        if case.is_error:
            terminal.fail(f"{case.index}: {case.problem}")
        elif case.problem and not as_json:
            terminal.say(f"{case.index}/{case.name}: {case.problem}")
    if as_json:
        compared = [each.as_json() for result in results for each in result.comparisons if each.differences]
        failed = {result.index: result.error for result in results if result.error}
        terminal.print_json({"exit_code": code, "checked": len(cases), "comparisons": compared, "failed": failed})
    elif differing:
        is_live = any(each.is_live and any(one.differences for one in each.comparisons) for each in results)
        if is_live and update:
            advice = "they are restated, with the old versions under superseded/ and a line in audit.jsonl"
        elif is_live:
            advice = f'this is a live folder, so if that is intended, run: indexctl restate --out {golden} --reason "…"'
        else:
            advice = "they are rewritten" if update else "if that is intended, rewrite them with --update"
        terminal.say(f"{len(differing)} of {len(cases)} golden outputs differ; {advice}.", bold=True)
    elif not code:
        terminal.say(f"All {len(cases)} golden outputs match.")
    raise typer.Exit(code)

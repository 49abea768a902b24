"""indexctl withdraw: take back a review."""

from dataclasses import asdict
from datetime import date
from typing import Annotated

import typer

from indexctl.cli import options, terminal


def command(
    index: options.Index,
    reason: options.RequiredReason,
    asof: Annotated[
        date | None, options.day_option("--asof", "Take back the latest review up to this day; by default, the latest.")
    ] = None,
    off_cycle: Annotated[bool, typer.Option("--off-cycle", help="Look only at special rebalances.")] = False,
    out: options.Out = options.DEFAULT_OUT,
    dry_run: options.DryRun = False,
    by: options.By = "",
    as_json: options.Json = False,
) -> None:
    """Take back a review that is held, mistaken or not yet effective. Its files are kept."""
    from indexctl.publish.intent import Intent
    from indexctl.workflow.withdraw import withdraw

    options.require_reason(reason, "A withdrawal")
    done = withdraw(index, asof, off_cycle, out, Intent(reason=reason, by=by), dry_run)
    if as_json:
        terminal.print_json(asdict(done))
        return
    verb = "Would withdraw" if dry_run else "Withdrew"
    terminal.say(f"{verb} the review of {done.review}, keeping it in {done.kept_in}")
    for note in done.notes:
        terminal.say(note)

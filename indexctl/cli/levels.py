"""indexctl levels: daily levels of the published reviews."""

from typing import Annotated

import typer

from indexctl.cli import options, summaries, terminal
from indexctl.errors import UsageError
from indexctl.words import plural


def command(
    index: options.Index,
    asof: options.AsOf,
    data: options.Data = options.DEFAULT_DATA,
    out: options.Out = options.DEFAULT_OUT,
    proxies: Annotated[
        bool, typer.Option("--proxies", help="Levels need no licensed input; a review that --accept must make may.")
    ] = False,
    dry_run: options.DryRun = False,
    restate: options.Restate = False,
    accept: Annotated[bool, typer.Option("--accept", help="Publish the first day that is held back.")] = False,
    keep: Annotated[
        bool, typer.Option("--keep", help="After a correction, leave what is published and go on.")
    ] = False,
    reason: options.Reason = "",
    by: options.By = "",
    as_json: options.Json = False,
) -> None:
    """Calculate and publish daily levels, and each day's holdings, from the published reviews."""
    from indexctl.publish.compare import summary
    from indexctl.publish.intent import Intent
    from indexctl.workflow.levels import publish_levels
    from indexctl.workflow.requests import require_reason

    require_reason(reason, restate=restate, accept=accept, keep=keep)
    if restate and keep:
        raise UsageError("--restate replaces what is published, and --keep leaves it. Give one of them.")
    intent, result = Intent(restate=restate, accept_day=accept, keep=keep, reason=reason, by=by), None
    if accept:
        from indexctl.workflow.run_task import accept_with_reviews

        result = accept_with_reviews(index, asof, data, out, intent, proxies, dry_run)
    methodology, done = result or publish_levels(index, asof, data, out, intent, dry_run)
    path, final, warnings = out / methodology.index / "levels.csv", done.last, [*done.alerts, *done.warnings]
    restated = done.settled.correction.differences if done.settled.outcome == "restated" else ()
    if as_json:
        counts = {"new_days": len(done.new_days), "restated_days": len(restated)}
        terminal.print_json({"index": methodology.index, "path": path, "last": final, **counts, "warnings": warnings})
        return
    terminal.say(methodology.latest.spec.name, bold=True)
    if final is None:
        terminal.say(f"No levels yet: the index starts after {asof}, on its first effective date or its base date.")
        return
    terminal.say("{date}: price {price_return:,.4f}, total {total_return:,.4f}, net {net_return:,.4f}".format(**final))
    if restated:
        terminal.say(f"Restated {summary(restated, 5)}")
    added = f"{'Would add' if dry_run else 'Added'} {plural(len(done.new_days), 'day')} to {path}"
    terminal.say(added if done.new_days else f"No day to add to {path}")
    summaries.warnings(warnings, "--json")

"""indexctl levels: daily levels of the published reviews."""

from typing import Annotated

import typer

from indexctl.cli import options, summaries, terminal
from indexctl.words import plural


def command(
    index: options.Index,
    asof: options.AsOf,
    data: options.Data = options.DEFAULT_DATA,
    out: options.Out = options.DEFAULT_OUT,
    proxies: Annotated[bool, typer.Option("--proxies", help="Has no effect: levels need no licensed input.")] = False,
    dry_run: options.DryRun = False,
    restate: options.Restate = False,
    reason: options.Reason = "",
    as_json: options.Json = False,
) -> None:
    """Calculate and publish daily levels, and each day's holdings, from the published reviews."""
    from indexctl.publish.compare import summary
    from indexctl.publish.policy import Intent
    from indexctl.workflow.levels import publish_levels
    from indexctl.workflow.requests import require_reason

    require_reason(reason, restate=restate)
    methodology, done = publish_levels(index, asof, data, out, Intent(restate=restate, reason=reason), dry_run)
    path = out / methodology.index / "levels.csv"
    final = done.last
    if as_json:
        counts = {"new_days": len(done.new_days), "restated_days": len(done.restated)}
        terminal.print_json(
            {"index": methodology.index, "path": path, "last": final, **counts, "warnings": done.warnings}
        )
        return
    terminal.say(methodology.latest.spec.name, bold=True)
    if final is None:
        terminal.say(f"No levels yet: the index starts after {asof}, on its first effective date or its base date.")
        return
    terminal.say("{date}: price {price_return:,.4f}, total {total_return:,.4f}, net {net_return:,.4f}".format(**final))
    if done.restated:
        terminal.say(f"Restated {summary(done.restated, 5)}")
    added = f"{'Would add' if dry_run else 'Added'} {plural(len(done.new_days), 'day')} to {path}"
    terminal.say(added if done.new_days else f"No day to add to {path}")
    summaries.warnings(done.warnings, "--json")

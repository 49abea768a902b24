"""indexctl retire: end an index."""

from indexctl.cli import options, terminal


def command(
    index: options.Index,
    reason: options.RequiredReason,
    out: options.Out = options.DEFAULT_OUT,
    by: options.By = "",
    as_json: options.Json = False,
) -> None:
    """End an index: its files stay, and `run` passes over it."""
    from indexctl.publish.intent import Intent
    from indexctl.workflow.withdraw import retire

    options.require_reason(reason, "A retirement")
    published = retire(index, out, Intent(reason=reason, by=by))
    if as_json:
        terminal.print_json({"index": published.path.name, "path": published.path, "last_date": published.last_day})
        return
    last = f", with its last level on {published.last_day}" if published.last_day else ""
    terminal.say(f"Retired {published.path.name}{last}. Its files stay in {published.path}")

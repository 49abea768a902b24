"""indexctl restate: replace all that corrected data have made stale."""

from dataclasses import asdict
from typing import TYPE_CHECKING, Any

from indexctl.cli import options, summaries, terminal
from indexctl.words import fixed_percent, listed, plural

if TYPE_CHECKING:
    from indexctl.workflow.restate import Restated, ReviewEffect


def command(
    reason: options.Reason = "",
    indexes: options.Indexes = None,
    data: options.Data = options.DEFAULT_DATA,
    out: options.Out = options.DEFAULT_OUT,
    dry_run: options.DryRun = False,
    by: options.By = "",
    as_json: options.Json = False,
) -> None:
    """Recompute what is published, and replace the reviews, children and levels that are stale."""
    from indexctl.publish.intent import Intent
    from indexctl.workflow.restate import restate

    if not dry_run:
        options.require_reason(reason, "A restatement")
    show = (lambda result: None) if as_json else _show
    results = restate(indexes or [], data, out, Intent(reason=reason, by=by), dry_run, show)
    changed = [result for result in results if result.is_changed]
    if as_json:
        terminal.print_json({"dry_run": dry_run, "indexes": [_described(result) for result in changed]})
    elif not changed:
        terminal.say(f"Nothing is stale in {plural(len(results), 'index', 'indexes')}.")
    elif dry_run:
        terminal.say("Dry run: nothing was written.")
    else:
        terminal.say(f"Restated {listed(result.index for result in changed)}. The old versions are under superseded/.")


def _described(result: "Restated") -> dict[str, Any]:
    levels = None
    if correction := result.levels:
        levels = {"from": correction.first, "days": len(correction.differences), "largest_bp": correction.size * 10_000}
    reviews = [asdict(each) for each in result.reviews]
    return {
        "index": result.index,
        "reviews": reviews,
        "levels": levels,
        "rebuilt": result.rebuilt,
        "warnings": result.warnings,
    }


def _show(result: "Restated") -> None:
    if result.is_changed:
        terminal.say(result.index, bold=True)
    for effect in result.reviews:
        terminal.paragraph(f"Review of {effect.review}: {_in_words(effect)}")
    if correction := result.levels:
        days = plural(len(correction.differences), "day")
        terminal.paragraph(f"Levels: {days} from {correction.first}, by at most {correction.size * 10_000:.4g} bp")
        for difference in dict.fromkeys([correction.differences[0], correction.differences[-1]]):
            terminal.paragraph(str(difference), indent="    ")
    if result.rebuilt:
        terminal.paragraph(f"Missing or damaged, and made again: {listed(result.rebuilt)}")
    summaries.warnings([f"{result.index}: {warning}" for warning in result.warnings], "--json")


def _in_words(effect: "ReviewEffect") -> str:
    parts = [
        f"{verb} {listed(names)}" for verb, names in (("adds", effect.added), ("removes", effect.removed)) if names
    ]
    if effect.largest_moves_bp:
        moves = ", ".join(f"{ticker} {move:+,.2f}" for ticker, move in effect.largest_moves_bp.items())
        parts.append(f"moves {effect.moved_bp:,.2f} bp of weight ({moves})")
    else:
        parts.append("the same weights")
    old, new = effect.turnover
    if old is not None and new is not None and old != new:
        parts.append(f"turnover {fixed_percent(old)} → {fixed_percent(new)}")
    return "; ".join(parts)

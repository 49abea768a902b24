"""indexctl explain: why a security is in or out."""

from typing import Annotated

import typer

from indexctl.cli import options, summaries, terminal
from indexctl.words import percent


def command(
    security: Annotated[str, typer.Argument(metavar="TICKER_OR_ID", help="The ticker as of the review, or the id.")],
    index: options.Index,
    asof: options.AsOf,
    data: options.Data = options.DEFAULT_DATA,
    out: options.Out = options.DEFAULT_OUT,
    previous: options.Previous = None,
    proxies: options.Proxies = False,
    off_cycle: options.OffCycle = False,
    as_json: options.Json = False,
) -> None:
    """Say, step by step, why a security is in or out of a review."""
    from indexctl.calculation.maintenance import CAUSES
    from indexctl.workflow.explain import explain
    from indexctl.workflow.requests import Request

    told = explain(Request(index, asof, data, out, previous, proxies, off_cycle, dry_run=True), security)
    described = told.manifest
    steps = [{"step": each.step, "outcome": each.outcome.label, "detail": each.words} for each in told.lines]
    if as_json:
        facts = {name: getattr(told, name) for name in ("id", "ticker", "name", "weight", "verdict", "overrides")}
        review = {name: described[name] for name in ("index", "reference_date", "proxies")}
        facts["maintenance"] = told.maintenance
        terminal.print_json(
            {**review, "published": told.is_published, "selected": told.weight is not None, **facts, "steps": steps}
        )
        return
    heading = " ".join(dict.fromkeys(filter(None, [told.ticker, told.name])))
    if told.id != told.ticker:
        heading += f" ({told.id})"
    terminal.say(heading, bold=True)
    source = "as published" if told.is_published else "not published, so computed now"
    terminal.say(f"{described['name']}, review of {described['reference_date']} ({source})")
    summaries.provenance(described["proxies"], described["fictional_data"])
    terminal.say()
    for each in told.lines:
        terminal.say(f"{'✗' if each.is_out else '✓'} {each.step}", colour="red" if each.is_out else "green")
        terminal.say(f"    {each.words}")
    for override in told.overrides:
        price = f" at {override['value']:g}" if override["value"] is not None else ""
        terminal.say(f"! Committee: {override['action']} on {override['date']}{price}: {override['reason']}")
    ending = told.verdict if told.weight is None else f"in, with a weight of {percent(told.weight, 4)}"
    terminal.say(f"\n{told.ticker} is {ending}.", bold=True)
    if told.id in described.get("reserves", ()):
        terminal.say(f"It is reserve number {described['reserves'].index(told.id) + 1}.")
    for change in told.maintenance:
        shares = f"{change['shares_before']:,.2f} → {change['shares_after']:,.2f} index shares"
        terminal.say(f"After the close of {change['date']} {CAUSES[change['cause']]} ({shares}).", bold=True)
    removals = [each["date"] for each in told.overrides if each["action"] == "remove"]
    if told.weight is not None and removals and removals[-1] > described["reference_date"]:
        terminal.say(f"The committee has removed it since, on {removals[-1]}.", bold=True)

"""indexctl check: faults in methodologies and data."""

from collections import Counter
from datetime import date
from typing import Annotated

import typer

from indexctl.cli import options, terminal
from indexctl.words import fixed_percent, listed, plural

_FIRST_SCREEN, _OF_A_KIND = 8, 2


def command(
    indexes: options.Indexes = None,
    data: options.Data = options.DEFAULT_DATA,
    asof: Annotated[date | None, options.day_option("--asof", "Ignore rows dated after this day.")] = None,
    proxies: options.Proxies = False,
    show_all: Annotated[bool, typer.Option("--all", help="Print every finding, not just the most harmful.")] = False,
    as_json: options.Json = False,
) -> None:
    """Check the methodologies in ./configs and the data together; exit 1 on any finding."""
    from indexctl.workflow.check import check

    done = check(indexes or [], data, asof, proxies)
    findings = done.findings
    if as_json:
        described = [{name: value for name, value in vars(each).items() if name != "harm"} for each in findings]
        terminal.print_json({"findings": described, "coverage": [vars(each) for each in done.coverage]})
        raise typer.Exit(int(bool(findings)))

    levels, kinds = Counter(each.level for each in findings), Counter(each.kind for each in findings)
    subject = f"{data} ({done.universe:,} securities on {done.last})" if done.last else data
    against = f" and {plural(len(done.indexes), 'methodology', 'methodologies')}" * bool(done.indexes)
    terminal.say(
        f"{subject}{against}: {plural(levels['error'], 'error')}, {plural(levels['warning'], 'warning')}.", bold=True
    )
    if kinds:
        terminal.paragraph(", ".join(f"{kind} {count:,}" for kind, count in kinds.most_common()), indent="")
        terminal.say("\nMost harmful first:")
    shown: Counter[str] = Counter()
    for each in findings:
        # The first screen has room for every sort of fault only if no one sort fills it.
        crowded = shown.total() >= _FIRST_SCREEN or (shown[each.kind] >= _OF_A_KIND and len(findings) > _FIRST_SCREEN)
        if (
            show_all
            or not crowded
            or (each.level == "error" and shown.total() < 3 * _FIRST_SCREEN and shown[each.kind] < _FIRST_SCREEN)
        ):
            shown[each.kind] += 1
            terminal.say(
                f"{each.level}: {each.kind}" + f" at {each.where}" * bool(each.where),
                colour="red" if each.level == "error" else "yellow",
            )
            terminal.paragraph(each.message)
    if shown.total() < len(findings):
        terminal.say(f"… and {len(findings) - shown.total():,} more; see them with --all or --json.")
    if done.coverage:
        terminal.say()
        rows = [(each.column, fixed_percent(each.share, 1), listed(each.indexes, 2)) for each in done.coverage]
        terminal.table(("Needed column", "Coverage", "Used by"), rows, right=["Coverage"])
    raise typer.Exit(int(bool(findings)))

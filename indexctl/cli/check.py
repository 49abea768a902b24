"""indexctl check: faults in methodologies and data."""

from collections import Counter
from datetime import date
from typing import TYPE_CHECKING, Annotated

import typer

from indexctl.cli import options, terminal
from indexctl.words import fixed_percent, listed, plural

if TYPE_CHECKING:
    from indexctl.quality.tables import Finding

_FIRST_SCREEN, _OF_A_KIND = 8, 3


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
    shown = findings if show_all else _first_screen(findings)
    for each in shown:
        place = f" at {each.where}" * bool(each.where)
        terminal.say(f"{each.level}: {each.kind}{place}", colour="red" if each.level == "error" else "yellow")
        terminal.paragraph(each.message)
    if len(shown) < len(findings):
        terminal.say(f"… and {len(findings) - len(shown):,} more; see them with --all or --json.")
    if coverage := done.coverage[: None if show_all else _FIRST_SCREEN]:
        terminal.say()
        rows = [(each.column, fixed_percent(each.share, 1), listed(each.indexes, 2)) for each in coverage]
        terminal.table(("Needed column", "Coverage", "Used by"), rows, right=["Coverage"])
        if rest := done.coverage[len(coverage) :]:
            terminal.say(f"… and {len(rest)} more, at {fixed_percent(rest[0].share, 1)} or better.")
    raise typer.Exit(int(bool(findings)))


def _first_screen(findings: list["Finding"]) -> list["Finding"]:
    """Errors, then the worst warnings, with no one kind crowding out the others."""
    shown: list[Finding] = []
    for each in findings:
        room, of_a_kind = (3 * _FIRST_SCREEN, _FIRST_SCREEN) if each.level == "error" else (_FIRST_SCREEN, _OF_A_KIND)
        alike = sum(other.kind == each.kind for other in shown)
        if len(shown) < room and (alike < of_a_kind or len(findings) <= room):
            shown.append(each)
    return shown

"""indexctl check: errors and warnings in methodologies and data."""

from collections import Counter
from datetime import date
from typing import TYPE_CHECKING, Annotated

import typer

from indexctl.cli import options, terminal
from indexctl.words import fixed_percent, listed, plural

if TYPE_CHECKING:
    from indexctl.quality.tables import Finding
    from indexctl.workflow.check import Checked, Coverage

_MOST_ERRORS, _MOST_ERRORS_OF_A_KIND = 24, 8
_MOST_WARNINGS, _MOST_WARNINGS_OF_A_KIND = 8, 3
_MOST_COLUMNS = 8


def command(
    indexes: options.Indexes = None,
    data: options.Data = options.DEFAULT_DATA,
    asof: Annotated[date | None, options.day_option("--asof", "Ignore rows dated after this day.")] = None,
    proxies: options.Proxies = False,
    show_all: Annotated[bool, typer.Option("--all", help="Print every finding, not just the most harmful.")] = False,
    as_json: options.Json = False,
) -> None:
    """Check the methodologies in ./configs and the data together; exit 1 on any finding but an idle key."""
    from indexctl.workflow.check import check

    done = check(indexes or [], data, asof, proxies)
    findings = done.findings
    if as_json:
        described = [{name: value for name, value in vars(each).items() if name != "harm"} for each in findings]
        terminal.print_json({"findings": described, "coverage": [vars(each) for each in done.coverage]})
    else:
        _show_counts(done, data)
        _show_findings(findings, show_all)
        _show_coverage(done.coverage, show_all)
    raise typer.Exit(0 if done.passed else 1)


def _show_counts(done: "Checked", data: str) -> None:
    levels = Counter(each.level for each in done.findings)
    kinds = Counter(each.kind for each in done.findings)
    subject = data
    if done.last:
        subject += f" ({done.universe:,} securities on {done.last})"
    if done.indexes:
        subject += f" and {plural(len(done.indexes), 'methodology', 'methodologies')}"
    terminal.say(f"{subject}: {plural(levels['error'], 'error')}, {plural(levels['warning'], 'warning')}.", bold=True)
    if kinds:
        terminal.paragraph(", ".join(f"{kind} {count:,}" for kind, count in kinds.most_common()), indent="")


def _show_findings(findings: list["Finding"], show_all: bool) -> None:
    if not findings:
        return
    terminal.say("\nMost harmful first:")
    shown = findings if show_all else _first_screen(findings)
    for each in shown:
        heading = f"{each.level}: {each.kind}"
        if each.where:
            heading += f" at {each.where}"
        terminal.say(heading, colour="red" if each.level == "error" else "yellow")
        terminal.paragraph(each.message)
    if len(shown) < len(findings):
        terminal.say(f"… and {len(findings) - len(shown):,} more; see them with --all or --json.")


def _show_coverage(coverage: list["Coverage"], show_all: bool) -> None:
    if not coverage:
        return
    shown = coverage if show_all else coverage[:_MOST_COLUMNS]
    terminal.say()
    rows = [(each.column, fixed_percent(each.share, 1), listed(each.indexes, 2)) for each in shown]
    terminal.table(("Needed column", "Coverage", "Used by"), rows, right=["Coverage"])
    if rest := coverage[len(shown) :]:
        terminal.say(f"… and {len(rest)} more, at {fixed_percent(rest[0].share, 1)} or better.")


def _first_screen(findings: list["Finding"]) -> list["Finding"]:
    """Errors, then the worst warnings, with no one kind crowding out the others."""
    shown: list[Finding] = []
    for each in findings:
        if each.level == "error":
            room, of_a_kind = _MOST_ERRORS, _MOST_ERRORS_OF_A_KIND
        else:
            room, of_a_kind = _MOST_WARNINGS, _MOST_WARNINGS_OF_A_KIND
        alike = sum(other.kind == each.kind for other in shown)
        if len(shown) < room and (alike < of_a_kind or len(findings) <= room):
            shown.append(each)
    return shown

"""indexctl diff: what differs between two outputs, and why."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from indexctl.cli import options, terminal
from indexctl.words import listed

if TYPE_CHECKING:
    from indexctl.workflow.diff import Comparison

_SIDE = "A review, an index's folder, an output folder, or a file of weights or levels."


def command(
    a: Annotated[Path, typer.Argument(metavar="A", help=_SIDE)],
    b: Annotated[Path, typer.Argument(metavar="B", help="The same, to compare with.")],
    tolerance: options.Tolerance = 1e-9,
    as_json: options.Json = False,
) -> None:
    """Compare weights and levels; exit 1 if they differ."""
    from indexctl.workflow.diff import compare

    comparisons = compare(a, b, tolerance)
    differing = [each for each in comparisons if each.differences]
    notes = [note for each in comparisons for note in each.notes]
    if as_json:
        terminal.print_json(
            {"same": not differing, "comparisons": [each.as_json() for each in differing], "notes": notes}
        )
    else:
        for note in notes:
            terminal.say(note)
        for each in differing:
            terminal.say(f"{each.subject}: {in_words(each, 40 if len(differing) == 1 else 10)}")
        if not differing:
            terminal.say(f"No difference beyond {tolerance:g} ({len(comparisons)} compared).")
    raise typer.Exit(1 if differing else 0)


def in_words(comparison: "Comparison", most: int) -> str:
    from indexctl.publish.compare import summary

    counts, _, lines = summary(comparison.differences, most).partition("\n")
    if comparison.causes:
        return f"{counts}\n  Why: {listed(comparison.causes)}.\n{lines}"
    return f"{counts}\n{lines}"

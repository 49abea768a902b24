"""indexctl init: a new workspace."""

import shlex
from pathlib import Path
from typing import Annotated

import typer

from indexctl.cli import options, terminal


def command(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="The workspace to start.")],
    as_json: options.Json = False,
) -> None:
    """Start a workspace with a commented methodology, and a JSON Schema for editors."""
    from indexctl.workflow.starters import write_workspace

    written = write_workspace(folder)
    if as_json:
        terminal.print_json({"written": [path for path in written if written[path]]})
        return
    for path, is_new in written.items():
        terminal.say(f"{'Wrote' if is_new else 'Kept your'} {path}")
    terminal.say(f"\nNext:\n  cd {shlex.quote(str(folder))}")
    terminal.say("  indexctl sample data    # or bring your own with: indexctl import")
    terminal.say("  indexctl rebalance --index my-index --asof 2024-03-29")

"""indexctl sample: a fictional market."""

from pathlib import Path
from typing import Annotated

import typer

from indexctl.cli import options, terminal


def command(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="Where to write it.")],
    seed: Annotated[int, typer.Option("--seed", min=0, metavar="N", help="Another seed gives another market.")] = 1,
    as_json: options.Json = False,
) -> None:
    """Write a made-up market that runs every shipped index."""
    from indexctl.sample.companies import COUNT
    from indexctl.sample.history import FIRST, LAST
    from indexctl.workflow.starters import write_sample

    rows = write_sample(folder, seed)
    if as_json:
        terminal.print_json({"path": folder, "from": FIRST, "to": LAST, "rows": rows})
        return
    terminal.say(f"Wrote a fictional market to {folder}: {COUNT:,} securities, {FIRST} to {LAST}.")
    terminal.say("See the indexes that it can run with: indexctl list")

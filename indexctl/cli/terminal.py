"""Printing. Results go to stdout and messages to stderr; users' text is never read as markup or control codes."""

import json
import sys
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from contextlib import contextmanager

import typer

from indexctl.words import inert as inert


def say(text: str = "", *, bold: bool = False, colour: str | None = None) -> None:
    typer.secho(inert(text), bold=bold or None, fg=colour)


def note(text: str) -> None:
    typer.secho(inert(text), err=True)


def warn(text: str) -> None:
    typer.secho(f"Warning: {inert(text)}", err=True, fg="yellow")


def alert(text: str) -> None:
    typer.secho(f"Alert: {inert(text)}", err=True, fg="yellow", bold=True)


def fail(text: str) -> None:
    typer.secho(f"Error: {inert(text)}", err=True, fg="red")


def paragraph(text: str, indent: str = "  ") -> None:
    """Print indented text, wrapped to a terminal's width."""
    import shutil
    import textwrap

    width = shutil.get_terminal_size().columns if sys.stdout.isatty() else sys.maxsize
    for line in inert(text).splitlines():
        say(textwrap.fill(line, width, initial_indent=indent, subsequent_indent=indent * 2, break_on_hyphens=False))


def print_json(result: object) -> None:
    # JSON has no NaN or infinity, so they become null.
    print(json.dumps(json.loads(json.dumps(result, default=str), parse_constant=lambda _: None), indent=2))


def table(header: Sequence[str], rows: Iterable[Sequence[object]], *, right: Collection[str] = ()) -> None:
    """Print a table, with the columns named in `right` aligned right. Off a terminal no line is wrapped."""
    cells = [[inert(cell).replace("\n", " ") for cell in row] for row in rows]
    if not sys.stdout.isatty():
        lines = [list(header), *cells] if any(header) else cells
        widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
        for line in lines:
            padded = zip(line, widths, header, strict=True)
            print("  ".join(c.rjust(w) if name in right else c.ljust(w) for c, w, name in padded).rstrip())
        return

    from rich import box
    from rich.console import Console
    from rich.table import Table

    drawn = Table(box=box.SIMPLE_HEAD, show_header=any(header), show_edge=False, pad_edge=False)
    for name in header:
        drawn.add_column(inert(name), justify="right" if name in right else "left", overflow="fold")
    for row in cells:
        drawn.add_row(*row)
    Console(markup=False, emoji=False, highlight=False).print(drawn)


@contextmanager
def progress(label: str) -> Iterator[Callable[[int, int], None]]:
    """Yield a function of (done, total) that draws a progress bar if stderr is a terminal."""
    if not sys.stderr.isatty():
        yield lambda done, total: None
        return

    from rich.console import Console
    from rich.progress import Progress

    with Progress(console=Console(stderr=True), transient=True) as bar:
        task = bar.add_task(label, total=None)
        yield lambda done, total: bar.update(task, completed=done, total=total)

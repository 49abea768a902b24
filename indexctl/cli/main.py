"""The entry point: finds the command, runs it, and turns a failure into a message and an exit code."""

import sys
from collections.abc import Sequence
from importlib import import_module
from typing import Annotated

import typer

from indexctl.cli import process, streams, terminal
from indexctl.cli.commands import COMMANDS, JOBS
from indexctl.errors import describe_failure
from indexctl.version import __version__


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"indexctl {__version__}")
        raise typer.Exit


def _root(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Print the version.")
    ] = False,
    debug: Annotated[bool, typer.Option("--debug", help="Show a traceback on failure.")] = False,
) -> None:
    """Rules-based equity indexes: reviews, levels and reports from a TOML methodology and Parquet data."""


def build_app(names: Sequence[str] = COMMANDS) -> typer.Typer:
    app = typer.Typer(
        no_args_is_help=True, pretty_exceptions_enable=False, epilog="For an example: indexctl COMMAND --help"
    )
    app.callback()(_root)
    for job, examples in JOBS.items():
        for name, example in examples.items():
            if name in names:
                module = import_module(
                    f"indexctl.cli.{name}_" if name in ("import", "list") else f"indexctl.cli.{name}"
                )
                app.command(name, rich_help_panel=job, epilog=f"Example: {example}")(module.command)
    return app


def run(arguments: Sequence[str]) -> int:
    """Run one command line and return its exit code."""
    debug = "--debug" in arguments
    arguments = [argument for argument in arguments if argument != "--debug"]
    # Building only the command that was asked for keeps start-up short.
    app = build_app(arguments[:1] if arguments and arguments[0] in COMMANDS else COMMANDS)
    try:
        app(arguments, prog_name="indexctl")
    except SystemExit as stop:
        return int(stop.code or 0)
    except Exception as error:
        code, message = describe_failure(error)
        if debug:
            sys.excepthook(type(error), error, error.__traceback__)
        terminal.fail(message)
        if "--json" in arguments:
            terminal.print_json({"error": message, "exit_code": code})
        return code
    return 0


def main() -> None:
    process.tune()
    streams.harden()
    process.leave(run(sys.argv[1:]))

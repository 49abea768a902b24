"""The entry point: finds the command, runs it, and turns a failure into a message and an exit code."""

import gc
import os
import sys
from collections.abc import Sequence
from importlib import import_module
from typing import Annotated

import typer

from indexctl.cli import streams, terminal
from indexctl.cli.commands import COMMANDS, JOBS
from indexctl.errors import OutputError, describe_failure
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


def _keep_freed_memory() -> None:
    """glibc hands each large temporary array back to the system, and must then fault the next one in."""
    if sys.platform == "linux":
        import ctypes

        trim_threshold, mmap_threshold = -1, -3
        if mallopt := getattr(ctypes.CDLL(None), "mallopt", None):
            mallopt(mmap_threshold, 16 << 20)
            mallopt(trim_threshold, 128 << 20)


def main() -> None:
    # Start-up makes many objects and little garbage; BLAS threads and pydantic's plug-ins are never used.
    gc.set_threshold(400_000)
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    os.environ.setdefault("PYDANTIC_DISABLE_PLUGINS", "1")
    # Importing numpy sets these for a moment unless they are set already, and changing the environment while polars'
    # threads read it can crash the process.
    for name in ("OPENBLAS_MAIN_FREE", "GOTOBLAS_MAIN_FREE"):
        os.environ.setdefault(name, "1")
    sys.setswitchinterval(0.0005)  # threads that wait on polars must get the interpreter back quickly
    _keep_freed_memory()
    streams.harden()
    code = run(sys.argv[1:])
    if {"multiprocessing", "coverage"} & sys.modules.keys():  # these have work to do at exit
        sys.exit(code)
    # Taking the interpreter apart would add a tenth to a short command.
    try:
        sys.stdout.flush()
        sys.stderr.flush()
    except OSError:
        code = code or OutputError.exit_code
    os._exit(code)

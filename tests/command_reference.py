"""Prints docs/commands.md from the commands themselves."""

import typer

from indexctl.cli.commands import JOBS
from indexctl.cli.main import build_app


def commands():
    return typer.main.get_command(build_app()).commands


def flags(parameter):
    return [*parameter.opts, *parameter.secondary_opts] if parameter.param_type_name == "option" else []


def _row(parameter):
    value = "" if getattr(parameter, "is_flag", False) else parameter.metavar or "VALUE"
    notes = [parameter.help or ""]
    if parameter.required:
        notes.append("Required.")
    elif parameter.default not in (None, False, ""):
        notes.append(f"Default: `{parameter.default}`.")
    if parameter.envvar:
        notes.append(f"Also `{parameter.envvar}`.")
    usage = f"{', '.join(flags(parameter))} {value}".strip().replace("|", "\\|")
    return f"| `{usage}` | {' '.join(notes)} |"


def page():
    lines = [
        "# Commands",
        "",
        "Results go to stdout, and messages and progress to stderr. With `--json` a failure also prints `error` and",
        "`exit_code`. `--debug` adds a traceback. See the [exit codes](operations.md#runbook).",
        "",
        "`indexctl --install-completion` makes the Tab key complete commands, flags and index names in bash, zsh, fish",
        "and PowerShell. It edits the shell's start-up file; `--show-completion` prints the script instead.",
        "",
        "| Job | Commands |",
        "|---|---|",
    ]
    examples = {}
    for job, own in JOBS.items():
        lines.append(f"| {job} | {', '.join(f'[{name}](#indexctl-{name})' for name in own)} |")
        examples |= own
    for name, command in commands().items():
        lines += ["", f"## indexctl {name}", "", command.help, "", "```", examples[name], "```"]
        lines += ["", "| | |", "|---|---|", *map(_row, command.params)]
    return "\n".join(lines) + "\n"


if __name__ == "__main__":
    print(page(), end="")

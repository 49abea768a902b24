"""The flags that several commands share."""

import re
from datetime import date
from pathlib import Path
from typing import Annotated

import typer

from indexctl.errors import UsageError


def _day(text: str) -> date:
    try:
        day = date.fromisoformat(text)
    except ValueError:
        raise typer.BadParameter(f"'{text}' is not a date; write it as 2024-03-29.") from None
    if not 1900 <= day.year <= 2199:
        raise typer.BadParameter(f"{day} is outside the years 1900 to 2199.")
    return day


def day_option(flag: str, about: str) -> typer.models.OptionInfo:
    option: typer.models.OptionInfo = typer.Option(flag, parser=_day, metavar="DATE", help=about)
    return option


def index_names(incomplete: str) -> list[str]:
    """For shell completion. A name that a shell would take for more than a word is not offered."""
    from indexctl.methodology.source import available

    return sorted(name for name in available() if name.startswith(incomplete) and re.fullmatch(r"[\w.+-]+", name))


def index_option(flag: str, about: str, metavar: str = "NAME") -> typer.models.OptionInfo:
    option: typer.models.OptionInfo = typer.Option(flag, metavar=metavar, help=about, autocompletion=index_names)
    return option


def require_reason(reason: str, decision: str) -> None:
    if not reason.strip():
        raise UsageError(f'{decision} goes on the record, so it needs --reason "…".')


def one_index(argument: str | None, option: str | None) -> str:
    if (argument is None) == (option is None):
        raise typer.BadParameter("name one index, as an argument or with --index; see them with: indexctl list")
    return argument or option or ""


Index = Annotated[str, index_option("--index", "An index's name, or the path of its TOML file.")]
OptionalIndex = Annotated[str | None, index_option("--index", "The same as the argument.")]
IndexArgument = Annotated[
    str | None,
    typer.Argument(metavar="[INDEX]", help="An index's name, or its file's path.", autocompletion=index_names),
]
AsOf = Annotated[date, day_option("--asof", "Use nothing dated after this day.")]
Data = Annotated[
    str, typer.Option("--data", envvar="INDEXCTL_DATA", metavar="DIR", help="The data folder, or an s3:// address.")
]
Out = Annotated[Path, typer.Option("--out", envvar="INDEXCTL_OUT", metavar="DIR", help="The output folder.")]
Json = Annotated[bool, typer.Option("--json", help="Print the result as JSON.")]
Proxies = Annotated[bool, typer.Option("--proxies", help="Use the declared open proxies for inputs that are missing.")]
Previous = Annotated[
    Path | None,
    typer.Option("--previous", metavar="PATH", help="The previous review: its folder, or a file of ids and weights."),
]
OffCycle = Annotated[
    bool, typer.Option("--off-cycle", help="Make the last trading day up to --asof the reference date.")
]
Indexes = Annotated[list[str] | None, index_option("--index", "Only this index; may be given several times.")]
Tolerance = Annotated[
    float,
    typer.Option(
        "--tolerance", min=0, metavar="X", help="Ignore moves up to this: of a weight, or relative to a level."
    ),
]
DryRun = Annotated[bool, typer.Option("--dry-run", help="Show the result and write nothing.")]
Restate = Annotated[bool, typer.Option("--restate", help="Replace what is published; the old version is kept.")]
Reason = Annotated[str, typer.Option("--reason", metavar="TEXT", help="Why, for the record.", show_default=False)]
RequiredReason = Annotated[str, typer.Option("--reason", metavar="TEXT", help="Why, for the record.")]
By = Annotated[
    str,
    typer.Option("--by", metavar="NAME", help="Who decides, for the record; by default the login.", show_default=False),
]
Jobs = Annotated[int, typer.Option("--jobs", min=1, metavar="N", help="Work in this many local processes.")]
Scheduler = Annotated[str | None, typer.Option("--scheduler", metavar="ADDRESS", help="Work on this Dask cluster.")]

DEFAULT_DATA = "data"
DEFAULT_OUT = Path("out")

"""The flags that several commands share."""

from datetime import date
from pathlib import Path
from typing import Annotated

import typer


def _day(text: str) -> date:
    try:
        return date.fromisoformat(text)
    except ValueError:
        raise typer.BadParameter(f"'{text}' is not a date; write it as 2024-03-29.") from None


def day_option(flag: str, about: str) -> typer.models.OptionInfo:
    option: typer.models.OptionInfo = typer.Option(flag, parser=_day, metavar="DATE", help=about)
    return option


Index = Annotated[str, typer.Option("--index", metavar="NAME", help="An index's name, or the path of its TOML file.")]
AsOf = Annotated[date, day_option("--asof", "Use nothing dated after this day.")]
Data = Annotated[
    str, typer.Option("--data", envvar="INDEXCTL_DATA", metavar="DIR", help="The data folder, or an s3:// address.")
]
Out = Annotated[Path, typer.Option("--out", envvar="INDEXCTL_OUT", metavar="DIR", help="The output folder.")]
Json = Annotated[bool, typer.Option("--json", help="Print the result as JSON.")]
Proxies = Annotated[bool, typer.Option("--proxies", help="Use the declared open proxies for inputs that are missing.")]
DryRun = Annotated[bool, typer.Option("--dry-run", help="Show the result and write nothing.")]
Restate = Annotated[bool, typer.Option("--restate", help="Replace what is published; the old version is kept.")]
Reason = Annotated[str, typer.Option("--reason", metavar="TEXT", help="Why, for the record.", show_default=False)]
Jobs = Annotated[int, typer.Option("--jobs", min=1, metavar="N", help="Work in this many local processes.")]
Scheduler = Annotated[str | None, typer.Option("--scheduler", metavar="ADDRESS", help="Work on this Dask cluster.")]

DEFAULT_DATA = "data"
DEFAULT_OUT = Path("out")

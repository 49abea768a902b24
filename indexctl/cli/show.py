"""indexctl show: a methodology in plain words."""

from datetime import date
from typing import Annotated

from indexctl.cli import options, terminal


def command(
    name: options.IndexArgument = None,
    index: options.OptionalIndex = None,
    asof: Annotated[date | None, options.day_option("--asof", "Show the rules in force then, not the latest.")] = None,
    as_json: options.Json = False,
) -> None:
    """Describe a methodology in plain words."""
    from indexctl.methodology.describe import describe
    from indexctl.methodology.load import Loader

    methodology = Loader().load(options.one_index(name, index))
    rules = methodology.on(asof or date.max)
    amended = [str(version.start) for version in methodology.versions[1:]]
    if as_json:
        stated = rules.spec.model_dump(exclude_none=True, warnings=False)
        terminal.print_json(
            {
                "index": methodology.index,
                "path": methodology.path,
                "amended": amended,
                **stated,
                "warnings": methodology.warnings,
            }
        )
        return
    terminal.say(rules.spec.name, bold=True)
    terminal.say("\n".join(filter(None, [rules.spec.about, f"File: {methodology.path}"])))
    if amended:
        terminal.say(
            f"Amended from {', '.join(amended)}; these are the rules {f'on {asof}' if asof else 'as last amended'}."
        )
    for heading, lines in describe(rules):
        terminal.say(f"\n{heading}", bold=True)
        for line in lines:
            terminal.paragraph(line)
    for warning in methodology.warnings:
        terminal.warn(warning)

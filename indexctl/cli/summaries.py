"""What several commands say about a result."""

from collections.abc import Mapping, Sequence

from indexctl.cli import terminal
from indexctl.words import listed

_MOST_WARNINGS = 8


def provenance(proxies: Mapping[str, str] | Sequence[str], fictional: bool = False) -> None:
    if fictional:
        terminal.say("The data are made up: this is the fictional sample market.", colour="yellow")
    if proxies:
        text = f"PROXIES stand in for {listed(proxies)}: this is not the provider's index."
        terminal.say(text, bold=True, colour="yellow")


def warnings(found: Sequence[str], rest_in: str) -> None:
    for warning in found[:_MOST_WARNINGS]:
        terminal.warn(warning)
    if len(found) > _MOST_WARNINGS:
        terminal.note(f"… and {len(found) - _MOST_WARNINGS:,} more warnings; see {rest_in}.")

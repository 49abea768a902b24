"""What the person or job that publishes has asked for."""

from dataclasses import dataclass

from indexctl.publish.review_files import DATA_FILES, REPORTS

RESTATE, ACCEPT, KEEP = (f'--{flag} --reason "…"' for flag in ("restate", "accept", "keep"))


@dataclass(frozen=True)
class Intent:
    """The decisions that go with a command, with who made them and why. Without `by`, it is the login."""

    files: tuple[str, ...] = (*DATA_FILES, *REPORTS)
    restate: bool = False
    accept: bool = False  # a review that is held back
    accept_day: bool = False  # a day that is held back
    keep: bool = False
    reason: str = ""
    by: str = ""
    unattended: bool = False  # as under cron: no one reads a warning, and there is no command line to add a flag to
    strict: bool = False  # an alert holds a review or a day back


def restate_command(index: str) -> str:
    return f'indexctl restate --index {index} --reason "…"'

"""What every job starts from: a data folder, and methodologies bound to it."""

from collections.abc import Callable
from datetime import date
from pathlib import Path
from typing import TypeVar

from indexctl.errors import DataError, UsageError
from indexctl.market.folder import DataFolder
from indexctl.methodology.load import Loader
from indexctl.methodology.rules import Methodology
from indexctl.methodology.schedule import ReviewDates
from indexctl.publish.commit import OvertakenError, recover
from indexctl.publish.store import Published, read_published

T = TypeVar("T")
Progress = Callable[[int, int], None]


def open_index(index: str | Path, data: str | Path, proxies: bool) -> tuple[Methodology, DataFolder]:
    try:
        folder = DataFolder(data)
    except DataError:
        Loader().load(index)  # a wrong name or methodology is the nearer fault
        raise
    return Loader(folder, proxies).load(index), folder


def published_in(out: Path, index: str) -> Published:
    recover(out, index)
    return read_published(out, index)


def until_not_overtaken(job: Callable[[], T]) -> T:
    """Jobs work without the lock, so one that another run has overtaken starts again from what that published."""
    for _ in range(3):
        try:
            return job()
        except OvertakenError:
            continue
    return job()


def require_reason(reason: str, **flags: bool) -> None:
    given = [name for name, is_set in flags.items() if is_set]
    if given and not reason.strip():
        raise UsageError(f'--{given[0]} goes on the record, so it needs --reason "…".')
    if reason and not given:
        raise UsageError(f"--reason goes with {' or '.join(f'--{name}' for name in flags)}. Add that, or leave it out.")


def review_dates(
    methodology: Methodology, asof: date, off_cycle: bool = False, effective: date | None = None
) -> ReviewDates:
    calendar = methodology.calendar
    if not off_cycle:
        if effective:
            raise UsageError("--effective goes with --off-cycle; a scheduled review takes its dates from the schedule.")
        if dates := methodology.review_asof(asof):
            return dates
        raise UsageError(f"{methodology.index} has no review on or before {asof}. Use a later --asof, or --off-cycle.")
    reference = calendar.roll_back(asof)
    if effective and (effective < reference or not calendar.is_open(effective)):
        nearest = calendar.roll_forward(max(effective, reference))
        raise UsageError(f"--effective must be a trading day on or after {reference}, such as {nearest}.")
    return ReviewDates(reference, reference, effective or reference, special=True)


def resolution(methodology: Methodology, asof: date, dates: ReviewDates) -> str:
    """How an --asof date became a review, in a sentence; nothing if it is the reference date."""
    if asof == dates.reference:
        return ""
    closed = f" is not a trading day ({methodology.calendar.why_closed(asof)}), and" * (
        not methodology.calendar.is_open(asof)
    )
    return f"{asof}{closed} resolves to the review of {dates.reference}, effective {dates.effective}."

"""What every job starts from: a data folder, and methodologies bound to it.

The engine is not imported here, so that reading can begin while it loads.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from datetime import date
from itertools import dropwhile
from pathlib import Path
from typing import Any, NamedTuple

from indexctl.errors import DataError, UsageError
from indexctl.lifecycle.extents import backtest_extent, review_extent
from indexctl.market.folder import DataFolder
from indexctl.market.reading import Reading
from indexctl.methodology.load import Loader
from indexctl.methodology.rules import Methodology
from indexctl.methodology.schedule import ReviewDates

Data = str | Path | Mapping[str, Any]  # a data folder, or frames by the names of their tables
Progress = Callable[[int, int], None]


@dataclass(frozen=True)
class Request:
    """One review, as a user asks for it."""

    index: str | Path
    asof: date
    data: Data
    out: Path | None  # without one, the review is a launch or follows `previous`
    previous: Path | None = None
    proxies: bool = False
    off_cycle: bool = False
    effective: date | None = None
    dry_run: bool = False


class Started(NamedTuple):
    """A job whose data are being read."""

    methodology: Methodology
    reviews: list[ReviewDates]
    reading: Reading


def start_review(request: Request) -> Started:
    methodology, folder = open_index(request.index, request.data, request.proxies)
    dates = review_dates(methodology, request.asof, request.off_cycle, request.effective)
    # A wrong guess only means that the data are read again.
    launch = not (request.previous or (request.out and (request.out / methodology.index).is_dir()))
    return Started(
        methodology, [dates], Reading(folder, review_extent(methodology, folder, dates, request.asof, launch))
    )


def start_backtest(index: str | Path, first: date, last: date, data: Data, proxies: bool) -> Started:
    methodology, folder = open_index(index, data, proxies)
    schedule = backtest_schedule(methodology, first, last)
    return Started(methodology, schedule, Reading(folder, backtest_extent(methodology, folder, schedule, last)))


def backtest_schedule(methodology: Methodology, first: date, last: date) -> list[ReviewDates]:
    if first > last:
        raise UsageError(f"--from {first} is after --to {last}. Swap them.")
    in_range = methodology.reviews(first, last)
    if schedule := list(dropwhile(lambda dates: not methodology.can_launch(dates), in_range)):
        return schedule
    if in_range:
        launch = methodology.reviews_from_launch(last)[0]
        raise UsageError(
            f"{methodology.index} has no review from {first} to {last} that can start a history: the kind "
            f"'{in_range[0].kind}' builds on an earlier review. Use --from {launch.reference}."
        )
    raise UsageError(
        f"{methodology.index} has no review from {first} to {last}. "
        f"Widen the range; see the dates with: indexctl schedule --index {methodology.index}"
    )


def open_data(data: Data) -> DataFolder:
    if isinstance(data, Mapping):
        from indexctl.market.frames import Frames

        return Frames(data)
    return DataFolder(data)


def open_index(
    index: str | Path, data: Data, proxies: bool, for_reviews: bool = True
) -> tuple[Methodology, DataFolder]:
    try:
        folder = open_data(data)
    except DataError:
        Loader().load(index)  # a wrong name or methodology is the nearer fault
        raise
    return Loader(folder, proxies, for_reviews).load(index), folder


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
    closed = ""
    if not methodology.calendar.is_open(asof):
        closed = f" is not a trading day ({methodology.calendar.why_closed(asof)}), and"
    return f"{asof}{closed} resolves to the review of {dates.reference}, effective {dates.effective}."

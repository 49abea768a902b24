"""Levels over the published reviews, and the files of each new day."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from datetime import date
from pathlib import Path
from typing import Any

from indexctl.calculation.level_warnings import LevelWarnings
from indexctl.errors import DataError, OutputError
from indexctl.lifecycle.history import History
from indexctl.lifecycle.snapshots import require_arrival, require_day
from indexctl.lifecycle.timeline import Timeline
from indexctl.market.folder import DataFolder
from indexctl.market.market import MarketCache
from indexctl.market.overrides import Override, read_overrides
from indexctl.methodology.rules import Methodology
from indexctl.methodology.schedule import ReviewDates
from indexctl.publish.commit import Changes, commit
from indexctl.publish.compare import Difference
from indexctl.publish.level_files import EVENTS, LEVELS
from indexctl.publish.level_policy import Replayed, plan_days, require_unedited
from indexctl.publish.policy import RESTATE, Intent
from indexctl.publish.published import Published, until_not_overtaken
from indexctl.publish.resume import recheck_after, resume
from indexctl.words import listed
from indexctl.workflow.arrival import check_arrival
from indexctl.workflow.requests import open_index


@dataclass(frozen=True)
class PlannedLevels:
    """`last` is the last day's row of levels.csv, unrounded; there is none before the index starts."""

    last: dict[str, Any] | None
    new_days: list[date]
    restated: list[Difference]
    warnings: list[str]


def publish_levels(
    index: str | Path, asof: date, data: str | Path, out: Path, intent: Intent, dry_run: bool = False
) -> tuple[Methodology, PlannedLevels]:
    methodology, folder = open_index(index, data, proxies=False, for_reviews=False)
    markets = MarketCache(folder)

    def attempt(read: Callable[[str], Published]) -> PlannedLevels:
        published, changes = read(methodology.index), Changes()
        history = resume_levels(methodology, published, folder, read_overrides(folder, None), asof, intent.restate)
        if (history.first_day() or date.max) > asof:
            raise DataError(
                f"{published.path} holds no review up to {asof}, so there is nothing to calculate. "
                f"Publish one with: indexctl rebalance --index {methodology.index} --asof {asof}"
            )
        planned = plan_levels(Timeline(methodology, markets, history), published, asof, intent, changes)
        if not dry_run:
            commit(out, methodology.index, changes, expected=published.signature)
        return planned

    return methodology, until_not_overtaken(out, attempt)


def resume_levels(
    methodology: Methodology,
    published: Published,
    folder: DataFolder,
    overrides: Sequence[Override],
    day: date,
    everything: bool = False,
) -> History:
    """The history for work up to a day. The published days just before it are replayed too, or else `everything`."""
    since = date.min
    if published.last_day and not everything and {LEVELS, EVENTS} <= published.intact_tables.keys():
        since = recheck_after(methodology, min(day, published.last_day))
    return resume(methodology, published, folder, overrides, since)


def plan_levels(
    timeline: Timeline, published: Published, asof: date, intent: Intent, changes: Changes, file_every_day: bool = True
) -> PlannedLevels:
    """Take an index up to a day, check it against what is published, and add to `changes` what is new."""
    methodology, history = timeline.methodology, timeline.history
    last = methodology.calendar.roll_back(asof)
    require_unedited(published, intent)
    if published.last_day and LEVELS not in published.intact_tables:  # a lost file comes back whole
        last = max(last, published.last_day)
    if history.start and last < history.start.day:
        raise DataError(
            f"The prices no longer reach back to {asof}. Put them back, or use --asof {history.start.day} or later."
        )
    warnings = [*methodology.warnings, *_check_reviews(methodology, history, last)]
    feed, days = timeline.replay(last)
    require_arrival(methodology.on(last), feed.market, last)
    replayed = Replayed(feed, history, list(days), last)

    new_days = [day for day in replayed.live_days if day.state.day > (published.last_day or date.min)]
    if replayed.live_days and not new_days:
        require_day(feed, replayed.live_days[-1])
    noted = LevelWarnings(feed)
    for day in new_days:
        noted.note(day)
    warnings += [sign.message for sign in check_arrival(feed, new_days, intent.unattended)]
    restated = plan_days(replayed, published, intent, changes, file_every_day)
    if restated:
        noted = LevelWarnings(feed)
        for day in replayed.live_days:
            if str(day.state.day) >= restated[0].subject:
                noted.note(day)

    final = replayed.live_days[-1].closing if replayed.live_days else history.start
    row = None
    if final and final.levels:
        row = {"date": final.day, **final.levels._asdict(), "divisor": final.divisor}
    return PlannedLevels(row, [day.state.day for day in new_days], restated, [*warnings, *noted.messages()])


def _check_reviews(methodology: Methodology, history: History, last: date) -> list[str]:
    """Raise unless the reviews that the replay meets are published, and on trading days. Returns warnings."""
    start = history.start
    since = start.day if start else date.min
    waiting = [review.dates for review in start.waiting] if start else []
    known = [*waiting, *reversed(list(history.latest_first(since, last)))]
    for dates in known:
        _require_open_days(methodology, dates, last)
    settled = [reference for reference, _ in history.reviews if reference <= since]
    first = max(settled, default=None) or (None if history.adopted else history.first_day())
    missing = [each for each in history.scheduled_since(methodology, first, last) if each.order not in history.reviews]
    if due := [dates.reference for dates in missing if dates.effective <= last]:
        remedy = f"Publish what is due with: indexctl run --index {methodology.index} --asof {last}"
        if any(due[0] < reference <= last for reference, _ in history.reviews):
            remedy = (
                "If the schedule has changed, give the change a date in an [[amendment]]. "
                f"Otherwise: indexctl rebalance --index {methodology.index} --asof {due[0]}"
            )
        raise DataError(
            f"Levels of {methodology.index} up to {last} need its review of {listed(due, 4)}, which is not published. "
            + remedy
        )
    warnings = [f"The review of {dates.reference} is not published, so there is no pro-forma." for dates in missing]
    for dates in known:
        review = history.get(dates.order)
        if review and review.index_shares is None and dates.weighting <= last:
            warnings.append(
                f"The review of {dates.reference} is still indicative; its shares are fixed here at the closes of "
                f"{dates.weighting}. Run `indexctl run` to make it final."
            )
    return warnings


def _require_open_days(methodology: Methodology, stored: ReviewDates, last: date) -> None:
    calendar = methodology.calendar
    shut = [day for day in (stored.weighting, stored.effective) if not calendar.is_open(day)]
    if not shut:
        return
    command = f"indexctl rebalance --index {methodology.index} --asof "
    if stored.special:
        command += f"{stored.reference} --off-cycle --effective {calendar.roll_forward(stored.effective)}"
    else:
        command += str(min(calendar.roll_forward(stored.weighting), last))
    remedy = f"Move its dates: {command} {RESTATE}"
    if not stored.special and not methodology.reviews(stored.reference, stored.reference):
        remedy = f"Its reference date moves too, so move its folder out of the index's, then run: {command}"
    raise OutputError(
        f"The published review of {stored.reference} counts on {shut[0]}, which is no longer a trading day. {remedy}"
    )

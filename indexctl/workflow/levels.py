"""Levels over the published reviews, and the files of each new day."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from datetime import date
from pathlib import Path
from typing import Any

from indexctl.calculation.day import Day
from indexctl.calculation.feed import Feed
from indexctl.calculation.level_warnings import LevelWarnings
from indexctl.errors import DataError, OutputError
from indexctl.lifecycle.history import History
from indexctl.lifecycle.snapshots import require_arrival, require_day
from indexctl.lifecycle.timeline import Timeline
from indexctl.market.market import MarketCache
from indexctl.market.overrides import read_overrides
from indexctl.methodology.rules import Methodology
from indexctl.methodology.schedule import ReviewDates
from indexctl.publish.audit import publish
from indexctl.publish.commit import Changes
from indexctl.publish.corrections import stale_turnover
from indexctl.publish.day_policy import HeldDay, accept_day, hold_day, release_days
from indexctl.publish.intent import KEEP, RESTATE, Intent, restate_command
from indexctl.publish.level_files import LEVELS
from indexctl.publish.level_policy import Replayed, Settled, plan_days, require_unedited
from indexctl.publish.policy import StaleError
from indexctl.publish.published import Published, until_not_overtaken
from indexctl.publish.resume import resume, resume_levels
from indexctl.quality.sign import Sign
from indexctl.words import listed
from indexctl.workflow.arrival import check_arrival
from indexctl.workflow.requests import open_index
from indexctl.workflow.screening import screen_days, screening_extent


@dataclass(frozen=True)
class PlannedLevels:
    """`last` is the last day's row of levels.csv, unrounded; there is none before the index starts."""

    last: dict[str, Any] | None
    new_days: list[date]
    settled: Settled
    held: HeldDay | None  # the day before which it stopped
    alerts: list[str]
    warnings: list[str]


def publish_levels(
    index: str | Path, asof: date, data: str | Path, out: Path, intent: Intent, dry_run: bool = False
) -> tuple[Methodology, PlannedLevels]:
    methodology, folder = open_index(index, data, proxies=False, for_reviews=False)
    markets = MarketCache(folder)

    def attempt(read: Callable[[str], Published]) -> PlannedLevels:
        published, changes = read(methodology.index), Changes()
        published.require_live()
        overrides, everything = read_overrides(folder, None), intent.restate or intent.keep
        history = resume_levels(methodology, published, folder, overrides, asof, everything)
        if (history.first_day() or date.max) > asof:
            raise DataError(
                f"{published.path} holds no review up to {asof}, so there is nothing to calculate. "
                f"Publish one with: indexctl rebalance --index {methodology.index} --asof {asof}"
            )
        try:
            planned = plan_levels(
                published_timeline(methodology, markets, history, read), published, asof, intent, changes
            )
        except StaleError as error:
            raise with_remedy(error, methodology.index, can_keep=True) from None
        held = hold_day(planned.held, published, changes) if planned.held else None
        if not dry_run:
            publish(published, changes, intent)
        if held:
            raise held
        return planned

    return methodology, until_not_overtaken(out, attempt)


def with_remedy(error: StaleError, index: str, can_keep: bool, dependants: Sequence[str] = ()) -> OutputError:
    lines = [str(error)]
    if dependants:
        lines.append(f"What rests on it may be stale too: {listed(dependants)}.")
    keep = f" To leave it as published and go on, use `levels {KEEP}`." if can_keep else ""
    lines.append(
        f"Nothing was changed.{keep} To replace all that is stale and keep the old versions (`levels --restate` "
        f"replaces only levels), run: {restate_command(index)}"
    )
    return OutputError("\n".join(lines))


def published_timeline(
    methodology: Methodology, markets: MarketCache, history: History, read: Callable[[str], Published]
) -> Timeline:
    """For a job that makes no review: any parent that the index follows must have its own published."""
    parents: dict[str, Timeline] = {}

    def parent_timeline(parent: Methodology, day: date) -> Timeline:
        if parent.index not in parents:
            own = resume(parent, read(parent.index), markets.folder, read_overrides(markets.folder, None), day)
            parents[parent.index] = published_timeline(parent, markets, own, read)
        known, due = parents[parent.index].history, parent.review_asof(day)
        has_begun = (known.first_day() or date.min) <= day
        if due and has_begun and known.is_ours(due) and due.order not in known.reviews:
            raise DataError(
                f"{methodology.index} follows {parent.index}, which lacks its review of {due.reference}. "
                f"Publish that first, with: indexctl run --index {parent.index} --asof {day}"
            )
        return parents[parent.index]

    return Timeline(methodology, markets, history, parent_timeline)


def plan_levels(
    timeline: Timeline, published: Published, asof: date, intent: Intent, changes: Changes, file_every_day: bool = True
) -> PlannedLevels:
    """Take an index up to a day, check it against what is published, and add to `changes` what is new."""
    methodology, history = timeline.methodology, timeline.history
    last = methodology.calendar.roll_back(asof)
    require_unedited(published, intent)
    if published.last_day and LEVELS not in published.intact_tables:  # a lost file comes back whole
        last = max(last, published.last_day)
    history.require_reach(last, "--asof")
    warnings = [*methodology.warnings, *_check_reviews(methodology, history, last)]
    published_to = published.last_day or date.min
    first_new = max(published_to, history.first_day() or last)
    feed, days = timeline.replay(last, also=screening_extent(min(first_new, last), last))
    require_arrival(methodology.on(last), feed.market, last)
    replayed = Replayed(feed, history, list(days), last)

    new_days = [day for day in replayed.live_days if day.state.day > published_to]
    if replayed.live_days and not new_days:
        require_day(feed, replayed.live_days[-1])
    signs = check_arrival(feed, new_days, intent.unattended)
    signs += screen_days(feed, [day for day in new_days if not history.adopted or day.state.day > history.adopted.day])
    held, accepted = _hold_or_accept(signs, new_days, feed, published, intent, changes)
    if held:
        last = methodology.calendar.shift(held.day, -1)
        replayed = Replayed(feed, history, [day for day in replayed.days if day.state.day <= last], last)
        new_days, signs = [day for day in new_days if day.state.day <= last], [s for s in signs if s.day <= last]
    settled = plan_days(replayed, published, intent, changes, file_every_day, accepted)
    release_days(last, published, changes)

    told = new_days
    if settled.outcome == "restated" and settled.correction:
        told = [day for day in replayed.live_days if day.state.day >= settled.correction.first]
        # A person has decided to restate, so a sign in the corrected data warns and does not hold.
        signs = [*screen_days(feed, [day for day in told if day.state.day <= published_to]), *signs]
    noted = LevelWarnings(feed)
    for day in told:
        noted.note(day)
    alerts = [sign.message for sign in signs if sign.severity != "warning"]
    alerts += _stale_reviews(settled, replayed, published, changes)
    warnings += [*_kept(settled), *(sign.message for sign in signs if sign.severity == "warning"), *noted.messages()]
    if intent.accept_day and not accepted:
        warnings.append("No day is held back, so there was nothing to accept.")
    if intent.keep and settled.outcome != "kept":
        warnings.append("The data agree with what is published, so there was nothing to keep.")

    final = replayed.live_days[-1].closing if replayed.live_days else history.start
    row = None
    if final and final.levels:
        row = {"date": final.day, **final.levels._asdict(), "divisor": final.divisor}
    return PlannedLevels(row, [day.state.day for day in new_days], settled, held, alerts, warnings)


def _hold_or_accept(
    signs: Sequence[Sign], new_days: Sequence[Day], feed: Feed, published: Published, intent: Intent, changes: Changes
) -> tuple[HeldDay | None, dict[str, Any] | None]:
    """The first day that is held back, and the note on the one day before it that is accepted."""
    holding = [sign for sign in signs if sign.severity == "hold" or (intent.strict and sign.severity == "alert")]
    by_date = {day.state.day: day for day in new_days}

    def held_on(day: date) -> HeldDay:
        return HeldDay.of(by_date[day], [sign.message for sign in holding if sign.day == day], feed)

    days, accepted = sorted({sign.day for sign in holding} & by_date.keys()), None
    # A day that `run --strict` has held shows no such sign to this command.
    waiting = sorted({*days, *(published.held_days.keys() & by_date.keys())})
    if intent.accept_day and waiting:
        accepted = accept_day(held_on(waiting[0]), published, intent.reason, changes)
        days = [day for day in days if day > waiting[0]]
    return held_on(days[0]) if days else None, accepted


def _kept(settled: Settled) -> list[str]:
    if settled.outcome != "kept":
        return []
    correction = settled.correction
    return [
        f"Corrected data change what is published from {correction.first}, by at most {correction.size * 10_000:.3g} "
        "bp. It is kept as it is, and new days use the corrected data."
    ]


def _stale_reviews(settled: Settled, replayed: Replayed, published: Published, changes: Changes) -> list[str]:
    """An alert for the published reviews that are out of date in a way that does not stop the levels."""
    if settled.outcome == "kept":
        return []
    stale = {*settled.correction.stale_reviews, *stale_turnover(replayed.days, published)} - changes.copy.keys()
    if not stale:
        return []
    return [
        f"The review of {listed(sorted(stale))} was made from other closes or holdings than the data now give. "
        f"Renew it with: {restate_command(published.path.name)}"
    ]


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
        command += str(min(calendar.roll_forward(stored.shares_fixed), last))
    remedy = f"Move its dates: {command} {RESTATE}"
    if not stored.special and not methodology.reviews(stored.reference, stored.reference):
        remedy = f"Its reference date moves too, so take it back with `withdraw`, then run: {command}"
    raise OutputError(
        f"The published review of {stored.reference} counts on {shut[0]}, which is no longer a trading day. {remedy}"
    )

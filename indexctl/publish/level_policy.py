"""Deciding what a run of days changes in an output folder: new lines and folders, or a restatement."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import date
from functools import cached_property

from indexctl.calculation.day import Day
from indexctl.calculation.feed import Feed
from indexctl.calculation.series import Series
from indexctl.errors import OutputError, UsageError
from indexctl.lifecycle.history import History
from indexctl.market.calendar import ONE_DAY
from indexctl.publish.commit import Changes
from indexctl.publish.compare import TOLERANCE, Difference, compare_ledgers, compare_levels, summary
from indexctl.publish.daily_files import daily_files, is_filed
from indexctl.publish.encoding import digest, to_csv
from indexctl.publish.level_files import (
    DAILY,
    EVENTS,
    LEVELS,
    LEVELS_MANIFEST,
    header_of,
    levels_csv,
    parse_ledger,
    split_after,
    with_manifest,
)
from indexctl.publish.policy import RESTATE, Intent
from indexctl.publish.published import Published
from indexctl.publish.resume import basis, recheck_after
from indexctl.publish.state_files import encode_state, state_name
from indexctl.publish.store import parse_levels


@dataclass(frozen=True)
class Replayed:
    """An index's days from where its history starts, as the data give them now."""

    feed: Feed
    history: History
    days: Sequence[Day]
    last: date

    @property
    def first_published(self) -> date:
        """Levels before the base date depend on later prices, so only a backtest may show them."""
        base_date = self.feed.methodology.versions[0].spec.calculation.base_date
        return base_date if base_date and not self.history.adopted else date.min

    @cached_property
    def live_days(self) -> list[Day]:
        return [day for day in self.days if day.state.holdings and day.state.day >= self.first_published]


def plan_days(
    replayed: Replayed, published: Published, intent: Intent, changes: Changes, file_every_day: bool
) -> list[Difference]:
    """Check replayed days against what is published, and add to `changes` what is new. Returns what is restated."""
    feed, last, published_to = replayed.feed, replayed.last, published.last_day
    fresh, old = _tables(replayed, published), dict(published.intact_tables)
    lost = _restore(old, fresh, published) if published_to else []
    differences = _differences(old, fresh, replayed, published) if published_to and not lost else []
    restatements = published.levels_manifest.get("restatements", [])
    refile_from = date.max
    if lost or differences:
        assert published_to is not None
        _require_restatement(published, differences, lost, last, intent)
        first_changed = differences[0].subject if differences else published.levels_manifest["first_date"]
        # The day before the first difference holds its opening file.
        refile_from = feed.calendar.shift(date.fromisoformat(first_changed), -1)
        kept = _keep_old_version(published, refile_from, changes)
        restatements = [*restatements, {"reason": intent.reason, "from": first_changed, "superseded": kept}]
    elif published_to:
        # Published lines stay as they are, to the last digit. Only the last evening can still gain a review.
        fresh[LEVELS] = old[LEVELS] + split_after(fresh[LEVELS], published_to)[1]
        if _goes_on_from(replayed) < published_to:
            settled, _ = split_after(old[EVENTS], published_to, at_the_close=True)
            fresh[EVENTS] = settled + split_after(fresh[EVENTS], published_to, at_the_close=True)[1]

    days, is_latest = replayed.live_days, last >= (published_to or last)
    if is_latest and (days or published_to) and (fresh != published.intact_tables or refile_from != date.max):
        changes.write |= with_manifest(fresh, feed.methodology, feed.market, {"restatements": restatements})
    filed = _plan_daily_files(days, feed, published, refile_from, is_latest, file_every_day, changes)
    if is_latest and days:
        _plan_states(replayed, published, filed, changes)
    return differences


def _goes_on_from(replayed: Replayed) -> date:
    return replayed.history.start.day if replayed.history.start else date.min


def _tables(replayed: Replayed, published: Published) -> dict[str, bytes]:
    """levels.csv and events.csv: the published lines up to where the replay starts, and then its own."""
    series = Series(replayed.feed.market, replayed.first_published)
    for day in replayed.days:
        series.add(day)
    tables = {LEVELS: levels_csv(replayed.feed.methodology, series.levels()), EVENTS: to_csv(series.ledger())}
    earlier = {}
    if replayed.history.start:
        for name in tables:
            if name not in published.intact_tables:
                raise OutputError(
                    f"{published.path / name} is missing or has been edited, and the prices no longer reach back far "
                    "enough to rebuild it. Restore it from a backup, or put the earlier prices back."
                )
            earlier[name], _ = split_after(published.intact_tables[name], replayed.history.start.day)
    elif published.adoption:
        earlier[LEVELS] = published.adoption.earlier_levels
    return tables | {
        name: lines + tables[name].removeprefix(header_of(tables[name])) for name, lines in earlier.items()
    }


def require_unedited(published: Published, intent: Intent) -> None:
    """New lines are added to levels.csv as it stands, so it must stand as it was published."""
    if LEVELS in published.tables and LEVELS not in published.intact_tables and not intent.restate:
        path = published.path / LEVELS
        parse_levels(published.tables[LEVELS], path)
        raise OutputError(
            f"{path} is not as it was published: it has been edited, perhaps by a spreadsheet. Nothing was changed. "
            "Move it out of the folder and run again, which rebuilds it."
        )


def _restore(old: dict[str, bytes], fresh: dict[str, bytes], published: Published) -> list[str]:
    """Fill in a lost table, if the data still give it as the manifest lists it. Returns those that stay lost."""
    assert published.last_day is not None
    listed, lost = published.levels_manifest.get("files", {}), []
    for name in (LEVELS, EVENTS):
        if name not in old:
            old[name], _ = split_after(fresh[name], published.last_day)
            if listed.get(name, digest(old[name])) != digest(old[name]):
                lost.append(name)
    return lost


def _differences(
    old: dict[str, bytes], fresh: dict[str, bytes], replayed: Replayed, published: Published
) -> list[Difference]:
    assert published.last_day is not None
    after, until = _goes_on_from(replayed), min(replayed.last, published.last_day)

    def rechecked(name: str, table: bytes) -> bytes:
        settled, _ = split_after(table, until, at_the_close=name == EVENTS and until == published.last_day)
        return header_of(table) + split_after(settled, after)[1]

    found: list[Difference] = []
    before, now = rechecked(LEVELS, old[LEVELS]), rechecked(LEVELS, fresh[LEVELS])
    if before != now:
        path = published.path / LEVELS
        found += compare_levels(parse_levels(before, path), parse_levels(now, path), TOLERANCE)
    before, now = rechecked(EVENTS, old[EVENTS]), rechecked(EVENTS, fresh[EVENTS])
    if before != now:
        days = {each.subject for each in found}
        found += (
            d for d in compare_ledgers(parse_ledger(before), parse_ledger(now), TOLERANCE) if d.subject not in days
        )
    return sorted(found, key=lambda each: each.subject)


def _require_restatement(
    published: Published, differences: Sequence[Difference], lost: Sequence[str], last: date, intent: Intent
) -> None:
    assert published.last_day is not None
    command = f"indexctl levels --index {published.path.name} --asof {max(last, published.last_day)} {RESTATE}"
    if lost and not intent.restate:
        raise OutputError(
            f"{published.path / lost[0]} is missing or has been edited, and the data now give other figures than it "
            f"held. Restore it from a backup, or replace it: {command}"
        )
    if not intent.restate:
        has_levels = any(each.kind == "level" for each in differences)
        what, path = ("levels", LEVELS) if has_levels else ("events", EVENTS)
        raise OutputError(
            f"The data now give other {what} than those published in {published.path / path}: {summary(differences)}\n"
            f"Nothing was changed. To replace them and keep the old ones: {command}"
        )
    if last < published.last_day:
        raise UsageError(f"A restatement must cover every published day. Use --asof {published.last_day} or later.")


def _keep_old_version(published: Published, since: date, changes: Changes) -> str:
    kept = published.next_superseded("levels")
    folders = [f"{DAILY}/{day}" for day in published.days if day >= str(since)]
    changes.copy |= {name: f"{kept}/{name}" for name in (LEVELS, EVENTS, LEVELS_MANIFEST, *folders)}
    changes.remove += folders
    return kept


def _plan_daily_files(
    days: Sequence[Day],
    feed: Feed,
    published: Published,
    refile_from: date,
    is_latest: bool,
    file_every_day: bool,
    changes: Changes,
) -> set[date]:
    """Returns the days whose folder is written."""
    unpublished = published.last_day + ONE_DAY if published.last_day else date.min
    has_folder, filed = frozenset(published.days), set()
    for day in days:
        today, folder = day.state.day, f"{DAILY}/{day.state.day}"
        is_last, exists = day is days[-1], str(today) in has_folder
        is_wanted = is_last or (file_every_day and today >= unpublished)
        is_restated = today >= refile_from and (exists or is_wanted)
        # The latest day's files look ahead, so they follow late news of actions and reviews. Earlier days' stay.
        if is_restated or (is_wanted and not exists) or (is_last and is_latest):
            files = {f"{folder}/{name}": content for name, content in daily_files(day, feed).items()}
            if is_restated or not is_filed(files, published.last_day_files, folder):
                if exists:
                    changes.remove.append(folder)
                changes.write |= files
                filed.add(today)
    return filed


def _plan_states(replayed: Replayed, published: Published, filed: set[date], changes: Changes) -> None:
    """Save the state of each day that has files, of the last, and of each that the recheck's start has moved over."""
    methodology, days = replayed.feed.methodology, replayed.live_days
    overrides = replayed.feed.market.overrides(methodology.index)

    def encoded(day: Day) -> bytes:
        state = day.state
        return encode_state(
            state, basis(methodology.index, replayed.history, published.restated_reviews, overrides, state.day)
        )

    saved, last = frozenset(published.states), days[-1].state.day
    old_start, new_start = (recheck_after(methodology, day) for day in (published.last_day or last, last))
    # If the last saved state still follows from the data, so do those before it.
    last_saved = published.last_day_files.get(state_name(str(published.last_day)))
    stand = not changes.copy and any(encoded(day) == last_saved for day in days if day.state.day == published.last_day)
    start = replayed.history.start
    if start and str(start.day) not in saved:  # it was rebuilt from the daily files
        days = [Day(start, start, ()), *days]
    for day in days:
        today = day.state.day
        is_wanted = old_start <= today <= new_start or today in filed or today == last or day.state is start
        is_saved = str(today) in saved
        if (is_saved and not stand) or (is_wanted and not is_saved):
            changes.write[state_name(today)] = encoded(day)

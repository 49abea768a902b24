"""Which days' folders and states a run writes, and the record of a day that is held back."""

import json
from collections.abc import Sequence
from datetime import date
from typing import Any, NamedTuple

from indexctl.calculation.day import Day
from indexctl.calculation.feed import Feed
from indexctl.errors import OutputError, ReviewHeldError
from indexctl.lifecycle.history import History
from indexctl.market.calendar import ONE_DAY
from indexctl.publish.commit import Changes, Decision
from indexctl.publish.compare import TOLERANCE
from indexctl.publish.daily_files import daily_files, is_filed
from indexctl.publish.encoding import FORMAT_VERSION, digests, to_json
from indexctl.publish.intent import ACCEPT
from indexctl.publish.level_files import DAILY, LEVELS_MANIFEST
from indexctl.publish.published import Published, held_day_folder
from indexctl.publish.resume import basis, recheck_after
from indexctl.publish.review_files import MANIFEST
from indexctl.publish.state_files import encode_state, state_name


def plan_daily_files(
    days: Sequence[Day],
    feed: Feed,
    published: Published,
    refile_from: date,
    refresh_last: bool,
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
        is_damaged = str(today) in published.days_to_mend
        # The latest day's files look ahead, so they follow late news of actions and reviews. Earlier days' stay.
        if is_restated or is_damaged or (is_wanted and not exists) or (is_last and refresh_last):
            files = {f"{folder}/{name}": content for name, content in daily_files(day, feed).items()}
            if is_restated or not is_filed(files, published.last_day_files, folder):
                if exists and not is_restated:
                    published.set_aside(folder, f"daily-{today}", changes)
                changes.write |= files
                filed.add(today)
    return filed


def plan_states(
    days: Sequence[Day],
    feed: Feed,
    history: History,
    published: Published,
    filed: set[date],
    is_corrected: bool,
    changes: Changes,
) -> None:
    """Save the state of each day that has files, of the last, and of each that the recheck's start has moved over."""
    methodology, start = feed.methodology, history.start
    overrides, restated = feed.market.overrides(methodology.index), published.restated_reviews

    def encoded(day: Day) -> bytes:
        return encode_state(day.state, basis(methodology.index, history, restated, overrides, day.state.day))

    saved, last = frozenset(published.states), days[-1].state.day
    old_start, new_start = (recheck_after(methodology, day) for day in (published.last_day or last, last))
    # If the last saved state still follows from the data, so do those before it.
    last_saved = published.last_day_files.get(state_name(str(published.last_day)))
    stand = not is_corrected and any(encoded(day) == last_saved for day in days if day.state.day == published.last_day)
    if start and str(start.day) not in saved:  # it was rebuilt from the daily files
        days = [Day(start, start, ()), *days]
    for day in days:
        today = day.state.day
        is_wanted = old_start <= today <= new_start or today in filed or today == last or day.state is start
        is_saved = str(today) in saved
        if (is_saved and (not stand or str(today) in published.states_to_mend)) or (is_wanted and not is_saved):
            changes.write[state_name(today)] = encoded(day)


class HeldDay(NamedTuple):
    """A day that is not published because of signs of bad data, with what it would have been."""

    day: date
    signs: Sequence[str]
    levels: dict[str, float]
    closing: bytes  # its closing.csv

    @classmethod
    def of(cls, day: Day, signs: Sequence[str], feed: Feed) -> "HeldDay":
        assert day.closing.levels is not None
        return cls(day.closing.day, signs, day.closing.levels._asdict(), daily_files(day, feed)["closing.csv"])

    def files(self) -> dict[str, bytes]:
        files = {"closing.csv": self.closing}
        described = {"date": self.day, "status": "held", **self.levels, "signs": self.signs, "files": digests(files)}
        return {**files, MANIFEST: to_json({"format_version": FORMAT_VERSION, **described})}


def hold_day(held: HeldDay, published: Published, changes: Changes) -> ReviewHeldError:
    """Add the day's record under held/ to `changes`. Returns the error to raise once they are published."""
    folder, files = held_day_folder(held.day), held.files()
    if published.held_days.get(held.day) != files[MANIFEST]:
        if held.day in published.held_days:
            published.set_aside(folder, f"levels-{held.day}.held", changes)
        changes.put(folder, files)
    index, signs = published.path.name, "".join(f"\n  {sign}" for sign in held.signs)
    return ReviewHeldError(
        f"The level of {index} on {held.day} is held back; it would be {held.levels['price_return']:,.4f}.{signs}\n"
        f"Earlier days are published, and the day's closes are in {published.path / folder}. Correct the data, and "
        f"run again. Or, if they are right, run: indexctl levels --index {index} --asof {held.day} {ACCEPT}"
    )


def accept_day(held: HeldDay, published: Published, reason: str, changes: Changes) -> dict[str, Any]:
    """Put the decision on record, if the day is still the one that was held. Returns its note for levels.json."""
    folder, signs = held_day_folder(held.day), held.signs
    if held.day in published.held_days:
        read = json.loads(published.held_days[held.day])
        moved = [name for name, level in held.levels.items() if abs(level / read[name] - 1) > TOLERANCE]
        if moved or read["files"] != digests({"closing.csv": held.closing}):
            change = f"{moved[0]} {read[moved[0]]:,.4f} → {held.levels[moved[0]]:,.4f}" if moved else "other closes"
            raise OutputError(
                f"The day {held.day} is no longer the one that is held in {published.path / folder}: {change}. "
                "Nothing was changed. Run it without --accept, read what it says, and accept that."
            )
        signs = signs or read["signs"]
    changes.decisions.append(Decision("accept", f"level of {held.day}", (f"{folder}/{MANIFEST}", LEVELS_MANIFEST)))
    return {"date": str(held.day), "reason": reason, "signs": list(signs)}


def release_days(until: date, published: Published, changes: Changes) -> None:
    """Set aside the records of held days that are now published."""
    for day in published.held_days:
        if day <= until:
            published.set_aside(held_day_folder(day), f"levels-{day}.held", changes)

"""What an index's folder should hold, as levels.json lists it, so that `verify` notices what was deleted."""

import json
import math
from collections.abc import Collection, Iterator, Mapping
from datetime import date
from typing import Any

from indexctl.lifecycle.history import History
from indexctl.market.calendar import Calendar
from indexctl.methodology.schedule import ReviewDates
from indexctl.publish.compare import TOLERANCE
from indexctl.publish.level_files import DAILY, EVENTS, LEVELS, LEVELS_MANIFEST
from indexctl.publish.published import Published
from indexctl.publish.resume import read_state
from indexctl.publish.review_files import MANIFEST
from indexctl.publish.store import AUDIT, is_whole, parse_levels, read_if_present, read_manifest, reading


def with_contents(
    notes: Mapping[str, Any],
    published: Published,
    history: History,
    filed: Collection[date],
    last: date,
    days: Calendar,
) -> dict[str, Any]:
    """The notes, with the reviews that the levels rest on and the spans of days that have daily files."""
    reviews = {ReviewDates(day, day, day, special=special).folder for day, special in history.reviews if day <= last}
    spans = [(date.fromisoformat(first), date.fromisoformat(end)) for first, end in notes.get("daily", ())]
    new = set(filed) if "daily" in notes else {*filed, *map(date.fromisoformat, published.days)}
    merged: list[tuple[date, date]] = []
    for first, end in sorted([*spans, *((day, day) for day in new)]):
        if merged and first <= days.shift(merged[-1][1], 1):
            merged[-1] = (merged[-1][0], max(end, merged[-1][1]))
        else:
            merged.append((first, end))
    listed = {"reviews": sorted({*notes.get("reviews", ()), *reviews}), "daily": [[str(a), str(b)] for a, b in merged]}
    return {**notes, **listed}


def missing_days(published: Published, calendar: Calendar) -> list[str]:
    """The days whose daily files were published and are gone. Release 1.0.0 listed none, but wrote the last day's."""
    spans = published.levels_manifest.get("daily")
    if spans is None and published.last_day and (published.days or published.states):
        spans = [[str(published.last_day)] * 2]
    wanted = (calendar.between(date.fromisoformat(first), date.fromisoformat(last)) for first, last in spans or ())
    return sorted({str(day) for days in wanted for day in days} - set(published.days))


def damaged_days(published: Published) -> Iterator[str]:
    """The days whose files are not as their manifest lists them, or whose divisor is not that of levels.csv."""
    divisors = {}
    if LEVELS in published.intact_tables:
        levels = parse_levels(published.intact_tables[LEVELS], published.path / LEVELS)
        divisors = {str(day): divisor for day, divisor in levels["date", "divisor"].rows()}
    for day in published.days:
        folder = published.path / DAILY / day
        if not is_whole(folder):
            yield day
        elif day in divisors:
            stated = read_manifest(folder / MANIFEST).get("closing_divisor") or 0
            if not math.isclose(stated, divisors[day], rel_tol=TOLERANCE):
                yield day


def damaged_states(published: Published) -> list[str]:
    return [day for day in published.states if read_state(published, day) is None]


def missing_reviews(published: Published) -> list[str]:
    """Those that the levels rest on, or that a later review follows. The first may follow one that is elsewhere."""
    wanted = set(published.levels_manifest.get("reviews", ()))
    first = min(published.reviews, default="")
    for stored in published.reviews.values():
        previous = stored.manifest.get("previous_review")
        if previous and previous > first and previous not in published.withdrawn_reviews:
            wanted.add(previous)
    return sorted(wanted - published.reviews.keys())


def missing_files(published: Published) -> Iterator[str]:
    """Level files and old versions that were published and are gone."""
    path = published.path
    if (published.days or published.states) and not published.levels_manifest:
        yield from (name for name in (LEVELS, EVENTS, LEVELS_MANIFEST) if not (path / name).is_file())
    manifests = [published.levels_manifest, *(stored.manifest for stored in published.reviews.values())]
    entries = [entry for manifest in manifests for entry in manifest.get("restatements", ())]
    with reading(path / AUDIT):
        entries += map(json.loads, filter(None, (read_if_present(path / AUDIT) or b"").splitlines()))
        kept = {entry["superseded"] for entry in entries if entry["superseded"]}
    yield from sorted(name for name in kept if not (path / name).is_dir())

"""Going on from what is published: which saved state a job starts from."""

import io
from bisect import bisect_left, bisect_right
from collections.abc import Collection, Sequence
from datetime import date
from functools import lru_cache
from typing import Any

import numpy as np
import polars as pl

from indexctl.calculation.state import Departure, Holdings, IndexState, Levels
from indexctl.errors import DataError
from indexctl.lifecycle.extents import close_margin
from indexctl.lifecycle.history import History
from indexctl.market.arrays import day_number
from indexctl.market.calendar import Calendar
from indexctl.market.folder import DataFolder
from indexctl.market.overrides import Override
from indexctl.methodology.rules import Methodology
from indexctl.publish.encoding import FORMAT_VERSION, digest, original_text
from indexctl.publish.level_files import DAILY, EVENTS, LEVELS, parse_ledger
from indexctl.publish.published import Published
from indexctl.publish.state_files import ADOPTED, checked_state, decode_state, state_name
from indexctl.publish.store import parse_levels, reading
from indexctl.review.composition import Composition

_LONGEST_RECHECK = 2600  # trading days; a longer setting means the whole history


def basis(index: str, history: History, restated: Collection[date], overrides: Sequence[Override], day: date) -> str:
    """Stands for the reviews, restatements and committee decisions up to a day.

    A saved state with another basis is out of date, however long ago its day is.
    """
    reviews = sorted(f"{reference}{special}" for reference, special in history.reviews if reference <= day)
    restatements = sorted(str(reference) for reference in restated if reference <= day)
    decisions = [
        (str(each.date), each.id, each.action, each.value)
        for each in overrides
        if each.action in ("remove", "price") and each.date <= day and each.is_for(index)
    ]
    return digest(repr((reviews, restatements, decisions)).encode())[:16]


def recheck_after(methodology: Methodology, day: date) -> date:
    """The day after which the levels up to `day` are checked against the data."""
    count = methodology.on(day).spec.data.recheck_days
    return _days_before(methodology.calendar, day, count) if count <= _LONGEST_RECHECK else date.min


@lru_cache(maxsize=64)
def _days_before(calendar: Calendar, day: date, count: int) -> date:
    """Remembered, since every index of a night asks the same several times."""
    return calendar.shift(day, -count)


def history_of(published: Published) -> History:
    """An index's reviews, with no saved state."""
    adopted = published.adoption.state if published.adoption else None
    return History({review.order: review for review in published.reviews.values()}, adopted=adopted)


def resume(
    methodology: Methodology, published: Published, folder: DataFolder, overrides: Sequence[Override], since: date
) -> History:
    """An index's history, starting from its latest sound state up to `since`, or as near to it as the prices reach."""
    history, last = history_of(published), published.last_day
    first_day = history.first_day()
    if last is None or first_day is None:
        return history

    def sound(day: str) -> dict[str, Any] | None:
        saved = read_state(published, day)
        wanted = basis(methodology.index, history, published.restated_reviews, overrides, date.fromisoformat(day))
        return saved if saved and saved["basis"] == wanted else None

    candidates = published.states[: bisect_right(published.states, str(min(since, last)))]
    saved = sound(candidates[-1]) if candidates else None
    if candidates and saved is None:  # a change puts every later state out of date, so the sound ones come first
        count = bisect_left(candidates, True, key=lambda day: sound(day) is None)
        saved = sound(candidates[count - 1]) if count else None

    needed = date.fromisoformat(saved["state"]["date"]) if saved else first_day
    reach = prices_reach(methodology, folder, first_day, needed)
    if reach > needed:
        later = published.states[bisect_left(published.states, str(min(reach, last))) :]
        saved = next(filter(None, (read_state(published, day) for day in later if day <= str(last))), None)
        if saved is None:
            history.start = _from_daily_files(published, history, folder, min(max(reach, since), last), reach)
    if saved:
        with reading(published.path / state_name(saved["state"]["date"])):
            history.start = decode_state(saved["state"], lambda name: _review_named(published, name))
    return history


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


def prices_reach(methodology: Methodology, folder: DataFolder, first_day: date, day: date) -> date:
    """The first day, from `day` on, from which the prices can take an index forward. Earlier ones may be archived."""
    rules = methodology.on(day)
    first_price = folder.first_price_date(day - close_margin(rules))
    if first_price is None or first_price <= first_day:
        return day
    return max(day, rules.calendar.shift(first_price, rules.spec.data.close_within_days))


def read_state(published: Published, day: str) -> dict[str, Any] | None:
    """Nothing if the file is damaged: an earlier state serves as well."""
    path = published.path / state_name(day)
    try:
        saved = checked_state(path.read_bytes())
    except (OSError, ValueError, KeyError, TypeError):
        return None
    if saved["format_version"] > FORMAT_VERSION:
        raise DataError(
            f"{path} is in format {saved['format_version']}; this release reads up to {FORMAT_VERSION}. "
            "Upgrade indexctl."
        )
    return saved


def _review_named(published: Published, name: str) -> Composition:
    if name == ADOPTED and published.adoption and published.adoption.state.review:
        return published.adoption.state.review
    if name not in published.reviews:
        raise DataError(f"{published.path / name} is missing, and the levels rest on it. Restore it from a backup.")
    return published.reviews[name].composition


def _from_daily_files(
    published: Published, history: History, folder: DataFolder, wanted: date, reach: date
) -> IndexState:
    """A state for a folder that has none, and whose early prices are archived.

    On an evening when nothing changes and no review waits, the day's closing file holds all of it.
    """
    tables = published.intact_tables
    if LEVELS in tables and EVENTS in tables:
        ledger = parse_ledger(tables[EVENTS])
        changed = set(ledger.filter(pl.col("timing") == "close")["date"])
        near = [day for day in published.days if day >= str(wanted)]
        earlier = [day for day in reversed(published.days) if str(reach) <= day < str(wanted)]
        for day in (date.fromisoformat(name) for name in (*near, *earlier) if name not in changed):
            review = history.latest(day)
            if review and review.dates and review.dates.effective < day:
                return _closing_state(published, day, review, ledger)
    raise DataError(
        f"{published.path} has no saved state to go on from, and {folder.where('prices')} no longer reaches back to "
        f"{history.first_day()}, when the index began. Put the earlier prices back for one run, which saves the state."
    )


def _closing_state(published: Published, day: date, review: Composition, ledger: pl.DataFrame) -> IndexState:
    path = published.path / DAILY / str(day) / "closing.csv"
    with reading(path):
        content = path.read_bytes().replace(b"\r\n", b"\n")
        if digest(content).encode() not in path.with_name("manifest.json").read_bytes():
            raise ValueError("it is not the file that its manifest lists")
        rows = pl.read_csv(io.BytesIO(content), infer_schema=False).rows(named=True)
        held = {original_text(row["id"]): row for row in rows}
        ids = list(dict.fromkeys([*review.ids.tolist(), *held]))
        absent = {"index_shares": 0, "close": 1, "fx": 1}
        shares, price, fx = (np.array([float(held.get(each, absent)[name]) for each in ids]) for name in absent)
    exits = ledger.filter(pl.col("date") <= str(day), pl.col("timing") == "open", pl.col("shares_after") == 0)
    why = {
        original_text(each): Departure(cause, date.fromisoformat(on))
        for each, cause, on in exits["id", "cause", "date"].rows()
    }
    departures = {each: why.get(each, Departure("removal", day)) for each in ids if each not in held}
    holdings = Holdings(np.array(ids, object), shares, price, fx, np.full(len(ids), day_number(day)), departures)
    levels = parse_levels(published.intact_tables[LEVELS], published.path / LEVELS)
    row = levels.filter(pl.col("date") == day).row(0, named=True)
    exact = Levels(holdings.value / row["divisor"], row["total_return"], row["net_return"])
    return IndexState(day, holdings, review, (), exact, row["divisor"])

"""Levels over the published reviews, and the files of each new day."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import date
from pathlib import Path

import polars as pl

from indexctl.calculation.levels import Levels, Outlook, Watch, calculate
from indexctl.errors import DataError, OutputError, UsageError
from indexctl.lifecycle.extents import holdings_extent
from indexctl.lifecycle.history import History
from indexctl.lifecycle.snapshots import require_arrival
from indexctl.market.calendar import ONE_DAY, WEEKDAYS
from indexctl.market.fx import MINOR_UNITS
from indexctl.market.market import Market, MarketCache
from indexctl.methodology.rules import Methodology, Rules
from indexctl.methodology.schedule import ReviewDates
from indexctl.publish.commit import Changes, commit
from indexctl.publish.compare import TOLERANCE, Difference, compare_levels, summary
from indexctl.publish.encoding import digest, digests
from indexctl.publish.level_files import DAILY, EVENTS, LEVELS, LEVELS_MANIFEST, day_files, level_files, levels_csv
from indexctl.publish.policy import RESTATE, Intent, published_in, until_not_overtaken
from indexctl.publish.store import Published, parse_levels
from indexctl.review.composition import Composition
from indexctl.words import listed
from indexctl.workflow.requests import open_index

_BY_HAND = "publish by hand: `indexctl rebalance` for any review that is due, then `indexctl levels`."


@dataclass(frozen=True)
class PlannedLevels:
    frame: pl.DataFrame
    new_days: list[date]
    restated: list[Difference]
    warnings: list[str]


def publish_levels(
    index: str | Path, asof: date, data: str | Path, out: Path, intent: Intent, dry_run: bool = False
) -> tuple[Methodology, PlannedLevels]:
    # Levels need no licensed input, so the absence of one must not stop them.
    methodology, folder = open_index(index, data, proxies=True)
    markets = MarketCache(folder)

    def attempt() -> PlannedLevels:
        published, changes = published_in(out, methodology.index), Changes()
        reviews = [review for review in History(published).all() if review.dates and review.dates.reference <= asof]
        if not reviews:
            raise DataError(
                f"{published.path} holds no review up to {asof}, so there is nothing to calculate. "
                f"Publish one with: indexctl rebalance --index {methodology.index} --asof {asof}"
            )
        planned = plan_levels(methodology, markets, reviews, published, asof, intent, changes)
        if not dry_run:
            commit(out, methodology.index, changes, expected=published.signature)
        return planned

    return methodology, until_not_overtaken(attempt)


def plan_levels(
    methodology: Methodology,
    markets: MarketCache,
    reviews: Sequence[Composition],
    published: Published,
    asof: date,
    intent: Intent,
    changes: Changes,
    *,
    file_every_day: bool = True,
) -> PlannedLevels:
    """Calculate the whole history, check it against what is published, and add to `changes` what is new."""
    calendar, path = methodology.calendar, published.path / LEVELS
    last = calendar.roll_back(asof)
    warnings = _check_reviews(methodology, reviews, last)
    first = min(review.dates.reference for review in reviews if review.dates)
    market = markets.covering(holdings_extent(methodology, markets.folder, first, last)).seen_by(methodology.index)
    require_arrival(methodology.on(last), market, last)
    old = parse_levels(published.levels, path) if published.levels else None
    unpublished = old["date"][-1] + ONE_DAY if old is not None and old.height else first

    filed = {last, *(calendar.between(unpublished, last) if file_every_day else ())}
    levels, daily = _calculate(methodology, market, reviews, last, unpublished, filed)
    written = levels_csv(methodology, levels.frame)
    new_days = [day for day in levels.frame["date"].to_list() if day >= unpublished]
    for day in new_days:
        require_arrival(methodology.on(day), market, day)
    if new_days and intent.unattended:
        _require_fresh(methodology.on(last), market, levels, new_days[-1])
    differences = []
    if old is not None:
        same_days = pl.col("date") <= min(last, unpublished - ONE_DAY)
        differences = compare_levels(old.filter(same_days), parse_levels(written, path).filter(same_days), TOLERANCE)

    restatements, replaced = published.levels_manifest.get("restatements", []), bool(differences)
    if old is not None and differences:
        # The day before the first difference holds its opening file.
        since = calendar.shift(date.fromisoformat(differences[0].subject), -1)
        restatements = [*restatements, _supersede(published, old, differences, since, last, intent, changes)]
        filed |= {day for day in calendar.between(since, last) if str(day) in published.days}
        levels, daily = _calculate(methodology, market, reviews, last, since, filed)
    elif published.levels:
        written = _extended(published.levels, written)
    elif not _can_restore(methodology, markets, published):
        restatements = [*restatements, _supersede_lost(published, last, intent, changes)]
        replaced = True

    is_latest = last >= unpublished - ONE_DAY
    files = level_files(methodology, levels, market, {"restatements": restatements}, written)
    listed_now = digests({name: files[name] for name in (LEVELS, EVENTS)})
    if is_latest and levels.frame.height and (old is None or listed_now != published.levels_manifest.get("files")):
        changes.write |= files
    for day, own in daily.items():
        # The latest day's files look ahead, so they follow late news of actions and reviews. Earlier days' stay.
        if (
            replaced
            or str(day) not in published.days
            or (is_latest and day == last and own != published.last_day_files)
        ):
            changes.remove.append(f"{DAILY}/{day}")
            changes.write |= own
    return PlannedLevels(levels.frame, new_days, differences, warnings + levels.warnings)


def _calculate(
    methodology: Methodology, market: Market, reviews: Sequence[Composition], last: date, since: date, filed: set[date]
) -> tuple[Levels, dict[date, dict[str, bytes]]]:
    daily: dict[date, dict[str, bytes]] = {}
    # Levels before the base date depend on later prices, so only a backtest may show them.
    base_date = methodology.versions[0].spec.calculation.base_date or date.min

    def file(outlook: Outlook) -> None:
        daily[outlook.day] = day_files(outlook, market, methodology.latest.spec.currency)

    watch = Watch(since, {day for day in filed if day >= base_date}, file)
    return calculate(methodology, market, reviews, last, watch).since(base_date), daily


def _require_fresh(rules: Rules, market: Market, levels: Levels, last: date) -> None:
    """What a person would see in the warnings: the market has arrived, but not this index's part of it."""
    home, folder = rules.spec.currency, market.folder
    if not rules.spec.data.min_arrived:
        return
    if levels.unpriced and levels.currencies == {home} and rules.prices_calendar.name != WEEKDAYS:
        raise DataError(
            f"{folder.where('prices')} has no close on {levels.unpriced[0]} for any constituent of {rules.index}. "
            f"Add them; if none traded, {_BY_HAND}"
        )
    foreign = {MINOR_UNITS.get(name, name) for name in levels.currencies} - {home}
    if foreign and (stopped := market.quotes.rates.stopped(last)):
        raise DataError(
            f"The exchange rates in {folder.where('fx')} stop on {stopped}, before {last}. "
            f"Add the later rates; if there are none, {_BY_HAND}"
        )


def _can_restore(methodology: Methodology, markets: MarketCache, published: Published) -> bool:
    """Whether the data still give the levels of a lost file, by the hash in its manifest."""
    if not published.levels_manifest.get("last_date"):
        return True
    until, reviews = date.fromisoformat(published.levels_manifest["last_date"]), History(published).all()
    first = min((review.dates.reference for review in reviews if review.dates), default=until)
    market = markets.covering(holdings_extent(methodology, markets.folder, first, until)).seen_by(methodology.index)
    levels, _ = _calculate(methodology, market, reviews, until, until, set())
    return bool(digest(levels_csv(methodology, levels.frame)) == published.levels_manifest["files"].get(LEVELS))


def _supersede_lost(published: Published, last: date, intent: Intent, changes: Changes) -> dict[str, str]:
    until = max(str(last), published.levels_manifest["last_date"])
    if not intent.restate or str(last) < until:
        raise OutputError(
            f"{published.path / LEVELS} is missing, and the data now give other levels than it held. Restore it from "
            f"a backup, or replace it: indexctl levels --index {published.path.name} --asof {until} {RESTATE}"
        )
    kept = _keep_old_levels(published, date.min, changes)
    return {"reason": intent.reason, "from": published.levels_manifest["first_date"], "superseded": kept}


def _extended(published: bytes, written: bytes) -> bytes:
    """Published lines stay as they are, to the last digit, and the new ones follow."""
    kept = published.splitlines()
    return b"\n".join([*kept, *written.splitlines()[len(kept) :], b""])


def _require_open_days(methodology: Methodology, stored: ReviewDates, last: date) -> None:
    calendar = methodology.calendar
    if not (shut := [day for day in (stored.weighting, stored.effective) if not calendar.is_open(day)]):
        return
    day = stored.reference if stored.special else min(calendar.roll_forward(stored.weighting), last)
    special = f" --off-cycle --effective {calendar.roll_forward(stored.effective)}" * stored.special
    command = f"indexctl rebalance --index {methodology.index} --asof {day}{special}"
    remedy = f"Move its dates: {command} {RESTATE}"
    if not stored.special and not methodology.reviews(stored.reference, stored.reference):
        remedy = f"Its reference date moves too, so move its folder out of the index's, then run: {command}"
    raise OutputError(
        f"The published review of {stored.reference} counts on {shut[0]}, which is no longer a trading day. {remedy}"
    )


def _check_reviews(methodology: Methodology, reviews: Sequence[Composition], last: date) -> list[str]:
    known = {review.dates.order: review for review in reviews if review.dates}
    for stored in (review.dates for review in known.values() if review.dates):
        _require_open_days(methodology, stored, last)
    missing = [dates for dates in methodology.reviews(min(known)[0] + ONE_DAY, last) if dates.order not in known]
    if due := [dates.reference for dates in missing if dates.effective <= last]:
        remedy = f"Publish what is due with: indexctl run --index {methodology.index} --asof {last}"
        if due[0] < max(known)[0]:
            remedy = (
                "If the schedule has changed, give the change a date in an [[amendment]]. "
                f"Otherwise: indexctl rebalance --index {methodology.index} --asof {due[0]}"
            )
        raise DataError(
            f"Levels of {methodology.index} up to {last} need its review of {listed(due, 4)}, which is not published. "
            + remedy
        )
    warnings = [f"The review of {dates.reference} is not published, so there is no pro-forma." for dates in missing]
    return warnings + [
        f"The review of {review.dates.reference} is still indicative; its shares are fixed here at the closes of "
        f"{review.dates.weighting}. Run `indexctl run` to make it final."
        for review in known.values()
        if review.dates and review.index_shares is None and review.dates.weighting <= last
    ]


def _supersede(
    published: Published,
    old: pl.DataFrame,
    differences: Sequence[Difference],
    since: date,
    last: date,
    intent: Intent,
    changes: Changes,
) -> dict[str, str]:
    if not intent.restate:
        raise OutputError(
            f"The data now give other levels than those published in {published.path / LEVELS}: "
            f"{summary(differences)}\n"
            "Nothing was changed. To replace them and keep the old ones: "
            f"indexctl levels --index {published.path.name} --asof {max(last, old['date'][-1])} {RESTATE}"
        )
    if last < old["date"][-1]:
        raise UsageError(f"A restatement must cover every published day. Use --asof {old['date'][-1]} or later.")
    return {
        "reason": intent.reason,
        "from": differences[0].subject,
        "superseded": _keep_old_levels(published, since, changes),
    }


def _keep_old_levels(published: Published, since: date, changes: Changes) -> str:
    kept = published.next_superseded("levels")
    folders = [f"{DAILY}/{day}" for day in sorted(published.days) if day >= str(since)]
    changes.copy |= {name: f"{kept}/{name}" for name in (LEVELS, EVENTS, LEVELS_MANIFEST, *folders)}
    changes.remove += folders
    return kept

"""Levels over the published reviews, and the files of each new day."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import date
from pathlib import Path
from typing import Any

import polars as pl

from indexctl.calculation.levels import Levels, Outlook, Watch, calculate
from indexctl.errors import DataError, OutputError, UsageError
from indexctl.market.calendar import ONE_DAY
from indexctl.market.market import Market, MarketCache
from indexctl.methodology.rules import Methodology
from indexctl.publish.commit import Changes, commit
from indexctl.publish.compare import TOLERANCE, Difference, compare_levels, summary
from indexctl.publish.encoding import digests
from indexctl.publish.level_files import DAILY, EVENTS, LEVELS, LEVELS_MANIFEST, day_files, level_files, levels_csv
from indexctl.publish.store import Published, parse_levels
from indexctl.review.composition import Composition
from indexctl.words import listed
from indexctl.workflow.extents import holdings_extent
from indexctl.workflow.publishing import Intent
from indexctl.workflow.reviewer import History, require_arrival
from indexctl.workflow.setting import open_index, published_in, until_not_overtaken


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
) -> PlannedLevels:
    """Calculate the whole history, check it against what is published, and add to `changes` what is new."""
    last = methodology.calendar.roll_back(asof)
    warnings = _check_reviews(methodology, reviews, last)
    first = min(review.dates.reference for review in reviews if review.dates)
    market = markets.covering(holdings_extent(methodology, markets.folder, first, last)).seen_by(methodology.index)
    require_arrival(methodology.on(last), market, last)
    old = parse_levels(published.levels, published.path / LEVELS) if published.levels else None
    old_last = old["date"][-1] if old is not None and old.height else date.min

    levels, daily = _calculate(methodology, market, reviews, last, old_last)
    written = levels_csv(methodology, levels.frame)
    differences = []
    if old is not None:
        new = parse_levels(written, published.path / LEVELS).filter(pl.col("date") <= old_last)
        differences = compare_levels(old.filter(pl.col("date") <= last), new, TOLERANCE)
    new_days = [day for day in levels.frame["date"].to_list() if day > old_last]
    for day in new_days:
        require_arrival(methodology.on(day), market, day)

    notes: dict[str, Any] = {"restatements": published.levels_manifest.get("restatements", [])}
    if differences:
        since = date.fromisoformat(differences[0].subject)
        notes["restatements"] = [*notes["restatements"], _supersede(published, old, differences, last, intent, changes)]
        levels, daily = _calculate(methodology, market, reviews, last, methodology.calendar.shift(since, -1))
    elif last < old_last or not levels.frame.height:
        return PlannedLevels(levels.frame, [], [], warnings)
    elif published.levels and old is not None:
        # Published lines stay as they are, to the last digit.
        kept = published.levels.splitlines(keepends=True)
        if kept[0] == written[: len(kept[0])] and len(kept) == old.height + 1 and kept[-1].endswith(b"\n"):
            written = b"".join([*kept, *written.splitlines(keepends=True)[len(kept) :]])

    files = level_files(methodology, levels, market, notes, written)
    if not new_days and not differences and _says_the_same(files, published):
        files = {}
    if new_days and not differences:
        daily.pop(old_last, None)
    for day, own in daily.items():
        # The latest day's files look ahead, so they follow late news of actions and reviews.
        if differences or own != published.last_day_files:
            changes.remove.append(f"{DAILY}/{day}")
            changes.write |= own
    changes.write |= files
    return PlannedLevels(levels.frame, new_days, differences, warnings + levels.warnings * bool(files))


def _calculate(
    methodology: Methodology, market: Market, reviews: Sequence[Composition], last: date, first_filed: date
) -> tuple[Levels, dict[date, dict[str, bytes]]]:
    daily: dict[date, dict[str, bytes]] = {}
    base_date = methodology.versions[0].spec.calculation.base_date or date.min

    def file(outlook: Outlook) -> None:
        daily[outlook.day] = day_files(outlook, market, methodology.latest.spec.currency)

    levels = calculate(methodology, market, reviews, last, Watch(max(first_filed, base_date), file))
    # Levels before the base date depend on later prices, so only a backtest may show them.
    return levels.since(base_date), daily


def _says_the_same(files: dict[str, bytes], published: Published) -> bool:
    return bool(digests({name: files[name] for name in (LEVELS, EVENTS)}) == published.levels_manifest.get("files"))


def _check_reviews(methodology: Methodology, reviews: Sequence[Composition], last: date) -> list[str]:
    known = {review.dates.order: review for review in reviews if review.dates}
    missing = [dates for dates in methodology.reviews(min(known)[0] + ONE_DAY, last) if dates.order not in known]
    if due := [dates.reference for dates in missing if dates.effective <= last]:
        raise DataError(
            f"Levels of {methodology.index} up to {last} need its review of {listed(due, 4)}, which is not published. "
            f"Publish what is due with: indexctl run --index {methodology.index} --asof {last}"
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
    old: pl.DataFrame | None,
    differences: Sequence[Difference],
    last: date,
    intent: Intent,
    changes: Changes,
) -> dict[str, str]:
    assert old is not None
    if not intent.restate:
        raise OutputError(
            f"The data now give other levels than those published in {published.path / LEVELS}: "
            f"{summary(differences)}\n"
            "Nothing was changed. To replace them and keep the old ones: "
            f"indexctl levels --index {published.path.name} "
            f'--asof {max(last, old["date"][-1])} --restate --reason "…"'
        )
    if last < old["date"][-1]:
        raise UsageError(f"A restatement must cover every published day. Use --asof {old['date'][-1]} or later.")
    kept, since = published.next_superseded("levels"), differences[0].subject
    days = [
        day for day, following in zip(old["date"], [*old["date"][1:], date.max], strict=True) if str(following) >= since
    ]
    folders = [f"{DAILY}/{day}" for day in days]
    changes.copy |= {name: f"{kept}/{name}" for name in (LEVELS, EVENTS, LEVELS_MANIFEST, *folders)}
    changes.remove += folders
    return {"reason": intent.reason, "from": since, "superseded": kept}

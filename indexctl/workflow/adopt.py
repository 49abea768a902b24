"""Taking over a live index from another calculator."""

import math
from collections import Counter
from dataclasses import dataclass, replace
from datetime import date
from functools import partial
from pathlib import Path

import numpy as np
import polars as pl

from indexctl.calculation.feed import Feed
from indexctl.calculation.series import LEVELS_SCHEMA
from indexctl.calculation.state import NOTIONAL, IndexState, Levels
from indexctl.errors import DataError, OutputError, UsageError
from indexctl.ingest.batch import Log
from indexctl.ingest.level_files import read_levels
from indexctl.ingest.tickers import with_ids
from indexctl.ingest.user_files import keyed, messages_of, read_index_holdings
from indexctl.lifecycle.extents import holdings_extent
from indexctl.lifecycle.history import History
from indexctl.lifecycle.snapshots import take_snapshot
from indexctl.market.arrays import Ints
from indexctl.market.market import MarketCache
from indexctl.market.schema import LEVEL_SERIES
from indexctl.market.snapshot import Snapshot
from indexctl.methodology.rules import Methodology
from indexctl.publish.adoption import Adoption, adoption_files
from indexctl.publish.audit import publish
from indexctl.publish.commit import Changes, Decision
from indexctl.publish.intent import Intent
from indexctl.publish.level_files import LEVELS_MANIFEST, levels_csv
from indexctl.publish.published import read_published
from indexctl.publish.review_files import MANIFEST
from indexctl.publish.state_files import ADOPTED
from indexctl.review.composition import Composition
from indexctl.words import listed
from indexctl.workflow.levels import plan_levels, published_timeline
from indexctl.workflow.requests import open_index

_WHOLE = 0.02  # how far a list's weights may be from summing to 1, for rounding and cash
_SAME_LEVEL = 1e-4  # how far a history's last level may be from the one given, for rounding


@dataclass(frozen=True)
class Handover:
    """What the other calculator hands over: its holdings, the day's levels, and perhaps earlier ones."""

    holdings: Path
    level: float
    total_level: float | None = None
    net_level: float | None = None
    history: Path | None = None


@dataclass(frozen=True)
class Adopted:
    """An index as it was taken over. `earlier_days` counts the levels that came from its former calculator."""

    methodology: Methodology
    state: IndexState
    earlier_days: int
    warnings: list[str]


def adopt(index: str, day: date, handover: Handover, data: str, out: Path, intent: Intent, dry_run: bool) -> Adopted:
    """Start an index's folder from its holdings after the close of a day. The divisor follows from their value."""
    methodology, folder = open_index(index, data, proxies=False, for_reviews=False)
    calendar = methodology.calendar
    if not calendar.is_open(day):
        raise UsageError(
            f"{day} is not a trading day ({calendar.why_closed(day)}). "
            f"Give the day of the holdings' closes, such as {calendar.roll_back(day)}."
        )
    published = read_published(out, methodology.index)
    if published.reviews or published.adoption or published.last_day:
        raise OutputError(
            f"{published.path} holds an index already, and an adoption starts a new history. Choose another --out."
        )
    log = Log()
    earlier, levels = _levels(handover, day, log)
    markets = MarketCache(folder)
    market = markets.covering(holdings_extent(methodology, day, day)).seen_by(methodology.index)
    state, warnings = _state(
        handover.holdings, take_snapshot(methodology.on(day), market, day), Feed(methodology, market), levels, log
    )

    changes = Changes()
    published.adoption = Adoption(state, levels_csv(methodology, earlier))
    changes.put(ADOPTED, adoption_files(published.adoption, {"index": methodology.index, "reason": intent.reason}))
    timeline = published_timeline(methodology, markets, History(adopted=state), partial(read_published, out))
    planned = plan_levels(timeline, published, day, intent, changes)
    changes.decisions.append(Decision("adopt", f"holdings of {day}", (f"{ADOPTED}/{MANIFEST}", LEVELS_MANIFEST)))
    if not dry_run:
        publish(published, changes, intent)
    return Adopted(methodology, state, earlier.height, [*messages_of(log), *warnings, *planned.warnings])


def _levels(handover: Handover, day: date, log: Log) -> tuple[pl.DataFrame, Levels]:
    """The levels before the day, and those of the day. A series that is not given starts at the one before it."""
    flags = ("--level", "--total-level", "--net-level")
    given = dict(zip(LEVEL_SERIES, (handover.level, handover.total_level, handover.net_level), strict=True))
    for flag, level in zip(flags, given.values(), strict=True):
        if level is not None and not 0 < level < math.inf:
            raise UsageError(f"{flag} is {level:g}, but must be above zero. Give the level at the close of {day}.")
    earlier = pl.DataFrame(schema=LEVELS_SCHEMA)
    if path := handover.history:
        rows = read_levels(path, str(path), log).drop("divisor", strict=False)
        series = [name for name in LEVEL_SERIES if name in rows.columns]
        if (bad := rows.filter((pl.col("date") > day) | pl.any_horizontal(pl.col(series) <= 0))).height:
            raise DataError(
                f"{path}, line {bad['_row'][0]}: the history must hold levels above zero, up to {day}. Correct it."
            )
        for flag, name in zip(flags, LEVEL_SERIES, strict=True):
            if name not in series:
                continue
            stated, level = rows.filter(pl.col("date") == day)[name].drop_nulls(), given[name]
            if stated.len() and level is not None and abs(stated[0] / level - 1) > _SAME_LEVEL:
                raise DataError(f"{path} has a {name} of {stated[0]:g} on {day}, but {flag} is {level:g}. Correct one.")
            if level is None and not stated.len():
                raise UsageError(f"{path} has a history of {name}, but none for {day}. Give it with {flag}.")
            given[name] = level or stated[0]
        earlier = pl.concat([earlier, rows.filter(pl.col("date") < day).select("date", *series)], how="diagonal")
    total = given["total_return"] or handover.level
    return earlier, Levels(handover.level, total, given["net_return"] or total)


def _state(path: Path, snapshot: Snapshot, feed: Feed, levels: Levels, log: Log) -> tuple[IndexState, list[str]]:
    rules, day = feed.methodology.on(snapshot.day), snapshot.day
    rows = read_index_holdings(path, log)
    if "id" not in rows.columns and not _has_plain_tickers(rows, snapshot):
        rows = with_ids(rows, snapshot.market.folder, day, log)
    rows = rows.with_columns(place=pl.Series(_places(rows, path, snapshot))).sort("place")
    places = rows["place"].to_numpy()
    ids, one_each = snapshot.ids[places], feed.one_share_each(snapshot.ids[places], day)
    stated = rows["weight"].fill_null(math.nan).to_numpy() if "weight" in rows.columns else None
    if "index_shares" in rows.columns:
        shares = rows["index_shares"].to_numpy()
    else:
        assert stated is not None
        if not abs(stated.sum() - 1) <= _WHOLE:
            raise DataError(
                f"The weights in {path} sum to {stated.sum():.4g}. Give the whole list, summing to 1 or 100."
            )
        shares = stated / stated.sum() * NOTIONAL / one_each.values()
        if rules.spec.calculation.index_shares == "one each":
            shares = one_each.shares
    holdings, warnings = replace(one_each, shares=shares), []
    tickers = snapshot.column("securities", "ticker")[places]
    if stated is not None and (apart := np.abs(holdings.weights() - stated / stated.sum()) > 0.001).any():
        warnings.append(
            f"At the closes of {day}, the index shares give other weights than {path} states for "
            f"{listed(tickers[apart], 5)}. Check that the file is of that day."
        )
    tranche = np.ones(len(ids), np.int64)
    if rules.tranche_count > 1:
        if "tranche" not in rows.columns or rows["tranche"].null_count():
            raise DataError(f"{path} needs a value for tranche in every row (the newest tranche is 1). Add it.")
        tranche = rows["tranche"].to_numpy().astype(np.int64)
    given = Composition(None, ids, tickers, holdings.weights(), tranche)
    return IndexState(day, holdings, given, (), levels, holdings.value / levels.price_return), warnings


def _has_plain_tickers(rows: pl.DataFrame, snapshot: Snapshot) -> bool:
    """Whether each ticker, as it is spelled, is that of one security in the universe, or is empty."""
    counts = Counter(snapshot.column("securities", "ticker"))
    return rows["ticker"].null_count() > 0 or all(counts[ticker] == 1 for ticker in rows["ticker"])


def _places(rows: pl.DataFrame, path: Path, snapshot: Snapshot) -> Ints:
    """Each row's security in the universe."""
    key = "id" if "id" in rows.columns else "ticker"
    names = snapshot.ids if key == "id" else snapshot.column("securities", "ticker")
    places, unknown = [], []
    for name, line in keyed(rows, key, str(path)).select(key, "_row").iter_rows():
        matches = np.flatnonzero(names == name)
        places += matches[:1].tolist()
        if len(matches) != 1:
            unknown.append(f"{name} (line {line})")
    if unknown:
        raise DataError(
            f"{path}: {listed(unknown)} cannot be priced on {snapshot.day}: not one security with that {key} has a "
            "recent close. Correct it, or add its close to the prices."
        )
    return np.array(places, np.int64)

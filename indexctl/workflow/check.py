"""Checking methodologies and a data folder together, going on past each error."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from datetime import date
from pathlib import Path

import numpy as np
import polars as pl

from indexctl.errors import DataError, IndexctlError
from indexctl.lifecycle.snapshots import expected_by
from indexctl.market.arrays import Floats, day_number, is_missing, to_date
from indexctl.market.calendar import WEEKDAYS, Calendar
from indexctl.market.conventions import Conventions
from indexctl.market.market import Market
from indexctl.market.measures import median
from indexctl.market.reading import Extent, Reading
from indexctl.market.schema import market_cap_source
from indexctl.market.snapshot import snapshot_of
from indexctl.methodology.load import Loader
from indexctl.methodology.nodes import MARKET_CAP
from indexctl.methodology.rules import Methodology
from indexctl.methodology.source import WORKSPACE, available
from indexctl.quality.anomaly import CERTAINTY, Anomaly, one_of_a_kind
from indexctl.quality.arrival import Expected, arrival_problems
from indexctl.quality.figures import earnings_anomalies, share_anomalies, size_anomalies, split_count_anomalies
from indexctl.quality.history import absurd_rates, held_moves, repeated_days
from indexctl.quality.prices import price_anomalies
from indexctl.quality.tables import CleanFolder, Finding
from indexctl.words import listed, suggest

_MOST_IMPOSSIBLE_ACTIONS = 100
_DAYS_SAMPLED_FOR_SIZE = 60
_SECURITIES_AT_A_TIME = 2000  # bounds the memory of the price checks

_NOT_JUMPS = ("missing closes", "stale price")

IDLE_KEY = "idle key"


@dataclass(frozen=True)
class Coverage:
    """How much of the universe has a value in a column, and which indexes need that column."""

    column: str
    share: float  # of the universe
    indexes: list[str]


@dataclass(frozen=True)
class Checked:
    """The result of `check`. `universe` counts the securities on `last`, the latest day with prices."""

    findings: list[Finding]  # most harmful first
    coverage: list[Coverage]
    indexes: list[str]
    universe: int
    last: date | None

    @property
    def passed(self) -> bool:
        """A key that does nothing makes no result wrong, so it alone fails no check."""
        return all(finding.kind == IDLE_KEY for finding in self.findings)


def check(indexes: Sequence[str], data: str, asof: date | None, proxies: bool) -> Checked:
    """Check the named methodologies, or else all in the workspace, and the data up to `asof`."""
    folder = CleanFolder(data, asof)
    findings, methodologies = folder.findings, []
    names = indexes or sorted(path.stem for path in WORKSPACE.glob("[!.]*.toml"))
    loader = Loader(folder if folder.is_usable else None, proxies)
    for index in names:
        try:
            methodologies.append(loader.load(index))
        except IndexctlError as error:
            kind = "missing input" if isinstance(error, DataError) else "methodology"
            findings.append(Finding("error", kind, Path(index).name, str(error)))
    for methodology in methodologies:
        findings += (Finding("warning", IDLE_KEY, methodology.index, warning) for warning in methodology.warnings)
    coverage: list[Coverage] = []
    universe, last = 0, None
    if folder.is_usable:
        first, last = folder.frames["prices"].select(first=pl.min("date"), last=pl.max("date")).row(0)
        market = Market(Reading(folder, Extent(first, last, _columns(folder, methodologies))))
        findings += _days(market, methodologies)
        findings += _missing_rates(market, methodologies)
        findings += _impossible_actions(market)
        findings += _anomalies(market, folder)
        findings += repeated_days(market)
        findings += _rates(market, methodologies)
        findings += _overrides(folder, [each.index for each in methodologies])
        universe, coverage = _coverage(market, methodologies, last)
        findings += [
            Finding(
                "error", "coverage", each.column, f"no security has a value on {last}; {listed(each.indexes)} need it."
            )
            for each in coverage
            if not each.share
        ]
    findings.sort(key=lambda each: (each.level != "error", -each.harm, each.kind, each.where, each.message))
    return Checked(findings, coverage, [each.index for each in methodologies], universe, last)


def _needs(methodology: Methodology, folder: CleanFolder) -> set[tuple[str, str]]:
    rules = methodology.latest
    columns = {(table, name) for table, name in rules.columns if name in folder.columns(table)}
    source = market_cap_source(folder.catalog)
    return columns | {source} if source and MARKET_CAP in rules.reads else columns


def _columns(folder: CleanFolder, methodologies: Sequence[Methodology]) -> frozenset[tuple[str, str]]:
    checked = [("prices", "volume"), ("shares", "shares_outstanding")]
    checked += [("fundamentals", "net_income"), ("fundamentals", "revenue")]
    columns = {(table, column) for table, column in checked if column in folder.columns(table)}
    columns.update(filter(None, [market_cap_source(folder.catalog)]))
    return frozenset(columns.union(*(_needs(each, folder) for each in methodologies)))


def _days(market: Market, methodologies: Sequence[Methodology]) -> Iterator[Finding]:
    """Days whose prices are absent or thin. With no index to name a calendar, New York's holidays are excused."""
    where, rules = market.folder.where("prices"), [each.latest for each in methodologies]
    on_an_exchange = {expected_by(each) for each in rules if each.prices_calendar.name != WEEKDAYS}
    closures = frozenset().union(*(expected_by(each).closures for each in rules))
    problems = {
        problem
        for expected in on_an_exchange or {Expected(Calendar("XNYS"), "USD", 0.9, closures)}
        for day in expected.calendar.between(market.extent.first, market.extent.last)
        for problem in arrival_problems(market, day, expected)
    }
    for problem in problems:
        yield Finding("error" if on_an_exchange else "warning", "missing day", where, problem, harm=np.inf)
    volume = market.prices.panels.get("volume")
    if volume is not None and (blank := [to_date(day) for day in market.prices.days[np.isnan(volume).all(axis=1)]]):
        message = f"no security has a volume on {listed(blank, 4)}; averages of traded value skip those days."
        yield Finding("warning", "missing volumes", where, message, np.inf)


def _missing_rates(market: Market, methodologies: Sequence[Methodology]) -> Iterator[Finding]:
    """Currencies with no rate into an index's own on the day of their first close."""
    everyone, prices = np.arange(len(market.ids)), market.prices
    quoted = market.quotes.currencies(everyone, market.extent.last, "")
    first_close = prices.days[np.argmax(~np.isnan(prices.close), axis=0)]
    for into in sorted({each.latest.spec.currency for each in methodologies}):
        for currency in sorted(set(quoted.tolist()) - {"", into}):
            security = int(everyone[quoted == currency][np.argmin(first_close[quoted == currency])])
            if np.isnan(market.quotes.rates.convert(currency, into, first_close[[security]]))[0]:
                error = market.quotes.missing_rate(security, first_close[security], into)
                yield Finding("error", "missing FX rate", "", str(error))


def _rates(market: Market, methodologies: Sequence[Methodology]) -> Iterator[Finding]:
    quoted = set(market.table("securities").values("currency").tolist())
    return absurd_rates(market, quoted | {each.latest.spec.currency for each in methodologies})


def _impossible_actions(market: Market) -> Iterator[Finding]:
    """Actions that pay out as much as the share was worth, or more."""
    prices, known = market.prices, market.actions.adjustments
    impossible = [(known.actions[at], known.prices[at]) for at in np.flatnonzero(known.impossible)]
    for paid in market.actions.each(market.actions.matching(("dividend",), market.extent.first, market.extent.last)):
        row = prices.row_before(paid.security, paid.day)
        if row >= 0 and paid.amount >= (close := prices.close[row, paid.security]):
            same_day = (known.security == paid.security) & (known.day > prices.days[row]) & (known.day <= paid.day)
            if paid.amount >= close * known.factor[same_day].prod():
                impossible.append((paid, close))
    for action, close in impossible[:_MOST_IMPOSSIBLE_ACTIONS]:
        yield Finding("error", "impossible action", "", str(market.actions.too_large(action, close)))


def _sizes(market: Market) -> Floats:
    """How much each security matters, by its usual traded value: a wrong share count cannot distort that."""
    prices = market.prices
    if "volume" not in prices.panels:
        return np.ones(len(market.ids))
    some = slice(None, None, max(1, len(prices.days) // _DAYS_SAMPLED_FOR_SIZE))
    traded = prices.close[some] * prices.panels["volume"][some]
    rates = market.quotes.fx(np.arange(len(market.ids)), prices.days[some], "USD", prices.days[-1])
    return np.nan_to_num(median(traded * np.nan_to_num(rates, nan=1)))


def _anomalies(market: Market, folder: CleanFolder) -> Iterator[Finding]:
    """Each anomaly as a warning, whose harm is its certainty times the size of the security."""
    everyone = np.arange(len(market.ids))
    first, last, columns = market.extent.first, market.extent.last, market.extent.columns
    found: list[Anomaly] = []
    for start in range(0, len(everyone), _SECURITIES_AT_A_TIME):
        found += price_anomalies(market, everyone[start : start + _SECURITIES_AT_A_TIME], first, last, columns)
    found += _not_yet_named(list(held_moves(market)), found, market)
    found += share_anomalies(market, everyone, last)
    found += split_count_anomalies(market, everyone, first, last)
    found += earnings_anomalies(market, everyone, last, columns)
    found += size_anomalies(market)
    found = one_of_a_kind(found)
    sizes, tickers = _sizes(market), market.describe("ticker", everyone, last)
    for table in sorted({each.table for each in found}):
        own = [each for each in found if each.table == table]
        places = folder.places(table, [(each.day, market.ids[each.security]) for each in own])
        for each, where in zip(own, places, strict=True):
            security, ticker = market.ids[each.security], tickers[each.security]
            name = security if ticker == security else f"{ticker} ({security})"
            harm = CERTAINTY[each.kind] * (1 + sizes[each.security])
            yield Finding("warning", each.kind, where, f"{name}: {each.message}", harm, security, each.day)


def _not_yet_named(held: Sequence[Anomaly], found: Sequence[Anomaly], market: Market) -> list[Anomaly]:
    """With hindsight a jump may have a better name already, and the return from a spike needs none."""
    row_of = market.prices.row_of_day
    named = {(each.security, row_of[day_number(each.day)]) for each in found if each.kind not in _NOT_JUMPS}
    named |= {(each.security, row_of[day_number(each.day)] + 1) for each in found if each.kind == "price spike"}
    return [each for each in held if (each.security, row_of[day_number(each.day)]) not in named]


def _overrides(folder: CleanFolder, indexes: Sequence[str]) -> Iterator[Finding]:
    """Overrides that name no known index."""
    if "overrides" not in folder.frames:
        return
    known = {name.lower() for name in ("*", *available(), *indexes)}
    unknown = folder.frames["overrides"].filter(~pl.col("index").str.to_lowercase().is_in(known))
    for row in unknown.iter_rows(named=True):
        hint = suggest(row["index"], known)
        message = f"no methodology is named '{row['index']}', so this override does nothing. {hint}"
        yield Finding("error", "override", f"{row['_file']}, row {row['_row']}", message.strip())


def _coverage(market: Market, methodologies: Sequence[Methodology], last: date) -> tuple[int, list[Coverage]]:
    snapshot = snapshot_of(market, last, Conventions(Calendar(WEEKDAYS), "USD", 5, 18))
    assert isinstance(market.folder, CleanFolder)
    users: dict[tuple[str, str], list[str]] = {}
    for methodology in methodologies:
        for need in _needs(methodology, market.folder):
            users.setdefault(need, []).append(methodology.index)
    coverage = [
        Coverage(f"{table}.{column}", float(np.mean(~is_missing(snapshot.column(table, column)))), indexes)
        for (table, column), indexes in users.items()
        if snapshot.size
    ]
    return snapshot.size, sorted(coverage, key=lambda each: (each.share, each.column))

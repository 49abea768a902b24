"""Every review in a range, then daily levels."""

from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass
from datetime import date
from functools import cached_property
from pathlib import Path

import numpy as np
import polars as pl

from indexctl.calculation.contributions import Contributions
from indexctl.calculation.feed import Feed
from indexctl.calculation.level_warnings import LevelWarnings, StaleData
from indexctl.calculation.series import Series
from indexctl.calculation.state import IndexState
from indexctl.lifecycle.extents import backtest_extent
from indexctl.lifecycle.reviewer import Reviewer
from indexctl.lifecycle.snapshots import require_arrival, require_day
from indexctl.market.market import Market, MarketCache
from indexctl.methodology.rules import Methodology
from indexctl.publish.derived_files import derived_csv, derived_frame
from indexctl.publish.encoding import FORMAT_VERSION, digests, to_csv, to_json
from indexctl.publish.level_files import DERIVED, EVENTS, LEVELS, levels_csv, with_manifest
from indexctl.publish.review_files import DATA_FILES, LaidOut, encode_reviews, lay_out
from indexctl.publish.store import BACKTEST_MANIFEST
from indexctl.reports import DEFAULT_COST_BPS
from indexctl.reports.attribution import Attribution
from indexctl.reports.backtest_report import Holding, ReviewSummary, render_backtest
from indexctl.reports.performance import Tracking, tracking
from indexctl.review.composition import Composition
from indexctl.review.guards import breaches
from indexctl.review.result import Review
from indexctl.version import __version__
from indexctl.workflow.requests import Progress, backtest_schedule

_TOP_HOLDINGS = 10
_BATCH = 10  # reviews encoded at once, in the background; each hand-over between threads slows the next reviews


@dataclass(frozen=True)
class Backtest:
    """An index's reviews and levels over a range. `files` are those of its reviews, and `final` is its last close."""

    methodology: Methodology
    market: Market
    first: date
    last: date
    reviews: list[ReviewSummary]
    compositions: list[Composition]
    levels: pl.DataFrame
    ledger: pl.DataFrame
    warnings: list[str]
    files: dict[str, bytes]
    feed: Feed
    final: IndexState | None
    contributions: Contributions | None = None

    @cached_property
    def derived(self) -> pl.DataFrame:
        """The dates, and a column for each derived series."""
        if not self.methodology.derived_names:
            return self.levels.select("date")
        return derived_frame(self.methodology, self.market, levels_csv(self.methodology, self.levels))

    @property
    def proxies(self) -> dict[str, str]:
        """Those that any of its reviews used."""
        used = (self.methodology.on(each.dates.reference).proxies for each in self.reviews)
        return dict(sorted({name: proxy for proxies in used for name, proxy in proxies.items()}.items()))

    def top_holdings(self) -> list[Holding]:
        """The largest after the last close, the largest first."""
        if self.final is None or self.final.holdings is None:
            return []
        holdings, day = self.final.holdings, self.final.day
        weights = holdings.weights()
        top = np.argsort(-weights.round(12), kind="stable")[:_TOP_HOLDINGS]
        securities = self.feed.securities(holdings)[top]
        tickers, names, sectors = (
            self.feed.market.describe(column, securities, day).tolist() for column in ("ticker", "name", "sector")
        )
        described = zip(holdings.ids[top].tolist(), tickers, names, sectors, weights[top].tolist(), strict=True)
        return [Holding(*each) for each in described]


def run_backtest(
    methodology: Methodology,
    markets: MarketCache,
    first: date,
    last: date,
    *,
    with_files: bool = True,
    progress: Progress = lambda done, total: None,
    attribute: Callable[[Feed], Contributions] | None = None,
) -> Backtest:
    """Take an index through the days of a range, making each review on its reference date.

    `attribute` starts the count of each security's contribution, which is otherwise not made.
    """
    schedule, end = backtest_schedule(methodology, first, last), methodology.calendar.roll_back(last)
    market = markets.covering(backtest_extent(methodology, markets.folder, schedule, last)).seen_by(methodology.index)
    require_arrival(methodology.on(end), market, end)

    reviewer = Reviewer(markets, check_data=False)
    timeline, due = reviewer.timeline(methodology), {dates.reference: dates for dates in schedule}
    summaries: list[ReviewSummary] = []
    compositions: list[Composition] = []
    laid_out: list[LaidOut] = []
    batches: list[Future[list[dict[str, bytes]]]] = []

    def reviews(closing: IndexState) -> list[Composition]:
        if dates := due.pop(closing.day, None):
            progress(len(summaries), len(schedule))
            review = reviewer.review(methodology, dates, last, closing=closing)
            reviewer.made.clear()
            summaries.append(summarise(review))
            compositions.append(review.composition)
            if with_files:
                laid_out.append(lay_out(review, DATA_FILES))
            if len(laid_out) == _BATCH or (laid_out and not due):
                batches.append(background.submit(encode_reviews, laid_out.copy()))
                laid_out.clear()
        return timeline.history.made_on(closing)

    with ThreadPoolExecutor(1) as background:
        feed, days = timeline.replay(end, schedule[0].reference, reviews)
        series, noted, stale = Series(feed.market), LevelWarnings(feed), StaleData(feed)
        final = None
        contributions = attribute(feed) if attribute else None
        for day in days:
            final = day.state
            series.add(day)
            if contributions:
                contributions.add(day)
            noted.note(day)
            stale.note(day)
            if day.state.day == end:
                require_day(feed, day)
    encoded = zip(schedule, (own for batch in batches for own in batch.result()), strict=with_files)
    files = {f"{dates.folder}/{name}": content for dates, own in encoded for name, content in own.items()}
    warnings = [f"{each.dates.reference}: {warning}" for each in summaries for warning in each.warnings]
    warnings = [*methodology.warnings, *warnings, *(alert.message for alert in stale.alerts()), *noted.messages()]
    return Backtest(
        methodology,
        market,
        first,
        last,
        summaries,
        compositions,
        series.levels(),
        series.ledger(),
        warnings,
        files,
        feed,
        final,
        contributions,
    )


def summarise(review: Review) -> ReviewSummary:
    return ReviewSummary(
        dates=review.dates,
        constituents=len(review.rows),
        added=sum(review.is_added),
        removed=len(review.leavers),
        turnover=review.turnover,
        sectors={sector: after for sector, _, after in review.sector_weights()},
        warnings=[*review.warnings, *(f"A guard rail would hold this review: {each}." for each in breaches(review))],
    )


def benchmark_reader(path: Path | None, tell: Callable[[str], None]) -> Callable[[Backtest], Tracking | None]:
    """Read a benchmark now, so that a bad file fails before the long work."""
    if path is None:
        return lambda backtest: None
    from indexctl.ingest.batch import Log
    from indexctl.ingest.level_files import read_levels
    from indexctl.ingest.user_files import messages_of

    log = Log()
    levels = read_levels(path, str(path), log)
    for message in messages_of(log):
        tell(message)
    return lambda backtest: tracking(backtest.levels, levels, str(path))


def backtest_files(
    backtest: Backtest,
    report: bool,
    compared: Tracking | None = None,
    cost_bps: float = DEFAULT_COST_BPS,
    attribution: Attribution | None = None,
) -> dict[str, bytes]:
    methodology, market = backtest.methodology, backtest.market
    tables = {LEVELS: levels_csv(methodology, backtest.levels), EVENTS: to_csv(backtest.ledger)}
    if methodology.derived_names:
        tables[DERIVED] = derived_csv(methodology, backtest.derived)
    series = with_manifest(tables, methodology, market, {"restatements": []})
    pages = {}
    if report:
        frame, fictional = backtest.levels, market.folder.fictional
        pages["report.html"] = render_backtest(
            methodology,
            backtest.proxies,
            backtest.reviews,
            frame,
            backtest.warnings,
            fictional,
            compared,
            backtest.top_holdings(),
            cost_bps,
            attribution,
        )
    described = {
        "format_version": FORMAT_VERSION,
        "index": methodology.index,
        "from": backtest.first,
        "to": backtest.last,
        "tool_version": __version__,
        "proxies": backtest.proxies,
        "warnings": backtest.warnings,
        "files": digests(pages),
        "reviews": [each.dates.folder for each in backtest.reviews],
    }
    return {**backtest.files, **series, **pages, BACKTEST_MANIFEST: to_json(described)}

"""Every review in a range, then daily levels."""

from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass
from datetime import date
from pathlib import Path

from indexctl.calculation.levels import Levels, calculate
from indexctl.lifecycle.extents import backtest_extent
from indexctl.lifecycle.reviewer import Reviewer
from indexctl.lifecycle.snapshots import require_arrival
from indexctl.market.market import Market, MarketCache
from indexctl.methodology.rules import Methodology
from indexctl.publish.encoding import FORMAT_VERSION, digests, to_json
from indexctl.publish.level_files import level_files
from indexctl.publish.review_files import DATA_FILES, LaidOut, encode_reviews, lay_out
from indexctl.publish.store import BACKTEST_MANIFEST
from indexctl.reports.backtest_report import ReviewSummary, render_backtest
from indexctl.reports.performance import Tracking, tracking
from indexctl.review.composition import Composition
from indexctl.review.guards import breaches
from indexctl.review.result import Review
from indexctl.version import __version__
from indexctl.workflow.requests import Progress, backtest_schedule

_BATCH = 10  # reviews encoded at once, in the background; each hand-over between threads slows the next reviews


@dataclass(frozen=True)
class Backtest:
    methodology: Methodology
    market: Market
    first: date
    last: date
    reviews: list[ReviewSummary]
    compositions: list[Composition]
    levels: Levels
    warnings: list[str]
    files: dict[str, bytes]  # of the reviews


def run_backtest(
    methodology: Methodology,
    markets: MarketCache,
    first: date,
    last: date,
    *,
    with_files: bool = True,
    progress: Progress = lambda done, total: None,
) -> Backtest:
    schedule, folder = backtest_schedule(methodology, first, last), markets.folder
    end = methodology.calendar.roll_back(last)
    market = markets.covering(backtest_extent(methodology, folder, schedule, last)).seen_by(methodology.index)
    require_arrival(methodology.on(end), market, end)

    reviewer, summaries = Reviewer(markets, check_data=False), []
    waiting: list[LaidOut] = []
    batches: list[Future[list[dict[str, bytes]]]] = []
    with ThreadPoolExecutor(1) as background:
        for done, dates in enumerate(schedule):
            progress(done, len(schedule) + 1)
            review = reviewer.review(methodology, dates, last)
            reviewer.made.clear()
            summaries.append(summarise(review))
            waiting += [lay_out(review, DATA_FILES)] if with_files else []
            if len(waiting) == _BATCH or (waiting and dates is schedule[-1]):
                batches.append(background.submit(encode_reviews, waiting))
                waiting = []
        progress(len(schedule), len(schedule) + 1)
        compositions = reviewer.history(methodology.index).all()
        levels = calculate(methodology, market, compositions, end)
    encoded = zip(schedule, (own for batch in batches for own in batch.result()), strict=with_files)
    files = {f"{dates.folder}/{name}": content for dates, own in encoded for name, content in own.items()}
    warnings = [f"{each.dates.reference}: {warning}" for each in summaries for warning in each.warnings]
    return Backtest(
        methodology, market, first, last, summaries, compositions, levels, warnings + levels.warnings, files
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


def benchmark_reader(path: Path | None) -> Callable[[Backtest], Tracking | None]:
    """Read a benchmark now, so that a bad file fails before the long work."""
    if path is None:
        return lambda backtest: None
    from indexctl.ingest.user_files import read_levels

    levels = read_levels(path, str(path))
    return lambda backtest: tracking(backtest.levels.frame, levels, str(path))


def backtest_files(backtest: Backtest, report: bool, compared: Tracking | None = None) -> dict[str, bytes]:
    methodology, market = backtest.methodology, backtest.market
    series = level_files(methodology, backtest.levels, market, {"restatements": []})
    pages = {}
    if report:
        frame, fictional = backtest.levels.frame, market.folder.fictional
        pages["report.html"] = render_backtest(
            methodology, backtest.reviews, frame, backtest.warnings, fictional, compared
        )
    described = {
        "format_version": FORMAT_VERSION,
        "index": methodology.index,
        "from": backtest.first,
        "to": backtest.last,
        "tool_version": __version__,
        "proxies": methodology.latest.proxies,
        "warnings": backtest.warnings,
        "files": digests(pages),
        "reviews": [each.dates.folder for each in backtest.reviews],
    }
    return {**backtest.files, **series, **pages, BACKTEST_MANIFEST: to_json(described)}

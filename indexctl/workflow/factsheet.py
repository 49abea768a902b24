"""What a factsheet states, from published levels, a saved backtest, or a backtest made for it."""

from collections.abc import Callable
from dataclasses import dataclass, field
from datetime import date
from pathlib import Path

import polars as pl

from indexctl.errors import DataError, OutputError, RulesError, UsageError
from indexctl.lifecycle.reviewer import Reviewer
from indexctl.lifecycle.timeline import Timeline
from indexctl.market.calendar import window_start
from indexctl.market.market import MarketCache
from indexctl.market.overrides import read_overrides
from indexctl.market.schema import ALWAYS, LEVEL_SERIES
from indexctl.methodology.rules import Methodology
from indexctl.publish.level_files import LEVELS
from indexctl.publish.published import Published, until_not_overtaken
from indexctl.publish.resume import history_of, resume
from indexctl.publish.store import BACKTEST_MANIFEST, parse_levels
from indexctl.reports import periods
from indexctl.reports.factsheet import Benchmark, Factsheet, Source
from indexctl.reports.performance import compared_series
from indexctl.transaction import replace_file
from indexctl.workflow.backtest import Backtest, run_backtest
from indexctl.workflow.levels import published_timeline
from indexctl.workflow.make_up import make_up
from indexctl.workflow.requests import Data, Progress, open_index


@dataclass(frozen=True)
class FactsheetRequest:
    """A factsheet, as a user asks for it. With `first`, or without `out`, the index is backtested."""

    index: str | Path
    asof: date
    data: Data
    out: Path | None
    benchmark: Path | None = None
    first: date | None = None
    live_from: date | None = None
    proxies: bool = False


@dataclass(frozen=True)
class _TrackRecord:
    """An index's levels up to the factsheet's day, and the timeline that gives its holdings."""

    source: Source
    levels: pl.DataFrame
    timeline: Timeline
    markets: MarketCache
    proxies: dict[str, str]
    fictional: bool = False
    warnings: list[str] = field(default_factory=list)


def make_factsheet(request: FactsheetRequest, progress: Progress = lambda done, total: None) -> Factsheet:
    """The factsheet of the last trading day up to `asof`. Nothing dated later is read."""
    methodology, folder = open_index(request.index, request.data, request.proxies, for_reviews=False)
    day = methodology.calendar.roll_back(request.asof)
    notes: list[str] = []
    benchmark = _read_benchmark(request.benchmark, day, notes) if request.benchmark else None

    def from_output_folder(read: Callable[[str], Published]) -> Factsheet | None:
        published = read(methodology.index)
        if published.last_day is None:
            if published.reviews:
                notes.append(
                    f"{published.path} holds reviews but no levels, so this is a backtest, whose holdings may differ. "
                    f"Publish levels with: indexctl run --index {methodology.index} --asof {day}"
                )
            return None
        return _factsheet(_saved(methodology, MarketCache(folder), read, day), request, benchmark, notes)

    if request.out and not request.first and (sheet := until_not_overtaken(request.out, from_output_folder)):
        return sheet
    return _factsheet(_backtested(request, day, progress), request, benchmark, notes)


def save_factsheet(path: Path, page: bytes) -> None:
    if path.suffix.lower() not in (".html", ".htm"):
        raise UsageError(f"A factsheet is a web page, so {path} must end in .html. For a PDF, print it in a browser.")
    if any((path.parent / name).is_file() for name in ("manifest.json", BACKTEST_MANIFEST)):
        raise OutputError(f"{path.parent} holds a review or a backtest. Write the factsheet elsewhere, with --output.")
    replace_file(path, page)


def _saved(methodology: Methodology, markets: MarketCache, read: Callable[[str], Published], day: date) -> _TrackRecord:
    index, folder, published = methodology.index, markets.folder, read(methodology.index)
    path, is_backtest = published.path / LEVELS, (published.path / BACKTEST_MANIFEST).is_file()
    if LEVELS not in published.intact_tables:
        raise DataError(f"{path} is missing, or has been edited. Restore it from a backup.")
    saved = parse_levels(published.intact_tables[LEVELS], path)
    first, last = saved.drop_nulls("divisor")["date"][0], saved["date"][-1]
    if day < first:
        raise DataError(
            f"{published.path} has no holdings before {first}. Use a later --asof, or backtest with --from."
        )
    if day > last:
        remedy = f"backtest to {day}." if is_backtest else f"run: indexctl run --index {index} --asof {day}"
        raise DataError(f"{path} ends on {last}. Use --asof {last}, or first {remedy}")
    if is_backtest:
        timeline = Reviewer(markets, check_data=False).timeline(methodology)
        timeline.history.reviews.update(history_of(published).reviews)
    else:
        history = resume(methodology, published, folder, read_overrides(folder, None), day)
        timeline = published_timeline(methodology, markets, history, read)
    manifests = [review.manifest for review in published.reviews.values() if review.dates.effective <= day]
    return _TrackRecord(
        "saved_backtest" if is_backtest else "published",
        saved.filter(pl.col("date") <= day).drop_nulls("total_return"),
        timeline,
        markets,
        proxies={name: proxy for manifest in manifests for name, proxy in manifest["proxies"].items()},
        fictional=bool(published.levels_manifest.get("fictional_data")),
    )


def _backtested(request: FactsheetRequest, day: date, progress: Progress) -> _TrackRecord:
    methodology, folder = open_index(request.index, request.data, request.proxies)
    markets = MarketCache(folder)
    if request.first:
        done = run_backtest(methodology, markets, request.first, day, with_files=False, progress=progress)
    else:
        done = _longest_backtest(methodology, markets, day, progress)
    if done.levels.is_empty():
        effective = done.reviews[0].dates.effective
        raise UsageError(
            f"{methodology.index} has no level before {effective}. Use a later --asof or an earlier --from."
        )
    timeline = Reviewer(markets, check_data=False).timeline(methodology)
    for composition in done.compositions:
        timeline.history.put(composition)
    return _TrackRecord("backtest", done.levels, timeline, markets, done.proxies, warnings=done.warnings)


def _longest_backtest(methodology: Methodology, markets: MarketCache, day: date, progress: Progress) -> Backtest:
    """From the first review that can be made, and whose measures have their whole windows of prices."""
    earliest = markets.folder.first_price_date(ALWAYS) or day
    failure: DataError | RulesError | None = None
    reached = 0

    def note_progress(done: int, total: int) -> None:
        nonlocal reached
        reached = done
        progress(done, total)

    for dates in filter(methodology.can_launch, methodology.reviews(earliest, day)):
        months = max(each.on(dates.reference).lookback_months for each in (methodology, *methodology.ancestors()))
        if months and window_start(methodology.calendar, dates.reference, months) < earliest:
            continue
        try:
            done = run_backtest(methodology, markets, dates.reference, day, with_files=False, progress=note_progress)
        except (DataError, RulesError) as error:
            if reached:  # it got as far as a second review, so a later start would only hide a fault
                raise
            failure = error
            continue
        if failure:
            done.warnings.insert(0, f"The backtest starts on {dates.reference}, as an earlier start fails: {failure}")
        return done
    raise failure or DataError(
        f"{methodology.index} has no saved levels, and prices from {earliest} are too short for a review by {day}. "
        "Use a later --asof, or name the first reference date with --from."
    )


def _read_benchmark(path: Path, day: date, notes: list[str]) -> Benchmark:
    from indexctl.ingest.batch import Log
    from indexctl.ingest.level_files import read_levels
    from indexctl.ingest.user_files import messages_of

    log = Log()
    stated = read_levels(path, str(path), log)
    notes.extend(messages_of(log))
    series = compared_series(stated)
    levels = stated.select("date", benchmark=series).drop_nulls().filter(pl.col("date") <= day)
    if levels.is_empty() or (levels["benchmark"] <= 0).any():
        raise DataError(f"{path} has no level up to {day}, or one at or below zero. Give a file of positive levels.")
    return Benchmark(path.stem, series, levels)


def _factsheet(
    record: _TrackRecord, request: FactsheetRequest, benchmark: Benchmark | None, notes: list[str]
) -> Factsheet:
    methodology, levels = record.timeline.methodology, record.levels.select("date", *LEVEL_SERIES)
    day, calendar, warnings = levels["date"][-1], methodology.calendar, [*notes, *record.warnings]
    if benchmark:
        levels = periods.with_benchmark(levels, benchmark.levels)
        if levels["benchmark"].null_count() == levels.height:
            raise DataError(f"{request.benchmark} has no level from {levels['date'][0]} to {day}. Add those days.")
        if lacking := levels["benchmark"].null_count():
            warnings.append(f"{request.benchmark} lacks {lacking:,} of the index's days, so some figures are left out.")
    back_calculated = levels["date"]
    if record.source == "published":
        back_calculated = back_calculated.filter(back_calculated < (request.live_from or date.min))
    elif request.live_from:
        raise UsageError("--live-from goes with published levels, and a backtest has no live day. Leave it out.")

    held = make_up(record.timeline, record.markets, day)
    adopted = record.timeline.history.adopted
    return Factsheet(
        index=methodology.index,
        rules=methodology.on(day),
        day=day,
        source=record.source,
        back_calculated_to=back_calculated[-1] if len(back_calculated) else None,
        adopted_on=adopted.day if adopted and adopted.day > levels["date"][0] else None,
        fictional=record.fictional or record.markets.folder.fictional,
        proxies=record.proxies,
        benchmark=benchmark,
        levels=levels,
        returns=periods.period_returns(levels, calendar),
        years=periods.calendar_years(levels, calendar),
        risk=periods.period_risk(levels, calendar, benchmark.series if benchmark else "total_return"),
        holdings=held.holdings,
        characteristics=held.characteristics,
        warnings=[*warnings, *held.warnings],
    )

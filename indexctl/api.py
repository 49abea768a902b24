"""The Python API. Nothing is written unless `out`, or a factsheet's `output`, is given."""

from dataclasses import dataclass, field
from datetime import date, datetime
from pathlib import Path

import polars as pl

from indexctl.calculation.contributions import Contributions
from indexctl.errors import UsageError
from indexctl.market.market import MarketCache
from indexctl.publish.backtest_folder import save_backtest
from indexctl.publish.encoding import column
from indexctl.publish.intent import Intent
from indexctl.publish.review_files import changes_frame, constituents_frame, decisions_frame, weights_frame
from indexctl.reports.factsheet import render_factsheet
from indexctl.workflow import rebalance as rebalancing
from indexctl.workflow.attribution import Period, attribute, attribute_backtest
from indexctl.workflow.backtest import backtest_files, run_backtest
from indexctl.workflow.factsheet import FactsheetRequest, make_factsheet, save_factsheet
from indexctl.workflow.requests import Data, Request, open_index


@dataclass(frozen=True)
class ReviewResult:
    """One review. The frames hold what the files of the same names do."""

    index: str
    status: str
    reference_date: date
    weighting_date: date
    effective_date: date
    weights: pl.DataFrame
    constituents: pl.DataFrame
    changes: pl.DataFrame
    decisions: pl.DataFrame
    turnover: float | None
    proxies: dict[str, str]
    warnings: list[str]
    findings: list[str]  # of the data checks, about constituents


@dataclass(frozen=True)
class BacktestResult:
    """`weights` has a row for each constituent of each review, and `reviews` a row for each review."""

    index: str
    levels: pl.DataFrame
    events: pl.DataFrame
    weights: pl.DataFrame
    reviews: pl.DataFrame
    proxies: dict[str, str]
    warnings: list[str]
    derived: pl.DataFrame = field(default_factory=pl.DataFrame)


@dataclass(frozen=True)
class AttributionResult:
    """An index's return from the close of `start` to that of `end`. A source is "published" or "backtest".

    Every figure is a fraction. Those about another index are none without one.
    """

    index: str
    source: str
    series: str
    start: date
    end: date
    index_return: float
    securities: pl.DataFrame
    sectors: pl.DataFrame
    against: str | None
    against_source: str | None
    against_return: float | None
    allocation: float | None
    selection: float | None
    proxies: dict[str, str]
    warnings: list[str]


@dataclass(frozen=True)
class FactsheetResult:
    """What a factsheet states, unrounded. `holdings` has every constituent, and `years` every calendar year."""

    index: str
    day: date
    source: str
    back_calculated_to: date | None
    fictional_data: bool
    levels: pl.DataFrame
    returns: pl.DataFrame
    years: pl.DataFrame
    risk: pl.DataFrame
    holdings: pl.DataFrame
    sectors: pl.DataFrame
    countries: pl.DataFrame
    characteristics: dict[str, float]
    proxies: dict[str, str]
    warnings: list[str]


def rebalance(
    index: str | Path,
    asof: date | str,
    *,
    data: Data = "data",
    out: str | Path | None = None,
    previous: str | Path | None = None,
    proxies: bool = False,
    off_cycle: bool = False,
    effective: date | str | None = None,
    dry_run: bool = False,
) -> ReviewResult:
    """The latest review up to `asof`. With `out`, it follows the reviews there and is published beside them."""
    request = Request(
        index=index,
        asof=_day(asof),
        data=data,
        out=None if out is None else Path(out),
        previous=None if previous is None else Path(previous),
        proxies=proxies,
        off_cycle=off_cycle,
        effective=None if effective is None else _day(effective),
        dry_run=dry_run,
    )
    review = rebalancing.rebalance(request, Intent()).planned[-1].review
    return ReviewResult(
        index=review.index,
        status=review.status,
        reference_date=review.dates.reference,
        weighting_date=review.dates.weighting,
        effective_date=review.dates.effective,
        weights=weights_frame(review),
        constituents=constituents_frame(review),
        changes=changes_frame(review),
        decisions=decisions_frame(review),
        turnover=review.turnover,
        proxies=review.rules.proxies,
        warnings=review.warnings,
        findings=review.findings,
    )


def backtest(
    index: str | Path,
    start: date | str,
    end: date | str,
    *,
    data: Data = "data",
    out: str | Path | None = None,
    proxies: bool = False,
    report: bool = True,
) -> BacktestResult:
    """Every review with a reference date from `start` to `end`, the first a launch, and daily levels."""
    methodology, folder = open_index(index, data, proxies)
    counter = Contributions if report and out is not None else None
    markets = MarketCache(folder)
    done = run_backtest(methodology, markets, _day(start), _day(end), with_files=out is not None, attribute=counter)
    if out is not None:
        save_backtest(Path(out), methodology.index, backtest_files(done, report, attribution=attribute_backtest(done)))
    dates = [
        {f"{name}_date": getattr(each.dates, name) for name in ("reference", "weighting", "effective")}
        for each in done.reviews
    ]
    weights = [
        pl.DataFrame([column("id", held.ids), column("ticker", held.tickers), column("weight", held.weight)]).select(
            *(pl.lit(day).alias(name) for name, day in days.items()), pl.all()
        )
        for days, held in zip(dates, done.compositions, strict=True)
    ]
    reviews = [
        {**days, **{name: getattr(each, name) for name in ("constituents", "added", "removed", "turnover")}}
        for days, each in zip(dates, done.reviews, strict=True)
    ]
    return BacktestResult(
        index=methodology.index,
        levels=done.levels,
        events=done.ledger,
        weights=pl.concat(weights),
        reviews=pl.DataFrame(reviews, schema_overrides={"turnover": pl.Float64}),
        proxies=done.proxies,
        warnings=done.warnings,
        derived=done.derived,
    )


def attribution(
    index: str | Path,
    start: date | str,
    end: date | str,
    *,
    against: str | Path | None = None,
    series: str = "total_return",
    data: Data = "data",
    published: str | Path | None = None,
    proxies: bool = False,
) -> AttributionResult:
    """Contributions by security and sector. An index without levels in the folder `published` is backtested."""
    folder = None if published is None else Path(published)
    done = attribute(index, against, Period(_day(start), _day(end), series), data, folder, proxies)
    return AttributionResult(
        index=done.subject.index_name,
        source=done.subject.source,
        series=series,
        start=done.first,
        end=done.last,
        index_return=done.index_return,
        securities=done.securities,
        sectors=done.sectors,
        against=done.against.index_name if done.against else None,
        against_source=done.against.source if done.against else None,
        against_return=done.against_return,
        allocation=done.effect("allocation"),
        selection=done.effect("selection"),
        proxies=done.proxies,
        warnings=done.warnings,
    )


def factsheet(
    index: str | Path,
    asof: date | str,
    *,
    data: Data = "data",
    published: str | Path | None = None,
    output: str | Path | None = None,
    benchmark: str | Path | None = None,
    start: date | str | None = None,
    live_from: date | str | None = None,
    proxies: bool = False,
) -> FactsheetResult:
    """A factsheet's figures, from the levels in the folder `published` or else a backtest. `output` gets the page."""
    request = FactsheetRequest(
        index=index,
        asof=_day(asof),
        data=data,
        out=None if published is None else Path(published),
        benchmark=None if benchmark is None else Path(benchmark),
        first=None if start is None else _day(start),
        live_from=None if live_from is None else _day(live_from),
        proxies=proxies,
    )
    sheet = make_factsheet(request)
    if output is not None:
        save_factsheet(Path(output), render_factsheet(sheet))
    return FactsheetResult(
        index=sheet.index,
        day=sheet.day,
        source=sheet.source,
        back_calculated_to=sheet.back_calculated_to,
        fictional_data=sheet.fictional,
        levels=sheet.levels,
        returns=sheet.returns,
        years=sheet.years,
        risk=sheet.risk,
        holdings=sheet.holdings,
        sectors=sheet.sectors,
        countries=sheet.countries,
        characteristics=sheet.characteristic_values,
        proxies=sheet.proxies,
        warnings=sheet.warnings,
    )


def _day(value: date | str) -> date:
    if isinstance(value, date):
        return value.date() if isinstance(value, datetime) else value
    try:
        return date.fromisoformat(value)
    except (ValueError, TypeError):
        raise UsageError(f"'{value}' is not a date; write it as 2024-03-29.") from None

"""Why an index returned what it did between two closes: from its published levels, or else from a backtest."""

from collections.abc import Callable
from datetime import date
from itertools import chain
from pathlib import Path
from typing import NamedTuple

import polars as pl

from indexctl.calculation.contributions import Breakdown, Contributions
from indexctl.calculation.day import Day
from indexctl.calculation.feed import Feed
from indexctl.calculation.sectors import Sectors
from indexctl.calculation.series import Series
from indexctl.errors import DataError, OutputError, UsageError
from indexctl.lifecycle.extents import review_extent
from indexctl.market.folder import DataFolder
from indexctl.market.market import MarketCache
from indexctl.market.overrides import read_overrides
from indexctl.market.schema import LEVEL_SERIES
from indexctl.methodology.load import Loader
from indexctl.methodology.rules import Methodology
from indexctl.methodology.schedule import ReviewDates
from indexctl.publish.compare import TOLERANCE, compare_levels, summary
from indexctl.publish.intent import restate_command
from indexctl.publish.level_files import LEVELS, levels_csv
from indexctl.publish.published import Published, until_not_overtaken
from indexctl.publish.resume import resume
from indexctl.publish.store import parse_levels
from indexctl.reports.attribution import Attribution, Subject
from indexctl.words import listed
from indexctl.workflow.backtest import Backtest, run_backtest
from indexctl.workflow.levels import published_timeline
from indexctl.workflow.requests import Data, open_index


class Period(NamedTuple):
    """From the last close up to `first` to the last close up to `last`, in one of the three series."""

    first: date
    last: date
    series: str


class _Counted(NamedTuple):
    subject: Subject
    breakdown: Breakdown
    sectors: Sectors


def attribute(
    index: str | Path, against: str | Path | None, period: Period, data: Data, out: Path | None, proxies: bool
) -> Attribution:
    """Each of the two indexes is taken as it is published in `out` if it has levels there, and else is backtested."""
    if period.series not in LEVEL_SERIES:
        raise UsageError(f"There is no series '{period.series}'. Use {listed(LEVEL_SERIES, last='or')}.")
    if period.first > period.last:
        raise UsageError(f"--from {period.first} is after --to {period.last}. Swap them.")
    methodology, folder = open_index(index, data, proxies, for_reviews=False)
    other = comparable_index(against, methodology, Loader(folder, proxies, for_reviews=False)) if against else None

    def count(rules: Methodology, sectors: Sectors | None, read: Callable[[str], Published] | None) -> _Counted:
        if read and read(rules.index).last_day:
            return _as_published(rules, folder, period, sectors, read)
        return _backtested(Loader(folder, proxies).load(rules.path), folder, period, sectors)

    def attempt(read: Callable[[str], Published] | None) -> Attribution:
        own = count(methodology, None, read)
        return _attribution(own, count(other, own.sectors, read) if other else None, period.series, folder)

    return until_not_overtaken(out, attempt) if out else attempt(None)


def attribute_backtest(backtest: Backtest, against: Methodology | None = None) -> Attribution | None:
    """For a backtest's report, if it has a day's return. The other index is backtested over the same days."""
    contributions = backtest.contributions
    breakdown = contributions.breakdown() if contributions else None
    if contributions is None or breakdown is None:
        return None
    own, folder = _Counted(_subject_of(backtest), breakdown, contributions.sectors), backtest.market.folder
    period = Period(breakdown.days[0], breakdown.days[-1], "total_return")
    other = _backtested(against, folder, period, own.sectors) if against else None
    return _attribution(own, other, period.series, folder)


def comparable_index(name: str | Path, methodology: Methodology, loader: Loader) -> Methodology:
    """The index to go against, which must be in the same currency."""
    other = loader.load(name)
    own, theirs = methodology.latest.spec.currency, other.latest.spec.currency
    if own != theirs:
        raise UsageError(
            f"{methodology.index} is in {own} and {other.index} is in {theirs}, so their returns cannot be compared. "
            f'Go against a methodology that extends {other.index} and sets currency = "{own}".'
        )
    return other


def _attribution(own: _Counted, other: _Counted | None, series: str, folder: DataFolder) -> Attribution:
    against = (other.subject, other.breakdown) if other else None
    return Attribution.of(own.subject, own.breakdown, against, series, folder.fictional, list(own.sectors.warnings))


def _require_two_closes(methodology: Methodology, period: Period) -> None:
    calendar = methodology.calendar
    start = calendar.roll_back(period.first)
    if start == calendar.roll_back(period.last):
        raise UsageError(
            f"A return runs from the close of --from to the close of --to, and for {methodology.index} both are that "
            f"of {start}. For that day's own return, use --from {calendar.shift(start, -1)}."
        )


def _subject_of(backtest: Backtest) -> Subject:
    methodology, launch = backtest.methodology, backtest.reviews[0].dates.reference
    return Subject(methodology.index, methodology.latest.spec.name, launch, backtest.proxies)


def _backtested(methodology: Methodology, folder: DataFolder, period: Period, sectors: Sectors | None) -> _Counted:
    _require_two_closes(methodology, period)
    start = methodology.calendar.roll_back(period.first)
    launch = methodology.review_asof(start)
    while launch and not (launch.effective <= start and methodology.can_launch(launch)):
        launch = methodology.review_before(launch.reference)
    if launch is None:
        raise UsageError(
            f"{methodology.index} has no review in effect on {start}. Use a later --from; see the dates with: "
            f"indexctl schedule --index {methodology.index}"
        )

    def start_counting(feed: Feed) -> Contributions:
        return Contributions(feed, period.series, start, sectors)

    markets = MarketCache(folder)
    try:
        done = run_backtest(
            methodology, markets, launch.reference, period.last, with_files=False, attribute=start_counting
        )
    except DataError as error:
        raise DataError(
            f"{methodology.index} is backtested from its review of {launch.reference}, which gives its holdings on "
            f"{start}. {error}"
        ) from None
    assert done.contributions is not None
    breakdown = done.contributions.breakdown()
    assert breakdown is not None
    return _Counted(_subject_of(done), breakdown, done.contributions.sectors)


def _as_published(
    methodology: Methodology,
    folder: DataFolder,
    period: Period,
    sectors: Sectors | None,
    read: Callable[[str], Published],
) -> _Counted:
    """Replay the published reviews from the last saved state before the period."""
    _require_two_closes(methodology, period)
    published, calendar = read(methodology.index), methodology.calendar
    start, end = calendar.roll_back(period.first), calendar.roll_back(period.last)
    levels = _published_levels(published, start, end)
    history = resume(methodology, published, folder, read_overrides(folder, None), start)
    history.require_reach(start, "--from")
    classified = None
    if sectors is None and any(rules.spec.classification for rules in methodology.versions):
        classified = review_extent(methodology, folder, ReviewDates(start, start, start), start, launch=True)
    feed, days = published_timeline(methodology, MarketCache(folder), history, read).replay(end, also=classified)
    contributions, replayed = Contributions(feed, period.series, start, sectors), Series(feed.market, start)
    saved = [Day(history.start, history.start, ())] if history.start else []
    for day in chain(saved, days):
        contributions.add(day)
        replayed.add(day)

    fresh = parse_levels(levels_csv(methodology, replayed.levels()), published.path / LEVELS)
    # A saved state has the divisor of the evening, and levels.csv that of the close.
    if differences := compare_levels(levels.drop("divisor"), fresh, TOLERANCE):
        raise OutputError(
            f"The data now give other levels than those published in {published.path / LEVELS}, so contributions "
            f"would not add up to the published return: {summary(differences)}\n"
            f"Use the data that they were published from, or restate them: {restate_command(methodology.index)}"
        )
    breakdown = contributions.breakdown()
    assert breakdown is not None
    proxies = {
        name: proxy
        for review in published.reviews.values()
        if review.order.reference <= end
        for name, proxy in review.manifest.get("proxies", {}).items()
    }
    subject = Subject(methodology.index, methodology.latest.spec.name, None, dict(sorted(proxies.items())))
    return _Counted(subject, breakdown, contributions.sectors)


def _published_levels(published: Published, start: date, end: date) -> pl.DataFrame:
    path, index = published.path / LEVELS, published.path.name
    if LEVELS not in published.intact_tables:
        raise OutputError(
            f"{path} is missing or has been edited. Restore it from a backup, or see how to rebuild it with: "
            f"indexctl levels --index {index} --asof {published.last_day} --dry-run"
        )
    # Levels from before an adoption have no divisor, and no holdings.
    levels = parse_levels(published.intact_tables[LEVELS], path).filter(pl.col("divisor").is_not_null())
    first, last = levels["date"][0], levels["date"][-1]
    if start < first or end > last:
        raise UsageError(
            f"{path} has levels with holdings from {first} to {last}. Keep --from and --to within those days or, to "
            "backtest other days, name an --out in which the index is not published."
        )
    return levels.filter(pl.col("date").is_between(start, end))

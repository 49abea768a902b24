"""How much of a market each job must read."""

from collections.abc import Sequence
from datetime import date, timedelta
from functools import reduce
from operator import or_

from indexctl.market.calendar import window_start
from indexctl.market.folder import DataFolder
from indexctl.market.reading import Extent
from indexctl.market.schema import market_cap_source
from indexctl.methodology.rules import Methodology, Rules
from indexctl.methodology.schedule import ReviewDates


def checked_months(rules: Rules) -> int:
    """How far back the data checks look at a review's constituents."""
    return min(max(rules.lookback_months, 3), 12)


def holdings_extent(methodology: Methodology, first: date, last: date, ids: frozenset[str] = frozenset()) -> Extent:
    """For taking an index's holdings through some days. That needs `securities`, and what maintenance reads."""
    columns: set[tuple[str, str]] = set()
    for rules in methodology.versions:
        columns.update((table, name) for table, name in rules.columns if table == "securities")
        columns.update((read.table, read.name) for read in rules.evening_reads if read.kind == "column")
    earliest = min([first, *_early_closes_from(methodology, first, last)])
    extent = Extent(earliest - _margin(methodology), last, frozenset(columns), ids)
    return reduce(or_, (holdings_extent(parent, first, last) for parent in methodology.followed_parents()), extent)


def _early_closes_from(methodology: Methodology, first: date, last: date) -> list[date]:
    """How far back the reviews of some days read closes, if their weighting date comes before their reference date."""
    schedules = (own for rules in methodology.versions for own in rules.spec.schedule.by_kind().values())
    if all(schedule.weighting == "reference" for schedule in schedules):
        return []
    return [dates.first_weighting_close for dates in methodology.reviews(first, last) if dates.is_weighted_early]


def review_columns(methodology: Methodology, folder: DataFolder) -> frozenset[tuple[str, str]]:
    columns: set[tuple[str, str]] = {column for rules in methodology.versions for column in rules.columns}
    if source := market_cap_source(folder.catalog):
        columns.add(source)
    if ("fundamentals", "net_income") in columns and "revenue" in folder.columns("fundamentals"):
        columns.add(("fundamentals", "revenue"))  # the data checks weigh a profit against it
    return frozenset(columns)


def review_extent(methodology: Methodology, folder: DataFolder, dates: ReviewDates, asof: date, launch: bool) -> Extent:
    """For one scheduled review, those of its parents, and the drift of the one before."""
    rules, day = methodology.on(dates.reference), dates.reference
    for _ in range(rules.tranche_count - 1 if launch else 0):
        day = earlier.reference if (earlier := methodology.review_before(day)) else day
    first = window_start(rules.calendar, day, max(rules.lookback_months, checked_months(rules)))
    if not launch and (previous := methodology.review_before(dates.reference)):
        first = min(first, previous.reference)
    if dates.is_weighted_early:
        first = min(first, dates.first_weighting_close)
    last = dates.shares_fixed if dates.weighting <= asof else dates.reference
    columns, histories = review_columns(methodology, folder), look_back_histories(methodology, day)
    extents = [Extent(first - _margin(methodology), last, columns, histories=histories)]
    for link in rules.parents.values():
        if link.methodology and link.is_proxy:
            extents += (
                review_extent(link.methodology, folder, ReviewDates(d, d, d), d, True) for d in (day, dates.reference)
            )
        elif link.methodology and (own := link.methodology.review_asof(dates.reference)):
            extents.append(review_extent(link.methodology, folder, own, asof, launch))
    return reduce(or_, extents)


def look_back_histories(methodology: Methodology, day: date) -> frozenset[tuple[str, date]]:
    """The tables in which formulas look back from a day, each with the first day that they need."""
    versions = methodology.versions
    return frozenset(each.history_needed(rules.calendar, day) for rules in versions for each in rules.look_backs)


def backtest_extent(
    methodology: Methodology, folder: DataFolder, schedule: Sequence[ReviewDates], last: date
) -> Extent:
    extent = holdings_extent(methodology, schedule[0].reference, methodology.calendar.roll_back(last))
    # Under one set of rules, later reviews reach back no further than the first two.
    for dates in schedule if len(methodology.versions) > 1 else schedule[:2]:
        extent |= review_extent(methodology, folder, dates, last, launch=dates is schedule[0])
    return extent


def _margin(methodology: Methodology) -> timedelta:
    return max(map(close_margin, methodology.versions))


def close_margin(rules: Rules) -> timedelta:
    """Enough for the closes just before a window, or a reference date, whatever holidays fall there."""
    return timedelta(14 + 2 * rules.spec.data.close_within_days)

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


def holdings_extent(methodology: Methodology, folder: DataFolder, reference: date, last: date) -> Extent:
    """For following the holdings of reviews from a reference date on."""
    columns = {column for rules in methodology.versions for column in rules.columns}
    if source := market_cap_source(folder.catalog):
        columns.add(source)
    if ("fundamentals", "net_income") in columns and "revenue" in folder.columns("fundamentals"):
        columns.add(("fundamentals", "revenue"))  # the data checks weigh a profit against it
    return Extent(reference - _margin(methodology), last, frozenset(columns))


def review_extent(methodology: Methodology, folder: DataFolder, dates: ReviewDates, asof: date, launch: bool) -> Extent:
    """For one scheduled review, those of its parents, and the drift of the one before."""
    rules, day = methodology.on(dates.reference), dates.reference
    for _ in range(rules.tranche_count - 1 if launch else 0):
        day = earlier.reference if (earlier := methodology.review_before(day)) else day
    first = window_start(rules.calendar, day, max(rules.lookback_months, checked_months(rules)))
    if not launch and (previous := methodology.review_before(dates.reference)):
        first = min(first, previous.reference)
    last = dates.weighting if dates.weighting <= asof else dates.reference
    extents = [holdings_extent(methodology, folder, first, last)]
    for link in rules.parents.values():
        if link.methodology and link.is_proxy:
            extents += (
                review_extent(link.methodology, folder, ReviewDates(d, d, d), d, True) for d in (day, dates.reference)
            )
        elif link.methodology and (own := link.methodology.review_asof(dates.reference)):
            extents.append(review_extent(link.methodology, folder, own, asof, launch))
    return reduce(or_, extents)


def backtest_extent(
    methodology: Methodology, folder: DataFolder, schedule: Sequence[ReviewDates], last: date
) -> Extent:
    extent = holdings_extent(methodology, folder, schedule[0].reference, methodology.calendar.roll_back(last))
    # Under one set of rules, later reviews reach back no further than the first two.
    for dates in schedule if len(methodology.versions) > 1 else schedule[:2]:
        extent |= review_extent(methodology, folder, dates, last, launch=dates is schedule[0])
    return extent


def _margin(methodology: Methodology) -> timedelta:
    """Enough for the closes just before a window, or a reference date, whatever holidays fall there."""
    return timedelta(10 + 2 * max(rules.spec.data.close_within_days for rules in methodology.versions))

"""A parent index's levels over the window of a beta."""

from datetime import date, timedelta
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from indexctl.calculation.state import IndexState
from indexctl.errors import DataError, RulesError
from indexctl.lifecycle.extents import backtest_extent
from indexctl.market.arrays import day_number
from indexctl.market.calendar import ONE_DAY
from indexctl.market.market import MarketCache
from indexctl.market.named_series import DatedValues
from indexctl.market.snapshot import Snapshot
from indexctl.methodology.rules import Methodology, Rules
from indexctl.review.composition import Composition

if TYPE_CHECKING:
    from indexctl.lifecycle.reviewer import Reviewer


class _LevelsKey(NamedTuple):
    name: str
    parent: Methodology
    since: date


def parent_levels(rules: Rules, name: str, snapshot: Snapshot, markets: MarketCache, fresh: "Reviewer") -> DatedValues:
    """The price return of a backtest of a parent, from its last review that took effect before the window.

    Published levels may start later, or not exist, and a review must not depend on that. So `fresh` has no history.
    """
    parent = rules.parents_with_levels[name]
    since = min(
        snapshot.window(measure.months, measure.months_ago)[0] - timedelta(7 if measure.weekly else 1)
        for measure in rules.measures
        if measure.against == name
    )

    def compute() -> DatedValues:
        try:
            return _backtest(name, parent, since, snapshot, markets, fresh)
        except (DataError, RulesError) as error:
            raise type(error)(
                f"A beta in {rules.index} needs the levels of {parent.index} from {since}, which cannot be worked out: "
                f"{error}\nOr import its levels into the table `series`, and name that series instead."
            ) from error

    return snapshot.remember(_LevelsKey(name, parent, since), compute)


def _backtest(
    name: str, parent: Methodology, since: date, snapshot: Snapshot, markets: MarketCache, reviewer: "Reviewer"
) -> DatedValues:
    launch, last = parent.review_asof(since), parent.calendar.roll_back(snapshot.day)
    while launch and (launch.effective > since or not parent.can_launch(launch)):
        launch = parent.review_asof(launch.reference - ONE_DAY)
    if launch is None:
        raise DataError("it has no review that took effect by then. Shorten the window.")
    schedule = parent.reviews(launch.reference, last)
    markets.covering(snapshot.market.extent | backtest_extent(parent, markets.folder, schedule, last))
    timeline, due = reviewer.timeline(parent), {dates.reference: dates for dates in schedule}

    def reviews(closing: IndexState) -> list[Composition]:
        if dates := due.pop(closing.day, None):
            reviewer.review(parent, dates, last, closing=closing)
        return timeline.history.made_on(closing)

    _, days = timeline.replay(last, launch.reference, reviews)
    levels = {
        day_number(day.state.day): day.state.levels.price_return
        for day in days
        if day.state.holdings and day.state.levels
    }
    return DatedValues(name, np.array(list(levels), np.int64), np.array(list(levels.values())))

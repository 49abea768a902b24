"""A market on a day under an index's rules, and whether the prices that the index has a stake in have arrived."""

from collections.abc import Callable
from datetime import date, timedelta

import numpy as np

from indexctl.calculation.day import Day
from indexctl.calculation.feed import Feed
from indexctl.calculation.state import Holdings
from indexctl.errors import DataError, RulesError
from indexctl.market.arrays import Ints, day_number
from indexctl.market.calendar import ONE_DAY
from indexctl.market.exchanges import find_exchange
from indexctl.market.market import Market
from indexctl.market.snapshot import Snapshot, snapshot_of
from indexctl.methodology.rules import Rules
from indexctl.quality.arrival import DAILY_LOOKBACK, Expected, Shortfall, absent_day, shortfalls

_REVIEW_LOOKBACK = timedelta(92)  # every review reads at least so far back


def expected_by(rules: Rules) -> Expected:
    data, closures = rules.spec.data, set[tuple[str, date]]()
    for code, days in data.exchange_closures.items():
        exchange = find_exchange(code)  # all that keep one calendar shut together
        closures.update((exchange.code if exchange else code, day) for day in days)
    return Expected(rules.prices_calendar, rules.spec.currency, data.min_arrived, frozenset(closures))


def require_arrival(rules: Rules, market: Market, day: date) -> None:
    """Raise if a day has no prices at all, unless it may be a holiday."""
    if problem := absent_day(market, day, expected_by(rules)):
        raise DataError(problem)


def require_closes(rules: Rules, market: Market, day: date, holdings: Holdings) -> list[Shortfall]:
    """Raise if a holding lacks its close because its exchange is late. Returns the silent venues of unknown hours."""
    due = rules.prices_calendar.roll_back(day)
    lacking = market.prices.locate(holdings.ids)[holdings.is_held & (holdings.close_day < day_number(due))]
    if not lacking.size:
        return []
    found = shortfalls(market, day, expected_by(rules), DAILY_LOOKBACK, lacking)
    found = [each for each in found if each.securities[lacking].any()]
    for each in found:
        if each.problem:
            raise DataError(each.problem)
    return found


def require_day(feed: Feed, day: Day) -> list[Shortfall]:
    """Raise if a day's holdings or waiting reviews rest on late prices. Returns as `require_closes` does."""
    today = day.state.day
    rules = feed.methodology.on(today)
    require_arrival(rules, feed.market, today)
    return [each for holdings in day.holdings for each in require_closes(rules, feed.market, today, holdings)]


def take_snapshot(rules: Rules, market: Market, day: date) -> Snapshot:
    require_arrival(rules, market, day)
    snapshot = snapshot_of(market, day, rules.conventions)
    if not snapshot.size:
        raise DataError(f"{market.folder.where('prices')} has no close on or just before {day}. Add those prices.")
    return snapshot


def check_universe(rules: Rules, snapshot: Snapshot, incumbents: Ints, select: Callable[[Snapshot], Ints]) -> list[str]:
    """Raise if a review has a stake in prices that are late. Returns warnings.

    Its stake is its incumbents and whatever `select` picks, both from the universe as it is and from one that keeps
    the securities whose closes have stopped. So a dead feed stops the review even when its names have dropped out.
    """
    market, day, data = snapshot.market, snapshot.day, rules.spec.data
    found = shortfalls(market, day, expected_by(rules), _REVIEW_LOOKBACK, incumbents)
    in_universe = rules.calendar.shift(day, 1 - data.close_within_days)
    tolerated = rules.calendar.shift(day, -data.max_stale_days)
    found = [each for each in found if each.problem or (each.previous or date.min) < max(in_universe, tolerated)]
    if not found:
        return []
    stakes = [incumbents]
    reach = max(data.close_within_days, len(rules.calendar.between(day - _REVIEW_LOOKBACK + ONE_DAY, day)))
    for universe in (snapshot, Snapshot(market, day, rules.conventions._replace(close_within_days=reach))):
        try:
            stakes.append(select(universe))
        except RulesError:  # the rules may fail for the very lack of these prices
            stakes.append(universe.securities)
    stake, where, warnings = np.concatenate(stakes), market.folder.where("prices"), []
    for each in found:
        if not each.securities[stake].any():
            continue
        if each.problem:
            raise DataError(each.problem)
        since = f"since {each.previous}" if each.previous else "for three months"
        if (each.previous or date.min) < tolerated and data.max_stale_weight < 1:
            raise DataError(
                f"{where} has had no closes {each.name} {since}, and the review of {day} would hold such securities. "
                "Add the closes, or a delisting for each; if that market is shut, raise data.max_stale_days."
            )
        warnings.append(f"There are no closes {each.name} {since}, so those securities are not in the universe.")
    return warnings

"""A market on a day under an index's rules, once that day's prices have arrived."""

from datetime import date

from indexctl.errors import DataError
from indexctl.market.arrival import arrival_problem
from indexctl.market.market import Market
from indexctl.market.snapshot import Conventions, Snapshot, snapshot_of
from indexctl.methodology.rules import Rules


def require_arrival(rules: Rules, market: Market, day: date) -> None:
    key = ("arrival", day, rules.prices_calendar, rules.spec.currency, rules.spec.data.min_arrived)
    if key not in market.memo:
        market.memo[key] = arrival_problem(market, *key[1:])
    if market.memo[key]:
        raise DataError(market.memo[key])


def take_snapshot(rules: Rules, market: Market, day: date) -> Snapshot:
    require_arrival(rules, market, day)
    data = rules.spec.data
    conventions = Conventions(
        rules.calendar, rules.spec.currency, data.close_within_days, data.fundamentals_within_months
    )
    snapshot = snapshot_of(market, day, conventions)
    if not snapshot.size:
        raise DataError(f"{market.folder.where('prices')} has no close on or just before {day}. Add those prices.")
    return snapshot

"""A market on a day under an index's rules, once that day's prices have arrived."""

from datetime import date
from typing import NamedTuple

from indexctl.errors import DataError
from indexctl.market.arrival import arrival_problem
from indexctl.market.calendar import Calendar
from indexctl.market.market import Market
from indexctl.market.snapshot import Conventions, Snapshot, snapshot_of
from indexctl.methodology.rules import Rules


class _Arrival(NamedTuple):
    day: date
    calendar: Calendar
    currency: str
    min_share: float


def require_arrival(rules: Rules, market: Market, day: date) -> None:
    asked = _Arrival(day, rules.prices_calendar, rules.spec.currency, rules.spec.data.min_arrived)
    if problem := market.remember(asked, lambda: arrival_problem(market, *asked)):
        raise DataError(problem)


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

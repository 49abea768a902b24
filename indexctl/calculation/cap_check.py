"""The cap check: a review's limits, applied again to the weights as they have drifted."""

from dataclasses import replace
from datetime import date
from functools import lru_cache

import numpy as np

from indexctl.calculation.feed import Feed
from indexctl.calculation.ledger import Move
from indexctl.calculation.state import Holdings
from indexctl.market.calendar import Calendar, month_start
from indexctl.methodology.maintenance import EVERY_DAY
from indexctl.methodology.schedule import month_numbers, parse_rule, resolve

CAP_CHECK = "cap_check"


def check_caps(holdings: Holdings, day: date, feed: Feed) -> tuple[Holdings, list[Move]]:
    """The holdings after any check that is due this evening, and the changes. Their value stays the same."""
    spec = feed.methodology.on(day).spec
    recap = spec.calculation.recap
    if recap is None or day not in _check_days(recap.day, tuple(recap.months), feed.calendar, day.year):
        return holdings, []
    held = np.flatnonzero(holdings.values() > 0)
    drifted = holdings.weights()[held]
    evening = feed.evening(holdings, day, drifted, only=held)
    if recap.when and not evening.value(recap.when).any():
        return holdings, []
    weights = evening.limited([step for step in spec.step if step.name in recap.steps])
    shares = holdings.shares.copy()
    shares[held] *= weights / drifted
    moves = [
        Move(CAP_CHECK, holdings.ids[at], holdings.shares[at], shares[at], holdings.price[at], holdings.price[at])
        for at in held[weights != drifted]
    ]
    return replace(holdings, shares=shares), moves


@lru_cache(maxsize=1024)
def _check_days(rule: str, months: tuple[str, ...], calendar: Calendar, year: int) -> frozenset[date]:
    """The days that a rule gives for the months of a year and those next to it, whose days may fall inside it."""
    wanted = month_numbers(months)
    if rule == EVERY_DAY:
        return frozenset(day for day in calendar.between(date(year, 1, 1), date(year, 12, 31)) if day.month in wanted)
    nearby = (month_start(date(year, 1, 1), later) for later in range(-1, 13))
    return frozenset(
        calendar.roll_back(resolve(parse_rule(rule), month, calendar, {})) for month in nearby if month.month in wanted
    )

"""Maintenance: what an index's rules change in its holdings after a close, between reviews."""

from dataclasses import replace
from datetime import date
from functools import lru_cache

import numpy as np

from indexctl.calculation.feed import Feed
from indexctl.calculation.ledger import Move
from indexctl.calculation.state import Holdings
from indexctl.errors import RulesError
from indexctl.market.calendar import Calendar, month_start
from indexctl.methodology.schedule import month_numbers, parse_rule, resolve
from indexctl.review.capping import UnmetError
from indexctl.review.limits import limit_drifted


def maintain(holdings: Holdings, day: date, feed: Feed) -> tuple[Holdings, list[Move]]:
    """The holdings after an evening's cap check, and the changes. Their value stays the same."""
    rules = feed.methodology.on(day)
    recap = rules.spec.calculation.recap
    if recap is None or day not in _check_days(recap.day, tuple(recap.months), feed.calendar, day.year):
        return holdings, []
    held = np.flatnonzero(holdings.values() > 0)
    weights = drifted = holdings.weights()[held]
    for step in rules.spec.step:
        if step.name in recap.steps:
            try:
                weights = limit_drifted(rules, step, weights)
            except UnmetError as error:
                raise RulesError(f"{rules.index} on {day}, at the cap check '{step.name}': {error}") from None
    shares = holdings.shares.copy()
    shares[held] *= weights / drifted
    moves = [
        Move("cap_check", holdings.ids[at], holdings.shares[at], shares[at], holdings.price[at], holdings.price[at])
        for at in held[weights != drifted]
    ]
    return replace(holdings, shares=shares), moves


@lru_cache(maxsize=1024)
def _check_days(rule: str, months: tuple[str, ...], calendar: Calendar, year: int) -> frozenset[date]:
    """The days that a rule gives for the months of a year and those next to it, whose days may fall inside it."""
    nearby = (month_start(date(year, 1, 1), later) for later in range(-1, 13))
    wanted = month_numbers(months)
    return frozenset(
        calendar.roll_back(resolve(parse_rule(rule), month, calendar, {})) for month in nearby if month.month in wanted
    )

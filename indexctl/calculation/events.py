"""All that happens to securities between reviews, by the trading day before whose open it applies."""

import math
from collections import defaultdict
from datetime import date

import numpy as np

from indexctl.market.actions import CURRENCY_CHANGE, Action
from indexctl.market.arrays import Ints, Mask, day_number, to_date
from indexctl.market.calendar import ONE_DAY
from indexctl.market.market import Market
from indexctl.market.schema import ACTION_TYPES
from indexctl.methodology.rules import Methodology, Rules
from indexctl.review.evaluation import rows_meeting

COMMITTEE, INELIGIBLE = "committee_removal", "ineligible"
_ORDER = {name: place for place, name in enumerate((CURRENCY_CHANGE, COMMITTEE, INELIGIBLE, *ACTION_TYPES))}


def events_by_day(
    methodology: Methodology, market: Market, securities: Ints, after: date, until: date, *, dividends: bool = True
) -> dict[int, list[Action]]:
    """The events of some securities, and of any that an action could bring in."""
    actions, first = market.actions, after + ONE_DAY
    dated = actions.matching(ACTION_TYPES if dividends else ACTION_TYPES[:-1], first, until)
    relevant = np.zeros(len(market.ids) + 1, bool)
    relevant[securities] = relevant[actions.other[dated]] = True
    found = list(actions.each(dated & relevant[actions.security]))
    found += _currency_changes(market, relevant, methodology.latest.spec.currency, first, until)
    for rules in methodology.versions:
        if rules.spec.calculation.remove_when is not None:
            rows = _ineligible(rules, market, relevant, first, until)
            found += (event for event in rows if methodology.on(to_date(event.day)) is rules)
    for override in market.overrides(methodology.index):
        security = market.prices.position.get(override.id)
        if override.action == "remove" and first <= override.date <= until and security is not None:
            price = math.nan if override.value is None else override.value
            found.append(Action(day_number(override.date), security, COMMITTEE, price, math.nan, -1))

    opens = {day: day_number(methodology.calendar.roll_forward(to_date(day))) for day in {e.day for e in found}}
    by_day: dict[int, list[Action]] = defaultdict(list)
    for event in sorted(found, key=lambda event: (event.day, _ORDER[event.type], event.security)):
        by_day[opens[event.day]].append(event)
    return dict(by_day)


def _currency_changes(market: Market, relevant: Mask, home: str, first: date, until: date) -> list[Action]:
    """A foreign currency that is first stated late has no ratio: until then the security was valued wrongly."""
    quotes, days = market.quotes, range(day_number(first), day_number(until) + 1)
    late = np.flatnonzero(relevant[:-1] & (quotes.known_from >= days.start) & (quotes.known_from < days.stop))
    return [each for each in market.actions.currency_changes if relevant[each.security] and each.day in days] + [
        Action(day, security, CURRENCY_CHANGE, math.nan, math.nan, -1)
        for security, day in zip(late.tolist(), quotes.known_from[late].tolist(), strict=True)
        if quotes.currencies(np.array([security]), to_date(day), home)[0] != home
    ]


def _ineligible(rules: Rules, market: Market, relevant: Mask, first: date, until: date) -> list[Action]:
    table = market.table("securities")
    rows = np.flatnonzero(
        (table.day >= day_number(first)) & (table.day <= day_number(until)) & relevant[table.security]
    )
    if not rows.size:
        return []
    rows = rows[rows_meeting(rules.formula(rules.spec.calculation.remove_when or ""), table, rows)]
    days, securities = table.day[rows].tolist(), table.security[rows].tolist()
    return [Action(day, at, INELIGIBLE, math.nan, math.nan, -1) for day, at in zip(days, securities, strict=True)]

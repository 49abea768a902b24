"""Whether a day's prices have arrived, so that nothing is published on stale ones."""

from datetime import date, timedelta

import numpy as np

from indexctl.market.action_types import EXITS
from indexctl.market.arrays import to_date
from indexctl.market.calendar import WEEKDAYS, Calendar
from indexctl.market.market import Market

FEWEST_MISSING = 5  # fewer are halts, however small the market
_WEEK = timedelta(7)


def arrival_problem(market: Market, day: date, calendar: Calendar, currency: str, min_share: float) -> str | None:
    """Say how the closes of a day fall short, if they do. `calendar` gives the days on which prices are due."""
    day = calendar.roll_back(day)
    prices = market.prices
    today = prices.rows(day, day)
    if today.start == today.stop or np.isnan(prices.close[today]).all():
        return _absent_day(market, day, calendar, min_share)
    return _thin_day(market, day, calendar, currency, min_share)


def _absent_day(market: Market, day: date, calendar: Calendar, min_share: float) -> str | None:
    """Why a day has no close at all. With no exchange's calendar, a gap between other days may be a holiday."""
    where, last = market.folder.where("prices"), market.folder.last_date("prices")
    if last is None or last < day:
        return f"The prices in {where} stop on {last}, before {day}. Add the later prices, or use an earlier date."
    has_earlier_prices = market.prices.rows(day, day).start > 0
    if not has_earlier_prices and day - _WEEK >= market.extent.first:
        return f"{where} has no prices on or just before {day}. Add earlier prices, or use a later date."
    if calendar.name == WEEKDAYS or not min_share:
        return None
    return (
        f"{where} has no closes on {day}, a trading day of {calendar.name}. "
        "Add them; if the exchange was shut, list the day under `closures` in the methodology."
    )


def _thin_day(market: Market, day: date, calendar: Calendar, currency: str, min_share: float) -> str | None:
    """Compare the count of closes in each currency with that of its latest day in the week before, less exits."""
    prices, where = market.prices, market.folder.where("prices")
    week = prices.rows(day - _WEEK, day)
    traded = ~np.isnan(prices.close[week])
    if len(traded) < 2 or np.count_nonzero(traded[:-1].any(axis=0) & ~traded[-1]) < FEWEST_MISSING:
        return None
    quoted = market.quotes.currencies(np.arange(len(market.ids)), day, currency)
    traded[:-1, market.actions.security[market.actions.matching(EXITS, day - _WEEK, day)]] = False
    for name in sorted(set(quoted.tolist())):
        *earlier, arrived = np.count_nonzero(traded & (quoted == name), axis=1).tolist()
        # A market with no close at all is on holiday, unless it is the one whose calendar this is.
        if not any(earlier) or (not arrived and (name != currency or calendar.name == WEEKDAYS)):
            continue
        back = max(at for at, count in enumerate(earlier) if count)
        if earlier[back] - arrived >= FEWEST_MISSING and arrived < min_share * earlier[back]:
            return (
                f"The prices of {day} have arrived only in part: {where} has {arrived:,} closes in {name}, against "
                f"{earlier[back]:,} on {to_date(prices.days[week.start + back])}. "
                "Add the rest; if the day really was this thin, lower data.min_arrived in the methodology."
            )
    return None

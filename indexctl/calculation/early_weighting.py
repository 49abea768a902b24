"""The prices that fix a review's index shares when its weighting date comes before its reference date."""

from datetime import date

import numpy as np

from indexctl.calculation.feed import Feed
from indexctl.calculation.state import Holdings
from indexctl.market.arrays import day_number
from indexctl.methodology.schedule import ReviewDates


def at_early_closes(holdings: Holdings, dates: ReviewDates, feed: Feed) -> Holdings:
    """Holdings of the reference date, at each one's latest close up to the weighting date and at that day's rates.

    The close is adjusted for every action up to the reference date, but not for regular dividends. A security with
    no such close keeps its price and rate of the reference date.
    """
    market, securities = feed.market, feed.securities(holdings)
    weighting, reference = day_number(dates.weighting), day_number(dates.reference)
    rows = market.prices.latest_rows(dates.first_weighting_close, dates.weighting)[securities]
    has_close = rows >= 0
    rows, priced = rows[has_close], securities[has_close]

    since = np.full(len(market.ids), day_number(date.max))
    since[priced] = market.prices.days[rows]
    closes = market.prices.at(rows, priced) * market.actions.factors(since, reference)[priced]
    if np.isnan(closes).any():
        raise market.quotes.cannot_convert(priced[np.isnan(closes)][0], reference, feed.currency)

    rates = market.quotes.fx(priced, np.array([weighting]), feed.currency, reference)[0].copy()
    if np.isnan(rates).any():
        raise market.quotes.missing_rate(priced[np.isnan(rates)][0], weighting, feed.currency)
    for change in market.actions.currency_changes:  # the close is now in the new currency, so its rate must be too
        if weighting < change.day <= reference:
            rates[priced == change.security] *= change.ratio

    price, fx, close_day = holdings.price.copy(), holdings.fx.copy(), holdings.close_day.copy()
    price[has_close], fx[has_close], close_day[has_close] = closes, rates, since[priced]
    return Holdings(holdings.ids, holdings.shares, price, fx, close_day)

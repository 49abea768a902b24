"""Size, valuation, yield and concentration of a set of weights."""

import math
from typing import NamedTuple

import numpy as np

from indexctl.market.arrays import Floats
from indexctl.market.traits import Traits
from indexctl.words import fixed_percent, money

UNKNOWN = "–"
_WELL_COVERED = 0.95  # a figure that rests on less of the weight says so


class Figure(NamedTuple):
    """A value, which is NaN if unknown, and the share of the weight that has the data for it."""

    value: float
    coverage: float


class Characteristics(NamedTuple):
    """What a portfolio is like. Each average is over the holdings that have a value."""

    securities: int
    average_market_cap: Figure  # weighted
    median_market_cap: Figure  # of the holdings, whatever they weigh
    price_to_earnings: Figure  # the weighted harmonic mean, over those with a profit
    loss_making: Figure  # the weight of those without one
    dividend_yield: Figure
    largest: float
    top_ten: float
    effective_count: float  # one over the sum of the squared weights


def characteristics(weights: Floats, traits: Traits) -> Characteristics:
    """For weights over the securities of `traits`, which `traits_of(snapshot)` gives. They are scaled to sum to 1."""
    held = weights > 0
    weight = weights[held] / weights[held].sum()
    market_cap, earnings_yield = traits.market_cap[held], traits.earnings_yield[held]
    size = _average(weight, market_cap)
    median = float(np.median(market_cap[~np.isnan(market_cap)])) if size.coverage else math.nan
    of_profitable = _average(weight, np.where(earnings_yield > 0, earnings_yield, np.nan))
    loss_making = _average(weight, np.where(np.isnan(earnings_yield), np.nan, earnings_yield <= 0))
    descending = np.sort(weight)[::-1]
    return Characteristics(
        securities=len(weight),
        average_market_cap=size,
        median_market_cap=Figure(median, size.coverage),
        price_to_earnings=Figure(1 / of_profitable.value, loss_making.coverage),
        loss_making=loss_making,
        dividend_yield=_average(weight, traits.dividend_yield[held]),
        largest=float(descending[:1].sum()),
        top_ten=float(descending[:10].sum()),
        effective_count=1 / float((weight**2).sum()) if len(weight) else math.nan,
    )


def _average(weight: Floats, values: Floats) -> Figure:
    known = ~np.isnan(values)
    coverage = float(weight[known].sum())
    return Figure(float((weight[known] * values[known]).sum()) / coverage if coverage else math.nan, coverage)


def in_words(found: Characteristics, currency: str) -> dict[str, str]:
    """Each figure as a reader should see it, by its label."""

    def shown(figure: Figure, text: str) -> str:
        if math.isnan(figure.value):
            return UNKNOWN
        return text if figure.coverage >= _WELL_COVERED else f"{text} (on {figure.coverage:.0%})"

    average, median, ratio = found.average_market_cap, found.median_market_cap, found.price_to_earnings
    return {
        "Securities": f"{found.securities:,}",
        "Weighted average market cap": shown(average, money(average.value, currency)),
        "Median market cap": shown(median, money(median.value, currency)),
        "P/E, without losses": shown(ratio, f"{ratio.value:,.1f}"),
        "Weight without a profit": shown(found.loss_making, fixed_percent(found.loss_making.value, 1)),
        "Dividend yield": shown(found.dividend_yield, fixed_percent(found.dividend_yield.value)),
        "Largest weight": fixed_percent(found.largest),
        "Ten largest weights": fixed_percent(found.top_ten),
        "Effective number of securities": f"{found.effective_count:,.1f}" if found.securities else UNKNOWN,
    }

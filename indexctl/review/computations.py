"""The arithmetic of each form of each function in `methodology/functions.py`."""

from collections.abc import Callable, Mapping

import numpy as np

from indexctl.errors import DataError
from indexctl.market import measures, returns
from indexctl.market.arrays import Floats, day_number, to_date
from indexctl.market.named_series import DatedValues, named_series
from indexctl.market.snapshot import Snapshot
from indexctl.methodology.functions import AcrossPeers, OverWindow, PerSecurity, require_all
from indexctl.methodology.nodes import Measure
from indexctl.review.daily_formulas import series_of
from indexctl.review.peers import Peers
from indexctl.review.plain_functions import PER_SECURITY

# Each takes the peers, which hold the first argument, and then an array for each other argument.
ACROSS_PEERS: Mapping[str, Callable[..., Floats]] = {
    "average": Peers.average,
    "median": lambda peers: peers.quantile(0.5),
    "minimum": lambda peers: peers.quantile(0.0),
    "maximum": lambda peers: peers.quantile(1.0),
    "sum": Peers.total,
    "stdev": Peers.stdev,
    "count": lambda peers: peers.count,
    "rank": Peers.rank,
    "place": Peers.place,
    "percentile": Peers.percentile,
    "zscore": Peers.zscore,
    "nth": Peers.nth,
    "running_sum": Peers.running_sum,
    "running_share": Peers.running_share,
    "share_before": Peers.share_before,
    "winsorize": lambda peers, low, high: np.clip(peers.values, peers.quantile(low), peers.quantile(high)),
}


def _daily_values(snapshot: Snapshot, measure: Measure) -> Floats:
    if measure.weekly:
        return returns.weekly_returns(snapshot, *snapshot.window(measure.months, measure.months_ago))
    if measure.days:
        return measures.last_days(snapshot, series_of(measure), measure.days)
    return measures.daily(snapshot, series_of(measure), *snapshot.window(measure.months, measure.months_ago))


def _reduced(snapshot: Snapshot, measure: Measure) -> Floats:
    return measures.REDUCERS[measure.name](_daily_values(snapshot, measure))


def _average(snapshot: Snapshot, measure: Measure) -> Floats:
    if measure.days:
        return _reduced(snapshot, measure)
    return measures.window_average(snapshot, series_of(measure), measure.months, measure.months_ago)


def _dividends(snapshot: Snapshot, measure: Measure) -> measures.Dividends:
    return measures.dividends(snapshot, measure.months, measure.months_ago)


def beta_against(snapshot: Snapshot, measure: Measure, levels: DatedValues) -> Floats:
    """Beta on the days, or weeks, on which both a security and an index have a return."""
    first, last = snapshot.window(measure.months, measure.months_ago)
    recent = snapshot.calendar.shift(snapshot.calendar.roll_back(last), 1 - snapshot.conventions.close_within_days)
    known = levels.days[levels.days <= day_number(last)]
    if known.size and known[-1] < day_number(recent):
        raise DataError(
            f"The series '{levels.name}' stops on {to_date(known[-1])}, but a beta needs it up to {last}. "
            f"Add its later values to {snapshot.market.folder.where('series')}."
        )
    own, index = returns.paired_returns(snapshot, levels, first, last, measure.weekly)
    return np.where(measures.count(own) >= measure.min_count, returns.beta(own, index), np.nan)


def _beta(snapshot: Snapshot, measure: Measure) -> Floats:
    return beta_against(snapshot, measure, named_series(snapshot.market, measure.against, snapshot.day))


# Each takes the snapshot and the measure, which holds the series and the window.
OVER_WINDOW: Mapping[str, Callable[[Snapshot, Measure], Floats]] = {
    **dict.fromkeys(measures.REDUCERS, _reduced),
    "average": _average,
    "monthly_average": lambda snapshot, m: measures.monthly_averages(snapshot, series_of(m), m.months, m.months_ago),
    "rolling_average": lambda snapshot, m: measures.rolling_averages(snapshot, series_of(m), m.span, m.days),
    "price_return": lambda snapshot, m: measures.price_return(snapshot, m.months, m.months_ago),
    "volatility": lambda snapshot, m: measures.stdev(_daily_values(snapshot, m)),
    "beta": _beta,
    "dividend_yield": lambda snapshot, m: _dividends(snapshot, m).per_share / snapshot.close,
    "ex_dates": lambda snapshot, m: _dividends(snapshot, m).ex_dates,
}


def over_window(snapshot: Snapshot, measure: Measure) -> Floats:
    """A measure's values, which are missing where the window has fewer days with a value than it asks for."""
    values = OVER_WINDOW[measure.name](snapshot, measure)
    if measure.min_count:
        return np.where(measures.count(_daily_values(snapshot, measure)) >= measure.min_count, values, np.nan)
    return values


require_all(PerSecurity, PER_SECURITY)
require_all(AcrossPeers, ACROSS_PEERS)
require_all(OverWindow, OVER_WINDOW)

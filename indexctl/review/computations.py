"""The arithmetic of each form of each function in `methodology/functions.py`."""

import operator
from collections.abc import Callable, Mapping
from functools import reduce

import numpy as np

from indexctl.market import measures
from indexctl.market.arrays import Floats, Mask, Texts, Values, is_missing
from indexctl.market.snapshot import Snapshot
from indexctl.methodology.functions import FUNCTIONS, AcrossPeers, Form, OverWindow, PerSecurity
from indexctl.methodology.nodes import Measure
from indexctl.review.peers import Peers
from indexctl.review.ranking import present, rounded


def _each_text(test: Callable[[str, str], bool], texts: Texts, parts: Texts) -> Mask:
    return np.array([bool(text and part) and test(text, part) for text, part in zip(texts, parts, strict=True)], bool)


def _first_of(*alternatives: Values) -> Values:
    return reduce(lambda found, other: np.where(is_missing(found), other, found), alternatives)


# Each takes an array for each argument. A number that is not finite becomes missing.
PER_SECURITY: Mapping[str, Callable[..., Values]] = {
    "abs": np.abs,
    "floor": lambda x: np.floor(rounded(x)),
    "ceil": lambda x: np.ceil(rounded(x)),
    "round": lambda x: np.sign(x) * np.floor(np.abs(rounded(x)) + 0.5),
    "sqrt": np.sqrt,
    "log": np.log,
    "exp": np.exp,
    "present": present,
    "least": lambda *xs: reduce(np.fmin, xs),
    "greatest": lambda *xs: reduce(np.fmax, xs),
    "mean_of": lambda *xs: measures.average(np.array(xs)),
    "first_of": _first_of,
    "contains": lambda text, part: _each_text(operator.contains, text, part),
    "starts_with": lambda text, part: _each_text(str.startswith, text, part),
}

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
    if measure.days:
        return measures.last_days(snapshot, measure.series, measure.days)
    return measures.daily(snapshot, measure.series, *snapshot.window(measure.months, measure.months_ago))


def _reduced(snapshot: Snapshot, measure: Measure) -> Floats:
    return measures.REDUCERS[measure.name](_daily_values(snapshot, measure))


def _average(snapshot: Snapshot, measure: Measure) -> Floats:
    if measure.days:
        return _reduced(snapshot, measure)
    return measures.window_average(snapshot, measure.series, measure.months, measure.months_ago)


def _dividends(snapshot: Snapshot, measure: Measure) -> measures.Dividends:
    return measures.dividends(snapshot, measure.months, measure.months_ago)


# Each takes the snapshot and the measure, which holds the series and the window.
OVER_WINDOW: Mapping[str, Callable[[Snapshot, Measure], Floats]] = {
    **dict.fromkeys(measures.REDUCERS, _reduced),
    "average": _average,
    "monthly_average": lambda snapshot, m: measures.monthly_averages(snapshot, m.series, m.months, m.months_ago),
    "rolling_average": lambda snapshot, m: measures.rolling_averages(snapshot, m.series, m.span, m.days),
    "price_return": lambda snapshot, m: measures.price_return(snapshot, m.months, m.months_ago),
    "volatility": lambda snapshot, m: measures.stdev(_daily_values(snapshot, m)),
    "dividend_yield": lambda snapshot, m: _dividends(snapshot, m).per_share / snapshot.close,
    "ex_dates": lambda snapshot, m: _dividends(snapshot, m).ex_dates,
}


def over_window(snapshot: Snapshot, measure: Measure) -> Floats:
    """A measure's values, which are missing where the window has fewer days with a value than it asks for."""
    values = OVER_WINDOW[measure.name](snapshot, measure)
    if measure.min_count:
        return np.where(measures.count(_daily_values(snapshot, measure)) >= measure.min_count, values, np.nan)
    return values


def require_all(form: type[Form], computed: Mapping[str, object]) -> None:
    """Raise unless the functions that have a form are exactly those that are computed in it."""
    declared = {name for name, function in FUNCTIONS.items() if any(isinstance(f, form) for f in function.forms)}
    if unmatched := sorted(declared ^ computed.keys()):
        raise ImportError(
            f"The {form.__name__} form of {', '.join(unmatched)} must be in both methodology/functions.py and "
            "review/computations.py, but is in only one."
        )


require_all(PerSecurity, PER_SECURITY)
require_all(AcrossPeers, ACROSS_PEERS)
require_all(OverWindow, OVER_WINDOW)

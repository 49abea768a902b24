"""The data that a review reads, with a fingerprint and a count of each."""

import hashlib
from collections.abc import Callable, Hashable

import numpy as np

from indexctl.market import measures
from indexctl.market.arrays import Floats, Values, is_missing
from indexctl.market.snapshot import Snapshot
from indexctl.methodology.nodes import Measure


class Inputs:
    """Reads through a snapshot. Fingerprints cover the values as known on its date, so later rows never move them."""

    def __init__(self, snapshot: Snapshot) -> None:
        self._snapshot = snapshot
        self.fingerprints: dict[str, str] = {}
        self.coverage: dict[str, int] = {}
        self.seen("universe", "universe", lambda: snapshot.ids)
        self.builtin("close")
        if snapshot.market_cap_source:
            self.builtin("market_cap")

    def seen(self, name: str, key: Hashable, read: Callable[[], Values]) -> Values:
        """Note an input. With a `key`, other reviews of this snapshot share the work."""

        def digest() -> tuple[Values, str, int]:
            values = read()
            if values.dtype == object:
                names = values.tolist()
                raw, count = "\0".join(names).encode(), len(names) - names.count("")
            else:
                missing = is_missing(values)
                raw = (np.where(missing, np.nan, values) if values.dtype == float else values).tobytes()
                count = values.shape[-1] - int(np.count_nonzero(missing.all(axis=0) if values.ndim > 1 else missing))
            return values, hashlib.sha256(raw).hexdigest()[:16], count

        found = digest() if key is None else self._snapshot.remember(("input", key), digest)
        values, self.fingerprints[name], self.coverage[name] = found
        return values

    def builtin(self, name: str) -> Values:
        return self.seen(name, name, lambda: getattr(self._snapshot, name))

    def column(self, table: str, name: str) -> Values:
        return self.seen(f"{table}.{name}", (table, name), lambda: self._snapshot.column(table, name))

    def stated(self, table: str, name: str) -> Values:
        key = ("stated", table, name)
        return self.seen(f"present({table}.{name})", key, lambda: self._snapshot.stated(table, name))

    def measure(self, measure: Measure, text: str) -> Values:
        return self.seen(text, measure, lambda: _compute(self._snapshot, measure))


def _compute(snapshot: Snapshot, measure: Measure) -> Floats:
    name, series, window = measure.name, measure.series, (measure.months, measure.months_ago)
    if name == "price_return":
        return measures.price_return(snapshot, *window)
    if name in ("dividend_yield", "ex_dates"):
        paid, ex_dates = measures.dividends(snapshot, *window)
        return ex_dates if name == "ex_dates" else paid / snapshot.close
    if name == "volatility":
        name, series = "stdev", "daily_return"
    if name == "monthly_average":
        return measures.monthly_averages(snapshot, series, *window)
    if name == "rolling_average":
        return measures.rolling_averages(snapshot, series, measure.span, measure.days)
    if measure.days:
        return measures.REDUCERS[name](measures.last_days(snapshot, series, measure.days))
    if name == "average":
        return measures.window_average(snapshot, series, *window)
    return measures.REDUCERS[name](measures.daily(snapshot, series, *snapshot.window(*window)))

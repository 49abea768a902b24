"""The data that a review reads, with a fingerprint and a count of each."""

import hashlib
from collections.abc import Callable
from typing import Literal, NamedTuple

import numpy as np

from indexctl.market.arrays import Floats, Values, is_missing
from indexctl.market.market import Key
from indexctl.market.named_series import DatedValues, named_series
from indexctl.market.snapshot import Snapshot
from indexctl.methodology.nodes import Column, Measure
from indexctl.review.computations import beta_against, over_window
from indexctl.review.context import ParentMembers

SnapshotArray = Literal["ids", "close", "market_cap", "fx", "float_shares", "float_market_cap"]


class _ArrayKey(NamedTuple):
    name: SnapshotArray


class _ColumnKey(NamedTuple):
    column: Column


class _StatedKey(NamedTuple):
    column: Column


class _MeasureKey(NamedTuple):
    measure: Measure


class _Input(NamedTuple):
    values: Values
    fingerprint: str
    coverage: int  # how many securities have a value


class Inputs:
    """Reads through a snapshot. Fingerprints cover the values as known on its date, so later rows never move them."""

    def __init__(self, snapshot: Snapshot) -> None:
        self._snapshot = snapshot
        self.fingerprints: dict[str, str] = {}
        self.coverage: dict[str, int] = {}
        self.seen("universe", _ArrayKey("ids"), lambda: snapshot.ids)
        self.builtin("close")
        if snapshot.market_cap_source:
            self.builtin("market_cap")

    def seen(self, name: str, key: Key, read: Callable[[], Values]) -> Values:
        """Read an input and note it. Other reviews of this snapshot share the work."""
        return self._note(name, self._snapshot.remember(key, lambda: _fingerprinted(read())))

    def _note(self, name: str, found: _Input) -> Values:
        self.fingerprints[name], self.coverage[name] = found.fingerprint, found.coverage
        return found.values

    def builtin(self, name: SnapshotArray) -> Values:
        return self.seen(name, _ArrayKey(name), lambda: getattr(self._snapshot, name))

    def column(self, column: Column) -> Values:
        return self.seen(f"{column.table}.{column.name}", _ColumnKey(column), lambda: self._snapshot.column(*column))

    def restated(self, column: Column, factors: Floats) -> Values:
        """A column in today's shares and currency. The factors depend on the rules, so it is not shared."""
        return self._note(f"{column.table}.{column.name}", _fingerprinted(self._snapshot.column(*column) * factors))

    def earlier(self, name: str, values: Values) -> Values:
        return self._note(name, _fingerprinted(values))

    def stated(self, column: Column) -> Values:
        name = f"present({column.table}.{column.name})"
        return self.seen(name, _StatedKey(column), lambda: self._snapshot.stated(*column))

    def measure(self, measure: Measure, text: str) -> Values:
        return self.seen(text, _MeasureKey(measure), lambda: over_window(self._snapshot, measure))

    def beta(self, measure: Measure, levels: DatedValues, text: str) -> Values:
        """Against a parent. Its levels depend on its rules, so this is not shared."""
        return self._note(text, _fingerprinted(beta_against(self._snapshot, measure, levels)))

    def series_value(self, name: str) -> Values:
        latest = named_series(self._snapshot.market, name, self._snapshot.day).values[-1]
        return self._note(f"series {name}", _fingerprinted(np.full(self._snapshot.size, latest)))

    def common(self, name: str, values: Floats) -> None:
        """Note figures that belong to no one security, and so cover them all."""
        self._note(name, _fingerprinted(values)._replace(coverage=self._snapshot.size))

    def parent(self, name: str, parent: ParentMembers) -> None:
        self._note(f"parent {name}", _fingerprinted(np.where(parent.member, parent.weight, np.nan)))

    def drifted_weights(self, name: str, parent: ParentMembers) -> Floats:
        weights = np.where(parent.member, parent.drifted_weight, np.nan)
        return self._note(f"drifted weights of parent {name}", _fingerprinted(weights))


def _fingerprinted(values: Values) -> _Input:
    if values.dtype == object:
        names = values.tolist()
        raw, count = "\0".join(names).encode(), len(names) - names.count("")
    else:
        missing = is_missing(values)
        # NaN has many bit patterns, and arithmetic may give any of them.
        raw = (np.where(missing, np.nan, values) if values.dtype == float else values).tobytes()
        count = values.shape[-1] - int(np.count_nonzero(missing.all(axis=0) if values.ndim > 1 else missing))
    return _Input(values, hashlib.sha256(raw).hexdigest()[:16], count)

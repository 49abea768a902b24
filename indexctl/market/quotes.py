"""The currency that each security is quoted in, over time."""

from datetime import date
from typing import NamedTuple

import numpy as np

from indexctl.errors import DataError
from indexctl.market.arrays import Floats, Ints, Mask, Texts, day_number, read_only, to_date
from indexctl.market.fx import MINOR_UNITS, Rates
from indexctl.market.tables import DatedTable


class CurrencyChange(NamedTuple):
    """From `day` on, a security is quoted in `new` and no longer in `old`."""

    day: int
    security: int
    old: str
    new: str


class Quotes:
    """A security's first stated currency also holds for earlier days, but only once it is known."""

    def __init__(self, table: DatedTable, ids: Texts, rates: Rates) -> None:
        self._ids, self.rates = ids, rates
        self._names, quoted = table.coded("currency")
        stated = np.flatnonzero(quoted)
        stated = stated[np.argsort(table.security[stated], kind="stable")]
        security, day, codes = table.security[stated], table.day[stated], quoted[stated]
        is_first = np.diff(security, prepend=-1) != 0
        first_code = np.zeros(len(ids), np.int64)
        first_code[security[is_first]] = codes[is_first]
        known_from = np.full(len(ids), day_number(date.max))
        known_from[security[is_first]] = day[is_first]
        self._first, self.known_from = read_only(first_code), read_only(known_from)
        self.changes = sorted(
            CurrencyChange(int(day[at]), int(security[at]), self._names[codes[at - 1]], self._names[codes[at]])
            for at in np.flatnonzero(~is_first & (np.diff(codes, prepend=0) != 0))
        )

    def all_in(self, currency: str) -> bool:
        return set(self._names) <= {"", currency}

    def unstated(self, securities: Ints, day: int) -> Mask:
        lacking: Mask = self.known_from[securities] > day
        return lacking

    def currencies(self, securities: Ints, day: date, default: str) -> Texts:
        """Each security's currency on a day, or `default` where none is known by then."""
        codes = np.where(self.unstated(securities, day_number(day)), 0, self._first[securities])
        for change in self.changes:
            if change.day <= day_number(day):
                codes[securities == change.security] = self._names.index(change.new)
        return np.array([name or default for name in self._names], object)[codes]

    def on_days(self, securities: Ints, days: Ints, known: Ints | int) -> Texts:
        """Each security's currency on a day of its own, or no text where none is stated by the day `known`."""
        codes = np.where(self.known_from[securities] > known, 0, self._first[securities])
        for change in self.changes:
            codes[(securities == change.security) & (days >= change.day)] = self._names.index(change.new)
        return np.array(self._names, object)[codes]

    def fx(self, securities: Ints, days: Ints, into: str, known: int) -> Floats:
        """By day and security, units of `into` per unit of the currency that it was quoted in that day."""
        if self.all_in(into):
            return np.broadcast_to(1.0, (len(days), len(securities)))
        rates = np.stack([self.rates.convert(name or into, into, days) for name in self._names], axis=1)
        panel = rates.take(np.where(self.unstated(securities, known), 0, self._first[securities]), axis=1)
        for change in self.changes:
            since = days >= change.day
            panel[np.ix_(since, securities == change.security)] = rates[since, self._names.index(change.new), None]
        return panel

    def fx_on(self, securities: Ints, day: int, into: str) -> Floats:
        if self.all_in(into):
            return np.ones(len(securities))
        return self.fx(securities, np.array([day]), into, day).reshape(len(securities))

    def old_per_new(self, change: CurrencyChange) -> float:
        """At the previous day's rates; NaN without them."""
        eve, major = np.array([change.day - 1]), MINOR_UNITS.get(change.new, change.new)
        return float(self.rates.convert(change.new, major, eve)[0] / self.rates.convert(change.old, major, eve)[0])

    def missing_rate(self, security: int, day: int, into: str) -> DataError:
        known = to_date(max(day, self.known_from[security]))
        currency = self.currencies(np.array([security]), known, into)[0]
        return self.rates.missing(currency, into, to_date(day), self._ids[security])

    def cannot_convert(self, security: int, day: int, into: str) -> DataError:
        """Why a holding's price cannot be carried into the currency that it has from a day on."""
        for change in self.changes:
            if change.security == security and change.day <= day and np.isnan(self.old_per_new(change)):
                major = MINOR_UNITS.get(change.new, change.new)
                return self.rates.missing(change.old, major, to_date(change.day - 1), self._ids[security])
        name = self._ids[security]
        return DataError(
            f"{self.rates.folder.locate('securities', {'id': name})}: {name} has no currency before {to_date(day)}, "
            f"so the index holds it as quoted in {into}, which it is not. Date its row before it was selected."
        )

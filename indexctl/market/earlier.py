"""Earlier rows of the dated tables, as they are known on a snapshot's date."""

from datetime import date
from typing import Literal, NamedTuple

import numpy as np

from indexctl.errors import DataError
from indexctl.market.arrays import Floats, Ints, Mask, Values, day_number, take
from indexctl.market.calendar import ONE_DAY, add_months
from indexctl.market.schema import ALWAYS
from indexctl.market.snapshot import Snapshot
from indexctl.market.tables import DatedTable

_NO_PERIOD = day_number(ALWAYS)


class _EarlierKey(NamedTuple):
    months: int
    periods: int


class _SnapshotKey(NamedTuple):
    day: date


def day_months_ago(snapshot: Snapshot, months: int) -> date:
    """The day before a window of so many months opens, so that a month's end goes back to a month's end."""
    return snapshot.window(months)[0] - ONE_DAY


class EarlierRows(Snapshot):
    """A snapshot whose tables stand some months, or else periods, back. It is for reading columns and closes.

    Its date and universe are still the snapshot's. So it sees restatements up to that date, and brings an earlier row
    to that date's shares and currency just as the snapshot does a current one.
    """

    def __init__(self, now: Snapshot, months: int, periods: int) -> None:
        self.market, self.day, self.conventions = now.market, now.day, now.conventions
        self.calendar, self.currency = now.calendar, now.currency
        self.securities, self.size, self.ids = now.securities, now.size, now.ids
        self._memo = {}
        self._months, self._periods = months, periods
        self._then = day_months_ago(now, months)

    def closes(self) -> Floats:
        """The closes of that time, adjusted for the corporate actions since."""
        prices, actions, today = self.market.prices, self.market.actions, day_number(self.day)
        rows = self.closing_rows(self._then)
        days = np.append(prices.days, day_number(date.max))[rows]
        closes = prices.at(rows, np.arange(len(rows))) * actions.factors(days, today)
        closes[actions.wiped_out(days, today)] = np.nan
        return closes[self.securities]

    def _column(self, table: str, name: str) -> Values:
        if table == "prices":
            return self.market.prices.at(self._rows(table), self.securities, name)
        if table == "securities":  # as the row states it: the defaults of a ticker or currency are today's
            return self.market.table(table).values(name, self._rows(table))
        return super()._column(table, name)

    def row_days(self, table: str) -> Ints:
        if table == "prices":
            return np.append(self.market.prices.days, day_number(ALWAYS))[self._rows(table)]
        return super().row_days(table)

    def _rows_in_force(self, name: str) -> Ints:
        if name == "prices":
            return self.closing_rows(self._then)[self.securities]
        if "date" not in self.market.folder.columns(name):
            raise DataError(
                f"{self.market.folder.where(name)} has no column 'date', so the rules cannot look back in it. "
                "Give each row the date on which it became known."
            )
        table, current = self.market.table(name), super()._rows_in_force(name)
        if self._periods:
            return self._periods_before(table, current)
        has_period = np.append(table.period_ends, _NO_PERIOD)[current] != _NO_PERIOD
        rows = table.rows_on(self._then)[self.securities]
        if name == "fundamentals":
            too_old = add_months(self._then, -self.conventions.fundamentals_within_months)
            rows[table.days(rows) <= day_number(too_old)] = -1
            rows = np.where(has_period, self._period_months_before(table, current), rows)
            rows[current < 0] = -1
        return rows

    def _known_rows(self, table: DatedTable) -> Ints:
        return np.flatnonzero((table.day <= day_number(self.day)) & (self.places[table.security] >= 0))

    def _period_months_before(self, table: DatedTable, current: Ints) -> Ints:
        """The last statement of the period that ends in the month so many before the latest period's."""
        month = np.append(table.period_ends, _NO_PERIOD).astype("datetime64[D]").astype("datetime64[M]").astype(int)
        known = self._known_rows(table)
        place = self.places[table.security[known]]
        fits = month[known] == month[current][place] - self._months
        rows = np.full(self.size, -1)
        np.maximum.at(rows, place[fits], known[fits])
        return rows

    def _periods_before(self, table: DatedTable, current: Ints) -> Ints:
        """Count back through the periods, each as last stated. Where there are no periods, each row is one."""
        period = np.append(table.period_ends, _NO_PERIOD)
        known = self._known_rows(table)
        latest = current[self.places[table.security[known]]]
        known = known[(latest >= 0) & ((period[known] == _NO_PERIOD) == (period[latest] == _NO_PERIOD))]
        known = known[np.argsort(table.security[known], kind="stable")]
        same_security = np.diff(table.security[known], append=-1) == 0
        same_period = np.diff(period[known], append=_NO_PERIOD) == 0
        known = known[~(same_security & same_period & (period[known] != _NO_PERIOD))]
        first = table.security[known].searchsorted(self.securities, side="left")
        wanted = table.security[known].searchsorted(self.securities, side="right") - 1 - self._periods
        rows: Ints = np.append(known, -1)[np.where(wanted >= first, wanted, -1)]
        return rows


def earlier_rows(snapshot: Snapshot, months: int, periods: int) -> EarlierRows:
    return snapshot.remember(_EarlierKey(months, periods), lambda: EarlierRows(snapshot, months, periods))


def earlier_size(
    snapshot: Snapshot, name: Literal["market_cap", "float_market_cap", "float_shares"], months: int, needed: Mask
) -> Floats:
    """A size as a review of that time had it: at its closes, counts and exchange rates. Shares follow later splits."""
    day = snapshot.calendar.roll_back(day_months_ago(snapshot, months))
    then = snapshot.remember(_SnapshotKey(day), lambda: Snapshot(snapshot.market, day, snapshot.conventions))
    places = then.places[snapshot.securities]
    if name == "float_shares":
        shares: Floats = take(then.float_shares, places)
        return shares * snapshot.splits_after(np.full(snapshot.size, day_number(day)))
    then.require_rates(take(needed, snapshot.places[then.securities]), day)
    return take(getattr(then, name), places)


def calendar_year(day: date, years_ago: int) -> tuple[date, date]:
    """The first and last day of a calendar year, as far as it has run by a day."""
    year = day.year - years_ago
    return date(year, 1, 1), min(date(year, 12, 31), day)

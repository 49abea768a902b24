"""Exchange rates."""

from collections.abc import Collection
from datetime import date, timedelta
from functools import cached_property
from typing import NamedTuple

import numpy as np

from indexctl.errors import DataError
from indexctl.market.arrays import Floats, Ints, day_number, read_only, to_date
from indexctl.market.calendar import WEEKDAYS, Calendar
from indexctl.market.folder import DataFolder
from indexctl.market.schema import ALWAYS
from indexctl.market.tables import as_array, read_rows

# Prices quoted in hundredths of a currency.
MINOR_UNITS = {"GBp": "GBP", "GBX": "GBP", "ZAc": "ZAR", "ZAC": "ZAR", "ILA": "ILS", "ILa": "ILS"}
_CENTRAL_BANK_YEARS = range(2000, 2100)  # those of its calendar
_STALE_DAYS = 7
_TRADING_DAYS_A_WEEK = 5
_DAILY_RATES_A_WEEK = 4  # a feed with this many dates in its last week is daily, allowing for one holiday


class RateHistory(NamedTuple):
    """One currency's rates, oldest first. Both arrays are read-only."""

    days: Ints
    usd_per_unit: Floats


_NO_RATES = RateHistory(read_only(np.empty(0, np.int64)), read_only(np.empty(0)))


class Rates:
    """The `fx` table up to a last date, read on first use. Every conversion goes through the US dollar."""

    def __init__(self, folder: DataFolder, last: date) -> None:
        self.folder, self._last = folder, last

    def convert(self, currency: str, into: str, days: Ints) -> Floats:
        """Units of `into` per unit of `currency` at the latest rates on each day; NaN where there is none."""
        major = MINOR_UNITS.get(currency, currency)
        rate = np.ones(len(days)) if major == into else self._usd(major, days) / self._usd(into, days)
        return rate / 100 if currency in MINOR_UNITS else rate

    def carried(self, currencies: Collection[str], into: str, day: int) -> dict[str, int]:
        """Of the rates needed to convert some currencies, those that are from an earlier day, with that day."""
        foreign = {MINOR_UNITS.get(name, name) for name in currencies} - {into}
        if not foreign:
            return {}
        found = {}
        for name in sorted(foreign | {into}):
            days = self.history(name).days
            known = days[: days.searchsorted(day, side="right")]
            if name != "USD" and known.size and day_number(ALWAYS) < known[-1] < day:
                found[name] = int(known[-1])
        return found

    def stale(self, currencies: Collection[str], into: str, day: int) -> dict[str, int]:
        """Of the carried rates, those that are old, with their age in days."""
        ages = {name: day - since for name, since in self.carried(currencies, into, day).items()}
        return {name: age for name, age in ages.items() if age > _STALE_DAYS}

    def stopped(self, day: date) -> date | None:
        """The last date of the rates, if they came daily until then and have none for a later day.

        None are due on the holidays of the European Central Bank, whose reference rates many feeds pass on.
        """
        recent = [history.days[-_TRADING_DAYS_A_WEEK:].tolist() for history in self._histories.values()]
        days = np.unique([each for own in recent for each in own])
        if not days.size or not day_number(ALWAYS) < days[-1] < day_number(day):
            return None
        last = to_date(days[-1])
        calendar = Calendar("XECB" if last.year in _CENTRAL_BANK_YEARS else WEEKDAYS)
        due = calendar.between(last - timedelta(6), last)
        is_daily = np.count_nonzero(days > days[-1] - 7) >= min(len(due), _DAILY_RATES_A_WEEK)
        return last if is_daily and last < calendar.roll_back(day) else None

    def missing(self, currency: str, into: str, day: date, security: str) -> DataError:
        """The error for a security that cannot be valued, naming whichever of the two rates is absent."""
        major = MINOR_UNITS.get(currency, currency)
        days = self.history(major).days
        has_own = major == "USD" or (days.size and days[0] <= day_number(day))
        lacking = into if has_own else major
        row = self.folder.locate("securities", {"id": security}) if "securities" in self.folder.tables else ""
        return DataError(
            f"{self.folder.where('fx')} has no FX rate for {lacking} on or before {day}, which is needed to value "
            f"{security} (quoted in {currency}: {row}) in {into}. Add a row with date, currency and usd_per_unit."
        )

    def _usd(self, currency: str, days: Ints) -> Floats:
        if currency == "USD":
            return np.ones(len(days))
        known, rates = self.history(currency)
        return np.append(rates, np.nan)[known.searchsorted(days, side="right") - 1]

    def history(self, currency: str) -> RateHistory:
        return self._histories.get(currency, _NO_RATES)

    @cached_property
    def _histories(self) -> dict[str, RateHistory]:
        frame = read_rows(self.folder, "fx", ["usd_per_unit"], self._last).frame.sort("date")
        return {
            str(name): RateHistory(read_only(as_array(rows["date"])), read_only(as_array(rows["usd_per_unit"])))
            for (name,), rows in frame.partition_by("currency", as_dict=True).items()
        }

"""Exchange rates."""

from collections.abc import Collection
from datetime import date
from functools import cached_property

import numpy as np

from indexctl.errors import DataError
from indexctl.market.arrays import Floats, Ints, day_number, to_date
from indexctl.market.folder import DataFolder
from indexctl.market.schema import ALWAYS
from indexctl.market.tables import as_array, read_rows

# Prices quoted in hundredths of a currency.
MINOR_UNITS = {"GBp": "GBP", "GBX": "GBP", "ZAc": "ZAR", "ZAC": "ZAR", "ILA": "ILS", "ILa": "ILS"}
_STALE_DAYS = 7


class Rates:
    def __init__(self, folder: DataFolder, last: date) -> None:
        self.folder, self._last = folder, last

    def convert(self, currency: str, into: str, days: Ints) -> Floats:
        """Units of `into` per unit of `currency` at the latest rates on each day; NaN where there is none."""
        major = MINOR_UNITS.get(currency, currency)
        rate = np.ones(len(days)) if major == into else self._usd(major, days) / self._usd(into, days)
        return rate / 100 if currency in MINOR_UNITS else rate

    def stale(self, currencies: Collection[str], into: str, day: int) -> dict[str, int]:
        """Of the rates needed to convert some currencies, those that are old, with their age in days."""
        foreign, ages = {MINOR_UNITS.get(name, name) for name in currencies} - {into}, {}
        for name in sorted(foreign | {into}) if foreign else ():
            days, _ = self._of(name)
            known = days[: days.searchsorted(day, side="right")]
            if name != "USD" and known.size and day_number(ALWAYS) < known[-1] < day - _STALE_DAYS:
                ages[name] = day - int(known[-1])
        return ages

    def stopped(self, day: date) -> date | None:
        """The last date of the rates, if they came daily until then and have none for a later day."""
        days = np.unique([each for known, _ in self._history.values() for each in known[-5:].tolist()])
        is_daily = days.size and np.count_nonzero(days > days[-1] - 7) >= 4
        return to_date(days[-1]) if is_daily and days[-1] < day_number(day) else None

    def missing(self, currency: str, into: str, day: date, security: str) -> DataError:
        major = MINOR_UNITS.get(currency, currency)
        days, _ = self._of(major)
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
        known, rates = self._of(currency)
        return np.append(rates, np.nan)[known.searchsorted(days, side="right") - 1]

    def _of(self, currency: str) -> tuple[Ints, Floats]:
        return self._history.get(currency, (np.empty(0, np.int64), np.empty(0)))

    @cached_property
    def _history(self) -> dict[str, tuple[Ints, Floats]]:
        frame = read_rows(self.folder, "fx", ["usd_per_unit"], self._last).frame.sort("date")
        return {
            str(name): (as_array(rows["date"]), as_array(rows["usd_per_unit"]))
            for (name,), rows in frame.partition_by("currency", as_dict=True).items()
        }

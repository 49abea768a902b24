"""The table `series`: index levels and rates, which belong to no one security."""

from datetime import date
from typing import NamedTuple

import numpy as np

from indexctl.errors import DataError
from indexctl.market.arrays import Floats, Ints, day_number, read_only
from indexctl.market.market import Market
from indexctl.market.schema import SERIES
from indexctl.market.tables import as_array, read_rows


class DatedValues(NamedTuple):
    """The values of one series, oldest first."""

    name: str
    days: Ints
    values: Floats

    def on(self, days: Ints) -> Floats:
        """The latest value on or before each day; missing before the first."""
        return np.append(self.values, np.nan)[self.days.searchsorted(days, side="right") - 1]


class _SeriesKey(NamedTuple):
    pass


def named_series(market: Market, name: str, day: date) -> DatedValues:
    """A series as known on a day. It is an error if it has no value by then."""
    found = market.remember(_SeriesKey(), lambda: _read(market)).get(name)
    if found is None or found.days[0] > day_number(day):
        raise DataError(
            f"{market.folder.where(SERIES)} has no value of '{name}' dated on or before {day}. "
            f"Add some with: indexctl import FILE --table {SERIES} --index {name}"
        )
    known = found.days.searchsorted(day_number(day), side="right")
    return DatedValues(name, found.days[:known], found.values[:known])


def _read(market: Market) -> dict[str, DatedValues]:
    frame = read_rows(market.folder, SERIES, ["value"], market.extent.last).frame.sort("date")
    return {
        str(name): DatedValues(str(name), read_only(as_array(rows["date"])), read_only(as_array(rows["value"])))
        for (name,), rows in frame.partition_by("name", as_dict=True).items()
    }

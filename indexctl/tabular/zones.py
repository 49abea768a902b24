"""Dates that were midnights east of Greenwich, and that a writer such as DuckDB stored as the evening before in UTC."""

from datetime import time

import polars as pl

from indexctl.errors import DataError

_UTC = ("UTC", "Etc/UTC", "+00:00")
_FRIDAY, _SUNDAY = 5, 7
# No exchange closes at midnight in these zones. Midnight further east can be a closing time: Moscow's is New York's.
_NO_CLOSE_AT_MIDNIGHT = ("Europe/Berlin", "Europe/London")
_EASTERN_MIDNIGHTS = [*(time(hour) for hour in range(13, 24)), time(18, 30)]  # in UTC, from Sydney to Berlin


def is_utc(dtype: pl.DataType) -> bool:
    return isinstance(dtype, pl.Datetime) and dtype.time_zone in _UTC


def refuse_shifted_midnights(stamps: pl.Series, where: str) -> None:
    """Raise if timestamps in UTC are another zone's midnights, since each would then count a day early."""
    stamps = stamps.drop_nulls().unique().sort()
    evenings = stamps.filter(stamps.dt.time() != time(0))
    if evenings.is_empty() or not evenings.dt.time().is_in(_EASTERN_MIDNIGHTS).all():
        return
    weekdays = set(evenings.dt.weekday())
    if _FRIDAY in weekdays and _SUNDAY not in weekdays:
        return  # they fall on working days as they stand
    is_european = any((stamps.dt.convert_time_zone(zone).dt.time() == time(0)).all() for zone in _NO_CLOSE_AT_MIDNIGHT)
    runs_sunday_to_thursday = _SUNDAY in weekdays and _FRIDAY not in weekdays
    if is_european or runs_sunday_to_thursday:
        raise DataError(
            f"{where}: '{stamps.name}' holds times such as {evenings[0]:%Y-%m-%d %H:%M} UTC, which is midnight of the "
            "next day in a time zone further east, so every row would count a day early. Write the column as dates: "
            f"in DuckDB, CAST({stamps.name} AS DATE) in the time zone that the data are from."
        )

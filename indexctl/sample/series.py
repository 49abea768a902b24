"""The sample's figures of no one security: exchange rates, an index level and an overnight rate."""

from collections.abc import Mapping
from datetime import date
from itertools import pairwise

import numpy as np
import polars as pl

from indexctl.sample.history import History
from indexctl.sample.lists import DatedMembers


def exchange_rates(random: np.random.Generator, days: list[date], starts: Mapping[str, float]) -> pl.DataFrame:
    """A random walk for each currency, from its dollars per unit at the start."""
    return pl.concat(
        pl.DataFrame(
            {
                "date": days,
                "currency": currency,
                "usd_per_unit": (rate * np.exp(random.normal(0, 0.003, len(days)).cumsum())).round(9),
            }
        )
        for currency, rate in starts.items()
    )


def make_series(random: np.random.Generator, history: History, large_caps: DatedMembers) -> pl.DataFrame:
    """On New York's trading days: `SPX`, which follows the market cap of a list, and `SOFR`, a fraction a year."""
    rows = history.us_rows.tolist()
    levels, members = [4000.0], large_caps[0]
    for previous, row in pairwise(rows):
        members = large_caps.get(previous, members)
        levels.append(levels[-1] * history.value[row, members].sum() / history.value[previous, members].sum())
    rates = np.linspace(0.025, 0.05, len(rows)) + random.normal(0, 0.0001, len(rows)).cumsum()
    days = [history.days[row] for row in rows]
    values = {"SPX": np.round(levels, 2), "SOFR": rates.round(4)}
    frames = [pl.DataFrame({"date": days, "name": name, "value": value}) for name, value in values.items()]
    return pl.concat(frames).sort("date", "name")

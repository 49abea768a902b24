"""Volumes as evidence: news brings a burst of trading, and a fault in the data does not."""

from contextlib import suppress

import numpy as np
import polars as pl

from indexctl.errors import DataError
from indexctl.market.arrays import Floats, Ints, day_number, to_date
from indexctl.market.market import Market
from indexctl.market.prices import volume_factors


def volumes(market: Market, securities: Ints, rows: slice) -> Floats:
    """By day and security; NaN where there is none, or none that can be used.

    Few days need them, so where the index's rules have not loaded them they are read here. A bad one stops nothing.
    """
    prices, folder = market.prices, market.folder
    if "volume" in prices.panels:
        return prices.panels["volume"][rows].take(securities, axis=1)
    days, ids = prices.days[rows], market.ids[securities].tolist()
    found = np.full((len(days), len(ids)), np.nan)
    if folder.columns("prices").get("volume") != "number":
        return found
    with suppress(DataError):
        query = folder.scan("prices", ["date", "id", "close", "volume"], to_date(days[0]), to_date(days[-1]))
        query = query.filter(pl.col("id").cast(pl.String).is_in(ids), pl.col("volume").is_between(0, np.inf, "left"))
        column_of = {security: at for at, security in enumerate(ids)}
        for day, security, close, volume in folder.collect("prices", query).sort("volume").iter_rows():
            row, at = prices.row_of_day.get(day_number(day)), column_of[security]
            if row is None or close is None:
                continue
            found[row - rows.start, at] = volume
        found *= volume_factors(folder, prices, securities)[rows]
    return found


def burst_of_trading(market: Market, security: int, rows: slice) -> float | None:
    """The trading of the last of some rows over what was usual before, in shares or in value, whichever is less.

    A split raises only the shares traded, and a close that is too high only the value. There is no answer where
    volumes are missing or never vary.
    """
    volume, close = volumes(market, np.array([security]), rows)[:, 0], market.prices.close[rows, security]
    earlier = np.flatnonzero(volume[:-1] * close[:-1] > 0)
    if not earlier.size or np.isnan(volume[-1]) or (volume[earlier] == volume[-1]).all():
        return None
    value = volume * close
    return float(min(volume[-1] / np.median(volume[earlier]), value[-1] / np.median(value[earlier])))

"""A run of days as tables: the levels and the ledger."""

from datetime import date

import polars as pl

from indexctl.calculation.day import Day
from indexctl.calculation.ledger import Ledger
from indexctl.market.market import Market
from indexctl.market.schema import LEVEL_SERIES

LEVELS_SCHEMA = pl.Schema({"date": pl.Date(), **dict.fromkeys((*LEVEL_SERIES, "divisor"), pl.Float64())})


class Series:
    """Collects the days of an index. Levels are kept from `first` on, and the ledger whole."""

    def __init__(self, market: Market, first: date = date.min) -> None:
        self._first = first
        self._rows: list[tuple[date, float, float, float, float]] = []
        self._ledger = Ledger(market)

    def add(self, day: Day) -> None:
        closing = day.closing
        self._ledger.add(closing.day, day.entries)
        if closing.holdings and closing.levels and closing.day >= self._first:
            self._rows.append((closing.day, *closing.levels, closing.divisor))

    def levels(self) -> pl.DataFrame:
        return pl.DataFrame(self._rows, LEVELS_SCHEMA, orient="row")

    def ledger(self) -> pl.DataFrame:
        return self._ledger.frame()

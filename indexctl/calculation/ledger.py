"""The ledger: a row for every change of index shares or of the divisor."""

from collections.abc import Sequence
from datetime import date
from itertools import accumulate
from typing import Literal, NamedTuple

import numpy as np
import polars as pl

from indexctl.calculation.state import Holdings
from indexctl.market.arrays import Floats, Ints, day_number
from indexctl.market.market import Market

FIGURES = ("shares_before", "shares_after", "price_before", "price_after", "divisor_before", "divisor_after")


class Move(NamedTuple):
    """One change to a holding. `value` is what it adds to the index's market value; the divisor absorbs that."""

    cause: str
    id: str
    shares_before: float
    shares_after: float
    price_before: float
    price_after: float
    value: float = 0.0


def divisors_after(divisor: float, value_before: float, moves: Sequence[Move]) -> list[float]:
    """The divisor before some moves and after each: it changes with the value, so that the level does not."""
    added = accumulate(move.value for move in moves)
    return [divisor, *(float(divisor * (1 + value / value_before)) for value in added)]


class Moves(NamedTuple):
    """Changes made one after another. `divisors` holds the divisor before the first and after each."""

    timing: Literal["open", "close"]
    moves: Sequence[Move]
    divisors: Sequence[float]


class Replacement(NamedTuple):
    """New holdings in place of the old, after a close."""

    cause: Literal["launch", "review", "adoption"]
    old: Holdings | None
    new: Holdings
    divisor_before: float
    divisor_after: float


Entry = Moves | Replacement


class Ledger:
    """Collects each day's entries as the rows of events.csv."""

    def __init__(self, market: Market) -> None:
        self._market = market
        self._days: list[int] = []
        self._text: dict[str, list[str]] = {"timing": [], "cause": [], "id": [], "ticker": []}
        self._figures: list[Floats] = [np.empty((0, len(FIGURES)))]

    def add(self, day: date, entries: Sequence[Entry]) -> None:
        for entry in entries:
            if isinstance(entry, Replacement):
                self._add_replacement(day, entry)
            elif entry.moves:
                self._add_moves(day, entry)

    def _add_moves(self, day: date, entry: Moves) -> None:
        figures = [
            (move.shares_before, move.shares_after, move.price_before, move.price_after, before, after)
            for move, before, after in zip(entry.moves, entry.divisors, entry.divisors[1:], strict=False)
        ]
        securities = np.array([self._market.prices.position[move.id] for move in entry.moves])
        self._add_rows(day, entry.timing, [move.cause for move in entry.moves], securities, np.array(figures))

    def _add_replacement(self, day: date, entry: Replacement) -> None:
        """A row for each security whose shares change, then one for the divisor."""
        old_shares, new_shares, price = np.zeros((3, len(self._market.ids)))
        for holdings, shares in ((entry.old, old_shares), (entry.new, new_shares)):
            if holdings:
                held = holdings.is_held
                securities = self._market.prices.locate(holdings.ids)[held]
                shares[securities], price[securities] = holdings.shares[held], holdings.price[held]
        changed = np.flatnonzero(old_shares != new_shares)
        price, divisor = price[changed], np.full(len(changed), entry.divisor_before)
        figures = np.column_stack([old_shares[changed], new_shares[changed], price, price, divisor, divisor])
        self._add_rows(day, "close", [entry.cause] * len(changed), changed, figures)
        divisors = np.array([[np.nan, np.nan, np.nan, np.nan, entry.divisor_before, entry.divisor_after]])
        self._add_rows(day, "close", [entry.cause], None, divisors)

    def _add_rows(self, day: date, timing: str, causes: list[str], securities: Ints | None, figures: Floats) -> None:
        self._days += [day_number(day)] * len(causes)
        self._text["timing"] += [timing] * len(causes)
        self._text["cause"] += causes
        if securities is None:
            self._text["id"].append("")
            self._text["ticker"].append("")
        else:
            self._text["id"] += self._market.ids[securities].tolist()
            self._text["ticker"] += self._market.describe("ticker", securities, day).tolist()
        self._figures.append(figures)

    def frame(self) -> pl.DataFrame:
        figures = np.concatenate(self._figures)
        return pl.DataFrame(
            [
                pl.Series("date", self._days, pl.Int32).cast(pl.Date),
                *(pl.Series(name, values, pl.String) for name, values in self._text.items()),
                *(pl.Series(name, figures[:, at], nan_to_null=True) for at, name in enumerate(FIGURES)),
            ]
        )

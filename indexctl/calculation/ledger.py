"""The ledger: a row for every change of index shares or of the divisor."""

from collections.abc import Sequence
from datetime import date

import numpy as np
import polars as pl

from indexctl.calculation.book import Book, Move
from indexctl.market.arrays import Floats, day_number
from indexctl.market.market import Market

_FIGURES = ("shares_before", "shares_after", "price_before", "price_after", "divisor_before", "divisor_after")


class Ledger:
    def __init__(self, market: Market) -> None:
        self._market = market
        self._days: list[int] = []
        self._text: dict[str, list[str]] = {"timing": [], "cause": [], "id": [], "ticker": []}
        self._figures: list[Floats] = [np.empty((0, len(_FIGURES)))]

    def add_moves(self, day: date, timing: str, moves: Sequence[Move], divisors: Sequence[float]) -> None:
        """`divisors` holds the divisor before the first move and after each."""
        rows = [(*move[2:6], *divisors[at : at + 2]) for at, move in enumerate(moves)]
        if moves:
            self._add(day, timing, [move.cause for move in moves], [move.security for move in moves], np.array(rows))

    def add_review(self, day: date, old: Book | None, new: Book, before: float, after: float) -> None:
        """A row for each security whose shares change, then one for the divisor."""
        shares, price = np.zeros((2, len(self._market.ids))), np.zeros(len(self._market.ids))
        for side, book in enumerate((old, new)):
            if book:
                held = book.shares > 0
                shares[side, book.securities[held]], price[book.securities[held]] = book.shares[held], book.price[held]
        changed = np.flatnonzero(shares[0] != shares[1])
        divisor, cause = np.full(len(changed), before), "review" if old else "launch"
        figures = np.column_stack([*shares[:, changed], price[changed], price[changed], divisor, divisor])
        self._add(day, "close", [cause] * len(changed), changed.tolist(), figures)
        self._add(day, "close", [cause], [], np.array([[np.nan] * 4 + [before, after]]))

    def _add(self, day: date, timing: str, causes: list[str], securities: list[int], figures: Floats) -> None:
        at, blank = np.array(securities, np.int64), [""] * (len(causes) - len(securities))
        self._days += [day_number(day)] * len(causes)
        self._text["timing"] += [timing] * len(causes)
        self._text["cause"] += causes
        self._text["id"] += self._market.ids[at].tolist() + blank
        self._text["ticker"] += self._market.describe("ticker", at, day).tolist() + blank
        self._figures.append(figures)

    def frame(self) -> pl.DataFrame:
        figures = np.concatenate(self._figures)
        return pl.DataFrame(
            [
                pl.Series("date", self._days, pl.Int32).cast(pl.Date),
                *(pl.Series(name, values, pl.String) for name, values in self._text.items()),
                *(pl.Series(name, figures[:, at], nan_to_null=True) for at, name in enumerate(_FIGURES)),
            ]
        )

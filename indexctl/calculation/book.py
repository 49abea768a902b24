"""A set of index shares, with the prices and exchange rates of their last close."""

import copy
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from indexctl.market.arrays import Floats, Ints


class Move(NamedTuple):
    """One change to a holding. `value` is what it adds to the index's market value; the divisor absorbs that."""

    cause: str
    security: int
    shares_before: float
    shares_after: float
    price_before: float
    price_after: float
    value: float = 0.0


@dataclass
class Book:
    securities: Ints
    shares: Floats  # zero once a security has left
    price: Floats
    fx: Floats

    def __post_init__(self) -> None:
        self.days_without_close: Ints = np.zeros(len(self.securities), np.int64)
        self.exits: dict[int, tuple[str, int]] = {}  # by security: why it left, and on what day

    @cached_property
    def slot(self) -> dict[int, int]:
        """Where each security that is still held stands in the arrays."""
        held = np.flatnonzero(self.shares > 0)
        return dict(zip(self.securities[held].tolist(), held.tolist(), strict=True))

    def values(self) -> Floats:
        return self.shares * self.price * self.fx

    def value(self) -> float:
        return float(self.values().sum())

    def weights(self) -> Floats:
        values = self.values()
        return values / values.sum() if values.any() else values

    def add(self, security: int, shares: float, price: float, fx: float) -> None:
        for at in np.flatnonzero(self.securities == security).tolist():
            self.shares[at], self.price[at], self.fx[at], self.slot[security] = shares, price, fx, at
            self.exits.pop(security, None)
            return
        self.slot[security] = len(self.securities)
        self.securities, self.shares = np.append(self.securities, security), np.append(self.shares, shares)
        self.price, self.fx = np.append(self.price, price), np.append(self.fx, fx)
        self.days_without_close = np.append(self.days_without_close, 0)

    def remove(self, security: int, cause: str, day: int) -> None:
        self.shares[self.slot.pop(security)] = 0.0
        self.exits[security] = (cause, day)

    def copy(self) -> "Book":
        twin = copy.copy(self)
        twin.__dict__ = {name: value.copy() for name, value in vars(self).items()}
        return twin

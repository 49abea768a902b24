"""What an index is at one moment. Everything here is frozen, and names securities by id."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from datetime import date
from functools import cached_property
from typing import NamedTuple

import numpy as np

from indexctl.market.arrays import Floats, Ints, Mask, Texts, Values
from indexctl.methodology.schedule import ReviewDates
from indexctl.review.composition import Composition

NOTIONAL = 1e9  # what a review's index shares are worth at the closes of its weighting date


class Departure(NamedTuple):
    """Why a security left the holdings, and on what date."""

    cause: str
    day: date

    def __str__(self) -> str:
        return f"{self.cause.replace('_', ' ')} on {self.day}"


@dataclass(frozen=True, eq=False)
class Holdings:
    """Index shares, with the prices and exchange rates at which they are carried.

    The arrays run over a review's constituents in order of id, then over those that have joined since. One that has
    left keeps its place with zero shares, and has an entry in `departures`. `close_day` is the day of each security's
    last real close. Under rules with share updates, `float_shares` are those at which the index shares were last set.
    """

    ids: Texts
    shares: Floats
    price: Floats
    fx: Floats
    close_day: Ints
    departures: Mapping[str, Departure] = field(default_factory=dict)
    float_shares: Floats | None = None

    def __post_init__(self) -> None:
        # One day's holdings share their unchanged arrays with the next day's.
        for array in (self.ids, self.shares, self.price, self.fx, self.close_day):
            array.setflags(write=False)

    @property
    def is_held(self) -> Mask:
        return self.shares > 0

    def values(self) -> Floats:
        return self.shares * self.price * self.fx

    @cached_property
    def value(self) -> float:
        return float(self.values().sum())

    def weights(self) -> Floats:
        values = self.values()
        return values / values.sum() if values.any() else values

    def at_prices(self, price: Floats, fx: Floats, close_day: Ints) -> "Holdings":
        return Holdings(self.ids, self.shares, price, fx, close_day, self.departures, self.float_shares)

    def only(self, places: Ints) -> "Holdings":
        """Some of them, in the given order."""
        shares, price, fx = self.shares[places], self.price[places], self.fx[places]
        float_shares = None if self.float_shares is None else self.float_shares[places]
        return Holdings(self.ids[places], shares, price, fx, self.close_day[places], {}, float_shares)

    def with_room_for(self, entrants: "Holdings", old_places: Ints) -> tuple["Holdings", Ints]:
        """These holdings with the entrants' prices and no shares of them yet, and the entrants' places.

        `old_places` has the place of each entrant that was held before, and -1 for the others.
        """
        never_held, places = entrants.ids[old_places < 0], old_places.copy()
        places[old_places < 0] = len(self.ids) + np.arange(len(never_held))
        ids = np.append(self.ids, never_held) if never_held.size else self.ids

        def merged(own: Values, theirs: Values | float) -> Values:
            values = np.concatenate([own, np.empty(len(never_held), own.dtype)])
            values[places] = theirs
            return values

        float_shares = None
        if self.float_shares is not None and entrants.float_shares is not None:
            float_shares = merged(self.float_shares, entrants.float_shares)
        joining = set(entrants.ids.tolist())
        departures = {security: why for security, why in self.departures.items() if security not in joining}
        price, fx = merged(self.price, entrants.price), merged(self.fx, entrants.fx)
        close_day = merged(self.close_day, entrants.close_day)
        return Holdings(ids, merged(self.shares, 0.0), price, fx, close_day, departures, float_shares), places


@dataclass(frozen=True, eq=False)
class WaitingReview:
    """A review between its reference date and its effective date.

    Until the weighting date, `holdings` has one share of each constituent, which carries its price through corporate
    actions. From that close on it has the review's index shares. A weighting date that comes before the reference
    date fixes them at once, at the prices in `early_closes`, which are kept for that evening only.
    """

    composition: Composition
    holdings: Holdings
    one_each: bool  # the index holds one share of each constituent
    early_closes: Holdings | None = None

    @property
    def dates(self) -> ReviewDates:
        assert self.composition.dates is not None
        return self.composition.dates

    @property
    def weighting_prices(self) -> Holdings:
        """On the evening on which its index shares are fixed: the prices and rates at which they give its weights."""
        return self.early_closes or self.holdings

    def pro_forma(self, day: date) -> Holdings:
        """The holdings that it will bring in, as they stand on a day. Before the weighting date they are indicative."""
        return self.holdings if day >= self.dates.weighting else self._at_target_weights(None)

    def with_shares_fixed(self) -> "WaitingReview":
        """At the close of the weighting date. Shares that are published already stand as they are."""
        return replace(self, holdings=self._at_target_weights(self.composition.index_shares))

    def _at_target_weights(self, published_shares: Floats | None) -> Holdings:
        carried, ids = self.holdings, self.composition.ids
        own = slice(len(ids))  # a spin-off's child that has joined meanwhile has no target weight
        price, fx, is_held = carried.price[own], carried.fx[own], carried.is_held[own]
        if published_shares is not None:
            shares = np.where(is_held, published_shares, 0.0)
        elif self.one_each:
            shares = is_held.astype(float)
        else:
            weight = self.composition.weight * is_held
            basis = self.weighting_prices
            shares = weight / weight.sum() * NOTIONAL / (basis.price[own] * basis.fx[own])
        unexplained = Departure("removal", self.dates.weighting)
        departures = {security: carried.departures.get(security, unexplained) for security in ids[shares == 0]}
        float_shares = None if carried.float_shares is None else carried.float_shares[own]
        return Holdings(ids, shares, price, fx, carried.close_day[own], departures, float_shares)


class Levels(NamedTuple):
    """An index's three series on one day, unrounded."""

    price_return: float
    total_return: float
    net_return: float


@dataclass(frozen=True, eq=False)
class IndexState:
    """An index at the close of `day`: all that is needed to take it through the next.

    `holdings` are none until the first review takes effect, and `review` is the one that set them. `waiting` lists the
    reviews that are made but not yet effective, oldest first. Before the launch, `levels` are those at which the index
    will start. They are none in a state that is followed only for its holdings, which never depend on them.
    """

    day: date
    holdings: Holdings | None = None
    review: Composition | None = None
    waiting: tuple[WaitingReview, ...] = ()
    levels: Levels | None = None
    divisor: float = math.nan

    @property
    def ids(self) -> frozenset[str]:
        """Every security that it names."""
        held = [self.holdings] if self.holdings else []
        everything = [*held, *(review.holdings for review in self.waiting)]
        return frozenset().union(*(holdings.ids.tolist() for holdings in everything))

    def incumbents(self) -> Holdings | None:
        """What the index holds or, before its launch takes effect, what it is about to hold."""
        if self.holdings is None and self.waiting:
            return self.waiting[-1].pro_forma(self.day)
        return self.holdings

    def latest(self) -> tuple[Composition, Holdings]:
        """The latest review, with its holdings as they stand, whether or not it has taken effect."""
        if self.waiting:
            return self.waiting[-1].composition, self.waiting[-1].pro_forma(self.day)
        assert self.review is not None and self.holdings is not None
        return self.review, self.holdings

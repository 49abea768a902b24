"""What a fund needs to know after a close: the next open, and the actions to come."""

from datetime import date
from typing import NamedTuple

import numpy as np

from indexctl.calculation.feed import Feed
from indexctl.calculation.opening import Opening
from indexctl.calculation.state import Holdings, IndexState
from indexctl.market.actions import Action
from indexctl.market.arrays import to_date
from indexctl.market.reading import NOTICE


class NextOpen(NamedTuple):
    """An index at the open of the next trading day, after that day's announced actions."""

    day: date
    holdings: Holdings
    divisor: float


def next_open(holdings: Holdings, state: IndexState, feed: Feed) -> NextOpen:
    """For a state's own holdings, or for those of a review that waits."""
    day = feed.calendar.shift(state.day, 1)
    feed.market.actions.validate(day)
    events = feed.events.between(feed.securities(holdings), state.day, day)
    events = feed.market.actions.as_announced(events, state.day)
    opening = Opening(holdings, events, feed, state.day, day, forecast=True)
    return NextOpen(day, opening.holdings, opening.divisors(state.divisor)[-1])


def upcoming_events(state: IndexState, feed: Feed) -> list[tuple[date, Action]]:
    """The announced events of held and pro-forma securities, each with the day before whose open it applies."""
    everything = [review.pro_forma(state.day) for review in state.waiting]
    if state.holdings:
        everything.append(state.holdings)
    securities = np.concatenate([feed.securities(holdings)[holdings.is_held] for holdings in everything])
    events = feed.events.between(securities, state.day, feed.calendar.roll_back(state.day + NOTICE))
    events = feed.market.actions.as_announced(events, state.day)
    held = set(securities.tolist())
    return [(feed.calendar.roll_forward(to_date(event.day)), event) for event in events if event.security in held]

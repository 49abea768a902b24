"""The one step that takes an index from a close to the next.

1. Before the open, events change shares and prices, and the divisor absorbs the change in value.
2. The day's closes give the price level. Dividends add points to the other two.
3. A review whose reference date is today is made, from the holdings at this close.
4. A review whose effective date is today replaces the holdings.
5. The holdings are maintained.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from datetime import date
from typing import Literal, NamedTuple

from indexctl.calculation.early_weighting import at_early_closes
from indexctl.calculation.feed import Feed
from indexctl.calculation.ledger import Entry, Move, Moves, Replacement, divisors_after
from indexctl.calculation.maintenance import maintain
from indexctl.calculation.opening import Opening, StatedExit
from indexctl.calculation.state import Holdings, IndexState, Levels, WaitingReview
from indexctl.market.calendar import ONE_DAY
from indexctl.review.composition import Composition

# Given the index at a close, the reviews whose reference date is that day.
Reviews = Callable[[IndexState], Sequence[Composition]]


class Payout(NamedTuple):
    """The cash that a dividend brings the index, before and after withholding tax."""

    security: int  # its position in the market
    gross: float
    net: float


class Morning(NamedTuple):
    """What a day's events left at the open. Places in `holdings` are those in the holdings at the close."""

    holdings: Holdings
    stated_exits: Sequence[StatedExit] = ()
    parents: Mapping[int, int] = {}  # by the place of each child that was spun off at a price of zero
    payouts: Sequence[Payout] = ()


class Day(NamedTuple):
    """One trading day of an index."""

    closing: IndexState  # with the holdings that gave the close; on the day of a launch, with the first
    state: IndexState  # after the evening's changes
    entries: Sequence[Entry]
    untaxed: Sequence[str] = ()  # the countries of dividends that have no withholding rate
    weighted: Sequence[WaitingReview] = ()  # the reviews whose index shares are fixed at this close
    morning: Morning | None = None  # none if there were no events, or there are no levels

    @property
    def is_launch(self) -> bool:
        return self.closing is self.state and bool(self.entries) and not isinstance(self.entries[0], Moves)

    @property
    def maintenance(self) -> Sequence[Move]:
        """The changes that the rules made after the close, other than by a review."""
        last = self.entries[-1] if self.entries else None
        return last.moves if isinstance(last, Moves) and last.timing == "close" else ()

    @property
    def holdings(self) -> list[Holdings]:
        """All that is valued at this close: the holdings before and after the evening, and each waiting review's."""
        everything = [self.closing.holdings, self.state.holdings, *(review.holdings for review in self.state.waiting)]
        return list(dict.fromkeys(filter(None, everything)))


def advance(state: IndexState, day: date, feed: Feed, reviews: Reviews) -> Day:
    """Take an index through the trading day after that of its state."""
    closing, entries, untaxed, morning = trade(state, day, feed)
    state = closing
    if made := reviews(closing):
        state = replace(state, waiting=(*state.waiting, *(_start_waiting(each, feed) for each in made)))
    weighted = [review for review in state.waiting if review.dates.shares_fixed == day]
    state = _take_effect(state, entries)
    state = _maintained(state, feed, entries)
    return Day(closing if closing.holdings else state, state, entries, untaxed, weighted, morning)


def walk(state: IndexState, last: date, feed: Feed, reviews: Reviews) -> Iterator[Day]:
    """Each trading day after that of a state, up to `last`."""
    feed.market.actions.validate(last)
    for day in feed.calendar.between(state.day + ONE_DAY, last):
        done = advance(state, day, feed, reviews)
        state = done.state
        yield done


def trade(state: IndexState, day: date, feed: Feed) -> tuple[IndexState, list[Entry], list[str], Morning | None]:
    """The day up to its close: the state then, its entries, the countries without a withholding rate, and the open."""
    waiting = tuple(_keep_waiting(review, state.day, day, feed) for review in state.waiting)
    if state.holdings is None:
        return replace(state, day=day, waiting=waiting), [], [], None
    holdings, opening = _open_and_close(state.holdings, state.day, day, feed)
    if state.levels is None:
        return IndexState(day, holdings, state.review, waiting), [], [], None

    divisor, gross, net = state.divisor, 0.0, 0.0
    entries: list[Entry] = []
    untaxed, morning = [], None
    payouts: list[Payout] = []
    if opening:
        morning = Morning(opening.holdings, opening.stated_exits, opening.parents, payouts)
        divisors = opening.divisors(divisor)
        entries.append(Moves("open", opening.moves, divisors))
        divisor = divisors[-1]
    if opening and opening.dividends:
        rates = feed.withholding_rates(opening.dividends, day)
        for paid, (country, rate) in zip(opening.dividends, rates, strict=True):
            cash = opening.cash(paid)
            after_tax = cash * (1 - (rate or 0))
            gross += cash
            net += after_tax
            payouts.append(Payout(paid.security, cash, after_tax))
            if rate is None:
                untaxed.append(country)
    before, price = state.levels, holdings.value / divisor
    levels = Levels(
        price_return=price,
        total_return=before.total_return * ((price + gross / divisor) / before.price_return),
        net_return=before.net_return * ((price + net / divisor) / before.price_return),
    )
    return IndexState(day, holdings, state.review, waiting, levels, divisor), entries, untaxed, morning


def _open_and_close(holdings: Holdings, previous: date, day: date, feed: Feed) -> tuple[Holdings, Opening | None]:
    if holdings.float_shares is None and feed.methodology.on(day).spec.maintenance.share_updates:
        # After an adoption or an amendment there is no count to measure from yet, and today's may already be a change.
        holdings = replace(holdings, float_shares=feed.float_shares(holdings, previous, rules_on=day))
    events = feed.events.between(feed.securities(holdings), previous, day)
    if not events:
        return feed.at_close(holdings, previous, day, (), ()), None
    opening = Opening(holdings, events, feed, previous, day)
    return feed.at_close(opening.holdings, previous, day, events, opening.dividends), opening


def _start_waiting(composition: Composition, feed: Feed) -> WaitingReview:
    assert composition.dates is not None
    day = composition.dates.reference
    one_each = feed.methodology.on(day).spec.calculation.index_shares == "one each"
    holdings = feed.with_float_shares(feed.one_share_each(composition.ids, day), day)
    review = WaitingReview(composition, holdings, one_each)
    if review.dates.is_weighted_early:
        review = replace(review, early_closes=at_early_closes(holdings, review.dates, feed))
    return review.with_shares_fixed() if day == review.dates.shares_fixed else review


def _keep_waiting(review: WaitingReview, previous: date, day: date, feed: Feed) -> WaitingReview:
    """A waiting review goes through corporate actions as live holdings do, but is not maintained."""
    holdings, _ = _open_and_close(review.holdings, previous, day, feed)
    review = WaitingReview(review.composition, holdings, review.one_each)
    return review.with_shares_fixed() if day == review.dates.weighting else review


def _maintained(state: IndexState, feed: Feed, entries: list[Entry]) -> IndexState:
    if state.holdings is None or state.review is None:
        return state
    holdings, moves = maintain(state.holdings, state.review, state.day, feed)
    if holdings is state.holdings:
        return state
    divisors = divisors_after(state.divisor, state.holdings.value, moves)
    if moves:
        entries.append(Moves("close", moves, divisors))
    return replace(state, holdings=holdings, divisor=divisors[-1])


def _take_effect(state: IndexState, entries: list[Entry]) -> IndexState:
    """Bring in the latest review that is effective today. It cancels any earlier one that still waits."""
    due = [at for at, review in enumerate(state.waiting) if review.dates.effective == state.day]
    if not due:
        return state
    review, still_waiting = state.waiting[due[-1]], state.waiting[due[-1] + 1 :]
    divisor = review.holdings.value / state.levels.price_return if state.levels else state.divisor
    cause: Literal["review", "launch"] = "review" if state.holdings else "launch"
    entries.append(Replacement(cause, state.holdings, review.holdings, state.divisor, divisor))
    return IndexState(state.day, review.holdings, review.composition, still_waiting, state.levels, divisor)

"""An index through time: where a replay of its days starts, and its state on any day."""

from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import replace
from datetime import date

from indexctl.calculation.day import Day, Reviews, trade, walk
from indexctl.calculation.feed import Feed
from indexctl.calculation.ledger import Replacement
from indexctl.calculation.state import Holdings, IndexState, Levels, WaitingReview
from indexctl.lifecycle.extents import holdings_extent
from indexctl.lifecycle.history import History
from indexctl.market.calendar import ONE_DAY
from indexctl.market.market import Market, MarketCache
from indexctl.market.reading import Extent
from indexctl.methodology.rules import Methodology
from indexctl.review.composition import Composition


class Timeline:
    """Takes one index through its days, with the reviews of its history.

    For an index that follows a parent, `parent_timeline` gives that parent's, with its reviews up to a day.
    """

    def __init__(
        self,
        methodology: Methodology,
        markets: MarketCache,
        history: History,
        parent_timeline: "Callable[[Methodology, date], Timeline] | None" = None,
    ) -> None:
        self._parent_timeline = parent_timeline
        self.methodology, self.history, self._markets = methodology, history, markets
        self._feed: Feed | None = None
        self._also: Extent | None = None
        self._reached: IndexState | None = None  # the last that `state_after` gave, from which a later day can go on

    def feed(self, state: IndexState, last: date) -> Feed:
        """For taking a state up to a day."""
        first = min(self.methodology.calendar.shift(state.day, 1), last)
        extent = holdings_extent(self.methodology, first, last, state.ids)
        market = self._markets.covering(extent | (self._also or extent)).seen_by(self.methodology.index)
        if self._feed is None or self._feed.market is not market:
            # A feed that refers back to its timeline keeps both alive, so only an index that needs it has one.
            parent_holdings = self._parent_holdings if self.methodology.followed_parents() else None
            self._feed = Feed(self.methodology, market, parent_holdings)
        return self._feed

    def _parent_holdings(self, parent: Methodology, day: date, market: Market) -> Holdings | None:
        assert self._parent_timeline is not None
        timeline = self._parent_timeline(parent, day)
        timeline._also = market.extent  # or the parent would read the market again for each day
        return timeline.state_after(day).incumbents()

    def replay(
        self, last: date, first_review: date | None = None, reviews: Reviews | None = None, also: Extent | None = None
    ) -> tuple[Feed, Iterator[Day]]:
        """Each day up to `last`, with levels, from the history's saved state or else from the very start.

        A backtest, whose history is still empty, names its first reference date and makes its `reviews` on the way.
        `also` is what else the caller will read from the feed's market.
        """
        history, reviews, self._also = self.history, reviews or self.history.made_on, also
        if history.start:
            feed = self.feed(history.start, last)
            return feed, walk(history.start, last, feed, reviews)
        if history.adopted:
            state = self._adopted(history.adopted)
            feed = self.feed(state, last)
            return feed, _from_adoption(state, last, feed, reviews)
        first_review = first_review or history.first_day()
        assert first_review is not None
        state = self._before_launch(first_review, last, reviews)
        feed = self.feed(state, last)
        return feed, walk(state, last, feed, reviews)

    def _before_launch(self, first_review: date, last: date, reviews: Reviews) -> IndexState:
        """The levels start at the base level or, if the base date comes later, so that they stand at it then."""
        rules = self.methodology.versions[0].spec.calculation
        total = rules.base_level.total or rules.base_level.price
        base = Levels(rules.base_level.price, total, rules.base_level.net or total)
        state = replace(self._empty_before(first_review), levels=base)
        if rules.base_date and first_review <= rules.base_date <= last:
            reached = _last_state(state, rules.base_date, self.feed(state, last), reviews).levels
            assert reached is not None
            scaled = (level * (level / then) for level, then in zip(base, reached, strict=True))
            return replace(state, levels=Levels(*scaled))
        return state

    def _adopted(self, adopted: IndexState) -> IndexState:
        """The adopted state, with any review that was already waiting then."""
        early = list(self.history.latest_first(date.min, adopted.day))
        if not early:
            return adopted
        state = self._empty_before(early[-1].reference)
        waiting = _last_state(state, adopted.day, self.feed(state, adopted.day), self.history.made_on).waiting
        return replace(adopted, waiting=waiting)

    def _empty_before(self, day: date) -> IndexState:
        return IndexState(self.methodology.calendar.shift(day, -1))

    def state_after(self, day: date) -> IndexState:
        """The index after the evening of a day, without its levels."""
        state = self._nearest_before(day)
        reached = self._reached
        if reached and state.day <= reached.day <= day and self._is_current(reached):
            state = reached
        if state.day < day:
            state = _last_state(state, day, self.feed(state, day), self.history.made_on)
        self._reached = state
        return state

    def closing(self, day: date) -> IndexState:
        """The index at the close of a trading day, before that evening's reviews."""
        adopted = self.history.adopted
        if adopted and day <= adopted.day:
            return adopted
        state = self.state_after(self.methodology.calendar.shift(day, -1))
        feed = self.feed(state, day)
        feed.market.actions.validate(day)
        return trade(state, day, feed)[0]

    def _nearest_before(self, day: date) -> IndexState:
        """The latest state from which a day's holdings follow. A review replaces all, so nothing before it matters."""
        history = self.history
        known = history.start if history.start and history.start.day <= day else None
        if known is None and history.adopted:
            known = self._adopted(history.adopted)
        earliest = day + ONE_DAY
        for dates in history.latest_first(known.day if known else date.min, day):
            earliest = dates.reference
            if dates.effective <= day:
                return self._empty_before(earliest)
        return replace(known, levels=None) if known else self._empty_before(earliest)

    def _is_current(self, state: IndexState) -> bool:
        """Whether no review up to its day has been made since it was worked out."""
        if state.review is None and not state.waiting:
            return False
        return state.latest()[0] is self.history.latest(state.day)

    def waiting(self, composition: Composition, day: date) -> WaitingReview:
        """A review as it waits, at the close of a day up to that on which its index shares are fixed."""
        assert composition.dates is not None
        # It is taken through the days by itself, and is kept from taking effect, and so from being maintained.
        alone = replace(composition, dates=replace(composition.dates, effective=date.max))
        state = self._empty_before(composition.dates.reference)
        return _last_state(state, day, self.feed(state, day), History.of([alone]).made_on).waiting[-1]


def _last_state(state: IndexState, last: date, feed: Feed, reviews: Reviews) -> IndexState:
    final = deque(walk(state, last, feed, reviews), maxlen=1)
    return final[0].state if final else state


def _from_adoption(state: IndexState, last: date, feed: Feed, reviews: Reviews) -> Iterator[Day]:
    assert state.holdings is not None
    if state.day <= last:
        yield Day(state, state, [Replacement("adoption", None, state.holdings, float("nan"), state.divisor)])
        yield from walk(state, last, feed, reviews)

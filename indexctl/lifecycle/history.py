"""What came before a review: earlier reviews, a state to go on from, and the committee's decisions since."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from datetime import date
from typing import Any, Protocol

from indexctl.calculation.state import IndexState
from indexctl.errors import DataError
from indexctl.market.calendar import ONE_DAY
from indexctl.market.overrides import Override
from indexctl.methodology.rules import Methodology
from indexctl.methodology.schedule import Order, ReviewDates
from indexctl.review.composition import Composition


class SavedReview(Protocol):
    """A published review. Only its order is known without reading its files."""

    @property
    def order(self) -> Order: ...
    @property
    def dates(self) -> ReviewDates: ...
    @property
    def is_final(self) -> bool: ...
    @property
    def manifest(self) -> dict[str, Any]: ...
    @property
    def composition(self) -> Composition: ...


@dataclass
class History:
    """An index's reviews so far: those that are published, and those made since.

    `start` is a saved state from which the index can go on without its earlier reviews and prices. `adopted` is the
    state in which it was taken over from another calculator.
    """

    reviews: dict[Order, SavedReview | Composition] = field(default_factory=dict)
    start: IndexState | None = None
    adopted: IndexState | None = None

    @classmethod
    def of(cls, compositions: Iterable[Composition]) -> "History":
        history = cls()
        for composition in compositions:
            history.put(composition)
        return history

    def put(self, composition: Composition) -> None:
        assert composition.dates is not None
        self.reviews[composition.dates.order] = composition

    def get(self, order: Order) -> Composition | None:
        found = self.reviews.get(order)
        return found if found is None or isinstance(found, Composition) else found.composition

    def require_reach(self, day: date, flag: str) -> None:
        """Raise if the index can only go on from a state after `day`, which the user gave as `flag`."""
        if self.start and self.start.day > day:
            raise DataError(
                f"The prices no longer reach back to {day}. Put them back, or use {flag} {self.start.day} or later."
            )

    def weights_of(self, dates: ReviewDates) -> dict[str, float]:
        """By id, the weights of a review; none if it has not been made, or if its files are damaged."""
        try:
            found = self.get(dates.order)
        except DataError:  # making it again is how it is repaired
            return {}
        return dict(zip(found.ids.tolist(), found.weight.tolist(), strict=True)) if found else {}

    def copy(self) -> "History":
        return replace(self, reviews=dict(self.reviews))

    def before(self, dates: ReviewDates) -> Composition | None:
        """The review before another. An adopted index starts from the holdings that it was given."""
        earlier = [order for order in self.reviews if order < dates.order]
        if earlier:
            return self.get(max(earlier))
        return self.adopted.review if self.adopted else None

    def latest(self, day: date) -> Composition | None:
        """The last review with a reference date on or before a day."""
        return self.before(ReviewDates(day + ONE_DAY, day, day))

    def made_on(self, closing: IndexState) -> list[Composition]:
        """The reviews whose reference date is the day of a close."""
        return list(filter(None, [self.get(Order(closing.day, special)) for special in (False, True)]))

    def latest_first(self, after: date, until: date) -> Iterator[ReviewDates]:
        """The dates of the reviews with a reference date in a span. Each is read only when its turn comes."""
        for order in sorted(self.reviews, reverse=True):
            if after < order.reference <= until:
                dates = self.reviews[order].dates
                assert dates is not None
                yield dates

    def first_day(self) -> date | None:
        """The day of its adoption, or else of its first review."""
        if self.adopted:
            return self.adopted.day
        return min(self.reviews).reference if self.reviews else None

    def is_ours(self, dates: ReviewDates) -> bool:
        """Whether a review is for this calculator to make, and not in the adopted holdings already."""
        return self.adopted is None or dates.effective > self.adopted.day

    def scheduled_since(self, methodology: Methodology, previous: date | None, last: date) -> list[ReviewDates]:
        """The scheduled reviews after a reference date or, without one, since the index was adopted."""
        if previous is not None:
            return methodology.reviews(previous + ONE_DAY, last)
        if self.adopted is None:
            return []
        first = self.adopted.day + ONE_DAY
        while (waiting := methodology.review_before(first)) and self.is_ours(waiting):
            first = waiting.reference
        return methodology.reviews(first, last)


def overrides_since(
    methodology: Methodology, overrides: Sequence[Override], dates: ReviewDates, previous: date | None
) -> list[Override]:
    """The committee's decisions since the `previous` reference date. An include or exclude after this one must wait."""
    if not overrides:
        return []
    if previous is None and (scheduled := methodology.review_before(dates.reference)):
        previous = scheduled.reference
    found = []
    for override in overrides:
        is_new = previous is None or override.date > previous or override.date == dates.reference
        latest = dates.reference
        if override.action in ("remove", "price"):
            latest = dates.shares_fixed
        if is_new and override.date <= latest:
            found.append(override)
    return found

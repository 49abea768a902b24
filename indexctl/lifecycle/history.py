"""What came before a review: earlier reviews, and the committee's decisions since the last."""

from collections.abc import Sequence
from datetime import date

from indexctl.market.calendar import ONE_DAY
from indexctl.market.overrides import Override
from indexctl.methodology.rules import Methodology
from indexctl.methodology.schedule import ReviewDates
from indexctl.publish.store import Published, StoredReview
from indexctl.review.composition import Composition


class History:
    """An index's reviews so far: those that are published, and those made since."""

    def __init__(self, published: Published | None = None) -> None:
        stored = published.reviews.values() if published else ()
        self._reviews: dict[tuple[date, bool], StoredReview | Composition] = {each.dates.order: each for each in stored}

    def put(self, composition: Composition) -> None:
        assert composition.dates is not None
        self._reviews[composition.dates.order] = composition

    def get(self, order: tuple[date, bool]) -> Composition | None:
        found = self._reviews.get(order)
        return found.composition if isinstance(found, StoredReview) else found

    def before(self, dates: ReviewDates) -> Composition | None:
        earlier = [order for order in self._reviews if order < dates.order]
        return self.get(max(earlier)) if earlier else None

    def latest(self, day: date) -> Composition | None:
        """The last review with a reference date on or before a day."""
        return self.before(ReviewDates(day + ONE_DAY, day, day))

    def all(self) -> list[Composition]:
        return list(filter(None, map(self.get, sorted(self._reviews))))

    def copy(self) -> "History":
        twin = History()
        twin._reviews = dict(self._reviews)
        return twin


def overrides_since(
    methodology: Methodology, overrides: Sequence[Override], dates: ReviewDates, previous: ReviewDates | None
) -> list[Override]:
    """The committee's decisions since the review before. An include or exclude after this one is the next one's."""
    if not overrides:
        return []
    before = previous or methodology.review_before(dates.reference)
    return [
        override
        for override in overrides
        if (before is None or override.date > before.reference or override.date == dates.reference)
        and override.date <= (dates.weighting if override.action in ("remove", "price") else dates.reference)
    ]

"""Which reviews a run must make."""

from collections.abc import Mapping, Sequence
from datetime import date

from indexctl.errors import DataError
from indexctl.lifecycle.history import overrides_since
from indexctl.market.calendar import ONE_DAY
from indexctl.market.overrides import Override
from indexctl.methodology.rules import Methodology
from indexctl.methodology.schedule import ReviewDates
from indexctl.publish.store import Published, StoredReview


def due_reviews(methodology: Methodology, published: Published, asof: date, launch: bool) -> list[ReviewDates]:
    """Those to make final, then those not yet made."""
    known = [stored for stored in published.reviews.values() if stored.dates.reference <= asof]
    if known:
        indicative = (_as_scheduled(methodology, stored.dates) for stored in known if not stored.is_final)
        to_finalise = [dates for dates in indicative if dates.weighting <= asof]
        return [*to_finalise, *methodology.reviews(known[-1].dates.reference + ONE_DAY, asof)]
    if published.reviews:
        return []
    if not launch:
        raise DataError(
            f"{published.path} holds no review, so a run would launch the index. "
            "If the output folder is the right one, add --launch."
        )
    return list(filter(None, [methodology.review_asof(asof)]))


def doubted_reviews(
    methodology: Methodology, family: Mapping[str, Published], overrides: Sequence[Override], asof: date
) -> list[ReviewDates]:
    """Published reviews whose committee decisions or parents have changed since, so that their weights may have."""
    known = [stored for stored in family[methodology.index].reviews.values() if stored.dates.reference <= asof]
    own = [each for each in overrides if each.is_for(methodology.index)]
    return [
        _as_scheduled(methodology, stored.dates)
        for before, stored in zip([None, *(each.dates for each in known)], known, strict=False)
        if _decisions_differ(stored, overrides_since(methodology, own, stored.dates, before))
        or _parents_differ(methodology, stored, family, overrides)
    ]


def _as_scheduled(methodology: Methodology, dates: ReviewDates) -> ReviewDates:
    """A closure may have moved the later dates."""
    scheduled = methodology.review_asof(dates.reference)
    return scheduled if scheduled and scheduled.order == dates.order else dates


def _decisions_differ(stored: StoredReview, overrides: Sequence[Override]) -> bool:
    then = {(each["id"], each["action"]) for each in stored.manifest["overrides"]}
    now = {(each.id, each.action) for each in overrides}
    return any(action in ("include", "exclude") for _, action in then ^ now)


def _parents_differ(
    methodology: Methodology, stored: StoredReview, family: Mapping[str, Published], overrides: Sequence[Override]
) -> bool:
    day, used = stored.dates.reference, stored.manifest["fingerprints"]["parents"]
    for name, link in methodology.on(day).parents.items():
        parent = link.methodology if not link.is_proxy else None
        reviews = family[parent.index].reviews.values() if parent else ()
        latest = next((each for each in reversed(list(reviews)) if each.dates.reference <= day), None)
        if parent is None or latest is None:
            continue
        removals = (o for o in overrides if o.is_for(parent.index) and o.action == "remove")
        if any(latest.dates.reference < each.date <= day and each.id in stored.composition.ids for each in removals):
            return True
        # A special rebalance may have used one of the parent's that was never published.
        if latest.composition.fingerprint != used.get(name) and (
            latest.dates.reference == day or not stored.dates.special
        ):
            return True
    return False

"""Which reviews a run must make."""

from collections.abc import Mapping, Sequence
from datetime import date

from indexctl.errors import DataError
from indexctl.market.calendar import ONE_DAY
from indexctl.market.overrides import Override
from indexctl.methodology.rules import Methodology
from indexctl.methodology.schedule import ReviewDates
from indexctl.publish.store import Published, StoredReview
from indexctl.workflow.history import overrides_since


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
    return [
        _as_scheduled(methodology, stored.dates)
        for before, stored in zip([None, *(each.dates for each in known)], known, strict=False)
        if _decisions_differ(stored, overrides_since(methodology, overrides, stored.dates, before))
        or _parents_differ(methodology, stored, family)
    ]


def _as_scheduled(methodology: Methodology, dates: ReviewDates) -> ReviewDates:
    """A closure may have moved the later dates."""
    scheduled = methodology.review_asof(dates.reference)
    return scheduled if scheduled and scheduled.order == dates.order else dates


def _decisions_differ(stored: StoredReview, overrides: Sequence[Override]) -> bool:
    then = {(each["id"], each["action"]) for each in stored.manifest["overrides"]}
    now = {(each.id, each.action) for each in overrides}
    return any(action in ("include", "exclude") for _, action in then ^ now)


def _parents_differ(methodology: Methodology, stored: StoredReview, family: Mapping[str, Published]) -> bool:
    day, used = stored.dates.reference, stored.manifest["fingerprints"]["parents"]
    for name, link in methodology.on(day).parents.items() if not stored.dates.special else ():
        if link.methodology and not link.is_proxy:
            earlier = [each for each in family[link.methodology.index].reviews.values() if each.dates.reference <= day]
            if earlier and earlier[-1].composition.fingerprint != used.get(name):
                return True
    return False

"""Which reviews a run must make, and which published ones it must check."""

from collections.abc import Mapping, Sequence
from datetime import date

from indexctl.lifecycle.history import History, SavedReview, overrides_since
from indexctl.lifecycle.parents import sibling_key
from indexctl.market.overrides import Override
from indexctl.methodology.rules import Methodology
from indexctl.methodology.schedule import ReviewDates

Saved = Mapping[str, Sequence[SavedReview]]  # by index, its published reviews in order


def due_reviews(
    methodology: Methodology, history: History, saved: Sequence[SavedReview], asof: date
) -> list[ReviewDates]:
    """Those to make final, then those not yet made. A new index starts with its latest review that can launch."""
    known = [review for review in saved if review.order.reference <= asof]
    if not saved and history.adopted is None:
        return methodology.reviews_from_launch(asof)
    indicative: list[ReviewDates] = []
    for review in reversed(known):
        if not review.is_final:
            indicative.insert(0, as_scheduled(methodology, review.dates))
        elif not review.dates.special:  # each run makes the earlier ones final first
            break
    to_finalise = [dates for dates in indicative if dates.weighting <= asof]
    return [*to_finalise, *history.scheduled_since(methodology, known[-1].order.reference if known else None, asof)]


def doubted_reviews(
    methodology: Methodology, saved: Saved, overrides: Sequence[Override], recent: date, asof: date
) -> list[ReviewDates]:
    """Published reviews whose committee decisions, previous review or parents have changed since.

    Those after `recent` are all looked at; an earlier one only if the committee has made a decision that bears on it.
    """
    own = [each for each in overrides if each.is_for(methodology.index)]
    parents = [parent.index for parent in methodology.ancestors()]
    decided = [each.date for each in own if each.action in ("include", "exclude")]
    decided += (each.date for each in overrides if each.action == "remove" and any(map(each.is_for, parents)))
    doubted = []
    previous: SavedReview | None = None
    for review in saved[methodology.index]:
        day, before = review.order.reference, previous.order.reference if previous else None
        has_decision = any((before or date.min) < each <= day for each in decided)
        if day <= asof and (day > recent or has_decision):
            decisions = overrides_since(methodology, own, review.dates, before)
            if (
                _decisions_differ(review, decisions)
                or _previous_differs(review, previous)
                or _parents_differ(methodology, review, saved, overrides)
                or _siblings_differ(methodology, review, saved)
            ):
                doubted.append(as_scheduled(methodology, review.dates))
        previous = review
    return doubted


def as_scheduled(methodology: Methodology, dates: ReviewDates) -> ReviewDates:
    """A closure may have moved the later dates."""
    scheduled = methodology.review_asof(dates.reference)
    return scheduled if scheduled and scheduled.order == dates.order else dates


def _decisions_differ(review: SavedReview, overrides: Sequence[Override]) -> bool:
    then = {(each["id"], each["action"]) for each in review.manifest["overrides"]}
    now = {(each.id, each.action) for each in overrides}
    return any(action in ("include", "exclude") for _, action in then ^ now)


def _previous_differs(review: SavedReview, previous: SavedReview | None) -> bool:
    """One that was given a file as its previous review follows none in the folder."""
    if previous is None or not (review.manifest["launch"] or review.manifest.get("previous_review")):
        return False
    return bool(review.manifest["fingerprints"]["previous"] != previous.composition.fingerprint)


def _siblings_differ(methodology: Methodology, review: SavedReview, saved: Saved) -> bool:
    day, used = review.dates.reference, review.manifest["fingerprints"]["parents"]
    for name, sibling in methodology.on(day).siblings.items():
        last = next((each for each in reversed(saved[sibling.index]) if each.order.reference < day), None)
        if last and sibling_key(name) in used and last.composition.fingerprint != used[sibling_key(name)]:
            return True
    return False


def _parents_differ(methodology: Methodology, review: SavedReview, saved: Saved, overrides: Sequence[Override]) -> bool:
    day, used = review.dates.reference, review.manifest["fingerprints"]["parents"]
    for name, link in methodology.on(day).parents.items():
        if link.methodology is None or link.is_proxy:
            continue
        parent = link.methodology.index
        latest = next((each for each in reversed(saved[parent]) if each.order.reference <= day), None)
        if latest is None:
            continue
        for override in overrides:
            is_removal = override.is_for(parent) and override.action == "remove"
            if is_removal and latest.order.reference < override.date <= day and override.id in review.composition.ids:
                return True
        # A special rebalance may have used one of the parent's that was never published.
        is_comparable = latest.order.reference == day or not review.dates.special
        if is_comparable and latest.composition.fingerprint != used.get(name):
            return True
    return False

"""The other indexes that a review reads: its parents, their stand-ins, and those that `was_member` names."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from datetime import date
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from indexctl.errors import DataError
from indexctl.lifecycle import parents
from indexctl.lifecycle.extents import close_margin
from indexctl.lifecycle.history import History
from indexctl.lifecycle.parent_levels import parent_levels
from indexctl.lifecycle.parents import no_earlier_review
from indexctl.lifecycle.snapshots import take_snapshot
from indexctl.market.calendar import ONE_DAY
from indexctl.market.market import Market, MarketCache
from indexctl.market.named_series import DatedValues
from indexctl.market.snapshot import Snapshot
from indexctl.methodology.rules import Methodology, Rules
from indexctl.methodology.schedule import ReviewDates
from indexctl.review import engine
from indexctl.review.composition import Composition
from indexctl.review.context import Context, ParentMembers

if TYPE_CHECKING:
    from indexctl.lifecycle.reviewer import Reviewer


class _ProxyReview(NamedTuple):
    """The key under which a snapshot remembers a stand-in parent."""

    proxy_fingerprint: str


@dataclass
class Parents:
    """What a review takes from its parents, by name."""

    members: dict[str, ParentMembers] = field(default_factory=dict)
    levels: dict[str, DatedValues] = field(default_factory=dict)
    fingerprints: dict[str, str] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)


class Family:
    """Finds the reviews of an index's relatives, and has the reviewer make those that are missing."""

    def __init__(self, reviewer: "Reviewer", markets: MarketCache) -> None:
        self._reviewer, self._markets = reviewer, markets

    def parents(
        self, rules: Rules, snapshot: Snapshot, asof: date, special: Mapping[str, Composition] | None = None
    ) -> Parents:
        """Each parent over the snapshot's universe. `special` holds the reviews that `special_parents` made."""

        def market_since(day: date) -> Market:
            extent = snapshot.market.extent
            earlier = replace(extent, first=min(extent.first, day - close_margin(rules)))
            return self._markets.covering(earlier).seen_by(rules.index)

        found = Parents()
        for name, link in rules.parents.items():
            if link.methodology is None:
                found.members[name] = parents.of_list(snapshot, rules, name, market_since)
                found.warnings += parents.list_warnings(snapshot, rules, name)
                continue
            if link.is_proxy:
                review = self._proxy(link.methodology, snapshot)
            else:
                review = (special or {}).get(name) or self.bring_up_to_date(link.methodology, snapshot.day, asof)
            found.fingerprints[name] = review.fingerprint
            if link.is_proxy or (review.dates and review.dates.reference >= snapshot.day):
                found.members[name] = parents.of_review(snapshot, review)
            else:
                state = self._reviewer.timeline(link.methodology).state_after(
                    link.methodology.calendar.roll_back(snapshot.day)
                )
                found.members[name] = parents.of_holdings(snapshot, *state.latest())
                found.warnings += parents.undrifted_warnings(rules, name, found.members[name], review)
        for name in rules.parents_with_levels:
            found.levels[name] = parent_levels(rules, name, snapshot, self._markets, self._reviewer.fresh())
        return found

    def siblings(
        self, rules: Rules, history: History, day: date, asof: date, previous: Composition
    ) -> dict[str, Composition]:
        """The last review before a day of each index that `was_member` names.

        Such a review rests only on still earlier ones, so indexes can name each other. One with no history is launched
        when this index was.
        """
        found, eve = {}, day - ONE_DAY
        launched = min(history.first_day() or eve, eve)
        for name, sibling in rules.siblings.items():
            if sibling.index == rules.index:
                found[name] = previous
                continue
            theirs = self._reviewer.timeline(sibling).history
            if theirs.first_day() is None and (launch := sibling.review_asof(launched)):
                self._reviewer.review(sibling, launch, asof)
            if (theirs.first_day() or eve) > eve:
                raise no_earlier_review(rules.index, sibling.index, day)
            found[name] = self.bring_up_to_date(sibling, eve, asof)
        return found

    def special_parents(self, methodology: Methodology, dates: ReviewDates, asof: date) -> dict[str, Composition]:
        """For a special rebalance, one of each parent that is reviewed on the same days. They are not published."""
        scheduled = methodology.review_asof(dates.reference) if dates.special else None
        if scheduled is None:
            return {}
        found = {}
        for name, link in methodology.on(dates.reference).parents.items():
            parent = link.methodology
            if parent is None or link.is_proxy:
                continue
            parents_dates = parent.review_asof(dates.reference)
            if parents_dates and parents_dates.reference == scheduled.reference:
                trial = self._reviewer.trial()
                Family(trial, self._markets).bring_up_to_date(parent, dates.reference, asof)
                published = trial.timeline(parent).history.get(dates.order)
                found[name] = published or trial.review(parent, dates, asof).composition
        return found

    def bring_up_to_date(self, parent: Methodology, day: date, asof: date) -> Composition:
        """A parent's latest review up to a day, made now, with any missed before it, if it is not yet known."""
        history, dates = self._reviewer.timeline(parent).history, parent.review_asof(day)
        if history.adopted and day < history.adopted.day:
            raise DataError(f"The parent {parent.index} was adopted on {history.adopted.day}. Use a later date.")
        if dates and history.is_ours(dates) and dates.order not in history.reviews:
            earlier = max((order for order in history.reviews if order < dates.order), default=None)
            missed = history.scheduled_since(parent, earlier.reference if earlier else None, day)
            for due in missed or ([dates] if history.adopted else parent.reviews_from_launch(day)):
                if due.order not in history.reviews:
                    self._reviewer.review(parent, due, asof)
        found = history.latest(day) if dates or history.adopted else None
        if found is None:
            raise DataError(f"The parent {parent.index} has no review on or before {day}. Use a later date.")
        return found

    def _proxy(self, proxy: Methodology, snapshot: Snapshot) -> Composition:
        """A stand-in parent is worked out afresh on the child's date, and is not published."""
        day = proxy.calendar.roll_back(snapshot.day)
        rules = proxy.on(day)

        def compute() -> Composition:
            own = take_snapshot(rules, snapshot.market, day)
            nobody = np.zeros(own.size, np.int64)
            family = self.parents(rules, own, day)
            targets = engine.review(rules, own, Context(nobody > 0, nobody, family.members, levels=family.levels))
            chosen = targets.selected
            return Composition(None, own.ids[chosen], own.ids[chosen], targets.weight[chosen], targets.tranche[chosen])

        return snapshot.remember(_ProxyReview(rules.fingerprint), compute)

"""Maintenance: what an index's rules change in its holdings after a close, between reviews.

In order: leavers, share updates, entrants, and the cap check. All happen at the evening's prices. The divisor keeps the
level, and only the cap check changes the index shares of the other holdings.
"""

from dataclasses import replace
from datetime import date

import numpy as np

from indexctl.calculation.cap_check import CAP_CHECK, check_caps
from indexctl.calculation.feed import Feed
from indexctl.calculation.ledger import Move
from indexctl.calculation.state import Departure, Holdings
from indexctl.errors import DataError
from indexctl.market.action_types import COMMITTEE_REMOVAL
from indexctl.market.arrays import Floats, Ints, Mask
from indexctl.methodology.maintenance import SIZE, Reserves
from indexctl.review.composition import Composition
from indexctl.review.evaluation import rows_meeting
from indexctl.review.ranking import rounded

LIST_REMOVAL, LIST_ADDITION, RESERVE, SHARE_UPDATE = "list_removal", "list_addition", "reserve", "share_update"
# Each cause in the ledger, and what it means for the security.
CAUSES = {
    LIST_REMOVAL: "it left, as it was no longer on the list that the index follows",
    LIST_ADDITION: "it joined, as a newcomer to the list that the index follows",
    RESERVE: "it joined from the reserves",
    SHARE_UPDATE: "its index shares followed a change in its float shares",
    CAP_CHECK: "a cap check changed its index shares",
}


def maintain(holdings: Holdings, review: Composition, day: date, feed: Feed) -> tuple[Holdings, list[Move]]:
    """The holdings after an evening's maintenance, and the changes. `review` is the one in force."""
    spec = feed.methodology.on(day).spec
    rules = spec.maintenance
    if not (rules.follows or rules.share_updates or rules.entrants or spec.calculation.recap):
        return holdings, []
    evening = _Maintainer(holdings, day, feed)
    freed = evening.remove_leavers() if rules.follows else 0.0
    if rules.share_updates:
        evening.update_shares(rules.share_updates)
    if rules.entrants == "at their own size" or (rules.entrants and freed):
        entrants = evening.reserves(rules.reserves, review) if rules.reserves else evening.newcomers()
        evening.admit(entrants, freed)
    if not evening.holdings.value > 0:
        raise DataError(
            f"None of the holdings of {feed.methodology.index} is in {rules.follows} on {day}, so nothing would be "
            f"left. Check that list in {feed.market.folder.where('memberships')}: each must be whole, and hold ids."
        )
    holdings, capped = check_caps(evening.holdings, day, feed)
    return holdings, [*evening.moves, *capped]


class _Maintainer:
    """One evening's leavers, share updates and entrants. Each replaces `holdings`, and adds to `moves`."""

    def __init__(self, holdings: Holdings, day: date, feed: Feed) -> None:
        self.holdings, self._day, self._feed, self._rules = holdings, day, feed, feed.methodology.on(day)
        self.moves: list[Move] = []

    def _listed_today(self) -> Mask:
        name = self._rules.spec.maintenance.follows
        assert name is not None
        listed = self._feed.followed.members(self._rules, name, self._day)
        if listed is None:
            raise DataError(
                f"{self._rules.index} follows {name}, which has no members on or before {self._day}. "
                "Add an earlier list, or start the parent earlier."
            )
        return listed

    def _set_shares(self, cause: str, places: Ints, shares: Floats) -> None:
        holdings, new_shares = self.holdings, self.holdings.shares.copy()
        new_shares[places] = shares
        for at in places.tolist():
            before, after, price = float(holdings.shares[at]), float(new_shares[at]), float(holdings.price[at])
            added_value = (after - before) * price * float(holdings.fx[at])
            self.moves.append(Move(cause, holdings.ids[at], before, after, price, price, added_value))
        self.holdings = replace(holdings, shares=new_shares)

    def remove_leavers(self) -> float:
        """Returns their value."""
        holdings = self.holdings
        leavers = np.flatnonzero(holdings.is_held & ~self._listed_today()[self._feed.securities(holdings)])
        if not leavers.size:
            return 0.0
        self._set_shares(LIST_REMOVAL, leavers, np.zeros(len(leavers)))
        left = dict.fromkeys(holdings.ids[leavers].tolist(), Departure(LIST_REMOVAL, self._day))
        self.holdings = replace(self.holdings, departures={**holdings.departures, **left})
        return float(holdings.values()[leavers].sum())

    def update_shares(self, threshold: float) -> None:
        """Where float shares have moved far enough from those at which the index shares were set, follow them."""
        holdings = self.holdings
        now = self._feed.float_shares(holdings, self._day)
        last_set = now if holdings.float_shares is None else holdings.float_shares
        last_set = np.where(np.isnan(last_set), now, last_set)  # a first count is only noted
        ratio = now / last_set
        change = np.abs(ratio - 1)
        near = np.flatnonzero(holdings.is_held & (change >= threshold * 0.999))  # rounding is slow, and moves far less
        moved = near[rounded(change[near]) >= threshold] if near.size else near
        if moved.size:
            self._set_shares(SHARE_UPDATE, moved, holdings.shares[moved] * ratio[moved])
            last_set[moved] = now[moved]
        self.holdings = replace(self.holdings, float_shares=last_set)

    def newcomers(self) -> Holdings | None:
        """One share of each that is on today's list, was not on the previous trading day's, and can join."""
        feed, name = self._feed, self._rules.spec.maintenance.follows
        assert name is not None
        today, before = (
            self._listed_today(),
            feed.followed.members(self._rules, name, feed.calendar.shift(self._day, -1)),
        )
        if before is today or before is None:
            return None
        return self._able_to_join(np.flatnonzero(today & ~before))

    def reserves(self, rule: Reserves, review: Composition) -> Holdings | None:
        """One share of each reserve that is needed and can join, in the order in which they do."""
        feed, vacancies = self._feed, rule.fill_to - int(np.count_nonzero(self.holdings.is_held))
        if vacancies <= 0 or not review.reserves:
            return None
        assert review.dates is not None
        removed = {
            each.id
            for each in feed.market.overrides(self._rules.index)
            if each.action == "remove" and review.dates.reference < each.date <= self._day
        }
        securities = feed.market.prices.locate(
            np.array([each for each in review.reserves if each not in removed], object)
        )
        securities = securities[securities >= 0]
        if self._rules.spec.maintenance.follows:
            securities = securities[self._listed_today()[securities]]
        able = self._able_to_join(securities)
        if able is None:
            return None
        order = feed.evening(able, self._day).ordered(rule.by) if rule.by else np.arange(len(able.ids))
        return able.only(order[:vacancies])

    def _able_to_join(self, securities: Ints) -> Holdings | None:
        """One share of each that is in the universe, is not held, and would not be removed at once."""
        feed, holdings, day = self._feed, self.holdings, self._day
        removed_today = Departure(COMMITTEE_REMOVAL, day)
        barred = [each for each, why in holdings.departures.items() if why == removed_today]
        is_out = np.ones(len(feed.market.ids), bool)
        is_out[feed.securities(holdings)[holdings.is_held]] = False
        is_out[[feed.market.prices.position[each] for each in barred]] = False
        securities = securities[is_out[securities]]
        if securities.size:
            securities = securities[feed.universe(day).places[securities] >= 0]
        if securities.size and (condition := self._rules.spec.calculation.remove_when):
            table = feed.market.table("securities")
            securities = securities[
                ~rows_meeting(self._rules.formula(condition), table, table.rows_on(day)[securities])
            ]
        if not securities.size:
            return None
        able = feed.one_share_each(feed.market.ids[securities], day)
        if self._rules.spec.maintenance.entrants == "at their own size":
            able = able.only(np.flatnonzero(feed.evening(able, day).value(SIZE) > 0))
        return able if able.ids.size else None

    def admit(self, entrants: Holdings | None, leavers_value: float) -> None:
        if entrants is None:
            return
        feed, holdings, rules = self._feed, self.holdings, self._rules.spec.maintenance
        if rules.entrants == "in the leavers' place":
            values = np.full(len(entrants.ids), leavers_value / len(entrants.ids))
        else:
            held = np.flatnonzero(holdings.is_held)
            total = np.nansum(feed.evening(holdings, self._day, only=held).value(SIZE)) if held.size else 0
            if not total > 0:
                return
            values = feed.evening(entrants, self._day).value(SIZE) / total * holdings.value
        place_of = np.full(len(feed.market.ids), -1)
        place_of[feed.securities(holdings)] = np.arange(len(holdings.ids))
        old_places = place_of[feed.securities(entrants)]
        self.holdings, places = holdings.with_room_for(feed.with_float_shares(entrants, self._day), old_places)
        self._set_shares(RESERVE if rules.reserves else LIST_ADDITION, places, values / entrants.values())

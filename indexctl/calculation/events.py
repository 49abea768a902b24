"""All that happens to an index's securities before an open: corporate actions, removals and changes of currency."""

import math
from bisect import bisect_left, bisect_right
from datetime import date
from operator import attrgetter

import numpy as np

from indexctl.errors import DataError
from indexctl.market.action_types import COMMITTEE_REMOVAL, CURRENCY_CHANGE, EVENT_TYPES, INELIGIBLE
from indexctl.market.actions import Action
from indexctl.market.arrays import Ints, day_number, places_in, to_date
from indexctl.market.market import Market
from indexctl.market.overrides import Override
from indexctl.methodology.rules import Methodology
from indexctl.review.evaluation import rows_meeting

_ORDER = {name: place for place, name in enumerate(EVENT_TYPES)}


class Events:
    """The events of a market as one index's rules and committee see them."""

    def __init__(self, methodology: Methodology, market: Market) -> None:
        self._market, self._currency = market, methodology.latest.spec.currency
        removals = [*_committee_removals(methodology.index, market), *_ineligible(methodology, market)]
        self._others = sorted([*market.actions.currency_changes, *removals], key=attrgetter("day"))
        self._other_days = [event.day for event in self._others]
        self._by_ticker = _removals_by_ticker(methodology.index, market)
        self._has_foreign_quotes = not market.quotes.all_in(self._currency)

    def between(self, securities: Ints, after: date, until: date) -> list[Action]:
        """The events of some securities, and of any that an action could bring in, in the order in which they apply."""
        first, last = day_number(after) + 1, day_number(until)
        for override, security in self._by_ticker:
            if after < override.date <= until and security in securities:
                raise self._ticker_for_id(override, security)
        span = self._market.actions.span(first, last)
        start, stop = bisect_left(self._other_days, first), bisect_right(self._other_days, last)
        events = [*span.actions, *self._others[start:stop]]
        if self._has_foreign_quotes:
            events += self._late_currencies(first, last)
        if not events:
            return []
        held, could_join = places_in(securities), span.others
        found = [event for event in events if event.security in held or event.security in could_join]
        return sorted(found, key=lambda event: (event.day, _ORDER[event.type], event.security))

    def _ticker_for_id(self, override: Override, security: int) -> DataError:
        where = self._market.folder.locate("overrides", {"date": override.date, "id": override.id})
        return DataError(
            f"{where}: cannot remove {override.id} on {override.date}, as that is a ticker and not an id. "
            f"Write its id, {self._market.ids[security]}."
        )

    def _late_currencies(self, first: int, last: int) -> list[Action]:
        """A foreign currency that is first stated late has no ratio: until then the security was valued wrongly."""
        quotes = self._market.quotes
        late = np.flatnonzero((quotes.known_from >= first) & (quotes.known_from <= last))
        return [
            Action(day, security, CURRENCY_CHANGE)
            for security, day in zip(late.tolist(), quotes.known_from[late].tolist(), strict=True)
            if quotes.currencies(np.array([security]), to_date(day), self._currency)[0] != self._currency
        ]


def _committee_removals(index: str, market: Market) -> list[Action]:
    removals = []
    for override in market.overrides(index):
        security = market.prices.position.get(override.id)
        if override.action == "remove" and security is not None:
            price = math.nan if override.value is None else override.value
            removals.append(Action(day_number(override.date), security, COMMITTEE_REMOVAL, price))
    return removals


def _removals_by_ticker(index: str, market: Market) -> list[tuple[Override, int]]:
    """Removals that name no id but a ticker, each with a security that has that ticker on its date."""
    found = []
    for override in market.overrides(index):
        if override.action != "remove" or override.id in market.prices.position or override.date < market.extent.first:
            continue
        if override.id not in market.table("securities").frame["id"]:
            tickers = market.describe("ticker", np.arange(len(market.ids)), override.date)
            found += [(override, security) for security in np.flatnonzero(tickers == override.id).tolist()]
    return found


def _ineligible(methodology: Methodology, market: Market) -> list[Action]:
    """A removal for each row of `securities` that meets the `remove_when` then in force."""
    table, found = market.table("securities"), [np.empty(0, np.int64)]
    ends = [*(rules.start for rules in methodology.versions[1:]), date.max]
    for rules, end in zip(methodology.versions, ends, strict=True):
        condition = rules.spec.calculation.remove_when
        if condition is None:
            continue
        first = max(rules.start, market.extent.first)
        rows = np.flatnonzero((table.day >= day_number(first)) & (table.day < day_number(end)))
        if rows.size:
            found.append(rows[rows_meeting(rules.formula(condition), table, rows)])
    rows = np.concatenate(found)
    dated = zip(table.day[rows].tolist(), table.security[rows].tolist(), strict=True)
    return [Action(day, security, INELIGIBLE) for day, security in dated]

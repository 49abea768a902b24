"""All that happens to an index's securities before an open: corporate actions, removals and changes of currency."""

import math
from datetime import date

import numpy as np

from indexctl.errors import DataError
from indexctl.market.action_types import COMMITTEE_REMOVAL, CURRENCY_CHANGE, EVENT_TYPES, INELIGIBLE
from indexctl.market.actions import Action
from indexctl.market.arrays import Ints, Mask, day_number, to_date
from indexctl.market.market import Market
from indexctl.market.overrides import Override
from indexctl.methodology.rules import Methodology
from indexctl.review.evaluation import rows_meeting

_ORDER = {name: place for place, name in enumerate(EVENT_TYPES)}


class Events:
    """The events of a market as one index's rules and committee see them."""

    def __init__(self, methodology: Methodology, market: Market) -> None:
        self._market, self._currency = market, methodology.latest.spec.currency
        self._ineligible_day, self._ineligible = _ineligible(methodology, market)
        self._others = [*market.actions.currency_changes, *_committee_removals(methodology.index, market)]
        self._by_ticker = _removals_by_ticker(methodology.index, market)
        self._has_foreign_quotes = not market.quotes.all_in(self._currency)

    def between(self, securities: Ints, after: date, until: date) -> list[Action]:
        """The events of some securities, and of any that an action could bring in, in the order in which they apply."""
        actions, days = self._market.actions, [day_number(after) + 1, day_number(until) + 1]
        for override, security in self._by_ticker:
            if after < override.date <= until and security in securities:
                raise self._ticker_for_id(override, security)
        start, stop = actions.day.searchsorted(days).tolist()
        if start == stop and not (self._ineligible.size or self._others or self._has_foreign_quotes):
            return []
        relevant = np.zeros(len(self._market.ids) + 1, bool)  # the last place stands for an empty other_id
        relevant[securities] = relevant[actions.other[start:stop]] = True
        found = list(actions.each(start + np.flatnonzero(relevant[actions.security[start:stop]])))
        found += (event for event in self._others if days[0] <= event.day < days[1] and relevant[event.security])
        start, stop = self._ineligible_day.searchsorted(days).tolist()
        for day, security in zip(self._ineligible_day[start:stop], self._ineligible[start:stop], strict=True):
            if relevant[security]:
                found.append(Action(int(day), int(security), INELIGIBLE))
        if self._has_foreign_quotes:
            found += self._late_currencies(relevant, *days)
        return sorted(found, key=lambda event: (event.day, _ORDER[event.type], event.security))

    def _ticker_for_id(self, override: Override, security: int) -> DataError:
        where = self._market.folder.locate("overrides", {"date": override.date, "id": override.id})
        return DataError(
            f"{where}: cannot remove {override.id} on {override.date}, as that is a ticker and not an id. "
            f"Write its id, {self._market.ids[security]}."
        )

    def _late_currencies(self, relevant: Mask, start: int, stop: int) -> list[Action]:
        """A foreign currency that is first stated late has no ratio: until then the security was valued wrongly."""
        quotes = self._market.quotes
        late = np.flatnonzero(relevant[:-1] & (quotes.known_from >= start) & (quotes.known_from < stop))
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


def _ineligible(methodology: Methodology, market: Market) -> tuple[Ints, Ints]:
    """The dates and securities of the rows of `securities` that meet the `remove_when` then in force, by date."""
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
    return table.day[rows], table.security[rows]

"""What the daily step reads: an index's rules, and its market's closes, exchange rates and events."""

from collections.abc import Sequence
from dataclasses import replace
from datetime import date

import numpy as np

from indexctl.calculation.events import Events
from indexctl.calculation.followed import Followed, ParentHoldings
from indexctl.calculation.state import Holdings
from indexctl.errors import DataError
from indexctl.market.action_types import ADJUSTING, DIVIDENDS
from indexctl.market.actions import Action
from indexctl.market.arrays import Floats, Ints, Texts, day_number, places_in, to_date
from indexctl.market.market import Market
from indexctl.market.part_snapshot import PartSnapshot
from indexctl.market.snapshot import Snapshot, snapshot_of
from indexctl.methodology.maintenance import SIZE_IN_SHARES
from indexctl.methodology.nodes import SIZES
from indexctl.methodology.rules import Methodology
from indexctl.review.between import Evening
from indexctl.words import listed


class Feed:
    """One index's view of a market. The market must know every id of the states that are taken through it."""

    def __init__(self, methodology: Methodology, market: Market, parent_holdings: ParentHoldings | None = None) -> None:
        self.methodology, self.market = methodology, market
        self.calendar, self.currency = methodology.calendar, methodology.latest.spec.currency
        self.events = Events(methodology, market)
        self.followed = Followed(market, parent_holdings)
        self._all_at_home = market.quotes.all_in(self.currency)

    def securities(self, holdings: Holdings) -> Ints:
        """Where each holding stands in the market's arrays."""
        return self.market.prices.locate(holdings.ids)

    def universe(self, day: date) -> Snapshot:
        return snapshot_of(self.market, day, self.methodology.on(day).conventions)

    def evening(
        self,
        holdings: Holdings,
        day: date,
        weights: Floats | None = None,
        rules_on: date | None = None,
        only: Ints | None = None,
    ) -> Evening:
        """For computing formulas over some holdings, at the prices at which they are carried.

        The rules are those of the day, or else those of `rules_on`. `only` gives the places of a part of them.
        """
        rules, part = self.methodology.on(rules_on or day), slice(None) if only is None else only
        securities, price, close_day = self.securities(holdings)[part], holdings.price[part], holdings.close_day[part]
        with_sizes = bool(rules.evening_reads & SIZES)
        snapshot = PartSnapshot(self.market, day, rules.conventions, securities, price, close_day, with_sizes)
        return Evening(rules, snapshot, weights)

    def float_shares(self, holdings: Holdings, day: date, rules_on: date | None = None) -> Floats:
        counts = self.evening(holdings, day, rules_on=rules_on).value(SIZE_IN_SHARES)
        return np.where(counts > 0, counts, np.nan)

    def with_float_shares(self, holdings: Holdings, day: date) -> Holdings:
        """Holdings whose index shares are set on a day, and from which any share updates are measured."""
        if self.methodology.on(day).spec.maintenance.share_updates is None:
            return holdings
        return replace(holdings, float_shares=self.float_shares(holdings, day))

    def one_share_each(self, ids: Texts, day: date) -> Holdings:
        """Holdings of one share of each security, at the prices at which an index would carry them on a day."""
        market, prices = self.market, self.market.prices
        securities, today = prices.locate(ids), day_number(day)
        first = self.calendar.shift(day, 1 - self.methodology.on(day).spec.data.close_within_days)
        rows = np.where(securities >= 0, prices.latest_rows(first, day)[securities], -1)
        if (rows < 0).any():
            raise DataError(
                f"{market.folder.where('prices')} has no close from {first} to {day} for {listed(ids[rows < 0], 5)}, "
                f"which {self.methodology.index} selected then. Use the data that the review was made from, "
                "or restate it."
            )
        close_day = prices.days[rows]
        price = prices.at(rows, securities)
        if (close_day < today).any():
            price = self._carried_to(day, securities, price, close_day)
        shares = np.ones(len(ids))
        return Holdings(ids, shares, price, self._rates(securities, shares, today), close_day)

    def _carried_to(self, day: date, securities: Ints, closes: Floats, close_day: Ints) -> Floats:
        """Earlier closes, adjusted for the actions since and less the regular dividends since."""
        actions, today = self.market.actions, day_number(day)

        def factors(since: Ints | int, of: Ints | int) -> Floats:
            after = np.full(len(self.market.ids), day_number(date.max))
            after[of] = since
            return actions.factors(after, today)

        price = closes * factors(close_day, securities)[securities]
        if np.isnan(price).any():
            raise self.market.quotes.cannot_convert(securities[np.isnan(price)][0], today, self.currency)
        stale = {int(securities[at]): at for at in np.flatnonzero(close_day < today).tolist()}
        for paid in actions.each(actions.matching(DIVIDENDS, to_date(close_day.min()), day)):
            at = stale.get(paid.security)
            if at is not None and paid.day > close_day[at]:
                in_todays_shares = paid.amount * factors(paid.day, paid.security)[paid.security]
                price[at] = self._less_dividend(price[at], paid._replace(amount=in_todays_shares))
        return price

    def at_close(
        self, holdings: Holdings, previous: date, day: date, events: Sequence[Action], dividends: Sequence[Action]
    ) -> Holdings:
        """Holdings at a day's closes and rates. One without a close keeps its last, less any dividend since."""
        securities, today = self.securities(holdings), day_number(day)
        fx = holdings.fx if self._all_at_home else self._rates(securities, holdings.shares, today)
        closes = self._closes(securities, today)
        is_lacking = np.isnan(closes)
        if not np.count_nonzero(is_lacking):
            return holdings.at_prices(closes, fx, np.full(len(closes), today))

        price, close_day = holdings.price, holdings.close_day
        # A security may trade while the index does not, but a close from before its action is out of date.
        for each in range(day_number(previous) + 1, today):
            if each in self.market.prices.row_of_day:
                earlier = self._closes(securities, each)
                traded = ~np.isnan(earlier)
                for event in events:
                    if event.day > each and event.type in ADJUSTING:
                        traded[securities == event.security] = False
                price, close_day = np.where(traded, earlier, price), np.where(traded, each, close_day)
        price, close_day = np.where(is_lacking, price, closes), np.where(is_lacking, close_day, today)
        for paid in dividends:
            at = places_in(securities)[paid.security]
            if close_day[at] < paid.day:
                price[at] = self._less_dividend(price[at], paid)
        return holdings.at_prices(price, fx, close_day)

    def _less_dividend(self, price: float, paid: Action) -> float:
        if paid.amount >= price:
            raise self.market.actions.too_large(paid, price)
        return price - paid.amount

    def _closes(self, securities: Ints, day: int) -> Floats:
        row = self.market.prices.row_of_day.get(day)
        if row is None:
            return np.full(len(securities), np.nan)
        closes: Floats = self.market.prices.close[row].take(securities)
        return closes

    def _rates(self, securities: Ints, shares: Floats, day: int) -> Floats:
        if self._all_at_home:
            return np.ones(len(securities))
        rates = np.where(shares > 0, self.market.quotes.fx_on(securities, day, self.currency), 1)
        if np.isnan(rates).any():
            raise self.market.quotes.missing_rate(securities[np.isnan(rates)][0], day, self.currency)
        return rates

    def withholding_rates(self, dividends: Sequence[Action], day: date) -> list[tuple[str, float | None]]:
        """For each dividend, the country of incorporation and its rate on the ex-date, if one is listed."""
        table = self.market.table("securities")
        rows, found = table.rows_on(day), []
        for paid in dividends:
            row = rows[paid.security]
            country = table.values("incorporation")[row] if row >= 0 else ""
            rates = [rate for since, rate in self.market.withholding.get(country, ()) if since <= paid.day]
            found.append((country, rates[-1] if rates else None))
        return found

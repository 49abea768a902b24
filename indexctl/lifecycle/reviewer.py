"""Making reviews in order: each with its previous review, its parents and the committee's decisions."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from datetime import date

import numpy as np

from indexctl.calculation.book import Book
from indexctl.calculation.treatments import describe_exit
from indexctl.calculation.upkeep import carry
from indexctl.errors import DataError
from indexctl.lifecycle.extents import checked_months, holdings_extent, review_extent
from indexctl.lifecycle.history import History, overrides_since
from indexctl.lifecycle.snapshots import require_arrival, take_snapshot
from indexctl.market.arrays import Floats, Ints, Mask
from indexctl.market.calendar import ONE_DAY
from indexctl.market.market import Market, MarketCache
from indexctl.market.snapshot import Snapshot
from indexctl.methodology.rules import Methodology, Rules
from indexctl.methodology.schedule import ReviewDates
from indexctl.publish.store import Published
from indexctl.quality.signs import constituent_findings
from indexctl.review import engine
from indexctl.review.composition import Composition
from indexctl.review.context import Context, ParentMembers
from indexctl.review.result import Drifted, Review
from indexctl.words import listed


class Reviewer:
    """`published` gives what an output folder holds for an index; without it every index starts with a launch."""

    def __init__(
        self,
        markets: MarketCache,
        published: Callable[[str], Published | None] = lambda index: None,
        *,
        check_data: bool = True,
    ) -> None:
        self._markets, self._published, self._check_data = markets, published, check_data
        self.histories: dict[str, History] = {}
        self.made: list[Review] = []  # parents before their children

    def history(self, index: str) -> History:
        if index not in self.histories:
            self.histories[index] = History(self._published(index))
        return self.histories[index]

    def review(
        self, methodology: Methodology, dates: ReviewDates, asof: date, given: Composition | None = None
    ) -> Review:
        """Make a review. `given` stands in for the previous one."""
        history, rules = self.history(methodology.index), methodology.on(dates.reference)
        previous = given or self._previous(methodology, dates)
        extent = review_extent(methodology, self._markets.folder, dates, asof, launch=previous is None)
        if previous and previous.dates:
            extent |= holdings_extent(methodology, self._markets.folder, previous.dates.reference, dates.reference)
        market = self._markets.covering(extent).seen_by(methodology.index)
        snapshot = take_snapshot(rules, market, dates.reference)
        overrides = overrides_since(
            methodology, market.overrides(methodology.index), dates, previous.dates if previous else None
        )
        parents, fingerprints = self._parents(rules, snapshot, asof, self._beside(methodology, dates, asof))
        older = self._older_tranches(methodology, snapshot, dates, previous, asof)
        context = Context(
            _mark(snapshot, previous) > 0, older, parents, [o for o in overrides if o.date <= dates.reference]
        )
        targets = engine.review(rules, snapshot, context)

        chosen = targets.selected
        securities, tickers = snapshot.securities[chosen], targets.record.columns["ticker"][chosen]
        composition = Composition(
            dates,
            snapshot.ids[chosen],
            tickers,
            targets.weight[chosen],
            targets.tranche[chosen],
            None,
            targets.coverage,
        )
        priced = dates.weighting if dates.weighting <= asof else dates.reference
        require_arrival(rules, market, priced)
        book = carry(methodology, market, composition, priced)
        if priced == dates.weighting:
            composition = replace(composition, index_shares=book.shares)
        tables = {table for table, _ in rules.columns} | {(snapshot.market_cap_source or ["prices"])[0]}
        first = snapshot.window(max(rules.lookback_months, 1))[0]
        review = Review(
            rules=rules,
            dates=dates,
            targets=targets,
            composition=composition,
            index_shares=book.shares,
            close=book.price,
            currency=market.quotes.currencies(securities, priced, rules.spec.currency),
            sector=snapshot.column("securities", "sector")[chosen],
            country=snapshot.column("securities", "country")[chosen],
            previous=_drift(methodology, snapshot, previous) if previous else None,
            parents=fingerprints,
            overrides=[override for override in overrides if override.date <= priced],
            fictional=market.folder.fictional,
            warnings=[
                *targets.warnings,
                *_weighting_gaps(book, composition, priced),
                *market.repeats(tables, first, dates.reference),
            ],
        )
        if self._check_data:
            own_columns = holdings_extent(methodology, market.folder, priced, priced).columns
            review.findings.extend(constituent_findings(snapshot, securities, checked_months(rules), own_columns))
        history.put(composition)
        self.made.append(review)
        return review

    def _previous(self, methodology: Methodology, dates: ReviewDates) -> Composition | None:
        previous = self.history(methodology.index).before(dates)
        if previous and previous.dates:
            between = methodology.reviews(previous.dates.reference + ONE_DAY, dates.reference - ONE_DAY)
            if missed := [each.reference for each in between]:
                raise DataError(
                    f"{methodology.index} was last reviewed on {previous.dates.reference}, so its review of "
                    f"{listed(missed, 4)} is missing, and that of {dates.reference} builds on it. Fill the gap with: "
                    f"indexctl rebalance --index {methodology.index} --asof {missed[0]}"
                    + f"\nOr all at once: indexctl run --index {methodology.index} --asof {dates.reference}"
                    * bool(missed[1:])
                )
        return previous

    def _parents(
        self, rules: Rules, snapshot: Snapshot, asof: date, beside: Mapping[str, Composition] | None = None
    ) -> tuple[dict[str, ParentMembers], dict[str, str]]:
        parents, fingerprints = {}, {}
        for name, link in rules.parents.items():
            if link.methodology:
                held = (
                    self._proxy(link.methodology, snapshot)
                    if link.is_proxy
                    else (beside or {}).get(name) or self._parent(link.methodology, snapshot.day, asof)
                )
                fingerprints[name] = held.fingerprint
                weight = _mark(snapshot, held, held.weight * self._still_held(link.methodology, held, snapshot.day))
                member = weight > 0
            elif found := snapshot.members(name):
                member, weight = found
                if np.isnan(weight[member]).all():
                    snapshot.require_rates(member & (rules.reads_weights_of(name, drifted=False)), snapshot.day)
                    weight = snapshot.market_cap
            else:
                where = snapshot.market.folder.where("memberships")
                raise DataError(f"{where} has no list '{name}' dated on or before {snapshot.day}. Add an earlier list.")
            with np.errstate(all="ignore"):
                weight = np.where(member, weight / np.nansum(weight[member]), np.nan)
                parents[name] = ParentMembers(member, weight, weight)
        return parents, fingerprints

    def _beside(self, methodology: Methodology, dates: ReviewDates, asof: date) -> dict[str, Composition]:
        """For a special rebalance, one of each parent that is reviewed on the same days. They are not published."""
        found, scheduled = {}, methodology.review_asof(dates.reference) if dates.special else None
        for name, link in methodology.on(dates.reference).parents.items() if scheduled else ():
            own = link.methodology.review_asof(dates.reference) if link.methodology and not link.is_proxy else None
            if link.methodology and own and scheduled and own.reference == scheduled.reference:
                trial = Reviewer(self._markets, self._published, check_data=False)
                trial.histories = {index: history.copy() for index, history in self.histories.items()}
                trial._parent(link.methodology, dates.reference, asof)
                published = trial.history(link.methodology.index).get(dates.order)
                found[name] = published or trial.review(link.methodology, dates, asof).composition
        return found

    def _still_held(self, parent: Methodology, review: Composition, day: date) -> Mask:
        """Who of a parent's review has not been removed from it since."""
        if review.dates is None or review.dates.reference >= day:
            return np.ones(len(review.ids), bool)
        extent = holdings_extent(parent, self._markets.folder, review.dates.reference, day)
        market = self._markets.covering(extent).seen_by(parent.index)
        return carry(parent, market, review, parent.calendar.roll_back(day)).shares[: len(review.ids)] > 0

    def _parent(self, parent: Methodology, day: date, asof: date) -> Composition:
        """A parent's latest review up to a day, made now, with any missed before it, if it is not yet known."""
        history, dates = self.history(parent.index), parent.review_asof(day)
        if dates is None:
            raise DataError(f"The parent {parent.index} has no review on or before {day}. Use a later date.")
        if history.get(dates.order) is None:
            latest = history.before(dates)
            for due in parent.reviews(latest.dates.reference if latest and latest.dates else dates.reference, day):
                if history.get(due.order) is None:
                    self.review(parent, due, asof)
        found = history.latest(day)
        assert found is not None
        return found

    def _proxy(self, proxy: Methodology, snapshot: Snapshot) -> Composition:
        """A stand-in parent is worked out afresh on the child's date, and is not published."""
        day = proxy.calendar.roll_back(snapshot.day)
        rules = proxy.on(day)

        def compute() -> Composition:
            own = take_snapshot(rules, snapshot.market, day)
            nobody = np.zeros(own.size, np.int64)
            targets = engine.review(rules, own, Context(nobody > 0, nobody, self._parents(rules, own, day)[0]))
            chosen = targets.selected
            return Composition(None, own.ids[chosen], own.ids[chosen], targets.weight[chosen], targets.tranche[chosen])

        return snapshot.remember(("proxy", rules.fingerprint), compute)

    def _older_tranches(
        self, methodology: Methodology, snapshot: Snapshot, dates: ReviewDates, previous: Composition | None, asof: date
    ) -> Ints:
        count = methodology.on(dates.reference).tranche_count
        if count == 1:
            return np.zeros(snapshot.size, np.int64)
        if previous is None:
            previous = self._launch_tranches(methodology, snapshot.market, dates.reference, count - 1, asof)
        elif dates.special:  # the newest tranche is picked again, and none ages
            return _mark(snapshot, previous, np.where(previous.tranche > 1, previous.tranche, 0)).astype(np.int64)
        return _aged(snapshot, previous, count)

    def _launch_tranches(
        self, methodology: Methodology, market: Market, before: date, wanted: int, asof: date
    ) -> Composition | None:
        """The tranches that earlier reviews would have picked."""
        dates = methodology.review_before(before) if wanted else None
        if dates is None or methodology.on(dates.reference).tranche_count == 1:
            return None
        rules = methodology.on(dates.reference)
        snapshot = take_snapshot(rules, market, dates.reference)
        earlier = self._launch_tranches(methodology, market, dates.reference, wanted - 1, asof)
        older = _aged(snapshot, earlier, rules.tranche_count)
        context = Context(_mark(snapshot, earlier) > 0, older, self._parents(rules, snapshot, asof)[0])
        tranche = np.where(engine.pick_tranche(rules, snapshot, context), 1, older)
        ids = snapshot.ids[tranche > 0]
        return Composition(None, ids, ids, np.ones(len(ids)), tranche[tranche > 0])


def _mark(snapshot: Snapshot, composition: Composition | None, values: Floats | Ints | None = None) -> Floats:
    """Over the universe: a constituent's value, or 1; and 0 for any other."""
    marks = np.zeros(snapshot.size + 1)
    if composition:
        marks[snapshot.locate(composition.ids)] = 1 if values is None else values
    return marks[:-1]


def _aged(snapshot: Snapshot, previous: Composition | None, count: int) -> Ints:
    surviving = np.where(previous.tranche < count, previous.tranche + 1, 0) if previous else None
    return _mark(snapshot, previous, surviving).astype(np.int64)


def _drift(methodology: Methodology, snapshot: Snapshot, previous: Composition) -> Drifted:
    if previous.dates is None:
        return Drifted(previous, previous.ids, previous.tickers, previous.weight, snapshot.locate(previous.ids), {})
    market = snapshot.market
    book = carry(methodology, market, previous, snapshot.day)
    ids, tickers = market.ids[book.securities], market.describe("ticker", book.securities, snapshot.day)
    exits: Mapping[str, str] = {
        market.ids[security]: f"left between reviews: {describe_exit(*why)}" for security, why in book.exits.items()
    }
    return Drifted(previous, ids, tickers, book.weights(), snapshot.places[book.securities], exits)


def _weighting_gaps(book: Book, composition: Composition, priced: date) -> list[str]:
    warnings = []
    if gone := composition.tickers[book.shares == 0].tolist():
        warnings.append(
            f"Removed before the weighting date, so with a target weight but no index shares: {listed(gone)}."
        )
    if (carried := composition.tickers[(book.days_without_close > 0) & (book.shares > 0)]).size:
        warnings.append(f"No close on the weighting date, {priced}, for {listed(carried)}; the last close is carried.")
    return warnings

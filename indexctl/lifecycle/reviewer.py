"""Making reviews in order: each with the index's holdings, its parents and the committee's decisions."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from datetime import date
from typing import NamedTuple

import numpy as np

from indexctl.calculation.state import Holdings, IndexState, WaitingReview
from indexctl.errors import DataError
from indexctl.lifecycle import parents
from indexctl.lifecycle.extents import checked_months, close_margin, holdings_extent, review_columns, review_extent
from indexctl.lifecycle.history import History, overrides_since
from indexctl.lifecycle.incumbents import incumbents_at
from indexctl.lifecycle.parent_levels import parent_levels
from indexctl.lifecycle.parents import no_earlier_review, over_universe, sibling_key
from indexctl.lifecycle.snapshots import check_universe, require_arrival, require_closes, take_snapshot
from indexctl.lifecycle.timeline import Timeline
from indexctl.market.arrays import Ints, day_number
from indexctl.market.calendar import ONE_DAY
from indexctl.market.market import Market, MarketCache
from indexctl.market.named_series import DatedValues
from indexctl.market.snapshot import Snapshot
from indexctl.methodology.rules import Methodology, Rules
from indexctl.methodology.schedule import ReviewDates
from indexctl.quality.signs import constituent_findings
from indexctl.review import engine
from indexctl.review.composition import Composition
from indexctl.review.context import Context, ParentMembers
from indexctl.review.reserves import reserves_of
from indexctl.review.result import Review
from indexctl.words import listed


class _ProxyReview(NamedTuple):
    """The key under which a snapshot remembers a stand-in parent."""

    proxy_fingerprint: str


@dataclass
class _Parents:
    """What a review takes from its parents, by name."""

    members: dict[str, ParentMembers] = field(default_factory=dict)
    levels: dict[str, DatedValues] = field(default_factory=dict)
    fingerprints: dict[str, str] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)


class Reviewer:
    """Makes the reviews of a family of indexes, and keeps the history of each.

    `published` gives what an output folder holds for an index; without it every index starts with a launch.
    """

    def __init__(
        self,
        markets: MarketCache,
        published: Callable[[Methodology], History] = lambda methodology: History(),
        *,
        check_data: bool = True,
    ) -> None:
        self._markets, self._published, self._check_data = markets, published, check_data
        self._timelines: dict[str, Timeline] = {}
        self._asof = date.min  # of the review under way
        self.made: list[Review] = []  # parents before their children

    def timeline(self, methodology: Methodology) -> Timeline:
        if methodology.index not in self._timelines:
            self._timelines[methodology.index] = self._new_timeline(methodology, self._published(methodology))
        return self._timelines[methodology.index]

    def _new_timeline(self, methodology: Methodology, history: History) -> Timeline:
        # Only an index that needs it refers back to its reviewer, so that a sweep's reviewers are freed at once.
        parent_timeline = self._followed if methodology.followed_parents() else None
        return Timeline(methodology, self._markets, history, parent_timeline)

    def _followed(self, parent: Methodology, day: date) -> Timeline:
        timeline = self.timeline(parent)
        if (timeline.history.first_day() or date.min) <= day:
            self._bring_up_to_date(parent, day, max(day, self._asof))
        return timeline

    def trial(self) -> "Reviewer":
        """A reviewer that starts from this one's histories, and leaves them as they are."""
        return Reviewer(self._markets, lambda each: self.timeline(each).history.copy(), check_data=False)

    def review(
        self,
        methodology: Methodology,
        dates: ReviewDates,
        asof: date,
        given: Composition | None = None,
        closing: IndexState | None = None,
    ) -> Review:
        """Make a review. `given` stands in for the previous one. `closing` is the index that day, if it is at hand."""
        timeline, rules, day = self.timeline(methodology), methodology.on(dates.reference), dates.reference
        if dates.special:
            dates = replace(dates, kind=methodology.kind_on(day))
        self._asof = asof
        previous = given or self._previous(timeline, dates)
        siblings = self._siblings(rules, day, asof, previous) if previous else {}
        extent = review_extent(methodology, self._markets.folder, dates, asof, launch=previous is None)
        if given and given.dates:
            self._markets.covering(extent | holdings_extent(methodology, given.dates.reference, day))
            closing = self._new_timeline(methodology, History.of([given])).closing(day)
        elif previous and not given and closing is None:
            self._markets.covering(extent)
            closing = timeline.closing(day)
        if closing:
            extent = replace(extent, ids=closing.ids)
        market = self._markets.covering(extent).seen_by(methodology.index)
        snapshot = take_snapshot(rules, market, day)
        previous_day = previous.dates.reference if previous and previous.dates else None
        overrides = overrides_since(methodology, market.overrides(methodology.index), dates, previous_day)

        def apply_rules(universe: Snapshot) -> tuple[engine.Targets, _Parents]:
            held = incumbents_at(universe, previous, closing) if previous else None
            family = self._parents(rules, universe, asof, self._special_parents(methodology, dates, asof))
            family.fingerprints |= {sibling_key(name): each.fingerprint for name, each in siblings.items()}
            context = Context(
                incumbent=held.in_universe(universe.size) if held else np.zeros(universe.size, bool),
                older_tranche=self._older_tranches(methodology, universe, dates, previous, closing, asof),
                parents=family.members,
                levels=family.levels,
                overrides=[override for override in overrides if override.date <= day],
                kind=dates.kind,
                current_weight=held.weight_in_universe(universe.size) if held else None,
                memory=previous.memory if previous else None,
                siblings={name: parents.chosen_by(universe, each) for name, each in siblings.items()},
            )
            return engine.review(rules, universe, context), family

        def select(universe: Snapshot) -> Ints:
            targets, _ = apply_rules(universe)
            return universe.securities[targets.selected]

        incumbents = incumbents_at(snapshot, previous, closing) if previous else None
        held = market.prices.locate(incumbents.ids)[incumbents.is_held] if incumbents else np.empty(0, np.int64)
        absences = check_universe(rules, snapshot, held[held >= 0], select)
        targets, family = apply_rules(snapshot)

        chosen = targets.selected
        securities = snapshot.securities[chosen]
        composition = Composition(
            dates=dates,
            ids=snapshot.ids[chosen],
            tickers=targets.record.columns["ticker"][chosen],
            weight=targets.weight[chosen],
            tranche=targets.tranche[chosen],
            coverage=targets.coverage,
            reserves=reserves_of(rules, targets.record, previous),
            memory=targets.memory,
        )
        is_final = dates.weighting <= asof
        priced = dates.shares_fixed if is_final else day
        require_arrival(rules, market, priced)
        waiting = timeline.waiting(composition, priced)
        holdings = waiting.pro_forma(priced)
        if waiting.early_closes and (waiting.early_closes.close_day <= day_number(dates.weighting)).any():
            require_arrival(rules, market, dates.weighting)
            require_closes(rules, market, dates.weighting, waiting.early_closes)
        if priced > day:
            require_closes(rules, market, priced, holdings)
        if is_final:
            composition = replace(composition, index_shares=holdings.shares)
        tables = {table for table, _ in rules.columns}
        if snapshot.market_cap_source:
            tables.add(snapshot.market_cap_source[0])
        first_read, _ = snapshot.window(max(rules.lookback_months, 1))
        review = Review(
            rules=rules,
            dates=dates,
            targets=targets,
            composition=composition,
            index_shares=holdings.shares,
            close=(waiting.early_closes or holdings).price,
            currency=market.quotes.currencies(securities, priced, rules.spec.currency),
            sector=snapshot.column("securities", "sector")[chosen],
            country=snapshot.column("securities", "country")[chosen],
            previous=incumbents,
            parents=family.fingerprints,
            overrides=[override for override in overrides if override.date <= priced],
            fictional=market.folder.fictional,
            warnings=[
                *targets.warnings,
                *family.warnings,
                *absences,
                *_weighting_gaps(holdings, composition, day, priced),
                *_early_gaps(waiting),
                *market.repeats(tables, first_read, day),
            ],
        )
        if self._check_data:
            columns = review_columns(methodology, market.folder)
            review.findings.extend(constituent_findings(snapshot, securities, checked_months(rules), columns))
        timeline.history.put(composition)
        self.made.append(review)
        return review

    def _previous(self, timeline: Timeline, dates: ReviewDates) -> Composition | None:
        methodology, history, index = timeline.methodology, timeline.history, timeline.methodology.index
        if history.adopted and not history.is_ours(dates):
            raise DataError(
                f"{index} was adopted on {history.adopted.day}, so its review of {dates.reference} is in the adopted "
                "holdings already. Ask for a later review."
            )
        previous = history.before(dates)
        if previous is None and not methodology.can_launch(dates):
            raise _cannot_launch(methodology, dates)
        previous_day = previous.dates.reference if previous and previous.dates else None
        between = history.scheduled_since(methodology, previous_day, dates.reference - ONE_DAY)
        if missed := [each.reference for each in between]:
            since = f"was last reviewed on {previous_day}" if previous_day else "has had no review since its adoption"
            message = (
                f"{index} {since}, so its review of {listed(missed, 4)} is missing, and that of {dates.reference} "
                f"builds on it. Fill the gap with: indexctl rebalance --index {index} --asof {missed[0]}"
            )
            if len(missed) > 1:
                message += f"\nOr all at once: indexctl run --index {index} --asof {dates.reference}"
            raise DataError(message)
        return previous

    def _parents(
        self, rules: Rules, snapshot: Snapshot, asof: date, special: Mapping[str, Composition] | None = None
    ) -> _Parents:
        def market_since(day: date) -> Market:
            extent = snapshot.market.extent
            earlier = replace(extent, first=min(extent.first, day - close_margin(rules)))
            return self._markets.covering(earlier).seen_by(rules.index)

        found = _Parents()
        for name, link in rules.parents.items():
            if link.methodology is None:
                found.members[name] = parents.of_list(snapshot, rules, name, market_since)
                found.warnings += parents.list_warnings(snapshot, rules, name)
                continue
            if link.is_proxy:
                review = self._proxy(link.methodology, snapshot)
            else:
                review = (special or {}).get(name) or self._bring_up_to_date(link.methodology, snapshot.day, asof)
            found.fingerprints[name] = review.fingerprint
            if link.is_proxy or (review.dates and review.dates.reference >= snapshot.day):
                found.members[name] = parents.of_review(snapshot, review)
            else:
                state = self.timeline(link.methodology).state_after(link.methodology.calendar.roll_back(snapshot.day))
                found.members[name] = parents.of_holdings(snapshot, *state.latest())
                found.warnings += parents.undrifted_warnings(rules, name, found.members[name], review)
        for name in rules.parents_with_levels:
            found.levels[name] = parent_levels(
                rules, name, snapshot, self._markets, Reviewer(self._markets, check_data=False)
            )
        return found

    def _siblings(self, rules: Rules, day: date, asof: date, previous: Composition) -> dict[str, Composition]:
        """The last review before a day of each index that `was_member` names.

        Such a review rests only on still earlier ones, so indexes can name each other. One with no history is launched
        when this index was.
        """
        found, eve = {}, day - ONE_DAY
        launched = min(self._timelines[rules.index].history.first_day() or eve, eve)
        for name, sibling in rules.siblings.items():
            if sibling.index == rules.index:
                found[name] = previous
                continue
            history = self.timeline(sibling).history
            if history.first_day() is None and (launch := sibling.review_asof(launched)):
                self.review(sibling, launch, asof)
            if (history.first_day() or eve) > eve:
                raise no_earlier_review(rules.index, sibling.index, day)
            found[name] = self._bring_up_to_date(sibling, eve, asof)
        return found

    def _special_parents(self, methodology: Methodology, dates: ReviewDates, asof: date) -> dict[str, Composition]:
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
                trial = self.trial()
                trial._bring_up_to_date(parent, dates.reference, asof)
                published = trial.timeline(parent).history.get(dates.order)
                found[name] = published or trial.review(parent, dates, asof).composition
        return found

    def _bring_up_to_date(self, parent: Methodology, day: date, asof: date) -> Composition:
        """A parent's latest review up to a day, made now, with any missed before it, if it is not yet known."""
        history, dates = self.timeline(parent).history, parent.review_asof(day)
        if history.adopted and day < history.adopted.day:
            raise DataError(f"The parent {parent.index} was adopted on {history.adopted.day}. Use a later date.")
        if dates and history.is_ours(dates) and dates.order not in history.reviews:
            earlier = max((order for order in history.reviews if order < dates.order), default=None)
            missed = history.scheduled_since(parent, earlier[0] if earlier else None, day)
            for due in missed or ([dates] if history.adopted else parent.reviews_from_launch(day)):
                if due.order not in history.reviews:
                    self.review(parent, due, asof)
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
            family = self._parents(rules, own, day)
            targets = engine.review(rules, own, Context(nobody > 0, nobody, family.members, levels=family.levels))
            chosen = targets.selected
            return Composition(None, own.ids[chosen], own.ids[chosen], targets.weight[chosen], targets.tranche[chosen])

        return snapshot.remember(_ProxyReview(rules.fingerprint), compute)

    def _older_tranches(
        self,
        methodology: Methodology,
        snapshot: Snapshot,
        dates: ReviewDates,
        previous: Composition | None,
        closing: IndexState | None,
        asof: date,
    ) -> Ints:
        """Over the universe: the tranche, from 2 up, in which a security survives; else 0."""
        count = methodology.on(dates.reference).tranche_count
        if count == 1:
            return np.zeros(snapshot.size, np.int64)
        if previous is None:
            earlier = self._launch_tranches(methodology, snapshot.market, dates.reference, count - 1, asof)
            return _aged(snapshot, earlier, count)
        if dates.special:  # the newest tranche is picked again, and none ages
            surviving = np.where(previous.tranche > 1, previous.tranche, 0)
            tranche = over_universe(snapshot, previous.ids, surviving).astype(np.int64)
        else:
            tranche = _aged(snapshot, previous, count)
        if closing and (closing.holdings or closing.waiting) and closing.latest()[0].dates == previous.dates:
            _, holdings = closing.latest()
            tranche[over_universe(snapshot, holdings.ids, holdings.is_held) == 0] = 0
        return tranche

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
        incumbent = np.zeros(snapshot.size, bool)
        if earlier:
            incumbent = over_universe(snapshot, earlier.ids, earlier.tranche) > 0
        family = self._parents(rules, snapshot, asof)
        context = Context(incumbent, older, family.members, kind=dates.kind, levels=family.levels)
        tranche = np.where(engine.pick_tranche(rules, snapshot, context), 1, older)
        ids = snapshot.ids[tranche > 0]
        return Composition(None, ids, ids, np.ones(len(ids)), tranche[tranche > 0])


def _cannot_launch(methodology: Methodology, dates: ReviewDates) -> DataError:
    index, launch = methodology.index, methodology.reviews_from_launch(dates.reference)[0]
    return DataError(
        f"The review of {dates.reference} is of the kind '{dates.kind}', which builds on an earlier review, and "
        f"{index} has none. Start with the review of {launch.reference}: indexctl rebalance --index {index} --asof "
        f"{launch.reference}\nOr make all since then at once: indexctl run --index {index} --asof {dates.reference}"
        " --launch"
    )


def _aged(snapshot: Snapshot, previous: Composition | None, count: int) -> Ints:
    """A review's tranches one review later, when the oldest has gone."""
    if previous is None:
        return np.zeros(snapshot.size, np.int64)
    surviving = np.where(previous.tranche < count, previous.tranche + 1, 0)
    return over_universe(snapshot, previous.ids, surviving).astype(np.int64)


def _early_gaps(waiting: WaitingReview) -> list[str]:
    """Who has no close on a weighting date that comes before the reference date."""
    if waiting.early_closes is None:
        return []
    weighting, tickers = waiting.dates.weighting, waiting.composition.tickers
    days_after = waiting.early_closes.close_day - day_number(weighting)
    stand_ins = {"the last close is carried": days_after < 0, "the reference date's close is used": days_after > 0}
    return [
        f"No close on the weighting date, {weighting}, for {listed(tickers[lacking])}; {stand_in}."
        for stand_in, lacking in stand_ins.items()
        if lacking.any()
    ]


def _weighting_gaps(holdings: Holdings, composition: Composition, reference: date, priced: date) -> list[str]:
    warnings = []
    if gone := composition.tickers[~holdings.is_held].tolist():
        warnings.append(
            f"Removed before the weighting date, so with a target weight but no index shares: {listed(gone)}."
        )
    carried = composition.tickers[(holdings.close_day < day_number(priced)) & holdings.is_held]
    if carried.size and priced > reference:  # on the reference date, the review itself has warned of them
        warnings.append(f"No close on the weighting date, {priced}, for {listed(carried)}; the last close is carried.")
    return warnings

"""Making reviews in order: each with the index's holdings, its parents and the committee's decisions."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from datetime import date

import numpy as np

from indexctl.calculation.state import Holdings, IndexState, WaitingReview
from indexctl.errors import DataError
from indexctl.lifecycle import parents
from indexctl.lifecycle.extents import checked_months, holdings_extent, review_columns, review_extent
from indexctl.lifecycle.family import Family, Parents
from indexctl.lifecycle.history import History, overrides_since
from indexctl.lifecycle.incumbents import incumbents_at
from indexctl.lifecycle.parents import sibling_key
from indexctl.lifecycle.snapshots import check_universe, require_arrival, require_closes, take_snapshot
from indexctl.lifecycle.timeline import Timeline
from indexctl.lifecycle.tranches import older_tranches
from indexctl.market.arrays import Ints, day_number
from indexctl.market.calendar import ONE_DAY
from indexctl.market.market import MarketCache
from indexctl.market.snapshot import Snapshot
from indexctl.market.traits import traits_of
from indexctl.methodology.rules import Methodology
from indexctl.methodology.schedule import ReviewDates
from indexctl.quality.signs import constituent_findings
from indexctl.review import engine
from indexctl.review.composition import Composition
from indexctl.review.context import Context
from indexctl.review.reserves import reserves_of
from indexctl.review.result import Backdrop, Review
from indexctl.words import listed


class Reviewer:
    """Makes the reviews of a family of indexes, and keeps the history of each.

    `published` gives what an output folder holds for an index; without it every index starts with a launch.
    `check_data` is for reviews that get a report: it adds the findings of the data checks, and the backdrop.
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
            self._family().bring_up_to_date(parent, day, max(day, self._asof))
        return timeline

    def _family(self) -> Family:
        # Not kept, because it refers back to this reviewer.
        return Family(self, self._markets)

    def fresh(self) -> "Reviewer":
        """A reviewer of the same markets with no history."""
        return Reviewer(self._markets, check_data=False)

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
        published: Mapping[str, float] | None = None,
    ) -> Review:
        """Make a review. `given` stands in for the previous one. `closing` is the index that day, if it is at hand.

        `published` are the weights that an optimised review had, by id, where its history does not hold them.
        """
        timeline, rules, day = self.timeline(methodology), methodology.on(dates.reference), dates.reference
        if dates.special:
            dates = replace(dates, kind=methodology.kind_on(day))
        self._asof = asof
        if published is None and rules.optimises:
            published = timeline.history.weights_of(dates)
        previous = given or self._previous(timeline, dates)
        family = self._family()
        siblings = family.siblings(rules, timeline.history, day, asof, previous) if previous else {}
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

        def apply_rules(universe: Snapshot) -> tuple[engine.Targets, Parents]:
            held = incumbents_at(universe, previous, closing) if previous else None
            found = family.parents(rules, universe, asof, family.special_parents(methodology, dates, asof))
            found.fingerprints |= {sibling_key(name): each.fingerprint for name, each in siblings.items()}
            context = Context(
                incumbent=held.in_universe(universe.size) if held else np.zeros(universe.size, bool),
                older_tranche=older_tranches(methodology, universe, dates, previous, closing, asof, family),
                parents=found.members,
                levels=found.levels,
                overrides=[override for override in overrides if override.date <= day],
                kind=dates.kind,
                current_weight=held.weight_in_universe(universe.size) if held else None,
                memory=previous.memory if previous else None,
                siblings={name: parents.chosen_by(universe, each) for name, each in siblings.items()},
                published=published or {},
            )
            return engine.review(rules, universe, context), found

        def select(universe: Snapshot) -> Ints:
            targets, _ = apply_rules(universe)
            return universe.securities[targets.selected]

        incumbents = incumbents_at(snapshot, previous, closing) if previous else None
        held = market.prices.locate(incumbents.ids)[incumbents.is_held] if incumbents else np.empty(0, np.int64)
        absences = check_universe(rules, snapshot, held[held >= 0], select)
        targets, found = apply_rules(snapshot)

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
            parents=found.fingerprints,
            overrides=[override for override in overrides if override.date <= priced],
            fictional=market.folder.fictional,
            warnings=[
                *targets.warnings,
                *found.warnings,
                *absences,
                *_weighting_gaps(holdings, composition, day, priced),
                *_early_gaps(waiting),
                *market.repeats(tables, first_read, day),
            ],
        )
        if self._check_data:
            columns = review_columns(methodology, market.folder)
            review.findings.extend(constituent_findings(snapshot, securities, checked_months(rules), columns))
            parent_weights = {name: parent.latest_weight for name, parent in found.members.items()}
            review = replace(review, backdrop=Backdrop(traits_of(snapshot), parent_weights))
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


def _cannot_launch(methodology: Methodology, dates: ReviewDates) -> DataError:
    index, launch = methodology.index, methodology.reviews_from_launch(dates.reference)[0]
    return DataError(
        f"The review of {dates.reference} is of the kind '{dates.kind}', which builds on an earlier review, and "
        f"{index} has none. Start with the review of {launch.reference}: indexctl rebalance --index {index} --asof "
        f"{launch.reference}\nOr make all since then at once: indexctl run --index {index} --asof {dates.reference}"
        " --launch"
    )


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

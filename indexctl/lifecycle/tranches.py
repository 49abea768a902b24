"""The picks of earlier reviews that an index with tranches still holds."""

from datetime import date

import numpy as np

from indexctl.calculation.state import IndexState
from indexctl.lifecycle.family import Family
from indexctl.lifecycle.parents import over_universe
from indexctl.lifecycle.snapshots import take_snapshot
from indexctl.market.arrays import Ints
from indexctl.market.market import Market
from indexctl.market.snapshot import Snapshot
from indexctl.methodology.rules import Methodology
from indexctl.methodology.schedule import ReviewDates
from indexctl.review import engine
from indexctl.review.composition import Composition
from indexctl.review.context import Context


def older_tranches(
    methodology: Methodology,
    snapshot: Snapshot,
    dates: ReviewDates,
    previous: Composition | None,
    closing: IndexState | None,
    asof: date,
    family: Family,
) -> Ints:
    """Over the universe: the tranche, from 2 up, in which a security survives; else 0."""
    count = methodology.on(dates.reference).tranche_count
    if count == 1:
        return np.zeros(snapshot.size, np.int64)
    if previous is None:
        earlier = _launch_tranches(methodology, snapshot.market, dates.reference, count - 1, asof, family)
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
    methodology: Methodology, market: Market, before: date, wanted: int, asof: date, family: Family
) -> Composition | None:
    """The tranches that earlier reviews would have picked."""
    dates = methodology.review_before(before) if wanted else None
    if dates is None or methodology.on(dates.reference).tranche_count == 1:
        return None
    rules = methodology.on(dates.reference)
    snapshot = take_snapshot(rules, market, dates.reference)
    earlier = _launch_tranches(methodology, market, dates.reference, wanted - 1, asof, family)
    older = _aged(snapshot, earlier, rules.tranche_count)
    incumbent = np.zeros(snapshot.size, bool)
    if earlier:
        incumbent = over_universe(snapshot, earlier.ids, earlier.tranche) > 0
    found = family.parents(rules, snapshot, asof)
    context = Context(incumbent, older, found.members, kind=dates.kind, levels=found.levels)
    tranche = np.where(engine.pick_tranche(rules, snapshot, context), 1, older)
    ids = snapshot.ids[tranche > 0]
    return Composition(None, ids, ids, np.ones(len(ids)), tranche[tranche > 0])


def _aged(snapshot: Snapshot, previous: Composition | None, count: int) -> Ints:
    """A review's tranches one review later, when the oldest has gone."""
    if previous is None:
        return np.zeros(snapshot.size, np.int64)
    surviving = np.where(previous.tranche < count, previous.tranche + 1, 0)
    return over_universe(snapshot, previous.ids, surviving).astype(np.int64)

"""What an index holds when it is reviewed."""

import numpy as np

from indexctl.calculation.state import IndexState
from indexctl.market.snapshot import Snapshot
from indexctl.review.composition import Composition
from indexctl.review.result import Incumbents


def incumbents_at(snapshot: Snapshot, previous: Composition, closing: IndexState | None) -> Incumbents:
    """The holdings at the reference date's close. Without any, a bare list stands in, or a launch made that day."""
    holdings = closing.incumbents() if closing else None
    if closing is None or holdings is None:
        everyone = np.ones(len(previous.ids), bool)
        return Incumbents(
            previous, previous.ids, previous.tickers, previous.weight, everyone, snapshot.locate(previous.ids)
        )
    securities = snapshot.market.prices.locate(holdings.ids)
    return Incumbents(
        review=previous,
        ids=holdings.ids,
        tickers=snapshot.market.describe("ticker", securities, snapshot.day),
        weight=holdings.weights(),
        is_held=holdings.is_held,
        rows=snapshot.places[securities],
        exits={security: f"left between reviews: {why}" for security, why in holdings.departures.items()},
        day=closing.day,
    )

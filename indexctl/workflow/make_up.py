"""What an index holds on a day, with each holding's name, sector and country, and what the whole is like."""

from datetime import date
from typing import NamedTuple

import numpy as np
import polars as pl

from indexctl.calculation.state import Holdings
from indexctl.errors import DataError, IndexctlError
from indexctl.lifecycle.extents import holdings_extent, review_extent
from indexctl.lifecycle.timeline import Timeline
from indexctl.market.arrays import Floats, Values
from indexctl.market.market import MarketCache
from indexctl.market.part_snapshot import PartSnapshot
from indexctl.market.snapshot import snapshot_of
from indexctl.market.traits import Traits, traits_of
from indexctl.methodology.rules import Methodology
from indexctl.methodology.schedule import ReviewDates
from indexctl.publish.encoding import column
from indexctl.reports.characteristics import Characteristics, characteristics
from indexctl.review.between import Evening


class MakeUp(NamedTuple):
    """`holdings` has a row for each constituent, the largest first."""

    holdings: pl.DataFrame
    characteristics: Characteristics
    warnings: list[str]


def make_up(timeline: Timeline, markets: MarketCache, day: date) -> MakeUp:
    """The index after the close of a day, and that evening's changes."""
    methodology = timeline.methodology
    rules = methodology.on(day)
    timeline.history.require_reach(day, "--asof")
    everything = timeline.state_after(day).holdings
    if everything is None:
        raise DataError(f"{methodology.index} has a level on {day}, but no review by then. Restore it from a backup.")
    held = everything.only(np.flatnonzero(everything.is_held))
    market = markets.covering(holdings_extent(methodology, day, day, frozenset(held.ids.tolist())))
    securities = market.prices.locate(held.ids)
    labels = {name: market.describe(name, securities, day) for name in ("ticker", "name", "sector", "country")}
    warnings = []
    if formula := rules.spec.classification:
        try:
            labels["sector"] = _classified(methodology, markets, held, formula, day)
        except IndexctlError as error:
            warnings.append(f"The sectors are those of `securities`, since `classification` fails on {day}: {error}")

    universe = snapshot_of(market.seen_by(methodology.index), day, rules.conventions)
    traits, places = traits_of(universe), universe.locate(held.ids)
    warnings += [f"`{table}` has a fault, so some characteristics are left out." for table in traits.faulty]

    def of_holdings(values: Floats) -> Floats:
        return np.where(places >= 0, np.append(values, np.nan)[places], np.nan)  # a suspended holding has no place

    arrays = (traits.market_cap, traits.earnings_yield, traits.dividend_yield, traits.traded_value)
    market_cap, earnings_yield, dividend_yield, traded_value = map(of_holdings, arrays)
    own = Traits(market_cap, earnings_yield, dividend_yield, traded_value, traits.faulty)
    columns = {"id": held.ids, **labels, "weight": held.weights()}
    frame = pl.DataFrame([column(name, values) for name, values in columns.items()])
    return MakeUp(frame.sort("weight", "id", descending=[True, False]), characteristics(held.weights(), own), warnings)


def _classified(methodology: Methodology, markets: MarketCache, held: Holdings, formula: str, day: date) -> Values:
    rules = methodology.on(day)
    extent = review_extent(methodology, markets.folder, ReviewDates(day, day, day), day, launch=True)
    market = markets.covering(extent | holdings_extent(methodology, day, day, frozenset(held.ids.tolist())))
    securities = market.prices.locate(held.ids)
    snapshot = PartSnapshot(market, day, rules.conventions, securities, held.price, held.close_day, with_sizes=True)
    return Evening(rules, snapshot, held.weights()).value(formula)

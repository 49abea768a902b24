"""Whole-share orders that bring a fund to a review's holdings."""

import math
from dataclasses import dataclass
from datetime import date, timedelta
from pathlib import Path

import numpy as np
import polars as pl

from indexctl.errors import DataError, UsageError
from indexctl.lifecycle.extents import holdings_extent
from indexctl.lifecycle.snapshots import take_snapshot
from indexctl.lifecycle.timeline import Timeline
from indexctl.market.arrays import Floats
from indexctl.market.market import MarketCache
from indexctl.market.measures import window_average
from indexctl.market.overrides import read_overrides
from indexctl.market.reading import Extent
from indexctl.market.snapshot import Snapshot
from indexctl.methodology.schedule import ReviewDates
from indexctl.publish.encoding import column
from indexctl.publish.published import read_published
from indexctl.words import listed
from indexctl.workflow.levels import resume_levels
from indexctl.workflow.requests import open_index


@dataclass(frozen=True)
class Orders:
    frame: pl.DataFrame
    review: ReviewDates | None  # adopted holdings have none
    priced: date
    currency: str
    value: float
    cash_left: float


def trades(
    index: str, asof: date, data: str, out: Path, holdings: Path | None, cash: float | None, aum: float | None
) -> Orders:
    if (aum is None) == (holdings is None and cash is None) or not math.isfinite(aum or cash or 0):
        raise UsageError("Give --holdings FILE and --cash for a running fund, or --aum alone for a new one.")
    methodology, folder = open_index(index, data, proxies=False, for_reviews=False)
    day, published = methodology.calendar.roll_back(asof), read_published(out, methodology.index)
    history = resume_levels(methodology, published, folder, read_overrides(folder, None), day)
    due = methodology.review_asof(day)
    is_missing = due and history.is_ours(due) and not any(due.reference <= each <= day for each, _ in history.reviews)
    if is_missing or (history.first_day() or date.max) > day:
        raise DataError(
            f"{out / methodology.index} lacks the latest review up to {asof}. "
            f"Publish it with: indexctl rebalance --index {methodology.index} --asof {asof}"
        )
    markets = MarketCache(folder)
    state = Timeline(methodology, markets, history).state_after(day)
    review, wanted = state.latest()
    has_volume = "volume" in folder.columns("prices")
    month = Extent(day - timedelta(45), day, frozenset([("prices", "volume")] if has_volume else []))
    market = markets.covering(holdings_extent(methodology, day, day, state.ids) | month).seen_by(methodology.index)
    snapshot = take_snapshot(methodology.on(day), market, day)

    weight, close, fx, traded = np.zeros(len(market.ids)), *np.full((3, len(market.ids)), np.nan)
    close[snapshot.securities], fx[snapshot.securities] = snapshot.close, snapshot.fx
    held = market.prices.locate(wanted.ids)[wanted.is_held]
    weight[held] = wanted.weights()[wanted.is_held]
    close[held], fx[held] = wanted.price[wanted.is_held], wanted.fx[wanted.is_held]
    current = _current_shares(holdings, snapshot, close * fx) if holdings else np.zeros(len(market.ids))
    if has_volume:
        with np.errstate(all="ignore"):
            traded[snapshot.securities] = window_average(snapshot, "traded_value", 1, 0)

    at = np.flatnonzero((weight > 0) | (current > 0))
    price = (close * fx)[at]
    value = float((current[at] * price).sum()) + (aum if aum is not None else cash or 0)
    if value <= 0:
        raise UsageError(f"The fund is worth {value:,.2f}, so there is nothing to invest. Check --cash or --aum.")
    order = whole_share_orders(weight[at] * value, current[at], price, value)
    target = current[at] + order
    with np.errstate(all="ignore"):
        arrays = {
            "id": market.ids[at],
            "ticker": market.describe("ticker", at, day),
            "side": np.array(["sell", "hold", "buy"], object)[np.sign(order).astype(int) + 1],
            "order_shares": np.abs(order).astype(np.int64),
            "current_shares": current[at],
            "target_shares": target,
            "close": close[at],
            "currency": market.quotes.currencies(at, day, snapshot.currency),
            "order_value": (np.abs(order) * price).round(2),
            "target_weight": weight[at].round(12),
            "share_of_daily_volume": np.where(traded[at] > 0, np.abs(order) * price / traded[at], np.nan).round(8),
        }
    frame = pl.DataFrame([column(name, values) for name, values in arrays.items()])
    frame = frame.sort("side", "order_value", "id", descending=[True, True, False])
    return Orders(frame, review.dates, day, snapshot.currency, value, value - float((target * price).sum()))


def whole_share_orders(wanted: Floats, current: Floats, price: Floats, value: float) -> Floats:
    """Round each order down, so that cash never runs out; then round up those that fell shortest, while it lasts."""
    exact = wanted / price - current
    order = np.maximum(np.floor(exact + 1e-9), -np.floor(current))
    cash = value - float(((current + order) * price).sum())
    for at in np.argsort(-(exact - order) * price, kind="stable").tolist():
        if exact[at] - order[at] > 0.5 and price[at] <= cash:
            order[at], cash = order[at] + 1, cash - price[at]
    # A fraction of a share that cannot be sold ties up cash, which the largest purchase gives back.
    if cash < 0 and order.max() > 0:
        largest = int(np.argmax(order * price))
        order[largest] -= min(order[largest], math.ceil(-cash / price[largest] - 1e-9))
    return order


def _current_shares(path: Path, snapshot: Snapshot, price: Floats) -> Floats:
    from indexctl.ingest.user_files import keyed, read_holdings

    frame, market = read_holdings(path), snapshot.market
    key = "id" if "id" in frame.columns else "ticker"
    priced = np.flatnonzero(price > 0)
    names = market.ids[priced] if key == "id" else market.describe("ticker", priced, snapshot.day)
    shares, unknown = np.zeros(len(price)), []
    for name, held, row in keyed(frame, key, str(path)).select(key, "shares", "_row").iter_rows():
        matches = priced[names == name]
        if len(matches) == 1:
            shares[matches] = held
        elif held:
            unknown.append(f"{name} (line {row})")
    if unknown:
        raise DataError(
            f"{path}: {listed(unknown)} cannot be priced on {snapshot.day}: not one security with that {key} has a "
            "recent close and an exchange rate. Correct it, or remove the line and count its value in --cash."
        )
    return shares

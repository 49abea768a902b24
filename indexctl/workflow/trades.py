"""Orders for the next open that bring a fund to an index's holdings."""

from dataclasses import dataclass, field
from datetime import date, timedelta
from functools import partial
from pathlib import Path
from typing import Literal, NamedTuple

import numpy as np
import polars as pl

from indexctl.calculation.feed import Feed
from indexctl.calculation.forecast import next_open
from indexctl.calculation.fund import Fund, orders_in_lots
from indexctl.calculation.state import Holdings, IndexState
from indexctl.errors import DataError, UsageError
from indexctl.lifecycle.extents import holdings_extent
from indexctl.lifecycle.snapshots import take_snapshot
from indexctl.market.actions import Action
from indexctl.market.arrays import Floats, Ints, Mask, day_number, to_date
from indexctl.market.market import Market, MarketCache
from indexctl.market.measures import window_average
from indexctl.market.overrides import read_overrides
from indexctl.market.reading import Extent
from indexctl.market.snapshot import Snapshot
from indexctl.methodology.schedule import ReviewDates
from indexctl.publish.encoding import column
from indexctl.publish.published import read_published
from indexctl.publish.resume import resume_levels
from indexctl.tabular.sheet import Skipped
from indexctl.words import fixed_percent, listed, plural
from indexctl.workflow.levels import published_timeline
from indexctl.workflow.requests import open_index

_MOST = 1e16  # of money or shares: about where a float stops counting in whole units
_HEAVY = 0.1  # of a day's volume
_LOT_COLUMN = "lot_size"
_NO_CLOSE = day_number(date.min)


@dataclass(frozen=True)
class OrderRequest:
    """The flags of `indexctl trades` that describe the fund and its orders."""

    holdings: Path | None
    cash: float | None
    aum: float | None
    target: Literal["latest", "current"]
    lot_size: int | None
    lots_by_security: bool


class Target(NamedTuple):
    """The holdings that the orders aim at, and the review that they come from. Adopted holdings have none."""

    holdings: Holdings
    review: ReviewDates | None
    is_in_effect: bool
    is_indicative: bool


@dataclass
class Messages:
    """What to tell the user beside the orders."""

    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    skipped: list[Skipped] = field(default_factory=list)


@dataclass(frozen=True)
class Orders:
    """Orders for the open of `trade_date`. `value` is that of the target shares, `cash_left` and `cash_due`."""

    frame: pl.DataFrame
    target: Target
    priced: date
    trade_date: date
    currency: str
    value: float
    cash: float
    cash_left: float
    cash_due: float
    actions: list[dict[str, str]]
    messages: Messages


class _Closes(NamedTuple):
    """Arrays over the market's securities. A price is NaN where there is none."""

    price: Floats
    fx: Floats
    day: Ints


def trades(index: str, asof: date, data: str, out: Path, request: OrderRequest) -> Orders:
    _check(request)
    state, feed = _open(index, asof, data, out, request)
    market, day, messages = feed.market, state.day, Messages()
    snapshot = take_snapshot(feed.methodology.on(day), market, day)
    target = _target(state, request, messages)
    opening = next_open(target.holdings, state, feed)
    closes = _closes(snapshot, state, feed)
    shares, cash = _positions(request, snapshot, closes, messages)

    in_play = np.union1d(np.flatnonzero(shares), feed.securities(target.holdings)[target.holdings.is_held])
    fund = Fund(feed, day, shares, closes.price, closes.fx)
    fund.open(feed.events.between(in_play, day, opening.day))
    weight = _weights(opening.holdings, fund, feed)
    at = np.flatnonzero((weight > 0) | (fund.shares > 0))
    current, price = fund.shares[at], (fund.price * fund.fx)[at]
    with np.errstate(over="ignore", invalid="ignore"):
        value = float((current * price).sum()) + cash
        _check_size(value, np.maximum(current, weight[at] * value / price))
    lot = _lot_sizes(request, market, at, weight[at] > 0, opening.day)
    order = orders_in_lots(weight[at] * value, current, price, lot, value)

    events = [event for event in fund.applied if event.security in in_play or event.security in at]
    close_dates = ["" if each == _NO_CLOSE else str(to_date(each)) for each in closes.day[at].tolist()]
    arrays = {
        "id": market.ids[at],
        "ticker": market.describe("ticker", at, opening.day),
        "side": np.array(["sell", "hold", "buy"], object)[np.sign(order).astype(int) + 1],
        "order_shares": np.abs(order).astype(np.int64),
        "current_shares": current,
        "target_shares": current + order,
        "close": fund.price[at],
        "currency": market.quotes.currencies(at, opening.day, snapshot.currency),
        "order_value": (np.abs(order) * price).round(2),
        "target_weight": weight[at].round(12),
        "share_of_daily_volume": (np.abs(order) * price / _traded_value(snapshot)[at]).round(8),
        "close_date": np.array(close_dates, object),
        "stale": closes.day[at] < day_number(day),
        "lot_size": lot.astype(np.int64),
        "actions": np.array([" ".join(e.type for e in events if e.security == each) for each in at], object),
    }
    frame = pl.DataFrame([column(name, values) for name, values in arrays.items()])
    frame = frame.sort("side", "order_value", "id", descending=[True, True, False])
    cash_left = value - float(((current + order) * price).sum())
    messages.warnings += _order_warnings(frame, day, cash_left)
    actions = [_described(event, market, day) for event in events]
    return Orders(
        frame=frame,
        target=target,
        priced=day,
        trade_date=opening.day,
        currency=snapshot.currency,
        value=value + fund.cash_due,
        cash=cash,
        cash_left=cash_left,
        cash_due=fund.cash_due,
        actions=actions,
        messages=messages,
    )


def _check(request: OrderRequest) -> None:
    is_running = request.holdings is not None or request.cash is not None
    if is_running == (request.aum is not None):
        raise UsageError("Give --holdings FILE and --cash for a running fund, or --aum alone for a new one.")
    for flag, amount in (("--aum", request.aum), ("--cash", request.cash), ("--lot-size", request.lot_size)):
        if amount is not None and not abs(amount) < _MOST:
            raise UsageError(f"{flag} {amount} is not a possible size. Give a number below {_MOST:g}.")


def _check_size(value: float, shares: Floats) -> None:
    if value <= 0:
        raise UsageError(f"The fund is worth {value:,.2f}, so there is nothing to invest. Check --cash or --aum.")
    if not (value < _MOST and shares.max() < _MOST):
        raise UsageError(
            f"The fund is worth {value:g}, which is too much to count in whole shares. "
            "Check --aum, or --cash and the quantities in --holdings."
        )


def _open(index: str, asof: date, data: str, out: Path, request: OrderRequest) -> tuple[IndexState, Feed]:
    """The index after the last close up to `asof`, and its market."""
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
    columns = {("prices", "volume")} if "volume" in folder.columns("prices") else set()
    if request.lots_by_security:
        if folder.columns("securities").get(_LOT_COLUMN) != "number":
            raise DataError(
                f"--lots needs a column of numbers named {_LOT_COLUMN} in the table securities of {data}. "
                "Import one, or give one size for all with --lot-size."
            )
        columns.add(("securities", _LOT_COLUMN))
    markets = MarketCache(folder)
    state = published_timeline(methodology, markets, history, partial(read_published, out)).state_after(day)
    month = Extent(day - timedelta(45), day, frozenset(columns))
    market = markets.covering(holdings_extent(methodology, day, day, state.ids) | month)
    return state, Feed(methodology, market.seen_by(methodology.index))


def _target(state: IndexState, request: OrderRequest, messages: Messages) -> Target:
    if not state.waiting:
        review, holdings = state.latest()
        return Target(holdings, review.dates, is_in_effect=True, is_indicative=False)
    dates = state.waiting[-1].dates
    waits = f"The review of {dates.reference} is not effective until the close of {dates.effective}."
    if request.target == "current":
        if state.holdings is None or state.review is None:
            raise UsageError(f"The index holds nothing yet. {waits} Leave out --target current to trade to it.")
        messages.notes.append(f"{waits} These orders leave it out.")
        return Target(state.holdings, state.review.dates, is_in_effect=True, is_indicative=False)
    if state.holdings:
        waits += " To trade to what the index holds today, pass --target current."
    messages.warnings.append(waits)
    is_indicative = state.day < dates.weighting
    if is_indicative:
        messages.warnings.append(
            f"It is still indicative: its index shares are set at the closes of {dates.weighting}."
        )
    return Target(state.waiting[-1].pro_forma(state.day), dates, is_in_effect=False, is_indicative=is_indicative)


def _closes(snapshot: Snapshot, state: IndexState, feed: Feed) -> _Closes:
    """The market's recent closes and, for whatever the index holds or is about to, the price that it carries."""
    size = len(feed.market.ids)
    price, fx, day = np.full(size, np.nan), np.full(size, np.nan), np.full(size, _NO_CLOSE)
    at = snapshot.securities
    price[at], fx[at], day[at] = snapshot.close, snapshot.fx, snapshot.close_day
    for holdings in (state.holdings, *(review.holdings for review in state.waiting)):
        if holdings:
            held = holdings.is_held
            at = feed.securities(holdings)[held]
            price[at], fx[at], day[at] = holdings.price[held], holdings.fx[held], holdings.close_day[held]
    return _Closes(np.where(price * fx > 0, price, np.nan), fx, day)


def _positions(request: OrderRequest, snapshot: Snapshot, closes: _Closes, messages: Messages) -> tuple[Floats, float]:
    """The fund's shares at the close, and its cash."""
    market, path, shares = snapshot.market, request.holdings, np.zeros(len(closes.price))
    if path is None:
        return shares, request.aum or request.cash or 0.0
    from indexctl.ingest.broker_files import Securities, read_positions

    priced = np.flatnonzero(closes.price > 0)
    securities = Securities(market.ids[priced].tolist(), market.describe("ticker", priced, snapshot.day).tolist())
    positions = read_positions(path, securities, snapshot.currency)
    shares[priced[list(positions.shares)]] = list(positions.shares.values())
    messages.notes += positions.notes
    messages.skipped += positions.skipped
    for each in positions.skipped:
        rows = f"{plural(each.count, positions.row_word)} ({listed(each.first_rows)}"
        more = ", and more" if each.count > len(each.first_rows) else ""
        messages.notes.append(f"Skipped {rows}{more}) of {path}: {each.reason}.")

    stated = listed(f"{line.amount:,.2f} on {line.at}" for line in positions.cash)
    if request.cash is not None:
        if positions.cash:
            messages.warnings.append(f"--cash {request.cash:,.2f} is used in place of the cash in {path}: {stated}.")
        return shares, request.cash
    for line in positions.cash:
        if line.problem:
            raise DataError(
                f"{path}, {line.at}: this cash {line.problem}. "
                f"Pass all the fund's cash, in {snapshot.currency}, as --cash."
            )
    if positions.cash:
        messages.notes.append(f"Counted as cash, from {path}: {stated}.")
    else:
        messages.notes.append(f"No cash was found in {path}. If the fund has any, pass it as --cash.")
    return shares, sum((line.amount for line in positions.cash), 0.0)


def _weights(opening: Holdings, fund: Fund, feed: Feed) -> Floats:
    """The weights of the index shares at the prices at which the fund expects to trade."""
    held = opening.is_held
    at = feed.securities(opening)[held]
    # A surviving share class may join at an older close than the fund looks back for.
    unpriced = np.isnan(fund.price[at])
    fund.price[at[unpriced]], fund.fx[at[unpriced]] = opening.price[held][unpriced], opening.fx[held][unpriced]
    values = opening.shares[held] * fund.price[at] * fund.fx[at]
    weight = np.zeros(len(fund.price))
    weight[at] = values / values.sum()
    return weight


def _lot_sizes(request: OrderRequest, market: Market, at: Ints, is_wanted: Mask, day: date) -> Floats:
    if not request.lots_by_security:
        return np.full(len(at), float(request.lot_size or 1))
    table = market.table("securities")
    lot = table.values(_LOT_COLUMN, table.rows_on(day)[at]).astype(float)
    lot = np.where(np.isnan(lot), request.lot_size or np.nan, lot)
    is_sound = (lot >= 1) & (lot < _MOST) & (lot == np.floor(lot))
    if wrong := market.ids[at][is_wanted & ~is_sound].tolist():
        raise DataError(
            f"{market.folder.where('securities')}: the {_LOT_COLUMN} of {listed(wrong)} "
            "is not a whole number of 1 or more. Correct it; --lot-size gives the size for those that have none."
        )
    return np.where(is_sound, lot, 1.0)


def _traded_value(snapshot: Snapshot) -> Floats:
    """A day's average over the last month, or NaN."""
    traded = np.full(len(snapshot.market.ids), np.nan)
    if "volume" in snapshot.market.folder.columns("prices"):
        with np.errstate(all="ignore"):
            traded[snapshot.securities] = window_average(snapshot, "traded_value", 1, 0)
    return np.where(traded > 0, traded, np.nan)


def _described(event: Action, market: Market, day: date) -> dict[str, str]:
    (ticker,) = market.describe("ticker", np.array([event.security]), day)
    return {"id": market.ids[event.security], "ticker": ticker, "type": event.type}


def _order_warnings(frame: pl.DataFrame, day: date, cash_left: float) -> list[str]:
    warnings = []
    stale = frame.filter("stale").sort("close_date", "id")
    if old := stale.drop_nulls("close_date")["ticker", "close_date"].rows():
        named = (f"{ticker} ({plural((day - date.fromisoformat(last)).days, 'day')} old)" for ticker, last in old)
        warnings.append(f"Stale closes, from before {day}: {listed(named)}. Check that these still trade.")
    if unpriced := stale.filter(pl.col("close_date").is_null())["ticker"].to_list():
        warnings.append(
            f"There is no close for {listed(unpriced)}. Its price is an estimate, from the action that brings it in."
        )
    heavy = frame.filter(pl.col("share_of_daily_volume") > _HEAVY).sort("share_of_daily_volume", descending=True)
    if heavy.height:
        shares = heavy["ticker", "share_of_daily_volume"].rows()
        named = (f"{ticker} {fixed_percent(share, 0)}" for ticker, share in shares)
        warnings.append(f"Orders above {fixed_percent(_HEAVY, 0)} of a day's volume: {listed(named, 6)}.")
    if round(cash_left, 2) < 0:
        warnings.append(f"The orders leave cash {-cash_left:,.2f} short, as odd lots and fractions are not sold.")
    return warnings

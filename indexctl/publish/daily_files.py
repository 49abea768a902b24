"""One day's folder: the holdings at the close and at the next open, any pro-forma, and the actions to come."""

from datetime import date

import numpy as np
import polars as pl

from indexctl.calculation.day import Day
from indexctl.calculation.feed import Feed
from indexctl.calculation.forecast import next_open, upcoming_events
from indexctl.calculation.state import Holdings, IndexState
from indexctl.market.arrays import take
from indexctl.publish.encoding import FORMAT_VERSION, Csv, column, digests, encode, to_json
from indexctl.publish.review_files import MANIFEST, weights_csv


def daily_files(day: Day, feed: Feed) -> dict[str, bytes]:
    closing, state, today = day.closing, day.state, day.state.day
    assert closing.holdings and state.holdings
    opening = next_open(state.holdings, state, feed)
    tables = {
        "closing.csv": weights_csv(holdings_frame(closing.holdings, feed, today, today)),
        "opening.csv": weights_csv(holdings_frame(opening.holdings, feed, today, opening.day)),
    }
    if state.waiting:
        frames = [
            holdings_frame(review.pro_forma(today), feed, today, today).with_columns(
                effective_date=pl.lit(review.dates.effective),
                status=pl.lit("final" if today >= review.dates.weighting else "indicative"),
            )
            for review in state.waiting
        ]
        tables["proforma.csv"] = weights_csv(pl.concat(frames))
    files = encode(tables | {"actions.csv": Csv(_upcoming(state, feed))})
    described = {
        "format_version": FORMAT_VERSION,
        "date": today,
        "closing_divisor": closing.divisor,
        "opening_date": opening.day,
        "opening_divisor": opening.divisor,
        "files": digests(files),
    }
    return {**files, MANIFEST: to_json(described)}


def holdings_frame(holdings: Holdings, feed: Feed, day: date, quoted_on: date) -> pl.DataFrame:
    """A row for each security that is held, in order of id."""
    market, everyone = feed.market, feed.securities(holdings)
    held = np.flatnonzero(holdings.is_held)
    held = held[np.argsort(everyone[held])]
    arrays = {
        "id": holdings.ids[held],
        "ticker": market.describe("ticker", everyone[held], day),
        "weight": holdings.weights()[held],
        "index_shares": holdings.shares[held],
        "close": holdings.price[held],
        "currency": market.quotes.currencies(everyone[held], quoted_on, feed.currency),
        "fx": holdings.fx[held],
    }
    return pl.DataFrame([column(name, values) for name, values in arrays.items()])


def _upcoming(state: IndexState, feed: Feed) -> pl.DataFrame:
    market, upcoming = feed.market, upcoming_events(state, feed)
    events = [event for _, event in upcoming]
    securities = np.array([event.security for event in events], np.int64)
    return pl.DataFrame(
        [
            pl.Series("date", [applies for applies, _ in upcoming], pl.Date),
            column("id", market.ids[securities]),
            column("ticker", market.describe("ticker", securities, state.day)),
            column("type", [event.type for event in events]),
            column("amount", np.array([event.amount for event in events])),
            column("ratio", np.array([event.ratio for event in events])),
            column("other_id", take(market.ids, np.array([event.other for event in events], np.int64))),
        ]
    )

"""One day's folder: the holdings at the close and the next open, any pro-forma, what is carried, coming actions."""

import json
from collections.abc import Mapping
from datetime import date

import numpy as np
import polars as pl

from indexctl.calculation.day import Day
from indexctl.calculation.feed import Feed
from indexctl.calculation.forecast import next_open, upcoming_events
from indexctl.calculation.level_warnings import held_currencies
from indexctl.calculation.state import Holdings, IndexState
from indexctl.market.arrays import Values, day_number, take, to_date
from indexctl.publish.encoding import FORMAT_VERSION, Csv, column, digests, encode, fixed, to_json
from indexctl.publish.review_files import MANIFEST

CARRIED = "carried.csv"


def daily_files(day: Day, feed: Feed) -> dict[str, bytes]:
    closing, state, today = day.closing, day.state, day.state.day
    assert closing.holdings and state.holdings
    opening = next_open(state.holdings, state, feed)
    tables = {"closing.csv": Csv(holdings_frame(closing.holdings, feed, today, today), ["weight"])}
    opens_as_closed = opening.holdings is closing.holdings and feed.market.quotes.all_in(feed.currency)
    if not opens_as_closed:
        tables["opening.csv"] = Csv(holdings_frame(opening.holdings, feed, today, opening.day), ["weight"])
    if state.waiting:
        frames = [
            holdings_frame(review.pro_forma(today), feed, today, today).with_columns(
                effective_date=pl.lit(review.dates.effective),
                status=pl.lit("final" if today >= review.dates.weighting else "indicative"),
            )
            for review in state.waiting
        ]
        tables["proforma.csv"] = Csv(pl.concat(frames), ["weight"])
    if (carried := _carried(day, feed)) is not None:
        tables[CARRIED] = Csv(carried)
    files = encode(tables | {"actions.csv": Csv(_actions(day, opening.day, feed))})
    if opens_as_closed:
        files["opening.csv"] = files["closing.csv"]
    described = {
        "format_version": FORMAT_VERSION,
        "date": today,
        "closing_divisor": closing.divisor,
        "opening_date": opening.day,
        "opening_divisor": opening.divisor,
        "files": digests(files),
    }
    return {**files, MANIFEST: to_json(described)}


def is_filed(files: Mapping[str, bytes], stored: Mapping[str, bytes], folder: str) -> bool:
    """Whether a day's folder holds these files already. One of release 1.0.0 does not mark what is carried."""
    marks, manifest = f"{folder}/{CARRIED}", f"{folder}/{MANIFEST}"
    if marks in files and CARRIED.encode() not in stored.get(manifest, b""):
        described = json.loads(files[manifest])
        del described["files"][CARRIED]
        files = {name: content for name, content in files.items() if name != marks} | {manifest: to_json(described)}
    return files.items() <= stored.items()


def _carried(day: Day, feed: Feed) -> pl.DataFrame | None:
    """A row for each close, then each exchange rate, that stands in the day's files but is from an earlier day."""
    market, today = feed.market, day.state.day
    closes: dict[str, int] = {}
    currencies: set[str] = set()
    for holdings in day.holdings:
        is_carried = holdings.is_held & (holdings.close_day < day_number(today))
        closes |= zip(holdings.ids[is_carried].tolist(), holdings.close_day[is_carried].tolist(), strict=True)
        if not market.quotes.all_in(feed.currency):
            currencies |= held_currencies(feed, holdings, today)
    rates = market.quotes.rates.carried(currencies, feed.currency, day_number(today))
    if not closes and not rates:
        return None
    ids = sorted(closes)
    securities = np.array([market.prices.position[each] for each in ids], np.int64)
    blanks = [""] * len(rates)
    return pl.DataFrame(
        [
            column("kind", ["close"] * len(ids) + ["fx"] * len(rates)),
            column("id", [*ids, *blanks]),
            column("ticker", [*market.describe("ticker", securities, today), *blanks]),
            column("currency", [*market.quotes.currencies(securities, today, feed.currency), *rates]),
            pl.Series("carried_from", [*(to_date(closes[each]) for each in ids), *map(to_date, rates.values())]),
        ]
    )


def holdings_frame(holdings: Holdings, feed: Feed, day: date, quoted_on: date) -> pl.DataFrame:
    """A row for each security that is held, in order of id. The weights are already written out as text."""
    market, everyone = feed.market, feed.securities(holdings)
    held = np.flatnonzero(holdings.is_held)
    held = held[np.argsort(everyone[held])]
    arrays: dict[str, Values | list[str]] = {
        "id": holdings.ids[held],
        "ticker": market.describe("ticker", everyone[held], day),
        "weight": fixed(holdings.weights()[held]),
        "index_shares": holdings.shares[held],
        "close": holdings.price[held],
        "currency": market.quotes.currencies(everyone[held], quoted_on, feed.currency),
        "fx": holdings.fx[held],
    }
    return pl.DataFrame([column(name, values) for name, values in arrays.items()])


def _actions(day: Day, next_day: date, feed: Feed) -> pl.DataFrame:
    """This evening's maintenance, which holds from the next open, and then the announced corporate actions."""
    announced, moves = _upcoming(day.state, feed), day.maintenance
    if not moves:
        return announced
    securities = np.array([feed.market.prices.position[move.id] for move in moves])
    ratios = [move.shares_after / move.shares_before if move.shares_before else np.nan for move in moves]
    maintenance = [
        pl.Series("date", [next_day] * len(moves), pl.Date),
        column("id", [move.id for move in moves]),
        column("ticker", feed.market.describe("ticker", securities, day.state.day)),
        column("type", [move.cause for move in moves]),
        column("amount", np.array([move.price_after for move in moves])),
        column("ratio", np.array(ratios)),
        column("other_id", [""] * len(moves)),
    ]
    return pl.concat([pl.DataFrame(maintenance), announced])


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

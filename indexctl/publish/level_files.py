"""The files of an index's levels: the series, the ledger, and each day's holdings."""

from collections.abc import Collection, Mapping
from datetime import date
from typing import Any

import numpy as np
import polars as pl

from indexctl.calculation.book import Book
from indexctl.calculation.levels import Levels, Outlook
from indexctl.market.arrays import take
from indexctl.market.market import Market
from indexctl.market.schema import LEVEL_SERIES
from indexctl.methodology.rules import Methodology
from indexctl.publish.encoding import FORMAT_VERSION, Csv, column, digests, encode, fixed, to_csv, to_json
from indexctl.publish.review_files import MANIFEST, weights_csv
from indexctl.version import __version__

LEVELS, EVENTS, LEVELS_MANIFEST, DAILY = "levels.csv", "events.csv", "levels.json", "daily"


def levels_csv(methodology: Methodology, frame: pl.DataFrame) -> bytes:
    decimals = methodology.versions[0].spec.calculation.decimals
    written = (
        pl.Series(s, fixed(frame[s].to_list(), 10 if decimals is None else decimals), pl.String) for s in LEVEL_SERIES
    )
    return to_csv(frame.with_columns(written), LEVEL_SERIES)


def level_files(
    methodology: Methodology,
    levels: Levels,
    market: Market,
    notes: Mapping[str, Any],
    series: bytes | None = None,
    names: Collection[str] = (LEVELS, EVENTS),
) -> dict[str, bytes]:
    files = {LEVELS: series or levels_csv(methodology, levels.frame), EVENTS: to_csv(levels.ledger)}
    files = {name: content for name, content in files.items() if name in names}
    days = levels.frame["date"]
    overrides = [o for o in market.overrides(methodology.index) if o.action in ("remove", "price")]
    described = {
        "format_version": FORMAT_VERSION,
        "index": methodology.index,
        "currency": methodology.latest.spec.currency,
        "first_date": days.min(),
        "last_date": days.max(),
        "fictional_data": market.folder.fictional,
        "tool_version": __version__,
        "overrides": [vars(override) for override in overrides if days.len() and days[0] <= override.date <= days[-1]],
        **notes,
        "files": digests(files),
    }
    return {**files, LEVELS_MANIFEST: to_json(described)}


def day_files(outlook: Outlook, market: Market, currency: str) -> dict[str, bytes]:
    def holdings(book: Book, quoted_on: date = outlook.day) -> pl.DataFrame:
        held = np.flatnonzero(book.shares > 0)
        held = held[np.argsort(book.securities[held])]
        securities = book.securities[held]
        arrays = {
            "id": market.ids[securities],
            "ticker": market.describe("ticker", securities, outlook.day),
            "weight": book.weights()[held],
            "index_shares": book.shares[held],
            "close": book.price[held],
            "currency": market.quotes.currencies(securities, quoted_on, currency),
            "fx": book.fx[held],
        }
        return pl.DataFrame([column(name, values) for name, values in arrays.items()])

    tables = {"closing.csv": weights_csv(holdings(outlook.closing))}
    tables["opening.csv"] = weights_csv(holdings(outlook.opening, outlook.next_day))
    if outlook.pro_forma:
        frames = [
            holdings(book).with_columns(
                effective_date=pl.lit(pending.dates.effective),
                status=pl.lit("final" if outlook.day >= pending.dates.weighting else "indicative"),
            )
            for pending, book in outlook.pro_forma
        ]
        tables["proforma.csv"] = weights_csv(pl.concat(frames))
    files = encode(tables | {"actions.csv": Csv(_upcoming(outlook, market))})
    described = {
        "format_version": FORMAT_VERSION,
        "date": outlook.day,
        "closing_divisor": outlook.divisor,
        "opening_date": outlook.next_day,
        "opening_divisor": outlook.opening_divisor,
        "files": digests(files),
    }
    return {
        f"{DAILY}/{outlook.day}/{name}": content for name, content in {**files, MANIFEST: to_json(described)}.items()
    }


def _upcoming(outlook: Outlook, market: Market) -> pl.DataFrame:
    events = [event for _, event in outlook.upcoming]
    securities = np.array([event.security for event in events], np.int64)
    return pl.DataFrame(
        [
            pl.Series("date", [applies for applies, _ in outlook.upcoming], pl.Date),
            column("id", market.ids[securities]),
            column("ticker", market.describe("ticker", securities, outlook.day)),
            column("type", [event.type for event in events]),
            column("amount", np.array([event.amount for event in events])),
            column("ratio", np.array([event.ratio for event in events])),
            column("other_id", take(market.ids, np.array([event.other for event in events], np.int64))),
        ]
    )

"""The sample's prices, and the corporate actions that go with them."""

from dataclasses import dataclass
from datetime import date
from typing import Any

import numpy as np
import polars as pl

from indexctl.market.arrays import Floats, Ints
from indexctl.market.calendar import WEEKDAYS, Calendar
from indexctl.sample.companies import COUNT, SECTORS, US_COUNT, Companies

FIRST, LAST = date(2022, 9, 1), date(2024, 12, 31)
_EVENTS = {
    "split": 80,
    "special_dividend": 50,
    "rights": 25,
    "spinoff": 20,
    "merger": 60,
    "delisting": 30,
    "bankruptcy": 20,
}
_NOTICE_DAYS = 25  # from a deal's or a bankruptcy's announcement to the exit


@dataclass(frozen=True)
class History:
    """What happened to the made-up securities, day by day."""

    days: list[date]
    us_rows: Ints  # the rows of the days on which New York is open
    close: Floats  # by day and company; NaN without a trade
    volume: Floats
    value: Floats  # market cap in the company's own currency, whether or not it trades
    shares: Floats  # at the start
    actions: pl.DataFrame
    flags: list[tuple[date, int, str]]


def make_history(random: np.random.Generator, companies: Companies) -> History:
    days = Calendar(WEEKDAYS).between(FIRST, LAST)
    us_open = np.array([Calendar("XNYS").is_open(day) for day in days])
    moves = random.normal(0, 1, (len(days), COUNT)) * companies.volatility
    moves += random.normal(0, 0.004, (len(days), len(SECTORS)))[:, companies.sector]
    moves += random.normal(0.0002, 0.007, (len(days), 1))
    start = random.uniform(8, 160, COUNT) / companies.usd_per_unit
    close, shares = start * np.exp(moves.cumsum(axis=0)), np.round(companies.size / companies.usd_per_unit / start)
    value = close * shares
    listed = np.ones(close.shape, bool)
    listed[~us_open, :US_COUNT] = False
    ids, open_rows = companies.securities["id"].to_list(), np.flatnonzero(us_open)

    rows: list[tuple[Any, ...]] = []
    flags = []
    # Each company has at most one event, and none of the largest has any, so the lists built on size stay whole.
    quiet = random.permutation(
        np.flatnonzero(companies.size[:US_COUNT] < np.sort(companies.size[:US_COUNT])[-45])
    ).tolist()
    for kind, count in _EVENTS.items():
        for row in random.choice(open_rows[40:-5], count).tolist():
            at, amount, ratio, other = quiet.pop(), None, None, None
            price = close[row - 1, at]
            if kind == "split":
                ratio = 0.2 if price < 20 else float(random.choice([2, 3]))
                close[row:, at] /= ratio
            elif kind == "rights":
                amount, ratio = round(price * 0.7, 2), 0.25
                close[row:, at] *= (price + ratio * amount) / (1 + ratio) / price
            elif kind in ("special_dividend", "spinoff"):
                amount = round(price * (0.2 if kind == "spinoff" else 0.06), 2)
                close[row:, at] *= 1 - amount / price
                if kind == "spinoff":
                    child = quiet.pop()
                    other, ratio = ids[child], round(amount / close[row, child], 4)
                    listed[:row, child] = False
            else:
                listed[row:, at] = False
                if kind == "merger":
                    acquirer = quiet.pop()
                    other, amount, ratio = (
                        ids[acquirer],
                        round(price / 2, 2),
                        round(price / 2 / close[row - 1, acquirer], 4),
                    )
                amount = 0.0 if kind == "bankruptcy" else amount
                if kind != "delisting":
                    flags.append(
                        (days[row - _NOTICE_DAYS], at, "pending_deal" if kind == "merger" else "in_bankruptcy")
                    )
            rows.append((days[row], ids[at], kind, amount, ratio, other))

    for at in np.flatnonzero(companies.dividend_yield).tolist():
        for row in open_rows[random.integers(1, 63) :: 63].tolist():
            if listed[row, at]:
                amount = max(0.01, round(close[row, at] * companies.dividend_yield[at] / 4, 2))
                rows.append((days[row], ids[at], "dividend", amount, None, None))

    turnover = random.lognormal(np.log(0.009), 0.6, COUNT) * random.lognormal(0, 0.3, close.shape)
    schema = {"date": pl.Date, "id": pl.String, "type": pl.String, "amount": pl.Float64, "ratio": pl.Float64}
    actions = pl.DataFrame(rows, {**schema, "other_id": pl.String}, orient="row").sort("date", "id", "type")
    volume = np.ceil(value * turnover / close / 100) * 100
    quoted = np.where(listed, np.maximum(close.round(2), 0.01), np.nan)
    return History(days, open_rows, quoted, volume, value, shares, actions, flags)

"""The sample as the tables of a data folder."""

from datetime import date, timedelta

import numpy as np
import polars as pl

from indexctl.market.arrays import Floats
from indexctl.market.calendar import month_end, month_start
from indexctl.sample.companies import COUNT, EMERGING, US_COUNT, Companies, make_companies
from indexctl.sample.history import FIRST, History, make_history

ABOUT = (
    "Every company, price, rating and list in this folder is made up by `indexctl sample`.\n"
    "Reports say so for as long as this file is here.\n"
)


def make_tables(seed: int) -> dict[str, pl.DataFrame]:
    random = np.random.default_rng(seed)
    companies = make_companies(random)
    history = make_history(random, companies)
    ids, start = companies.securities["id"], pl.lit(FIRST).alias("date")
    day, at = np.nonzero(~np.isnan(history.close))
    flagged = [
        companies.securities[row].with_columns(pl.lit(True).alias(flag)).select(pl.lit(when).alias("date"), pl.all())
        for when, row, flag in history.flags
    ]
    rates = {"US": 0.3, "GB": 0.0, "IE": 0.25, **dict.fromkeys(EMERGING, 0.15)}
    return {
        "prices": pl.DataFrame(
            {
                "date": pl.Series(history.days).gather(day),
                "id": ids.gather(at),
                "close": history.close[day, at],
                "volume": history.volume[day, at].astype(np.int64),
            }
        ),
        "securities": pl.concat([companies.securities.select(start, pl.all()), *flagged]).sort("date", "id"),
        "shares": pl.DataFrame({"id": ids, "shares_outstanding": history.shares.astype(np.int64)}).select(
            start, pl.all()
        ),
        "actions": history.actions,
        "fundamentals": _fundamentals(random, companies, history),
        "ratings": _ratings(random, companies),
        "memberships": _memberships(companies, history),
        "fx": _fx(random, history.days),
        "withholding": pl.DataFrame({"country": list(rates), "rate": list(rates.values())}),
    }


def _fundamentals(random: np.random.Generator, companies: Companies, history: History) -> pl.DataFrame:
    size, frames = history.value[0], []
    revenue, margin = size * random.lognormal(-0.5, 0.6, COUNT), random.normal(0.075, 0.07, COUNT)
    book, gross = size * random.lognormal(-0.9, 0.5, COUNT), random.uniform(0.15, 0.7, COUNT)
    revenues = [revenue / 1.015**back for back in (4, 3, 2, 1)]
    for quarter in range(10):
        period_end = month_end(date(2022, 6, 1), 3 * quarter)
        revenues.append(revenues[-1] * random.lognormal(0.015, 0.03, COUNT))
        margin = margin + random.normal(0, 0.008, COUNT)
        profit = revenues[-1] * margin
        figures: dict[str, Floats] = {
            "net_income": profit,
            "revenue": revenues[-1],
            "revenue_year_ago": revenues[-5],
            "gross_profit": revenues[-1] * gross,
            "operating_cash_flow": profit + revenues[-1] * random.normal(0.04, 0.03, COUNT),
            "buybacks": np.maximum(profit, 0) * random.uniform(0, 0.4, COUNT),
            "book_value": book,
            "total_assets": book * 2 + revenues[-1] / 2,
        }
        published = [period_end + timedelta(lag) for lag in random.integers(25, 55, COUNT).tolist()]
        keys = {"date": published, "id": companies.securities["id"], "period_end": [period_end] * COUNT}
        frames.append(pl.DataFrame({**keys, **{name: values.round(-3) for name, values in figures.items()}}))
    return pl.concat(frames).sort("date", "id")


def _ratings(random: np.random.Generator, companies: Companies) -> pl.DataFrame:
    scores, frames = random.normal(0, 1, (5, COUNT)), []
    style = np.where(random.random(COUNT) < 0.5, "growth", "value")
    for month in range(28):
        scores = 0.9 * scores + 0.44 * random.normal(0, 1, scores.shape)
        raw = 1 + np.argsort(np.argsort(scores[0], kind="stable"), kind="stable") * 100 // COUNT
        columns = {
            "date": [month_start(FIRST, month).replace(day=20)] * COUNT,
            "id": companies.securities["id"],
            "zacks_rank": 1 + np.searchsorted([5, 20, 80, 95], raw),
            "zacks_rank_score": raw,
            "zacks_quality": scores[1].round(3),
            "dividend_certainty": scores[2].round(3),
            "price_setter": scores[3].round(3),
            "shareholder_yield": (companies.dividend_yield + 0.01 * np.abs(scores[4])).round(4),
            "style": style,
        }
        frames.append(pl.DataFrame(columns))
    return pl.concat(frames)


def _memberships(companies: Companies, history: History) -> pl.DataFrame:
    ids, frames = companies.securities["id"], []
    is_us = np.arange(COUNT) < US_COUNT
    is_ordinary = companies.securities["security_type"].is_in(["common", "reit"]).to_numpy()
    for half in range(5):
        day = month_start(FIRST, 6 * half).replace(day=20)
        row = max(at for at, each in enumerate(history.days) if each <= day)
        size = history.value[row] * companies.usd_per_unit
        trades = ~np.isnan(history.close[row - 3 : row + 1]).all(axis=0) & is_ordinary
        by_size = np.argsort(-size, kind="stable")
        us = by_size[(trades & is_us)[by_size]]
        lists = {"NQUSB": us[:3300], "NQUSS": us[1000:3300], "NQEM": np.flatnonzero(trades & ~is_us), "DJIA": us[:30]}
        for name, members in lists.items():
            weight = (size[members] / size[members].sum()).round(10)
            frames.append(pl.DataFrame({"date": day, "index": name, "id": ids.gather(members), "weight": weight}))
    return pl.concat(frames).sort("date", "index", "id")


def _fx(random: np.random.Generator, days: list[date]) -> pl.DataFrame:
    frames = [
        pl.DataFrame(
            {
                "date": days,
                "currency": currency,
                "usd_per_unit": (rate * np.exp(random.normal(0, 0.003, len(days)).cumsum())).round(9),
            }
        )
        for currency, _, rate, _ in EMERGING.values()
    ]
    return pl.concat(frames).sort("date", "currency")

"""The sample as the tables of a data folder."""

from datetime import date, timedelta

import numpy as np
import polars as pl

from indexctl.market.arrays import Floats
from indexctl.market.calendar import month_end, month_start
from indexctl.sample.companies import COUNT, EMERGING, US_COUNT, Companies, make_companies
from indexctl.sample.earlier_years import earlier_dividends, earlier_statements
from indexctl.sample.history import FIRST, History, make_history
from indexctl.sample.lists import list_rows, make_lists
from indexctl.sample.series import exchange_rates, make_series

ABOUT = (
    "Every company, price, rating and list in this folder is made up by `indexctl sample`.\n"
    "Reports say so for as long as this file is here.\n"
)
# Tables that release 1.0.0's sample lacked, so a user may keep their own of the same name beside it.
OPTIONAL_TABLES = ("series", "climate")

_MAJOR_CURRENCIES = {"EUR": 1.0, "GBP": 1.16, "JPY": 0.0072}  # dollars per unit at the start
_HIGH_IMPACT_INTENSITY = {  # a typical company's, in tonnes of CO2 per million dollars
    "Utilities": 900,
    "Energy": 600,
    "Basic Materials": 450,
    "Industrials": 140,
    "Consumer Staples": 80,
    "Real Estate": 60,
}


def make_tables(seed: int) -> dict[str, pl.DataFrame]:
    """The same seed gives the same values in every release.

    So the draws from `random` keep their order, and anything new draws from a further stream of its own.
    """
    random = np.random.default_rng(seed)
    for_shares, for_dividends, for_statements, for_fx, for_series, for_climate = random.spawn(6)
    companies = make_companies(random)
    history = make_history(random, companies)
    fundamentals = _fundamentals(random, companies, history)
    ratings = _ratings(random, companies)
    emerging_fx = exchange_rates(random, history.days, {each.currency: each.usd_per_unit for each in EMERGING.values()})

    lists = make_lists(companies, history)
    listed = list_rows(lists, companies, history)
    ever_broad = listed.filter(index="BROAD")["id"].unique()
    old_dividends = earlier_dividends(for_dividends, history.actions, ever_broad)
    old_statements = earlier_statements(for_statements, fundamentals, ever_broad)
    major_fx = exchange_rates(for_fx, history.days, _MAJOR_CURRENCIES)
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
        "shares": _shares(for_shares, companies, history),
        "actions": _joined(history.actions, old_dividends).sort("date", "id", "type"),
        "fundamentals": _joined(fundamentals, old_statements).sort("date", "id"),
        "ratings": ratings,
        "memberships": _joined(_weighted_lists(companies, history), listed).sort("date", "index", "id"),
        "fx": _joined(emerging_fx, major_fx).sort("date", "currency"),
        "withholding": pl.DataFrame({"country": list(rates), "rate": list(rates.values())}),
        "series": make_series(for_series, history, lists["SP500"]),
        "climate": _climate(for_climate, companies),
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
        strength, quality, certainty, pricing, buybacks = scores
        raw = 1 + np.argsort(np.argsort(strength, kind="stable"), kind="stable") * 100 // COUNT
        columns = {
            "date": [month_start(FIRST, month).replace(day=20)] * COUNT,
            "id": companies.securities["id"],
            "zacks_rank": 1 + np.searchsorted([5, 20, 80, 95], raw),
            "zacks_rank_score": raw,
            "zacks_quality": quality.round(3),
            "dividend_certainty": certainty.round(3),
            "price_setter": pricing.round(3),
            "shareholder_yield": (companies.dividend_yield + 0.01 * np.abs(buybacks)).round(4),
            "style": style,
        }
        frames.append(pl.DataFrame(columns))
    return pl.concat(frames)


def _weighted_lists(companies: Companies, history: History) -> pl.DataFrame:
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
    return pl.concat(frames)


def _shares(random: np.random.Generator, companies: Companies, history: History) -> pl.DataFrame:
    """A row for each security at the start, and one more for some whose free float changes."""
    has_two_classes = companies.securities["issuer"].is_duplicated().to_numpy()
    is_first_class = companies.securities["issuer"].is_first_distinct().to_numpy()
    part_of_company = np.where(has_two_classes, np.where(is_first_class, 0.7, 0.3), 1.0)
    is_closely_held = random.random(COUNT) < 0.03
    free_float = np.where(is_closely_held, random.uniform(0.05, 0.15, COUNT), random.uniform(0.5, 1, COUNT))
    start = pl.DataFrame(
        {
            "date": FIRST,
            "id": companies.securities["id"],
            "shares_outstanding": history.shares.astype(np.int64),
            "class_shares": (history.shares * part_of_company).round().astype(np.int64),
            "free_float": free_float.round(2),
        }
    )
    # The later row repeats the counts, which an action would have made stale.
    with_an_event = history.actions.filter(pl.col("type") != "dividend")["id"]
    later = start.with_columns(
        date=pl.Series(history.days).gather(random.choice(history.us_rows[1:], COUNT)),
        free_float=pl.Series((free_float * random.uniform(0.8, 1.2, COUNT)).clip(max=1).round(2)),
    ).filter(pl.Series(random.random(COUNT) < 0.1), ~pl.col("id").is_in(with_an_event.implode()))
    return pl.concat([start, later]).sort("date", "id")


def _climate(random: np.random.Generator, companies: Companies) -> pl.DataFrame:
    """Yearly figures. Intensities tend to fall, and a few companies report none."""
    sector = companies.securities["sector"]
    high_impact = sector.is_in(list(_HIGH_IMPACT_INTENSITY))
    intensity = sector.replace_strict(_HIGH_IMPACT_INTENSITY, default=30).to_numpy() * random.lognormal(0, 0.9, COUNT)
    most_fossil = sector.replace_strict({"Energy": 1.0, "Utilities": 0.3}, default=0.0).to_numpy()
    fossil_revenue = (most_fossil * random.random(COUNT)).round(2)
    is_unreported, frames = random.random(COUNT) < 0.04, []
    for day in (FIRST, date(2023, 6, 15), date(2024, 6, 14)):
        intensity = intensity * random.lognormal(-0.04, 0.08, COUNT)
        columns = {
            "date": day,
            "id": companies.securities["id"],
            "carbon_intensity": np.where(is_unreported, np.nan, intensity.round(1)),
            "high_impact": high_impact,
            "fossil_revenue": fossil_revenue,
        }
        frames.append(pl.DataFrame(columns, nan_to_null=True))
    return pl.concat(frames)


def _joined(*frames: pl.DataFrame) -> pl.DataFrame:
    """The rows of all, with the columns of the first."""
    return pl.concat(frames, how="diagonal")

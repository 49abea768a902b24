"""Dividends and statements from before the sample's first price, for rules that look back several years."""

from datetime import date, timedelta

import numpy as np
import polars as pl

from indexctl.market.calendar import WEEKDAYS, Calendar, month_end
from indexctl.sample.history import FIRST

_DIVIDEND_YEARS = 10
_CUT_CHANCE = 0.1  # in each year
_QUARTERS = 24


def earlier_dividends(random: np.random.Generator, actions: pl.DataFrame, ids: pl.Series) -> pl.DataFrame:
    """One dividend each May for the payers among `ids`, mostly rising towards what they pay in the first year.

    The last is over twelve months before the first price, so no trailing yield includes one.
    """
    first_year = actions.filter(pl.col("type") == "dividend", pl.col("date").dt.year() == FIRST.year)
    payers = first_year.filter(pl.col("id").is_in(ids.implode())).unique("id", keep="first").sort("id")
    amount, frames = payers["amount"].to_numpy(), []
    for year in range(FIRST.year - 1, FIRST.year - 1 - _DIVIDEND_YEARS, -1):
        is_cut = random.random(payers.height) < _CUT_CHANCE
        amount = amount / np.where(is_cut, 0.8, random.uniform(1.02, 1.12, payers.height))
        may = pl.Series(Calendar(WEEKDAYS).between(date(year, 5, 1), date(year, 5, 24)))
        ex_dates = may.gather(random.integers(0, may.len(), payers.height))
        frames.append(pl.DataFrame({"date": ex_dates, "id": payers["id"], "amount": amount.round(4)}))
    return pl.concat(frames).with_columns(type=pl.lit("dividend"))


def earlier_statements(random: np.random.Generator, fundamentals: pl.DataFrame, ids: pl.Series) -> pl.DataFrame:
    """Quarterly net income and book value for `ids`, walked back from the first statement of each."""
    first_period: date = fundamentals.select(pl.min("period_end")).item()
    first = fundamentals.filter(pl.col("period_end") == first_period, pl.col("id").is_in(ids.implode())).sort("id")
    profit, book = first["net_income"].to_numpy(), first["book_value"].to_numpy()
    variability, frames = random.uniform(0.01, 0.12, first.height), []
    for back in range(1, _QUARTERS + 1):
        period_end = month_end(first_period, -3 * back)
        profit = profit / random.lognormal(0.015, variability)
        book = book / random.lognormal(0.012, 0.01, first.height)
        published = [period_end + timedelta(lag) for lag in random.integers(25, 55, first.height).tolist()]
        keys = {"date": published, "id": first["id"], "period_end": period_end}
        frames.append(pl.DataFrame({**keys, "net_income": profit.round(-3), "book_value": book.round(-3)}))
    return pl.concat(frames)

"""Amounts in a currency of their row's own, as a column `currency` in `actions` or `fundamentals` states it."""

import re
from typing import NamedTuple

import numpy as np

from indexctl.errors import DataError
from indexctl.market.arrays import Floats, Ints, Mask, Texts, day_number, to_date
from indexctl.market.fx import MINOR_UNITS, Rates
from indexctl.market.schema import ALWAYS


class RowRates(NamedTuple):
    """For some rows, what turns each one's amounts into the currency of its security's quote."""

    stated: Texts
    quoted: Texts
    days: Ints
    rate: Floats  # 1 where nothing is converted, and NaN where `fx` lacks a rate
    unclear: Mask  # the row states a currency, but it is no code, or the quote's is unknown


def row_rates(rates: Rates, stated: Texts, quoted: Texts, days: Ints) -> RowRates:
    """Each row is converted at the latest rates on its own day."""
    rate, unclear = np.ones(len(days)), np.zeros(len(days), bool)
    differs = (stated != "") & (stated != quoted)
    for text, into in set(zip(stated[differs], quoted[differs], strict=True)):
        rows, code = (stated == text) & (quoted == into), _code(text)
        if code and into:
            major = MINOR_UNITS.get(into, into)
            rate[rows] = rates.convert(code, major, days[rows]) * (100 if into in MINOR_UNITS else 1)
        elif text.strip():
            unclear |= rows
    return RowRates(stated, quoted, days, rate, unclear)


def _code(text: str) -> str | None:
    text = text.strip()
    if text in MINOR_UNITS:
        return text
    return text.upper() if re.fullmatch(r"[A-Za-z]{3}", text) else None


def missing_rate(rates: Rates, rows: RowRates, at: int, table: str, security: str, row_day: int) -> DataError:
    """The error for a row that cannot be converted."""
    match: dict[str, object] = {"id": security, "currency": rows.stated[at]}
    if row_day != day_number(ALWAYS):
        match["date"] = to_date(row_day)
    return DataError(
        f"{rates.folder.locate(table, match)}: the row of {security} is in {rows.stated[at]} and its quote in "
        f"{rows.quoted[at]}, but {rates.folder.where('fx')} has no FX rate between them on or before "
        f"{to_date(rows.days[at])}. Add a row with date, currency and usd_per_unit."
    )

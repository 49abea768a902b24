"""Each listing's own shares, and the part of them that trades freely."""

from datetime import date
from typing import NamedTuple

import numpy as np

from indexctl.market.arrays import Floats, Ints, to_date
from indexctl.market.market import Market
from indexctl.market.schema import FLOAT_COLUMNS, float_columns


class ShareRows(NamedTuple):
    """Some securities' latest rows of `shares`, as stated. A figure that a row lacks is missing."""

    day: Ints
    shares_outstanding: Floats
    class_shares: Floats
    free_float: Floats


def share_rows(market: Market, securities: Ints, day: date) -> ShareRows:
    columns = [column for _, column in float_columns(market.folder.catalog)]
    table = market.table_with("shares", columns)
    rows = table.rows_on(day)[securities]

    def stated(column: str) -> Floats:
        return table.values(column, rows) if column in columns else np.full(len(rows), np.nan)

    return ShareRows(table.days(rows), stated("shares_outstanding"), stated("class_shares"), stated("free_float"))


def float_problem(market: Market, rows: ShareRows, securities: Ints) -> str | None:
    """Why these rows cannot give float shares, if they cannot.

    This is not checked on reading the table, where a column of the same name may be the user's own, say in percent.
    """
    folder = market.folder
    for column in FLOAT_COLUMNS:
        if folder.catalog.get("shares", {}).get(column, "number") != "number":
            return f"{folder.where('shares')}: '{column}' must hold numbers. Correct the column, or rename it."
    faults = (
        ("class_shares", rows.class_shares, rows.class_shares < 0, "zero or more. Correct or empty it"),
        (
            "free_float",
            rows.free_float,
            (rows.free_float < 0) | (rows.free_float > 1),
            "a fraction from 0 to 1. Write 85% as 0.85",
        ),
    )
    for column, values, is_invalid, remedy in faults:
        if is_invalid.any():
            at = is_invalid.argmax()
            security = market.ids[securities[at]]
            where = folder.locate("shares", {"date": to_date(rows.day[at]), "id": security})
            return f"{where}: the {column} of {security} is {values[at]:g}, but must be {remedy}."
    return None

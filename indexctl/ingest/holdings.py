"""A fund's holdings: which lines are not stocks, and where each stock is listed."""

import re
from dataclasses import replace

import polars as pl

from indexctl.ingest.batch import Log
from indexctl.ingest.synonyms import headers_for, last_resort_ids, standard_values
from indexctl.tabular.read import find_column
from indexctl.tabular.sheet import ROW, Sheet

NOT_A_STOCK = "cash or a derivative"
# By column of `securities`, the column that travels with a row to tell apart the listings that share its ticker.
LISTED_IN = {"exchange": "_exchange", "country": "_country"}

_LISTING_HEADERS = {"exchange": ["exchange", "mic", "primary exchange"], "country": ["country", "location", "market"]}
_CLASS_HEADERS = ["asset class", "asset type", "security type", "class of shares"]
_NAME_HEADERS = ["name", "security name", "holding name", "holdings name", "description", "company"]
_OTHER_CLASS = r"(?i)^(?:cash|money market|currency|fx\b|forward|swap|(?:index )?futures?\b)"
_CASH_WORDS = r"(?i)\b(?:cash|dollars?|futures?|e-?mini|money market|liquidity|collateral|margin|other assets)\b"
_CASH_TICKER = (
    r"(?i)^(?:[-$]CASH[-$]?|CASH[_ ](?:USD|EUR|GBP|JPY|CHF|CAD|AUD)|(?:USD|EUR|GBP|JPY|CHF|CAD|AUD)[_ ]CASH)$"
)
_CASH_NAME = r"(?i)^(?:(?:[A-Z]{3} )?cash(?: (?:&|and) .*)?|U\.?S\.? dollars?)$"
_WEIGHT_HEADER = re.compile(r"(?i)weight|wgt|allocation|(?:%|percent|pct)[ _]*of")


def without_cash(sheet: Sheet, table: str, log: Log) -> Sheet:
    """A list without its cash and futures. CASH and USD are tickers too, so a ticker alone never shows cash."""
    own_id = find_column(sheet, headers_for(table, "id"))
    key = own_id or find_column(sheet, [*headers_for(table, "ticker"), *last_resort_ids()])
    if table not in ("memberships", "securities") or key is None:
        return sheet
    label = pl.col(key).cast(pl.String).fill_null("")
    says_cash = pl.any_horizontal(False, pl.col(pl.String).str.contains(_CASH_WORDS))
    is_cash = label.str.contains(r"(?i)^(?:-*|n/a)$") & says_cash
    if table == "memberships" and not own_id:
        is_cash |= label.str.contains(_CASH_TICKER)
        for headers, pattern in ((_CLASS_HEADERS, _OTHER_CLASS), (_NAME_HEADERS, _CASH_NAME)):
            if column := find_column(sheet, headers):
                is_cash |= pl.col(column).cast(pl.String).str.contains(pattern)
    gone = sheet.frame.filter(is_cash)
    if gone.is_empty():
        return sheet
    log.count_skipped(NOT_A_STOCK, gone.height, sheet.at(gone[ROW][0]))
    return replace(sheet, frame=sheet.frame.filter(~is_cash.fill_null(False)))


def with_listings(rows: pl.DataFrame, sheet: Sheet) -> pl.DataFrame:
    """Add the columns of LISTED_IN that the sheet has."""
    for name, carried in LISTED_IN.items():
        if name in rows.columns:
            rows = rows.with_columns(pl.col(name).alias(carried))
        elif column := find_column(sheet, _LISTING_HEADERS[name]):
            places = standard_values("securities", name, sheet.frame[column].cast(pl.String)).alias(carried)
            by_row = pl.DataFrame([sheet.frame[ROW], places]).unique(ROW, keep="first")
            rows = rows.join(by_row, on=ROW, how="left", maintain_order="left")
    return rows


def warn_of_unread_weights(left_out: tuple[str, ...], log: Log) -> None:
    for header in filter(_WEIGHT_HEADER.search, left_out):
        log.warn(
            f"'{header}' may hold the list's weights, but is not read, so members count by market cap. "
            f'To read it, pass a mapping that says weight = "{header}".'
        )

"""The apostrophes that keep a spreadsheet from running text in our CSV files as a formula."""

from typing import TypeVar

import polars as pl

Text = TypeVar("Text", pl.Series, pl.Expr)

# A sign, also at full width or behind spaces and quotes. Apostrophes count too, so that one can always be taken off.
FORMULA = "'*[ \u00a0\u3000\"]*[-=+@\uff1d\uff0b\uff0d\uff20]"
# A spreadsheet that expects another separator starts a new cell at any of these.
_CELL_START = "^|[;\t\r\n]"
_BLANK_START = "'*[\t\r\n]"


def with_apostrophes(text: Text) -> Text:
    guarded = text.str.replace_all(f"({_CELL_START})({FORMULA})", "${1}'${2}")
    return guarded.str.replace(f"^({_BLANK_START})", "'${1}")


def without_apostrophes(text: Text) -> Text:
    guarded = text.str.replace(f"^'({_BLANK_START})", "${1}")
    return guarded.str.replace_all(f"({_CELL_START})'({FORMULA})", "${1}${2}")

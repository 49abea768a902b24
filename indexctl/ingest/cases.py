"""A mapping's `cases`: a column's values chosen by what other cells of the row say."""

from collections.abc import Sequence

import polars as pl

from indexctl.ingest.mapping import Case
from indexctl.ingest.shape import require_column
from indexctl.tabular.sheet import Sheet


def by_cases(sheet: Sheet, cells: pl.Expr, cases: Sequence[Case]) -> pl.Expr:
    """The value of the first case that a row matches, or else its own cell."""
    if not cases:
        return cells
    chosen = cells.cast(pl.String)
    for case in reversed(cases):
        tested = pl.col(require_column(sheet, [case.header])).cast(pl.String).fill_null("")
        matches = tested.str.contains(f"(?i){case.matches}")
        chosen = pl.when(matches).then(pl.lit(case.value or None, pl.String)).otherwise(chosen)
    return chosen

"""What a price file's own columns show about its closes: whether they fall at a split, or already reflect it."""

from contextlib import suppress

import polars as pl

from indexctl.errors import DataError
from indexctl.ingest.adjustment import ADJUSTED_HEADERS
from indexctl.ingest.batch import Log, Request
from indexctl.ingest.events import DIVIDEND_HEADERS, SPLIT_HEADERS
from indexctl.market.prices import LARGE_SPLIT, ORDINARY_MOVE
from indexctl.market.schema import ADJUSTED_TO
from indexctl.tabular.numbers import to_numbers
from indexctl.tabular.read import find_column
from indexctl.tabular.sheet import Choices, Sheet

_SPLIT, _DIVIDEND, _ADJUSTED_CLOSE = "_split_ratio", "_dividend", "_adjusted_close"
_NO_SPLIT_UNTIL = "_no_split_until"  # the file's last date, in rows after which it lists no split
_ROUNDING = 0.002  # of a ratio that is worked out from two closes


def with_evidence(rows: pl.DataFrame, sheet: Sheet, choices: Choices) -> pl.DataFrame:
    """Add the sheet's splits, dividends and adjusted closes to its rows, for `checked` to use and remove."""
    for name, headers in ((_SPLIT, SPLIT_HEADERS), (_DIVIDEND, DIVIDEND_HEADERS), (_ADJUSTED_CLOSE, ADJUSTED_HEADERS)):
        if column := find_column(sheet, headers):
            with suppress(DataError):  # a column that is not imported need not be readable
                rows = rows.with_columns(to_numbers(sheet, column, choices).alias(name))
    return rows


def checked(rows: pl.DataFrame, request: Request, log: Log) -> pl.DataFrame:
    """Stop where the file contradicts what its layout says of the closes. A flag has the last word."""
    if request.adjusted is None and "close" in rows.columns and {_SPLIT, _ADJUSTED_CLOSE} & {*rows.columns}:
        security: list[str] = [name for name in ("id", "ticker") if name in rows.columns]
        is_adjusted = ADJUSTED_TO in rows.columns
        moves = rows.sort("date").with_columns(_fall=pl.col("close").shift().over(security) / pl.col("close"))
        if _SPLIT in rows.columns:
            _check_listed_splits(moves, is_adjusted, log)
            last_split = pl.col("date").filter(~pl.col(_SPLIT).is_in([0.0, 1.0])).max().over(security)
            is_clear = (pl.col("date") >= last_split).fill_null(True)
            rows = rows.with_columns(pl.when(is_clear).then(pl.col("date").max()).alias(_NO_SPLIT_UNTIL))
        elif is_adjusted:
            _check_adjusted_close(moves, security, log)
    return rows.drop(_SPLIT, _DIVIDEND, _ADJUSTED_CLOSE, strict=False)


def _size(factor: pl.Expr) -> pl.Expr:
    return pl.max_horizontal(factor, 1 / factor)


def _check_listed_splits(moves: pl.DataFrame, is_adjusted: bool, log: Log) -> None:
    ratio, fall = pl.col(_SPLIT), pl.col("_fall")
    splits = moves.filter(ratio > 0, _size(ratio) >= LARGE_SPLIT, fall.is_not_null())
    if is_adjusted:
        contradicts = _size(fall / ratio) < ORDINARY_MOVE
        problem = "the close moves by the whole split of {date}, though this layout's closes are adjusted."
    else:
        contradicts = _size(fall) < ORDINARY_MOVE
        problem = "the close does not move at the split of {date}, though nothing says that the closes are adjusted."
    if splits.select(contradicts.all()).item():
        log.refuse(splits, contradicts, f"{problem} Pass --adjusted if they reflect later splits, or else --as-traded.")


def _check_adjusted_close(moves: pl.DataFrame, security: list[str], log: Log) -> None:
    """A close that moves by a split's ratio, while the adjusted close beside it does not, is as traded."""
    adjusted = pl.col(_ADJUSTED_CLOSE)
    moves = moves.filter(adjusted > 0).with_columns(_per=pl.col("close") / adjusted)
    moves = moves.with_columns(_step=_size(pl.col("_per").shift().over(security) / pl.col("_per")))
    step = pl.col("_step")
    is_split = (step > LARGE_SPLIT - _ROUNDING) & (_size(step / ((step * 2).round() / 2)) < 1 + _ROUNDING)
    is_split &= _size(pl.col("_fall")) > ORDINARY_MOVE
    if _DIVIDEND in moves.columns:
        is_split &= pl.col(_DIVIDEND).fill_null(0) == 0
    log.refuse(
        moves,
        is_split,
        "the close moves by a factor of {_step:.3g} on {date} and the adjusted close does not, as at a split, though "
        "this layout's closes are adjusted. Pass --as-traded if it is a split, or --adjusted if it is a distribution.",
    )


def with_stored_marks(rows: pl.DataFrame, stored: pl.DataFrame, request: Request) -> pl.DataFrame:
    """Where no split follows a close, adjusted and as traded are the same, so a stored row may keep its mark."""
    if _NO_SPLIT_UNTIL not in rows.columns:
        return rows
    if request.replace or stored.is_empty() or ADJUSTED_TO not in (*rows.columns, *stored.columns):
        return rows.drop(_NO_SPLIT_UNTIL)

    def mark_of(frame: pl.DataFrame) -> pl.Expr:
        return pl.col(ADJUSTED_TO) if ADJUSTED_TO in frame.columns else pl.lit(None, pl.Date)

    key = ["date", "id", "close"]
    near = stored.filter(pl.col("date").is_between(rows["date"].min(), rows["date"].max()))
    marks = near.select(*key, _stored=mark_of(stored), _is_stored=True).unique(key, maintain_order=True)
    covered = pl.col("_stored").fill_null(pl.col("date")) <= pl.col(_NO_SPLIT_UNTIL)
    mark = pl.when(pl.col("_is_stored") & covered).then("_stored").otherwise(mark_of(rows))
    rows = rows.join(marks, on=key, how="left", maintain_order="left").with_columns(mark.alias(ADJUSTED_TO))
    return rows.drop(_NO_SPLIT_UNTIL, "_stored", "_is_stored")

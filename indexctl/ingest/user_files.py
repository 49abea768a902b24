"""Reading weights, levels and holdings from a CSV or spreadsheet, whether ours or a provider's."""

from pathlib import Path

import polars as pl

from indexctl.errors import DataError
from indexctl.market.schema import LEVEL_SERIES
from indexctl.tabular.read import Kind, read_typed
from indexctl.words import listed

_KEYS: dict[str, Kind] = {"id": "text", "ticker": "text"}
_NAMES = {"id": ("security_id", "permno"), "ticker": ("symbol", "holding_ticker")}


def holds_weights(path: Path) -> bool:
    """Whether a file lists securities, as against days."""
    return bool({"id", "ticker"} & set(read_typed(path, _KEYS, where=str(path), aliases=_NAMES).columns))


def read_weights(source: Path | bytes, where: str, *, rescale: bool = True) -> pl.DataFrame:
    """Columns `weight`, and `id` or `ticker` or both. With `rescale`, weights that sum to 100 are percentages."""
    kinds: dict[str, Kind] = {**_KEYS, "reference_date": "date"}
    kinds |= dict.fromkeys(("weight", "weight_percent", "tranche", "index_shares", "close"), "number")
    frame = read_typed(
        source, kinds, where=where, aliases={**_NAMES, "weight": ("index_weight", "weighting", "weights")}
    )
    if "weight" not in frame.columns and "weight_percent" in frame.columns:
        frame = frame.rename({"weight_percent": "weight"})
    _require(frame, where, ["weight"], ["id", "ticker"])
    _reject(frame, where, pl.col("weight").is_null(), "the weight is empty. Fill it in, or remove the row.")
    total = (
        pl.col("weight").sum().over("reference_date") if "reference_date" in frame.columns else pl.col("weight").sum()
    )
    if rescale:
        frame = frame.with_columns(
            pl.when(total.is_between(50, 150)).then(pl.col("weight") / 100).otherwise("weight").alias("weight")
        )
    return frame


def keyed(frame: pl.DataFrame, key: str, where: str) -> pl.DataFrame:
    """Check that a column names each row's security, once."""
    _require(frame, where, [key], [key])
    _reject(frame, where, pl.col(key).is_null(), f"the {key} is empty. Fill it in, or remove the row.")
    _reject(frame, where, ~pl.col(key).is_first_distinct(), f"{{{key}}} is listed twice. Keep one row for it.")
    return frame


def read_levels(source: Path | bytes, where: str) -> pl.DataFrame:
    """Columns `date` and one or more of the three series. A lone `level` or `close` is the price return."""
    frame = read_typed(
        source,
        {"date": "date", **dict.fromkeys((*LEVEL_SERIES, "divisor"), "number")},
        where=where,
        aliases={"price_return": ("level", "index_level", "close", "close_last", "value", "price")},
    )
    _require(frame, where, ["date"], list(LEVEL_SERIES))
    return keyed(frame, "date", where).sort("date")


def read_index_holdings(path: Path) -> pl.DataFrame:
    """Columns `id` or `ticker`, `index_shares` or `weight`, and perhaps `tranche`. Rows of nothing are left out."""
    kinds: dict[str, Kind] = {**_KEYS, "index_shares": "number", "tranche": "number"}
    frame = read_typed(path, kinds, where=str(path), aliases={**_NAMES, "index_shares": ("shares",)})
    if "index_shares" not in frame.columns or "weight" in frame.columns:
        weights = read_weights(path, str(path))
        frame = frame.with_columns(weights["weight"])
    size = "index_shares" if "index_shares" in frame.columns else "weight"
    _require(frame, str(path), [size], ["id", "ticker"])
    is_amount = pl.col(size).is_finite() & (pl.col(size) >= 0)
    _reject(frame, str(path), ~is_amount.fill_null(False), f"{size} is empty or negative. Correct or remove the row.")
    held = frame.filter(pl.col(size) > 0)
    if not held.height:
        raise DataError(f"{path} lists no holding. Give a row for each constituent.")
    return held


def _require(frame: pl.DataFrame, where: str, needed: list[str], one_of: list[str]) -> None:
    lacking = [name for name in needed if name not in frame.columns]
    if not set(one_of) & set(frame.columns):
        lacking = list(dict.fromkeys([*lacking, listed(one_of, last="or")]))
    if lacking:
        has = listed((name for name in frame.columns if name != "_row"), 12)
        raise DataError(f"{where} needs the columns {listed(lacking)}, but has {has}. Rename its headers.")


def _reject(frame: pl.DataFrame, where: str, bad: pl.Expr, problem: str) -> None:
    wrong = frame.filter(bad)
    if wrong.height:
        row = wrong.row(0, named=True)
        raise DataError(f"{where}, line {row['_row']}: {problem.format(**row)}")

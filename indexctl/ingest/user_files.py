"""Reading weights and holdings for a command, through the layouts that `import` knows."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import polars as pl

from indexctl.errors import DataError
from indexctl.ingest.batch import HELD_ON, Log
from indexctl.ingest.columns import read_columns
from indexctl.ingest.holdings import with_listings, without_cash
from indexctl.ingest.mapping import Layout, Section, headers_of, recognise, shipped
from indexctl.ingest.shape import filtered
from indexctl.ingest.synonyms import headers_for
from indexctl.tabular.read import Kind, find_column, read_one_sheet, typed
from indexctl.tabular.sheet import ROW, Choices, Sheet
from indexctl.words import listed, plural

_LISTS = "memberships"
_KINDS: dict[str, Kind] = {
    "id": "text",
    "ticker": "text",
    "reference_date": "date",
    **dict.fromkeys(("weight", "weight_percent", "tranche", "index_shares", "close"), "number"),
}
_LEAST_INVESTED = 0.9  # a fund's stocks are taken as the whole list if they are at least this much of it


def open_sheet(source: Path | bytes, where: str, names: Sequence[str], log: Log) -> Sheet:
    """A file's table. What lies around it is logged."""
    sheet = read_one_sheet(source, where, names, Choices())
    log.places.append(f"{sheet.where}, {sheet.row_word}")
    for skipped in sheet.skipped:
        if skipped.reason != "empty":
            log.count_skipped(skipped.reason, skipped.count, sheet.at(skipped.first_rows[0]))
    for warning in sheet.warnings:
        log.warn(warning)
    return sheet


def messages_of(log: Log) -> list[str]:
    """All that there is to tell of how the files were read."""
    skips = [
        f"Skipped {plural(each.count, 'row')} (first: {each.first}): {each.reason}." for each in log.skips.values()
    ]
    return [*log.warnings, *log.notes, *skips]


def holdings_layout(sheet: Sheet) -> Layout | None:
    """The shipped layout of a fund's holdings that the sheet has, if any."""
    name = recognise(sheet, Choices())
    return shipped()[name] if name and _LISTS in shipped()[name].table else None


def stocks_of(sheet: Sheet, layout: Layout | None, log: Log) -> Sheet:
    """The rows that `import` would take as a list's members."""
    return without_cash(filtered(sheet, layout.table[_LISTS] if layout else Section(), log), _LISTS, log)


def _aliases() -> dict[str, list[str]]:
    return {name: headers_for(_LISTS, name) for name in ("id", "ticker", "weight")}


def _open_list(source: Path | bytes, where: str, log: Log) -> Sheet:
    names = [*_KINDS, "shares", *(header for headers in _aliases().values() for header in headers)]
    names += [header for layout in shipped().values() if _LISTS in layout.table for header in headers_of(layout)]
    return open_sheet(source, where, names, log)


def holds_weights(path: Path) -> bool:
    """Whether a file lists securities, as against days."""
    aliases = _aliases()
    return find_column(_open_list(path, str(path), Log()), aliases["id"] + aliases["ticker"]) is not None


def _read_list(
    source: Path | bytes, where: str, share_headers: list[str], rescale: bool, whole: bool, log: Log
) -> pl.DataFrame:
    everything = _open_list(source, where, log)
    layout = holdings_layout(everything)
    sheet = stocks_of(everything, layout, log)
    frame = with_listings(typed(sheet, _KINDS, _aliases() | {"index_shares": share_headers}), sheet)
    if "weight_percent" in frame.columns and "weight" not in frame.columns:
        frame = frame.rename({"weight_percent": "weight"})
    if layout:
        frame = frame.with_columns(_by_layout(sheet, layout, log))
    if "weight" not in frame.columns:
        return frame
    weight = pl.col("weight")
    total = weight.sum().over("reference_date") if "reference_date" in frame.columns else weight.sum()
    if rescale:
        frame = frame.with_columns(weight=pl.when(total.is_between(50, 150)).then(weight / 100).otherwise(weight))
    if whole and sheet.frame.height < everything.frame.height:
        is_whole = total.is_between(_LEAST_INVESTED, 2 - _LEAST_INVESTED)
        frame = frame.with_columns(weight=pl.when(is_whole).then(weight / total).otherwise(weight))
    return frame


def _by_layout(sheet: Sheet, layout: Layout, log: Log) -> pl.DataFrame:
    """The tickers and weights as the layout gives them, and in HELD_ON the day that they are of."""
    section = layout.table[_LISTS]
    columns = {name: spec for name, spec in section.columns.items() if name in ("ticker", "weight")}
    if "date" in section.columns:
        columns["date"] = section.columns["date"].model_copy(update={"optional": True})
    choices = replace(Choices(), date_order=layout.date_order, decimal=layout.decimal)
    found = read_columns(sheet, _LISTS, section.model_copy(update={"columns": columns}), {}, {}, choices, log)
    log.note(f"{sheet.where} is read as {layout.about}.")
    return found.rows.drop(ROW).rename({"date": HELD_ON}, strict=False)


def read_weights(
    source: Path | bytes, where: str, *, rescale: bool = True, whole: bool = False, log: Log | None = None
) -> pl.DataFrame:
    """Columns `weight`, and `id` or `ticker` or both.

    With `rescale`, weights that sum to 100 are percentages. With `whole`, the stocks share the weight of skipped cash.
    """
    frame = _read_list(source, where, [], rescale, whole, log or Log())
    _require_weights(frame, where)
    return frame


def _require_weights(frame: pl.DataFrame, where: str) -> None:
    _require(frame, where, ["weight"], ["id", "ticker"])
    _reject(frame, where, pl.col("weight").is_null(), "the weight is empty. Fill it in, or remove the row.")


def keyed(frame: pl.DataFrame, key: str, where: str) -> pl.DataFrame:
    """Check that a column names each row's security, once."""
    _require(frame, where, [key], [key])
    _reject(frame, where, pl.col(key).is_null(), f"the {key} is empty. Fill it in, or remove the row.")
    _reject(frame, where, ~pl.col(key).is_first_distinct(), f"{{{key}}} is listed twice. Keep one row for it.")
    return frame


def read_index_holdings(path: Path, log: Log) -> pl.DataFrame:
    """Columns `id` or `ticker`, `index_shares` or `weight`, and perhaps `tranche`. Rows of nothing are left out."""
    frame = _read_list(path, str(path), ["shares"], rescale=True, whole=True, log=log)
    if "index_shares" not in frame.columns or "weight" in frame.columns:
        _require_weights(frame, str(path))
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
        has = listed((name for name in frame.columns if not name.startswith("_")), 12)
        raise DataError(f"{where} needs the columns {listed(lacking)}, but has {has}. Rename its headers.")


def _reject(frame: pl.DataFrame, where: str, bad: pl.Expr, problem: str) -> None:
    wrong = frame.filter(bad)
    if wrong.height:
        row = wrong.row(0, named=True)
        raise DataError(f"{where}, line {row['_row']}: {problem.format(**row)}")

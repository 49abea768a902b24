"""New rows against stored ones: which are added, which fill gaps, and which would change what is stored."""

from collections.abc import Sequence
from dataclasses import dataclass

import polars as pl

from indexctl.errors import DataError
from indexctl.ingest.batch import FILE, Log, Request, describe, shown
from indexctl.ingest.store import PART
from indexctl.market.schema import ADJUSTED_TO, VOLUME_ADJUSTED_TO, table_schema
from indexctl.tabular.sheet import ROW
from indexctl.words import listed, plural

_MARKS = (ADJUSTED_TO, VOLUME_ADJUSTED_TO)
_PLACE = "_place"  # of a row in the stored table


@dataclass(frozen=True)
class Counts:
    """How many rows an import changes, in each way."""

    added: int = 0
    filled: int = 0  # stored rows that gain a value where they had none
    replaced: int = 0
    removed: int = 0  # members that a replaced list no longer has
    unchanged: int = 0


@dataclass(frozen=True)
class Merged:
    """A table with the imported rows merged in, ready to be written."""

    kept: pl.DataFrame  # the stored rows as they are to be, each with its PART
    touched: frozenset[int]  # the parts in which they differ from now
    added: pl.DataFrame
    counts: Counts


def merge(stored: pl.DataFrame, rows: pl.DataFrame, request: Request, log: Log) -> Merged:
    """Match new rows to stored ones by the table's key.

    A row without a match is added, and a match fills the stored row's gaps. Changing a stored value takes --replace.
    An empty cell never erases one.
    """
    schema = table_schema(request.table, rows.columns)
    _refuse_mixed_dating(stored, rows, request)
    brought = [name for name in rows.columns if name not in (FILE, ROW)]
    lacking = [name for name in stored.columns if name not in rows.columns and name != PART]
    stored = stored.with_columns(pl.lit(None, rows[n].dtype).alias(n) for n in brought if n not in stored.columns)
    rows = rows.with_columns(pl.lit(None, stored[name].dtype).alias(name) for name in lacking)
    key = [name for name in schema.key if name in rows.columns]
    values = [name for name in brought if name not in key and name not in _MARKS]

    stored = stored.with_row_index(_PLACE)
    near = stored.filter(pl.col("date").is_between(rows["date"].min(), rows["date"].max())) if "date" in key else stored
    added = rows.join(near, on=key, how="anti", nulls_equal=True)
    both = near.join(rows, on=key, nulls_equal=True, suffix=":new")
    for name in schema.required:
        if name not in brought:
            problem = f"this row is new, and the file has no column '{name}'. Import that first."
            log.refuse(added, pl.lit(True), problem)

    clashes = {name: (pl.col(name) != pl.col(f"{name}:new")).fill_null(False) for name in values}
    updates = [pl.coalesce(f"{name}:new", name).alias(name) for name in values]
    marked = "amount" if request.table == "actions" else "close"
    if ADJUSTED_TO in stored.columns and marked in values:
        clashes[ADJUSTED_TO], updates = _with_adjustment(both, clashes[marked], updates, request, log)
    fillable = values
    if VOLUME_ADJUSTED_TO in stored.columns and "volume" in values:
        old, new = pl.col(VOLUME_ADJUSTED_TO), pl.col(f"{VOLUME_ADJUSTED_TO}:new")
        takes_new = pl.col("volume:new").is_not_null() & (old.is_null() | request.replace)
        clashes[VOLUME_ADJUSTED_TO] = takes_new & old.is_not_null() & old.ne_missing(new)
        updates.append(pl.when(takes_new).then(new).otherwise(old).alias(VOLUME_ADJUSTED_TO))
        fillable = [*values, VOLUME_ADJUSTED_TO]
    differs = pl.any_horizontal(False, *clashes.values())
    gains = pl.any_horizontal(
        False, *(pl.col(name).is_null() & pl.col(f"{name}:new").is_not_null() for name in fillable)
    )
    replaced = both.filter(differs)
    if replaced.height and not request.replace:
        raise _conflict(replaced, clashes, key, request, log)
    gone = near.clear()
    if request.table == "memberships":
        gone = _former_members(near, rows, added, key, request, log)

    changed = both.filter(differs | gains).with_columns(updates).select(stored.columns)
    _warn_of_stored_currency(changed, request, log)
    kept = stored.filter(~pl.col(_PLACE).is_in(pl.concat([changed[_PLACE], gone[_PLACE]]).implode()))
    kept = pl.concat([kept, changed]).drop(_PLACE)
    added = _completed(added, kept, [name for name in lacking if name not in key], request, log)
    unchanged = max(rows.height - added.height - changed.height, 0)
    counts = Counts(
        added=added.height,
        filled=changed.height - replaced.height,
        replaced=replaced.height,
        removed=gone.height,
        unchanged=unchanged,
    )
    return Merged(kept, frozenset([*changed[PART].unique(), *gone[PART].unique()]), added.drop(FILE, ROW), counts)


def _warn_of_stored_currency(changed: pl.DataFrame, request: Request, log: Log) -> None:
    """Imported amounts are in the quote's currency, but a row that was placed in the folder may state another."""
    if request.table in ("actions", "fundamentals") and "currency" in changed.columns and changed["currency"].count():
        stated = ", ".join(changed["currency"].drop_nulls().cast(pl.String).unique().sort())
        log.warn(
            f"Stored rows that this changes keep their own `currency` ({stated}), so the new amounts count as being in "
            "it. If they are not, correct that column in the stored table."
        )


def _refuse_mixed_dating(stored: pl.DataFrame, rows: pl.DataFrame, request: Request) -> None:
    if stored.height and "date" in stored.columns and "date" not in rows.columns:
        raise DataError(f"The stored table {request.table} has dates, but {request.files[0]} has none. Pass --date.")
    if stored.height and "date" in rows.columns and "date" not in stored.columns:
        raise DataError(
            f"The stored table {request.table} has no dates, but the new rows have. Move its file out of "
            f"{request.data}, and import that again with --date and the day from which it holds."
        )


def _with_adjustment(
    both: pl.DataFrame, new_close: pl.Expr, updates: list[pl.Expr], request: Request, log: Log
) -> tuple[pl.Expr, list[pl.Expr]]:
    """A close and its volume, or an amount, change together with the date that they are adjusted to."""
    old, new = pl.col(ADJUSTED_TO), pl.col(f"{ADJUSTED_TO}:new")
    clash = old.ne_missing(new) if request.replace else old.is_null() != new.is_null()
    if not request.replace and request.adjusted_to and both.select((old != new).any()).item():
        log.note(f"Stored rows with the same value keep their {ADJUSTED_TO}; --replace would change it.")
    rebased = clash | (new_close & old.ne_missing(new))
    updates = [*updates, pl.when(rebased).then(new).otherwise(old).alias(ADJUSTED_TO)]
    if "volume" in both.columns:
        volume = pl.when(rebased & new_close).then("volume:new").otherwise(pl.coalesce("volume:new", "volume"))
        updates = [*(update for update in updates if update.meta.output_name() != "volume"), volume.alias("volume")]
    return clash, updates


def _conflict(
    rows: pl.DataFrame, clashes: dict[str, pl.Expr], key: Sequence[str], request: Request, log: Log
) -> DataError:
    first = rows.sort(FILE, ROW).head(1)
    name = next(name for name, test in clashes.items() if first.select(test).item())
    row = first.row(0, named=True)
    return DataError(
        f"{log.at(row)}: {describe(row, key)} has {name} {shown(row[name + ':new'])}, but {shown(row[name])} is "
        f"stored in {request.table}. In all, {plural(rows.height, 'stored row')} would change. "
        "Pass --replace to change what is stored."
    )


def _former_members(
    stored: pl.DataFrame, rows: pl.DataFrame, added: pl.DataFrame, key: Sequence[str], request: Request, log: Log
) -> pl.DataFrame:
    """A list is whole, so a new one for a stored date takes the place of the old."""
    lists = [name for name in key if name != "id"]
    gone = stored.join(rows, on=lists, how="semi").join(rows, on=key, how="anti").sort(key)
    joining = added.join(stored, on=lists, how="semi").sort(key)
    if (gone.height or joining.height) and not request.replace:
        moves = [f"{verb} {listed(f['id'], 4)}" for verb, f in (("lose", gone), ("gain", joining)) if f.height]
        name = describe((gone if gone.height else joining).row(0, named=True), lists)
        raise DataError(
            f"{request.files[0]}: the stored list {name} would {', and '.join(moves)}. "
            "Pass --replace to store the new list in its place."
        )
    return gone


def _completed(added: pl.DataFrame, kept: pl.DataFrame, lacking: list[str], request: Request, log: Log) -> pl.DataFrame:
    """The engine reads a security's latest row whole, so a new row without a stored column would blank it."""
    lacking = [name for name in lacking if name not in _MARKS and kept[name].null_count() < kept.height]
    if not (lacking and added.height) or request.table in ("actions", "overrides"):
        return added
    if request.table != "securities" or "date" not in added.columns:
        log.warn(f"The new rows have no {listed(lacking)}, which the stored table has; there these are empty.")
        return added
    log.note(f"The new rows keep each security's earlier {listed(lacking)}.")
    earlier = kept.select("date", "id", *lacking).sort("date")
    return added.drop(lacking).sort("date").join_asof(earlier, on="date", by="id", check_sortedness=False)

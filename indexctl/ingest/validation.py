"""The errors that stop an import before anything is written."""

from collections.abc import Iterator, Sequence

import polars as pl

from indexctl.errors import DataError
from indexctl.ingest.batch import FILE, Log, describe, shown
from indexctl.market.faults import faults
from indexctl.market.fx import MINOR_UNITS
from indexctl.market.schema import ADJUSTED_TO, TABLES, VOLUME_ADJUSTED_TO
from indexctl.tabular.sheet import ROW

_RECODE = "Correct it, or recode it in a mapping."


def refuse_bad_values(rows: pl.DataFrame, table: str, log: Log) -> None:
    for wrong, problem in (*_mapping_errors(table), *faults(table, rows.columns)):
        if set(wrong.meta.root_names()) <= set(rows.columns):
            log.refuse(rows, wrong, problem)


def _mapping_errors(table: str) -> Iterator[tuple[pl.Expr, str]]:
    """A test and a message for each invalid value that a mapping can put right."""
    yield pl.col("id").str.contains(r"[\x00-\x1f]"), "the id {id!r} has a line break or control code in it. Correct it."
    if table not in TABLES:
        return
    for name in ("country", "incorporation"):
        yield ~pl.col(name).str.contains("^[A-Z]{2}$"), f"'{{{name}}}' is not a country's code, such as US. {_RECODE}"
    is_currency = pl.col("currency").str.contains("^[A-Z]{3}$") | pl.col("currency").is_in(list(MINOR_UNITS))
    yield ~is_currency, f"'{{currency}}' is not a currency's code, such as USD. {_RECODE}"
    if table == "prices":
        fix = 'Correct it, or if it stands for no price, say so in a mapping: close = {{ missing = "0" }}.'
        yield pl.col("close") == 0, "close is 0, but must be above zero. " + fix
    elif table == "fx":
        wrong = (pl.col("currency") == "USD") & (pl.col("usd_per_unit") != 1)
        yield wrong, "a dollar is worth {usd_per_unit:g} dollars here. Give the rates' base in a mapping: units_per."
    elif table == "withholding":
        fix = "Write 30% or 0.3, or pass a mapping with rate = {{ scale = 0.01 }}."
        yield pl.col("rate") > 1, "the rate is {rate:g}, but must be a fraction. " + fix


def without_repeats(rows: pl.DataFrame, key: Sequence[str], log: Log) -> pl.DataFrame:
    """One row for each key. Rows that share one may fill each other's gaps, but not disagree."""
    hashes = rows.select(key).hash_rows()
    if hashes.n_unique() == rows.height:
        return rows
    suspect = hashes.is_duplicated()
    twice = rows.filter(suspect).sort(FILE, ROW)
    values = [name for name in rows.columns if name not in key and not name.startswith("_")]
    # Overlapping downloads with equal closes are adjusted alike, whatever their last dates.
    for name in (name for name in values if name not in (ADJUSTED_TO, VOLUME_ADJUSTED_TO)):
        stated = twice.drop_nulls(name).unique([*key, name], keep="first", maintain_order=True)
        clashes = stated.filter(pl.struct(key).is_duplicated())
        if clashes.height:
            one, other = (
                clashes.join(clashes.head(1), on=key, how="semi", nulls_equal=True).sort(FILE, ROW)[:2].to_dicts()
            )
            message = (
                f"{describe(one, key)} has two values of {name}: {shown(one[name])} ({log.at(one)}) and "
                f"{shown(other[name])} ({log.at(other)}). Keep the right row and remove the other."
            )
            if "date" not in key:
                message += " If they are of different dates, add a column 'date'."
            raise DataError(message)
    merged = twice.group_by(key, maintain_order=True).agg(pl.all().drop_nulls().first()).select(rows.columns)
    exact = twice.filter(~pl.struct(*key, *values).is_first_distinct())
    if exact.height:
        first = exact.row(0, named=True)
        log.count_skipped("an exact repeat", exact.height, log.at(first))
        log.warn(f"Some rows are exact repeats and count once, such as {describe(first, key)} ({log.at(first)}).")
    return pl.concat([rows.filter(~suspect), merged])

"""Files of factor covariances, for a user's own risk model."""

from collections.abc import Mapping
from dataclasses import replace

import polars as pl

from indexctl.errors import DataError
from indexctl.ingest.batch import FILE, Log, Request
from indexctl.ingest.columns import Columns, FlagValue, read_columns
from indexctl.ingest.mapping import Column, Section
from indexctl.ingest.synonyms import headers_for, last_resort_ids
from indexctl.market.schema import COVARIANCES_TABLE, TABLES, table_schema
from indexctl.tabular.read import find_column
from indexctl.tabular.sheet import Choices, Kind, Sheet


def holds_covariances(sheet: Sheet, section: Section, kinds: Mapping[str, Kind], request: Request) -> bool:
    """Whether a file is for a table of covariances. A table or a file with ids is one by security, as any other."""
    table = request.table
    if table_schema(table, kinds) is COVARIANCES_TABLE:
        return True
    has_ids = find_column(sheet, [*headers_for(table, "id"), *headers_for(table, "ticker"), *last_resort_ids()])
    names_ids = request.id or request.wide or section.wide or section.columns.keys() & {"id", "ticker"}
    if table in TABLES or "id" in kinds or has_ids or names_ids:
        return False
    return all(name in section.columns or find_column(sheet, [name]) for name in ("factor", "covariance"))


def read_covariances(
    sheet: Sheet, table: str, section: Section, given: Mapping[str, FlagValue], choices: Choices, log: Log
) -> Columns:
    """Rows of date, factor, other_factor and covariance."""
    specs = {}
    for name, kind in COVARIANCES_TABLE.columns.items():
        spec = section.columns.get(name, Column())
        update: dict[str, object] = {"type": kind}
        if spec.value is None and spec.title is None:
            update |= {"headers": spec.headers or headers_for(table, name), "optional": name in given}
        specs[name] = spec.model_copy(update=update)
    section = section.model_copy(update={"columns": specs, "other_columns": "ignore"})
    found = read_columns(sheet, table, section, given, {}, choices, log)
    rows = found.rows.with_columns(pl.lit(len(log.places) - 1, pl.UInt32).alias(FILE))
    for name in COVARIANCES_TABLE.columns:
        if name not in rows.columns:
            raise DataError(f"{sheet.where} has no {name} in any row. Export it again.")
        log.refuse(rows, pl.col(name).is_null(), f"the {name} is empty. Fill it in, or remove the row.")
    return replace(found, rows=rows)

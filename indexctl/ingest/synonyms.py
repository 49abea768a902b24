"""The usual headers of each column, and the usual spellings of its values."""

import re
from collections.abc import Mapping
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import polars as pl
import tomli

from indexctl.market.action_types import ACTION_TYPES
from indexctl.market.fx import MINOR_UNITS
from indexctl.market.schema import NOT_BY_SECURITY, TABLES, table_schema
from indexctl.tabular.sheet import Kind, snake_case, squashed

# Columns that tell the import how to read a row, and are not stored.
_GUIDES: Mapping[str, Mapping[str, Kind]] = {
    "prices": {"currency": "text"},
    "shares": {"currency": "text"},
    "fundamentals": {"currency": "text", "span": "text", "published_by": "date"},
    "actions": {"currency": "text", "other_ticker": "text"},
}
_CODED = ("type", "exchange", "security_type", "country", "incorporation")
_CURRENCIES = "usd eur gbp gbx jpy chf cad aud hkd"
_SCALES = (
    (0.01, "percent pct"),
    (1e3, "k thousand thousands 000 000s"),
    (1e6, "m mm mn mil mln mio million millions"),
    (1e9, "b bn bil billion billions"),
    (1.0, f"in shares {_CURRENCIES}"),
)
_UNIT_WORDS = {word: scale for scale, words in _SCALES for word in words.split()}


@cache
def _synonyms() -> dict[str, Any]:
    return tomli.loads(Path(__file__).with_name("synonyms.toml").read_text(encoding="utf-8"))


def expected_columns(table: str) -> dict[str, Kind]:
    """The columns that an import looks for, in the order in which they choose their headers."""
    columns = dict(table_schema(table).columns)
    if "id" in columns:
        columns["ticker"] = "text"
    if table not in NOT_BY_SECURITY:
        columns["market_cap"] = "number"
    return columns | dict(_GUIDES.get(table, {}))


def headers_for(table: str, column: str) -> list[str]:
    """The headers that a column goes by, the surest first."""
    tables = _synonyms()["headers"]
    others: list[str] = tables.get(table, {}).get(column) or tables["*"].get(column, [])
    return others if column in others else [column, *others]


def last_resort_ids() -> list[str]:
    return list(_synonyms()["headers"]["last_resort"]["id"])


def owner_of(column: str) -> str | None:
    """The standard table, among those that formulas read, that has this column."""
    return next((name for name, t in TABLES.items() if name not in NOT_BY_SECURITY and column in t.columns), None)


class ScaledName(NamedTuple):
    """A header without its words for a unit, and the factor that those words stand for."""

    name: str
    scale: float


def split_unit(column: str) -> ScaledName:
    """market_cap_usd_m is market_cap in units of a million."""
    words, scale = column.split("_"), 1.0
    while len(words) > 1 and words[-1] in _UNIT_WORDS:
        scale *= _UNIT_WORDS[words.pop()]
    return ScaledName("_".join(words), scale)


def currency_in(header: str) -> str | None:
    """`Price (GBp)` is in pence, and `market_cap_usd_m` in dollars."""
    found = [word for word in re.findall("[A-Za-z]+", header) if word.lower() in _CURRENCIES.split()]
    if not found:
        return None
    code: str = found[0]
    return code if code in MINOR_UNITS else code.upper()


def standard_values(table: str, column: str, cells: pl.Series) -> pl.Series:
    """Codes as the engine writes them: "United States" is US, and "Stock Split" is split."""
    if (table, column) == ("overrides", "action"):
        return cells.str.to_lowercase()
    if column == "currency":
        return pl.select(pl.when(cells.is_in(list(MINOR_UNITS))).then(cells).otherwise(cells.str.to_uppercase()))[:, 0]
    if column not in _CODED or table not in TABLES:
        return cells
    values = cells.drop_nulls().unique().to_list()
    if not values:
        return cells
    spellings = _spellings("country" if column == "incorporation" else column)
    if column == "security_type":
        return cells.replace({value: spellings.get(squashed(value), snake_case(value) or None) for value in values})
    if column in ("country", "incorporation"):
        spellings = spellings | {value.casefold(): value.upper() for value in values if _is_code(value, spellings)}
    return cells.replace({value: spellings.get(squashed(value), None if value == "-" else value) for value in values})


def _is_code(value: str, spellings: Mapping[str, str]) -> bool:
    return bool(re.fullmatch("[A-Za-z]{2}", value)) and value.casefold() not in spellings


@cache
def _spellings(column: str) -> dict[str, str]:
    found: dict[str, str] = dict(_synonyms()["values"][column])
    if column == "type":
        found |= {name: name for name in ACTION_TYPES}
    if column == "country":
        from holidays.registry import COUNTRIES

        found |= {name: names[1] for names in COUNTRIES.values() for name in names}
    return {squashed(name): code for name, code in found.items()}

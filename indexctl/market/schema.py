"""The standard tables of a data folder: their columns, types and keys."""

from collections.abc import Collection, Mapping
from datetime import date
from typing import Literal, NamedTuple

Kind = Literal["text", "number", "date", "condition"]


class Table(NamedTuple):
    """The columns that a table of market data may have, and those that it must."""

    columns: Mapping[str, Kind]
    required: tuple[str, ...]
    key: tuple[str, ...]  # those of these columns that a table has identify a row


def _all(kind: Kind, names: str) -> dict[str, Kind]:
    return dict.fromkeys(names.split(), kind)


ALWAYS = date(1800, 1, 1)  # the date of a row in a table without dates
ADJUSTED_TO = "split_adjusted_to"  # marks a close or an amount that already reflects the splits up to that date
VOLUME_ADJUSTED_TO = "volume_adjusted_to"  # the same for a volume; where it is empty, the volume is like its close

_DATED: dict[str, Kind] = {"date": "date", "id": "text"}

STATEMENT_ITEMS = (
    "net_income revenue revenue_year_ago gross_profit operating_cash_flow buybacks book_value total_assets"
)
AMOUNTS = frozenset({"market_cap", *STATEMENT_ITEMS.split()})  # in the currency that a security has on the row's date
MONEY = AMOUNTS | {"close", "amount"}
FALSE_IF_EMPTY = ("pending_deal", "in_bankruptcy")

TABLES: Mapping[str, Table] = {
    "prices": Table(
        {**_DATED, "close": "number", "volume": "number", ADJUSTED_TO: "date", VOLUME_ADJUSTED_TO: "date"},
        required=("date", "id", "close"),
        key=("date", "id"),
    ),
    "securities": Table(
        _DATED
        | _all("text", "ticker name issuer security_type exchange country incorporation currency sector")
        | _all("condition", "pending_deal in_bankruptcy"),
        required=("id",),
        key=("date", "id"),
    ),
    "shares": Table(_DATED | _all("number", "shares_outstanding market_cap"), required=("id",), key=("date", "id")),
    "fundamentals": Table(
        {**_DATED, "period_end": "date", **_all("number", STATEMENT_ITEMS)},
        required=("id",),
        key=("date", "id", "period_end"),
    ),
    "actions": Table(
        {**_DATED, "type": "text", "amount": "number", "ratio": "number", "other_id": "text", ADJUSTED_TO: "date"},
        required=("date", "id", "type"),
        key=("date", "id", "type", "other_id"),
    ),
    "memberships": Table(
        {**_DATED, "index": "text", "weight": "number"}, required=("index", "id"), key=("date", "index", "id")
    ),
    "fx": Table(
        {"date": "date", "currency": "text", "usd_per_unit": "number"},
        required=("currency", "usd_per_unit"),
        key=("date", "currency"),
    ),
    "withholding": Table(
        {"date": "date", "country": "text", "rate": "number"}, required=("country", "rate"), key=("date", "country")
    ),
    "overrides": Table(
        {**_DATED, "index": "text", "action": "text", "value": "number", "reason": "text"},
        required=("date", "index", "id", "action", "reason"),
        key=("date", "index", "id", "action"),
    ),
}

# Index levels, and rates as fractions a year. A table of this name with other columns is the user's own.
SERIES = "series"
SERIES_TABLE = Table(
    {"date": "date", "name": "text", "value": "number"}, required=("date", "name", "value"), key=("date", "name")
)

# The factor covariances of a user's risk model. Such a table is known by its columns, and may have any name.
COVARIANCES_TABLE = Table(
    {"date": "date", "factor": "text", "other_factor": "text", "covariance": "number"},
    required=("date", "factor", "other_factor", "covariance"),
    key=("date", "factor", "other_factor"),
)

_ANY_OTHER = Table(_DATED, required=("id",), key=("date", "id"))

LEVEL_SERIES = ("price_return", "total_return", "net_return")
OVERRIDE_ACTIONS = ("exclude", "include", "remove", "price")

# Tables whose rows are events or lists, so that formulas cannot name their columns.
NOT_BY_SECURITY = frozenset({"actions", "memberships", "fx", "withholding", "overrides"})


def table_schema(name: str, columns: Collection[str] = ()) -> Table:
    """`columns` are those that the table has, which tell `series` and factor covariances from a table by security."""
    if name == SERIES and "id" not in columns and all(column in columns for column in SERIES_TABLE.columns):
        return SERIES_TABLE
    if name not in TABLES and "id" not in columns and all(column in columns for column in COVARIANCES_TABLE.columns):
        return COVARIANCES_TABLE
    return TABLES.get(name, _ANY_OTHER)


# The longest gap in a security's closes that a measure looks across.
GAP_MONTHS = 12


def months_for_days(days: int) -> int:
    """How far back a security's own last `days` rows are looked for."""
    return -(-days // 20) + GAP_MONTHS


def market_cap_source(catalog: Mapping[str, Mapping[str, Kind]]) -> tuple[str, str] | None:
    """The table and column that market caps come from: a stated `market_cap`, or else share counts."""
    tables = sorted(catalog, key=lambda table: (table != "prices", table != "shares", table))
    sources = [(table, column) for column in ("market_cap", "shares_outstanding") for table in tables]
    return next(((table, column) for table, column in sources if column in catalog[table]), None)


# Optional in `shares`. They are not in TABLES, so that a user's column of either name keeps its own type and table.
FLOAT_COLUMNS = ("class_shares", "free_float")


def float_columns(catalog: Mapping[str, Mapping[str, Kind]]) -> list[tuple[str, str]]:
    """The table and name of each column that float shares are made of, as far as the data have them."""
    kinds = catalog.get("shares", {})
    return [("shares", column) for column in ("shares_outstanding", *FLOAT_COLUMNS) if kinds.get(column) == "number"]

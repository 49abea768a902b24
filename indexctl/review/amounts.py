"""Columns of money and of figures per share, brought to a security's currency and shares on the reference date."""

import re

import numpy as np

from indexctl.market.arrays import Floats, Mask
from indexctl.market.schema import AMOUNTS, table_schema
from indexctl.market.snapshot import Snapshot
from indexctl.methodology.nodes import MARKET_CAP, Column
from indexctl.methodology.rules import Rules
from indexctl.words import listed

_PER_SHARE_NAME = re.compile(
    r"(?:^|_)(?:eps(?:pxq?|fxq?|dil|diluted|usd)?|dps|t?bvps|sps|f?cfps|navps|per_?share|price_target|target_price)"
    r"(?:\d|_|$)"
)
_RATIO_NAME = re.compile(
    r"(?:^|_)(?:growth|change|chg|surprises?|revisions?|yield|rank|rating|score|percent|pct|ratio|margin|count|cagr|to)"
    r"(?:\d|_|$)"
)


def is_per_share(rules: Rules, column: Column) -> bool:
    declared = rules.spec.inputs.get(column.name)
    return declared is not None and declared.per_share is True


def _stated_as_money(rules: Rules, column: Column) -> bool | None:
    """Whether a column is money, by the schema or by its declaration; nothing if neither says."""
    declared = rules.spec.inputs.get(column.name)
    if declared and declared.money is not None:
        return declared.money
    return True if column.name in AMOUNTS or is_per_share(rules, column) else None


def _converts_itself(rules: Rules) -> bool:
    """Rules that read the statements' currency may do their own conversion, which must not be done twice."""
    return ("fundamentals", "currency") in rules.columns


def restatement(rules: Rules, snapshot: Snapshot, column: Column, needed: Mask) -> Floats | None:
    """What a column's values must be multiplied by, if anything. Raises if a needed security lacks a rate."""
    factors = []
    if is_per_share(rules, column):
        factors.append(1 / snapshot.splits_after(snapshot.row_days(column.table)))
    if _stated_as_money(rules, column):
        if column.name not in AMOUNTS:  # the snapshot has done this for those
            factors.append(1 / snapshot.currency_changes_after(snapshot.row_days(column.table)))
        if snapshot.states_currency(column.table) and not _converts_itself(rules):
            snapshot.require_statement_rates(needed & ~np.isnan(snapshot.column(*column)))
            factors.append(snapshot.statement_rates.rate)
    if not factors:
        return None
    product: Floats = np.prod(factors, axis=0)
    return product


def amount_warnings(rules: Rules, snapshot: Snapshot, selected: Mask) -> list[str]:
    catalog = snapshot.market.folder.catalog
    numbers = [Column(t, name) for t, name in sorted(rules.columns) if catalog.get(t, {}).get(name) == "number"]
    return [
        *_split_since(rules, snapshot, numbers),
        *_unconverted_statements(rules, snapshot, numbers),
        *_unconverted_actions(snapshot, selected),
    ]


def _named(snapshot: Snapshot, securities: Mask) -> str:
    return listed(snapshot.column("securities", "ticker")[securities].tolist(), 5)


def _split_since(rules: Rules, snapshot: Snapshot, numbers: list[Column]) -> list[str]:
    """Only of a column that is named like a figure per share, and only where a split has outdated a value."""
    warnings = []
    for table, name in numbers:
        declared = rules.spec.inputs.get(name)
        if declared and declared.per_share is not None:
            continue
        if not _PER_SHARE_NAME.search(name) or _RATIO_NAME.search(name):
            continue
        outdated = (snapshot.splits_after(snapshot.row_days(table)) != 1) & ~np.isnan(snapshot.column(table, name))
        if outdated.any():
            warnings.append(
                f"'{name}' looks like a figure per share, and that of {_named(snapshot, outdated)} dates from before a "
                f"split. To have it adjusted, set per_share = true under [inputs.{name}]; false silences this."
            )
    return warnings


def _unconverted_statements(rules: Rules, snapshot: Snapshot, numbers: list[Column]) -> list[str]:
    read = [column for column in numbers if snapshot.states_currency(column.table)]
    if MARKET_CAP in rules.reads and snapshot.market_cap_source == ("fundamentals", "market_cap"):
        read.append(Column("fundamentals", "market_cap"))
    if not read or not snapshot.states_currency("fundamentals"):
        return []
    rates, warnings = snapshot.statement_rates, []
    if rates.unclear.any():
        currencies = listed(sorted(set(rates.stated[rates.unclear])))
        warnings.append(
            f"The statements of {_named(snapshot, rates.unclear)} are in {currencies}, and are taken as they stand. "
            "To have them converted, give currency codes in `fundamentals` and in `securities`."
        )
    foreign = rates.rate != 1
    if not foreign.any():
        return warnings
    start = f"The statements of {_named(snapshot, foreign)} are not in the currency of their quotes"
    if _converts_itself(rules):
        return [*warnings, f"{start}. The rules read `fundamentals.currency`, so converting them is left to the rules."]
    standard = table_schema("fundamentals").columns
    if unsure := [c.name for c in read if c.name not in standard and _stated_as_money(rules, c) is None]:
        warnings.append(
            f"{start}, and nothing converts {listed(unsure)}. Under [inputs.{unsure[0]}], set money = true to have it "
            "converted, or false if it is no amount."
        )
    return warnings


def _unconverted_actions(snapshot: Snapshot, selected: Mask) -> list[str]:
    """An action's amount is converted only from a currency code, and only into one that `securities` states."""
    unclear = snapshot.market.actions.unclear_currencies(snapshot.window(1)[0], snapshot.day)
    found = {
        int(snapshot.places[security]): currency
        for security, currency in unclear
        if currency != snapshot.currency and snapshot.places[security] >= 0 and selected[snapshot.places[security]]
    }
    if not found:
        return []
    securities = np.isin(np.arange(snapshot.size), list(found))
    return [
        f"Actions of {_named(snapshot, securities)} are in {listed(sorted(set(found.values())))}, and are taken as "
        "they stand. To have them converted, give currency codes in `actions` and in `securities`."
    ]

"""What a methodology needs of a data folder, and the error that names all that is lacking."""

from collections.abc import Iterator, Mapping, Sequence
from datetime import date
from typing import NamedTuple, Protocol

from indexctl.errors import DataError
from indexctl.market.schema import TABLES, market_cap_source
from indexctl.methodology.nodes import FLOAT_MARKET_CAP, FLOAT_SHARES, MARKET_CAP, Read
from indexctl.methodology.rules import Rules
from indexctl.methodology.scope import Catalog
from indexctl.words import listed


class Data(Protocol):
    """What a methodology needs to know of a data folder."""

    location: str

    @property
    def catalog(self) -> Catalog: ...

    @property
    def series_names(self) -> list[str]: ...

    def list_changes(self) -> Mapping[str, tuple[date, ...]]: ...

    @property
    def list_names(self) -> Sequence[str]: ...

    def where(self, table: str) -> str: ...


class _Lack(NamedTuple):
    description: str
    has_proxy: bool = False


def require_inputs(versions: Sequence[Rules], followed: set[str], data: Data, for_reviews: bool) -> None:
    """Raise, naming everything that the rules need and the data lack."""
    lacks: list[_Lack] = []
    lists = dict.fromkeys(sorted(followed), False)  # each name, and whether it has a proxy
    for rules in versions:
        lacks += _lacking_columns(rules, rules.reads if for_reviews else _read_between_reviews(rules), data)
        if for_reviews:
            lacks += _lacking_series(rules, data)
        for name, link in rules.parents.items():
            if link.methodology is None and (for_reviews or name == rules.spec.maintenance.follows):
                lists[name] = name in rules.spec.parents and bool(rules.spec.parents[name].proxy)
    for name, has_proxy in lists.items():
        if name not in data.list_names:
            description = f"the list '{name}' in {data.where('memberships')}"
            if others := listed(data.list_names):
                description += f" (which has {others})"
            lacks.append(_Lack(description, has_proxy))
    if not lacks:
        return
    remedy = f"Add what is missing with: indexctl import FILE --table NAME --data {data.location}"
    if any(lack.has_proxy for lack in lacks):
        remedy += "\nOr pass --proxies to use the methodology's open stand-ins for its licensed inputs."
    lines = "".join(dict.fromkeys(f"\n  - {lack.description}" for lack in lacks))
    raise DataError(f"{versions[0].index} needs data that {data.location} lacks:{lines}\n{remedy}")


def _read_between_reviews(rules: Rules) -> frozenset[Read]:
    condition = rules.spec.calculation.remove_when
    return rules.evening_reads | (frozenset() if condition is None else rules.formula(condition).reads)


def _lacking_series(rules: Rules, data: Data) -> Iterator[_Lack]:
    for name in sorted({*rules.names_read("series"), *rules.names_read("levels")}):
        is_calculated = name in rules.parents_with_levels and Read("series", name) not in rules.reads
        if not is_calculated and name not in data.series_names:
            description = f"the series '{name}' in {data.where('series')}"
            if others := listed(data.series_names):
                description += f" (which has {others})"
            yield _Lack(description)


def _lacking_columns(rules: Rules, reads: frozenset[Read], data: Data) -> Iterator[_Lack]:
    for name in sorted(read.name for read in reads if read.kind == "absent"):
        if declared := rules.spec.inputs.get(name):
            about = f" ({declared.about})" if declared.about else ""
            yield _Lack(f"the column '{name}'{about}", bool(declared.proxy))
            continue
        # Only a rule for between reviews can lack an undeclared column of the user's, most likely of `securities`.
        table = next((table for table, schema in TABLES.items() if name in schema.columns), "securities")
        absent = "" if table in data.catalog else ", a table that is missing"
        yield _Lack(f"the column '{name}' of {data.where(table)}{absent}")
    has_class_shares = "class_shares" in data.catalog.get("shares", {})
    has_counts = has_class_shares or any("shares_outstanding" in columns for columns in data.catalog.values())
    if FLOAT_SHARES in reads and not has_counts:
        yield _Lack(f"the column 'class_shares' (or 'shares_outstanding') of {data.where('shares')}")
    needs_market_cap = MARKET_CAP in reads or (FLOAT_MARKET_CAP in reads and not has_class_shares)
    if needs_market_cap and market_cap_source(data.catalog) is None:
        yield _Lack(f"the column 'shares_outstanding' (or 'market_cap') of {data.where('shares')}")

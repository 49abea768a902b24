"""The tables `[derived.NAME]`: their keys, their checks and their description."""

import re
from collections.abc import Iterator, Mapping
from typing import Annotated

from pydantic import Field

from indexctl.market.schema import LEVEL_SERIES
from indexctl.methodology.keys import Section
from indexctl.methodology.source import KeyPath
from indexctl.words import listed, number, percent, plural, suggest

_NAME = re.compile(r"\w[\w .%+-]*")  # it heads a column, so a spreadsheet must not take it for a formula
_TAKEN = ("date", "divisor", *LEVEL_SERIES)
_WITH_CURRENCY = {"of", "currency", "base_level"}


class VolatilityTarget(Section):
    target: float = Field(gt=0, le=1, description="A year's volatility, as a fraction.")
    max_leverage: float = Field(default=1.5, gt=0, allow_inf_nan=False)
    decays: list[Annotated[float, Field(gt=0, lt=1)]] = Field(
        default=[0.94, 0.97], min_length=1, description="Each keeps a variance, and the largest counts."
    )
    lag: int = Field(default=2, ge=0, le=260, description="Trading days from a variance to its trade.")


class Derived(Section):
    of: str = Field(default="total_return", description="One of the three levels, or another derived series.")
    base_level: float | None = Field(default=None, gt=0, allow_inf_nan=False, description="By default, the index's.")
    currency: str | None = Field(default=None, pattern="^[A-Z]{3}$", description="The same series in this currency.")
    leverage: float = Field(default=1.0, allow_inf_nan=False, description="Negative for an inverse index.")
    volatility: VolatilityTarget | None = Field(default=None, description="Instead of `leverage`: aim at a volatility.")
    rate: str | None = Field(default=None, description="The name in `series` of a year's interest, as a fraction.")
    rate_lag: int = Field(default=1, ge=0, le=260, description="The rate is that of so many trading days before.")
    excess: bool = Field(default=False, description="true: the whole exposure is borrowed at the rate.")
    fee: float = Field(default=0.0, ge=0, lt=1, description="A year's decrement or borrowing cost, as a fraction.")
    fee_points: float = Field(default=0.0, ge=0, allow_inf_nan=False, description="A year's decrement, in points.")
    day_count: int = Field(default=360, ge=1, le=366, description="The days in a year of interest and fees.")


def lineage(name: str, derived: Mapping[str, Derived]) -> list[str]:
    """A series, the one that it is of, and so on to one of the index's levels. A circle ends at its first repeat."""
    names = [name]
    while names[-1] in derived and names[-1] not in names[:-1]:
        names.append(derived[names[-1]].of)
    return names


def derived_problems(derived: Mapping[str, Derived]) -> Iterator[tuple[KeyPath, str]]:
    for name, series in derived.items():
        key, stated, known = ("derived", name), series.model_fields_set, [*LEVEL_SERIES, *derived]
        if name in _TAKEN or not _NAME.fullmatch(name):
            yield key, f"'{name}' cannot name a series. Use letters, digits, - and _, and none of {listed(_TAKEN)}."
        elif series.of not in known:
            hint = suggest(series.of, known) or f"Use one of {listed(known, 20, 'or')}."
            yield (*key, "of"), f"there is no series '{series.of}'. {hint}"
        elif name in (chain := lineage(name, derived))[1:]:
            yield (*key, "of"), f"it goes round in a circle: {' → '.join(chain)}. Start from one of the index's levels."
        if series.currency and (others := sorted(stated - _WITH_CURRENCY)):
            yield (
                (*key, "currency"),
                f'it cannot stand with {listed(others)}. Put those in a second series, with of = "{name}".',
            )
        elif series.volatility and "leverage" in stated:
            yield (*key, "leverage"), "a volatility target sets the leverage. Remove one of the two."


def describe_derived(derived: Mapping[str, Derived]) -> Iterator[str]:
    for name, series in derived.items():
        parts = [series.of]
        if series.currency:
            parts.append(f"in {series.currency}")
        if aim := series.volatility:
            parts.append(f"at a volatility of {percent(aim.target)}, with leverage of at most {aim.max_leverage:g}")
        if series.leverage != 1:
            parts.append(f"with a daily leverage of {series.leverage:g}")
        if series.rate:
            funding = "in excess of" if series.excess else "with cash and borrowing at"
            parts.append(f"{funding} {series.rate} of {plural(series.rate_lag, 'trading day')} before")
        if series.fee:
            parts.append(f"less {percent(series.fee)} a year")
        if series.fee_points:
            parts.append(f"less {number(series.fee_points, 6)} points a year")
        if series.rate or series.fee or series.fee_points:
            parts.append(f"on a year of {series.day_count} days")
        if series.base_level:
            parts.append(f"from {series.base_level:,g}")
        yield f"{name}: {', '.join(parts)}"

"""Every type of corporate action, in one table: what its row must state, and what it does to a holding."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Literal

Term = Literal["amount", "ratio"]


@dataclass(frozen=True)
class Adjustment:
    """The security stays, and its previous close is adjusted.

    `adjusted_close` takes that close, the amount and the ratio. `setting` is the key under [calculation] that says
    what becomes of the index shares. `redenominates` is true if it changes what one share is, so that earlier amounts
    per share are divided by the ratio.
    """

    adjusted_close: Callable[[float, float, float], float]
    setting: Literal["split", "special_dividend", "rights", "spinoff"]
    needs: tuple[Term, ...]
    redenominates: bool = False


@dataclass(frozen=True)
class Merger:
    """The security leaves at its last close, and `other_id` may gain `ratio` shares for each."""

    needs: tuple[Term, ...] = ()


@dataclass(frozen=True)
class Exit:
    """The security leaves at `amount`, or else at its last close."""

    needs: tuple[Term, ...] = ()


@dataclass(frozen=True)
class Dividend:
    """Cash that the total return reinvests."""

    needs: tuple[Term, ...] = ("amount",)


@dataclass(frozen=True)
class CurrencyChange:
    """The security is quoted in another currency, of which a unit is worth `ratio` of the old."""


ActionType = Adjustment | Merger | Exit | Dividend


def _after_split(close: float, amount: float, ratio: float) -> float:
    return close / ratio


def _after_distribution(close: float, amount: float, ratio: float) -> float:
    return close - amount


def _after_rights(close: float, amount: float, ratio: float) -> float:
    """Rights priced at or above the close are worth nothing."""
    if amount < close:
        return (close + ratio * amount) / (1 + ratio)
    return close


# The types that the table `actions` may hold, in the order in which they apply on one date.
ACTION_TYPES: Mapping[str, ActionType] = {
    "split": Adjustment(_after_split, setting="split", needs=("ratio",), redenominates=True),
    "spinoff": Adjustment(_after_distribution, setting="spinoff", needs=("amount",)),
    "special_dividend": Adjustment(_after_distribution, setting="special_dividend", needs=("amount",)),
    "rights": Adjustment(_after_rights, setting="rights", needs=("amount", "ratio")),
    "merger": Merger(),
    "delisting": Exit(),
    "bankruptcy": Exit(),
    "dividend": Dividend(),
}

CURRENCY_CHANGE, COMMITTEE_REMOVAL, INELIGIBLE = "currency_change", "committee_removal", "ineligible"

# All that can happen to a holding before an open. The first three come from `securities` and `overrides`.
EVENT_TYPES: Mapping[str, ActionType | CurrencyChange] = {
    CURRENCY_CHANGE: CurrencyChange(),
    COMMITTEE_REMOVAL: Exit(),
    INELIGIBLE: Exit(),
    **ACTION_TYPES,
}

EXITS = tuple(name for name, kind in ACTION_TYPES.items() if isinstance(kind, Merger | Exit))
DIVIDENDS = tuple(name for name, kind in ACTION_TYPES.items() if isinstance(kind, Dividend))
PAYOUTS = (*DIVIDENDS, "special_dividend")
ADJUSTING = tuple(name for name, kind in EVENT_TYPES.items() if isinstance(kind, Adjustment | CurrencyChange))
SPLITS = tuple(name for name, kind in ACTION_TYPES.items() if isinstance(kind, Adjustment) and kind.redenominates)


def types_that_need(term: Term) -> list[str]:
    return [name for name, kind in ACTION_TYPES.items() if term in kind.needs]

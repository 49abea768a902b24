"""A sign of bad data on one of an index's days, and what follows from it."""

from collections.abc import Mapping
from datetime import date
from typing import Literal, NamedTuple

Setting = Literal["hold", "alert", "warning", "off"]
SignName = Literal[
    "change_of_unit",
    "missing_split",
    "action_mismatch",
    "absurd_dividend",
    "absurd_rate",
    "repeated_file",
    "possible_split",
    "large_move",
    "large_rate_move",
]

# What each sign does, unless `signs` under [guards] says otherwise.
DEFAULT_SETTINGS: Mapping[SignName, Setting] = {
    "change_of_unit": "hold",
    "missing_split": "hold",
    "action_mismatch": "hold",
    "absurd_dividend": "hold",
    "absurd_rate": "hold",
    "repeated_file": "hold",
    "possible_split": "warning",
    "large_move": "warning",
    "large_rate_move": "warning",
}


class Limits(NamedTuple):
    """The thresholds that [guards] can change, each a fraction."""

    max_move: float = 0.3
    max_dividend: float = 0.1
    max_rate_move: float = 0.1


class SignFinding(NamedTuple):
    """What a sign has seen, before an index's settings say what follows from it."""

    name: SignName
    message: str


class Sign(NamedTuple):
    """`message` names the security, the figures and the remedy.

    A "hold" keeps the day from being published until someone accepts it. An "alert" is a warning that --quiet prints
    too, and holds the day under --strict.
    """

    day: date
    severity: Literal["hold", "alert", "warning"]
    message: str

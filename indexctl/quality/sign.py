"""A sign of bad data on one of an index's days, and what follows from it."""

from datetime import date
from typing import Literal, NamedTuple


class Sign(NamedTuple):
    """`message` names the security, the figures and the remedy.

    A "hold" keeps the day from being published until someone accepts it. An "alert" is a warning that --quiet prints
    too, and holds the day under --strict.
    """

    day: date
    severity: Literal["hold", "alert", "warning"]
    message: str

"""What a snapshot takes from a methodology."""

from typing import NamedTuple

from indexctl.market.calendar import Calendar


class Conventions(NamedTuple):
    """The settings of a methodology that decide what a snapshot holds."""

    calendar: Calendar
    currency: str
    close_within_days: int
    fundamentals_within_months: int

"""Trading calendars.

Sessions come from the table of exchanges. The `holidays` library, which is slow to import, supplies the years and the
markets that the table lacks, and the names of holidays.
"""

from dataclasses import dataclass
from datetime import date, datetime, time, timedelta
from functools import cache
from typing import TYPE_CHECKING

from indexctl.errors import UsageError
from indexctl.market.exchanges import Exchange, exchange_codes, find_exchange

if TYPE_CHECKING:
    from holidays import HolidayBase

WEEKDAYS = "weekdays"
ONE_DAY = timedelta(days=1)

_WEEKDAY_YEARS = range(1900, 2201)
_SATURDAY = 5
_HALF_THE_WEEKS = 26
# A calendar of no exchange ends its day with New York, the last of the large markets.
_LAST_ZONE, _LAST_CLOSE = "America/New_York", time(16)
# As a calendar, OSE is Osaka, as in `holidays`, and not Oslo. ENX is Euronext as a whole.
_MEANT = {"OSE": "XTKS", "ENX": "XPAR"}


@dataclass(frozen=True)
class Calendar:
    """An exchange's trading days, or Monday to Friday, with the closures and sessions that a methodology adds."""

    name: str
    closures: frozenset[date] = frozenset()
    extra_sessions: frozenset[date] = frozenset()

    def is_open(self, day: date) -> bool:
        return (day in _open_days(self.name, day.year) or day in self.extra_sessions) and day not in self.closures

    def roll_back(self, day: date) -> date:
        while not self.is_open(day):
            day -= ONE_DAY
        return day

    def roll_forward(self, day: date) -> date:
        while not self.is_open(day):
            day += ONE_DAY
        return day

    def shift(self, day: date, count: int) -> date:
        """The trading day that is `count` trading days after `day`, or before it if negative."""
        for _ in range(abs(count)):
            day = self.roll_forward(day + ONE_DAY) if count > 0 else self.roll_back(day - ONE_DAY)
        return day

    def between(self, first: date, last: date) -> list[date]:
        """The trading days from `first` to `last`, both included."""
        sessions = self.extra_sessions.union(
            *(_open_days(self.name, year) for year in range(first.year, last.year + 1))
        )
        return sorted(day for day in sessions - self.closures if first <= day <= last)

    def is_month_end(self, day: date) -> bool:
        return self.shift(day, 1).month != day.month

    def last_closed(self, now: datetime) -> date:
        """The latest trading day whose close has passed."""
        from zoneinfo import ZoneInfo

        exchange = _exchange(self.name)
        zone, closing = (exchange.zone, exchange.close) if exchange else (_LAST_ZONE, _LAST_CLOSE)
        local = now.astimezone(ZoneInfo(zone))
        return self.roll_back(local.date() if local.time() >= closing else local.date() - ONE_DAY)

    def why_closed(self, day: date) -> str:
        if day in self.closures:
            return "a closure named in the methodology"
        open_weeks = sum(each.weekday() == day.weekday() for each in _open_days(self.name, day.year))
        if open_weeks < _HALF_THE_WEEKS:  # not every exchange rests on Saturday and Sunday
            return f"a {day:%A}"
        holidays = _holidays(self.name, day.year)
        return "an exchange holiday" if holidays is None else holidays.get(day, "an exchange holiday")


def is_calendar(name: str) -> bool:
    return name == WEEKDAYS or name in exchange_codes() or name in _holiday_codes()


def calendar_names() -> list[str]:
    return [WEEKDAYS, *sorted({*exchange_codes(), *_holiday_codes()})]


def month_start(day: date, months_later: int = 0) -> date:
    year, month = divmod(day.year * 12 + day.month - 1 + months_later, 12)
    return date(year, month + 1, 1)


def month_end(day: date, months_later: int = 0) -> date:
    return month_start(day, months_later + 1) - ONE_DAY


def add_months(day: date, months: int) -> date:
    """The same day of another month, or that month's last day if it is shorter."""
    last = month_end(day, months)
    return last.replace(day=min(day.day, last.day))


def window_start(calendar: Calendar, day: date, months: int) -> date:
    """The first day of the window of so many months that ends on `day`."""
    if calendar.is_month_end(day):
        return month_start(day, 1 - months)
    return add_months(day, -months) + ONE_DAY


@cache
def _holiday_codes() -> dict[str, str]:
    """Each code that `holidays` knows, with the main code of its market."""
    from holidays.registry import FINANCIAL

    return {code: main for _, main, *others in FINANCIAL.values() for code in (main, *others)}


@cache
def _exchange(name: str) -> Exchange | None:
    if name == WEEKDAYS:
        return None
    return find_exchange(_MEANT.get(name, name)) or find_exchange(_holiday_codes().get(name, name))


@cache
def _holidays(name: str, year: int) -> "HolidayBase | None":
    """A year's holidays, if the library has the market under this code or another."""
    import holidays

    if name in _holiday_codes():
        return holidays.financial_holidays(name, years=year)
    exchange = _exchange(name)
    for code in _holiday_codes():
        if exchange is not None and (other := _exchange(code)) is not None and other.code == exchange.code:
            return holidays.financial_holidays(code, years=year)
    return None


@cache
def _open_days(name: str, year: int) -> frozenset[date]:
    days = map(date.fromordinal, range(date(year, 1, 1).toordinal(), date(year, 12, 31).toordinal() + 1))
    covered = []
    if name == WEEKDAYS:
        if year in _WEEKDAY_YEARS:
            return frozenset(day for day in days if day.weekday() < _SATURDAY)
        covered += [_WEEKDAY_YEARS[0], _WEEKDAY_YEARS[-1]]
    if exchange := _exchange(name):
        if exchange.first.year <= year <= exchange.last.year:
            return frozenset(day for day in days if exchange.covers(day) and exchange.is_open(day))
        covered += [exchange.first.year, exchange.last.year]
    if (holidays := _holidays(name, year)) is not None:
        # Outside its years the library lists no holidays, which would silently open the exchange.
        if holidays.start_year <= year <= holidays.end_year:
            closed = set(holidays)
            return frozenset(day for day in days if day.weekday() not in holidays.weekend and day not in closed)
        covered += [holidays.start_year, holidays.end_year]
    if not covered:
        raise UsageError(f'There is no calendar {name}. Use an exchange\'s code, such as XNYS, or "{WEEKDAYS}".')
    raise UsageError(
        f"The calendar {name} covers {min(covered)} to {max(covered)}, not {year}. "
        f'Use dates in that range, or calendar = "{WEEKDAYS}" with a list of closures.'
    )

"""Trading calendars."""

from dataclasses import dataclass
from datetime import date, datetime, time, timedelta
from functools import cache
from typing import NamedTuple

from indexctl.errors import UsageError

WEEKDAYS = "weekdays"
ONE_DAY = timedelta(days=1)

# When a day's trading ends. Any other calendar's day ends with New York's, the last of the large markets.
_CLOSES = {
    "XLON": ("Europe/London", time(16, 30)),
    **dict.fromkeys(("XETR", "XFRA", "XPAR", "XAMS", "XMIL", "XMAD", "XSWX"), ("Europe/Berlin", time(17, 30))),
    "XJPX": ("Asia/Tokyo", time(15, 30)),
    "XKRX": ("Asia/Seoul", time(15, 30)),
    **dict.fromkeys(("XHKG", "XSHG", "XSHE", "XTAI"), ("Asia/Hong_Kong", time(16))),
    **dict.fromkeys(("XBOM", "XNSE"), ("Asia/Kolkata", time(15, 30))),
    "XASX": ("Australia/Sydney", time(16)),
}


@dataclass(frozen=True)
class Calendar:
    """An exchange's trading days, or Monday to Friday, less any closures that a methodology adds."""

    name: str
    closures: frozenset[date] = frozenset()

    def is_open(self, day: date) -> bool:
        return day in _open_days(self.name, day.year) and day not in self.closures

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
        years = range(first.year, last.year + 1)
        return sorted(d for year in years for d in _open_days(self.name, year) - self.closures if first <= d <= last)

    def is_month_end(self, day: date) -> bool:
        return self.shift(day, 1).month != day.month

    def last_closed(self, now: datetime) -> date:
        """The latest trading day whose close has passed."""
        from zoneinfo import ZoneInfo

        zone, closing = _CLOSES.get(self.name, ("America/New_York", time(16)))
        local = now.astimezone(ZoneInfo(zone))
        return self.roll_back(local.date() if local.time() >= closing else local.date() - ONE_DAY)

    def why_closed(self, day: date) -> str:
        if day in self.closures:
            return "a closure named in the methodology"
        return _holidays(self.name, day.year).names.get(day) or f"a {day:%A}"


def calendar_names() -> list[str]:
    from holidays.registry import FINANCIAL

    return [WEEKDAYS, *sorted(code for codes in FINANCIAL.values() for code in codes[1:])]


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


class _Holidays(NamedTuple):
    names: dict[date, str]
    weekend: frozenset[int]  # days of the week, with Monday as 0


@cache
def _holidays(name: str, year: int) -> _Holidays:
    if name == WEEKDAYS:
        first, last, closed, weekend = 1900, 2200, {}, {5, 6}
    else:
        import holidays

        exchange = holidays.financial_holidays(name, years=year)
        first, last, closed, weekend = exchange.start_year, exchange.end_year, dict(exchange), exchange.weekend
    # Outside its years the library lists no holidays, which would silently open the exchange.
    if not first <= year <= last:
        raise UsageError(
            f"The calendar {name} covers {first} to {last}, not {year}. "
            f'Use dates in that range, or calendar = "{WEEKDAYS}" with a list of closures.'
        )
    return _Holidays(closed, frozenset(weekend))


@cache
def _open_days(name: str, year: int) -> frozenset[date]:
    closed, weekend = _holidays(name, year)
    days = map(date.fromordinal, range(date(year, 1, 1).toordinal(), date(year + 1, 1, 1).toordinal()))
    return frozenset(day for day in days if day.weekday() not in weekend and day not in closed)

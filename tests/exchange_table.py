"""Prints indexctl/market/exchanges.json from exchange_calendars, which is too slow to import on every run."""

import json
from datetime import date, timedelta

import exchange_calendars

FIRST, LAST = date(2000, 1, 1), date(2035, 12, 31)


def entry(code, first=FIRST, last=LAST):
    """An exchange's zone, closing time and range, and by year the days that depart from Monday to Friday."""
    kind = exchange_calendars.calendar_utils._default_calendar_factories[code]
    first = max(first, kind.bound_min().date()) if kind.bound_min() else first
    last = min(last, kind.bound_max().date()) if kind.bound_max() else last
    calendar = kind(start=str(first), end=str(last))
    sessions = set(calendar.sessions.date)
    exceptions = {}
    for day in (first + timedelta(at) for at in range((last - first).days + 1)):
        if (day in sessions) != (day.weekday() < 5):
            exceptions.setdefault(str(day.year), []).append(f"{day:%m-%d}")
    _, closing = calendar.close_times[-1]
    return {
        "zone": str(calendar.tz),
        "close": f"{closing:%H:%M}",
        "first": str(first),
        "last": str(last),
        "exceptions": {year: " ".join(days) for year, days in exceptions.items()},
    }


def codes():
    """Every calendar but those of no exchange, such as 24/7."""
    return [code for code in exchange_calendars.get_calendar_names(False) if code.isalpha()]


if __name__ == "__main__":
    table = {
        "source": f"exchange_calendars {exchange_calendars.__version__} (Apache-2.0), by tests/exchange_table.py",
        "aliases": dict(sorted(exchange_calendars.aliases_to_names().items())),
        "calendars": {code: entry(code) for code in codes()},
    }
    print(json.dumps(table, indent=1))

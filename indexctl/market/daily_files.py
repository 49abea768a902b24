"""Telling from names and sizes alone which files of a table hold one day each, so that a job opens only its window."""

import re
from collections.abc import Iterator, Mapping
from datetime import date
from statistics import median

IMPORTED = "import-"  # the importer names a file after the first of its many dates

_HIVE_DAY = re.compile(r"year=(?P<year>\d{4})/month=(?P<month>\d\d?)/day=(?P<day>\d\d?)(?=/)", re.IGNORECASE)
_DAY = re.compile(r"(?<![0-9])(?P<year>(?:19|20)\d\d)(?P<gap>[-_./]?)(?P<month>\d\d)(?P=gap)(?P<day>\d\d)(?![0-9])")
_DIGIT = re.compile(r"\d")
_SHORTEST_SERIES = 20  # fewer files are cheap to open, and too few to judge by
_LONGEST_GAP = 4  # days to the next file, as over a long weekend; more might be a file for a week
_NEIGHBOURS = 5  # days on each side with whose sizes a day's is compared
_SIZE_TOLERANCE = 0.1


def daily_files(sizes: Mapping[str, int]) -> dict[str, date]:
    """Of a table's files and their sizes, those that look like one day's rows, each with that day.

    A date in a name may be the start of a month, or the day of a correction. So a file counts only inside a long,
    unbroken series of files that are named alike, and only if it is about as large as its neighbours.
    """
    series: dict[str, dict[date, list[str]]] = {}
    for file in sizes:
        if named := _named_day(file):
            pattern, day = named
            series.setdefault(pattern, {}).setdefault(day, []).append(file)
    found: dict[str, date] = {}
    for by_day in series.values():
        for day in _ordinary_days({day: sum(sizes[file] for file in files) for day, files in by_day.items()}):
            found.update(dict.fromkeys(by_day[day], day))
    return found


def _named_day(file: str) -> tuple[str, date] | None:
    """What a path has in common with the rest of its series, and its date."""
    found = _HIVE_DAY.search(file) or _DAY.search(file)
    if found is None or file.rpartition("/")[2].startswith(IMPORTED):
        return None
    try:
        day = date(int(found["year"]), int(found["month"]), int(found["day"]))
    except ValueError:
        return None
    # Folders by year change along a series, as do the names of the files inside a day's own folder.
    before, after = _DIGIT.sub("", file[: found.start()]), file[found.end() :].partition("/")[0]
    return f"{before}*{after}", day


def _ordinary_days(sizes: Mapping[date, int]) -> Iterator[date]:
    """The days that follow and precede others closely, and have the usual size. The first and last never do."""
    days = sorted(sizes)
    if len(days) < _SHORTEST_SERIES:
        return
    in_order = [sizes[day] for day in days]
    for at in range(1, len(days) - 1):
        gap = max(days[at] - days[at - 1], days[at + 1] - days[at])
        usual = median(in_order[max(0, at - _NEIGHBOURS) : at + _NEIGHBOURS + 1])
        if gap.days <= _LONGEST_GAP and abs(in_order[at] - usual) <= _SIZE_TOLERANCE * usual:
            yield days[at]

"""Date rules in words, such as "third Friday of December", and the review dates that they give."""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import date, timedelta
from functools import cache, lru_cache
from itertools import pairwise
from typing import NamedTuple

from indexctl.errors import MethodologyError
from indexctl.market.calendar import Calendar, add_months, month_end, month_start
from indexctl.methodology.keys import MONTHS
from indexctl.methodology.model import Schedule
from indexctl.words import suggest

_WEEKDAYS = ["monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday"]
_ORDINALS = "first second third fourth fifth sixth seventh eighth ninth tenth".split()
_COUNTS = "one two three four five six seven eight nine ten".split()
_MONTHS = [month.lower() for month in MONTHS]
_NAMED_DATES = ("reference", "weighting", "effective")
_RELATIVE_MONTHS = {
    "month": 0,
    "same month": 0,
    "next month": 1,
    "following month": 1,
    "month after": 1,
    "previous month": -1,
    "month before": -1,
}

_EARLY_CLOSE_MONTHS = 3  # how old a close may be on a weighting date that comes before the reference date

_UNIT = f"trading day|weekday|day|{'|'.join(_WEEKDAYS)}"
_NTH = rf"(?P<nth>{'|'.join(_ORDINALS)}|[0-9]{{1,2}}(?:st|nd|rd|th))"
_IN_MONTH = re.compile(rf"(?:{_NTH} )?(?P<last>last )?(?P<unit>{_UNIT})(?: (?:of|in) (?P<month>.+))?")
_OFFSET = re.compile(
    rf"(?:(?P<count>[0-9]{{1,3}}|{'|'.join(_COUNTS)}) )?(?P<unit>{_UNIT})s? (?P<way>after|before) (.+)"
)
_EXAMPLES = 'Write a rule such as "last trading day", "third Friday of next month" or "3 trading days after reference".'


class Order(NamedTuple):
    """Puts an index's reviews in order. A special rebalance comes after the scheduled review of the same day."""

    reference: date
    special: bool


@dataclass(frozen=True)
class ReviewDates:
    """One review's dates, of which `effective` is the last. A special review is one outside the schedule.

    It has a `kind` only if its methodology names kinds of review.
    """

    reference: date
    weighting: date
    effective: date
    announcement: date | None = None
    special: bool = False
    kind: str | None = None

    @property
    def shares_fixed(self) -> date:
        """The day at whose close its index shares are known. The weighting date may come before the reference date."""
        return max(self.reference, self.weighting)

    @property
    def is_weighted_early(self) -> bool:
        return self.weighting < self.reference

    @property
    def first_weighting_close(self) -> date:
        """The earliest day whose close can fix index shares, if it is weighted early."""
        return add_months(self.weighting, -_EARLY_CLOSE_MONTHS)

    @property
    def folder(self) -> str:
        return f"{self.reference}-special" if self.special else str(self.reference)

    @property
    def order(self) -> Order:
        return Order(self.reference, self.special)


@dataclass(frozen=True)
class InMonth:
    """A rule such as "third Friday of next month"."""

    nth: int  # negative from the month's end
    unit: str
    months_later: int = 0
    month: int | None = None  # a named month: the next such, counting the review's own


@dataclass(frozen=True)
class Offset:
    """A rule such as "3 trading days after reference"."""

    count: int
    unit: str
    origin: "DateRule"


DateRule = InMonth | Offset | str


class ScheduleError(MethodologyError):
    """A date rule that cannot be read, or that gives no date."""


@cache
def parse_rule(text: str) -> DateRule:
    if len(text) > 200:
        raise ScheduleError(f"the rule is longer than 200 characters. {_EXAMPLES}")
    words = [word for word in text.lower().replace("business day", "trading day").split() if word != "the"]
    plain = " ".join(words)
    if plain.removesuffix(" date") in _NAMED_DATES:
        return plain.removesuffix(" date")
    if match := _OFFSET.fullmatch(plain):
        count = match["count"] or "1"
        size = _COUNTS.index(count) + 1 if count in _COUNTS else int(count)
        return Offset(size if match["way"] == "after" else -size, match["unit"], parse_rule(match[4]))
    if (match := _IN_MONTH.fullmatch(plain)) and (match["nth"] or match["last"]):
        ordinal = match["nth"] or "first"
        nth = _ORDINALS.index(ordinal) + 1 if ordinal in _ORDINALS else int(ordinal[:-2])
        month = match["month"] or "month"
        if 1 <= nth <= 31 and month in (*_RELATIVE_MONTHS, *_MONTHS):
            named = _MONTHS.index(month) + 1 if month in _MONTHS else None
            return InMonth(-nth if match["last"] else nth, match["unit"], _RELATIVE_MONTHS.get(month, 0), named)
    known = {*_WEEKDAYS, *_ORDINALS, *_MONTHS, *_NAMED_DATES, "last", "trading", "day", "days", "after", "before"}
    hints = (suggest(word, known) for word in words if word not in known and len(word) > 3 and "month" not in word)
    raise ScheduleError(f"'{text}' is not a date rule. {next(filter(None, hints), '')} {_EXAMPLES}".replace("  ", " "))


def month_numbers(names: Sequence[str]) -> frozenset[int]:
    numbers = set()
    for name in names:
        text = name.strip().lower()
        number = next((n for n, month in enumerate(_MONTHS, 1) if text in (month, month[:3], month[:4], str(n))), None)
        if number is None:
            raise ScheduleError(f"'{name}' is not a month. {suggest(name, MONTHS) or 'Give its name, such as March.'}")
        numbers.add(number)
    if not numbers:
        raise ScheduleError("the list of months is empty. Name at least one, or leave the key out for every month.")
    return frozenset(numbers)


def resolve(
    rule: DateRule, month: date, calendar: Calendar, named: Mapping[str, DateRule | date], seen: tuple[str, ...] = ()
) -> date:
    """The day that a rule gives in a review month, before any rolling."""
    if isinstance(rule, str):
        if rule in seen or rule not in named:
            raise ScheduleError(f"the {rule} date has no rule of its own to start from. {_EXAMPLES}")
        target = named[rule]
        if isinstance(target, date):
            return target
        return calendar.roll_back(resolve(target, month, calendar, named, (*seen, rule)))
    if isinstance(rule, Offset):
        day = resolve(rule.origin, month, calendar, named, seen)
        for _ in range(abs(rule.count)):
            day += timedelta(1 if rule.count > 0 else -1)
            while not _counts_as(day, rule.unit, calendar):
                day += timedelta(1 if rule.count > 0 else -1)
        return day
    first = month_start(month, rule.months_later if rule.month is None else (rule.month - month.month) % 12)
    days = [first + timedelta(n) for n in range(month_end(first).day)]
    days = [day for day in days if _counts_as(day, rule.unit, calendar)]
    if abs(rule.nth) > len(days) and rule.unit != "day":
        raise ScheduleError(f"{first:%B %Y} has only {len(days)} of the days that a date rule counts. Use 'last'.")
    return days[min(rule.nth, len(days)) - 1 if rule.nth > 0 else max(rule.nth, -len(days))]


def _counts_as(day: date, unit: str, calendar: Calendar) -> bool:
    if unit == "trading day":
        return calendar.is_open(day)
    return unit == "day" or (day.weekday() < 5 if unit == "weekday" else _WEEKDAYS[day.weekday()] == unit)


def dates_in(schedule: Schedule, calendar: Calendar, month: date, reference: date | None = None) -> ReviewDates:
    """The dates of one month's review. A scheduled day that is no trading day rolls back."""
    rules = (reference or schedule.reference or "", schedule.weighting, schedule.effective, schedule.announcement)
    return _dates_in(calendar, month, *rules)


@lru_cache(maxsize=4096)
def _dates_in(
    calendar: Calendar, month: date, reference: date | str, weighting: str, effective: str, announced: str | None
) -> ReviewDates:
    named: dict[str, DateRule | date] = {
        "reference": reference if isinstance(reference, date) else parse_rule(reference),
        "weighting": parse_rule(weighting),
        "effective": parse_rule(effective),
        "announcement": parse_rule(announced or "reference"),
    }
    *days, announcement = (resolve(name, month, calendar, named) for name in named)
    if days[2] < max(days):
        raise ScheduleError(
            f"the schedule gives reference {days[0]}, weighting {days[1]} and effective {days[2]}, which are out of "
            "order. Change the rules so that the effective date is on or after the other two."
        )
    return ReviewDates(days[0], days[1], days[2], announcement if announced else None)


def scheduled(schedule: Schedule, calendar: Calendar, first: date, last: date) -> list[ReviewDates]:
    """The reviews of every kind with a reference date from `first` to `last`, in order."""
    if not schedule.kinds:
        return list(_of_one_kind(schedule, calendar, first, last))
    found = [
        replace(dates, kind=kind)
        for kind, own in schedule.by_kind().items()
        for dates in _of_one_kind(own, calendar, first, last)
    ]
    found.sort(key=lambda dates: dates.reference)
    for earlier, later in pairwise(found):
        if earlier.kind != later.kind:
            _require_apart(schedule, earlier, later)
    return found


def _require_apart(schedule: Schedule, earlier: ReviewDates, later: ReviewDates) -> None:
    """Refuse reviews of two kinds of which the later would cancel or undo the earlier."""
    if earlier.reference == later.reference:
        raise ScheduleError(
            f"the kinds '{earlier.kind}' and '{later.kind}' both have a review on {later.reference}. "
            "Give that month to one of them."
        )
    needs_its_members = schedule.can_launch(earlier.kind) and not schedule.can_launch(later.kind)
    if later.effective <= earlier.effective or (needs_its_members and later.reference <= earlier.effective):
        raise ScheduleError(
            f"the '{later.kind}' review of {later.reference} would undo the '{earlier.kind}' review of "
            f"{earlier.reference}, which takes effect only after {earlier.effective}. Move one of them."
        )


def _of_one_kind(schedule: Schedule, calendar: Calendar, first: date, last: date) -> Iterator[ReviewDates]:
    months = month_numbers(schedule.months)

    def step(month: date, by: int) -> date:
        return next(m for n in range(1, 13) if (m := month_start(month, by * n)).month in months)

    month = step(first, 1)
    while dates_in(schedule, calendar, step(month, -1)).reference >= first:
        month = step(month, -1)
    while (dates := dates_in(schedule, calendar, month)).reference <= last:
        if dates.reference >= first:
            yield dates
        month = step(month, 1)


def what_is_lacking(schedule: Schedule) -> str:
    """Why a schedule's keys do not make a whole, or nothing if they do."""
    if schedule.kinds and schedule.follows:
        return "a schedule that `follows` a list cannot have kinds of review. Give it a `reference` instead."
    if not all(name.strip() for name in schedule.kinds):
        return "a kind of review has no name. Give it one, as in [schedule.kinds.reconstitution]."
    if schedule.kinds and schedule.launch_kind is None:
        return "no kind of review can start a history. Give one of them months, and no `can_launch = false`."
    for kind, own in schedule.by_kind().items():
        if kind and own.reference is None:
            return (
                f"the kind '{kind}' has no reference date. Add reference = \"last trading day\" to it or to [schedule]."
            )
        if (own.reference is None) == (own.follows is None):
            return 'the schedule needs either reference = "last trading day", or `follows`.'
    return ""


def try_out(schedule: Schedule, calendar: Calendar, year: int) -> None:
    """Work out some of a year's dates, so that rules that give none, or that clash, fail when the file is loaded."""
    if schedule.kinds:
        scheduled(schedule, calendar, date(year - 1, 1, 1), date(year, 12, 31))
        return
    for month in (date(year, number, 1) for number in sorted(month_numbers(schedule.months))[:4]):
        dates_in(schedule, calendar, month, calendar.roll_forward(month) if schedule.follows else None)

"""A company's trailing years and balances, as they were known on each day that it filed a report."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from datetime import date, timedelta
from itertools import chain
from typing import Any

from indexctl.ingest.sec.facts import Fact, Unusable, by_filing_day
from indexctl.ingest.sec.rules import rules

CURRENCY = "USD"
_YEAR_DAYS = range(350, 381)
_SAME_LENGTH_DAYS = 10  # a year to date may have a week more than the last one
_DAY = timedelta(days=1)


class Figures:
    """The latest value so far of each tag for each period."""

    def __init__(self) -> None:
        self._flows: dict[tuple[str, date], dict[date, float]] = defaultdict(dict)  # by tag and end, then by start
        self._balances: dict[tuple[str, date], float] = {}

    def learn(self, fact: Fact) -> None:
        if fact.start is None:
            self._balances[fact.tag, fact.end] = fact.value
        else:
            self._flows[fact.tag, fact.end][fact.start] = fact.value

    def balance(self, tags: Sequence[str], day: date) -> float | None:
        return next((self._balances[tag, day] for tag in tags if (tag, day) in self._balances), None)

    def trailing_year(self, tags: Sequence[str], end: date) -> float | None:
        """The year to `end`, by the first tag that gives every piece of it, or else with each piece from any tag.

        A reported year is tried first, then one step from a reported year. Two steps bridge a change of fiscal year.
        """
        for steps in (1, 2):
            for choice in (*([tag] for tag in tags), tags):
                if (value := self._year(choice, end, steps)) is not None:
                    return value
        return None

    def _year(self, tags: Sequence[str], end: date, steps: int) -> float | None:
        """A step is: the year before the year to date began + the year to date - the same part of the year before."""
        periods = self._ending(tags, end)
        for start, value in periods.items():
            if (end - start).days in _YEAR_DAYS:
                return value
        if steps == 0:
            return None
        for start in sorted(periods):  # the year to date before the quarter that ends with it
            if (end - start).days < _YEAR_DAYS.start:
                last_year = self._year(tags, start - _DAY, steps - 1)
                if last_year is not None and (earlier := self._a_year_earlier(tags, start, end)) is not None:
                    return last_year + periods[start] - earlier
        return None

    def _a_year_earlier(self, tags: Sequence[str], start: date, end: date) -> float | None:
        for days in sorted(_YEAR_DAYS, key=lambda days: abs(days - 365)):
            then = end - timedelta(days=days)
            for began, value in self._ending(tags, then).items():
                if abs((then - began).days - (end - start).days) <= _SAME_LENGTH_DAYS:
                    return value
        return None

    def _ending(self, tags: Sequence[str], end: date) -> dict[date, float]:
        """The periods that end on a day, by their starts, each from the first tag that has it."""
        periods: dict[date, float] = {}
        for tag in tags:
            for start, value in self._flows.get((tag, end), {}).items():
                periods.setdefault(start, value)
        return periods


def statements(company: Mapping[str, Any]) -> list[dict[str, object]]:
    """A row for each day on which the company filed figures, for its latest period so far."""
    tags = chain(*rules().flows.values(), *rules().balances.values(), rules().cost_of_revenue)
    filings = by_filing_day(company, tags)
    known, period_end = Figures(), date.min
    rows: list[dict[str, object]] = []
    in_other_currency = False
    for filed, facts in filings.items():
        dollars = [fact for fact in facts if fact.unit == CURRENCY]
        # A report in another currency may translate its latest period, at a rate that no other period shares.
        if len(dollars) <= len(facts) / 2:
            in_other_currency = True
            continue
        for fact in dollars:
            known.learn(fact)
        period_end = max(period_end, _period_end(dollars, filed))
        if period_end == date.min:
            continue
        values = _values(known, period_end)
        if any(value is not None for value in values.values()):
            rows.append({"date": filed, "period_end": period_end, **values})
    if rows:
        return rows
    if in_other_currency:
        raise Unusable("whose reports are not in dollars")
    if "ifrs-full" in company.get("facts", {}):
        raise Unusable("whose reports follow IFRS")
    raise Unusable("without figures from an annual or quarterly report")


def _period_end(facts: Sequence[Fact], filed: date) -> date:
    """Buybacks and equity are also given for days after the period, so they set it only if nothing else does."""
    leading = {tag for column in rules().period_columns for tag in rules().flows[column]}
    past = [fact for fact in facts if fact.end < filed]
    ends = [fact.end for fact in past if fact.tag in leading] or [fact.end for fact in past]
    return max(ends, default=date.min)


def _values(known: Figures, end: date) -> dict[str, float | None]:
    values = {column: known.trailing_year(tags, end) for column, tags in rules().flows.items()}
    if values["gross_profit"] is None and (revenue := values["revenue"]) is not None:
        cost = known.trailing_year(rules().cost_of_revenue, end)
        values["gross_profit"] = None if cost is None else revenue - cost
    return values | {column: known.balance(tags, end) for column, tags in rules().balances.items()}

"""The tagged figures in one company's file, grouped by the day on which they were filed."""

from collections import defaultdict
from collections.abc import Iterable, Mapping
from datetime import date
from typing import Any, NamedTuple

from indexctl.ingest.sec.rules import rules


class Fact(NamedTuple):
    """One figure of one report. A balance or a count has no `start`, and `form` is without an amendment's /A."""

    tag: str
    unit: str
    start: date | None
    end: date
    value: float
    form: str
    accession: str


class Unusable(Exception):
    """A company gives no rows. The message says why, in words that follow "Left out 3 companies"."""


def by_filing_day(company: Mapping[str, Any], tags: Iterable[str]) -> dict[date, list[Fact]]:
    """The facts of annual and quarterly reports, in the order of filing.

    `fy`, `fp` and `frame` are not read: they describe the report or the latest copy of a fact, not its period.
    """
    forms = rules().forms
    days: dict[date, list[Fact]] = defaultdict(list)
    for tag in tags:
        taxonomy, _, name = tag.rpartition(":")
        units = company.get("facts", {}).get(taxonomy or "us-gaap", {}).get(name, {}).get("units", {})
        for unit, entries in units.items():
            for entry in entries:
                form = (entry.get("form") or "").removesuffix("/A")
                if form in forms and entry["val"] is not None:
                    start = date.fromisoformat(entry["start"]) if "start" in entry else None
                    end = date.fromisoformat(entry["end"])
                    fact = Fact(tag, unit, start, end, float(entry["val"]), form, entry.get("accn", ""))
                    days[date.fromisoformat(entry["filed"])].append(fact)
    return {day: sorted(days[day], key=lambda fact: fact.accession) for day in sorted(days)}

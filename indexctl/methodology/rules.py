"""A loaded methodology: its rules as in force from each date, bound to the columns of one data folder."""

import hashlib
import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from datetime import date
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

from indexctl.market.calendar import ONE_DAY, Calendar, month_start
from indexctl.market.conventions import Conventions
from indexctl.methodology.checks import split_order
from indexctl.methodology.functions import months_read
from indexctl.methodology.look_back import LookBack, look_backs
from indexctl.methodology.model import Spec, Step
from indexctl.methodology.nodes import Measure, Node, Read, ReadKind
from indexctl.methodology.schedule import ReviewDates, dates_in, scheduled


class ParentLink(NamedTuple):
    """Where a parent index's members come from: another methodology, or else the table `memberships`."""

    methodology: "Methodology | None" = None
    is_proxy: bool = False


@dataclass(frozen=True, eq=False)
class Rules:
    """A methodology as in force from `start`, with every formula compiled.

    `formulas` is keyed by what the file states, and `definitions` by the name that a `define` step gives.
    """

    index: str
    start: date
    spec: Spec
    formulas: Mapping[float | str, Node]
    definitions: Mapping[str, Node]
    parents: Mapping[str, ParentLink]
    used_parameters: frozenset[str]
    evening_reads: frozenset[Read]  # what maintenance reads between reviews
    # The indexes that `was_member` names. They may name this one, so the loader links them once all are loaded.
    sibling_files: Mapping[str, Path] = field(default_factory=dict)
    siblings: dict[str, "Methodology"] = field(default_factory=dict, repr=False)
    step_months: int = 0  # of prices that steps read for themselves, outside any formula

    def formula(self, text: float | str) -> Node:
        return self.formulas[text]

    def number(self, amount: float | str) -> float:
        """The value of an amount that must be a number or a parameter."""
        return float(self.formulas[amount].value)

    def order(self, keys: Sequence[str]) -> list[tuple[Node, bool]]:
        return [(self.formulas[formula], highest) for formula, highest in map(split_order, keys)]

    def steps_in(self, kind: str | None) -> list[Step]:
        """The steps of a kind of review. One outside any history, as a stand-in's is, runs a launch's."""
        kind = kind or self.spec.schedule.launch_kind
        return [step for step in self.spec.step if not step.only_in or kind in step.only_in]

    @cached_property
    def calendar(self) -> Calendar:
        return Calendar(self.spec.calendar, frozenset(self.spec.closures), frozenset(self.spec.extra_sessions))

    @cached_property
    def prices_calendar(self) -> Calendar:
        name = self.spec.data.prices_calendar or self.spec.calendar
        return Calendar(name, self.calendar.closures, self.calendar.extra_sessions)

    @cached_property
    def conventions(self) -> Conventions:
        data = self.spec.data
        return Conventions(self.calendar, self.spec.currency, data.close_within_days, data.fundamentals_within_months)

    @cached_property
    def reads(self) -> frozenset[Read]:
        return frozenset().union(*(node.reads for node in (*self.formulas.values(), *self.definitions.values())))

    def names_read(self, kind: ReadKind) -> list[str]:
        return sorted(read.name for read in self.reads if read.kind == kind)

    @cached_property
    def columns(self) -> frozenset[tuple[str, str]]:
        """The table and name of each column that a formula reads."""
        return frozenset((read.table, read.name) for read in self.reads if read.kind == "column")

    def reads_weights_of(self, parent: str, *, drifted: bool) -> bool:
        """Whether a formula reads a parent's weights: as its last review set them, or as they have drifted."""
        return Read("drifted parent weights" if drifted else "parent weights", parent) in self.reads

    @cached_property
    def parents_with_levels(self) -> dict[str, "Methodology"]:
        """The parent indexes that a beta is measured against. Any other such name is in the table `series`."""
        links = {name: self.parents.get(name, ParentLink()) for name in self.names_read("levels")}
        return {name: link.methodology for name, link in links.items() if link.methodology and not link.is_proxy}

    @cached_property
    def measures(self) -> frozenset[Measure]:
        return frozenset().union(*(node.measures for node in (*self.formulas.values(), *self.definitions.values())))

    @cached_property
    def look_backs(self) -> frozenset[LookBack]:
        return look_backs((*self.formulas.values(), *self.definitions.values()))

    @cached_property
    def lookback_months(self) -> int:
        """How many months of prices the formulas and steps read."""
        earlier = (each.months for each in self.look_backs if each.reads_prices)
        return max((*map(months_read, self.measures), *earlier, self.step_months))

    @cached_property
    def optimises(self) -> bool:
        return any(step.kind.role.optimises for step in self.spec.step)

    @cached_property
    def tranche_count(self) -> int:
        return next((int(self.number(step.rule.count)) for step in self.spec.step if step.kind.role.holds_over), 1)

    @cached_property
    def proxies(self) -> dict[str, str]:
        """What stands in for each input or parent that the data lack."""
        inputs = {name: str(self.spec.inputs[name].proxy) for name in self.names_read("proxy")}
        for name, link in self.parents.items():
            if link.methodology and link.is_proxy:
                inputs[name] = f"the methodology {link.methodology.index}"
            elif link.methodology:
                inputs |= link.methodology.on(self.start).proxies
        return dict(sorted(inputs.items()))

    @cached_property
    def fingerprint(self) -> str:
        # Only what the files state, so that a key added in a later release changes no fingerprint.
        # No review rests on a derived series.
        stated = self.spec.model_dump(exclude={"derived"}, exclude_unset=True, warnings=False)
        return hashlib.sha256(json.dumps(stated, sort_keys=True, default=str).encode()).hexdigest()


@dataclass(frozen=True, eq=False)
class Methodology:
    """An index's rules through time: one version from the start, and one more for each amendment's date."""

    index: str  # the file's name, which is also that of the output folder
    path: Path
    versions: tuple[Rules, ...]  # by start date
    list_changes: Mapping[str, tuple[date, ...]]  # for each list that a schedule follows
    warnings: tuple[str, ...] = ()  # about keys that do nothing

    def on(self, day: date) -> Rules:
        return next(rules for rules in reversed(self.versions) if rules.start <= day)

    @property
    def latest(self) -> Rules:
        return self.versions[-1]

    @property
    def calendar(self) -> Calendar:
        return self.latest.calendar

    @property
    def derived_names(self) -> list[str]:
        return list(dict.fromkeys(name for rules in self.versions for name in rules.spec.derived))

    def reviews(self, first: date, last: date) -> list[ReviewDates]:
        """The scheduled reviews with a reference date from `first` to `last`."""
        found: list[ReviewDates] = []
        for rules, following in zip(self.versions, (*self.versions[1:], None), strict=True):
            start, end = max(first, rules.start), min(last, following.start - ONE_DAY) if following else last
            schedule = rules.spec.schedule
            if start > end:
                continue
            if schedule.follows is None:
                found += scheduled(schedule, self.calendar, start, end)
            else:
                # A list is not known before its date, so here a closed day rolls forward.
                days = sorted({self.calendar.roll_forward(day) for day in self.list_changes.get(schedule.follows, ())})
                found += (dates_in(schedule, self.calendar, month_start(d), d) for d in days if start <= d <= end)
        return found

    def review_asof(self, day: date) -> ReviewDates | None:
        """The latest scheduled review with a reference date on or before a day."""
        months = 1200 if self.list_changes else 13
        for back in (1, 4, months):
            if found := self.reviews(month_start(day, -back), day):
                return found[-1]
        return None

    def review_before(self, day: date) -> ReviewDates | None:
        return self.review_asof(day - ONE_DAY)

    def can_launch(self, dates: ReviewDates) -> bool:
        """Whether a history can start with a review."""
        return self.on(dates.reference).spec.schedule.can_launch(dates.kind)

    def reviews_from_launch(self, day: date) -> list[ReviewDates]:
        """Those that start a history by a day: the latest review that can launch, and all since."""
        found = []
        dates = self.review_asof(day)
        while dates:
            found.append(dates)
            if self.can_launch(dates):
                return found[::-1]
            dates = self.review_before(dates.reference)
        return []

    def kind_on(self, day: date) -> str | None:
        """The kind of a review outside the schedule, which repeats the steps of the latest scheduled one."""
        schedule = self.on(day).spec.schedule
        latest = self.review_asof(day) if schedule.kinds else None
        return latest.kind if latest and latest.kind in schedule.kinds else schedule.launch_kind

    def followed_parents(self) -> list["Methodology"]:
        """The published indexes whose holdings its maintenance follows, or theirs does."""
        found: dict[str, Methodology] = {}
        for rules in self.versions:
            name = rules.spec.maintenance.follows
            if name and (parent := rules.parents[name].methodology):
                found |= {each.index: each for each in (*parent.followed_parents(), parent)}
        return list(found.values())

    def relatives(self) -> list["Methodology"]:
        """The other published indexes that its reviews rest on, through parents and siblings; parents first."""
        found, pending = {self.index: self}, [self]
        while pending:
            each = pending.pop()
            for other in (*each.ancestors(), *(one for rules in each.versions for one in rules.siblings.values())):
                if other.index not in found:
                    found[other.index] = other
                    pending.append(other)
        del found[self.index]
        return sorted(found.values(), key=lambda other: len(other.ancestors()))

    def ancestors(self) -> list["Methodology"]:
        """The published indexes that this one is built on, each after those that it needs."""
        found: dict[str, Methodology] = {}
        for rules in self.versions:
            for link in rules.parents.values():
                if link.methodology and not link.is_proxy:
                    found |= {parent.index: parent for parent in (*link.methodology.ancestors(), link.methodology)}
        return list(found.values())

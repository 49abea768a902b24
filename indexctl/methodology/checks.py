"""Compiling every formula of a methodology, and checking what the model alone cannot."""

import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from datetime import date

from indexctl.errors import UsageError
from indexctl.market.calendar import Calendar, calendar_names
from indexctl.methodology.model import VERBS, Cap, Concentration, Select, Spec, Step, Tiers, Weigh
from indexctl.methodology.nodes import WEIGHT, Kind, Node, Read, constant
from indexctl.methodology.schedule import ScheduleError, dates_in, month_numbers, parse_rule, resolve
from indexctl.methodology.scope import Scope
from indexctl.methodology.source import KeyPath
from indexctl.words import listed, suggest

EQUAL = "equal"
_SIZES = ("count", "places", "fraction", "drop_last", "cumulative")
_TRIAL_YEAR = 2025

Report = Callable[[KeyPath, str], None]


def split_order(text: str) -> tuple[str, bool]:
    """An ordering key's formula, and whether its highest value comes first."""
    match = re.match(r"\s*(highest|lowest)\s+(.*)", text, re.DOTALL)
    return (match[2], match[1] == "highest") if match else (text, True)


def _may_be_of_securities(read: Read) -> bool:
    """A column's table is not known when there are no data, or when the data lack it."""
    return read.kind == "absent" or (read.kind == "column" and read.table in ("securities", ""))


class Checker:
    """`whole` is false when faulty keys were cut from the model; then their absence is no further fault."""

    def __init__(self, spec: Spec, scope: Scope, report: Report, whole: bool) -> None:
        self._spec, self._scope, self._report, self._whole = spec, scope, report, whole
        self._defined: set[str] = set()
        self._weighed = False
        self.formulas: dict[float | str, Node] = {}

    def check(self) -> None:
        spec = self._spec
        self._check_dates()
        names: set[str] = set()
        for at, step in enumerate(spec.step):
            if step.name in names and self._whole:
                self._report(("step", at, "name"), f"two steps are named '{step.name}'. Give each its own name.")
            names.add(step.name)
            self._check_step(step, ("step", at))
        if not self._weighed:
            self._shape(("step", len(spec.step) - 1), 'no step sets weights. Add one with weigh = { by = "equal" }.')
        if sum(step.tranches is not None for step in spec.step) > 1:
            self._shape(("step", len(spec.step) - 1), "two steps hold tranches. Keep one.")
        self._formula(spec.classification, ("classification",), "text")
        self._check_calculation()
        self._scope.check_unused()

    def _shape(self, key: KeyPath, message: str) -> None:
        if self._whole:
            self._report(key, message)

    def _formula(self, formula: float | str | None, key: KeyPath, *kinds: Kind) -> Node | None:
        node = None if formula is None else self._scope.compile(formula, key, *kinds)
        if formula is not None and node:
            self.formulas[formula] = node
            self._check_timing(node, key)
        return node

    def _check_timing(self, node: Node, key: KeyPath) -> None:
        for read in sorted(node.reads):
            if read.kind == "defined" and read.name not in self._defined:
                self._shape(key, f"'{read.name}' is used before the step that defines it. Move that step up.")
            if read == WEIGHT and not self._weighed:
                self._shape(key, "'weight' is used before any step sets weights. Move this step down.")

    def _number(self, amount: float | str | None, key: KeyPath, form: str, fixed: bool = False) -> float | None:
        """Check an amount that is a "fraction", a "share" (which may be 0), a "count" or "positive"."""
        node = self._formula(amount, key, "number")
        if node is None or not node.is_constant:
            if node and fixed:
                self._report(key, f"`{node.text}` must be a plain number or a parameter here.")
            return None
        value: float = node.value
        name = next(part for part in reversed(key) if isinstance(part, str))
        if form in ("fraction", "share") and not (0 < value <= 1 or (value == 0 and form == "share")):
            hint = f"Write {value:g}% as {value / 100:g}." if 1 < value <= 100 else "Correct it."
            self._report(key, f"`{name}` is {value:g}, but must be a fraction above 0 and up to 1. {hint}")
        elif form == "count" and not (value >= 1 and (value % 1 == 0 or (value == float("inf") and not fixed))):
            self._report(key, f"`{name}` is {value:g}, but must be a whole number from 1 up. Correct it.")
        elif form == "positive" and not 0 < value < float("inf"):
            self._report(key, f"`{name}` is {value:g}, but must be above zero. Correct it.")
        return value

    def _groups(self, formulas: Sequence[str], key: KeyPath) -> None:
        for formula in formulas:
            self._formula(formula, key, "text", "number", "condition")

    def _order(self, keys: Sequence[str], key: KeyPath) -> None:
        for text in keys:
            self._formula(split_order(text)[0], key, "number", "condition")

    def _check_step(self, step: Step, key: KeyPath) -> None:
        verbs = [verb for verb in VERBS if getattr(step, verb) is not None]
        if len(verbs) != 1:
            has = f"has {listed(verbs)}" if verbs else "does nothing"
            self._shape(key, f"the step '{step.name}' {has}. Give each step one of: {', '.join(VERBS)}.")
        if step.verb in ("cap", "concentration") and not self._weighed:
            self._shape(key, f"'{step.name}' limits weights before any step sets them. Move it below a `weigh` step.")
        if step.verb == "tranches" and self._weighed:
            self._shape(key, f"'{step.name}' adds securities after they are weighed. Move it up.")
        if step.final is not None and step.verb not in ("cap", "concentration", "tiers"):
            self._shape((*key, "final"), "only a step with limits can be `final`. Remove the key.")
        for name in step.define or {}:
            if self._scope.compile(name, (*key, "define", name), "number", "text", "condition") and (
                body := self._scope.definitions.get(name)
            ):
                self._check_timing(body, (*key, "define", name))
            self._defined.add(name)
        self._formula(step.keep, (*key, "keep"), "condition")
        if step.select:
            self._check_select(step.select, (*key, "select"))
        if step.tranches:
            if (self._number(step.tranches.count, (*key, "tranches", "count"), "count", fixed=True) or 0) > 60:
                self._report((*key, "tranches", "count"), "an index can hold at most 60 tranches. Lower `count`.")
            self._formula(step.tranches.keep, (*key, "tranches", "keep"), "condition")
        if step.weigh:
            self._check_weigh(step.weigh, (*key, "weigh"))
        if step.tiers:
            self._check_tiers(step.tiers, (*key, "tiers"))
        if step.cap:
            self._check_caps(step.cap, (*key, "cap"))
        if step.concentration:
            self._check_concentration(step.concentration, (*key, "concentration"))
        self._weighed |= bool(step.weigh or step.tiers)

    def _check_select(self, select: Select, key: KeyPath) -> None:
        self._order(select.by, (*key, "by"))
        self._groups(select.within, (*key, "within"))
        self._formula(select.among, (*key, "among"), "condition")
        sizes = [size for size in _SIZES if getattr(select, size) is not None]
        if len(sizes) > 1 or not (sizes or (select.among and select.top_up)):
            self._shape(key, f"`select` needs exactly one of {listed(_SIZES, last='or')}.")
        if sizes and not select.by:
            self._shape(key, '`select` needs an order. Add one, such as by = "market_cap".')
        size = self._number(select.count, (*key, "count"), "count")
        size = self._number(select.fraction, (*key, "fraction"), "fraction") or size
        self._number(select.drop_last, (*key, "drop_last"), "share")
        for name, form in (("places", "count"), ("cumulative", "share")):
            ends = [self._number(end, (*key, name), form) for end in getattr(select, name) or []]
            if len(ends) == 2 and ends[0] is not None and ends[1] is not None and ends[0] > ends[1]:
                self._report((*key, name), f"`{name}` runs backwards. Put the lower number first.")
            size = ends[-1] if ends else size
        if buffer := select.buffer:
            by_place = select.count is not None or select.places is not None
            stay = self._number(buffer.stay, (*key, "buffer", "stay"), "count" if by_place else "fraction")
            enter = self._number(buffer.enter, (*key, "buffer", "enter"), "count")
            if select.drop_last is not None or not sizes or (buffer.enter is not None and select.count is None):
                self._shape((*key, "buffer"), "a buffer needs count, places, fraction or cumulative; `enter`, a count.")
            if size and not (enter or 0) <= size <= (stay or size):
                self._report((*key, "buffer"), f"a buffer must lie around {size:g}: `enter` up to it, `stay` from it.")
        if top_up := select.top_up:
            self._number(top_up.to, (*key, "top_up", "to"), "count")
            self._formula(top_up.among, (*key, "top_up", "among"), "condition")
            self._order(top_up.by, (*key, "top_up", "by"))
            if not top_up.by and not select.by:
                self._shape((*key, "top_up"), '`top_up` needs an order. Add one, such as by = "market_cap".')

    def _check_weigh(self, weigh: Weigh, key: KeyPath) -> None:
        self.formulas[EQUAL] = constant(1, EQUAL)
        for name, amount in (("by", weigh.by), ("groups", weigh.groups)):
            self._number(None if amount == EQUAL else amount, (*key, name), "positive")
        self._groups(weigh.within, (*key, "within"))
        if bool(weigh.within) != (weigh.groups is not None):
            self._shape(key, '`within` and `groups` go together, as in within = "sector", groups = "equal".')

    def _check_tiers(self, tiers: Tiers, key: KeyPath) -> None:
        self._order(tiers.by, (*key, "by"))
        for seats in tiers.seats:
            self._number(seats, (*key, "seats"), "count", fixed=True)
        for weight in tiers.weights:
            self._number(weight, (*key, "weights"), "positive", fixed=True)
        if len(tiers.seats) not in (1, len(tiers.weights)):
            self._report((*key, "seats"), "`seats` must be one number, or one for each of the `weights`.")
        for at, limit in enumerate(tiers.limits):
            self._groups(limit.group, (*key, "limits", at, "group"))
            self._number(limit.max, (*key, "limits", at, "max"), "fraction")

    def _check_caps(self, caps: Sequence[Cap], key: KeyPath) -> None:
        for at, cap in enumerate(caps):
            here = (*key, at) if len(caps) > 1 else key
            self._number(cap.max, (*here, "max"), "fraction")
            self._groups(cap.group, (*here, "group"))
            self._groups(cap.within, (*here, "within"))
            if len(caps) > 1 and (cap.within or cap.spread == "evenly"):
                self._report(here, "limits that hold together spread in proportion over all. Give this its own step.")

    def _check_concentration(self, rule: Concentration, key: KeyPath) -> None:
        self._number(rule.large, (*key, "large"), "fraction", fixed=True)
        self._number(rule.max_total, (*key, "max_total"), "fraction", fixed=True)
        self._groups(rule.group, (*key, "group"))
        for name, reset in (("total", rule.total), ("single", rule.single)):
            if reset:
                at, to = (
                    self._number(getattr(reset, end), (*key, name, end), "fraction", True) for end in ("at", "to")
                )
                if at and to and to >= at:
                    self._report((*key, name), "`to` must be below `at`, or the rule would apply for ever.")
        if (rule.max_total is None) == (rule.total is None) or (rule.single and not rule.total):
            self._shape(key, "`concentration` needs either `max_total`, or `total` with an optional `single`.")

    def _check_calculation(self) -> None:
        rules, key = self._spec.calculation, ("calculation", "remove_when")
        node = self._formula(rules.remove_when, key, "condition")
        if node and (node.measures or not all(map(_may_be_of_securities, node.reads))):
            self._report(key, "`remove_when` can use only columns of the table securities. Test the rest at reviews.")
        steps = {step.name: step for step in self._spec.step}
        for name in rules.recap.steps if rules.recap else []:
            step, key = steps.get(name), ("calculation", "recap")
            if step is None:
                self._shape(key, f"there is no step '{name}'. {suggest(name, steps) or 'Name a step with limits.'}")
            elif not self._needs_only_weights(step):
                self._shape(key, f"'{name}' cannot run between reviews. Name a step with plain limits and no groups.")

    def _needs_only_weights(self, step: Step) -> bool:
        if step.concentration:
            return not step.concentration.group
        limits = [(cap, self.formulas.get(cap.max)) for cap in step.cap or []]
        return len(limits) == 1 and all(not c.group and not c.within and (not n or n.is_constant) for c, n in limits)

    def _check_dates(self) -> None:
        spec, schedule, recap = self._spec, self._spec.schedule, self._spec.calculation.recap
        sound = True

        @contextmanager
        def checking(*key: str) -> Iterator[None]:
            nonlocal sound
            try:
                yield
            except (ScheduleError, UsageError) as error:
                sound = False
                self._report(key, str(error))

        for key, name in ((("calendar",), spec.calendar), (("data", "prices_calendar"), spec.data.prices_calendar)):
            with checking(*key):
                if name is not None and name not in calendar_names():
                    hint = suggest(name, calendar_names()) or 'Use an exchange\'s code, such as XNYS, or "weekdays".'
                    raise ScheduleError(f"there is no calendar '{name}'. {hint}")
        with checking("schedule", "months"):
            months = month_numbers(schedule.months)
        for name in ("reference", "weighting", "effective", "announcement"):
            with checking("schedule", name):
                if (rule := getattr(schedule, name)) is not None:
                    parse_rule(rule)
        if (schedule.reference is None) == (schedule.follows is None):
            self._shape(("schedule",), 'the schedule needs either reference = "last trading day", or `follows`.')
        elif sound:
            with checking("schedule"):
                for month in (date(_TRIAL_YEAR, number, 1) for number in sorted(months)[:4]):
                    calendar = Calendar(spec.calendar)
                    dates_in(schedule, calendar, month, calendar.roll_forward(month) if schedule.follows else None)
        if recap and sound:
            with checking("calculation", "recap"):
                month = date(_TRIAL_YEAR, min(month_numbers(recap.months)), 1)
                resolve(parse_rule(recap.day), month, Calendar(spec.calendar), {})

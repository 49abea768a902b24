"""Compiling every formula of a methodology, and checking what the model alone cannot."""

import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from datetime import date
from typing import Literal

from indexctl.errors import UsageError
from indexctl.market.calendar import Calendar, calendar_names, is_calendar
from indexctl.methodology.maintenance import EVERY_DAY, check_maintenance
from indexctl.methodology.memory import depends_on_its_step
from indexctl.methodology.model import ReviewKind, Schedule, Spec, Step
from indexctl.methodology.nodes import BENCHMARK_WEIGHT, WEIGHT, Kind, Node, Read
from indexctl.methodology.schedule import ScheduleError, month_numbers, parse_rule, resolve, try_out, what_is_lacking
from indexctl.methodology.scope import Scope
from indexctl.methodology.source import KeyPath
from indexctl.methodology.steps import STEP_KINDS
from indexctl.words import listed, suggest

_TRIAL_YEAR = 2025

Report = Callable[[KeyPath, str], None]
# A fraction is above 0 and up to 1. A share may also be 0.
AmountForm = Literal["fraction", "share", "count", "positive"]


def split_order(text: str) -> tuple[str, bool]:
    """An ordering key's formula, and whether its highest value comes first."""
    match = re.match(r"\s*(highest|lowest)\s+(.*)", text, re.DOTALL)
    return (match[2], match[1] == "highest") if match else (text, True)


def _may_be_of_securities(read: Read) -> bool:
    """A column's table is not known when there are no data, or when the data lack it."""
    return read.kind == "absent" or (read.kind == "column" and read.table in ("securities", ""))


class Checker:
    """Checks one version of a methodology, and collects its compiled formulas. Each kind of step calls its methods.

    `whole` is false when keys with errors were cut from the model; then their absence is no further error.
    """

    def __init__(self, spec: Spec, scope: Scope, report: Report, whole: bool) -> None:
        self._spec, self._scope, self._report, self._whole = spec, scope, report, whole
        self.warnings: list[tuple[KeyPath, str]] = []
        self._all_kinds = frozenset(spec.schedule.by_kind()) or frozenset([None])
        self._kinds = self._all_kinds  # the kinds of review in which the step being checked runs
        self._defined: dict[str, frozenset[str | None]] = {}  # each name, with the kinds in which it is defined
        self._weighed_in: frozenset[str | None] = frozenset()
        self._benchmarked_in: frozenset[str | None] = frozenset()
        self.formulas: dict[float | str, Node] = {}
        self.step_formulas: dict[str, list[Node]] = {}  # by the step's name
        self.evening_formulas: list[Node] = []  # those that maintenance computes between reviews
        self.step_months = 0  # of prices that steps read for themselves, outside any formula
        self._compiled: list[Node] = []

    @property
    def _weighed(self) -> bool:
        return self._kinds <= self._weighed_in

    def _in_kinds(self, kinds: frozenset[str | None]) -> str:
        """Words that say where an error holds, if that is not in every kind of review."""
        return "" if kinds == self._all_kinds else f" in {listed(sorted(map(repr, kinds)))}"

    def check(self) -> None:
        spec = self._spec
        self._check_dates()
        names: set[str] = set()
        for at, step in enumerate(spec.step):
            if step.name in names and self._whole:
                self._report(("step", at, "name"), f"two steps are named '{step.name}'. Give each its own name.")
            names.add(step.name)
            self._kinds = self._kinds_of(step, ("step", at, "only_in"))
            self._compiled = []
            self._check_step(step, ("step", at))
            self.step_formulas[step.name] = self._compiled.copy()
        self._kinds = self._all_kinds
        if not self._weighed:
            where = self._in_kinds(self._all_kinds - self._weighed_in)
            self.shape_error(
                ("step", len(spec.step) - 1), f'no step sets weights{where}. Add one with weigh = {{ by = "equal" }}.'
            )
        if sum(step.kind.role.holds_over for step in spec.step if step.verbs) > 1:
            self.shape_error(("step", len(spec.step) - 1), "two steps hold tranches. Keep one.")
        self.formula(spec.classification, ("classification",), "text")
        self._check_calculation()
        self.evening_formulas = check_maintenance(self, spec)
        self._check_remembered()
        self._scope.check_unused()

    def _check_remembered(self) -> None:
        """Compile each field that `previous` reads, for the review to work out at its end. One may read another."""
        checked: set[str] = set()
        self._kinds = frozenset()  # no kind of review has to define it: one that does not carries it on
        while names := self._read_by_previous() - checked:
            for name in sorted(names):
                node = self.formula(name, ("fields", name), "number", "text", "condition")
                if node and depends_on_its_step(node):
                    self._report(
                        ("fields", name),
                        f"'{name}' looks across the securities in play, so previous({name}) could mean its value at "
                        "any step. Move it into a `define` step.",
                    )
            checked |= names
        self._kinds = self._all_kinds

    def _read_by_previous(self) -> set[str]:
        nodes = (*self.formulas.values(), *self._scope.definitions.values())
        return {read.name for node in nodes for read in node.reads if read.kind == "previous"}

    def error(self, key: KeyPath, message: str) -> None:
        self._report(key, message)

    def warn(self, key: KeyPath, message: str) -> None:
        """Note a key that does nothing."""
        self.warnings.append((key, message))

    def shape_error(self, key: KeyPath, message: str) -> None:
        """Report keys that are missing or do not go together, unless that may follow from an earlier error."""
        if self._whole:
            self._report(key, message)

    def formula(self, formula: float | str | None, key: KeyPath, *kinds: Kind) -> Node | None:
        """Compile a formula that must be of one of some kinds, for the review to find by its text."""
        if formula is None:
            return None
        node = self._scope.compile(formula, key, *kinds)
        if node:
            self.formulas[formula] = node
            self._compiled.append(node)
            self._check_timing(node, key)
        return node

    def _check_timing(self, node: Node, key: KeyPath) -> None:
        for read in sorted(node.reads):
            if read.kind == "defined" and read.name not in self._defined:
                self.shape_error(key, f"'{read.name}' is used before the step that defines it. Move that step up.")
            elif read.kind == "defined" and (lacking := self._kinds - self._defined[read.name]):
                self.shape_error(
                    key, f"'{read.name}' is not defined{self._in_kinds(lacking)}. Give both steps the same `only_in`."
                )
            if read == WEIGHT and not self._weighed:
                self.shape_error(key, "'weight' is used before any step sets weights. Move this step down.")
            if read == BENCHMARK_WEIGHT and not self._kinds <= self._benchmarked_in:
                self.shape_error(
                    key, "'benchmark_weight' is known only in and after an `optimise` step that has a `benchmark`."
                )

    def note_benchmark(self) -> None:
        """Let formulas from here on read `benchmark_weight`."""
        self._benchmarked_in |= self._kinds

    def number(self, amount: float | str | None, key: KeyPath, form: AmountForm, fixed: bool = False) -> float | None:
        """Check an amount, and return it if it is a plain number. If it is `fixed`, it must be one."""
        node = self.formula(amount, key, "number")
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

    def read_prices(self, months: int) -> None:
        """Have this many months of prices loaded for each review."""
        self.step_months = max(self.step_months, months)

    def groups(self, formulas: Sequence[str], key: KeyPath) -> None:
        for formula in formulas:
            self.formula(formula, key, "text", "number", "condition")

    def order(self, keys: Sequence[str], key: KeyPath) -> list[Node | None]:
        return [self.formula(formula, key, "number", "condition") for formula, _ in map(split_order, keys)]

    def definition(self, name: str, key: KeyPath) -> None:
        """Check a field that a step defines. Formulas after it can use it."""
        compiled = self._scope.compile(name, key, "number", "text", "condition")
        if compiled and (body := self._scope.definitions.get(name)):
            self._check_timing(body, key)
        self._defined[name] = self._kinds

    def _kinds_of(self, step: Step, key: KeyPath) -> frozenset[str | None]:
        known = self._spec.schedule.kinds
        if unknown := [name for name in step.only_in if name not in known]:
            hint = suggest(unknown[0], known) or f"Add [schedule.kinds.{unknown[0]}], with its months."
            self.shape_error(key, f"there is no kind of review '{unknown[0]}'. {hint}")
            return self._all_kinds
        return self._all_kinds.intersection(step.only_in) if step.only_in else self._all_kinds

    def _check_step(self, step: Step, key: KeyPath) -> None:
        if len(step.verbs) == 1:
            self._check_place(step, key)
        else:
            has = f"has {listed(step.verbs)}" if step.verbs else "does nothing"
            self.shape_error(key, f"the step '{step.name}' {has}. Give each step one of: {', '.join(STEP_KINDS)}.")
        for verb in step.verbs:
            STEP_KINDS[verb].check(self, getattr(step, verb), (*key, verb))
        if any(STEP_KINDS[verb].role.sets_weights for verb in step.verbs):
            self._weighed_in |= self._kinds

    def _check_place(self, step: Step, key: KeyPath) -> None:
        role = step.kind.role
        if role.adjusts_weights and not self._weighed:
            self.shape_error(
                key, f"'{step.name}' limits weights before any step sets them. Move it below a `weigh` step."
            )
        if role.holds_over and self._weighed_in:
            self.shape_error(key, f"'{step.name}' adds securities after they are weighed. Move it up.")
        if role.holds_over and step.only_in:
            self.shape_error((*key, "only_in"), "tranches age at every review. Remove `only_in` from this step.")
        if step.final is not None and not role.has_limits:
            self.shape_error((*key, "final"), "only a step with limits can be `final`. Remove the key.")

    def _check_calculation(self) -> None:
        rules, key = self._spec.calculation, ("calculation", "remove_when")
        node = self.formula(rules.remove_when, key, "condition")
        if node and (node.measures or not all(map(_may_be_of_securities, node.reads))):
            self._report(key, "`remove_when` can use only columns of the table securities. Test the rest at reviews.")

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
                if name is not None and not is_calendar(name):
                    hint = suggest(name, calendar_names()) or 'Use an exchange\'s code, such as XNYS, or "weekdays".'
                    raise ScheduleError(f"there is no calendar '{name}'. {hint}")
        with checking("extra_sessions"):
            if both := set(spec.extra_sessions) & set(spec.closures):
                raise ScheduleError(f"{min(both)} is listed under `closures` too. Take it out of one of the two.")
        stated: dict[tuple[str, ...], Schedule | ReviewKind] = {("schedule",): schedule}
        stated |= {("schedule", "kinds", name): kind for name, kind in schedule.kinds.items() if kind.months}
        for place, table in stated.items():
            with checking(*place, "months"):
                month_numbers(table.months)
            for name in ("reference", "weighting", "effective", "announcement"):
                with checking(*place, name):
                    if (rule := getattr(table, name)) is not None:
                        parse_rule(rule)
        if lack := what_is_lacking(schedule):
            self.shape_error(("schedule",), lack)
        elif sound:
            with checking("schedule"):
                try_out(schedule, Calendar(spec.calendar), _TRIAL_YEAR)
        if recap and sound:
            with checking("calculation", "recap"):
                month = date(_TRIAL_YEAR, min(month_numbers(recap.months)), 1)
                if recap.day != EVERY_DAY:
                    resolve(parse_rule(recap.day), month, Calendar(spec.calendar), {})

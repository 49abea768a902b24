"""A methodology in plain words."""

from collections.abc import Iterator, Sequence

from indexctl.methodology.checks import split_order
from indexctl.methodology.derived import describe_derived
from indexctl.methodology.keys import MONTHS
from indexctl.methodology.maintenance import describe_maintenance
from indexctl.methodology.model import Calculation, Input, Parent, Schedule, Step
from indexctl.methodology.nodes import Node
from indexctl.methodology.rules import Rules
from indexctl.methodology.schedule import month_numbers
from indexctl.words import listed, money, number, percent

_COMPARED = {
    ">=": "is at least",
    ">": "is above",
    "<=": "is at most",
    "<": "is below",
    "==": "is",
    "!=": "is not",
    "in": "is",
    "not in": "is not",
}
_TREATED = {
    "keep weight": "index shares change so that the weight stays",
    "divisor": "the price is adjusted, and the divisor keeps the level",
    "take up": "the new shares are taken up, and the divisor keeps the level",
    "add child": "the child joins until the next review",
    "remove": "the target leaves",
    "add to acquirer": "the target leaves, and an acquirer in the index gains the shares that it pays",
    "add to acquirer or surviving class": "the target leaves, and a member acquirer or surviving class gains shares",
}


def describe(rules: Rules) -> list[tuple[str, list[str]]]:
    """Headings, each with its lines."""
    spec, words = rules.spec, Wording(rules)
    licensed: dict[str, Input | Parent] = {
        **spec.inputs,
        **{name: parent for name, parent in spec.parents.items() if name in (*rules.parents, *rules.siblings)},
    }
    fields = {name: _one_line(named.formula) for name, named in spec.fields.items()}
    sections = [
        ("Schedule", list(_schedule(rules))),
        (
            "Steps",
            [
                f"{at}. {step.name}{_only_in(step)}: {step.kind.describe(words, step.rule)}."
                for at, step in enumerate(spec.step, 1)
            ],
        ),
        ("Parameters", [f"{name} = {value}" for name, value in spec.parameters.items()]),
        ("Fields", [f"{name} = {formula}" for name, formula in fields.items()]),
        (
            "Inputs and parents",
            [
                f"{name}: {getattr(each, 'index', None) or each.about or 'from the data'}"
                + (f" (with --proxies: {_one_line(each.proxy)})" if each.proxy else "")
                for name, each in licensed.items()
            ],
        ),
        ("Between reviews", [*_calculation(spec.calculation, words), *describe_maintenance(words, spec)]),
        ("Derived series", list(describe_derived(spec.derived))),
        ("Guard rails", list(_guards(rules))),
    ]
    return [(heading, lines) for heading, lines in sections if lines]


def _only_in(step: Step) -> str:
    return f" (only in {listed(step.only_in)})" if step.only_in else ""


def _guards(rules: Rules) -> Iterator[str]:
    guards = rules.spec.guards
    yield from (f"{name} = {value}" for name, value in guards if value is not None and name != "signs")
    effects = {"hold": "holds the day", "alert": "is an alert", "warning": "is a warning", "off": "is turned off"}
    for sign, setting in (guards.signs or {}).items():
        yield f"The sign {sign} {effects[setting]}"


def frequency(rules: Rules) -> str:
    schedule = rules.spec.schedule
    if schedule.follows:
        return f"whenever {schedule.follows} changes"
    if schedule.kinds:
        numbers = {number for own in schedule.by_kind().values() for number in month_numbers(own.months)}
        return _months([MONTHS[number - 1] for number in sorted(numbers)])
    return _months(schedule.months)


def _months(months: Sequence[str]) -> str:
    return "every month" if len(months) == len(MONTHS) else ", ".join(month[:3].title() for month in months)


def _one_line(formula: float | str) -> str:
    return " ".join(str(formula).split())


def _schedule(rules: Rules) -> Iterator[str]:
    spec, schedule = rules.spec, rules.spec.schedule
    yield f"Reviewed: {frequency(rules)}, on the calendar {spec.calendar}, in {spec.currency}"
    for kind, own in schedule.by_kind().items():
        if kind is None:
            yield from _dates(own)
        else:
            note = "" if schedule.can_launch(kind) else "; no history starts with one"
            yield f"{kind}: {_months(own.months)}{note}"
            yield from (f"  {line}" for line in _dates(own))


def _dates(schedule: Schedule) -> Iterator[str]:
    yield f"Reference date: {schedule.reference or 'the date of the list'}"
    named = {"reference": "the reference date", "weighting": "the weighting date", "effective": "the effective date"}
    yield f"Weighting date: {named.get(schedule.weighting, schedule.weighting)}"
    yield f"Effective after the close of: {named.get(schedule.effective, schedule.effective)}"


def _calculation(rules: Calculation, words: "Wording") -> Iterator[str]:
    on_date = f" on {rules.base_date}" if rules.base_date else ""
    yield f"Base level {rules.base_level.price:,g}{on_date}"
    for action in ("split", "special_dividend", "rights", "spinoff", "merger"):
        yield f"{action.replace('_', ' ').capitalize()}: {_TREATED[getattr(rules, action)]}"
    if rules.remove_when:
        yield f"A constituent is removed once {words.formula(rules.remove_when)}"


class Wording:
    """Puts a methodology's formulas and amounts into words. Each kind of step describes itself with it."""

    def __init__(self, rules: Rules) -> None:
        self._rules = rules

    def formula(self, text: float | str, unit: str = "") -> str:
        return self._node(self._rules.formula(text), unit)

    def _node(self, node: Node, unit: str = "", nested: bool = False) -> str:
        if node.is_constant:
            return self._constant(node.value, unit)
        if node.op in ("and", "or"):
            joined = f" {node.op} ".join(self._node(part, nested=True) for part in node.args)
            return f"({joined})" if nested else joined
        if node.op == "compare":
            left, right = node.args
            return f"{self._node(left, right.unit)} {_COMPARED[node.value]} {self._node(right, left.unit)}"
        if node.op == "not":
            return f"not {self._node(node.args[0], nested=True)}"
        if node.op == "call" and node.value == "present":
            return f"{self._node(node.args[0], nested=True)} is known"
        return node.label or _one_line(node.text)

    def _constant(self, value: object, unit: str) -> str:
        if isinstance(value, tuple):
            return listed((self._constant(item, unit) for item in value), 30, "or")
        if value == float("inf"):
            return "the last"
        if isinstance(value, float):
            in_money = money(value, self._rules.spec.currency) if unit == "money" else number(value, 6)
            return percent(value, 4) if unit == "percent" else in_money
        return str(value)

    def order(self, keys: Sequence[str]) -> str:
        ordered = (f"{'highest' if first else 'lowest'} {self.formula(text)}" for text, first in map(split_order, keys))
        return ", then ".join(ordered)

    def groups(self, formulas: Sequence[str]) -> str:
        return " and ".join(map(self.formula, formulas))

    def share(self, amount: float | str) -> str:
        return self.formula(amount, "percent")

    def verbatim(self, formula: float | str) -> str:
        return _one_line(formula)

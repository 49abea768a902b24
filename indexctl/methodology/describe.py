"""A methodology in plain words."""

from collections.abc import Iterator, Sequence

from indexctl.methodology.checks import EQUAL, split_order
from indexctl.methodology.model import MONTHS, Calculation, Cap, Concentration, Input, Parent, Select, Step, Tiers
from indexctl.methodology.nodes import Node
from indexctl.methodology.rules import Rules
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
    spec, words = rules.spec, _Words(rules)
    licensed: dict[str, Input | Parent] = {
        **spec.inputs,
        **{name: parent for name, parent in spec.parents.items() if name in rules.parents},
    }
    fields = {name: _one_line(named.formula) for name, named in spec.fields.items()}
    sections = [
        ("Schedule", list(_schedule(rules))),
        ("Steps", [f"{at}. {step.name}: {words.step(step)}." for at, step in enumerate(spec.step, 1)]),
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
        ("Between reviews", list(_calculation(spec.calculation, words))),
        ("Guard rails", [f"{name} = {value}" for name, value in spec.guards if value is not None]),
    ]
    return [(heading, lines) for heading, lines in sections if lines]


def frequency(rules: Rules) -> str:
    schedule = rules.spec.schedule
    if schedule.follows:
        return f"whenever {schedule.follows} changes"
    return "every month" if len(schedule.months) == len(MONTHS) else ", ".join(m[:3].title() for m in schedule.months)


def _one_line(formula: float | str) -> str:
    return " ".join(str(formula).split())


def _schedule(rules: Rules) -> Iterator[str]:
    spec, schedule = rules.spec, rules.spec.schedule
    yield f"Reviewed: {frequency(rules)}, on the calendar {spec.calendar}, in {spec.currency}"
    yield f"Reference date: {schedule.reference or 'the date of the list'}"
    named = {"reference": "the reference date", "weighting": "the weighting date", "effective": "the effective date"}
    yield f"Weighting date: {named.get(schedule.weighting, schedule.weighting)}"
    yield f"Effective after the close of: {named.get(schedule.effective, schedule.effective)}"


def _calculation(rules: Calculation, words: "_Words") -> Iterator[str]:
    yield f"Base level {rules.base_level.price:,g}" + f" on {rules.base_date}" * bool(rules.base_date)
    for action in ("split", "special_dividend", "rights", "spinoff", "merger"):
        yield f"{action.replace('_', ' ').capitalize()}: {_TREATED[getattr(rules, action)]}"
    if rules.remove_when:
        yield f"A constituent is removed once {words.formula(rules.remove_when)}"
    if rules.recap:
        yield f"{listed(rules.recap.steps)}: applied again on the {rules.recap.day} of {listed(rules.recap.months, 12)}"


class _Words:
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

    def _order(self, keys: Sequence[str]) -> str:
        ordered = (f"{'highest' if first else 'lowest'} {self.formula(text)}" for text, first in map(split_order, keys))
        return ", then ".join(ordered)

    def _groups(self, formulas: Sequence[str]) -> str:
        return " and ".join(map(self.formula, formulas))

    def _share(self, amount: float | str) -> str:
        return self.formula(amount, "percent")

    def step(self, step: Step) -> str:
        if step.define is not None:
            return "compute " + "; ".join(f"{name} = {_one_line(each.formula)}" for name, each in step.define.items())
        if step.keep is not None:
            return f"keep if {self.formula(step.keep)}"
        if step.select:
            return self._select(step.select)
        if step.tranches:
            condition = f", while {self.formula(step.tranches.keep)}" if step.tranches.keep else ""
            return f"hold each review's picks for {self.formula(step.tranches.count)} reviews{condition}"
        if rule := step.weigh:
            own, groups = (
                "equally" if by in (EQUAL, None) else f"by {self.formula(by or 0)}" for by in (rule.by, rule.groups)
            )
            return f"weigh {own}" + f" within each {self._groups(rule.within)}, and those {groups}" * bool(rule.within)
        if step.tiers:
            return self._tiers(step.tiers)
        if step.concentration:
            return self._concentration(step.concentration)
        return "cap " + "; together with ".join(map(self._cap, step.cap or ()))

    def _select(self, rule: Select) -> str:
        if rule.count is not None:
            taken = f"keep the first {self.formula(rule.count)}".removesuffix(" 1")
        elif rule.places:
            taken = f"keep places {' to '.join(map(self.formula, rule.places))}"
        elif rule.fraction is not None or rule.drop_last is not None:
            taken = (
                f"keep the first {self._share(rule.fraction)}"
                if rule.fraction
                else f"drop the last {self._share(rule.drop_last or 0)}"
            )
        elif rule.cumulative:
            span = " to ".join(map(self._share, rule.cumulative))
            taken = f"keep {'from' if rule.cumulative[1:] else 'the first'} {span} of the total"
        else:
            taken = "keep all"
        parts = [f"in each {self._groups(rule.within)}"] * bool(rule.within)
        parts += [f"among those where {self.formula(rule.among)}"] if rule.among else []
        text = ", ".join([*parts, taken + f" by {self._order(rule.by)}" * bool(rule.by)])
        if buffer := rule.buffer:
            by_place = rule.count is not None or rule.places
            reach = f"place {self.formula(buffer.stay)}" if by_place else self._share(buffer.stay)
            text += f"; an incumbent stays to {reach}"
            text += f", and any security enters at place {self.formula(buffer.enter)}" if buffer.enter else ""
        if top_up := rule.top_up:
            source = f" from those where {self.formula(top_up.among)}," if top_up.among else ""
            text += f"; top up to {self.formula(top_up.to)}{source} by {self._order(top_up.by or rule.by)}"
        return text

    def _tiers(self, rule: Tiers) -> str:
        weights, seats = (":".join(map(self.formula, amounts)) for amounts in (rule.weights, rule.seats))
        limits = listed(f"each {self._groups(limit.group)} within {self._share(limit.max)}" for limit in rule.limits)
        text = f"by {self._order(rule.by)}, fill {len(rule.weights)} tiers of {seats} seats that weigh {weights}"
        return text + f", passing over any that would not keep {limits}" * bool(limits)

    def _cap(self, rule: Cap) -> str:
        inside = f" within its {self._groups(rule.within)}" * bool(rule.within)
        return (
            f"each {self._groups(rule.group) or 'security'} at {self._share(rule.max)}, "
            f"sharing the excess {rule.spread}{inside}"
        )

    def _concentration(self, rule: Concentration) -> str:
        large, noun = self._share(rule.large), f"{self._groups(rule.group)} weights".strip()
        if rule.total is None:
            return (
                f"cut the smallest of the {noun} above {large} to it, "
                f"until those above sum to {self._share(rule.max_total or 1)}"
            )
        single = (
            f"set {noun} of {self._share(rule.single.at)} or more to {self._share(rule.single.to)}; "
            if rule.single
            else ""
        )
        return (
            f"{single}if the {noun} of {large} or more sum to {self._share(rule.total.at)}, "
            f"scale them to {self._share(rule.total.to)}"
        )

"""The keys of the rules that act between reviews, their checks, and their wording."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Literal

from pydantic import Field

from indexctl.methodology.keys import MONTHS, Months, Section, Texts
from indexctl.methodology.nodes import BENCHMARK_WEIGHT, Node, Read
from indexctl.methodology.source import KeyPath
from indexctl.words import listed, percent, suggest

if TYPE_CHECKING:
    from indexctl.methodology.checks import Checker
    from indexctl.methodology.describe import Wording
    from indexctl.methodology.model import Spec

EVERY_DAY = "every trading day"
SIZE, SIZE_IN_SHARES = "float_market_cap", "float_shares"
_KNOWN_ON_ANY_EVENING = ("column", "builtin", "absent", "proxy", "peers")


class Reserves(Section):
    step: str = Field(description="The `select` step whose best runners-up are the reserves.")
    count: int = Field(ge=1, description="How many reserves a review names.")
    fill_to: int = Field(ge=1, description="Reserves join on each evening on which the index holds fewer.")
    by: Texts = Field(default=[], description="The order in which they join, on that evening's data; else their own.")


class Maintenance(Section):
    follows: str | None = Field(default=None, description="A list or parent. A holding that is not on it leaves.")
    entrants: Literal["in the leavers' place", "at their own size"] | None = Field(
        default=None, description="How the list's newcomers, or else the reserves, join. Without it nobody does."
    )
    reserves: Reserves | None = None
    share_updates: float | None = Field(
        default=None, gt=0, lt=1, description="Index shares follow a change in float shares of at least this fraction."
    )


class Recap(Section):
    months: Months = MONTHS
    day: str = Field(default="last trading day", description=f'A day of each of those months, or "{EVERY_DAY}".')
    when: str | None = Field(default=None, description="Only if a holding meets this condition, such as weight > 0.12.")
    steps: Texts = Field(min_length=1, description="The names of the steps to apply to the drifted weights.")


def check_maintenance(checker: "Checker", spec: "Spec") -> list[Node]:
    """Check the rules that act between reviews, and return the formulas that they compute on an evening."""
    formulas = [*_check_changes(checker, spec), *_check_recap(checker, spec)]
    for key, node in formulas:
        if node and (node.measures or not all(map(_is_known_on_any_evening, node.reads))):
            checker.error(
                key,
                f"`{node.text}` cannot be worked out between reviews, where formulas can read only weights and "
                "that day's columns. Leave out windows, parents, earlier values and the names that steps define.",
            )
    return [node for _, node in formulas if node]


def _is_known_on_any_evening(read: Read) -> bool:
    return read.kind in _KNOWN_ON_ANY_EVENING and read != BENCHMARK_WEIGHT


def _check_changes(checker: "Checker", spec: "Spec") -> Iterator[tuple[KeyPath, Node | None]]:
    rules, key = spec.maintenance, ("maintenance",)
    if rules.follows is not None:
        checker.formula(f"member({rules.follows!r})", (*key, "follows"), "condition")  # which links the parent
    if rules.entrants and rules.follows is None and rules.reserves is None:
        checker.shape_error(
            (*key, "entrants"), "entrants come from a list or from reserves. Add `follows` or `reserves`."
        )
    if rules.reserves and rules.entrants is None:
        checker.shape_error((*key, "reserves"), 'reserves need a way to join. Add entrants = "at their own size".')
    if spec.calculation.index_shares == "one each" and (rules.entrants or rules.share_updates):
        checker.error(
            key, 'index_shares = "one each" allows no other numbers of shares. Use `schedule.follows` instead.'
        )
    if rules.entrants == "at their own size":
        yield (*key, "entrants"), checker.formula(SIZE, (*key, "entrants"), "number")
    if rules.share_updates:
        yield (*key, "share_updates"), checker.formula(SIZE_IN_SHARES, (*key, "share_updates"), "number")
    if rules.reserves:
        here, name = (*key, "reserves"), rules.reserves.step
        ranking = [step.name for step in spec.step if step.verbs == ["select"] and step.rule.sizes]
        if name not in ranking:
            hint = suggest(name, ranking) or "Name a `select` step with a count."
            checker.shape_error(here, f"no step '{name}' ranks securities. {hint}")
        yield from ((here, node) for node in checker.order(rules.reserves.by, here))


def _check_recap(checker: "Checker", spec: "Spec") -> Iterator[tuple[KeyPath, Node | None]]:
    recap, key = spec.calculation.recap, ("calculation", "recap")
    if recap is None:
        return
    yield key, checker.formula(recap.when, key, "condition")
    steps = {step.name: step for step in spec.step}
    for name in recap.steps:
        if name not in steps:
            hint = suggest(name, steps) or "Name a step with limits."
            checker.shape_error(key, f"there is no step '{name}'. {hint}")
        elif steps[name].verbs and not (steps[name].kind.role.has_limits and steps[name].kind.role.adjusts_weights):
            checker.shape_error(key, f"'{name}' cannot run between reviews. Name a step that only limits weights.")
        else:
            yield from ((key, node) for node in checker.step_formulas[name])


def describe_maintenance(words: "Wording", spec: "Spec") -> Iterator[str]:
    rules, recap = spec.maintenance, spec.calculation.recap
    if rules.follows:
        yield f"A holding leaves on the evening on which it is no longer in {rules.follows}"
    if rules.share_updates:
        yield f"Index shares follow a change in float shares of {percent(rules.share_updates)} or more"
    if reserves := rules.reserves:
        order = f", by {words.order(reserves.by)}" if reserves.by else ""
        yield (
            f"The best {reserves.count} that '{reserves.step}' leaves out are reserves. "
            f"They join {rules.entrants}{order}, whenever fewer than {reserves.fill_to} are held"
        )
    elif rules.entrants:
        yield f"Newcomers to {rules.follows} join that evening, {rules.entrants}"
    if recap:
        days = recap.day if recap.day == EVERY_DAY else f"the {recap.day}"
        if recap.day != EVERY_DAY or len(recap.months) < len(MONTHS):
            days += f" of {listed(recap.months, 12)}"
        when = f", if for any holding {words.formula(recap.when)}" if recap.when else ""
        yield f"{listed(recap.steps)}: applied again on {days}{when}"

"""The step `weigh`: set weights in proportion to a formula, overall or within groups."""

from typing import TYPE_CHECKING

from pydantic import Field

from indexctl.methodology.keys import Amount, Section, Texts
from indexctl.methodology.source import KeyPath
from indexctl.methodology.step_kind import Role, StepKind

if TYPE_CHECKING:
    from indexctl.methodology.checks import Checker
    from indexctl.methodology.describe import Wording


EQUAL = "equal"


class Weigh(Section):
    by: Amount = Field(description='Weigh in proportion to this formula, or "equal".')
    within: Texts = Field(default=[], description="Weigh inside these groups, which get the weights in `groups`.")
    groups: Amount | None = Field(
        default=None, description='Each group\'s weight, in proportion: a formula, or "equal".'
    )


def check(checker: "Checker", rule: Weigh, key: KeyPath) -> None:
    for name, amount in (("by", rule.by), ("groups", rule.groups)):
        if amount != EQUAL:
            checker.number(amount, (*key, name), "positive")
    checker.groups(rule.within, (*key, "within"))
    if bool(rule.within) != (rule.groups is not None):
        checker.shape_error(key, '`within` and `groups` go together, as in within = "sector", groups = "equal".')


def describe(words: "Wording", rule: Weigh) -> str:
    text = f"weigh {_basis(words, rule.by)}"
    if rule.groups is not None:
        text += f" within each {words.groups(rule.within)}, and those {_basis(words, rule.groups)}"
    return text


def _basis(words: "Wording", amount: float | str) -> str:
    return "equally" if amount == EQUAL else f"by {words.formula(amount)}"


KIND = StepKind(Weigh, Role(sets_weights=True), check, describe, listed_at=5)

"""The step `tranches`: hold the picks of several reviews at once."""

from typing import TYPE_CHECKING

from pydantic import Field

from indexctl.methodology.keys import Amount, Section
from indexctl.methodology.source import KeyPath
from indexctl.methodology.step_kind import Role, StepKind

if TYPE_CHECKING:
    from indexctl.methodology.checks import Checker
    from indexctl.methodology.describe import Wording


MAX_TRANCHES = 60


class Tranches(Section):
    count: Amount = Field(description="How many reviews' picks are held at once.")
    keep: str | None = Field(default=None, description="A condition that those of older tranches must still meet.")


def check(checker: "Checker", rule: Tranches, key: KeyPath) -> None:
    count = checker.number(rule.count, (*key, "count"), "count", fixed=True)
    if count and count > MAX_TRANCHES:
        checker.error((*key, "count"), f"an index can hold at most {MAX_TRANCHES} tranches. Lower `count`.")
    checker.formula(rule.keep, (*key, "keep"), "condition")


def describe(words: "Wording", rule: Tranches) -> str:
    text = f"hold each review's picks for {words.formula(rule.count)} reviews"
    if rule.keep:
        text += f", while {words.formula(rule.keep)}"
    return text


KIND = StepKind(Tranches, Role(holds_over=True), check, describe, listed_at=4)

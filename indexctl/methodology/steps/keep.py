"""The step `keep`: put out the securities that fail a condition."""

from typing import TYPE_CHECKING

from indexctl.methodology.source import KeyPath
from indexctl.methodology.step_kind import Role, StepKind

if TYPE_CHECKING:
    from indexctl.methodology.checks import Checker
    from indexctl.methodology.describe import Wording


def check(checker: "Checker", condition: str, key: KeyPath) -> None:
    checker.formula(condition, key, "condition")


def describe(words: "Wording", condition: str) -> str:
    return f"keep if {words.formula(condition)}"


KIND = StepKind(str, Role(screens=True), check, describe, about="A condition; those that fail it are out.", listed_at=2)

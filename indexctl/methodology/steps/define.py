"""The step `define`: compute fields from the securities that are still in play."""

from typing import TYPE_CHECKING

from indexctl.methodology.keys import Formula, NamedFormula
from indexctl.methodology.source import KeyPath
from indexctl.methodology.step_kind import Role, StepKind

if TYPE_CHECKING:
    from indexctl.methodology.checks import Checker
    from indexctl.methodology.describe import Wording


Definitions = dict[str, NamedFormula]


def check(checker: "Checker", fields: Definitions, key: KeyPath) -> None:
    for name in fields:
        checker.definition(name, (*key, name))


def describe(words: "Wording", fields: Definitions) -> str:
    return "compute " + "; ".join(f"{name} = {words.verbatim(named.formula)}" for name, named in fields.items())


KIND = StepKind(
    dict[str, Formula],
    Role(),
    check,
    describe,
    about="Fields computed here, from those still in play.",
    defines=lambda fields: fields,
    listed_at=1,
)

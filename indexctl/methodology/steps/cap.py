"""The step `cap`: hold each security, or each group, at or under a highest weight."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Annotated, Literal

from pydantic import BeforeValidator, Field

from indexctl.methodology.keys import Amount, Section, Texts, as_list
from indexctl.methodology.source import KeyPath
from indexctl.methodology.step_kind import Role, StepKind

if TYPE_CHECKING:
    from indexctl.methodology.checks import Checker
    from indexctl.methodology.describe import Wording


class Cap(Section):
    max: Amount = Field(description="The highest weight, as a fraction: a number or a formula.")
    group: Texts = Field(default=[], description="Limit each of these groups' totals instead of each security.")
    within: Texts = Field(default=[], description="Keep the excess inside these groups.")
    spread: Literal["in proportion", "evenly"] = "in proportion"


Caps = Annotated[list[Cap], BeforeValidator(as_list, json_schema_input_type=Cap | list[Cap])]


def check(checker: "Checker", caps: Sequence[Cap], key: KeyPath) -> None:
    hold_together = len(caps) > 1
    for at, cap in enumerate(caps):
        here = (*key, at) if hold_together else key
        checker.number(cap.max, (*here, "max"), "fraction")
        checker.groups(cap.group, (*here, "group"))
        checker.groups(cap.within, (*here, "within"))
        if hold_together and (cap.within or cap.spread == "evenly"):
            checker.error(here, "limits that hold together spread in proportion over all. Give this its own step.")


def describe(words: "Wording", caps: Sequence[Cap]) -> str:
    return "cap " + "; together with ".join(_describe_one(words, cap) for cap in caps)


def _describe_one(words: "Wording", cap: Cap) -> str:
    text = f"each {words.groups(cap.group) or 'security'} at {words.share(cap.max)}, sharing the excess {cap.spread}"
    if cap.within:
        text += f" within its {words.groups(cap.within)}"
    return text


KIND = StepKind(
    Caps,
    Role(adjusts_weights=True, has_limits=True),
    check,
    describe,
    about="A limit, or a list of limits that hold together.",
    min_length=1,
    listed_at=7,
)

"""The step `cap`: hold each security, or each group, at or under a highest weight, and at or over a lowest."""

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
    max: Amount | None = Field(default=None, description="The highest weight, as a fraction: a number or a formula.")
    min: Amount | None = Field(default=None, description="The lowest weight. It holds together with `max`.")
    when_above: Amount | None = Field(default=None, description="Cap at `max` only if some weight is above this.")
    group: Texts = Field(default=[], description="Limit each of these groups' totals instead of each security.")
    within: Texts = Field(default=[], description="Keep the excess inside these groups.")
    spread: Literal["in proportion", "evenly"] = "in proportion"


Caps = Annotated[list[Cap], BeforeValidator(as_list, json_schema_input_type=Cap | list[Cap])]


def check(checker: "Checker", caps: Sequence[Cap], key: KeyPath) -> None:
    hold_together = len(caps) > 1
    for at, cap in enumerate(caps):
        here = (*key, at) if hold_together else key
        _check_bounds(checker, cap, here)
        checker.groups(cap.group, (*here, "group"))
        checker.groups(cap.within, (*here, "within"))
        if hold_together and (cap.within or cap.spread == "evenly"):
            checker.error(here, "limits that hold together spread in proportion over all. Give this its own step.")
        if cap.when_above is not None and (hold_together or cap.min is not None):
            checker.error((*here, "when_above"), "a cap with `when_above` stands alone. Give it its own step.")


def _check_bounds(checker: "Checker", cap: Cap, key: KeyPath) -> None:
    highest = checker.number(cap.max, (*key, "max"), "fraction")
    lowest = checker.number(cap.min, (*key, "min"), "share")
    trigger = checker.number(cap.when_above, (*key, "when_above"), "fraction")
    if cap.max is None and cap.min is None:
        checker.shape_error(key, "`max` is missing. Add it, or `min`, or both.")
    if highest and lowest and lowest > highest:
        checker.error((*key, "min"), f"`min` is above `max`. Make it at most {highest:g}.")
    if highest and trigger and trigger < highest:
        checker.error((*key, "when_above"), f"`when_above` is below `max`. Make it at least {highest:g}.")


def describe(words: "Wording", caps: Sequence[Cap]) -> str:
    text = "; together with ".join(_describe_one(words, cap) for cap in caps)
    first = caps[0]
    if first.when_above is not None:
        return f"if any {words.groups(first.group) or 'security'} is above {words.share(first.when_above)}, cap {text}"
    return f"cap {text}" if first.min is None else f"hold {text}"


def _describe_one(words: "Wording", cap: Cap) -> str:
    text = f"each {words.groups(cap.group) or 'security'} "
    if cap.min is None:
        text += f"at {words.share(cap.max or 1)}, sharing the excess {cap.spread}"
    elif cap.max is None:
        text += f"at {words.share(cap.min)} or more, moving the others {cap.spread}"
    else:
        text += f"between {words.share(cap.min)} and {words.share(cap.max)}, moving the others {cap.spread}"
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

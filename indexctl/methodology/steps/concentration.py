"""The step `concentration`: limit what the large weights sum to."""

from typing import TYPE_CHECKING

from pydantic import Field

from indexctl.methodology.keys import Amount, Section, Texts
from indexctl.methodology.source import KeyPath
from indexctl.methodology.step_kind import Role, StepKind

if TYPE_CHECKING:
    from indexctl.methodology.checks import Checker
    from indexctl.methodology.describe import Wording


class Reset(Section):
    at: Amount
    to: Amount


class Concentration(Section):
    large: Amount | None = Field(default=None, description="The weight that makes a holding large.")
    largest: Amount | None = Field(default=None, description="With `target`, instead: how many holdings are large.")
    trigger: Amount | None = Field(default=None, description="With `target`: act if the large sum to this or more.")
    target: Amount | None = Field(default=None, description="Scale the large holdings to this, keeping the order.")
    ceiling: Amount | None = Field(default=None, description="With `target`: the most that another holding may weigh.")
    floor: Amount | None = Field(default=None, description="With `target`: scale no large holding below this.")
    max_total: Amount | None = Field(
        default=None, description="Trim the last large holding until those above fit in this."
    )
    total: Reset | None = Field(default=None, description="Once large holdings sum to `at`, scale them to `to`.")
    single: Reset | None = Field(default=None, description="With `total`: set any holding that reaches `at` to `to`.")
    group: Texts = Field(default=[], description="Count each of these groups, such as an issuer, as one holding.")


def check(checker: "Checker", rule: Concentration, key: KeyPath) -> None:
    large = checker.number(rule.large, (*key, "large"), "fraction", fixed=True)
    checker.number(rule.largest, (*key, "largest"), "count", fixed=True)
    checker.number(rule.max_total, (*key, "max_total"), "fraction", fixed=True)
    checker.groups(rule.group, (*key, "group"))
    _check_target(checker, rule, large, key)
    if rule.total:
        _check_reset(checker, rule.total, (*key, "total"))
    if rule.single:
        _check_reset(checker, rule.single, (*key, "single"))
    methods = [method for method in (rule.max_total, rule.total, rule.target) if method is not None]
    if len(methods) != 1 or (rule.single and not rule.total):
        checker.shape_error(
            key, "`concentration` needs either `max_total`, or `total` with an optional `single`, or `target`."
        )
    if (rule.large is None) == (rule.largest is None):
        checker.shape_error(key, "`concentration` needs either `large`, a weight, or `largest`, a count.")


def _check_target(checker: "Checker", rule: Concentration, large: float | None, key: KeyPath) -> None:
    trigger, target, ceiling, floor = (
        checker.number(getattr(rule, name), (*key, name), "fraction", fixed=True)
        for name in ("trigger", "target", "ceiling", "floor")
    )
    for name in ("largest", "trigger", "ceiling", "floor"):
        if rule.target is None and getattr(rule, name) is not None:
            checker.shape_error((*key, name), f"`{name}` works only with `target`. Add that, or remove this.")
    if rule.floor is not None and rule.largest is not None:
        checker.error((*key, "floor"), "a `floor` could keep the largest above `target`. Use `large`, or remove it.")
    if trigger and target and target > trigger:
        checker.error((*key, "target"), f"`target` is above `trigger`. Make it at most {trigger:g}.")
    for name, bound in (("ceiling", ceiling), ("floor", floor)):
        if large and bound and bound > large:
            checker.error(
                (*key, name), f"`{name}` is above `large`, so the target could be missed. Make it at most {large:g}."
            )


def _check_reset(checker: "Checker", reset: Reset, key: KeyPath) -> None:
    at = checker.number(reset.at, (*key, "at"), "fraction", fixed=True)
    to = checker.number(reset.to, (*key, "to"), "fraction", fixed=True)
    if at and to and to >= at:
        checker.error(key, "`to` must be below `at`, or the rule would apply for ever.")


def describe(words: "Wording", rule: Concentration) -> str:
    noun = f"{words.groups(rule.group)} weights".strip()
    if rule.target is not None:
        return _describe_target(words, rule, rule.target, noun)
    large = words.share(rule.large or 1)
    if rule.total is None:
        most = words.share(rule.max_total or 1)
        return f"cut the smallest of the {noun} above {large} to it, until those above sum to {most}"
    text = ""
    if rule.single:
        text += f"set {noun} of {words.share(rule.single.at)} or more to {words.share(rule.single.to)}; "
    text += f"if the {noun} of {large} or more sum to {words.share(rule.total.at)}, "
    return text + f"scale them to {words.share(rule.total.to)}"


def _describe_target(words: "Wording", rule: Concentration, target: float | str, noun: str) -> str:
    if rule.large is not None:
        which = f"{noun} above {words.share(rule.large)}"
    else:
        which = f"{words.formula(rule.largest or 1)} largest {noun}"
    text = f"if the {which} sum to {words.share(rule.trigger or target)} or more, scale them to {words.share(target)}"
    if rule.floor is not None:
        text += f", but none below {words.share(rule.floor)}"
    text += "; scale the others to fill, capped at the smallest of those"
    if ceiling := rule.ceiling or rule.large:
        text += f" or at {words.share(ceiling)}, whichever is less"
    return text


KIND = StepKind(Concentration, Role(adjusts_weights=True, has_limits=True), check, describe, listed_at=8)

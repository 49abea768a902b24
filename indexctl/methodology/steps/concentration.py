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
    large: Amount = Field(description="The weight that makes a holding large.")
    max_total: Amount | None = Field(
        default=None, description="Trim the last large holding until those above fit in this."
    )
    total: Reset | None = Field(default=None, description="Once large holdings sum to `at`, scale them to `to`.")
    single: Reset | None = Field(default=None, description="With `total`: set any holding that reaches `at` to `to`.")
    group: Texts = Field(default=[], description="Count each of these groups, such as an issuer, as one holding.")


def check(checker: "Checker", rule: Concentration, key: KeyPath) -> None:
    checker.number(rule.large, (*key, "large"), "fraction", fixed=True)
    checker.number(rule.max_total, (*key, "max_total"), "fraction", fixed=True)
    checker.groups(rule.group, (*key, "group"))
    if rule.total:
        _check_reset(checker, rule.total, (*key, "total"))
    if rule.single:
        _check_reset(checker, rule.single, (*key, "single"))
    if (rule.max_total is None) == (rule.total is None) or (rule.single and not rule.total):
        checker.shape_error(key, "`concentration` needs either `max_total`, or `total` with an optional `single`.")


def _check_reset(checker: "Checker", reset: Reset, key: KeyPath) -> None:
    at = checker.number(reset.at, (*key, "at"), "fraction", fixed=True)
    to = checker.number(reset.to, (*key, "to"), "fraction", fixed=True)
    if at and to and to >= at:
        checker.error(key, "`to` must be below `at`, or the rule would apply for ever.")


def describe(words: "Wording", rule: Concentration) -> str:
    large, noun = words.share(rule.large), f"{words.groups(rule.group)} weights".strip()
    if rule.total is None:
        most = words.share(rule.max_total or 1)
        return f"cut the smallest of the {noun} above {large} to it, until those above sum to {most}"
    text = ""
    if rule.single:
        text += f"set {noun} of {words.share(rule.single.at)} or more to {words.share(rule.single.to)}; "
    text += f"if the {noun} of {large} or more sum to {words.share(rule.total.at)}, "
    return text + f"scale them to {words.share(rule.total.to)}"


KIND = StepKind(
    Concentration,
    Role(adjusts_weights=True, has_limits=True),
    check,
    describe,
    listed_at=8,
)

"""The step `tiers`: seat securities in order, in tiers of fixed weight, within limits on groups."""

from typing import TYPE_CHECKING

from pydantic import Field

from indexctl.methodology.keys import Amount, Amounts, Section, Texts
from indexctl.methodology.source import KeyPath
from indexctl.methodology.step_kind import Role, StepKind
from indexctl.words import listed

if TYPE_CHECKING:
    from indexctl.methodology.checks import Checker
    from indexctl.methodology.describe import Wording


class TierLimit(Section):
    group: Texts
    max: Amount


class Tiers(Section):
    by: Texts = Field(min_length=1)
    seats: Amounts = Field(min_length=1, description="Seats in every tier, or a number for each.")
    weights: list[Amount] = Field(min_length=1, description="The tiers' weights, in proportion.")
    limits: list[TierLimit] = Field(default=[], description="A security that would break one waits for a later tier.")


def check(checker: "Checker", rule: Tiers, key: KeyPath) -> None:
    checker.order(rule.by, (*key, "by"))
    for seats in rule.seats:
        checker.number(seats, (*key, "seats"), "count", fixed=True)
    for weight in rule.weights:
        checker.number(weight, (*key, "weights"), "positive", fixed=True)
    if len(rule.seats) not in (1, len(rule.weights)):
        checker.error((*key, "seats"), "`seats` must be one number, or one for each of the `weights`.")
    for at, limit in enumerate(rule.limits):
        checker.groups(limit.group, (*key, "limits", at, "group"))
        checker.number(limit.max, (*key, "limits", at, "max"), "fraction")


def describe(words: "Wording", rule: Tiers) -> str:
    weights, seats = ":".join(map(words.formula, rule.weights)), ":".join(map(words.formula, rule.seats))
    text = f"by {words.order(rule.by)}, fill {len(rule.weights)} tiers of {seats} seats that weigh {weights}"
    if rule.limits:
        limits = listed(f"each {words.groups(limit.group)} within {words.share(limit.max)}" for limit in rule.limits)
        text += f", passing over any that would not keep {limits}"
    return text


KIND = StepKind(Tiers, Role(selects=True, sets_weights=True, has_limits=True), check, describe, listed_at=6)

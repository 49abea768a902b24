"""The limits of an `optimise` step: their keys, their checks and their wording."""

from typing import TYPE_CHECKING, Literal

from pydantic import Field

from indexctl.methodology.keys import Amount, Section, Texts
from indexctl.methodology.source import KeyPath
from indexctl.words import listed

if TYPE_CHECKING:
    from indexctl.methodology.checks import Checker
    from indexctl.methodology.describe import Wording

# Each of these keys is a whole limit, which takes no bounds.
ONE_FIGURE = ("turnover", "tracking_error", "least_holding")
_MOST_RUNGS = 100


class Ladder(Section):
    by: Amount = Field(description="How far the limit is loosened each time, in its own units.")
    times: int = Field(default=20, ge=1, le=_MOST_RUNGS, description="How many times at most.")


class Limit(Section):
    name: str = Field(min_length=1, description="What reports and errors call it.")
    group: Texts = Field(default=[], description="Limit each of these groups' totals instead of each security.")
    average: str | None = Field(default=None, description="Limit the weighted average of this formula instead.")
    min: Amount | None = Field(default=None, description="The lowest value: a number or a formula.")
    max: Amount | None = Field(default=None, description="The highest value: a number or a formula.")
    relative: Literal["difference", "ratio"] | None = Field(
        default=None, description="`min` and `max` are added to the benchmark's value, or multiply it."
    )
    unless: str | None = Field(default=None, description="Securities or groups that meet this condition are exempt.")
    turnover: Amount | None = Field(default=None, description="The highest one-way turnover. A launch has no limit.")
    tracking_error: Amount | None = Field(default=None, description="The highest predicted tracking error, a year.")
    least_holding: Amount | None = Field(default=None, description="A security is held at this or more, or not at all.")
    relax: Ladder | None = Field(default=None, description="Loosen it in steps while the limits cannot be met.")

    @property
    def kinds(self) -> list[str]:
        """The keys that say what it limits. With none, that is each security's weight."""
        return [key for key in ("group", "average", *ONE_FIGURE) if getattr(self, key) not in (None, [])]


def check_limit(checker: "Checker", limit: Limit, key: KeyPath) -> None:
    if len(limit.kinds) > 1:
        checker.error(key, f"'{limit.name}' has {listed(limit.kinds)}. Give each a limit of its own.")
    elif limit.kinds and limit.kinds[0] in ONE_FIGURE:
        _check_one_figure(checker, limit, key)
    else:
        _check_bounds(checker, limit, key)
    if limit.relax:
        form: Literal["fraction", "positive"] = "fraction" if _is_in_weights(limit) else "positive"
        checker.number(limit.relax.by, (*key, "relax", "by"), form, fixed=True)


def _is_in_weights(limit: Limit) -> bool:
    return limit.average is None and limit.relative != "ratio"


def _check_one_figure(checker: "Checker", limit: Limit, key: KeyPath) -> None:
    (kind,) = limit.kinds
    checker.number(getattr(limit, kind), (*key, kind), "share" if kind == "turnover" else "fraction")
    for other in ("min", "max", "relative", "unless"):
        if getattr(limit, other) is not None:
            checker.error((*key, other), f"`{other}` does not go with `{kind}`. Remove it.")
    if kind == "least_holding" and limit.relax:
        checker.error((*key, "relax"), "a least holding cannot be relaxed. Remove the key.")


def _check_bounds(checker: "Checker", limit: Limit, key: KeyPath) -> None:
    checker.groups(limit.group, (*key, "group"))
    checker.formula(limit.average, (*key, "average"), "number", "condition")
    checker.formula(limit.unless, (*key, "unless"), "condition")
    if limit.average is not None and limit.unless is not None:
        checker.error((*key, "unless"), "an average is of the whole index, so nobody is exempt. Remove `unless`.")
    if limit.min is None and limit.max is None:
        checker.shape_error(key, f"'{limit.name}' limits nothing. Give it one of: min, max, {', '.join(ONE_FIGURE)}.")
    lowest, highest = (_check_bound(checker, limit, side, key) for side in ("min", "max"))
    if lowest is not None and highest is not None and lowest > highest:
        checker.error((*key, "min"), f"`min` is above `max`. Make it at most {highest:g}.")


def _check_bound(checker: "Checker", limit: Limit, side: str, key: KeyPath) -> float | None:
    """Check `min` or `max`, and return it if it is a plain number."""
    amount, here = getattr(limit, side), (*key, side)
    if limit.average is None and limit.relative is None:
        return checker.number(amount, here, "share")
    node = checker.formula(amount, here, "number")
    if node is None or not node.is_constant:
        return None
    if _is_in_weights(limit) and abs(node.value) > 1:
        checker.error(here, f"`{side}` is {node.value:g}, but must be from -1 to 1. Write 5 points as 0.05.")
    return float(node.value)


def describe_limit(words: "Wording", limit: Limit) -> str:
    def amount(value: float | str) -> str:
        return words.share(value) if _is_in_weights(limit) else words.formula(value)

    if limit.turnover is not None:
        text = f"one-way turnover at most {amount(limit.turnover)}"
    elif limit.tracking_error is not None:
        text = f"tracking error at most {amount(limit.tracking_error)}"
    elif limit.least_holding is not None:
        text = f"nothing held at under {amount(limit.least_holding)}"
    else:
        text = f"each {words.groups(limit.group) or 'security'}'s weight"
        if limit.average is not None:
            text = f"the weighted average of {words.formula(limit.average)}"
        if limit.relative == "difference":
            text += ", less the benchmark's,"
        sides = (("at least", limit.min), ("at most", limit.max))
        text += " " + " and ".join(f"{side} {amount(value)}" for side, value in sides if value is not None)
        if limit.relative == "ratio":
            text += " times the benchmark's"
    if limit.unless is not None:
        text += f", unless {words.formula(limit.unless)}"
    if limit.relax:
        text += f"; if need be, loosened by {amount(limit.relax.by)} up to {limit.relax.times} times"
    return text

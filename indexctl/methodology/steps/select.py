"""The step `select`: put securities in order and keep some, with an optional buffer and top-up."""

from typing import TYPE_CHECKING, Literal

from pydantic import Field

from indexctl.methodology.keys import Amount, Amounts, Section, Texts
from indexctl.methodology.source import KeyPath
from indexctl.methodology.step_kind import Role, StepKind
from indexctl.words import listed

if TYPE_CHECKING:
    from indexctl.methodology.checks import Checker
    from indexctl.methodology.describe import Wording


_SIZES = ("count", "places", "fraction", "drop_last", "cumulative")


class Buffer(Section):
    enter: Amount | None = Field(default=None, description="With `count`: the place that admits any security.")
    stay: Amount = Field(description="The place, fraction or cumulative share within which an incumbent stays.")


class TopUp(Section):
    to: Amount | None = Field(default=None, description="Add securities until each group has this many.")
    until: str | None = Field(
        default=None, description="Or until this condition holds. Its sums and counts see those chosen so far."
    )
    among: str | None = None
    by: Texts = Field(default=[])


class Select(Section):
    """Puts securities in order and keeps some of them, with any buffer for incumbents and any top-up."""

    by: Texts = Field(
        default=[], description='The order: "market_cap", or a list such as ["lowest pe", "highest yield"].'
    )
    among: str | None = Field(default=None, description="A condition; those that fail it do not compete.")
    within: Texts = Field(default=[], description="Select in each of these groups separately.")
    count: Amount | None = Field(default=None, description="Keep the first so many.")
    places: list[Amount] | None = Field(
        default=None, min_length=2, max_length=2, description="Keep these places; inf is last."
    )
    fraction: Amount | None = Field(default=None, description="Keep this first fraction, rounded down.")
    drop_last: Amount | None = Field(default=None, description="Drop this last fraction, rounded down.")
    cumulative: Amounts | None = Field(
        default=None, min_length=1, max_length=2, description="Keep by share of the total."
    )
    buffer: Buffer | None = None
    top_up: TopUp | None = None
    if_short: Literal["allow", "warn", "fail"] | None = Field(
        default=None, description="When fewer than `count` compete."
    )

    @property
    def sizes(self) -> list[str]:
        """Which of the keys that say how many to keep it has."""
        return [size for size in _SIZES if getattr(self, size) is not None]

    @property
    def is_by_place(self) -> bool:
        """Whether its size and buffer are places, rather than fractions."""
        return self.count is not None or self.places is not None


def check(checker: "Checker", rule: Select, key: KeyPath) -> None:
    checker.order(rule.by, (*key, "by"))
    checker.groups(rule.within, (*key, "within"))
    checker.formula(rule.among, (*key, "among"), "condition")
    if len(rule.sizes) > 1 or not (rule.sizes or (rule.among and rule.top_up)):
        checker.shape_error(key, f"`select` needs exactly one of {listed(_SIZES, last='or')}.")
    if rule.sizes and not rule.by:
        checker.shape_error(key, '`select` needs an order. Add one, such as by = "market_cap".')
    cut_off = _check_size(checker, rule, key)
    if rule.buffer:
        _check_buffer(checker, rule, rule.buffer, cut_off, (*key, "buffer"))
    if top_up := rule.top_up:
        checker.number(top_up.to, (*key, "top_up", "to"), "count")
        checker.formula(top_up.among, (*key, "top_up", "among"), "condition")
        checker.formula(top_up.until, (*key, "top_up", "until"), "condition")
        if (top_up.to is None) == (top_up.until is None):
            checker.shape_error(
                (*key, "top_up"), '`top_up` needs either a count, as in to = 50, or a condition: until = "…".'
            )
        checker.order(top_up.by, (*key, "top_up", "by"))
        if not top_up.by and not rule.by:
            checker.shape_error((*key, "top_up"), '`top_up` needs an order. Add one, such as by = "market_cap".')
    if rule.if_short and rule.count is None and rule.top_up is None:
        checker.warn((*key, "if_short"), "`if_short` does nothing without `count` or `top_up`. Remove it.")


def _check_size(checker: "Checker", rule: Select, key: KeyPath) -> float | None:
    """Returns where the selection ends, if that is a plain number."""
    count = checker.number(rule.count, (*key, "count"), "count")
    fraction = checker.number(rule.fraction, (*key, "fraction"), "fraction")
    checker.number(rule.drop_last, (*key, "drop_last"), "share")
    places = [checker.number(end, (*key, "places"), "count") for end in rule.places or []]
    shares = [checker.number(end, (*key, "cumulative"), "share") for end in rule.cumulative or []]
    for name, ends in (("places", places), ("cumulative", shares)):
        known = [end for end in ends if end is not None]
        if known != sorted(known):
            checker.error((*key, name), f"`{name}` runs backwards. Put the lower number first.")
    if band := shares or places:
        return band[-1]
    return fraction or count


def _check_buffer(checker: "Checker", rule: Select, buffer: Buffer, cut_off: float | None, key: KeyPath) -> None:
    stay = checker.number(buffer.stay, (*key, "stay"), "count" if rule.is_by_place else "fraction")
    enter = checker.number(buffer.enter, (*key, "enter"), "count")
    enters_without_count = buffer.enter is not None and rule.count is None
    if rule.drop_last is not None or not rule.sizes or enters_without_count:
        checker.shape_error(key, "a buffer needs count, places, fraction or cumulative; `enter`, a count.")
    if cut_off and not (enter or 0) <= cut_off <= (stay or cut_off):
        checker.error(key, f"a buffer must lie around {cut_off:g}: `enter` up to it, `stay` from it.")


def describe(words: "Wording", rule: Select) -> str:
    text = ""
    if rule.within:
        text += f"in each {words.groups(rule.within)}, "
    if rule.among:
        text += f"among those where {words.formula(rule.among)}, "
    text += _describe_size(words, rule)
    if rule.by:
        text += f" by {words.order(rule.by)}"
    if buffer := rule.buffer:
        reach = f"place {words.formula(buffer.stay)}" if rule.is_by_place else words.share(buffer.stay)
        text += f"; an incumbent stays to {reach}"
        if buffer.enter:
            text += f", and any security enters at place {words.formula(buffer.enter)}"
    if top_up := rule.top_up:
        source = f" from those where {words.formula(top_up.among)}," if top_up.among else ""
        goal = f"until {words.formula(top_up.until)}" if top_up.until else f"to {words.formula(top_up.to or 0)}"
        text += f"; top up {goal}{source} by {words.order(top_up.by or rule.by)}"
    return text


def _describe_size(words: "Wording", rule: Select) -> str:
    if rule.count is not None:
        return f"keep the first {words.formula(rule.count)}".removesuffix(" 1")
    if rule.places:
        return f"keep places {' to '.join(map(words.formula, rule.places))}"
    if rule.fraction is not None:
        return f"keep the first {words.share(rule.fraction)}"
    if rule.drop_last is not None:
        return f"drop the last {words.share(rule.drop_last)}"
    if rule.cumulative:
        span = " to ".join(map(words.share, rule.cumulative))
        return f"keep {'from' if len(rule.cumulative) == 2 else 'the first'} {span} of the total"
    return "keep all"


KIND = StepKind(Select, Role(selects=True), check, describe, listed_at=3)

"""The risk model of an `optimise` step: a statistical one, or a user's own factor model."""

from typing import TYPE_CHECKING

from pydantic import Field

from indexctl.market.schema import TABLES, months_for_days
from indexctl.methodology.keys import Amount, Section
from indexctl.methodology.source import KeyPath

if TYPE_CHECKING:
    from indexctl.methodology.checks import Checker
    from indexctl.methodology.describe import Wording

_STATISTICAL_KEYS = ("days", "min_days", "factors", "min_specific_risk")
_OWN_MODEL_KEYS = ("exposures", "covariances", "specific_risk")
_MOST_DAYS = 2520


class Risk(Section):
    days: Amount = Field(default=252, description="How many trading days of returns the model is estimated from.")
    min_days: Amount | None = Field(
        default=None, description="On how many of those days a security needs a return. By default, 95% of them."
    )
    factors: Amount = Field(default=15, description="How many principal components are factors.")
    min_specific_risk: Amount = Field(default=0.05, description="The lowest specific volatility, as a fraction a year.")
    exposures: str | None = Field(default=None, description="Your own model: the table with a column for each factor.")
    covariances: str | None = Field(default=None, description="Your own model: the table of the factors' covariances.")
    specific_risk: Amount | None = Field(
        default=None, description="Your own model: a formula for each specific volatility, as a fraction a year."
    )

    @property
    def is_statistical(self) -> bool:
        return self.model_fields_set.isdisjoint(_OWN_MODEL_KEYS)


def check_risk(checker: "Checker", rule: Risk, key: KeyPath) -> None:
    """Compile the settings, and ask for the prices that the model reads."""
    if rule.is_statistical:
        _check_statistical(checker, rule, key)
    else:
        _check_own_model(checker, rule, key)


def _check_statistical(checker: "Checker", rule: Risk, key: KeyPath) -> None:
    days = checker.number(rule.days, (*key, "days"), "count", fixed=True)
    min_days = checker.number(rule.min_days, (*key, "min_days"), "count", fixed=True)
    checker.number(rule.min_specific_risk, (*key, "min_specific_risk"), "fraction", fixed=True)
    factors = _check_factors(checker, rule.factors, (*key, "factors"))
    if days is None or not days >= 1:
        return
    if not 2 <= days <= _MOST_DAYS:
        checker.error((*key, "days"), f"`days` is {days:g}, but must be from 2 to {_MOST_DAYS:,}. Correct it.")
        return
    checker.read_prices(months_for_days(int(days)) + 1)
    if min_days is not None and not 2 <= min_days <= days:
        checker.error((*key, "min_days"), f"`min_days` is {min_days:g}, but must be from 2 to {days:g}. Correct it.")
    if factors is not None and factors >= days:
        checker.error(
            (*key, "days"),
            f"{days:g} days of returns have at most {days - 1:g} principal components, but `factors` is {factors:g}. "
            "Raise `days`, or lower `factors`.",
        )


def _check_factors(checker: "Checker", factors: float | str, key: KeyPath) -> float | None:
    node = checker.formula(factors, key, "number")
    if node is None:
        return None
    if not (node.is_constant and node.value >= 0 and node.value % 1 == 0):
        checker.error(key, f"`factors` is {node.text}, but must be a whole number from 0 up. Correct it.")
        return None
    return float(node.value)


def _check_own_model(checker: "Checker", rule: Risk, key: KeyPath) -> None:
    checker.formula(rule.specific_risk, (*key, "specific_risk"), "number")
    for name in _OWN_MODEL_KEYS:
        if getattr(rule, name) is None:
            checker.shape_error(
                key, f"`{name}` is missing. A model of your own needs `exposures`, `covariances` and `specific_risk`."
            )
    for name, table in (("exposures", rule.exposures), ("covariances", rule.covariances)):
        if table in TABLES:
            checker.error((*key, name), f"'{table}' is a standard table. Name a table of your own.")
    for name in _STATISTICAL_KEYS:
        if name in rule.model_fields_set:
            checker.error((*key, name), f"`{name}` is for the statistical model, not for one of your own. Remove it.")


def describe_risk(words: "Wording", rule: Risk) -> str:
    """The model as a noun phrase."""
    if rule.specific_risk is not None:
        return (
            f"the factor model in the tables {rule.exposures} and {rule.covariances}, "
            f"with specific risks from {words.formula(rule.specific_risk)}"
        )
    return (
        f"a statistical model of {words.formula(rule.factors)} factors from {words.formula(rule.days)} days of "
        f"returns, with specific risks of at least {words.share(rule.min_specific_risk)}"
    )

"""The rows that no table may hold: a test for each, and a message that may quote the row, as {close}."""

from collections.abc import Collection, Mapping

import polars as pl

from indexctl.market.action_types import ACTION_TYPES, types_that_need
from indexctl.market.schema import OVERRIDE_ACTIONS

Fault = tuple[pl.Expr, str]

_TYPE, _AMOUNT, _RATIO = pl.col("type"), pl.col("amount"), pl.col("ratio")
_ACTION, _VALUE = pl.col("action").str.to_lowercase(), pl.col("value")


def _not_positive(name: str) -> Fault:
    value = pl.col(name)
    is_invalid = (value <= 0) | value.is_infinite()
    return is_invalid, f"{name} is {{{name}}}, but must be above zero. Correct or remove the row."


def _negative(name: str) -> Fault:
    value = pl.col(name)
    return (value < 0) | value.is_infinite(), f"{name} is {{{name}}}, but must be zero or more. Correct or empty it."


_FAULTS: Mapping[str, tuple[Fault, ...]] = {
    "prices": (_not_positive("close"), _negative("volume")),
    "shares": (_negative("shares_outstanding"), _negative("market_cap")),
    "memberships": (_negative("weight"),),
    "fx": (_not_positive("usd_per_unit"),),
    "withholding": (
        (~pl.col("rate").is_between(0, 1), "the rate is {rate}, but must be a fraction from 0 to 1. Write 30% as 0.3."),
    ),
    "actions": (
        (
            ~_TYPE.is_in(list(ACTION_TYPES)),
            f"'{{type}}' is not a type of action. Use one of: {', '.join(ACTION_TYPES)}.",
        ),
        (
            (_RATIO <= 0) | _RATIO.is_infinite(),
            "the ratio is {ratio}, but must be above zero. Correct it, or leave it empty where none applies.",
        ),
        _negative("amount"),
        (
            _TYPE.is_in(types_that_need("ratio")) & _RATIO.is_null(),
            "the ratio is empty. Give the new shares per share held.",
        ),
        (
            _TYPE.is_in(types_that_need("amount")) & _AMOUNT.is_null(),
            "the amount is empty. Give the value per share, in the security's currency.",
        ),
        (pl.col("other_id") == pl.col("id"), "other_id is the security itself. Name the acquirer or the child."),
    ),
    "overrides": (
        (~_ACTION.is_in(OVERRIDE_ACTIONS), f"'{{action}}' is no override. Use one of: {', '.join(OVERRIDE_ACTIONS)}."),
        (pl.col("reason").str.strip_chars() == "", "the reason is empty. Say why the committee decided this."),
        ((_ACTION == "price") & (_VALUE.fill_null(0) <= 0), "a price needs a value above zero. Give the day's close."),
        _negative("value"),
        (
            _ACTION.is_in(["include", "exclude"]) & _VALUE.is_not_null(),
            "'{action}' takes no value; the rules set the weight. Leave the value empty.",
        ),
    ),
}


def faults(table: str, columns: Collection[str]) -> list[Fault]:
    """The faults that can be looked for in these columns of a table."""
    return [(test, message) for test, message in _FAULTS.get(table, ()) if set(test.meta.root_names()) <= set(columns)]

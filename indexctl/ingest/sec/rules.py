"""The forms, tags and codes of rules.toml."""

from functools import cache
from pathlib import Path

import tomli
from pydantic import BaseModel, ConfigDict


class Rules(BaseModel):
    """The contents of rules.toml, whose comments explain each key."""

    model_config = ConfigDict(frozen=True, extra="forbid")

    forms: frozenset[str]
    receipt_forms: frozenset[str]
    period_columns: list[str]
    cost_of_revenue: list[str]
    share_counts: list[str]
    share_checks: list[str]
    not_equity: list[str]
    receipts: list[str]
    class_ending: str
    flows: dict[str, list[str]]
    balances: dict[str, list[str]]
    exchanges: dict[str, str]
    places: dict[str, str]


@cache
def rules() -> Rules:
    return Rules.model_validate(tomli.loads(Path(__file__).with_name("rules.toml").read_text(encoding="utf-8")))

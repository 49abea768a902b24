"""The types of value that a methodology's keys take, with the short forms that a file may use."""

from datetime import date, datetime
from typing import Annotated, Any, Literal

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, PlainValidator

MONTHS = "January February March April May June July August September October November December".split()


def _amount(value: object) -> object:
    if isinstance(value, bool) or not isinstance(value, int | float | str) or value != value:
        raise ValueError("expected a number, or a formula in quotes")
    return value


def _constant(value: object) -> object:
    if not isinstance(value, bool | int | float | str | list):
        raise ValueError("expected a number, text, true or false, or a list")
    return value


def _day(value: object) -> date:
    if isinstance(value, datetime):
        return value.date()
    try:
        return value if isinstance(value, date) else date.fromisoformat(str(value))
    except ValueError:
        raise ValueError("expected a date, written as 2024-03-29") from None


def as_list(value: object) -> object:
    return value if isinstance(value, list) else [value]


def as_table(key: str) -> Any:
    return lambda value: value if isinstance(value, dict) else {key: value}


def _as_months(value: Any) -> Any:
    return [str(each) if type(each) is int else each for each in (value if isinstance(value, list) else [value])]


# JSON has no infinity, so an editor checks TOML's `inf` against the schema as null. TOML itself has no null.
_JsonAmount = float | str | None
Amount = Annotated[float | str, PlainValidator(_amount, json_schema_input_type=_JsonAmount)]
Constant = Annotated[Any, PlainValidator(_constant, json_schema_input_type=bool | _JsonAmount | list[_JsonAmount])]
Day = Annotated[date, PlainValidator(_day, json_schema_input_type=date)]
Texts = Annotated[list[str], BeforeValidator(as_list, json_schema_input_type=str | list[str])]
Months = Annotated[list[str], BeforeValidator(_as_months, json_schema_input_type=str | int | list[str | int])]
Amounts = Annotated[list[Amount], BeforeValidator(as_list, json_schema_input_type=Amount | list[Amount])]
Unit = Literal["money", "price", "percent", "number"]


class Section(BaseModel):
    # A docstring on a section becomes its description in the JSON Schema, which editors show.
    model_config = ConfigDict(strict=True, frozen=True, extra="forbid", defer_build=True)


class NamedFormula(Section):
    formula: Amount
    label: str = Field(default="", description="What reports call it.")
    unit: Unit | None = None


Formula = Annotated[
    NamedFormula, BeforeValidator(as_table("formula"), json_schema_input_type=str | float | NamedFormula)
]

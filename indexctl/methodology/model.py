"""The keys of a methodology file. Descriptions become the JSON Schema that editors show."""

from datetime import date, datetime
from typing import Annotated, Any, Literal

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, PlainValidator

MONTHS = "January February March April May June July August September October November December".split()
VERBS = ("define", "keep", "select", "tranches", "weigh", "tiers", "cap", "concentration")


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


def _as_list(value: object) -> object:
    return value if isinstance(value, list) else [value]


def _as_table(key: str) -> Any:
    return lambda value: value if isinstance(value, dict) else {key: value}


def _as_months(value: Any) -> Any:
    return [str(each) if type(each) is int else each for each in (value if isinstance(value, list) else [value])]


Amount = Annotated[float | str, PlainValidator(_amount, json_schema_input_type=float | str)]
Constant = Annotated[Any, PlainValidator(_constant, json_schema_input_type=bool | float | str | list[float | str])]
Day = Annotated[date, PlainValidator(_day, json_schema_input_type=date)]
Texts = Annotated[list[str], BeforeValidator(_as_list, json_schema_input_type=str | list[str])]
Months = Annotated[list[str], BeforeValidator(_as_months, json_schema_input_type=str | int | list[str | int])]
Amounts = Annotated[list[Amount], BeforeValidator(_as_list, json_schema_input_type=Amount | list[Amount])]
Unit = Literal["money", "price", "percent", "number"]


class Section(BaseModel):
    model_config = ConfigDict(strict=True, frozen=True, extra="forbid", defer_build=True)


class Schedule(Section):
    months: Months = Field(default=MONTHS, description="The months that have a review; by default, all.")
    reference: str | None = Field(
        default=None, description='The last day whose data count, such as "last trading day".'
    )
    follows: str | None = Field(default=None, description="Instead of `reference`: review whenever this list changes.")
    weighting: str = Field(default="reference", description="The day whose closes fix the index shares.")
    effective: str = Field(default="weighting", description="The day after whose close the review takes effect.")
    announcement: str | None = Field(default=None, description="The day on which the review is announced.")


class DataRules(Section):
    close_within_days: int = Field(
        default=5, ge=1, le=260, description="The universe has a close in so many trading days."
    )
    fundamentals_within_months: int = Field(default=18, ge=1, le=600, description="Older statements count as missing.")
    min_arrived: float = Field(
        default=0.9, ge=0, le=1, description="The share of the day before's closes that a day needs."
    )
    prices_calendar: str | None = Field(
        default=None, description="The days on which prices are due, if not the index's."
    )
    recheck_days: int = Field(
        default=60, ge=1, le=100_000, description="How many published trading days each run checks against the data."
    )


class NamedFormula(Section):
    formula: Amount
    label: str = Field(default="", description="What reports call it.")
    unit: Unit | None = None


Formula = Annotated[
    NamedFormula, BeforeValidator(_as_table("formula"), json_schema_input_type=str | float | NamedFormula)
]


class Input(Section):
    about: str = ""
    type: Literal["number", "text", "condition"] = "number"
    proxy: str | None = Field(default=None, description="A formula that stands in under --proxies if the data lack it.")
    label: str = ""
    unit: Unit | None = None


class Parent(Section):
    about: str = ""
    index: str | None = Field(
        default=None, description="The methodology that computes it; else it is read from memberships."
    )
    proxy: str | None = Field(
        default=None, description="A methodology that stands in under --proxies if the data lack it."
    )


class Buffer(Section):
    enter: Amount | None = Field(default=None, description="With `count`: the place that admits any security.")
    stay: Amount = Field(description="The place, fraction or cumulative share within which an incumbent stays.")


class TopUp(Section):
    to: Amount = Field(description="Add securities until each group has this many.")
    among: str | None = None
    by: Texts = []


class Select(Section):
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


class Tranches(Section):
    count: Amount = Field(description="How many reviews' picks are held at once.")
    keep: str | None = Field(default=None, description="A condition that those of older tranches must still meet.")


class Weigh(Section):
    by: Amount = Field(description='Weigh in proportion to this formula, or "equal".')
    within: Texts = Field(default=[], description="Weigh inside these groups, which get the weights in `groups`.")
    groups: Amount | None = Field(
        default=None, description='Each group\'s weight, in proportion: a formula, or "equal".'
    )


class TierLimit(Section):
    group: Texts
    max: Amount


class Tiers(Section):
    by: Texts = Field(min_length=1)
    seats: Amounts = Field(min_length=1, description="Seats in every tier, or a number for each.")
    weights: list[Amount] = Field(min_length=1, description="The tiers' weights, in proportion.")
    limits: list[TierLimit] = Field(default=[], description="A security that would break one waits for a later tier.")


class Cap(Section):
    max: Amount = Field(description="The highest weight, as a fraction: a number or a formula.")
    group: Texts = Field(default=[], description="Limit each of these groups' totals instead of each security.")
    within: Texts = Field(default=[], description="Keep the excess inside these groups.")
    spread: Literal["in proportion", "evenly"] = "in proportion"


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


Caps = Annotated[list[Cap], BeforeValidator(_as_list, json_schema_input_type=Cap | list[Cap])]


class Step(Section):
    name: str = Field(min_length=1, description="What reports and `explain` call this step.")
    define: dict[str, Formula] | None = Field(
        default=None, description="Fields computed here, from those still in play."
    )
    keep: str | None = Field(default=None, description="A condition; those that fail it are out.")
    select: Select | None = None
    tranches: Tranches | None = None
    weigh: Weigh | None = None
    tiers: Tiers | None = None
    cap: Caps | None = Field(default=None, min_length=1, description="A limit, or a list of limits that hold together.")
    concentration: Concentration | None = None
    final: bool | None = Field(default=None, description="true: fail if later steps break this limit. false: they may.")
    before: str | None = Field(default=None, description="With `extends`: put this step before that one.")
    after: str | None = Field(default=None, description="With `extends`: put this step after that one.")
    replaces: Texts = Field(default=[], description="With `extends`: the steps whose place this one takes.")

    @property
    def verb(self) -> str:
        return next((verb for verb in VERBS if getattr(self, verb) is not None), "")


class BaseLevels(Section):
    price: float = Field(gt=0, allow_inf_nan=False)
    total: float | None = Field(default=None, gt=0, allow_inf_nan=False)
    net: float | None = Field(default=None, gt=0, allow_inf_nan=False)


class Recap(Section):
    months: Months = MONTHS
    day: str = "last trading day"
    steps: Texts = Field(min_length=1, description="The names of the steps to apply to the drifted weights.")


class Calculation(Section):
    base_date: Day | None = None
    base_level: Annotated[
        BaseLevels, BeforeValidator(_as_table("price"), json_schema_input_type=float | BaseLevels)
    ] = Field(default_factory=lambda: BaseLevels(price=1000.0))
    decimals: int | None = Field(default=None, ge=0, le=12, description="Round published levels.")
    index_shares: Literal["from weights", "one each"] = "from weights"
    split: Literal["keep weight", "divisor"] = "keep weight"
    special_dividend: Literal["divisor", "keep weight"] = "divisor"
    rights: Literal["divisor", "keep weight", "take up"] = "divisor"
    spinoff: Literal["divisor", "keep weight", "add child"] = "divisor"
    merger: Literal["remove", "add to acquirer", "add to acquirer or surviving class"] = "remove"
    remove_when: str | None = Field(
        default=None, description="A condition on `securities` that removes between reviews."
    )
    recap: Recap | None = None


class Guards(Section):
    max_turnover: float | None = Field(default=None, ge=0, le=1, description="One-way, as a fraction.")
    min_constituents: int | None = Field(default=None, ge=0)
    max_constituents: int | None = Field(default=None, ge=1)
    max_coverage_drop: float | None = Field(
        default=None, ge=0, le=1, description="In how many securities have each input."
    )


class Spec(Section):
    """An index's rules, with `extends` and amendments applied."""

    format_version: Literal[1] = 1
    name: str = Field(min_length=1, description="The index's full name.")
    about: str = ""
    calendar: str = Field(default="XNYS", description='An exchange\'s code, or "weekdays".')
    closures: list[Day] = Field(default=[], description="Days on which the calendar is closed as well.")
    currency: str = Field(default="USD", pattern="^[A-Z]{3}$")
    classification: str | None = Field(default=None, description="The groups that reports chart; by default, sector.")
    schedule: Schedule
    data: DataRules = Field(default_factory=DataRules)
    parameters: dict[str, Constant] = Field(
        default={}, description="Named values that `extends` and `sweep` can change."
    )
    inputs: dict[str, Input] = Field(default={}, description="Columns of the user's own that the rules need.")
    parents: dict[str, Parent] = {}
    fields: dict[str, Formula] = Field(default={}, description="Named formulas, computed wherever they are used.")
    step: list[Step] = Field(min_length=1, max_length=500)
    calculation: Calculation = Field(default_factory=Calculation)
    guards: Guards = Field(default_factory=Guards)


def json_schema() -> dict[str, Any]:
    """The schema of a file, which may leave any key to the file that it extends."""
    schema = Spec.model_json_schema()
    del schema["required"]
    keys = schema["properties"]
    keys["without"] = {"type": "array", "items": {"type": "string"}, "description": "Inherited steps to leave out."}
    amended = {**keys, "from": {"format": "date", "description": "Applies to reference dates from this day on."}}
    keys["extends"] = {"type": "string", "description": "The name or path of the methodology that this one changes."}
    keys["amendment"] = {"type": "array", "items": {"type": "object", "properties": amended, "required": ["from"]}}
    return {"$schema": "https://json-schema.org/draft/2020-12/schema", **schema, "title": "indexctl methodology"}

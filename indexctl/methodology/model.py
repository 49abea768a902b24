"""The keys of a methodology file. Descriptions become the JSON Schema that editors show."""

from typing import TYPE_CHECKING, Annotated, Any, Literal

from pydantic import BeforeValidator, Field, create_model

from indexctl.methodology.derived import Derived
from indexctl.methodology.keys import (
    MONTHS,
    Constant,
    Day,
    Formula,
    Months,
    NamedFormula,
    Section,
    Texts,
    Unit,
    as_table,
)
from indexctl.methodology.maintenance import Maintenance, Recap
from indexctl.methodology.step_kind import StepKind
from indexctl.methodology.steps import STEP_KINDS
from indexctl.quality.sign import DEFAULT_SETTINGS, Limits, Setting, SignName


class ReviewKind(Section):
    months: Months = Field(description="The months that have a review of this kind.")
    reference: str | None = Field(default=None, description="Its own reference date; by default, the schedule's.")
    weighting: str | None = Field(default=None, description="Its own weighting date; by default, the schedule's.")
    effective: str | None = Field(default=None, description="Its own effective date; by default, the schedule's.")
    announcement: str | None = Field(default=None, description="Its own announcement; by default, the schedule's.")
    can_launch: bool = Field(
        default=True, description="false: it needs an earlier review, so no history starts with it."
    )


class Schedule(Section):
    """When an index is reviewed: in which months, and the rule that gives each of a review's dates."""

    months: Months = Field(default=MONTHS, description="The months that have a review; by default, all.")
    reference: str | None = Field(
        default=None, description='The last day whose data count, such as "last trading day".'
    )
    follows: str | None = Field(default=None, description="Instead of `reference`: review whenever this list changes.")
    weighting: str = Field(default="reference", description="The day whose closes fix the index shares.")
    effective: str = Field(default="weighting", description="The day after whose close the review takes effect.")
    announcement: str | None = Field(default=None, description="The day on which the review is announced.")
    kinds: dict[str, ReviewKind] = Field(default={}, description="Kinds of review by name, each with its own months.")

    def by_kind(self) -> "dict[str | None, Schedule]":
        """The whole schedule of each kind that has months. Without kinds, there is one, which has no name."""
        if not self.kinds:
            return {None: self}
        return {
            name: self.model_copy(update={**kind.model_dump(exclude={"can_launch"}, exclude_none=True), "kinds": {}})
            for name, kind in self.kinds.items()
            if kind.months
        }

    def can_launch(self, kind: str | None) -> bool:
        return kind is None or self.kinds[kind].can_launch

    @property
    def launch_kind(self) -> str | None:
        """The first kind that needs no earlier review."""
        return next((name for name, kind in self.kinds.items() if kind.can_launch and kind.months), None)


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
    exchange_closures: dict[str, list[Day]] = Field(
        default={}, description="By exchange, the days on which it was shut although its calendar has it open."
    )
    max_stale_days: int = Field(
        default=10, ge=0, le=260, description="For how many trading days a market with no calendar may send nothing."
    )
    max_stale_weight: float = Field(
        default=0.05, ge=0, le=1, description="The weight that may be carried for longer than max_stale_days."
    )
    recheck_days: int = Field(
        default=60, ge=1, le=100_000, description="How many published trading days each run checks against the data."
    )


class Input(Section):
    about: str = ""
    type: Literal["number", "text", "condition"] = "number"
    proxy: str | None = Field(default=None, description="A formula that stands in under --proxies if the data lack it.")
    label: str = ""
    unit: Unit | None = None
    per_share: bool | None = Field(default=None, description="true: adjust it for splits since its row's date.")
    money: bool | None = Field(
        default=None, description="true: convert it to the quote's currency, as net_income is. Implied by per_share."
    )


class Parent(Section):
    about: str = ""
    index: str | None = Field(
        default=None, description="The methodology that computes it; else it is read from memberships."
    )
    proxy: str | None = Field(
        default=None, description="A methodology that stands in under --proxies if the data lack it."
    )


class _Named(Section):
    name: str = Field(min_length=1, description="What reports and `explain` call this step.")


def _with_verbs() -> type[_Named]:
    """A model with one optional key for each kind of step."""
    keys: dict[str, Any] = {verb: (kind.model | None, kind.key) for verb, kind in STEP_KINDS.items()}
    return create_model("Verbs", __base__=_Named, **keys)


if TYPE_CHECKING:
    _Verbs = _Named
else:
    _Verbs = _with_verbs()


class Step(_Verbs):
    """One step of a review: its name, and one key that says what it does, such as `keep`, `select` or `weigh`."""

    only_in: Texts = Field(
        default=[], min_length=1, description="The kinds of review in which it runs; by default, all."
    )
    final: bool | None = Field(default=None, description="true: fail if later steps break this limit. false: they may.")
    before: str | None = Field(default=None, description="With `extends`: put this step before that one.")
    after: str | None = Field(default=None, description="With `extends`: put this step after that one.")
    replaces: Texts = Field(default=[], description="With `extends`: the steps whose place this one takes.")

    @property
    def verbs(self) -> list[str]:
        return [verb for verb in STEP_KINDS if getattr(self, verb) is not None]

    @property
    def verb(self) -> str:
        """The key that says what it does. The loader accepts a step only if it has exactly one."""
        return self.verbs[0]

    @property
    def kind(self) -> StepKind[Any]:
        return STEP_KINDS[self.verb]

    @property
    def rule(self) -> Any:
        """The value of its verb, which is of its kind's model."""
        return getattr(self, self.verb)

    @property
    def definitions(self) -> dict[str, NamedFormula]:
        return {
            name: named for verb in self.verbs for name, named in STEP_KINDS[verb].defines(getattr(self, verb)).items()
        }


class BaseLevels(Section):
    price: float = Field(gt=0, allow_inf_nan=False)
    total: float | None = Field(default=None, gt=0, allow_inf_nan=False)
    net: float | None = Field(default=None, gt=0, allow_inf_nan=False)


class Calculation(Section):
    base_date: Day | None = None
    base_level: Annotated[BaseLevels, BeforeValidator(as_table("price"), json_schema_input_type=float | BaseLevels)] = (
        Field(default_factory=lambda: BaseLevels(price=1000.0))
    )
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
    restatement_threshold: float | None = Field(
        default=None, gt=0, lt=1, description="A correction that moves no level by this fraction is kept, not restated."
    )


class Guards(Section):
    max_turnover: float | None = Field(default=None, ge=0, le=1, description="One-way, as a fraction.")
    min_constituents: int | None = Field(default=None, ge=0)
    max_constituents: int | None = Field(default=None, ge=1)
    max_coverage_drop: float | None = Field(
        default=None, ge=0, le=1, description="In how many securities have each input."
    )
    signs: dict[SignName, Setting] | None = Field(default=None, description="What each sign of bad data does to a day.")
    max_move: float | None = Field(default=None, gt=0, description="A close that moves more is a large_move.")
    max_dividend: float | None = Field(
        default=None, gt=0, le=1, description="A dividend above this part of the close must show in the close."
    )
    max_rate_move: float | None = Field(
        default=None, gt=0, description="An exchange rate that moves more is a large_rate_move."
    )

    def limits(self) -> Limits:
        return Limits(**self.model_dump(include=set(Limits._fields), exclude_none=True))

    def setting(self, sign: SignName) -> Setting:
        return (self.signs or {}).get(sign, DEFAULT_SETTINGS[sign])


class Report(Section):
    """The fund for which a review's report works out the days to trade."""

    fund_size: float = Field(default=100_000_000, gt=0, allow_inf_nan=False, description="In the index's currency.")
    participation: float = Field(default=0.2, gt=0, le=1, description="The fund's part of a day's traded value.")


class Spec(Section):
    """An index's rules, with `extends` and amendments applied."""

    format_version: Literal[1] = 1
    name: str = Field(min_length=1, description="The index's full name.")
    about: str = ""
    former_names: list[str] = Field(default=[], description="What its file and output folder were called before.")
    calendar: str = Field(default="XNYS", description='An exchange\'s code, or "weekdays".')
    closures: list[Day] = Field(default=[], description="Days on which the calendar is closed as well.")
    extra_sessions: list[Day] = Field(default=[], description="Days on which the calendar is open as well.")
    currency: str = Field(default="USD", pattern="^[A-Z]{3}$")
    classification: str | None = Field(default=None, description="The groups that reports chart; by default, sector.")
    schedule: Schedule
    data: DataRules = Field(default_factory=DataRules)
    parameters: dict[str, Constant] = Field(
        default={}, description="Named values that `extends` and `sweep` can change."
    )
    inputs: dict[str, Input] = Field(default={}, description="Columns of the user's own that the rules need.")
    parents: dict[str, Parent] = Field(default={})
    fields: dict[str, Formula] = Field(default={}, description="Named formulas, computed wherever they are used.")
    step: list[Step] = Field(min_length=1, max_length=500)
    calculation: Calculation = Field(default_factory=Calculation)
    maintenance: Maintenance = Field(default_factory=Maintenance)
    derived: dict[str, Derived] = Field(default={}, description="Series that follow from the levels, by name.")
    guards: Guards = Field(default_factory=Guards)
    report: Report = Field(default_factory=Report)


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

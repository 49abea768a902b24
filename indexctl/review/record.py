"""The record of a review's decisions: what each step saw of each security, and what it did."""

from dataclasses import asdict, dataclass, field
from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np

from indexctl.errors import DataError
from indexctl.market.arrays import Values
from indexctl.methodology.step_kind import Role
from indexctl.methodology.steps import STEP_KINDS
from indexctl.review.optimum import Optimum

OVERRIDE = "override"  # the verb under which the committee's decisions go on record
_ROLES = {OVERRIDE: Role(), **{verb: kind.role for verb, kind in STEP_KINDS.items()}}


class Outcome(IntEnum):
    """What a step did with a security. Those from FAILED on put it out."""

    ABSENT = 0
    PASSED = 1
    BUFFER = 2
    TOPPED_UP = 3
    HELD_OVER = 4
    DEMOTED = 5
    INCLUDED = 6
    FAILED = 7
    MISSING = 8
    NOT_COMPETING = 9
    DISPLACED = 10
    NO_SEAT = 11
    EXCLUDED = 12

    @property
    def label(self) -> str:
        return self.name.lower().replace("_", " ")


OUTCOME_NAMES = [outcome.label for outcome in Outcome]


class Shown(NamedTuple):
    """A column of the record, as a reader should see it."""

    column: str
    label: str
    unit: str = ""


class Criterion(NamedTuple):
    """One part of a condition. `column` holds whether each security met it."""

    column: str
    text: str
    values: list[Shown]
    operator: str = ""  # for a comparison of values[0] with the threshold, or else with values[1]
    threshold: Any = None


@dataclass
class StepLog:
    """One step of a review: how many entered and left it, and which columns of the record it went by."""

    number: int
    name: str
    verb: str
    entered: int = 0
    left: int = 0
    criteria: list[Criterion] = field(default_factory=list)
    values: list[Shown] = field(default_factory=list)
    groups: list[Shown] = field(default_factory=list)
    optimum: Optimum | None = None

    @property
    def role(self) -> Role:
        return _ROLES[self.verb]

    def column(self, what: str = "") -> str:
        return f"step{self.number}_{what}" if what else f"step{self.number}"


class LimitLog(NamedTuple):
    """A limit, and the holding that comes nearest to it in the final weights."""

    step: str
    rule: str
    holder: str
    limit: float
    actual: float
    final: bool | None
    is_floor: bool = False
    unit: str = "percent"  # or "number", for a limit on an average

    @property
    def headroom(self) -> float:
        room = self.actual - self.limit if self.is_floor else self.limit - self.actual
        return round(room, 11) + 0.0


@dataclass
class Record:
    """Columns over the universe. A step's own are named `step3`, `step3_place`, `step3_weight` and so on."""

    currency: str
    columns: dict[str, Values] = field(default_factory=dict)
    steps: list[StepLog] = field(default_factory=list)
    step_columns: set[str] = field(default_factory=set)  # the steps' own, as against formulas' values; not stored

    def outcomes(self, step: StepLog) -> Values:
        return self.columns[step.column()]

    def deciding_steps(self) -> Values:
        """For each security, the place in `steps` of the step that put it out, or else of the last that chose it."""
        deciding = np.zeros(len(self.columns["id"]), np.int64)
        special = np.zeros(len(deciding), bool)
        for at, step in enumerate(self.steps):
            outcome = self.outcomes(step)
            unusual = outcome > Outcome.PASSED
            # A screen that everyone must pass says less about a constituent than the place that it won.
            role = step.role
            chooses = role.selects or role.optimises or (role.screens and not self._selects_before(at))
            deciding[unusual | (chooses & (outcome == Outcome.PASSED) & ~special)] = at
            special |= (outcome == Outcome.BUFFER) | (outcome == Outcome.HELD_OVER) | (outcome == Outcome.INCLUDED)
        return deciding

    def _selects_before(self, at: int) -> bool:
        return any(step.role.selects for step in self.steps[:at])


def steps_to_json(steps: list[StepLog]) -> list[dict[str, Any]]:
    def shown(items: list[Shown]) -> list[dict[str, str]]:
        return [item._asdict() for item in items]

    return [
        {key: value for key, value in vars(step).items() if key != "optimum"}
        | {
            "criteria": [each._asdict() | {"values": shown(each.values)} for each in step.criteria],
            "values": shown(step.values),
            "groups": shown(step.groups),
        }
        | ({"optimum": asdict(step.optimum)} if step.optimum else {})
        for step in steps
    ]


def steps_from_json(stored: list[dict[str, Any]]) -> list[StepLog]:
    def shown(items: list[dict[str, str]]) -> list[Shown]:
        return [Shown(**item) for item in items]

    for step in stored:
        if step["verb"] not in _ROLES:
            raise DataError(f"This review has a step `{step['verb']}`, from a later release. Upgrade indexctl.")
    return [
        StepLog(
            **{
                **step,
                "criteria": [Criterion(**{**each, "values": shown(each["values"])}) for each in step["criteria"]],
                "values": shown(step["values"]),
                "groups": shown(step["groups"]),
                "optimum": Optimum.from_json(step["optimum"]) if "optimum" in step else None,
            }
        )
        for step in stored
    ]

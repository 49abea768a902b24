"""What an `optimise` step reached, as it is kept in a review's record and manifest."""

from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class LimitResult:
    """How one limit stands.

    `binds` names each security or group at the limit, or holds one empty name for a limit on the whole index.
    `holder`, `bound` and `value` are of the costliest of those, or else of the one nearest to its limit.
    `cost` is how fast the objective would improve as the limit is loosened, both as plain numbers.
    """

    name: str
    unit: str  # "percent" or "number"
    holder: str
    side: str  # "min" or "max"
    bound: float
    value: float
    binds: list[str]
    cost: float
    relaxed: str  # in words; empty if it held as written


@dataclass(frozen=True)
class Optimum:
    """The risks are predicted ones, as fractions a year. A figure that the step has no means to work out is None."""

    objective: str
    reached: float  # the volatility, tracking error, distance or score
    volatility: float | None
    benchmark_volatility: float | None
    tracking_error: float | None
    limits: list[LimitResult]

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> "Optimum":
        return cls(**{**stored, "limits": [LimitResult(**each) for each in stored["limits"]]})

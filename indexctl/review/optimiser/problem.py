"""What the optimiser is asked, and what it answers.

Every array has one entry for each security of the problem, in one order. That includes the securities of the
benchmark that may not be held, as they count towards tracking error. Weights are zero or more, and sum to 1.
"""

from dataclasses import dataclass, field
from enum import StrEnum

import numpy as np

from indexctl.errors import RulesError
from indexctl.market.arrays import Floats, Ints, Mask
from indexctl.review.optimiser.risk import RiskModel


@dataclass(frozen=True)
class LeastRisk:
    """The least tracking error to `centre`. A centre of zeros gives the least variance."""

    risk: RiskModel
    centre: Floats


@dataclass(frozen=True)
class LeastDistance:
    """The least sum of squared differences from `centre`."""

    centre: Floats


@dataclass(frozen=True)
class HighestScore:
    """The highest weighted average of `scores`."""

    scores: Floats


Objective = LeastRisk | LeastDistance | HighestScore


@dataclass(frozen=True)
class Limit:
    """A named limit. Its `ladder` holds the looser limits that take its place, one after another, when needed."""

    name: str
    ladder: tuple["Limit", ...] = field(default=(), kw_only=True)


@dataclass(frozen=True)
class SecurityLimit(Limit):
    """A floor and a cap for each security that may be held. An infinite one is no limit."""

    lower: Floats
    upper: Floats


@dataclass(frozen=True)
class GroupLimit(Limit):
    """A floor and a cap for each group. `group_of` is each security's place in `labels`, or -1 if it is in none."""

    labels: tuple[str, ...]
    group_of: Ints
    lower: Floats
    upper: Floats


@dataclass(frozen=True)
class AverageLimit(Limit):
    """A floor and a cap on the weighted average of `values`."""

    values: Floats
    lower: float = -np.inf
    upper: float = np.inf


@dataclass(frozen=True)
class TurnoverLimit(Limit):
    """A cap on one-way turnover, which is the sum of the increases from `current`.

    `current` sums to less than 1 when some holdings are outside the problem. Do not rescale it: what replaces those
    holdings is then counted as bought.
    """

    current: Floats
    upper: float


@dataclass(frozen=True)
class TrackingErrorLimit(Limit):
    """A cap on the predicted tracking error to `benchmark`, a year."""

    risk: RiskModel
    benchmark: Floats
    upper: float


@dataclass(frozen=True)
class Problem:
    """An objective and its limits. Only `eligible` securities get a weight; `securities` names all in messages."""

    securities: tuple[str, ...]
    eligible: Mask
    objective: Objective
    limits: tuple[Limit, ...] = ()
    least_holding: float = 0.0


@dataclass(frozen=True)
class Row:
    """How a limit stands for one security or group, or for the whole index (`label` is then empty).

    `binds` is "lower", "upper" or "". `cost` is how fast the objective improves as the binding side is loosened, both
    as plain numbers: at 0.2, one point more of turnover or weight saves 0.2 points of volatility, tracking error or
    distance (the root of the squared distance). Under `HighestScore`, that point adds 0.002 to the score.
    """

    label: str
    value: float
    lower: float
    upper: float
    binds: str
    cost: float


@dataclass(frozen=True)
class Outcome:
    """A limit as it was applied. `rung` is 0 if it held as written, 1 for the first of its ladder, and so on.

    A limit on each security lists only the rows that bind.
    """

    limit: Limit
    rung: int
    rows: tuple[Row, ...]

    @property
    def binds(self) -> bool:
        return any(row.binds for row in self.rows)

    @property
    def cost(self) -> float:
        """The cost of the whole limit: the gain from loosening all of its rows together."""
        return sum(row.cost for row in self.rows)


class Reason(StrEnum):
    """Why a security has its weight."""

    NOT_ELIGIBLE = "not eligible"
    DROPPED = "dropped by the least holding"
    AT_LEAST_HOLDING = "at the least holding"
    AT_CAP = "at its cap"
    AT_FLOOR = "at its floor"
    HELD_BY_TURNOVER = "held by turnover"
    NOT_WORTH_ITS_RISK = "not worth its risk"
    NOT_WORTH_HOLDING = "not worth holding"
    FREE = "set by the objective"


@dataclass(frozen=True)
class Solution:
    """Checked weights, an outcome for each limit in the problem's order, and a reason for each security.

    `objective` is the volatility, tracking error, distance or score reached. `least_holding` is that limit's outcome.
    """

    weights: Floats
    objective: float
    outcomes: tuple[Outcome, ...]
    reasons: tuple[Reason, ...]
    least_holding: Outcome | None = None


class SolverError(RulesError):
    """The solver failed, stopped early, or gave weights that break a limit."""

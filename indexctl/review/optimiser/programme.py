"""State a problem as a conic programme, and run Clarabel on it.

Clarabel minimises x'Px/2 + q'x subject to b - Ax lying in a cone. The variables are the weights, then a few more: an
exposure for each factor, and a purchase for each current holding. So P is diagonal, and no matrix has all pairs.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import clarabel
import numpy as np
from scipy import sparse

from indexctl.market.arrays import Floats, Ints
from indexctl.review.optimiser.measures import sides, typical_size, unit
from indexctl.review.optimiser.problem import (
    AverageLimit,
    GroupLimit,
    HighestScore,
    LeastDistance,
    LeastRisk,
    Limit,
    Problem,
    SecurityLimit,
    TrackingErrorLimit,
    TurnoverLimit,
)

MOST_ITERATIONS = 200
REQUIRED_ACCURACY = 1e-9  # enough where rounding stops the solver short of its aim


class _Aim(NamedTuple):
    accuracy: float
    squares_scale: float  # squares of weights are tiny, and the solver's tolerance is absolute below 1


# Rounding can defeat the first aim, most often under a tracking-error limit. The next is then tried.
_AIMS = (_Aim(1e-12, 1e4), _Aim(1e-12, 1e2), _Aim(1e-10, 1e2), _Aim(1e-10, 1.0), _Aim(REQUIRED_ACCURACY, 1.0))


@dataclass(frozen=True)
class Answer:
    """What the solver returned. `gains` has each limit's shadow prices: of its floors, then of its caps."""

    status: str
    solved: bool
    weights: Floats
    gains: list[tuple[Floats, Floats]]
    widening: float

    @property
    def infeasible(self) -> bool:
        return self.status == "PrimalInfeasible"

    @property
    def stopped_early(self) -> bool:
        return self.status in ("MaxIterations", "MaxTime", "CallbackTerminated")


@dataclass(frozen=True)
class _Block:
    """Some rows of A and b, and the cone they lie in."""

    cone: Any
    matrix: Any
    bound: Floats


@dataclass(frozen=True)
class _Priced:
    """Which rows of a limit became rows of the programme, and where they start."""

    rows: Ints
    start: int


def optimise(problem: Problem, *, pinned: Floats | None = None, margin: float = 0.0) -> Answer:
    """The best weights. Those in `pinned` that are not NaN are fixed, and each limit is loosened by `margin`."""

    def run(aim: _Aim) -> Answer:
        programme = _Programme(problem, pinned, margin)
        programme.minimise_objective(aim.squares_scale)
        return programme.run(aim.accuracy)

    return _first_verdict(run)


def least_widening(problem: Problem, places: list[int]) -> Answer:
    """The least amount, in `unit`s, by which the limits at `places` must all be loosened for every limit to hold."""

    def run(aim: _Aim) -> Answer:
        programme = _Programme(problem, None, 0.0)
        programme.minimise_widening(places)
        return programme.run(aim.accuracy)

    return _first_verdict(run)


def _first_verdict(run: Callable[[_Aim], Answer]) -> Answer:
    for aim in _AIMS:
        answer = run(aim)
        if answer.solved or answer.infeasible:
            break
    return answer


class _Programme:
    """A conic programme under construction. Its first variables are the weights of all securities."""

    def __init__(self, problem: Problem, pinned: Floats | None, margin: float) -> None:
        self.problem = problem
        self.margin = margin
        self.count = len(problem.securities)
        self.pinned = np.where(problem.eligible, np.nan if pinned is None else pinned, 0.0)
        self.free = np.flatnonzero(np.isnan(self.pinned))
        # The solver works in differences from this point, which keeps a large constant out of its objective.
        self.origin = np.nan_to_num(self.pinned)
        self.squares = np.zeros(self.count)
        self.linear = np.zeros(self.count)
        self.scale = 1.0
        self.blocks: list[_Block] = []
        self.widened: list[int] = []
        self.widening_column = 0

    def minimise_objective(self, squares_scale: float) -> None:
        objective = self.problem.objective
        if isinstance(objective, HighestScore):
            scores = objective.scores[self.free]
            scores = scores - scores.mean()
            self.scale = 1 / typical_size(scores)
            self.linear[self.free] = -self.scale * scores
            return
        self.origin[self.free] = objective.centre[self.free]
        if isinstance(objective, LeastDistance):
            self.scale = squares_scale
            self.squares[:] = 2 * self.scale
        else:
            self._minimise_risk(objective, squares_scale)

    def _minimise_risk(self, objective: LeastRisk, squares_scale: float) -> None:
        loadings, specific = objective.risk.loadings, objective.risk.specific
        self.scale = squares_scale / typical_size(specific + np.square(loadings).sum(axis=1))
        if not objective.centre.any():
            self.scale /= 100  # a variance is about that many times a squared tracking error
        self.squares[:] = 2 * self.scale * specific
        exposures = self._add_variables(loadings.shape[1])
        self.squares[exposures] = 2 * self.scale
        definition = self._widen(sparse.csr_array(loadings.T)) - self._pick(exposures)
        self._add(clarabel.ZeroConeT, definition, (loadings * objective.centre[:, None]).sum(axis=0))

    def minimise_widening(self, places: list[int]) -> None:
        column = self._add_variables(1)
        self.linear[column] = 1.0
        self.widened, self.widening_column = places, int(column[0])
        # It may go a little below zero, so that limits with room to spare are clear of any rounding.
        self._add(clarabel.NonnegativeConeT, -self._pick(column), np.full(1, 1e-3))

    def run(self, accuracy: float) -> Answer:
        self._add(clarabel.ZeroConeT, sparse.csr_array(np.ones((1, self.count))), np.ones(1))
        self._add(clarabel.NonnegativeConeT, -self._pick(self.free), np.zeros(len(self.free)))
        priced = [self._add_limit(limit, place in self.widened) for place, limit in enumerate(self.problem.limits)]

        matrix = sparse.vstack([self._widen(block.matrix) for block in self.blocks], format="csr")
        bound = np.concatenate([block.bound for block in self.blocks]) - matrix @ self.origin
        columns = np.concatenate([self.free, np.arange(self.count, len(self.origin))])
        result = clarabel.DefaultSolver(
            sparse.diags_array(self.squares[columns], format="csc"),
            self.linear[columns],
            matrix[:, columns].tocsc(),
            bound,
            [block.cone(len(block.bound)) for block in self.blocks],
            _settings(accuracy),
        ).solve()

        variables = self.origin.copy()
        variables[columns] += np.array(result.x)
        duals = np.array(result.z)
        gains = [
            (self._gains(limit, floors, duals), self._gains(limit, caps, duals))
            for limit, (floors, caps) in zip(self.problem.limits, priced, strict=True)
        ]
        status = str(result.status)
        # Clarabel also says "almost solved" when it runs out of iterations near the answer.
        if status == "AlmostSolved" and result.iterations >= MOST_ITERATIONS:
            status = "MaxIterations"
        widening = float(variables[self.widening_column]) if self.widened else 0.0
        return Answer(status, status in ("Solved", "AlmostSolved"), variables[: self.count], gains, widening)

    def _gains(self, limit: Limit, priced: _Priced, duals: Floats) -> Floats:
        gains = np.zeros(len(sides(self.problem, limit).labels))
        gains[priced.rows] = duals[priced.start : priced.start + len(priced.rows)]
        return gains / (self.scale * unit(self.problem, limit))

    def _add_limit(self, limit: Limit, widened: bool) -> tuple[_Priced, _Priced]:
        """Add a limit's floors and its caps."""
        rows, size = sides(self.problem, limit), unit(self.problem, limit)
        floors, caps = np.flatnonzero(rows.lower > -np.inf), np.flatnonzero(rows.upper < np.inf)
        if isinstance(limit, TrackingErrorLimit):
            start = self._add_tracking_error(limit, widened) if caps.size else 0
            return _Priced(floors, 0), _Priced(caps, start)
        matrix = self._coefficients(limit) / size
        return (
            _Priced(floors, self._add_at_most(-matrix[floors], -rows.lower[floors] / size, widened)),
            _Priced(caps, self._add_at_most(matrix[caps], rows.upper[caps] / size, widened)),
        )

    def _coefficients(self, limit: Limit) -> Any:
        """The matrix that turns the variables into the values of a limit's rows."""
        match limit:
            case SecurityLimit():
                return self._pick(np.arange(self.count))
            case GroupLimit():
                members = np.flatnonzero(limit.group_of >= 0)
                entries = (np.ones(len(members)), (limit.group_of[members], members))
                return sparse.csr_array(entries, shape=(len(limit.labels), self.count))
            case AverageLimit():
                return sparse.csr_array(np.where(self.problem.eligible, limit.values, 0.0)[None, :])
            case TurnoverLimit():
                return self._turnover(limit)
        raise TypeError(f"unknown limit {type(limit).__name__}")

    def _turnover(self, limit: TurnoverLimit) -> Any:
        """A holding's purchase is at least zero and at least its increase. A newcomer's purchase is its weight."""
        is_held = self.problem.eligible & (limit.current > 0)
        held = np.flatnonzero(is_held)
        purchases = self._add_variables(len(held))
        self._add(clarabel.NonnegativeConeT, -self._pick(purchases), np.zeros(len(held)))
        self._add(clarabel.NonnegativeConeT, self._pick(held) - self._pick(purchases), limit.current[held])
        total = np.zeros((1, len(self.origin)))
        total[0, np.flatnonzero(~is_held)] = 1.0
        total[0, purchases] = 1.0
        return sparse.csr_array(total)

    def _add_tracking_error(self, limit: TrackingErrorLimit, widened: bool) -> int:
        """The cap is at least the length of the active factor exposures and active specific risks together."""
        loadings, specific = limit.risk.loadings, np.sqrt(limit.risk.specific)
        parts = [self._give(1, widened), sparse.csr_array(loadings.T), sparse.diags_array(specific)]
        exposures = (loadings * limit.benchmark[:, None]).sum(axis=0)
        bound = np.concatenate([[limit.upper + self.margin], exposures, specific * limit.benchmark])
        return self._add(clarabel.SecondOrderConeT, sparse.vstack([self._widen(part) for part in parts]), bound)

    def _add_at_most(self, matrix: Any, bound: Floats, widened: bool) -> int:
        rows = self._widen(matrix) + self._give(len(bound), widened)
        return self._add(clarabel.NonnegativeConeT, rows, bound + self.margin)

    def _give(self, rows: int, widened: bool) -> Any:
        """The term by which the rows of a widened limit give way."""
        if widened:
            return -self._pick(np.full(rows, self.widening_column))
        return sparse.csr_array((rows, len(self.origin)))

    def _add(self, cone: Any, matrix: Any, bound: Floats) -> int:
        """Add rows, and return the number of the first."""
        start = sum(len(block.bound) for block in self.blocks)
        if len(bound):
            self.blocks.append(_Block(cone, matrix, bound))
        return start

    def _add_variables(self, count: int) -> Ints:
        start = len(self.origin)
        self.origin, self.squares, self.linear = (
            np.pad(values, (0, count)) for values in (self.origin, self.squares, self.linear)
        )
        return np.arange(start, start + count)

    def _pick(self, columns: Ints) -> Any:
        """A row for each of these variables, which reads that variable."""
        count = len(columns)
        return sparse.csr_array((np.ones(count), columns, np.arange(count + 1)), shape=(count, len(self.origin)))

    def _widen(self, matrix: Any) -> Any:
        """The same rows, with a column for every variable so far."""
        rows = matrix.tocsr()
        return sparse.csr_array((rows.data, rows.indices, rows.indptr), shape=(rows.shape[0], len(self.origin)))


def _settings(accuracy: float) -> Any:
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    settings.max_iter = MOST_ITERATIONS
    # One thread and one method of factoring, so that the same problem gives the same bytes.
    settings.max_threads = 1
    settings.direct_solve_method = "qdldl"
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = accuracy
    settings.reduced_tol_gap_abs = settings.reduced_tol_gap_rel = settings.reduced_tol_feas = REQUIRED_ACCURACY
    settings.iterative_refinement_reltol = settings.iterative_refinement_abstol = 1e-15
    return settings

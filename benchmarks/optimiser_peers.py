"""The reviews of `minimum-variance` in another library: optimiser_peers.py skfolio|PyPortfolioOpt FOLDER.

FOLDER is what `optimiser_inputs.review_problems` writes. This runs in the peers' venv, and prints the weights.
"""

import sys
from functools import partial
from pathlib import Path

import cvxpy as cp
import numpy as np

CAP, MULTIPLE, SECTOR_BAND, LEAST_HOLDING = 0.015, 20, 0.05, 0.0005
TURNOVER_LADDER = np.linspace(0.1, 1, 19)
# With Clarabel's default tolerances the weights differ in the fifth decimal place.
TOLERANCES = {"tol_gap_abs": 1e-11, "tol_gap_rel": 1e-11, "tol_feas": 1e-11}


def with_skfolio(covariance, lowest, highest, limits):
    from skfolio.moments import BaseCovariance
    from skfolio.optimization import MeanRisk
    from skfolio.prior import EmpiricalPrior

    class Given(BaseCovariance):
        def fit(self, returns, y=None):
            self.covariance_ = covariance
            return self

    model = MeanRisk(
        prior_estimator=EmpiricalPrior(covariance_estimator=Given()),
        min_weights=lowest,
        max_weights=highest,
        add_constraints=lambda weights: limits(weights),  # it takes only a plain function
        solver="CLARABEL",
        solver_params=TOLERANCES,
    )
    try:
        return model.fit(np.zeros((2, len(covariance)))).weights_  # it wants returns, but uses only the covariance
    except cp.SolverError:
        return None


def with_pyportfolioopt(covariance, lowest, highest, limits):
    from pypfopt import EfficientFrontier
    from pypfopt.exceptions import OptimizationError

    bounds = list(zip(lowest, highest, strict=True))
    frontier = EfficientFrontier(None, covariance, bounds, solver="CLARABEL", solver_options=TOLERANCES)
    for at in range(len(limits(cp.Variable(len(covariance))))):
        frontier.add_constraint(lambda weights, at=at: limits(weights)[at])
    try:
        frontier.min_volatility()
    except OptimizationError:
        return None
    return frontier.weights


def least_variance(library, problem, among, floor):
    """The weights of those `among`, under the first turnover limit that can be met."""
    loadings, benchmark = problem["loadings"][among], problem["benchmark"]
    covariance = loadings @ loadings.T + np.diag(problem["specific"][among])
    highest = np.minimum(CAP, MULTIPLE * benchmark[among])
    in_sector = (np.unique(problem["sector"])[:, None] == problem["sector"]).astype(float)

    def limits(weights, turnover):
        active = in_sector[:, among] @ weights - in_sector @ benchmark
        found = [active <= SECTOR_BAND, active >= -SECTOR_BAND]
        if turnover is not None:
            found.append(cp.sum(cp.pos(weights - problem["current"][among])) <= turnover)
        return found

    for turnover in TURNOVER_LADDER if "current" in problem else [None]:
        weights = library(covariance, np.full(len(highest), floor), highest, partial(limits, turnover=turnover))
        if weights is not None:
            return weights
    sys.exit("The limits cannot be met.")


def main(name, folder):
    library = {"skfolio": with_skfolio, "PyPortfolioOpt": with_pyportfolioopt}[name]
    for file in sorted(Path(folder).glob("*.npz")):
        problem = dict(np.load(file))
        held = least_variance(library, problem, np.ones(len(problem["ids"]), bool), 0.0) >= LEAST_HOLDING
        weights = least_variance(library, problem, held, LEAST_HOLDING)
        for security, weight in zip(problem["ids"][held], weights, strict=True):
            print("weight", file.stem, security, weight)


if __name__ == "__main__":
    main(*sys.argv[1:])

"""Risk models in factor form, so that no matrix of all pairs of securities is ever built."""

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from indexctl.market.arrays import Floats, Mask
from indexctl.market.linear_algebra import one_thread
from indexctl.market.returns import recent_returns
from indexctl.methodology.risk import Risk
from indexctl.review.optimiser.own_model import has_own_model, own_model

if TYPE_CHECKING:
    from indexctl.review.state import ReviewState

_DAYS_A_YEAR = 252
_USUAL_COVERAGE = 95  # percent of the days
_ROUNDING = 1e-12  # a component with less than this part of the largest one's variance is rounding error


@dataclass(frozen=True)
class RiskModel:
    """The covariance `loadings @ loadings.T + diag(specific)`, a year."""

    loadings: Floats  # securities by factors, scaled so that the factors' covariance is the identity
    specific: Floats  # variances

    def variance(self, weights: Floats) -> float:
        # Plain sums, whose order does not depend on the number of threads as a matrix product's does.
        exposures = (self.loadings * weights[:, None]).sum(axis=0)
        return float((exposures**2).sum() + (self.specific * weights**2).sum())


class _ReturnsKey(NamedTuple):
    days: int


def has_risk(state: "ReviewState", rule: Risk) -> Mask:
    """Who of the universe can be modelled: those with enough returns, or with exposures and a specific risk."""
    if not rule.is_statistical:
        return has_own_model(state, rule)
    returns = _returns(state, rule)
    if rule.min_days is None:
        needed = math.ceil(len(returns) * _USUAL_COVERAGE / 100)
    else:
        needed = int(state.rules.number(rule.min_days))
    has_enough: Mask = np.count_nonzero(~np.isnan(returns), axis=0) >= needed
    return has_enough


def risk_model(state: "ReviewState", rule: Risk, among: Mask) -> RiskModel:
    """The model of some securities, with rows in the order of the universe."""
    if (lacking := among & ~has_risk(state, rule)).any():
        what = "too few daily returns" if rule.is_statistical else "an exposure or specific risk missing"
        raise state.unmet(
            f"the risk model cannot cover {state.named(lacking)}, with {what}. Add their data, or screen them out."
        )
    if not rule.is_statistical:
        return RiskModel(*own_model(state, rule, among))
    returns, floor = _returns(state, rule), state.rules.number(rule.min_specific_risk)
    if (constant := among & ~(np.abs(returns) > 0).any(axis=0)).any():
        state.warnings.append(
            f"The price of {state.named(constant)} did not move in {len(returns)} trading days, so the risk model "
            f"gives it the lowest volatility, {floor * 100:g}%. If that price is stale, correct it or screen it out."
        )
    return statistical_model(returns[:, among], int(state.rules.number(rule.factors)), floor)


def _returns(state: "ReviewState", rule: Risk) -> Floats:
    days = int(state.rules.number(rule.days))
    name = f"daily returns over {days} days"
    return state.inputs.seen(name, _ReturnsKey(days), lambda: recent_returns(state.snapshot, days))


def statistical_model(returns: Floats, factors: int, min_specific_risk: float) -> RiskModel:
    """The largest principal components of daily returns, which have a row for each day.

    With X the returns less their means, XᵀX (securities by securities) has the same components as XXᵀ (days by days).
    For each eigenvector u of the latter, Xᵀu is a column of loadings. Where the returns have fewer components than
    `factors`, as those of a few securities do, all are kept.
    """
    returns = np.ascontiguousarray(returns)  # the order of a sum follows the layout
    is_known = ~np.isnan(returns)
    means = np.where(is_known, returns, 0).sum(axis=0) / is_known.sum(axis=0)
    deviations = np.where(is_known, returns - means, 0) * math.sqrt(_DAYS_A_YEAR / (len(returns) - 1))
    with one_thread():
        variances, directions = np.linalg.eigh(deviations @ deviations.T)
        largest_first = np.flatnonzero(variances > _ROUNDING * variances.max())[::-1]
        loadings = deviations.T @ directions[:, largest_first[:factors]]
    unexplained = (deviations**2).sum(axis=0) - (loadings**2).sum(axis=1)
    return RiskModel(loadings, np.maximum(unexplained, min_specific_risk**2))

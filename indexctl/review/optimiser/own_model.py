"""A user's own factor model, as known on the reference date."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from indexctl.errors import DataError
from indexctl.market.arrays import Floats, Ints, Mask, day_number, to_date
from indexctl.market.factor_covariances import FactorCovariances, covariances_on
from indexctl.market.linear_algebra import one_thread
from indexctl.market.schema import ALWAYS
from indexctl.market.snapshot import Snapshot
from indexctl.methodology.nodes import Node
from indexctl.methodology.risk import Risk
from indexctl.tabular.sheet import snake_case
from indexctl.words import listed

if TYPE_CHECKING:
    from indexctl.review.state import ReviewState

_STALE_DAYS = 35  # a monthly model is never older
_HIGHEST_USUAL_RISK = 2  # a median specific volatility above 200% is most likely in percent


class _ModelKey(NamedTuple):
    exposures: str
    covariances: str
    specific_columns: frozenset[str]


class _InputKey(NamedTuple):
    model: _ModelKey
    part: str


class _Factors(NamedTuple):
    covariances: FactorCovariances
    exposures: Floats  # factors by securities
    days: Ints  # of each security's row of exposures


def has_own_model(state: "ReviewState", rule: Risk) -> Mask:
    """Who has an exposure to every factor, and a specific risk."""
    has_exposures = ~np.isnan(_factors(state, rule).exposures).any(axis=0)
    covered: Mask = has_exposures & ~np.isnan(state.value(_specific_risk(state, rule)))
    return covered


def own_model(state: "ReviewState", rule: Risk, among: Mask) -> tuple[Floats, Floats]:
    """The loadings and specific variances of some securities."""
    factors, node = _factors(state, rule), _specific_risk(state, rule)
    specific_risk = state.positive(node, "as a specific risk", among)[among]
    if among.any() and (typical := np.median(specific_risk)) > _HIGHEST_USUAL_RISK:
        raise state.unmet(
            f"the median specific risk is {typical:g}, but risks are fractions a year: 0.25 for 25%. If yours are in "
            f'percent, write specific_risk = "({node.text}) / 100", and divide the covariances by 10,000.'
        )
    _warn_if_stale(state, f"The covariances in {rule.covariances}", day_number(factors.covariances.day))
    stale = among & (factors.days > day_number(ALWAYS)) & (factors.days < day_number(state.snapshot.day) - _STALE_DAYS)
    if stale.any():
        _warn_if_stale(state, f"The exposures of {state.named(stale)}", int(factors.days[stale].max()))
    with one_thread():
        loadings = factors.exposures[:, among].T @ factors.covariances.root()
    return loadings, specific_risk**2


def _warn_if_stale(state: "ReviewState", what: str, day: int) -> None:
    if day_number(state.snapshot.day) - day > _STALE_DAYS:
        state.warnings.append(f"{what} have not been updated since {to_date(day)}. Import newer ones.")


def _specific_risk(state: "ReviewState", rule: Risk) -> Node:
    assert rule.specific_risk is not None  # the loader checks that the three keys stand together
    return state.rules.formula(rule.specific_risk)


def _factors(state: "ReviewState", rule: Risk) -> _Factors:
    assert rule.exposures is not None and rule.covariances is not None
    reads = _specific_risk(state, rule).reads
    key = _ModelKey(rule.exposures, rule.covariances, frozenset(r.name for r in reads if r.table == rule.exposures))
    factors = state.snapshot.remember(key, lambda: _read(state.snapshot, key))
    state.inputs.seen(f"exposures in {key.exposures}", _InputKey(key, "exposures"), lambda: factors.exposures)
    state.inputs.common(f"covariances in {key.covariances}", factors.covariances.matrix)
    return factors


def _read(snapshot: Snapshot, key: _ModelKey) -> _Factors:
    market, folder = snapshot.market, snapshot.market.folder
    covariances = covariances_on(market, key.covariances, snapshot.day)
    folder.require(key.exposures, ["id"])
    numbers = [name for name, kind in folder.columns(key.exposures).items() if kind == "number"]
    # `import` writes a header such as "Earnings Yield" as earnings_yield.
    columns = [factor if factor in numbers else snake_case(factor) for factor in covariances.factors]
    for factor, column in zip(covariances.factors, columns, strict=True):
        if column not in numbers or columns.count(column) > 1:
            raise DataError(
                f"{folder.where(key.exposures)} has no column of numbers of its own for the factor '{factor}' of "
                f"{key.covariances}; it has {listed(numbers, 20) or 'none'}. Name each factor alike in both tables."
            )
    table = market.table_with(key.exposures, numbers)
    rows = table.rows_on(snapshot.day)[snapshot.securities]
    for column in sorted({*numbers} - {*columns} - key.specific_columns):
        if (np.abs(table.values(column, rows)) > 0).any():
            raise DataError(
                f"{folder.where(key.exposures)} has exposures to '{column}', but the matrix of {covariances.day} in "
                f"{key.covariances} has no such factor. Add its covariances, or move that column to another table."
            )
    return _Factors(covariances, np.array([table.values(column, rows) for column in columns]), table.days(rows))

import os
import subprocess
import sys

import numpy as np
import pytest

from indexctl.review.optimiser.risk import statistical_model

FLOOR = 0.05


def returns_of(days, securities, seed=0):
    random = np.random.default_rng(seed)
    return random.normal(0, 0.01, (days, securities)) + random.normal(0, 0.01, (days, 1))


def covariance(model):
    return model.loadings @ model.loadings.T + np.diag(model.specific)


def by_the_rulebook(returns, factors):
    deviations = np.nan_to_num(returns - np.nanmean(returns, axis=0))
    sample = deviations.T @ deviations * 252 / (len(returns) - 1)
    variances, directions = np.linalg.eigh(sample)
    common = (directions * variances)[:, ::-1][:, :factors] @ directions[:, ::-1][:, :factors].T
    return common + np.diag(np.maximum(np.diag(sample - common), FLOOR**2))


@pytest.mark.parametrize(("days", "securities", "factors"), [(60, 20, 3), (20, 60, 3), (5, 30, 15), (60, 2, 15)])
def test_the_model_is_that_of_the_full_covariance_matrix(days, securities, factors):
    returns = returns_of(days, securities)
    returns[1, ::3] = np.nan
    model = statistical_model(returns, factors, FLOOR)
    assert model.loadings.shape == (securities, min(factors, securities, days - 1))
    assert covariance(model) == pytest.approx(by_the_rulebook(returns, factors), abs=1e-14)
    weights = np.linspace(-1, 2, securities)
    assert model.variance(weights) == pytest.approx(weights @ covariance(model) @ weights)


def test_without_factors_all_variance_is_specific():
    model = statistical_model(np.array([[0.01, 0.02], [-0.01, -0.02]]), 0, FLOOR)
    assert covariance(model) == pytest.approx(np.diag([0.0002 * 252, 0.0008 * 252]))


def test_duplicates_are_modelled_alike_and_leave_the_covariance_invertible():
    model = statistical_model(returns_of(60, 3)[:, [0, 0, 1, 2]], 15, FLOOR)
    assert model.loadings[0] == pytest.approx(model.loadings[1])
    assert np.linalg.eigvalsh(covariance(model))[0] == pytest.approx(FLOOR**2)


@pytest.mark.parametrize("moving", [0, 4])
def test_a_constant_price_has_only_the_lowest_specific_risk(moving):
    model = statistical_model(np.hstack([np.zeros((60, 1)), returns_of(60, moving)]), 2, FLOOR)
    assert covariance(model)[0].tolist() == [FLOOR**2] + [0] * moving


def test_the_bytes_do_not_depend_on_the_threads():
    code = """
import hashlib, numpy as np
from indexctl.review.optimiser.risk import statistical_model
model = statistical_model(np.random.default_rng(0).normal(0, 0.01, (252, 1500)), 15, 0.05)
print(hashlib.sha256(model.loadings.tobytes() + model.specific.tobytes()).hexdigest(), model.variance(model.specific))
"""
    one, four = (
        subprocess.check_output(
            [sys.executable, "-c", code], env=os.environ | {"OPENBLAS_NUM_THREADS": n, "POLARS_MAX_THREADS": n}
        )
        for n in "14"
    )
    assert one == four

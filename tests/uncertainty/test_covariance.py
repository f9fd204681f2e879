"""From curvature to covariance, against the regressions of statsmodels."""

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

from sksysid._uncertainty.covariance import (
    parameter_errors,
    pseudo_inverse,
    sandwich_information,
    wide_inverse,
)

UNITS = np.array([1e-6, 1.0, 1e5, 30.0])


@pytest.fixture
def regression():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(200, 4)) @ rng.normal(size=(4, 4))
    y = X.sum(axis=1) + np.abs(X[:, 0]) * rng.normal(size=200)
    return X * UNITS, sm.OLS(y, X).fit()


def test_nuisance_variables_are_eliminated_whatever_the_units(regression):
    (X, ols), wanted = regression, np.array([0, 2])
    found = parameter_errors(X.T @ X / ols.scale, wanted)
    expected = ols.cov_params() / np.outer(UNITS, UNITS)
    assert_allclose(found.root @ found.root.T, expected[np.ix_(wanted, wanted)])
    assert not found.undetermined.any()


def test_the_sandwich_is_whites_covariance(regression):
    X, ols = regression
    scores = X * ols.resid[:, None]
    information = sandwich_information(X.T @ X, scores.T @ scores)
    information /= np.outer(UNITS, UNITS)
    for inverse in pseudo_inverse, wide_inverse:
        assert_allclose(inverse(information), ols.cov_HC0, rtol=1e-6)


def test_a_variable_at_a_bound_is_held_for_the_others(regression):
    X, at_bound = regression[0] / UNITS, np.arange(4) == 3
    found = parameter_errors(X.T @ X, np.arange(4), at_bound, np.full(4, 25.0))
    covariance = found.root @ found.root.T
    assert_allclose(covariance[:3, :3], np.linalg.inv(X[:, :3].T @ X[:, :3]))
    assert_allclose(covariance[3], [0, 0, 0, 1 / 25], atol=1e-14)


@pytest.mark.parametrize("apart, row", [(0.0, 0), (1e-3, 1)])
def test_two_that_act_alike_are_flagged_unless_they_have_priors(apart, row):
    a, b, c = np.random.default_rng(1).normal(size=(3, 100))
    X, none = np.c_[a, 2 * a + apart * b, c], np.zeros(3, bool)
    found = parameter_errors(X.T @ X, np.arange(3))
    expected = np.zeros((3, 3), bool)
    expected[row, :2] = True
    assert (found.flags(np.ones(3), none, none) == expected).all()
    assert not found.flags(np.ones(3), ~none, none).any()


def test_a_flat_direction_has_no_variance_or_a_huge_one():
    information, flat = np.ones((2, 2)), np.array([1.0, -1.0])
    assert flat @ pseudo_inverse(information) @ flat == pytest.approx(0, abs=1e-9)
    assert flat @ wide_inverse(information) @ flat > 1e10

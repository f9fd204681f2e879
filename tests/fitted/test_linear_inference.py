"""Exact filtering, smoothing and lag moments against dense algebra."""

import numpy as np
import pytest
from linear_helpers import (
    dense_log_likelihood,
    dense_posterior,
    joint_normal,
    random_records,
    random_system,
)
from numpy.testing import assert_allclose
from scipy import linalg

from sksysid._core.records import Record
from sksysid._data.moments import LagMoments, lag_products, window_gram
from sksysid._filters.steady_predictor import steady_predictor
from sksysid._fitted.linear import KalmanSystem
from sksysid._fitted.system import RoutedSystem


@pytest.fixture(params=[0.0, 0.3], ids=["complete", "gappy"])
def problem(request):
    """Correlated noises, as a prediction-error fit has."""
    rng = np.random.default_rng(0)
    system = random_system(3, 2, 2, rng)._replace(S=0.02 * rng.standard_normal((3, 2)))
    ((u, y),) = random_records([20], 2, 2, rng)
    record = Record(u, np.where(rng.random(y.shape) < request.param, np.nan, y))
    return KalmanSystem(system), record


def test_log_likelihood_and_smoother(problem):
    fitted, record = problem
    assert_allclose(
        fitted.log_likelihood(record), dense_log_likelihood(fitted.system, record)
    )
    means, covs = fitted.smooth(record)
    exact_means, exact_covs = dense_posterior(fitted.system, record)
    assert_allclose(means, exact_means, atol=1e-9)
    assert_allclose(covs, exact_covs[range(20), :, range(20)], atol=1e-9)


@pytest.mark.parametrize("horizon", [1, 4, 50])
def test_prediction_conditions_on_the_samples_a_horizon_back(problem, horizon):
    fitted, record = problem
    means, stds = fitted.predict(record, horizon)
    _, y, _, _, cov = joint_normal(fitted.system, record.u)
    for k in range(20):
        known = ~np.isnan(record.y.ravel()) & (np.arange(40) // 2 <= k - horizon)
        now = slice(2 * k, 2 * k + 2)
        gain = np.linalg.solve(cov[np.ix_(known, known)], cov[known, now]).T
        assert_allclose(
            means[k], y[now] + gain @ (record.y.ravel() - y)[known], atol=1e-9
        )
        assert_allclose(stds[k] ** 2, np.diag(cov[now, now] - gain @ cov[known, now]))


def test_simulation_with_delays_is_the_same_in_chunks():
    rng = np.random.default_rng(1)
    system, u = random_system(3, 2, 2, rng), rng.standard_normal((37, 2))
    fitted = RoutedSystem.delayed(KalmanSystem(system), np.array([0, 3]))
    delayed = np.column_stack([u[:, 0], np.r_[[u[0, 1]] * 3, u[:-3, 1]]])
    expected = joint_normal(system, delayed)[1].reshape(-1, 2)
    early, state = fitted.simulate(Record(u, u).read(0, 20), system.initial_mean)
    late, _ = fitted.simulate(Record(u, u).read(17), state, slice(3, None))
    assert_allclose(np.vstack([early, late]), expected, atol=1e-10)
    x0 = np.array([50.0, -20.0, 5.0])
    assert_allclose(
        fitted.initial_state(Record(u, fitted.simulate(Record(u, u), x0)[0])), x0
    )


@pytest.mark.parametrize("radius", [0.5, 1.0, 1.3])
def test_steady_predictor_solves_the_riccati_equation(radius):
    rng = np.random.default_rng(2)
    system = random_system(4, 1, 2, rng, radius)._replace(S=0.01 * np.ones((4, 2)))
    expected = linalg.solve_discrete_are(
        system.A.T, system.C.T, system.Q, system.R, s=system.S
    )
    assert_allclose(steady_predictor(system)[1], expected, rtol=1e-9)


@pytest.mark.parametrize("n_rows", [3, 100, 1500, 40_000])
def test_lag_products(n_rows):
    rows = np.random.default_rng(3).standard_normal((n_rows, 3))
    expected = [rows[lag:].T @ rows[: max(n_rows - lag, 0)] for lag in range(12)]
    assert_allclose(lag_products(rows, 11), expected, atol=1e-9)


@pytest.mark.parametrize("cut", [1, 4, 100, 298])
def test_gram_matrix_of_joined_and_rescaled_chunks(cut):
    rng = np.random.default_rng(4)
    rows = rng.standard_normal((300, 3)) + 5
    centre, weights = rng.standard_normal(3), rng.standard_normal((3, 2))
    moments = LagMoments.of(rows[:cut], 8).then(LagMoments.of(rows[cut:], 8))
    mapped = (rows - centre) @ weights
    windows = np.array([[1, *mapped[k : k + 6].ravel()] for k in range(295)])
    gram = window_gram([moments.mapped(centre, weights)], 6)
    assert_allclose(gram, windows.T @ windows, atol=1e-8)

"""Plants that break identification tools: unstable, slow, delayed or without input."""

import numpy as np
import pytest
from front_helpers import (
    all_estimators,
    assert_finite,
    assert_recovers,
    dense_moments,
    plant,
    pole_of,
)
from numpy.testing import assert_allclose
from scipy import signal, stats
from sklearn.metrics import r2_score
from sklearn.model_selection import GridSearchCV, TimeSeriesSplit

from sksysid.datasets import make_linear_system
from sksysid.models import LinearModel

pytestmark = all_estimators


def closed_loop(lag=0):
    """A plant with its pole at 1.05, held by feedback around a binary reference."""
    rng = np.random.default_rng(0)
    u, y, x = np.empty(1000), np.zeros(1000), 0.0
    for k in range(1000):
        y[k] = x + rng.normal(0, 0.1)
        u[k] = rng.choice([-1, 1]) - 0.8 * y[k - lag]
        x = 1.05 * x + 0.5 * u[k] + rng.normal(0, 0.1)
    return u, y


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("lag", [0, 1])
def test_unstable_plant_under_feedback(Estimator, lag):
    u, y = closed_loop(lag)
    # A free D would mistake a controller without lag for part of the plant.
    estimator = Estimator(1, model=LinearModel(feedthrough=lag > 0)).fit(u, y)
    assert pole_of(estimator) == pytest.approx(1.05, abs=0.015)
    assert_finite(estimator)
    errors = y - estimator.predict(u, y_measured=y)
    assert errors[5:].std() == pytest.approx(0.165, abs=0.015)  # by Riccati's equation
    assert estimator.score(u, y) == -np.inf


def test_integrator(Estimator):
    u, y = plant(pole=1.0)
    estimator = Estimator(1).fit(u, y)
    assert pole_of(estimator) == pytest.approx(1.0, abs=0.005)
    assert y.min() < estimator.predict(u)[0] < y.max()


def test_dead_time(Estimator):
    u, y = plant(delay=20)
    assert_recovers(Estimator(1, model=LinearModel(input_delay=20)).fit(u, y))


@pytest.mark.filterwarnings("ignore::UserWarning")  # the wrong delays fit badly
def test_search_finds_the_dead_time(Estimator):
    grid = {"model__input_delay": [0, 18, 20, 22]}
    search = GridSearchCV(Estimator(1), grid, cv=TimeSeriesSplit(2))
    assert search.fit(*plant(delay=20)).best_params_ == {"model__input_delay": 20}


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(
    ("data", "n_states"),
    [(closed_loop(), 1), (plant(pole=1.0), 2), (plant(200, pole=-1.02), 1)],
    ids=["feedback", "integrator", "growing"],
)
def test_stable_model_of_any_data(Estimator, data, n_states):
    estimator = Estimator(n_states, model=LinearModel(stable=True)).fit(*data)
    assert 0.9 < np.abs(np.linalg.eigvals(estimator.A_)).max() < 1


def test_validation_data_far_from_rest(Estimator):
    estimator = Estimator(1).fit(*plant())
    u, y = plant(200, x0=20, seed=1)
    x0 = estimator.estimate_initial_state(u[:50], y[:50])
    assert (estimator.C_ @ x0 + estimator.output_offset_).item() == pytest.approx(
        20, abs=0.6
    )
    assert np.abs(estimator.predict(u, x0=x0) - y).max() < 1.0
    assert abs(estimator.predict(u)[0] - y[0]) > 15


def test_log_likelihood_of_three_outputs(Estimator):
    data = make_linear_system(1000, n_states=2, n_outputs=3, random_state=0)
    estimator = Estimator(2).fit(data.u, data.y)
    u, y = data.u[:15], data.y[:15]
    prior = estimator.initial_state_mean_, estimator.initial_state_cov_
    mean, covariance = dense_moments(estimator, u, *prior)
    expected = stats.multivariate_normal.logpdf(
        y.ravel(), mean[:45], covariance[:45, :45]
    )
    assert estimator.log_likelihood(u, y) == pytest.approx(expected, rel=1e-7)


def test_time_series_of_two_outputs(Estimator):
    w, *v = np.random.default_rng(0).standard_normal((3, 3000))
    x = signal.lfilter([0, 1], [1, -0.9], w)
    y = np.c_[x, 10 - x] + 0.5 * np.transpose(v)
    estimator = Estimator(1).fit(None, y)
    assert pole_of(estimator) == pytest.approx(0.9, abs=0.03)

    mean, std = estimator.forecast(None, y, steps=100, return_std=True)
    assert mean.shape == std.shape == (100, 2)
    assert_allclose(mean[0], [0.9 * x[-1], 10 - 0.9 * x[-1]], atol=1.0)
    assert_allclose(mean[-1], [0, 10], atol=0.6)
    assert_allclose(std[0], 1.16, rtol=0.05)  # by Riccati's equation
    assert_allclose(std[-1], np.sqrt(1 / 0.19 + 0.25), rtol=0.15)
    ahead = estimator.predict(None, y_measured=y)
    assert estimator.score(None, y) == pytest.approx(r2_score(y[50:], ahead[50:]))


def test_slow_plant_scored_in_mid_record(Estimator):
    u, y, x = plant(20_000, pole=0.998, with_states=True)
    estimator = Estimator(1).fit(u, y)
    rows = slice(9000, 11_000)
    true = signal.lfilter([0, 0.5], [1, -0.998], u[rows], zi=[x[9000]])[0]
    expected = r2_score(y[rows][50:], true[50:])
    assert estimator.score(u[rows], y[rows]) == pytest.approx(expected, abs=0.05)

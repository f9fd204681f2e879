"""Metrics against closed forms, and scorers against the methods that they wrap."""

import numpy as np
import pytest
from front_helpers import plant
from numpy.testing import assert_allclose
from scipy import signal
from sklearn.metrics import r2_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from sksysid import PEMSteadyState, metrics
from sksysid.datasets import make_linear_system
from sksysid.models import LinearModel


def test_fit_percent_follows_from_r2_of_the_observed_samples():
    y, noise = np.random.default_rng(0).standard_normal((2, 50, 2))
    predicted = y + 0.3 * noise
    y[:10, 1] = np.nan
    r2 = [r2_score(y[:, 0], predicted[:, 0]), r2_score(y[10:, 1], predicted[10:, 1])]
    expected = 100 * (1 - np.sqrt(1 - np.array(r2)))
    assert_allclose(
        metrics.fit_percent(y, predicted, multioutput="raw_values"), expected
    )
    as_lists = np.split(y, [20]), np.split(predicted, [20])
    assert metrics.fit_percent(*as_lists) == pytest.approx(expected.mean())


def test_fit_percent_at_its_edges():
    assert metrics.fit_percent([1.0, 2.0], [1.0, np.nan]) == -np.inf
    assert metrics.fit_percent([3.0, 3.0], [3.0, 3.0]) == 100
    assert metrics.fit_percent([3.0, 3.0], [3.0, 4.0]) == 0
    with pytest.raises(ValueError, match="shape"):
        metrics.fit_percent([1.0, 2.0], [1.0])


def test_error_ratio_equals_that_of_scipy_responses():
    true, other = (
        make_linear_system(1, n_states=3, n_inputs=2, n_outputs=2, random_state=seed)
        for seed in (0, 1)
    )
    h, g = (
        np.array(signal.dimpulse((s.A, s.B, s.C, s.D, 1), n=101)[1])
        for s in (true, other)
    )
    expected = np.mean(np.linalg.norm(g - h, axis=1) / np.linalg.norm(h, axis=1))
    assert metrics.impulse_response_error_ratio(true, other) == pytest.approx(expected)


def test_error_ratio_counts_the_input_delay():
    estimator = PEMSteadyState(1, model=LinearModel(input_delay=1)).fit(*plant(delay=1))
    true = [[0.9, 0.5], [0, 0]], [[0], [1]], [[1, 0]], [[0]]
    # Ignoring the delay would give about 0.45.
    assert metrics.impulse_response_error_ratio(true, estimator) < 0.1


def test_scorers_see_through_a_pipeline():
    u, y = plant()
    u = 40 * u[:, None] + 7
    pipeline = make_pipeline(StandardScaler(), PEMSteadyState(1)).fit(u, y)
    scaled, estimator = pipeline[0].transform(u), pipeline[1]

    assert metrics.make_simulation_scorer()(pipeline, u, y) == estimator.score(
        scaled, y
    )
    ahead = estimator.predict(scaled, y_measured=y, horizon=3)
    assert metrics.make_prediction_scorer(3)(pipeline, u, y) == pytest.approx(
        r2_score(y[50:], ahead[50:])
    )
    assert metrics.make_log_likelihood_scorer()(pipeline, u, y) == pytest.approx(
        estimator.log_likelihood(scaled, y) / 1000
    )

"""The one Kalman update, against the conditioning of a joint normal vector."""

import numpy as np
import pytest
from front_helpers import condition
from numpy.testing import assert_allclose
from scipy.linalg import block_diag

from sksysid._core.compiler import double_precision
from sksysid._filters.update import kalman_update


@pytest.mark.parametrize("observed", [[1, 1, 1], [1, 0, 1], [0, 0, 0]])
@pytest.mark.parametrize("n", [2, 6])  # small products are unrolled
@pytest.mark.parametrize("advances", [False, True])
def test_it_conditions_the_state_on_the_observed_outputs(observed, n, advances):
    rng, observed = np.random.default_rng(n), np.array(observed, bool)
    A, C = rng.normal(size=(n, n)), rng.normal(size=(3, n))
    P, noise = (np.cov(rng.normal(size=(k, 20))) for k in (n, n + 3))
    Q, S, R = noise[:n, :n], noise[:n, n:], noise[n:, n:]
    # The state and the outputs, from the state's error, w and v.
    state = np.c_[A, np.eye(n, n + 3)] if advances else np.eye(n, 2 * n + 3)
    mix = np.r_[state, np.c_[C, np.eye(3, n + 3, n)]]
    error, joint = rng.normal(size=3), mix @ block_diag(P, noise) @ mix.T
    known = n + np.flatnonzero(observed)
    mean, covariance = condition(np.zeros(n + 3), joint, known, error[observed])

    with double_precision():
        found = kalman_update(P, C, R, observed, (A, Q, S) if advances else None)
    assert_allclose(np.array(found.gain) @ error, mean[:n], atol=1e-12)
    assert_allclose(found.covariance, covariance[:n, :n], atol=1e-12)


def test_a_wide_prior_and_a_precise_sensor_leave_the_sensors_variance():
    with double_precision():
        found = kalman_update(*np.array([[[1e12]], [[1]], [[1e-10]]]), np.ones(1, bool))
    assert_allclose(found.covariance, 1e-10, rtol=1e-6)

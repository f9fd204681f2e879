"""The simulated experiments follow the equations that they state."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import integrate, linalg, signal

from sksysid.datasets import (
    make_aircraft,
    make_duffing,
    make_linear_system,
    make_quadrotor,
)


@pytest.mark.parametrize("n_states", [1, 4, 5])
def test_linear_system_without_noise_equals_dlsim(n_states):
    data = make_linear_system(
        9000,  # more than one chunk
        n_states=n_states,
        n_inputs=2,
        n_outputs=3,
        process_noise=0,
        measurement_noise=0,
        random_state=0,
    )
    expected = signal.dlsim((data.A, data.B, data.C, data.D, 1), data.u)[1]
    assert_allclose(data.y, expected, atol=1e-12)
    assert np.abs(linalg.eigvals(data.A)).max() < 0.95
    assert set(np.unique(data.u)) == {-1.0, 1.0}


def test_linear_noise_has_the_stationary_covariance():
    data = make_linear_system(
        200_000, n_states=3, n_inputs=0, n_outputs=2, random_state=1
    )
    expected = (
        data.C @ linalg.solve_discrete_lyapunov(data.A, data.Q) @ data.C.T + data.R
    )
    assert data.u is None
    assert_allclose(np.cov(data.y.T), expected, atol=0.02 * expected.max())


def test_longer_record_continues_the_shorter_and_fills_out():
    short = make_linear_system(100, random_state=2)
    out = np.empty((9000, 1)), np.empty((9000, 1))
    long = make_linear_system(9000, out=out, random_state=2)
    assert long.y is out[1]
    assert_array_equal(long.A, short.A)
    assert_allclose(out[1][:100], short.y)


def test_duffing_without_noise_solves_its_equation():
    def drift(t, x):
        return x[1], -(x[0] ** 3) + x[0] - 0.2 * x[1] + 0.3 * np.cos(t)

    data = make_duffing(100, substeps=40, params={"log_sigma_w": -50}, random_state=0)
    time = 0.1 * np.arange(100)
    exact = integrate.solve_ivp(
        drift, (0, 10), [1, 0], t_eval=time, rtol=1e-10, atol=1e-12
    )
    assert_allclose(data.states, exact.y.T, atol=1e-3)
    assert_allclose(data.u[:, 0], np.cos(time))


def test_duffing_noise_is_that_of_integrated_brownian_motion():
    free = dict.fromkeys(["alpha", "beta", "delta", "gamma", "log_sigma_w"], 0.0)
    data = make_duffing(20_000, params=free, random_state=0)
    steps = data.states[1:] - data.states[:-1] @ np.array([[1, 0], [0.1, 1]])
    expected = [[0.1**3 / 3, 0.1**2 / 2], [0.1**2 / 2, 0.1]]
    assert_allclose(np.cov(steps.T), expected, rtol=0.04)
    assert np.std(data.y - data.states[:, :1]) == pytest.approx(np.exp(-3), rel=0.02)


def test_wrong_arguments_are_named():
    with pytest.raises(ValueError, match="n_states"):
        make_linear_system(n_states=0)
    with pytest.raises(ValueError, match="alfa"):
        make_duffing(params={"alfa": 1})


@pytest.mark.parametrize("make", [make_aircraft, make_quadrotor])
def test_a_vehicle_in_still_air_follows_its_own_drift(make):
    data = make(150, turbulence=0, random_state=0)
    for k in (20, 60, 140):
        exact = integrate.solve_ivp(
            lambda t, x, k=k: data.drift(x, data.u[k], data.params),
            (0, data.dt),
            data.states[k],
            rtol=1e-10,
            atol=1e-12,
        )
        assert_allclose(data.states[k + 1], exact.y[:, -1], atol=1e-5)
    assert not np.allclose(make(150, random_state=0).states, data.states, atol=1e-3)
    with pytest.raises(ValueError, match="turbulence"):
        make(turbulence=-1)

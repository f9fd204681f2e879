"""What a process model chooses by itself, against known plants."""

import pickle

import numpy as np
import pytest
from misleading_plants import warnings_of
from numpy.testing import assert_allclose
from process_plants import binary, respond
from scipy import signal

from sksysid import PEMSteadyState, diagnostics
from sksysid.models import Param, ProcessModel

pytestmark = pytest.mark.filterwarnings("error::sksysid.IdentificationWarning")
N = 1000
U = binary(np.random.default_rng(0), N, 20)
NOISE = np.random.default_rng(1).standard_normal(N)
PLAIN = {"gain", "time_constant", "dead_time"}


def fitted(u, y, *arguments, **settings):
    return PEMSteadyState(model=ProcessModel(*arguments, **settings)).fit(u, y)


def sampled(numerator, denominator):
    above, below, _ = signal.cont2discrete((numerator, denominator), 1.0)
    return above[0], below


def assert_values(fit, rtol, **expected):
    assert fit.params_.keys() == PLAIN | expected.keys()
    for name, value in expected.items():
        assert_allclose(fit.params_[name].ravel(), value, rtol, err_msg=name)


def step_error(fit, above, below, n_steps=200):
    true = signal.lfilter(above, below, np.ones(n_steps))
    found = diagnostics.step_response(fit, n_steps).response.ravel()
    return np.linalg.norm(found - true) / np.linalg.norm(true)


@pytest.mark.parametrize(
    "denominator, expected, words",
    [
        ([20, 1], {"time_constant": [20]}, "1 lag"),
        ([100, 25, 1], {"time_constant": [20, 5]}, "2 lags"),
        ([25, 2, 1], {"time_constant": [5, 5], "damping": 0.2}, "an underdamped pair"),
        ([8, 1, 0], {"time_constant": [8]}, "an integrator, 1 lag"),
    ],
)
def test_the_form_is_found_and_named(denominator, expected, words):
    fit = fitted(U, respond(U, [2], denominator, 12.3) + 0.01 * NOISE)
    assert_values(fit, 0.03, gain=2, dead_time=12.3, **expected)
    assert f"Paths:          {words}\n" in fit.summary()


@pytest.mark.parametrize("settings", [{}, {"zero": True}])
def test_a_direct_term(settings):
    u = 1.0 * (np.arange(N) // 60 % 2)
    y = -0.02 * u + respond(u, [-0.015], [30, 1], 0) + 2e-4 * NOISE
    expected = {"gain": -0.035, "time_constant": 30, "zero_time_constant": 120 / 7}
    assert_values(fitted(u, y, **settings), 0.01, dead_time=0, **expected)


@pytest.mark.parametrize("settings", [{}, {"zero": True, "integrator": True}])
def test_a_pi_controller(settings):
    error = signal.lfilter([0.3], [1, -0.95], np.random.default_rng(2).normal(size=N))
    output = 2 * error + 0.05 * (np.cumsum(error) - error) + 0.02 * NOISE
    fit = fitted(error, output, **settings)
    assert_values(fit, 0.01, gain=0.05, zero_time_constant=40, dead_time=0)


@pytest.mark.parametrize("delay", [0, 24])
def test_an_inverse_response_is_no_dead_time(delay):
    rng, (above, below) = np.random.default_rng(delay), sampled([-10, 1], [140, 27, 1])
    above = np.pad(above, (delay, 0))
    y = signal.lfilter(above, below, u := binary(rng, 3000, 40))
    fit = fitted(u, y + 0.05 * y.std() * rng.standard_normal(3000))
    assert fit.params_["dead_time"].item() == pytest.approx(delay, abs=0.3)
    assert step_error(fit, above, below) < 0.01


def test_an_input_that_is_logged_after_it_began_to_act():
    y = respond(U, [20, 2], [120, 34, 1], 0.3)[1:] + 0.005 * NOISE[1:]
    u, model = U[:-1], ProcessModel()
    fit = pickle.loads(pickle.dumps(PEMSteadyState(model=model, dt=2.0).fit(u, y)))
    shape = {"time_constant": [60, 8], "zero_time_constant": 20}
    assert_values(fit, 0.03, gain=2, dead_time=0, skew=1.4, **shape)
    assert np.std(fit.predict(u) - y) < 0.0055
    true = respond(np.r_[0, np.ones(100)], [20, 2], [120, 34, 1], 0.3)[2:]
    assert_allclose(signal.dstep(fit.to_scipy(), n=99)[1][0].ravel(), true, atol=0.005)
    low, high = diagnostics.profile_likelihood(fit, "skew").interval
    assert high - low == pytest.approx(3.92 * fit.params_std_["skew"].item(), 0.1)


@pytest.mark.parametrize("seed", range(3))
def test_a_controller_is_not_taken_for_a_direct_term(seed):
    rng, (above, below) = np.random.default_rng(seed), sampled([2], [15, 1])
    load = signal.lfilter([0.05], [1, -0.99], rng.standard_normal(N)) + 0.05 * NOISE
    u = signal.lfilter(below, below + above, 2 * binary(rng, N, 30) - load)
    fit = fitted(u, signal.lfilter(above, below, u) + load)
    assert fit.params_.keys() == PLAIN and not fit.D_.any()
    assert abs(fit.params_["gain"] - 2) < 3 * fit.params_std_["gain"] < 0.6


def test_a_hum_is_part_of_the_disturbance():
    hum = 0.5 * np.sin(2 * np.pi * np.arange(N) / 23)
    y = respond(U, [2], [20, 1], 5.5) + hum + 0.05 * NOISE
    fit = pickle.loads(pickle.dumps(fitted(U, y)))
    assert_values(fit, 0.02, gain=2, time_constant=20, dead_time=5.5)
    assert "white + hum of period 23" in fit.summary()
    assert np.std((fit.predict(U, y_measured=y) - y)[100:]) < 0.055


@pytest.mark.parametrize("apart", [0.0, 3.0])
def test_records_get_levels_only_if_they_differ(apart):
    us = np.split(U, 2)
    ys = [
        respond(u, [2], [20, 1], 5.5) + 0.05 * e for u, e in zip(us, np.split(NOISE, 2))
    ]
    fit = fitted(us, [ys[0], ys[1] + apart])
    assert_values(fit, 0.02, gain=2, time_constant=20, dead_time=5.5)
    assert ("a level for each record" in fit.summary()) == bool(apart)
    levels = getattr(fit, "record_offsets_", np.zeros(2))
    assert np.ptp(levels) == pytest.approx(apart, abs=0.02)


def test_a_start_in_motion_is_no_disturbance_and_leaves_the_level_right():
    u = np.c_[U, U[::-1]]
    y = respond(u[:, 0], [2], [1.5, 1], 0.5) + respond(u[:, 1], [1], [20, 1], 30.5)
    first = 200 + np.flatnonzero(np.diff(u[200:, 1]))[0] + 5
    u, y = u[first:], (7 + y + 0.02 * NOISE)[first:]
    fit = fitted(u, y)
    assert fit.disturbance_ == ["white"]
    assert np.abs(fit.predict(u) - y)[200:].max() < 0.1


def test_what_the_user_gives_is_obeyed():
    y = respond(U, [-8, 2], [25, 2, 1], 3.3) + 0.01 * NOISE
    fit = PEMSteadyState(model=ProcessModel(1, zero=False, integrator=False))
    assert 'use n_poles="auto"' in warnings_of(fit.fit, U, y)
    assert fit.params_.keys() == PLAIN and fit.n_states_ == 1
    fit.set_params(model=ProcessModel(2, underdamped=False))
    warnings_of(fit.fit, U, y)
    assert "damping" not in fit.params_ and fit.n_states_ == 2
    fit = fitted(U, y, params={"damping": Param(0.21, fixed=True)})
    assert fit.params_["damping"] == pytest.approx(0.21)

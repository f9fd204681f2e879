"""Process models and grey boxes with dead time, against known plants and SciPy."""

import pickle

import numpy as np
import pandas as pd
import pytest
from front_helpers import DATA
from numpy.testing import assert_allclose
from process_plants import binary, respond, two_by_two
from scipy import signal

from sksysid import (
    GVIConvSmoother,
    GVISteadyState,
    GVITimeVarying,
    IdentificationWarning,
    PEMSteadyState,
    diagnostics,
    metrics,
)
from sksysid.models import LinearGreyBox, LinearModel, Param, ProcessModel

HEATER = DATA / "logs/heater_four_hours.csv"
TRUTH, U, Y = two_by_two()


def simulator(model, **settings):
    return PEMSteadyState(model=model, focus="simulation", **settings)


def noisy(clean, size=0.02):
    return clean + size * np.random.default_rng(1).standard_normal(len(clean))


@pytest.fixture(scope="module")
def fitted():
    return simulator(ProcessModel(), dt=0.5).fit(U, Y)


def test_four_paths_have_their_own_dead_times(fitted):
    assert fitted.params_["time_constant"].shape == (2, 2, 1)
    for name, true in zip(["gain", "time_constant", "dead_time"], TRUTH):
        found, std = (
            d[name].reshape(2, 2) for d in (fitted.params_, fitted.params_std_)
        )
        assert (np.abs(found - true) < 4 * std).all()
        assert (std < 0.15).all()
    _, u, y = two_by_two(seed=1, noise=0.0)
    loaded = pickle.loads(pickle.dumps(fitted))
    assert_allclose(loaded.predict(u), y, atol=0.05)
    assert "dead_time[1, 0]" in loaded.summary()


def test_responses_and_exports_carry_each_dead_time(fitted):
    gain, lag, delay = (part.reshape(2, 2) for part in fitted.params_.values())
    time, steps, std = diagnostics.step_response(fitted, 150)
    exact = gain * (1 - np.exp(-np.maximum(time[:, None, None] - delay, 0) / lag))
    assert_allclose(steps, exact, atol=1e-9)
    assert ((std > 0) == (exact != 0)).all()
    assert_allclose(
        np.dstack(signal.dstep(fitted.to_scipy(), n=150)[1]), exact, atol=1e-9
    )

    slow = diagnostics.frequency_response(fitted, [0.01, 0.02, 0.05])
    s = 1j * slow.frequencies[:, None, None]
    path = gain / (1 + lag * s) * np.exp(-delay * s)
    assert_allclose(slow.response, path * np.exp(-0.25 * s), rtol=2e-3)  # the hold
    with pytest.warns(UserWarning, match="Padé"):
        continuous = fitted.to_control(continuous=True)
    assert_allclose(continuous(s[2].item()), path[2], rtol=1e-4)

    found = diagnostics.modes(fitted)
    order = np.argsort(-lag.ravel())
    assert_allclose(found.time_constants, lag.ravel()[order])
    errors = fitted.params_std_["time_constant"].ravel()
    assert_allclose(found.time_constants_std, errors[order], rtol=1e-6)


def test_the_export_runs_as_the_filter_does(fitted):
    plant, running = fitted.export(u0=U[0]), fitted.make_filter()
    assert_allclose(plant.y0, fitted.predict(U)[0])
    x = np.zeros(len(plant.A))
    for u, y in zip(U - plant.u0, Y - plant.y0):
        expected = plant.C @ x + plant.D @ u
        x = plant.A @ x + plant.B @ u + plant.observer_gain @ (y - expected)
        running.update(u + plant.u0, y + plant.y0)
    predicted = fitted.predict(U, y_measured=Y)
    assert_allclose(expected + plant.y0, predicted[-1], atol=1e-4)
    running.update(U[-1], None)
    assert_allclose((x + plant.x0)[:4], running.state_, atol=1e-4)


STEP = np.r_[np.zeros(3), np.ones(297)]
RANDOM = binary(np.random.default_rng(0), 600, 15)


@pytest.mark.parametrize(
    "estimator", [GVITimeVarying, GVISteadyState, GVIConvSmoother, PEMSteadyState]
)
@pytest.mark.filterwarnings("error")
def test_every_estimator_takes_a_step_test(estimator):
    y = noisy(20 + respond(50 + STEP, [2.0], [40, 1], 33.4))
    fit = estimator(model=ProcessModel()).fit(50 + STEP, y)
    assert_allclose([v.item() for v in fit.params_.values()], [2, 40, 33.4], rtol=0.02)


def test_a_record_that_begins_in_motion():
    y = noisy(respond(RANDOM, [2.0], [40, 1], 45.5))
    fit = simulator(ProcessModel()).fit(RANDOM[150:], y[150:])
    assert_allclose([v.item() for v in fit.params_.values()], [2, 40, 45.5], rtol=0.02)
    assert "First state:    estimated" in fit.summary()
    low, high = diagnostics.profile_likelihood(fit, "dead_time").interval
    assert high - low == pytest.approx(3.92 * fit.params_std_["dead_time"].item(), 0.1)


@pytest.mark.slow_cases("model[12]")
@pytest.mark.parametrize(
    "model, numerator, denominator, expected",
    [
        (
            ProcessModel(2, zero=True),
            [-16, 2],
            [100, 25, 1],
            {"time_constant": [20, 5], "zero_time_constant": -8},
        ),
        (
            ProcessModel(2, underdamped=True),
            [2],
            [25, 2, 1],
            {"time_constant": [5, 5], "damping": 0.2},
        ),
        (ProcessModel(integrator=True), [2], [8, 1, 0], {"time_constant": 8}),
    ],
)
def test_other_forms(model, numerator, denominator, expected):
    y = noisy(respond(RANDOM, numerator, denominator, 12.3), 0.005)
    fit = simulator(model).fit(RANDOM, y)
    for name, value in (expected | {"gain": 2, "dead_time": 12.3}).items():
        assert_allclose(fit.params_[name].ravel(), value, rtol=0.03)
        assert (fit.params_std_[name] > 0).all()
    assert fit.score(RANDOM, y) > 0.999


def test_a_second_record_that_follows_an_unknown_step():
    y = noisy(respond(RANDOM, [2.0], [10, 1], 7.3))
    cut = 300 + np.flatnonzero(np.diff(RANDOM[299:]))[0]
    fit = simulator(ProcessModel()).fit(np.split(RANDOM, [cut]), np.split(y, [cut]))
    assert_allclose([v.item() for v in fit.params_.values()], [2, 10, 7.3], rtol=0.01)


def test_params_fix_and_bound():
    y = noisy(respond(STEP, [2.0], [40, 1], 33.4))
    given = {"dead_time": Param(30.0, fixed=True), "gain": Param(1.0, upper=1.9)}
    with pytest.warns(UserWarning, match="gain.* at a bound"):
        fit = simulator(ProcessModel(params=given)).fit(STEP, y)
    assert fit.params_["dead_time"] == 30
    assert fit.params_["gain"].item() == pytest.approx(1.9, abs=1e-3)


def lag(p):
    return [[-1 / p["tau"]]], [[p["gain"] / p["tau"]]], [[1.0]], [[0.0]]


START = {"gain": 1.0, "tau": Param(10.0, lower=0.0)}


@pytest.mark.slow
def test_a_grey_box_with_an_offset_and_a_distant_dead_time():
    y = noisy(300 + respond(5 + RANDOM, [2.0], [4, 1], 8.13, dt=0.1))
    model = LinearGreyBox(lag, START, 0.1, offset=True, input_delay=Param(1.0))
    fit = GVISteadyState(model=model).fit(5 + RANDOM, y)
    assert_allclose([*fit.params_.values()], [2, 4, 8.13], rtol=0.02)
    assert fit.output_offset_ == pytest.approx(300, abs=0.2)
    assert fit.input_delay_ == pytest.approx(81.3, abs=0.3)


@pytest.mark.slow
def test_a_grey_box_on_raw_values_is_told_of_offset():
    y = noisy(300 + respond(RANDOM, [2.0], [4, 1], 0, dt=0.1))
    with pytest.warns(UserWarning, match="Leave offset out"):
        model = LinearGreyBox(lag, START, 0.1, offset=False)
        GVISteadyState(model=model).fit(RANDOM, y)


@pytest.mark.parametrize(
    "model, message",
    [
        (ProcessModel(0), "n_poles=0"),
        (ProcessModel(1, underdamped=True), "pair needs 2"),
        (ProcessModel(underdamped=False, params={"damping": 0.5}), "key 'damping'"),
        (ProcessModel(params={"gain": [1.0, 2.0]}), r"need \(1, 1\)"),
        (ProcessModel(params={"dead_time": -1.0}), "zero or more"),
        (LinearGreyBox(lag, START, 1.0, input_delay=[1, 2]), "2 entries"),
        (LinearGreyBox(lag, START, 1.0, input_delay="long"), "a Param to estimate"),
    ],
)
def test_bad_settings_are_named(model, message):
    with pytest.raises(ValueError, match=message):
        simulator(model).fit(STEP, noisy(STEP))


@pytest.mark.skipif(not HEATER.exists(), reason="../shared/data is absent")
def test_a_heater_behind_two_more_minutes_of_delay():
    log = pd.read_csv(HEATER)
    u, y = log.Q1.to_numpy(), np.pad(log.T1, (120, 0), "edge")[:-120]
    fit = simulator(ProcessModel(1, zero=False)).fit(u[:10_000], y[:10_000])
    assert_allclose(
        [v.item() for v in fit.params_.values()], [0.66, 163, 143], rtol=0.02
    )
    assert metrics.fit_percent(y[10_000:], fit.predict(u)[10_000:]) > 79
    aware = PEMSteadyState(2, model=LinearModel(input_delay="auto"))
    aware.fit(u[:10_000], y[:10_000])
    unaware = PEMSteadyState(2, model=LinearModel(input_delay=0))
    with pytest.warns(IdentificationWarning, match="the outputs lag the inputs"):
        unaware.fit(u[:10_000], y[:10_000])
    assert metrics.fit_percent(y[10_000:], aware.predict(u)[10_000:]) > 79
    assert diagnostics.input_correlation_test(unaware).p_value < 1e-3


@pytest.mark.skipif(not HEATER.exists(), reason="../shared/data is absent")
def test_the_mean_state_of_a_predictor_that_is_slower_than_the_record():
    log = pd.read_csv(HEATER)
    u, y = log.Q1.to_numpy()[120:10_120], log.T1.to_numpy()[:10_000]
    model = LinearModel(input_delay=126)
    fit = PEMSteadyState(2, model=model, focus="simulation").fit(u, y)
    assert_allclose(fit.state_mean_, fit.smooth(u, y)[0].mean(axis=0), atol=0.2)
    assert np.abs(fit.predict(u) - y)[2000:].max() < y.std()

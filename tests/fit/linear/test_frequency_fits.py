"""Fits to a response or a band, against known plants, SciPy and the fit in time."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, signal

from sksysid import IdentificationWarning, PEMSteadyState, diagnostics, plotting
from sksysid.datasets import make_structure
from sksysid.models import LinearModel, ProcessModel

pytestmark = pytest.mark.filterwarnings("error::sksysid.IdentificationWarning")
W = np.geomspace(0.1, 100, 200)
PLANTS = {
    "resonances": ([300, 30, 900], np.polymul([1, 0.1, 1], [1, 0.6, 100])),
    "lags": ([2], np.poly([-0.5, -2, -9])),
    "rigid body": ([1, 0.1, 16], [1, 0.3, 49, 0, 0]),
    "unstable": ([5], [1, 0, -4]),
}


def response_of(fit, frequencies):
    return diagnostics.frequency_response(fit, frequencies, with_std=False).response


def noisy(gains, size, seed=0):
    shocks = np.random.default_rng(seed).standard_normal((*gains.shape, 2))
    return gains + size * shocks.view(complex)[..., 0] / np.sqrt(2)


@pytest.mark.parametrize("name", PLANTS)
@pytest.mark.parametrize("feedthrough", [False, True])
def test_a_continuous_response_gives_its_order_and_plant(name, feedthrough):
    true = signal.freqs(*PLANTS[name], W)[1]
    fit = PEMSteadyState(model=LinearModel(feedthrough))
    fit.fit_response(W, noisy(true, 1e-3 * abs(true)), std=abs(true))
    assert fit.n_states_ == len(PLANTS[name][1]) - 1 and fit.converged_
    assert_allclose(fit.to_control(continuous=True)(1j * W), true, rtol=3e-3)
    assert_allclose(response_of(fit, W).ravel(), true, rtol=1e-2)


def test_the_fit_is_scipys_optimum_and_has_honest_errors():
    plant, angles, scores = ([0, 0.2, 0.1], [1, -1.6, 0.9]), W / 40, []
    true = signal.freqz(*plant, angles)[1]
    std = 0.02 * (1 + angles)
    for seed in range(20):
        fit = PEMSteadyState(2, model=LinearModel(False), dt=0.025)
        fit.fit_response(W, measured := noisy(true, std, seed), std=std)
        found = diagnostics.frequency_response(fit, W[::40])
        scores.append((found.magnitude.T - abs(true[::40])) / found.magnitude_std.T)
    assert 0.75 < np.std(scores) < 1.25

    def gains(p):
        return signal.freqz([0, *p[:2]], [1, *p[2:]], angles)[1]

    best = optimize.least_squares(
        lambda p: ((gains(p) - measured) / std).view(float), [0.2, 0.1, -1.6, 0.9]
    )
    assert_allclose(response_of(fit, W).ravel(), gains(best.x), atol=5e-4)


def test_a_matrix_of_responses_serves_like_any_fit():
    data = make_structure(10, n_modes=3, n_inputs=2, n_outputs=3, random_state=0)
    angles = np.geomspace(0.005, 3, 600)
    z = np.exp(1j * angles)[:, None, None]
    true = data.C @ np.linalg.solve(z * np.eye(6) - data.A, data.B) * [1e6, 1e-3]
    measured = noisy(true, np.array([1e4, 1e-5]))
    measured[::7, 0, 1] = np.nan
    fit = PEMSteadyState(dt=data.dt).fit_response(angles / data.dt, measured)
    fit = pickle.loads(pickle.dumps(fit))
    found = diagnostics.modes(fit)
    assert_allclose(found.frequencies, data.frequencies, rtol=1e-4)
    errors = abs(found.damping_ratios - data.damping_ratios)
    assert np.all(errors < 5 * found.damping_ratios_std) and errors.max() < 1e-3
    assert "At 600 frequencies" in fit.summary()
    assert fit.export().A.shape == (6, 6)
    assert fit.make_filter().update([0, 0], [0, 0, 0]).shape == (3,)
    assert plotting.BodeDisplay.from_estimator(fit, hertz=True).axes_.shape == (6, 2)
    u = np.random.default_rng(0).standard_normal((300, 2)) * [1e-6, 1e3]
    y = signal.dlsim((data.A, data.B * [1e6, 1e-3], data.C, data.D, 1), u)[1]
    assert_allclose(fit.predict(u), y, atol=0.02 * y.std())
    with pytest.raises(ValueError, match="no samples to judge"):
        diagnostics.whiteness_test(fit)


def test_a_periodic_records_response_gives_the_fit_of_the_record():
    rng = np.random.default_rng(0)
    u = np.tile(np.fft.irfft(np.exp(2j * np.pi * rng.random(201))), 12) * 20
    y = signal.lfilter([0, 0.2, 0.1], [1, -1.6, 0.9], u) + rng.normal(0, 0.1, len(u))
    u, y = u[400:], y[400:]
    measured = diagnostics.measured_response(u, y, period=400)
    fit = PEMSteadyState(2, dt=1).fit_response(*measured[:2], std=measured.std)
    alike = PEMSteadyState(2, model=LinearModel(feedthrough=True), focus="simulation")
    in_time = diagnostics.frequency_response(alike.fit(u, y), [0.1, 0.5, 0.6, 1.0])
    ours = diagnostics.frequency_response(fit, in_time.frequencies)
    assert np.all(abs(ours.magnitude - in_time.magnitude) < 1.5 * in_time.magnitude_std)
    assert_allclose(ours.magnitude_std, in_time.magnitude_std, rtol=0.3)


@pytest.mark.parametrize("focus", ["prediction", "simulation"])
def test_a_band_ignores_what_lies_outside(focus):
    data = make_structure(8000, n_modes=3, decades=1.4, random_state=1)
    hum = 5 * np.sin(2.0 * np.arange(8000))[:, None]
    middle = data.frequencies[1]
    fit = PEMSteadyState(2, dt=data.dt, focus=focus, band=(0.8 * middle, 1.25 * middle))
    found = diagnostics.modes(fit.fit(data.u + 3, data.y + hum + 10))
    assert found.frequencies == pytest.approx(middle, rel=1e-3)
    assert found.damping_ratios == pytest.approx(data.damping_ratios[1], rel=0.1)
    assert fit.predict(data.u + 3).mean() == pytest.approx(10, abs=0.1)
    assert np.isfinite(fit.log_likelihood(data.u + 3, data.y + hum + 10))
    assert "frequencies from" in fit.summary()


def test_too_low_an_order_is_contradicted():
    true = signal.freqs(*PLANTS["resonances"], W)[1]
    with pytest.warns(IdentificationWarning, match="contradict.*raise n_states"):
        PEMSteadyState(2).fit_response(W, true, std=abs(true))


GAINS = 1 / (1 + 1j * W)


@pytest.mark.parametrize(
    "settings, arguments, message",
    [
        ({}, (np.r_[W[1], W[1:]], GAINS), "repeats"),
        ({"dt": 0.1}, (W, GAINS), "past the Nyquist"),
        ({"n_states": 6}, (W[:4], GAINS[:4]), "4 frequencies are too few for 6"),
        ({"band": (200, 300)}, (W, GAINS), "holds none of the frequencies"),
        ({"band": (3, 2)}, (W, GAINS), "band must be .* empty"),
        ({}, (W, GAINS[None, None]), r"response has the shape \(1, 1, 200\)"),
        ({}, (W, abs(GAINS)), "no phase"),
        ({"model": ProcessModel()}, (W, GAINS), "needs a LinearModel"),
    ],
)
def test_a_bad_response_is_named(settings, arguments, message):
    with pytest.raises(ValueError, match=message):
        PEMSteadyState(**settings).fit_response(*arguments)


def test_a_band_that_a_record_lacks_is_named():
    u, y = np.random.default_rng(0).standard_normal((2, 100))
    with pytest.raises(ValueError, match="holds none of the record's frequencies"):
        PEMSteadyState(band=(50, 60)).fit(u, y)


@pytest.mark.parametrize("delay", [0, 7])
def test_a_band_fit_has_the_level_of_a_record_that_ends_elsewhere(delay):
    rng = np.random.default_rng(0)
    u = np.repeat([0.0, 1, 0, 2, 1, 4], 100) + 0.2 * rng.standard_normal(600)
    clean = 20 + signal.lfilter([0] * (1 + delay) + [0.05], [1, -0.975], u)
    y, model = clean + 0.01 * rng.standard_normal(600), LinearModel(input_delay=delay)
    estimator = PEMSteadyState(1, model=model, band=(0, 2)).fit(u, y)
    assert estimator.predict(np.zeros(600))[-1] == pytest.approx(20, abs=0.02)

"""Fits to a response or a band, against known plants, SciPy and the fit in time."""

import pickle

import numpy as np
import pytest
from misleading_plants import measured as read_measured
from numpy.testing import assert_allclose
from scipy import linalg, optimize, signal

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


def poles_of(fit):
    return np.sort_complex(fit.to_control(continuous=True).poles())


def test_an_impedance_over_seven_decades_has_its_two_poles():
    s = 2j * np.pi * np.geomspace(0.01, 1e5, 71)
    true = 20 + 100 / (1 + 1e-4 * s) + 1e5 / (1 + s)
    for seed in range(3):
        fit = PEMSteadyState().fit_response(s.imag, noisy(true, 0.01 * abs(true), seed))
        assert_allclose(poles_of(fit), [-1e4, -1], rtol=0.03)
        assert_allclose(fit.to_control(continuous=True)(s), true, rtol=0.01)


@pytest.mark.parametrize("focus", ["prediction", "simulation"])
def test_a_receptance_whose_noise_falls_has_its_five_modes(focus):
    w, rates = np.linspace(5, 1000, 400), np.array([50, 130, 290, 500, 800])
    poles = rates * (-0.01 + 1j * np.sqrt(1 - 1e-4))
    true = np.sum(1 / (rates**2 + 0.02j * rates * w[:, None] - w[:, None] ** 2), axis=1)
    fit = PEMSteadyState(focus=focus).fit_response(w, noisy(true, 0.002 / w**2))
    wanted = np.sort_complex([*poles, *poles.conj()])
    assert_allclose(poles_of(fit), wanted, rtol=1e-3 if focus == "prediction" else 0.02)


def test_learnt_noise_gives_honest_errors():
    true, scores = signal.freqs(*PLANTS["resonances"], W)[1], []
    for seed in range(12):
        measured = noisy(true, 0.02 * abs(true) + 0.003 / W, seed)
        found = diagnostics.frequency_response(
            PEMSteadyState(4).fit_response(W, measured), W[::20]
        )
        scores.append((found.magnitude.T - abs(true[::20])) / found.magnitude_std.T)
    assert 0.75 < np.std(scores) < 1.25


def test_a_measured_impedance_has_few_states_and_its_resistance():
    hertz, real, imaginary = read_measured("rc_impedance.csv").T
    fit = PEMSteadyState().fit_response(2 * np.pi * hertz, real + 1j * imaginary)
    assert fit.n_states_ <= 4 and poles_of(fit).real.max() < 0
    assert fit.to_control(continuous=True).dcgain() == pytest.approx(75.8, abs=0.1)


def test_a_hum_in_one_line_is_no_mode():
    measured = noisy(true := signal.freqs(*PLANTS["lags"], W)[1], 0.01 * abs(true))
    measured[120] *= 3
    fit = PEMSteadyState().fit_response(W, measured)
    assert_allclose(poles_of(fit), [-9, -2, -0.5], rtol=0.05)


@pytest.mark.parametrize("dt", [None, 0.1])
@pytest.mark.parametrize("grid", [np.fft.rfftfreq, np.fft.fftfreq])
def test_the_grid_of_an_fft_is_fitted(grid, dt):
    w = 2 * np.pi * grid(256, 0.1)
    true = 2 / (1 + 0.5j * w) if dt is None else 0.2 / (np.exp(1j * w * dt) - 0.9)
    fit = PEMSteadyState(dt=dt).fit_response(w, noisy(true, 1e-3))
    assert fit.n_states_ == 1
    assert response_of(fit, [0]).item() == pytest.approx(2, abs=0.01)


def test_an_integrator_may_be_infinite_at_rest():
    w = np.linspace(0, 20, 101)
    true = np.append(np.inf, 1 / (1j * w[1:]) / (1 + 1j * w[1:]))
    fit = PEMSteadyState().fit_response(w, true)
    assert_allclose(poles_of(fit), [-1, 0], atol=1e-3)


@pytest.mark.parametrize("gains", [5 + 0.2j * W, 2 + 1 / (1j * W) + 0.3j * W])
def test_a_derivative_is_fitted_within_the_band(gains):
    fit = PEMSteadyState().fit_response(W, gains)
    assert_allclose(fit.to_control(continuous=True)(1j * W), gains, rtol=0.02)


def test_the_shares_of_modes_do_not_depend_on_units():
    data = make_structure(10, n_modes=3, n_inputs=2, n_outputs=2, random_state=0)
    z = np.exp(1j * (angles := np.geomspace(0.005, 3, 300)))[:, None, None]
    true = noisy(data.C @ np.linalg.solve(z * np.eye(6) - data.A, data.B), 1e-3)
    plain, scaled = (
        diagnostics.modes(PEMSteadyState(6, dt=1).fit_response(angles, true * units))
        for units in (1, np.outer([1e3, 1], [1e-4, 1e2]))
    )
    assert_allclose(plain.contributions, scaled.contributions, rtol=1e-3)
    reach = linalg.solve_discrete_lyapunov(data.A, data.B @ data.B.T)
    powers = np.diag(reach)[::2, None] * data.shapes**2
    shares = np.mean(powers / powers.sum(axis=0), axis=1)
    assert_allclose(plain.contributions, shares, atol=0.05)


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
        ({}, (W, 1e200 * GAINS), "exceed 1e.100"),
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

"""Residual tests, criteria, modes, responses and the report."""

import copy

import control
import numpy as np
import pandas as pd
import pytest
from front_helpers import plant
from numpy.testing import assert_allclose
from scipy import linalg, signal, stats
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from statsmodels.stats.diagnostic import acorr_ljungbox
from statsmodels.tsa.stattools import acf

from sksysid import GVISteadyState, PEMSteadyState, diagnostics
from sksysid.datasets import make_linear_system
from sksysid.models import LinearModel


def resonance(seed=0, n=1500):
    """A mode at 2 rad/s with a damping ratio of 0.1, sampled at 0.2 s."""
    numerator, denominator, _ = signal.cont2discrete(([4], [1, 0.4, 4]), 0.2)
    u, w, v = np.random.default_rng(seed).standard_normal((3, n))
    return u, signal.lfilter(numerator[0], denominator, u + 0.1 * w) + 0.05 * v


@pytest.fixture(scope="module")
def fitted():
    return PEMSteadyState(2, dt=0.2).fit(*resonance())


@pytest.fixture(scope="module")
def replicas():
    """Fits of the right model to independent records."""
    return [PEMSteadyState(1).fit(*plant(500, seed=seed)) for seed in range(150)]


def test_whiteness_agrees_with_statsmodels(fitted):
    u, y = resonance()
    mean, std = fitted.predict(u, y_measured=y, return_std=True)
    errors = (y - mean) / std
    test = diagnostics.whiteness_test(fitted, n_lags=15)
    assert_allclose(test.correlation[:, 0, 0], acf(errors, nlags=15)[1:], atol=1e-8)
    assert test.dof == 13
    # Ours estimates each lag's variance, where Ljung and Box assume it.
    expected = acorr_ljungbox(errors, [15])["lb_stat"].item()
    assert test.statistic == pytest.approx(expected, rel=0.1)
    assert diagnostics.whiteness_test(fitted, u, y, n_lags=15).dof == 13


@pytest.mark.parametrize(
    "test", [diagnostics.whiteness_test, diagnostics.input_correlation_test]
)
@pytest.mark.parametrize("data", ["training", "fresh", "gappy"])
def test_p_values_of_the_right_model_are_uniform(replicas, test, data):
    p_values = []
    for seed, estimator in enumerate(replicas):
        u, y = plant(500, seed=1000 + seed)
        if data == "gappy":
            y[200:260] = np.nan
        result = test(estimator) if data == "training" else test(estimator, u, y)
        p_values.append(result.p_value)
    assert stats.kstest(p_values, "uniform").pvalue > 0.005
    assert np.mean(np.less(p_values, 0.05)) < 0.11  # 5 % and three standard errors


def test_too_low_an_order_is_rejected(fitted):
    low = PEMSteadyState(1).fit(*resonance())
    for test in diagnostics.whiteness_test, diagnostics.input_correlation_test:
        assert test(low).p_value < 1e-6
        assert test(fitted).p_value > 0.01


def test_input_correlation_shows_a_missed_echo():
    u, y = plant(3000)
    y[12:] += 0.1 * u[:-12]
    test = diagnostics.input_correlation_test(PEMSteadyState(1).fit(u, y))
    assert test.lags[test.correlation[:, 0, 0].argmax()] == 12
    assert test.p_value < 1e-6


def test_information_criteria_prefer_the_true_order(fitted):
    u, y = resonance()
    criteria = diagnostics.information_criteria(fitted)
    total, k = fitted.log_likelihood(u, y), fitted.n_parameters_
    expected = total, 2 * k - 2 * total, k * np.log(1500) - 2 * total
    assert_allclose((criteria.log_likelihood, criteria.aic, criteria.bic), expected)
    for order in 1, 3:
        other = PEMSteadyState(order).fit(u, y)
        assert diagnostics.information_criteria(other).bic > criteria.bic


def test_modes_are_those_of_the_continuous_plant(fitted):
    modes = diagnostics.modes(fitted)
    assert_allclose(modes[1:], [[2.0], [0.1], [5.0]], rtol=0.03)


@pytest.mark.slow
def test_errors_of_the_modes_match_their_scatter():
    found = []
    for seed in range(40):
        u, noise = np.random.default_rng(seed).standard_normal((2, 500))
        y = signal.lfilter([0, 1], [1, -1.6, 0.8], u) + noise
        own = diagnostics.modes(PEMSteadyState(2, dt=0.5, focus="simulation").fit(u, y))
        stds = own.frequencies_std, own.damping_ratios_std, own.time_constants_std
        found.append([own[1:], stds])
    values, stds = np.moveaxis(found, 1, 0)
    assert_allclose(values.std(axis=0), stds.mean(axis=0), rtol=0.3)


def test_modes_of_an_integrator_a_delay_and_growth(fitted):
    edited = copy.deepcopy(fitted)
    edited.A_ = np.diag([0.0, 1.0, np.exp(0.2)])
    modes = diagnostics.modes(edited)
    assert_allclose(modes.frequencies, [0, 1, np.inf])
    assert_allclose(modes.damping_ratios, [1, -1, 1])
    assert_allclose(modes.time_constants, [np.inf, -1, 0])


def test_responses_equal_those_of_python_control():
    data = make_linear_system(n_states=2, n_inputs=2, n_outputs=3, random_state=3)
    u = np.c_[data.u[2:, 0], data.u[:-2, 1]]
    estimator = PEMSteadyState(2, model=LinearModel(True, [2, 0]), dt=0.5)
    system = estimator.fit(u, data.y[2:]).to_control()

    step = diagnostics.step_response(estimator, 30)
    expected = control.step_response(system, step.time).outputs.transpose(2, 0, 1)
    assert_allclose(step.response, expected, atol=1e-10)
    assert not step.std[:2, :, 0].any() and step.std[2:].all()
    impulse = diagnostics.impulse_response(estimator, 30, with_std=False)
    assert_allclose(impulse.response.cumsum(axis=0), expected, atol=1e-10)

    bode = diagnostics.frequency_response(estimator)
    expected = system(np.exp(0.5j * bode.frequencies)).transpose(2, 0, 1)
    assert_allclose(bode.response, expected, atol=1e-10)
    assert_allclose(bode.magnitude * np.exp(1j * bode.phase), expected, atol=1e-10)


def test_standard_errors_match_the_scatter_between_records(replicas):
    values, errors = [], []
    for estimator in replicas:
        step = diagnostics.step_response(estimator, 40)
        impulse = diagnostics.impulse_response(estimator, 10)
        bode = diagnostics.frequency_response(estimator, [0.02, 0.2, 2.0])
        values.append(
            np.vstack([step.response, impulse.response, bode.magnitude, bode.phase])
        )
        errors.append(
            np.vstack([step.std, impulse.std, bode.magnitude_std, bode.phase_std])
        )
    # The scatter of 150 fits is itself uncertain by 6 %.
    assert_allclose(np.mean(errors, axis=0), np.std(values, axis=0), rtol=0.2)


def test_diagnostics_see_through_a_pipeline():
    u, y = plant()
    u = 9 * u[:, None]
    pipeline = make_pipeline(StandardScaler(), PEMSteadyState(1)).fit(u, y)
    expected = diagnostics.whiteness_test(pipeline[-1]).p_value
    assert diagnostics.whiteness_test(pipeline, u, y).p_value == pytest.approx(expected)


def test_summary_reports_the_numbers_under_the_channel_names():
    u, y = plant()
    u, y = pd.Series(u, name="valve"), pd.Series(y, name="level")
    estimator = GVISteadyState(1).fit(u, y)
    text = estimator.summary()
    assert repr(text) == str(text)

    def numbers(label):
        (line,) = [line for line in text.splitlines() if line.startswith(label)]
        return [float(word) for word in line.removeprefix(label).split()[:3]]

    gain, error, _ = numbers("valve -> level")
    assert abs(gain - 5) < 3 * error < 0.7
    fit = 100 * (1 - np.sqrt(1 - estimator.score(u, y)))
    assert numbers("level")[1] == pytest.approx(fit, abs=0.01)
    p_value = diagnostics.whiteness_test(estimator).p_value
    assert numbers("White")[2] == pytest.approx(p_value, rel=0.01)
    assert "1000 training samples" in text
    assert "300 validation samples" in estimator.summary(*plant(300, seed=1))


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_summary_of_a_tiny_time_series_repeats_the_warning():
    text = PEMSteadyState(2).fit(None, plant(10)[1]).summary()
    assert "too little data" in text
    assert "Warning:" in text


def test_modes_that_cancel_leave_a_resonance_its_share(fitted):
    edited, u = copy.deepcopy(fitted), resonance()[0]
    edited.A_ = linalg.block_diag(fitted.A_, 0.6, 0.6001)
    edited.B_ = np.vstack([fitted.B_, [[1.0], [1.0]]])
    edited.C_ = np.hstack([fitted.C_, [[-1500.0, 1500.0]]])
    edited.Q_, edited.D_ = np.zeros((4, 4)), np.zeros((1, 1))
    states = signal.dlsim((edited.A_, edited.B_, np.eye(4), np.zeros((4, 1)), 1), u)[1]
    ringing, y = states[:, :2] @ fitted.C_[0], states @ edited.C_[0]
    share = np.cov(ringing, y, ddof=0)[0, 1] / y.var()
    found = diagnostics.modes(edited, with_std=False).contributions
    assert 0.6 < share < 0.9 and found.min() >= 0
    assert_allclose([found[0], found.sum()], [share, 1], atol=0.02)

"""Dead times, filters and noisy inputs: found, stated, and honoured after the fit."""

import pickle
import runpy
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest
from grey_box_helpers import whole_state
from scipy import signal, stats

from sksysid import GVISteadyState, GVITimeVarying, PEMSteadyState
from sksysid.diagnostics import whiteness_test
from sksysid.models import ContinuousModel, DiscreteModel, LinearGreyBox, Param

ROOT = Path(__file__).parents[3]
RIGS = runpy.run_path(str(ROOT / "examples/benchmarks/rigs.py"))
FILTER = signal.butter(2, 0.3)
pytestmark = pytest.mark.filterwarnings("error")


def step(x, u, p):
    return p["a"] * x + p["b"] * jnp.tanh(u)


def linear_step(x, u, p):
    return p["a"] * x + p["b"] * u


def model_of(transition=step, **settings):
    return DiscreteModel(transition, whole_state, 1, {"a": 0.7, "b": 0.5}, **settings)


def record(seed, delay=0, n=1000, wander=0.01):
    """Return the input, the state and its measurements."""
    rng = np.random.default_rng(seed)
    u = np.repeat(rng.normal(0, 1, n + delay), 8)[: n + delay]
    drive = 0.2 * np.tanh(u[:n]) + rng.normal(0, wander, n)
    x = signal.lfilter([0, 1], [1, -0.9], drive)
    return u[delay:], x, x + rng.normal(0, 0.05, n)


def assert_right(estimator, truth=(("a", 0.9), ("b", 0.2))):
    for name, value in truth:
        assert abs(estimator.params_[name] - value) < 3.5 * estimator.params_std_[name]
        assert estimator.params_std_[name] < 0.03 * value


@pytest.fixture(scope="module")
def stated():
    u, _, y = record(0, delay=2)
    model = model_of(input_delay=2, output_filter=FILTER)
    return GVISteadyState(model=model).fit(u, signal.lfilter(*FILTER, y))


def test_clean_data_get_the_fit_that_they_would_without_the_search():
    u, _, y = record(1)
    found, told = (
        GVISteadyState(model=model_of(**settings)).fit(u, y)
        for settings in ({}, {"input_delay": 0, "output_filter": None})
    )
    assert found.params_ == told.params_
    assert found.output_filter_ == [None] and not found.input_delay_.any()
    assert "filter" not in found.summary() and "delay" not in found.summary()


@pytest.mark.parametrize(
    ("Estimator", "delay"), [(GVISteadyState, 1), (PEMSteadyState, 25)]
)
def test_a_dead_time_is_found(Estimator, delay):
    u, _, y = record(2, delay)
    estimator = Estimator(model=model_of()).fit(u, y)
    assert estimator.input_delay_.tolist() == [delay]
    assert f"Input delays:   {delay} samples" in estimator.summary()
    assert_right(estimator)
    assert pickle.loads(pickle.dumps(estimator)).score(u, y) == estimator.score(u, y)


def test_a_fraction_of_a_sample_is_found_with_its_error():
    rng = np.random.default_rng(3)
    u = np.repeat(rng.normal(0, 1, 300), 3)
    fine = np.repeat(np.r_[np.full(2, u[0]), u], 10)[6:]  # late by 1.4 samples
    kept = np.exp(-0.01 / 0.8)
    x = signal.lfilter([0, 2 * (1 - kept)], [1, -kept], fine)[::10][: len(u)]

    def matrices(p):
        return [[-1 / p["lag"]]], [[p["gain"] / p["lag"]]], [[1.0]], [[0.0]]

    model = LinearGreyBox(matrices, {"lag": Param(1.0, lower=0.0), "gain": 1.0}, 0.1)
    estimator = GVISteadyState(model=model).fit(u, x + rng.normal(0, 0.01, len(u)))
    assert_right(estimator, [("lag", 0.8), ("gain", 2.0), ("input_delay", 0.14)])


def test_a_stated_parameter_finds_its_delay_in_a_nonlinear_model():
    u, _, y = record(4, delay=6)
    model = model_of(input_delay=Param(3.0))
    estimator = GVITimeVarying(model=model).fit(u, y)
    assert estimator.params_["input_delay"] == pytest.approx(6, abs=0.1)


def test_only_the_late_input_gets_a_delay():
    rig = RIGS["scheduled"](5, n_samples=1500)
    estimator = GVISteadyState(model=rig.model(rig.start)).fit(rig.u, rig.y)
    assert estimator.input_delay_.tolist() == [3, 0]
    assert estimator.params_["t0"] == pytest.approx(25, rel=0.08)


@pytest.mark.parametrize("both_ways", [False, True])
def test_a_filter_is_found(both_ways):
    u, _, y = record(6)
    logged = RIGS["low_passed"](y, 2, 0.3, both_ways)
    estimator = GVISteadyState(model=model_of()).fit(u, logged)
    ((b, a, *rest),) = estimator.output_filter_
    assert rest == ["both ways"] * both_ways and not estimator.input_delay_.any()
    np.testing.assert_allclose(a, FILTER[1], atol=0.06)
    assert_right(estimator)
    assert np.sqrt(estimator.R_.item()) == pytest.approx(0.05, rel=0.2)
    assert "Output filters: y0: order 2" in estimator.summary()
    assert whiteness_test(estimator).p_value > 1e-4
    loaded = pickle.loads(pickle.dumps(estimator))
    np.testing.assert_array_equal(loaded.predict(u), estimator.predict(u))


@pytest.mark.slow_cases("[79]")
@pytest.mark.parametrize("seed", [7, 9, 12])
def test_a_filter_does_not_take_up_a_dead_time(seed):
    u, _, y = record(seed, delay=3)
    estimator = GVISteadyState(model=model_of()).fit(u, signal.lfilter(*FILTER, y))
    assert estimator.input_delay_ == [3]
    np.testing.assert_allclose(estimator.output_filter_[0][1], FILTER[1], atol=0.1)
    assert_right(estimator)


@pytest.mark.slow
@pytest.mark.xfail(strict=True, reason="standard errors take a found cutoff as known")
def test_the_errors_allow_for_a_cutoff_that_was_estimated():
    for u, _, y in record(202, delay=3), record(5, delay=3):
        estimator = GVISteadyState(model=model_of())
        assert_right(estimator.fit(u, signal.lfilter(*FILTER, y)))


def test_noise_after_a_stated_filter_and_gaps_bias_nothing():
    u, x, _ = record(7, n=2000)
    rng = np.random.default_rng(7)
    y = signal.lfilter(*FILTER, x) + rng.normal(0, 0.01, len(x))
    y[rng.random(len(y)) < 0.005] = np.nan
    assert_right(GVISteadyState(model=model_of(output_filter=FILTER)).fit(u, y))


def test_a_simulation_is_late_and_filtered(stated):
    assert_right(stated)
    u, p = record(8)[0], stated.params_
    late = np.r_[u[0], u[0], u[:-2]]
    x = signal.lfilter([0, p["b"]], [1, -p["a"]], np.tanh(late))
    np.testing.assert_allclose(
        stated.predict(u, x0=[0.0]), signal.lfilter(*FILTER, x), atol=1e-10
    )


def test_scores_and_states_allow_for_both(stated):
    u, x, y = record(9, delay=2, wander=0.0)
    logged = signal.lfilter(*FILTER, y)
    noise = np.var(signal.lfilter(*FILTER, y - x)) / np.var(logged)
    assert 1 - stated.score(u[300:], logged[300:]) < 2 * noise
    means, covariances = stated.smooth(u, logged)
    assert means.shape == (1000, 1)
    assert np.mean((means[20:, 0] - x[20:]) ** 2 / covariances[20:, 0, 0]) < 1.5


def test_the_likelihood_is_that_of_the_filtered_noise():
    """Against the joint normal density of a linear plant's filtered outputs."""
    rng, b, a = np.random.default_rng(10), [0.5, 0.2], [1, -0.3]
    u = np.repeat(rng.normal(0, 1, 100), 6)
    x = signal.lfilter([0, 1], [1, -0.9], 0.2 * u + rng.normal(0, 0.02, 600))
    y = signal.lfilter(b, a, x + rng.normal(0, 0.05, 600))
    fit = GVITimeVarying(model=model_of(linear_step, output_filter=(b, a))).fit(u, y)
    (own,), p, eye = fit._fitted.filters, fit.params_, np.eye(600)
    plant = signal.lfilter(b, a, signal.lfilter([0, 1], [1, -p["a"]], eye, 0), 0)
    sensor = signal.lfilter(b, a, eye, 0)
    cov = fit.Q_ * plant @ plant.T + fit.R_ * sensor @ sensor.T + own.floor * eye

    def exact(n):
        return stats.multivariate_normal.logpdf(
            y[:n], p["b"] * (plant @ u)[:n], cov[:n, :n]
        )

    later = fit.log_likelihood(u, y) - fit.log_likelihood(u[:100], y[:100])
    assert later == pytest.approx(exact(600) - exact(100), abs=1.0)


def test_forecasts_and_the_running_filter_agree(stated):
    u, x, y = record(11, delay=2, n=200)
    logged, running = signal.lfilter(*FILTER, y), stated.make_filter()
    ahead, std = stated.predict(u, y_measured=logged, return_std=True)
    assert np.std((logged - ahead)[20:] / std[20:]) == pytest.approx(1, abs=0.2)
    states = []
    for k in range(150):
        running.update(u[k], logged[k])
        states.append(running.state_[0])
    assert np.std(states[20:] - x[20:150]) < 0.03
    running = pickle.loads(pickle.dumps(running))
    forecast = stated.forecast(u[:150], logged[:150], u_future=u[150:])
    np.testing.assert_allclose(running.forecast(u[150:]), forecast, atol=1e-6)
    assert forecast[0] == pytest.approx(ahead[150], abs=1e-6)


@pytest.mark.parametrize("known", [True, False])
def test_the_noise_of_an_input_does_not_shrink_its_gain(known):
    rng = np.random.default_rng(12)
    u = signal.lfilter([0.6], [1, -0.8], rng.normal(0, 1, 3000))
    y = signal.lfilter([0, 0.5], [1, -0.5], u) + rng.normal(0, 0.05, 3000)
    logged = u + rng.normal(0, 0.4, 3000)
    plain = {"input_delay": 0, "output_filter": None}
    noise = {"input_noise": 0.16} if known else {"input_noise": Param(0.05)}
    model = model_of(linear_step, process_noise=0, **noise, **plain)
    estimator = GVISteadyState(model=model).fit(logged, y)
    assert estimator.params_["b"] == pytest.approx(0.5, abs=0.025)
    assert estimator.params_["input_noise"] == pytest.approx(0.16, rel=0.2)
    spread = estimator.params_["b"] ** 2 * estimator.params_["input_noise"]
    assert estimator.Q_.item() == pytest.approx(spread, rel=1e-3)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"output_filter": ([1.0], [1.0, -1.2])}, "unstable.*radius 1.2"),
        ({"output_filter": [0.5, 0.5, 1.0]}, r"not valid. Give \(b, a\)"),
        ({"output_filter": (np.ones((2, 2)), [1.0])}, "not valid"),
        ({"output_filter": signal.butter(4, 0.2, output="sos")}, "sos2tf"),
        ({"output_filter": ([1.0], [0.0, 1.0])}, "not valid"),
        ({"output_filter": ([np.nan], [1.0])}, "not valid"),
        ({"output_filter": "butter"}, "not valid"),
        ({"output_filter": signal.butter(2, 0.1, "high")}, "passes no constant"),
        ({"output_filter": [FILTER, None]}, "2 entries, but y has 1"),
        ({"input_noise": -1.0}, "variance of zero or more"),
        ({"input_noise": [0.1, 0.1]}, "2 entries, but u has 1"),
        ({"input_delay": [1, 2]}, "2 entries, but u has 1"),
        ({"input_delay": "long"}, "time of zero or more"),
    ],
)
def test_bad_settings_are_refused(settings, message):
    u, _, y = record(0, n=100)
    with pytest.raises(ValueError, match=message):
        GVISteadyState(model=model_of(**settings)).fit(u, y)


def test_a_filter_needs_even_samples():
    model = ContinuousModel(step, whole_state, 1, None, {}, output_filter=FILTER)
    with pytest.raises(ValueError, match="output_filter needs even samples"):
        GVISteadyState(model=model, dt=1.0).fit(*record(0, n=100)[::2])


@pytest.mark.slow_cases("2-")
@pytest.mark.parametrize(("order", "both_ways"), [(0, False), (2, False), (2, True)])
def test_the_joint_with_a_noisy_current(order, both_ways):
    rig = RIGS["joint"](13, current_noise=0.15)
    y = RIGS["low_passed"](rig.y, order, 0.15, both_ways) if order else rig.y
    estimator = GVISteadyState(model=rig.model(rig.start)).fit(rig.u, y)
    error = abs(estimator.params_["inertia"] - 0.05)
    assert error < min(0.001, 3 * estimator.params_std_["inertia"])


@pytest.mark.slow
def test_the_disc_that_acts_a_sample_late():
    rig = RIGS["disc"](14)
    estimator = GVISteadyState(model=rig.model(rig.start)).fit(rig.u, rig.y)
    assert estimator.input_delay_.tolist() == [1]
    assert estimator.output_filter_ == [None]
    assert_right(estimator, rig.truth.items())

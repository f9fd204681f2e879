"""A physical model as a linear one, at an operating point."""

import jax.numpy as jnp
import matplotlib
import numpy as np
import pytest
from grey_box_helpers import whole_state
from scipy import signal

from sksysid import GVISteadyState, PEMSteadyState, plotting, signals
from sksysid.diagnostics import frequency_response, modes, step_response
from sksysid.models import ContinuousModel, DiscreteModel, NonlinearModel, Param

matplotlib.use("Agg")
pytestmark = pytest.mark.filterwarnings("error")


def tank(x, u, p):
    return p["fill"] * u - p["drain"] * jnp.sqrt(jnp.maximum(x, 1e-6))


def fitted_tank(delay):
    rng = np.random.default_rng(0)
    u, x = np.repeat(rng.uniform(0.5, 2, 41), 20), [4.0]
    late = np.interp(np.arange(20, 820) - delay, np.arange(820), u)
    for own in late[:-1]:
        level = x[-1]
        for _ in range(20):
            level += 0.025 * (0.4 * own - 0.25 * level**0.5)
        x.append(level + rng.normal(0, 0.005))
    params = {"fill": 0.3, "drain": 0.3}
    setting = Param(0.5 * delay) if delay % 1 else 0.5 * delay
    model = ContinuousModel(tank, whole_state, 1, 0.5, params, input_delay=setting)
    return GVISteadyState(model=model).fit(u[20:], x + rng.normal(0, 0.02, 800))


@pytest.fixture(scope="module")
def fit():
    return fitted_tank(2)


def by_hand(fit, function):
    """Return a function of the two parameters, and its error by the delta method."""
    at = np.array([fit.params_["fill"], fit.params_["drain"]])
    slopes = [(function(*at + d) - function(*at - d)) / 2e-6 for d in 1e-6 * np.eye(2)]
    return function(*at), np.sqrt(slopes @ fit.params_cov_[:2, :2] @ slopes)


@pytest.mark.parametrize("u0", [0.8, 1.8])
def test_gain_and_lag_follow_the_equilibrium_with_their_errors(fit, u0):
    gain = by_hand(fit, lambda fill, drain: 2 * u0 * (fill / drain) ** 2)
    lag = by_hand(fit, lambda fill, drain: 2 * u0 * fill / drain**2)
    static, found = frequency_response(fit, [0.0], u0=u0), modes(fit, u0=[u0])
    np.testing.assert_allclose(
        [static.magnitude.item(), static.magnitude_std.item()], gain, 1e-4
    )
    np.testing.assert_allclose(
        [*found.time_constants, *found.time_constants_std], lag, 1e-4
    )
    steps = step_response(fit, 3000, u0=u0)
    np.testing.assert_allclose(
        [steps.response[-1, 0, 0], steps.std[-1, 0, 0]], gain, 1e-4
    )
    assert not steps.response[:3].any() and steps.response[3].all()
    assert fit.to_control(u0=u0).dcgain() == pytest.approx(gain[0])
    plant = fit.export(u0)
    assert plant.y0 == pytest.approx(gain[0] * u0 / 2) and plant.A.shape == (3, 3)
    assert max(abs(np.linalg.eigvals(plant.A - plant.observer_gain @ plant.C))) < 1
    assert not hasattr(fit, "A_")


def test_a_given_state_stays_where_it_is(fit):
    lag = by_hand(fit, lambda fill, drain: 2 * 3.0 / drain)
    found = modes(fit, x0=[9.0], u0=0.75 / 0.4)
    np.testing.assert_allclose(
        [*found.time_constants, *found.time_constants_std], lag, 0.02
    )
    assert fit.export(x0=9.0).x0[0] == 9.0
    assert len(fit.to_scipy(x0=[9.0]).A) == 3


def test_a_fraction_of_a_sample_turns_the_phase():
    fit = fitted_tank(1.4)
    w, u0 = 1.0, 1.0
    found = frequency_response(fit, [w], u0=u0)
    lag = by_hand(fit, lambda fill, drain: 2 * u0 * fill / drain**2)[0]
    late = fit.params_["input_delay"] + 0.25  # and half a step of the hold
    assert found.phase.item() == pytest.approx(-np.arctan(w * lag) - w * late, abs=0.01)
    assert found.phase_std.item() == pytest.approx(fit.params_std_["input_delay"], 0.1)


def test_the_plots_take_the_point(fit):
    for name in "Bode", "StepResponse", "Pole":
        display = getattr(plotting, f"{name}Display")
        assert display.from_estimator(fit, u0=1.0).axes_[0, 0].lines
        with pytest.raises(ValueError, match="inputs as u0, or its state as x0"):
            display.from_estimator(fit)
    matplotlib.pyplot.close("all")


@pytest.mark.parametrize("point", [{"u0": [1, 2]}, {"x0": [1, 2]}, {"x0": "full"}])
def test_a_bad_point_is_refused(fit, point):
    with pytest.raises(ValueError, match="needs a finite value"):
        modes(fit, **point)


def fitted_map(transition, gain, start):
    """The plant runs under a proportional loop."""
    rng = np.random.default_rng(0)
    x, u = np.zeros(301), rng.normal(0, 0.3, 300)
    for k in range(300):
        u[k] -= gain * x[k]
        x[k + 1] = transition(x[k], u[k], {"a": start}) + rng.normal(0, 0.003)
    model = DiscreteModel(transition, whole_state, 1, {"a": start})
    return GVISteadyState(model=model).fit(u, x[:-1] + rng.normal(0, 0.01, 300))


def test_an_integrator_with_an_input_asks_for_its_state():
    fit = fitted_map(lambda x, u, p: x + p["a"] * jnp.tanh(u), 0.0, 0.1)
    with pytest.raises(ValueError, match="no equilibrium.*x0"):
        fit.to_control(u0=0.01)
    assert fit.to_control(u0=0.0).B.item() == pytest.approx(0.1, rel=0.03)
    assert fit.to_control(u0=1.0, x0=0.0).B.item() == pytest.approx(0.042, rel=0.03)


def test_an_unstable_plant_is_linearised_where_it_was_held():
    fit = fitted_map(lambda x, u, p: x + p["a"] * jnp.sin(x) + 0.1 * u, 4.0, 0.1)
    assert modes(fit, u0=0.0).poles[0] == pytest.approx(1.1, abs=0.01)


@pytest.mark.slow
def test_a_black_box_warns_between_the_levels_that_it_was_tested_at():
    u = signals.prbs(600, band=(0, 0.3), random_state=0)
    y = signal.lfilter([0, 0.2], [1, -0.8], np.tanh(2 * u))
    y += np.random.default_rng(0).normal(0, 0.01, 600)
    fit = PEMSteadyState(1, model=NonlinearModel()).fit(u, y)
    with pytest.warns(UserWarning, match="never stayed near 'u0' = 0"):
        fit.to_control(u0=0.0)
    assert step_response(fit, 5, u0=1.0).std is None

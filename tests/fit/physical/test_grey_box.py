"""Grey-box fits of a first-order plant, whose exact likelihood is at hand."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from front_helpers import all_estimators, no_warning, plant, warns
from grey_box_helpers import (
    dense_joint,
    dense_posterior,
    lag_model,
    lag_transition,
    whole_state,
)
from scipy import signal
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning
from statsmodels.tools.numdiff import approx_fprime, approx_hess

from sksysid import GVIConvSmoother, GVISteadyState, GVITimeVarying, PEMSteadyState
from sksysid.models import DiscreteModel, LinearGreyBox, LinearModel, Param

PRIOR = np.zeros(1), 4 * np.eye(1)


def assert_recovers(estimator):
    assert estimator.converged_
    assert estimator.params_["a"] == pytest.approx(0.9, abs=0.015)
    assert estimator.params_["b"] == pytest.approx(0.5, abs=0.03)


def test_time_varying_fit_is_the_exact_maximum_likelihood():
    u, y = plant(120)
    y[[5, 40, 41, 42]] = np.nan
    estimator = GVITimeVarying(model=lag_model(initial_state=PRIOR)).fit(u, y)

    def log_likelihood(theta):
        a, b, c, log_q, log_r = theta
        matrices = (np.atleast_2d(m) for m in (a, b, 1.0, np.exp(log_q), np.exp(log_r)))
        return dense_posterior(*dense_joint(*matrices, u[:, None], *PRIOR, c), y)[0]

    noises = np.log([estimator.Q_.item(), estimator.R_.item()])
    theta = np.array([*estimator.params_.values(), *noises])
    exact = log_likelihood(theta)
    assert estimator.lower_bound_ == pytest.approx(exact / 120, abs=1e-8)
    assert estimator.log_likelihood(u, y) == pytest.approx(exact, abs=1e-8)
    covariance = np.linalg.inv(-approx_hess(theta, log_likelihood, 1e-4))
    slope = approx_fprime(theta, log_likelihood, centered=True)
    assert slope @ covariance @ slope < 1e-8
    np.testing.assert_allclose(estimator.params_cov_, covariance[:3, :3], rtol=2e-3)
    assert estimator.params_std_["b"] ** 2 == pytest.approx(estimator.params_cov_[1, 1])


def test_a_discrete_model_has_the_bound_of_the_linear_path():
    u, y = plant()
    linear = GVITimeVarying(1, model=LinearModel(feedthrough=False)).fit(u, y)
    gain, offset = linear.C_.item(), linear.output_offset_
    prior = (
        gain * linear.initial_state_mean_ + offset,
        gain**2 * linear.initial_state_cov_,
    )
    general = GVITimeVarying(model=lag_model(initial_state=prior)).fit(u, y)
    # The linear path's prior is fixed in its own basis, which it optimises too.
    assert general.lower_bound_ == pytest.approx(linear.lower_bound_, abs=1e-5)
    assert general.params_["a"] == pytest.approx(linear.A_.item(), abs=1e-4)


@pytest.mark.slow_cases("zeros")
@pytest.mark.parametrize("boundary", ["zeros", "extrapolate"])
def test_bounds_are_ordered(boundary):
    u, y = plant(400)
    families = GVITimeVarying(), GVISteadyState(), GVIConvSmoother(boundary=boundary)
    bounds = [e.set_params(model=lag_model()).fit(u, y).lower_bound_ for e in families]
    assert bounds[0] > bounds[1] > bounds[2] > bounds[0] - 0.2


def test_kernel_is_the_smoother_in_the_users_units():
    u, y = plant(2000)
    u, y = 10 * u, 3 * y + 5
    estimator = GVIConvSmoother(model=lag_model(), M=12).fit(u, y)
    taps = estimator.kernel_[0]
    means = np.correlate(y, taps[0]) + np.correlate(u, taps[1])
    assert np.std(means - estimator.smooth(u, y)[0][12:-12, 0]) < 0.01
    with warns("kernel has not decayed.*M=1"):
        estimator.set_params(M=1).fit(u, y)


@pytest.mark.slow_cases("GVI")
@all_estimators
def test_units_change_nothing(Estimator):
    u, y = plant()
    with no_warning():
        clean = Estimator(model=lag_model()).fit(u, y)
        scaled = Estimator(model=lag_model()).fit(1e6 * u, 1e-8 * y)
        shifted = Estimator(model=lag_model()).fit(u + 50, y + 300)
    assert_recovers(clean)
    assert clean.params_std_["a"] == pytest.approx(0.003, rel=0.2)
    assert np.all(np.diff(clean.objective_history_) >= 0)
    for other in (scaled, shifted):
        assert other.params_["a"] == pytest.approx(clean.params_["a"], abs=1e-5)
    assert scaled.score(1e6 * u, 1e-8 * y) == pytest.approx(clean.score(u, y), abs=1e-6)


@pytest.mark.slow_cases("(PEM|GVIConv|GVISteady)")
@all_estimators
def test_awkward_records(Estimator):
    estimator = Estimator(model=lag_model())
    parts = [plant(n, x0=x0, seed=n) for n, x0 in [(700, 5), (250, -8), (50, 20)]]
    assert_recovers(estimator.fit(*map(list, zip(*parts))))
    u, y = parts[2]
    assert estimator.estimate_initial_state(u, y)[0] == pytest.approx(20, abs=0.5)

    u, y = plant()
    y[np.random.default_rng(0).random(1000) < 0.3] = y[400:500] = np.nan
    assert_recovers(estimator.fit(u, y))
    variances = estimator.smooth(u, y)[1].ravel()
    assert variances[450] > 3 * np.median(variances)

    assert estimator.fit(*plant(noise=0.0)).params_["a"] == pytest.approx(0.9, abs=1e-6)
    assert estimator.fit(*plant(pole=1.0)).params_["a"] == pytest.approx(1, abs=0.005)
    with warns("few samples"):
        estimator.set_params(tol=1e-2).fit(*plant(10))


@pytest.mark.slow
@pytest.mark.parametrize("Estimator", [GVISteadyState, PEMSteadyState])
def test_student_t_withstands_spikes(Estimator):
    u, y = plant()
    spiked = y + 5.0 * (np.random.default_rng(0).random(1000) < 0.02)
    estimator = Estimator(model=lag_model(noise="student-t")).fit(u, spiked)
    assert_recovers(estimator)
    assert np.std(estimator.predict(u, y_measured=spiked)[1:] - y[1:]) < 0.18


def test_simulation_focus_simulates_best_and_still_predicts():
    u, y = plant()
    predictor = PEMSteadyState(model=lag_model()).fit(u, y)
    simulator = clone(predictor).set_params(focus="simulation").fit(u, y)
    assert simulator.score(u, y) > predictor.score(u, y)
    assert simulator.params_std_["b"] > predictor.params_std_["b"]
    for estimator in (predictor, simulator):
        # The Riccati equation of the true plant gives this gain.
        assert estimator.gain_.item() == pytest.approx(0.597, abs=0.08)
        assert np.sqrt(estimator.R_.item()) == pytest.approx(0.1, abs=0.02)


@pytest.mark.parametrize("Estimator", [GVISteadyState, PEMSteadyState])
def test_bounds_hold(Estimator):
    model = lag_model({"a": Param(0.0, lower=0.0, upper=0.8), "b": Param(9.0, lower=0)})
    with warns("estimate of a is at a bound"):
        estimator = Estimator(model=model).fit(*plant())
    assert estimator.converged_
    assert 0.8 - 1e-5 < estimator.params_["a"] <= 0.8
    assert estimator.params_["b"] == pytest.approx(0.5, abs=0.03)


def test_fixed_values_hold_and_redundant_parameters_are_named():
    def transition(x, u, p):
        return p["a"] * x + p["b"][0] * p["b"][1] * p["b"][2] * u

    params = {"a": 0.0, "b": Param([1.0, 1.0, 0.7], fixed=[False, False, True])}
    model = DiscreteModel(transition, whole_state, 1, params | {"unused": 2.0})
    with warns(r"cannot determine b\[0\], b\[1\], unused,"):
        estimator = GVISteadyState(model=model).fit(*plant())
    assert estimator.params_["b"][2] == 0.7
    assert estimator.params_["b"].prod() == pytest.approx(0.5, abs=0.03)
    assert estimator.params_std_["b"].tolist() == [np.inf, np.inf, 0.0]
    assert estimator.params_std_["a"] == pytest.approx(0.003, rel=0.2)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
def test_a_free_scale_of_the_state_is_named():
    params = {"a": 0.0, "b": 0.0, "c": Param(0.0, fixed=True), "gain": 1.0}
    model = DiscreteModel(lag_transition, lambda x, u, p: p["gain"] * x, 1, params)
    with warns("cannot determine b, gain,"):
        GVISteadyState(model=model, max_iter=30).fit(*plant(250))


@pytest.mark.slow
def test_trust_constr_finds_the_same_optimum():
    u, y = plant(200)
    for estimator in (GVISteadyState(), GVIConvSmoother(M=8), PEMSteadyState()):
        newton = estimator.set_params(model=lag_model()).fit(u, y)
        trust = clone(newton).set_params(optimizer="trust-constr").fit(u, y)
        assert trust.converged_
        assert trust.params_ == pytest.approx(newton.params_, abs=1e-5)


def test_stopping_early_and_resuming():
    u, y = plant()
    estimator = GVISteadyState(model=lag_model(), max_iter=2, warm_start=True)
    with pytest.warns(UserWarning) as caught:
        stopped = estimator.fit(u, y).lower_bound_
    assert any(issubclass(each.category, ConvergenceWarning) for each in caught)
    assert not estimator.converged_ and stopped > estimator.objective_history_[0]
    assert_recovers(estimator.set_params(max_iter=None).fit(u, y))
    assert estimator.objective_history_[0] > stopped - 0.01


def test_further_starts_never_do_worse():
    u, y = plant()
    one = GVISteadyState(model=lag_model(), random_state=0).fit(u, y)
    three = clone(one).set_params(n_init=3).fit(u, y)
    assert three.lower_bound_ >= one.lower_bound_


@all_estimators
def test_a_second_fit_compiles_nothing(Estimator, caplog):
    def fit(n, start):
        u, y = plant(n)
        estimator = Estimator(model=lag_model({"a": start})).fit(u, y)
        estimator.predict(u, y_measured=y, horizon=2)
        estimator.score(u, y)

    fit(1000, 0.0)
    with jax.log_compiles():
        fit(1700, 0.3)
    assert "Compiling" not in caplog.text
    assert not jax.config.jax_enable_x64


def lag_matrices(p):
    return [[-1 / p["tau"]]], [[p["gain"] / p["tau"]]], [[1.0]], [[0.0]]


@pytest.mark.parametrize("Estimator", [GVISteadyState, PEMSteadyState])
def test_linear_grey_box(Estimator):
    u, y = plant()
    model = LinearGreyBox(lag_matrices, {"tau": Param(1.0, lower=0), "gain": 1.0}, 2.0)
    estimator = Estimator(model=model).fit(u, y)
    tau, gain = estimator.params_.values()
    assert tau == pytest.approx(-2 / np.log(0.9), abs=3 * estimator.params_std_["tau"])
    assert gain == pytest.approx(5.0, abs=3 * estimator.params_std_["gain"])
    assert estimator.dt_ == 2.0 and estimator.A_.item() == pytest.approx(
        np.exp(-2 / tau)
    )

    a, b, k = estimator.A_.item(), estimator.B_.item(), estimator.gain_.item()
    steady = signal.lfilter([0, 1], [1, k - a], b * u + k * y)
    predicted = estimator.predict(u, y_measured=y)
    np.testing.assert_allclose(predicted[100:], steady[100:], atol=1e-8)
    assert np.std((predicted - y)[100:]) == pytest.approx(0.158, abs=0.01)


def test_a_long_record_starts_from_a_pilot_fit():
    u, y = plant(12_000)
    estimator = GVISteadyState(model=lag_model()).fit(u, y)
    plain = clone(estimator).set_params(init="zeros").fit(u, y)
    assert estimator.params_ == pytest.approx(plain.params_, abs=1e-6)
    assert estimator.objective_history_[0] > estimator.lower_bound_ - 0.02
    assert estimator.n_iter_ < plain.n_iter_


def undefined_above(x, u, p):
    return jnp.where(p["a"] > 0.7, jnp.nan, p["a"]) * x + p["b"] * u


@pytest.mark.slow
@pytest.mark.parametrize("Estimator", [GVISteadyState, PEMSteadyState])
@pytest.mark.filterwarnings("ignore::sksysid.IdentificationWarning")
def test_meeting_nan_keeps_the_best_finite_iterate(Estimator):
    model = DiscreteModel(undefined_above, lambda x, u, p: x, 1, {"a": 0.0, "b": 0.0})
    with pytest.warns(ConvergenceWarning, match="not finite"):
        fitted = Estimator(model=model).fit(*plant(500))
    assert not fitted.converged_
    assert 0.6 < fitted.params_["a"] <= 0.7  # the true pole, 0.9, is beyond the NaN
    assert fitted.objective_history_[-1] >= fitted.objective_history_[0]

"""Nonlinear and non-Gaussian plants, simulated and measured."""

import pickle
import runpy

import jax.numpy as jnp
import numpy as np
import pytest
from front_helpers import DATA, ESTIMATORS, ROOT
from jax.scipy.stats import norm, poisson
from scipy import signal, stats

from sksysid import GVIConvSmoother, GVISteadyState, GVITimeVarying, PEMSteadyState
from sksysid.datasets import make_duffing
from sksysid.models import Duffing, NeuralModel, StateSpaceModel


@pytest.mark.slow_cases("PEM")
@pytest.mark.parametrize(
    "Estimator, init",
    [(family, "zeros") for family in ESTIMATORS if family is not PEMSteadyState]
    + [(Estimator, "auto") for Estimator in ESTIMATORS],
)
def test_duffing_needs_no_guess(Estimator, init):
    data = make_duffing(500, random_state=1)
    estimator = Estimator(model=Duffing(), init=init).fit(data.u, data.y)
    assert estimator.converged_
    for name in ("alpha", "beta", "delta", "gamma", "log_sigma_v"):
        assert estimator.params_[name] == pytest.approx(data.params[name], abs=0.15)
        assert 0.01 < estimator.params_std_[name] < 0.1


def test_duffing_filter_is_calibrated():
    data, fresh = (make_duffing(1000, random_state=seed) for seed in (2, 3))
    estimator = GVITimeVarying(model=Duffing()).fit(data.u, data.y)
    gap = estimator.log_likelihood(data.u, data.y) / 1000 - estimator.lower_bound_
    assert abs(gap) < 1e-3  # two approximations of one likelihood

    for horizon in (1, 5):
        mean, std = estimator.predict(
            fresh.u, y_measured=fresh.y, horizon=horizon, return_std=True
        )
        assert np.std(((fresh.y - mean) / std)[20:]) == pytest.approx(1, abs=0.12)
    means, covariances = estimator.smooth(fresh.u, fresh.y)
    errors = (means - fresh.states) / np.sqrt(np.einsum("kii->ki", covariances))
    np.testing.assert_allclose(errors.std(axis=0), 1, atol=0.2)

    restored = pickle.loads(pickle.dumps(estimator))
    np.testing.assert_array_equal(restored.predict(fresh.u), estimator.predict(fresh.u))


class Counts(StateSpaceModel):
    n_states = 1
    params = {"a": 0.0, "b": 0.0, "log_sigma": 0.0}

    def transition_mean(self, x, u, u_next, p):
        return p["a"] * x + p["b"] * u

    def transition_logpdf(self, x_next, x, u, u_next, p):
        mean = self.transition_mean(x, u, u_next, p)
        return norm.logpdf(x_next, mean, jnp.exp(p["log_sigma"])).sum()

    def measurement_mean(self, x, u, p):
        return jnp.exp(x)

    def measurement_logpdf(self, y, x, u, p):
        return poisson.logpmf(y, jnp.exp(x)).sum()

    def prior_logpdf(self, x, p):
        return 0.0


def grid_log_likelihood(p, u, y):
    """The forward algorithm on a grid of states, from a flat prior."""
    grid = np.linspace(-6, 6, 241)
    step, density, total = grid[1] - grid[0], np.ones(len(grid)), 0.0
    moves = {
        level: stats.norm.pdf(
            grid[:, None], p["a"] * grid + p["b"] * level, np.exp(p["log_sigma"])
        )
        for level in np.unique(u)
    }
    for level, count in zip(u, y):
        if not np.isnan(count):
            density *= stats.poisson.pmf(count, np.exp(grid))
        total += np.log(density.sum() * step)
        density = moves[level] @ density / density.sum()
    return total


@pytest.mark.slow
def test_counts_with_a_flat_prior():
    rng = np.random.default_rng(0)
    u = np.repeat(rng.choice([-1.0, 1.0], 80), 10)
    x = signal.lfilter([0, 1], [1, -0.9], 0.2 * u + rng.normal(0, 0.2, 800), zi=[2.0])[
        0
    ]
    y = rng.poisson(np.exp(x)).astype(float)
    y[100:110] = np.nan
    estimator = GVITimeVarying(model=Counts()).fit(u, y)
    for name, true in {"a": 0.9, "b": 0.2, "log_sigma": np.log(0.2)}.items():
        assert (
            abs(estimator.params_[name] - true) < 3 * estimator.params_std_[name] < 0.4
        )

    exact = grid_log_likelihood(estimator.params_, u, y) / 800
    assert exact - 0.002 < estimator.lower_bound_ < exact
    # The filter stands in a wide normal for the flat prior, which costs about 5 nats.
    assert estimator.log_likelihood(u, y) / 800 == pytest.approx(
        exact - 0.007, abs=0.003
    )
    means, covariances = estimator.smooth(u, y)
    errors = (means[:, 0] - x) / np.sqrt(covariances[:, 0, 0])
    assert np.std(errors) == pytest.approx(1, abs=0.2)


def measured(name):
    path = DATA / f"{name}.csv"
    if not path.exists():
        pytest.skip(f"the measured record {name}.csv is not in ../shared/data")
    return np.loadtxt(path, delimiter=",", skiprows=1, unpack=True)


@pytest.mark.slow
def test_cascaded_tanks():
    training, test = measured("cascaded_tanks_train"), measured("cascaded_tanks_test")
    example = runpy.run_path(ROOT / "examples" / "cascaded_tanks.py")
    estimator = PEMSteadyState(model=example["MODEL"], focus="simulation")
    assert example["simulation_rmse"](estimator.fit(*training), *test) < 0.35


@pytest.mark.slow
def test_a_variational_fit_converges_on_the_corners_of_the_tanks():
    example = runpy.run_path(ROOT / "examples" / "cascaded_tanks.py")
    estimator = GVITimeVarying(model=example["MODEL"])
    assert estimator.fit(*measured("cascaded_tanks_train")).converged_


@pytest.mark.slow
def test_a_network_learns_the_tanks_that_mislead_a_linear_simulator():
    training, test = measured("cascaded_tanks_train"), measured("cascaded_tanks_test")
    rmse = runpy.run_path(ROOT / "examples" / "cascaded_tanks.py")["simulation_rmse"]
    linear = PEMSteadyState(2, focus="simulation")
    neural = PEMSteadyState(2, focus="simulation", model=NeuralModel(), random_state=10)
    errors = [rmse(each.fit(*training), *test) for each in (linear, neural)]
    assert errors[1] < 0.8 * errors[0]


@pytest.mark.slow
def test_silverbox_from_zeros():
    u, y = measured("silverbox")
    example = runpy.run_path(ROOT / "examples" / "silverbox.py")
    rows = example["TRAINING_START"] + np.arange(2000)
    estimator = GVISteadyState(model=example["MODEL"]).fit(u[rows], y[rows])
    for test in example["TESTS"].values():
        assert example["simulation_rmse"](estimator, u[test], y[test]) < 0.6e-3


@pytest.mark.slow
def test_the_steady_state_family_passes_the_poor_optimum_of_the_tanks():
    """That one has a bound of 1.753, and an empty level of -26 V."""
    example = runpy.run_path(ROOT / "examples" / "cascaded_tanks.py")
    estimator = GVISteadyState(model=example["MODEL"])
    assert estimator.fit(*measured("cascaded_tanks_train")).lower_bound_ > 1.78
    assert abs(estimator.params_["empty"]) < 2


def test_the_smoother_s_own_window_leaves_the_noise_to_a_family_that_follows():
    data = make_duffing(2000, random_state=11)
    estimator = GVIConvSmoother(model=Duffing()).fit(data.u, data.y)
    error = estimator.params_["log_sigma_w"] - data.params["log_sigma_w"]
    assert abs(error) < min(3 * estimator.params_std_["log_sigma_w"], 0.15)
    assert "steady-state posterior for the noise" in " ".join(
        estimator.summary().split()
    )

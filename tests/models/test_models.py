"""The model classes on their own: densities, schemes, equality and storage."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, linalg, signal, stats
from sklearn.base import clone

from sksysid import models
from sksysid.models import (
    ContinuousModel,
    DiscreteModel,
    Duffing,
    LinearGreyBox,
    LinearModel,
    Param,
)
from sksysid.models._equations import ModelEquations

GRAVITY = 9.81


@pytest.fixture(autouse=True)
def double_precision():
    with jax.enable_x64(True):
        yield


def pendulum(x, u, p):
    return jnp.array([x[1], u[0] - GRAVITY * jnp.sin(x[0]) - 0.3 * x[1]])


def whole_state(x, u, p):
    return x


@pytest.mark.parametrize("hold", ["zoh", "linear"])
@pytest.mark.parametrize(
    "scheme, order", [("euler", 1), ("ito-taylor", 2), ("rk4", 4), ("implicit", 4)]
)
def test_order_of_the_drift(scheme, order, hold):
    x, u, u_next, dt = np.array([1.0, -0.5]), np.array([0.5]), np.array([2.0]), 0.3
    ramp = (u_next - u)[0] / dt if hold == "linear" else 0.0

    def slope(t, x):
        return [x[1], u[0] + ramp * t - GRAVITY * np.sin(x[0]) - 0.3 * x[1]]

    exact = integrate.solve_ivp(slope, [0, dt], x, rtol=1e-13, atol=1e-13).y[:, -1]
    model = ContinuousModel(pendulum, whole_state, 2, dt, {}, scheme=scheme, hold=hold)
    errors = [
        np.linalg.norm(
            model.set_params(substeps=n).transition_mean(x, u, u_next, {}) - exact
        )
        for n in (16, 32)
    ]
    assert np.log2(errors[0] / errors[1]) == pytest.approx(order, abs=0.15)


def test_ito_taylor_has_the_moments_of_strong_order_one_and_a_half():
    # The local errors of that order are h^3 in the mean, which needs Itô's term.
    sigma, x = 0.8, np.array([0.7])
    grid = np.linspace(-5, 6, 1101)
    step = grid[1] - grid[0]
    up, down = np.eye(len(grid), k=1), np.eye(len(grid), k=-1)
    generator = -np.sin(grid)[:, None] * (up - down) / (2 * step)
    generator += sigma**2 / 2 * (up + down - 2 * np.eye(len(grid))) / step**2
    flow = linalg.expm(0.05 * generator)[570]  # the transition density from x
    flows = [flow @ linalg.expm(0.05 * generator), flow]

    errors = []
    for h, density in zip([0.1, 0.05], flows):
        model = ContinuousModel(
            lambda x, u, p: -jnp.sin(x),
            whole_state,
            n_states=1,
            dt=h,
            params={},
            diffusion=lambda p: [[sigma]],
            scheme="ito-taylor",
        )
        mean, none = density @ grid, np.empty(0)
        errors.append(
            [
                model.transition_mean(x, none, none, {})[0] - mean,
                model.transition_covariance(x, none, none, {})[0, 0]
                - density @ (grid - mean) ** 2,
            ]
        )
    assert np.all(np.log2(np.divide(*np.abs(errors))) > 2.7)


def test_the_implicit_scheme_has_the_noise_of_a_stiff_drift():
    A, G = np.array([[-2000.0, -100.0], [20.0, -4.0]]), np.array([[3.0], [0.7]])
    settled, flow = linalg.solve_continuous_lyapunov(A, -G @ G.T), linalg.expm(0.01 * A)
    model = ContinuousModel(
        lambda x, u, p: A @ x, whole_state, 2, 0.01, {}, lambda p: G, "implicit", 2
    )
    found = model.transition_covariance(np.ones(2), np.empty(0), np.empty(0), {})
    np.testing.assert_allclose(found, settled - flow @ settled @ flow.T, rtol=1e-8)


@pytest.mark.parametrize("scheme, order", [("euler", 1), ("ito-taylor", 2), ("rk4", 3)])
def test_order_of_the_noise_covariance(scheme, order):
    A, G, dt = np.array([[0.0, 1.0], [-4.0, -1.0]]), np.array([[0.0], [0.7]]), 0.4
    blocks = linalg.expm(dt * np.block([[-A, G @ G.T], [np.zeros((2, 2)), A.T]]))
    exact = blocks[2:, 2:].T @ blocks[:2, 2:]  # Van Loan's formula
    model = ContinuousModel(
        lambda x, u, p: A @ x, whole_state, 2, dt, {}, lambda p: G, scheme
    )
    at = np.ones(2), np.empty(0), np.empty(0), {}
    errors = [
        np.linalg.norm(model.set_params(substeps=n).transition_covariance(*at) - exact)
        for n in (16, 32)
    ]
    assert np.log2(errors[0] / errors[1]) == pytest.approx(order, abs=0.15)


@pytest.mark.parametrize("speed", [0.0, 1e-4, 1.0, 500.0])
def test_linear_grey_box_is_discretised_exactly(speed):
    A, B = speed * np.array([[-1.0, 3.0], [-2.0, -0.5]]), np.array([[1.0], [-2.0]])
    matrices = A, B, np.eye(2), np.zeros((2, 1))
    model = LinearGreyBox(lambda p: matrices, {}, dt=0.7)
    sampled_A, sampled_B, *_ = signal.cont2discrete(matrices, 0.7)
    x, u = np.array([0.3, -1.0]), np.array([2.0])
    np.testing.assert_allclose(
        model.transition_mean(x, u, u, {}), sampled_A @ x + sampled_B @ u, atol=1e-13
    )


@pytest.mark.parametrize("size", [3, 6])
@pytest.mark.parametrize("dof", [None, 3.0, 2e4])
def test_missing_channels_are_marginalised(size, dof):
    rng = np.random.default_rng(0)
    factor, x, y = rng.normal(size=(size, size)), *rng.normal(size=(2, size))
    scale = factor @ factor.T + np.eye(size)
    noise = "gaussian" if dof is None else "student-t"
    model = DiscreteModel(
        whole_state, whole_state, size, {}, noise=noise, measurement_noise=scale
    )
    y[1], seen = np.nan, np.arange(size) != 1
    moments = x[seen], scale[np.ix_(seen, seen)]
    oracle = (
        stats.multivariate_t(*moments, dof)
        if dof
        else stats.multivariate_normal(*moments)
    )
    p = {"log_dof": np.log(dof or 1.0)}
    value = model.measurement_logpdf(y, x, np.empty(0), p)
    assert value == pytest.approx(oracle.logpdf(y[seen]), abs=1e-7)


def test_stability_barrier():
    model, basis = LinearModel(stable=True), np.array([[1.0, 5.0], [0.0, 0.1]])
    rotation = np.array([[0.6, 0.8], [-0.8, 0.6]])
    near, far = (model.penalty({"A": radius * rotation}) for radius in (0.999, 0.5))
    assert 0 < far < near < 2
    moved = basis @ (0.999 * rotation) @ np.linalg.inv(basis)
    assert model.penalty({"A": moved}) == pytest.approx(near)
    assert model.penalty({"A": 1.5 * rotation}) == np.inf
    assert LinearModel().penalty({"A": 1.5 * rotation}) == 0


def scaled(factor, start=0.0):
    return DiscreteModel(lambda x, u, p: factor * x, whole_state, 1, {"a": start})


def test_models_compare_by_value():
    model = scaled(0.5)
    assert clone(model) == model == scaled(0.5)
    assert hash(model) == hash(scaled(0.5))
    assert model != scaled(0.6)
    assert model != scaled(0.5, start=Param(1.0))


def test_a_snapshot_ignores_later_changes():
    model = ContinuousModel(pendulum, whole_state, 2, 0.1, {})
    snapshot = ModelEquations.of(model)
    model.set_params(substeps=2)
    assert snapshot.model.substeps == "auto"


@pytest.mark.parametrize(
    "model",
    [
        LinearModel(input_delay=[1, 2]),
        Duffing(params={"alpha": Param(1.0, lower=0.0)}),
        ContinuousModel(pendulum, whole_state, 2, 0.1, {"k": np.ones(2)}),
    ],
)
def test_pickles_name_only_public_paths(model):
    stored = pickle.dumps(model)
    assert b"sksysid.models._" not in stored
    assert pickle.loads(stored) == model
    assert getattr(models, type(model).__name__) is type(model)

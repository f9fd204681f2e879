"""Quadrature, the general bound, and its derivatives, against dense algebra."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from grey_box_helpers import dense_joint, dense_posterior
from linear_helpers import evaluate_elbo, problem_of

from sksysid._core.chunks import take
from sksysid._core.curvature import Curvature, band_storage
from sksysid._core.densities import covariance_of
from sksysid._core.layout import Layout
from sksysid._core.options import Criterion
from sksysid._core.quadrature import RULES, make_rule
from sksysid._core.records import Record
from sksysid._fitted.nonlinear import FilterSystem
from sksysid._objectives.elbo.bound import (
    Posterior,
    Rules,
    elbo,
    make_rules,
    make_samples,
)
from sksysid._objectives.elbo.convolution import Features, KernelObjective
from sksysid._objectives.elbo.per_sample import ElboObjective
from sksysid.datasets import make_duffing
from sksysid.models import Duffing, LinearModel
from sksysid.models._equations import ModelEquations


@pytest.fixture(autouse=True)
def double_precision():
    with jax.enable_x64(True):
        yield


@pytest.mark.parametrize("dimension", [1, 2, 5])
@pytest.mark.parametrize("name", RULES)
def test_rules_match_two_moments(name, dimension):
    nodes, weights = make_rule(name, dimension)
    assert weights.min() > 0 and weights.sum() == pytest.approx(1)
    np.testing.assert_allclose(weights @ nodes, 0, atol=1e-12)
    np.testing.assert_allclose(nodes.T * weights @ nodes, np.eye(dimension), atol=1e-12)


@pytest.mark.parametrize(
    "name, n_points, tolerance",
    [
        ("gauss-hermite", 8, 1e-8),
        ("unscented", None, 2e-2),
        ("qmc", 4096, 1e-3),
        ("monte-carlo", 4096, 1e-2),
    ],
)
def test_rules_integrate_a_smooth_function(name, n_points, tolerance):
    nodes, weights = make_rule(name, 2, n_points)
    value = weights @ np.exp(nodes @ [0.3, -0.4])
    assert value == pytest.approx(np.exp(0.125), abs=tolerance)


def test_number_of_points_is_limited():
    assert len(make_rule("auto", 40).weights) == 80
    with pytest.raises(ValueError, match="limit is 20000.*unscented"):
        make_rule("gauss-hermite", 40, 3)


def linear_case(n_states, n=7):
    rng = np.random.default_rng(n_states)
    shapes = {"A": n_states, "B": 1, "log_chol_Q": n_states}
    p = {key: 0.4 * rng.normal(size=(n_states, width)) for key, width in shapes.items()}
    p |= {"C": rng.normal(size=(2, n_states)), "D": np.zeros((2, 1))}
    p |= {"log_chol_R": 0.4 * rng.normal(size=(2, 2)), "output_offset": np.zeros(2)}
    p |= {key: rng.normal(size=n_states) for key in ("state_offset", "initial_mean")}
    p["initial_chol"] = 2 * np.eye(n_states)
    u, y = rng.normal(size=(n, 1)), rng.normal(size=(n, 2))
    y[2, 0] = y[4] = np.nan
    noises = covariance_of(p["log_chol_Q"]), covariance_of(p["log_chol_R"])
    prior = p["initial_mean"], 4 * np.eye(n_states), p["state_offset"]
    joint = dense_joint(p["A"], p["B"], p["C"], *noises, u, *prior)
    return p, Record(u, y), dense_posterior(*joint, y)


def random_posterior(n, n_states, time_varying):
    rng = np.random.default_rng(1)
    shape = (n, n_states, n_states) if time_varying else (n_states, n_states)
    return Posterior(
        rng.normal(size=(n, n_states)), *0.3 * rng.normal(size=(2, *shape))
    )


def dense_covariance(posterior):
    """The covariance of the stacked states, by the recursion of the Markov chain."""
    n, size = posterior.mean.shape
    conditional = np.broadcast_to(covariance_of(posterior[1]), (n, size, size))
    cross = np.broadcast_to(posterior.cross, (n, size, size))
    marginal = conditional + cross @ cross.swapaxes(1, 2)
    blocks = np.zeros((n, size, n, size))
    for k in range(n):
        blocks[k, :, k] = marginal[k]
        gain = cross[k] @ np.linalg.inv(np.linalg.cholesky(marginal[k - 1]))
        for j in range(k):
            blocks[k, :, j] = gain @ blocks[k - 1, :, j]
            blocks[j, :, k] = blocks[k, :, j].T
    return blocks.reshape(n * size, -1)


@pytest.mark.parametrize(
    "n_states, time_varying, pairs",
    [(1, True, False), (2, False, False), (2, True, True), (5, False, False)],
)
def test_bound_is_the_likelihood_less_a_divergence(n_states, time_varying, pairs):
    p, record, (log_likelihood, mean, covariance) = linear_case(n_states)
    posterior = random_posterior(len(record.y), n_states, time_varying)
    ratio = np.linalg.solve(covariance, dense_covariance(posterior))
    offset = posterior.mean.ravel() - mean
    distance = offset @ np.linalg.solve(covariance, offset)
    divergence = np.trace(ratio) + distance - len(mean) - np.linalg.slogdet(ratio)[1]

    pair = make_rule("qmc", 2 * n_states) if pairs else None
    rules = Rules(make_rule("auto", n_states), pair)
    bound = evaluate_elbo(LinearModel(), p, [posterior], [record], rules)
    assert bound == pytest.approx(log_likelihood - divergence / 2, rel=1e-10)


def test_overlapping_padded_segments_add_up():
    p, record, _ = linear_case(2)
    posterior, model = random_posterior(7, 2, False), LinearModel()

    def segment(rows, weight):
        samples = take(make_samples(record), np.array(rows))._replace(
            weight=np.array(weight)
        )
        part = posterior._replace(mean=posterior.mean[rows])
        return jax.jit(elbo)(
            ModelEquations.of(model),
            p,
            part,
            samples,
            make_rules(ModelEquations.of(model), 2),
        )

    head = segment([0, 1, 2, 3, 4], [1, 1, 1, 1, 1])
    tail = segment([4, 5, 6, 6, 6], [0, 1, 1, 0, 0])
    assert head + tail == pytest.approx(evaluate_elbo(model, p, [posterior], [record]))


def test_the_filter_is_exact_for_a_linear_model():
    p, record, (log_likelihood, mean, covariance) = linear_case(2, n=300)
    system = FilterSystem(ModelEquations.of(LinearModel()), p)
    assert system.log_likelihood(record) == pytest.approx(log_likelihood, rel=1e-10)
    means, covariances = system.smooth(record)
    np.testing.assert_allclose(means.ravel(), mean, atol=1e-9)
    blocks = np.einsum("kikj->kij", covariance.reshape(300, 2, 300, 2))
    np.testing.assert_allclose(covariances, blocks, atol=1e-9)

    # Predicting sample k from three steps back is smoothing with the rest hidden.
    k, hidden = 257, record.y.copy()
    hidden[k - 2 :] = np.nan
    means, covariances = system.smooth(Record(record.u, hidden))
    predicted, std = system.predict(record, horizon=3)
    variance = p["C"] @ covariances[k] @ p["C"].T + covariance_of(p["log_chol_R"])
    np.testing.assert_allclose(predicted[k], p["C"] @ means[k])
    np.testing.assert_allclose(std[k] ** 2, np.diag(variance))


def duffing_objective(family):
    """Two records, the first longer than a chunk, and a random point."""
    data, model = make_duffing(290, random_state=0), Duffing()
    records = [Record(data.u[rows], data.y[rows]) for rows in np.s_[:270, 270:]]
    problem = problem_of(model, records, Criterion(family, M=10))
    objective = ElboObjective(
        problem.equations,
        problem.layout,
        records,
        problem.rules(2),
        family == "time-varying",
    )
    if family == "convolution":
        objective = KernelObjective(
            objective, Features.of(problem.window, problem.data)
        )
    posteriors = [
        random_posterior(len(y), 2, family == "time-varying") for _, y in records
    ]
    if family == "time-varying":
        for posterior in posteriors:
            posterior.cross[0] = 0.0
    return objective, objective.pack(np.linspace(-0.5, 0.5, 6), posteriors)


def as_dense(curvature):
    if curvature.band is None:
        return curvature.corner
    size = curvature.band.shape[1]
    lower = sum(np.diag(row[: size - i], -i) for i, row in enumerate(curvature.band))
    band = lower + np.tril(lower, -1).T
    return np.block([[curvature.corner, curvature.border.T], [curvature.border, band]])


@pytest.mark.slow_cases("steady-state")
@pytest.mark.parametrize("family", ["time-varying", "steady-state", "convolution"])
def test_derivatives_and_the_newton_step(family):
    objective, vector = duffing_objective(family)
    # Zeros of the vector are the cross factors of first states, which are held.
    direction = np.random.default_rng(0).normal(size=len(vector)) * (vector != 0)
    ahead, behind = (
        objective.value_and_gradient(vector + h * direction) for h in (1e-6, -1e-6)
    )
    _, gradient = objective.value_and_gradient(vector)
    assert gradient @ direction == pytest.approx(
        (ahead[0] - behind[0]) / 2e-6, rel=1e-6
    )

    curvature = objective.curvature(vector)
    hessian, change = as_dense(curvature), (ahead[1] - behind[1]) / 2e-6
    np.testing.assert_allclose(
        hessian @ direction, change, atol=1e-7 * abs(change).max()
    )

    shift = np.abs(hessian).sum(axis=1)  # makes it diagonally dominant
    step = curvature.factor(shift)(gradient)
    dense_step = np.linalg.solve(hessian + np.diag(shift), gradient)
    np.testing.assert_allclose(step, dense_step, atol=1e-12 * abs(step).max())
    assert curvature.factor(-shift) is None


def test_profile_inverts_a_corner_of_the_inverse():
    rng = np.random.default_rng(0)
    diagonal = np.tile(9 * np.eye(2) + 1, (5, 1, 1))
    band = band_storage(diagonal, rng.normal(size=(4, 2, 2)))
    curvature = Curvature(9 * np.eye(4) + 1, rng.normal(size=(10, 4)), band)
    expected = np.linalg.inv(np.linalg.inv(as_dense(curvature))[:2, :2])
    np.testing.assert_allclose(curvature.profile(2), expected)


def test_bounds_round_trip():
    start = {"a": np.array([0.3, 2.0, -5.0, 0.25, 7.0])}
    lower = {"a": np.array([-np.inf, 1.0, -np.inf, 0.0, 0.0])}
    upper = {"a": np.array([np.inf, np.inf, -1.0, 1.0, 9.0])}
    layout = Layout.of(start, {"a": np.arange(5) < 4}, (lower, upper))
    for module in (np, jnp):
        np.testing.assert_allclose(
            layout.unpack(layout.start(), module)["a"], start["a"]
        )
    for extreme in (-50.0, 50.0):
        values = layout.unpack(np.full(4, extreme), np)["a"]
        assert (
            np.all((lower["a"] <= values) & (values <= upper["a"])) and values[4] == 7
        )

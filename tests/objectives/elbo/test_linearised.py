"""The linearised bound against a Kalman filter, and against differences."""

import jax.numpy as jnp
import numpy as np
import pytest

from sksysid import GVITimeVarying
from sksysid._core.compiler import double_precision
from sksysid._engines.linearised import linearised_bound, smoothed_path
from sksysid._filters.extended import smooth_record, total_log_likelihood
from sksysid.models import DiscreteModel


def step(x, u, p):
    return jnp.array([p["a"] * x[0] + 0.3 * x[1], p["c"] * x[1] + p["b"] * u[0]])


def output(x, u, p):
    return jnp.array([x[0], p["d"] * x[1] + x[0]])


@pytest.fixture(scope="module")
def problem():
    rng = np.random.default_rng(0)
    u, y = rng.normal(size=(600, 1)), rng.normal(size=(600, 2)).cumsum(axis=0) / 9
    y[50:60, 0] = y[100] = np.nan
    model = DiscreteModel(step, output, 2, {"a": 0.8, "b": 0.3, "c": 0.5, "d": 1.5})
    model, task, _ = GVITimeVarying(model=model)._prepare(u, y, np.arange(600) // 300)
    with double_precision():
        return task.bind(model)


@double_precision()
def test_it_is_the_likelihood_of_a_linear_model_from_any_path(problem):
    point = linearised_bound(problem).evaluate(
        problem.layout.start(), np.ones((600, 2))
    )
    exact = total_log_likelihood(
        problem.equations, problem.params, problem.data.records
    )
    assert -point.loss == pytest.approx(exact, rel=1e-9)
    last = smooth_record(problem.equations, problem.params, problem.data.records[1])
    np.testing.assert_allclose(point.mean[300:], last.mean, atol=1e-7)


@double_precision()
def test_its_gradient_has_the_part_of_the_states_spread(problem):
    bound, theta = linearised_bound(problem), problem.layout.start()
    path = bound.evaluate(theta, smoothed_path(problem)).mean
    gradient, slopes = bound.slopes(bound.evaluate(theta, path))
    differences = [
        (bound.evaluate(theta + e, path).loss - bound.evaluate(theta - e, path).loss)
        / 2e-6
        for e in 1e-6 * np.eye(len(theta))
    ]
    errors = (gradient - differences) / np.sqrt(np.diag(slopes.curvature))
    assert np.abs(errors).max() < 0.05

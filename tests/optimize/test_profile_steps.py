"""The solver that eliminates the posterior ends where the whole ELBO is stationary."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone

from sksysid import GVIConvSmoother, GVISteadyState, GVITimeVarying
from sksysid._engines import variational
from sksysid._objectives.elbo.convolution import KernelObjective
from sksysid._optimize.corners import Corners
from sksysid.models import DiscreteModel


def transition(x, u, p):
    return jnp.array([p["a"] * jnp.tanh(x[0]) + x[1], p["b"] * x[1] + u[0]])


def output(x, u, p):
    return x + p["c"] * x[::-1] ** 2


def record(tails):
    rng, true = np.random.default_rng(0), {"a": 0.8, "b": 0.5, "c": 0.1}
    u, x, y = 0.5 * rng.standard_normal((250, 1)), np.zeros(2), []
    for row in u:
        y.append(output(x, row, true) + 0.2 * rng.standard_t(tails, 2))
        x = np.array(transition(x, row, true)) + 0.2 * rng.standard_normal(2)
    return u, np.array(y)


@pytest.mark.slow_cases("estimator2|estimator[13]")
@pytest.mark.parametrize(
    "estimator, noise",
    [
        (GVITimeVarying(), "gaussian"),
        (GVISteadyState(), "gaussian"),
        (GVIConvSmoother(M=5), "gaussian"),
        (GVISteadyState(), "student-t"),
    ],
)
def test_the_fit_is_a_stationary_point_and_newtons(estimator, noise, monkeypatch):
    gains, scoring = [], variational._maximise

    def route(problem, held):
        setting, result = variational.by_profile(problem, held)
        (whole, features, _), (minimum, posteriors, _) = setting, result
        joint = whole if features is None else KernelObjective(whole, features)
        vector = joint.pack(minimum.point, posteriors)
        loss, gradient = joint.value_and_gradient(vector)
        assert loss == pytest.approx(minimum.loss, abs=1e-6)
        hessian = joint.curvature(vector)
        gains.append(gradient @ hessian.factor(1e-12 * hessian.diagonal())(gradient))
        return setting, result

    def checked(problem, given, *others):
        assert given is variational.by_profile
        return scoring(problem, route, *others)

    monkeypatch.setattr(variational, "_maximise", checked)
    start, data = dict.fromkeys("abc", 0.0), record(4 if noise == "student-t" else 1e6)
    model = DiscreteModel(transition, output, 2, start, noise=noise)
    fit = clone(estimator).set_params(model=model).fit(*data)
    assert 0 <= gains[-1] < 1e-3  # twice the nats that a Newton step could add

    monkeypatch.undo()
    newton = clone(fit).set_params(optimizer="newton").fit(*data)
    assert fit.lower_bound_ == pytest.approx(newton.lower_bound_, abs=1e-6)
    assert fit.params_ == pytest.approx(newton.params_, abs=2e-4)
    assert_allclose(np.diag(fit.params_cov_), np.diag(newton.params_cov_), rtol=0.05)


def test_gradients_from_both_sides_of_a_corner_blend_into_one_along_it():
    def at(x, y):  # of 5 |x| + y
        return np.array([x, y]), 5 * abs(x) + y, np.array([5 * np.sign(x), 1.0])

    corners = Corners()
    corners.note(*at(-0.1, 0.0), refused_at=0.0)
    assert_allclose(corners.blend(*at(1e-9, 0.0), np.copy)[0], [5, 1])
    corners.note(*at(-0.1, 0.0), refused_at=100.0)
    assert_allclose(corners.blend(*at(1e-9, 0.0), np.copy)[0], [0, 1], atol=1e-6)

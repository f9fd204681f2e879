"""Sizes of zero and one end in a result or in our error, and never in a crash."""

import traceback
from itertools import product
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest
from front_helpers import ESTIMATORS, all_estimators, plant

import sksysid
from sksysid import PEMSteadyState
from sksysid.models import (
    ContinuousModel,
    DiscreteModel,
    LinearGreyBox,
    LinearModel,
    Param,
    ProcessModel,
)

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

KNOWN_NOISES = {"process_noise": 0.01, "measurement_noise": 0.01}
PARAMS = {"none": {}, "fixed": {"a": Param(0.9, fixed=True)}, "one": {"a": 0.5}}


def transition(x, u, p):
    return p.get("a", 0.9) * x + 0.5 * jnp.sum(u)


def drift(x, u, p):
    return transition(x, u, p) - x


def output(x, u, p):
    return x


def make_model(kind, params, noises, n_inputs):
    def matrices(p):
        B = jnp.full((1, n_inputs), 0.5)
        return jnp.array([[p.get("a", 0.9) - 1]]), B, jnp.eye(1), 0 * B

    params, noises = PARAMS[params], KNOWN_NOISES if noises == "known" else {}
    if kind == "discrete":
        return DiscreteModel(transition, output, 1, params, **noises)
    if kind == "continuous":
        return ContinuousModel(drift, output, 1, params=params, dt=1.0, **noises)
    if kind == "grey box":
        return LinearGreyBox(matrices, params=params, dt=1.0, **noises)
    return ProcessModel() if kind == "process" else LinearModel()


def every_case():
    physical = product(
        ["discrete", "continuous", "grey box"], PARAMS, ["known", "free"]
    )
    models = [*physical, ("process", "one", "free"), ("black box", "one", "free")]
    lengths = [(1,), (2,), (1, 1), (1, 30), (30,)]
    return [*product(models, [0, 1], lengths)]


def use(estimator, u, y):
    """Fit it, and call each method on all the data and on one sample."""
    estimator.fit(u, y)
    assert "Samples:" in estimator.summary()
    one = None if u is None else u[0][:1], y[0][:1]
    for inputs, outputs in (u, y), one:
        assert np.isfinite(estimator.log_likelihood(inputs, outputs))
        predicted = estimator.predict(inputs, y_measured=outputs)
        assert np.isfinite(np.hstack(predicted)).all()
    assert np.isfinite(estimator.smooth(*one)[0]).all()
    assert np.isfinite(estimator.forecast(*one, u_future=one[0], steps=1)).all()


def check(make, model, n_inputs, lengths):
    u, y = map(list, zip(*(plant(n, seed=k) for k, n in enumerate(lengths))))
    estimator = make(model=make_model(*model, n_inputs), dt=1.0, max_iter=20)
    try:
        use(estimator, u if n_inputs else None, y)
    except ValueError as error:
        origin = traceback.extract_tb(error.__traceback__)[-1]
        assert type(error) is ValueError
        assert Path(sksysid.__file__).parent in Path(origin.filename).parents
        assert origin.line.startswith("raise")
        assert not estimator.__sklearn_is_fitted__()
        # Only too little data, or a process model with nothing to drive it, is refused.
        assert max(lengths) < 30 or (model[0] == "process" and not n_inputs)


def simulator(**settings):
    return PEMSteadyState(focus="simulation", **settings)


@pytest.mark.parametrize("draw", range(6))
@pytest.mark.parametrize("make", [*ESTIMATORS, simulator])
def test_sizes_of_zero_and_one(make, draw):
    cases, seed = every_case(), [draw, len(make.__name__), ord(make.__name__[3])]
    check(make, *cases[np.random.default_rng(seed).integers(len(cases))])


@pytest.mark.parametrize("params", ["none", "fixed"])
@all_estimators
def test_a_model_with_nothing_to_estimate_is_a_kalman_filter(Estimator, params):
    u, y = plant(200)
    model = make_model("discrete", params, "known", 1)
    estimator = Estimator(model=model).fit(u, y)
    assert estimator.converged_ and estimator.n_parameters_ == 0

    x, variance, expected = 0.0, 1e4, []
    for drive, measured in zip(u, y):
        expected.append(x)
        gain = variance / (variance + 0.01)
        x = 0.9 * (x + gain * (measured - x)) + 0.5 * drive
        variance = 0.81 * (1 - gain) * variance + 0.01
    predicted = estimator.predict(u, y_measured=y)
    np.testing.assert_allclose(predicted[10:], expected[10:], atol=1e-6)

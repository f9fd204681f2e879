"""Mistakes in a model are named before the optimiser starts."""

import jax.numpy as jnp
import numpy as np
import pytest
from front_helpers import plant, warns
from grey_box_helpers import lag_model, whole_state

from sksysid import GVIConvSmoother, GVISteadyState, GVITimeVarying
from sksysid._engines import memory
from sksysid.models import (
    ContinuousModel,
    DiscreteModel,
    Duffing,
    LinearGreyBox,
    Param,
    StateSpaceModel,
)


def discrete(transition=whole_state, output=whole_state, n_states=1):
    return DiscreteModel(transition, output, n_states, {"a": 0.0})


def continuous(**settings):
    def drift(x, u, p):
        return jnp.array([x[1], u[0]])

    return ContinuousModel(drift, lambda x, u, p: x[0], 2, 0.1, {}, **settings)


MISTAKES = {
    r"transition has the shape \(2,\).*\(1,\)": discrete(lambda x, u, p: jnp.ones(2)),
    r"output has the shape \(3,\).*1 outputs": discrete(n_states=3),
    "transition cannot be differentiated.*jax.numpy": discrete(
        lambda x, u, p: np.tanh(x)
    ),
    "output cannot be differentiated.*jnp.where": discrete(
        output=lambda x, u, p: x if x[0] > 0 else -x
    ),
    "transition reads the key 'b'": discrete(lambda x, u, p: p["b"] * x),
    "transition failed for 1 states, 1 inputs.*IndexError": discrete(
        lambda x, u, p: x + u[1]
    ),
    "output is not finite at the starting": discrete(output=lambda x, u, p: x / p["a"]),
    "transition is not finite.*row": discrete(lambda x, u, p: x + jnp.log(u)),
    r"diffusion has the shape \(2,\)": continuous(diffusion=lambda p: jnp.ones(2)),
    "does not reach every state.*ito-taylor": continuous(
        diffusion=lambda p: [[0.0], [1.0]], scheme="euler"
    ),
    "scheme is 'rk45'": continuous(scheme="rk45"),
    "hold is 'foh'": continuous(hold="foh"),
    "substeps is 0": continuous(substeps=0),
    "noise is 'laplace'": lag_model(noise="laplace"),
    "process_noise is .* not symmetric and positive": lag_model(process_noise=-1.0),
    "process_noise is 'diag'": lag_model(process_noise="diag"),
    r"measurement_noise has the shape \(2, 2\)": lag_model(measurement_noise=np.eye(2)),
    "initial_state is .* Give a pair": lag_model(initial_state=[1.0]),
    r"params\['a'\] starts at 2.0, outside": lag_model({"a": Param(2.0, upper=1.0)}),
    r"params\['a'\] is 'big'": lag_model({"a": "big"}),
    "params has the key 'log_dof'": lag_model({"log_dof": 1.0}),
    "Duffing has no parameter 'alfa'": Duffing(params={"alfa": 1.0}),
    "matrices.* must return the four": LinearGreyBox(lambda p: [1.0, 1.0], {}, 1.0),
    r"matrix B of matrices has the shape \(1, 2\)": LinearGreyBox(
        lambda p: ([[-1.0]], [[1.0, 1.0]], [[1.0]], [[0.0]]), {}, 1.0
    ),
    "does not define transition_mean": StateSpaceModel(n_states=1),
}


@pytest.mark.parametrize("message", MISTAKES)
def test_mistakes_are_named(message):
    with pytest.raises(ValueError, match=message):
        GVISteadyState(model=MISTAKES[message]).fit(*plant(50))


def test_oversized_fits_are_refused(monkeypatch):
    u, y = plant()
    monkeypatch.setattr(memory, "memory_limit", lambda: 2**28)
    with pytest.raises(ValueError, match="GiB.*Lower M"):
        GVIConvSmoother(model=lag_model(), M=1500).fit(u, y)
    with pytest.raises(ValueError, match="GiB.*Use GVISteadyState"):
        GVITimeVarying(model=discrete(n_states=30)).fit(u, y)


@pytest.mark.filterwarnings("error")
def test_a_kernel_that_would_crawl_is_named_before_the_work():
    model = discrete(output=lambda x, u, p: x[0], n_states=12)
    with pytest.raises(UserWarning, match="4848 weights.*very slow.*GVISteadyState"):
        GVIConvSmoother(model=model, M=100).fit(*plant())


def test_a_wall_of_nan_is_reported_with_the_best_finite_iterate():
    def transition(x, u, p):
        return jnp.where(p["a"] < 0.5, p["a"], jnp.nan) * x + 0.5 * u

    with pytest.warns(UserWarning) as caught:
        estimator = GVISteadyState(model=discrete(transition)).fit(*plant(200))
    assert any("not finite" in str(each.message) for each in caught)
    assert not estimator.converged_ and 0.3 < estimator.params_["a"] < 0.5
    assert estimator.lower_bound_ > estimator.objective_history_[0]


def test_a_margin_needs_a_long_enough_record():
    with pytest.raises(ValueError, match="margin.*Lower M"):
        GVIConvSmoother(model=lag_model(), M=25, boundary="margin").fit(*plant(40))


def test_constant_outputs_are_named_and_harmless():
    u, y = plant(250)
    model = lag_model().set_params(output=lambda x, u, p: jnp.append(x, 3.0))
    with warns("Column 1 .* of y is constant"):
        estimator = GVISteadyState(model=model).fit(u, np.column_stack([y, 0 * y + 3]))
    assert estimator.converged_
    assert estimator.params_["a"] == pytest.approx(0.9, abs=0.02)


@pytest.mark.slow
def test_copied_channels_are_named():
    u, y = plant(100)
    model = lag_model().set_params(
        transition=lambda x, u, p: p["a"] * x + p["b"] * u[0] + p["c"],
        output=lambda x, u, p: jnp.append(x, 2 * x + 1),
    )
    with warns("Column 1 .* of y is .* a copy"), warns("Column 1 .* of u is a copy"):
        GVISteadyState(model=model).fit(np.c_[u, -u], np.c_[y, 2 * y + 1])

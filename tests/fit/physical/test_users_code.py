"""A fit uses the user's functions as they are when it runs, and keeps them so."""

import pickle
import types
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from front_helpers import no_warning, plant, warns
from grey_box_helpers import whole_state
from jax.experimental.ode import odeint

from sksysid import GVISteadyState
from sksysid._core.program import Program
from sksysid.models import DiscreteModel, Param

config = types.ModuleType("config")
config.GAIN = 1.0


@dataclass(slots=True)
class Slotted:
    gain: float = 1.0


class Rig:
    @property
    def gain(self):
        return config.GAIN

    @staticmethod
    def lookup():
        return config.GAIN


def configured(x, u, p):
    return p["a"] * x + p["b"] * config.GAIN * u


def fitted(transition, **settings):
    model = DiscreteModel(transition, whole_state, 1, {"a": 0.0, "b": 0.0}, **settings)
    return GVISteadyState(model=model).fit(*plant(250))


def with_gain(gain):
    return fitted(lambda x, u, p: p["a"] * x + p["b"] * gain() * u)


def test_a_new_fit_reads_the_constants_anew(monkeypatch):
    slotted, rig, table = Slotted(), Rig(), pd.Series({"gain": 1.0})
    readers = [lambda: config.GAIN, lambda: slotted.gain, lambda: rig.gain, Rig.lookup]
    readers.append(lambda: table["gain"])
    before = [with_gain(reader).params_["b"] for reader in readers]
    monkeypatch.setattr(config, "GAIN", 2.0)
    slotted.gain = table["gain"] = 2.0
    after = [with_gain(reader).params_["b"] for reader in readers]
    np.testing.assert_allclose(before, 0.5, atol=0.05)
    np.testing.assert_allclose(after, np.divide(before, 2), rtol=1e-4)


@jax.jit
def jitted(u):
    return config.GAIN * u


def branch(u):
    return config.GAIN * u


def loop_body(total, u):
    return total + config.GAIN * u, None


@jax.jit
def with_a_table(u):
    return np.array([[config.GAIN]]) @ u


HELPERS = {
    "jit": jitted,
    "array under jit": with_a_table,
    "cond": lambda u: jax.lax.cond(u[0] > 0, branch, branch, u),
    "scan": lambda u: jax.lax.scan(loop_body, jnp.zeros(()), u)[0],
}


@pytest.mark.parametrize("kind", HELPERS)
def test_a_new_fit_traces_the_helpers_anew(kind, monkeypatch):
    def transition(x, u, p):
        return p["a"] * x + p["b"] * HELPERS[kind](u)

    before = fitted(transition).params_["b"]
    monkeypatch.setattr(config, "GAIN", 2.0)
    assert before == pytest.approx(0.5, abs=0.05)
    assert fitted(transition).params_["b"] == pytest.approx(before / 2, rel=1e-4)


def test_a_rule_for_a_derivative_is_part_of_the_program():
    def digest(slope):
        @jax.custom_jvp
        def function(x):
            return x

        function.defjvp(lambda at, move: (at[0], slope * move[0]))
        arguments = np.ones(1), np.arange(1), {}  # whole numbers have no derivative
        return Program.of(lambda x, k, p: function(x + k), *arguments).trace.digest

    assert digest(1.0) == digest(1.0) != digest(2.0)


@jax.custom_vjp
def backwards_only(x):
    return x


backwards_only.defvjp(lambda x: (x, None), lambda _, pull: (pull,))


def open_loop(x):
    def step(state):
        return state[0] + 1, 1.0 * state[1]

    return jax.lax.while_loop(lambda state: state[0] < 3, step, (0, x))[1]


def called_back(x, function=np.tanh):
    shape = jax.ShapeDtypeStruct(x.shape, x.dtype)
    return jax.pure_callback(function, shape, x, vmap_method="expand_dims")


def integrated(x):
    return odeint(lambda z, t: -z, x, jnp.arange(2.0))[-1]


@pytest.mark.parametrize(
    "helper, cure",
    [
        (backwards_only, "custom_vjp by custom_jvp"),
        (open_loop, "while_loop by a fori_loop"),
        (called_back, "pure_callback by jax.numpy"),
        (integrated, "odeint.*ContinuousModel.*DirectAdjoint"),
    ],
)
def test_code_without_derivatives_is_refused_before_any_work(helper, cure, caplog):
    named = f"^transition cannot be differentiated.*{cure}"
    with jax.log_compiles(), pytest.raises(ValueError, match=named):
        fitted(lambda x, u, p: p["a"] * helper(x) + p["b"] * u)
    assert "jit(_finite)" not in caplog.text  # the first program that a fit compiles


def test_a_prior_without_derivatives_is_named():
    params = {"a": Param(0.5, prior=lambda a: -(backwards_only(a) ** 2))}
    model = DiscreteModel(lambda x, u, p: p["a"] * x + u, whole_state, 1, params)
    with pytest.raises(ValueError, match="^A prior in params cannot be differ"):
        GVISteadyState(model=model).fit(*plant(50))


def test_such_code_is_fine_where_it_sees_only_the_inputs():
    estimator = fitted(lambda x, u, p: p["a"] * x + p["b"] * open_loop(u))
    assert estimator.params_["b"] == pytest.approx(0.5, abs=0.05)


def test_a_callback_that_fails_is_explained():
    def transition(x, u, p):
        return p["a"] * x + p["b"] * called_back(u, lambda u: np.float32(u))

    with pytest.raises(ValueError, match="callback in .*transition.*jax.numpy"):
        fitted(transition)


def test_a_fitted_model_keeps_its_constants_and_a_loaded_one_checks_them(monkeypatch):
    estimator, u = fitted(configured), plant(250)[0]
    simulated, stored = estimator.predict(u), pickle.dumps(estimator)
    with no_warning():
        np.testing.assert_array_equal(pickle.loads(stored).predict(u), simulated)
    monkeypatch.setattr(config, "GAIN", 2.0)
    np.testing.assert_array_equal(estimator.predict(u), simulated)
    with warns("functions compute something else"):
        pickle.loads(stored)


def test_another_constant_compiles_nothing(caplog):
    with_gain(lambda: 1.5)
    with jax.log_compiles():
        estimator = with_gain(lambda: 5.0)
    assert "Compiling" not in caplog.text
    assert estimator.params_["b"] == pytest.approx(0.1, abs=0.01)


def test_a_series_of_variances_and_a_random_key_are_constants_too():
    key = jax.random.key(0)
    estimator = fitted(
        lambda x, u, p: p["a"] * x + p["b"] * u + 1e-6 * jax.random.normal(key),
        measurement_noise=pd.Series([0.01]),
    )
    assert estimator.params_["a"] == pytest.approx(0.9, abs=0.02)
    assert estimator.R_.item() == 0.01


def test_the_users_own_single_precision_code_is_left_alone():
    matrix = np.array([[1.0]])
    estimator = fitted(lambda x, u, p: p["a"] * x + p["b"] * (matrix @ u))
    estimator.predict(np.ones(5))
    ones = jnp.ones(1)
    for function in (lambda v: matrix @ v, lambda v: jnp.dot(matrix, v) + matrix[0]):
        assert function(ones).dtype == jax.jit(function)(ones).dtype == np.float32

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

from sksysid import GVISteadyState
from sksysid.models import DiscreteModel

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

"""Reports, export and chunked simulation of models with physical parameters."""

import jax.numpy as jnp
import numpy as np
import pytest
from front_helpers import plant
from numpy.testing import assert_allclose

from sksysid import GVISteadyState, diagnostics
from sksysid._data import dataset
from sksysid.datasets import make_duffing
from sksysid.models import Duffing, LinearGreyBox, Param


def lag(p):
    one = jnp.ones((1, 1))
    return -one / p["tau"], one * p["gain"] / p["tau"], one * p["sensor"], 0 * one


@pytest.fixture(scope="module")
def linear():
    params = {"tau": Param(1.0, lower=0), "gain": 1.0, "sensor": Param(1.0, fixed=True)}
    return GVISteadyState(model=LinearGreyBox(lag, params, dt=0.5)).fit(*plant())


@pytest.fixture(scope="module")
def duffing():
    data = make_duffing(500, random_state=0)
    return GVISteadyState(model=Duffing()).fit(data.u, data.y)


def test_summary_lists_the_parameters_with_their_errors(linear):
    rows = {line.split()[0]: line.split()[1:] for line in linear.summary().splitlines()}
    expected = linear.params_["tau"], linear.params_std_["tau"]
    assert_allclose(np.array(rows["tau"][:2], dtype=float), expected, rtol=1e-4)
    assert rows["sensor"] == ["1", "fixed"]


def test_continuous_export_returns_the_users_matrices(linear):
    system, p = linear.to_scipy(continuous=True), linear.params_
    assert system.A.item() == pytest.approx(-1 / p["tau"])
    assert system.B.item() == pytest.approx(p["gain"] / p["tau"])


def test_band_of_the_settled_step_is_the_error_of_the_gain(linear):
    step = diagnostics.step_response(linear, 300)
    assert step.response[-1].item() == pytest.approx(linear.params_["gain"])
    assert step.std[-1].item() == pytest.approx(linear.params_std_["gain"], rel=1e-3)


def test_right_nonlinear_model_has_white_residuals(duffing):
    assert diagnostics.whiteness_test(duffing).p_value > 0.01
    assert "log_sigma_w" in duffing.summary()
    with pytest.raises(ValueError, match="needs a linear model"):
        duffing.to_scipy()


def test_chunks_do_not_show_under_a_linear_hold(duffing, monkeypatch):
    u = 0.1 * np.random.default_rng(0).standard_normal(1100)
    whole = duffing.predict(u, x0=[1, 0])
    monkeypatch.setattr(dataset, "_CHUNK_VALUES", 1)  # the smallest chunks, 1024 rows
    assert_allclose(duffing.predict(u, x0=[1, 0]), whole, rtol=1e-10)

"""A physical model's start is scaled to the data, so its fit knows no units."""

from functools import cache

import numpy as np
import pytest
from front_helpers import plant
from grey_box_helpers import lag_model
from hypothesis import given, settings
from hypothesis import strategies as st
from linear_helpers import problem_of
from numpy.testing import assert_allclose

from sksysid import GVISteadyState, PEMSteadyState
from sksysid._core.options import Criterion
from sksysid._core.records import Record
from sksysid.models import Param

U, Y = plant(300)
units = st.floats(-5, 5).map(lambda power: 10.0**power)


def fitted(Estimator, of_u, of_y):
    model = lag_model({"a": 0.5, "b": 0.1 * of_y / of_u, "c": 0.1 * of_y})
    return Estimator(model=model).fit(of_u * U, of_y * Y)


in_plain_units = cache(lambda Estimator: fitted(Estimator, 1.0, 1.0))


@pytest.mark.parametrize("Estimator", [GVISteadyState, PEMSteadyState])
@settings(derandomize=True, database=None, deadline=None, max_examples=8)
@given(of_u=units, of_y=units)
def test_a_change_of_units_only_rescales_the_fit(Estimator, of_u, of_y):
    plain, scaled = in_plain_units(Estimator), fitted(Estimator, of_u, of_y)
    for name, unit in {"a": 1.0, "b": of_y / of_u, "c": of_y}.items():
        error = plain.params_std_[name]
        assert abs(scaled.params_[name] / unit - plain.params_[name]) < 0.01 * error
        assert scaled.params_std_[name] / unit == pytest.approx(error, rel=0.01)
    assert_allclose(scaled.R_ / of_y**2, plain.R_, rtol=0.01)
    change = scaled.objective_history_[-1] - plain.objective_history_[-1]
    assert change == pytest.approx(-np.log(of_y), abs=1e-5)


def problem(params=None, **options):
    records = [Record(U[:, None], 1000 * Y[:, None] + 5e4)]
    return problem_of(lag_model(params), records, Criterion("steady-state"), **options)


def test_the_prior_and_the_noise_start_at_the_scale_of_the_data():
    p, spread = problem({"a": 1.0}).params, 1000 * Y.std()
    assert p["initial_mean"] == pytest.approx(5e4 + 1000 * Y.mean(), abs=0.05 * spread)
    assert 10 * spread < p["initial_chol"] < 1000 * spread
    assert 0.01 * spread < np.exp(p["log_chol_R"]) < spread


def test_further_starts_differ_but_keep_bounds_and_fixed_values():
    params = {"a": Param(0.5, lower=0.4, upper=0.6), "c": Param(3.0, fixed=True)}
    own = problem(params, n_init=20)
    first, *others = (start.params for start in own.fitter.starts(own))
    assert (first["a"], first["b"]) == (0.5, 0.0)
    assert len({float(p["a"]) for p in others}) == 19
    assert all(0.4 < p["a"] < 0.6 and p["c"] == 3.0 for p in others)

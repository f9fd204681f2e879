"""Properties that hold for any data, on examples that Hypothesis draws."""

import traceback
from functools import cache
from pathlib import Path

import numpy as np
import pytest
from front_helpers import all_estimators, assert_finite
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from numpy.testing import assert_allclose

import sksysid
from sksysid.datasets import make_linear_system

pytestmark = all_estimators
quick = settings(derandomize=True, database=None, deadline=None, max_examples=5)

DATA = make_linear_system(900, n_states=2, n_inputs=2, n_outputs=3, random_state=3)
CUTS = [450, 750]
# The optimum is found to a tolerance of 1e-8 in the objective, so 1e-4 in the model.
TOLERANCE = 1e-3


@cache
def reference(Estimator):
    return (
        Estimator(2).fit(np.split(DATA.u, CUTS), np.split(DATA.y, CUTS)).predict(DATA.u)
    )


def units(n):
    size = st.floats(-8, 8).map(lambda exponent: 10**exponent)
    factor = st.tuples(size, st.sampled_from([-1, 1])).map(np.prod)
    return st.tuples(
        arrays(float, n, elements=factor),
        arrays(float, n, elements=st.floats(-1e4, 1e4)),
    )


@quick
@given(inputs=units(2), outputs=units(3))
def test_units_and_offsets_change_nothing(Estimator, inputs, outputs):
    u, y = (DATA.u + inputs[1]) * inputs[0], (DATA.y + outputs[1]) * outputs[0]
    predicted = Estimator(2).fit(np.split(u, CUTS), np.split(y, CUTS)).predict(u)
    assert_allclose(
        predicted / outputs[0] - outputs[1], reference(Estimator), atol=TOLERANCE
    )


@quick
@given(
    inputs=st.permutations(range(2)),
    outputs=st.permutations(range(3)),
    records=st.permutations(range(3)),
)
def test_order_of_channels_and_records_changes_nothing(
    Estimator, inputs, outputs, records
):
    u, y = DATA.u[:, inputs], DATA.y[:, outputs]
    us, ys = ([np.split(a, CUTS)[k] for k in records] for a in (u, y))
    predicted = Estimator(2).fit(us, ys).predict(u)
    assert_allclose(predicted, reference(Estimator)[:, outputs], atol=TOLERANCE)


@st.composite
def small_records(draw):
    n_rows = draw(st.integers(1, 25))
    values = st.one_of(
        st.floats(-10, 10), st.floats(allow_nan=False, allow_infinity=False, width=32)
    )
    u, y = (
        draw(arrays(float, (n_rows, draw(st.integers(k, 2))), elements=values))
        for k in (0, 1)
    )
    return (u if u.size else None), y


@pytest.mark.slow_cases("GVI(TimeVarying|SteadyState)")
@pytest.mark.filterwarnings("ignore::UserWarning")
@settings(quick, max_examples=15)
@given(data=small_records(), n_states=st.sampled_from(["auto", 1, 3]))
def test_any_small_array_gives_a_finite_model_or_our_error(Estimator, data, n_states):
    try:
        estimator = Estimator(n_states, max_iter=5).fit(*data)
    except ValueError as error:
        origin = traceback.extract_tb(error.__traceback__)[-1]
        assert type(error) is ValueError
        assert Path(sksysid.__file__).parent in Path(origin.filename).parents
        assert origin.line.startswith("raise")
    else:
        assert_finite(estimator)

"""Column labels of any type hold later data to the order of the fit."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from sksysid import GVIConvSmoother, diagnostics, metrics
from sksysid.datasets import make_linear_system

DATA = make_linear_system(500, n_states=2, n_inputs=2, n_outputs=2, random_state=3)
LABELS = {
    "text": ["a", "b"],
    "integers": [101, 102],
    "default": pd.RangeIndex(2),
    "reversed": [1, 0],
    "floats": [0.5, np.nan],
    "mixed": ["a", 2],
    "tuples": pd.MultiIndex.from_tuples([("a", 1), ("a", 2)]),
    "dates": pd.date_range("2024-01-01", periods=2),
}


@pytest.fixture(scope="module", params=LABELS.values(), ids=LABELS)
def case(request):
    u, y = (pd.DataFrame(own, columns=request.param) for own in (DATA.u, DATA.y))
    fit = GVIConvSmoother(2, M=15).fit(u, y)
    return pickle.loads(pickle.dumps(fit)), u, y


def swapped(frame):
    return frame.iloc[:, ::-1]


def test_another_order_is_refused_by_every_method(case):
    fit, u, y = case
    for method in (
        *(fit.score, fit.smooth, fit.log_likelihood, fit.summary, fit.partial_fit),
        lambda u, y: fit.predict(u, y_measured=y),
        lambda u, y: fit.forecast(u, y, u_future=u),
        lambda u, y: fit.score([DATA.u, u], [DATA.y, y]),
        lambda u, y: diagnostics.whiteness_test(fit, u, y),
        lambda u, y: metrics.make_prediction_scorer()(fit, u, y),
    ):
        for data in (swapped(u), y), (u, swapped(y)):
            with pytest.raises(ValueError, match="same order"):
                method(*data)
    with pytest.raises(ValueError, match="same order"):
        fit.forecast(u, y, u_future=swapped(u))
    with pytest.raises(ValueError, match="same order"):
        GVIConvSmoother(2).fit([DATA.u, u, swapped(u)], [DATA.y, y, y])
    with pytest.raises(ValueError, match="unseen at fit time"):
        fit.predict(u.set_axis([7, 8], axis=1))


@pytest.mark.filterwarnings("error")
def test_the_same_order_passes(case):
    fit, u, y = case
    assert fit.score([u, u.copy()], [y, y.copy()]) > 0.9
    assert fit.predict(u).columns.equals(y.columns)
    if hasattr(fit, "feature_names_in_"):
        with pytest.warns(UserWarning, match="does not have valid feature names"):
            fit.predict(DATA.u)
    else:
        assert_array_equal(fit.predict(DATA.u), fit.predict(u))


def test_a_filter_reads_a_row_by_its_labels(case):
    fit, u, y = case
    expected = fit.make_filter().update(DATA.u[0], DATA.y[0])
    found = fit.make_filter().update(swapped(u).iloc[0], swapped(y).iloc[0])
    assert_array_equal(found, expected)
    with pytest.raises(ValueError, match="has the labels"):
        fit.make_filter().update(pd.Series([0.0, 0.0], [7, 8]), None)

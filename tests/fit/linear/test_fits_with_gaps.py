"""Fits with missing outputs: their objective, their order, and their optimum."""

import numpy as np
import pytest
from front_helpers import all_estimators

from sksysid import PEMSteadyState
from sksysid.datasets import make_linear_system, make_structure

SMALL = make_linear_system(1500, n_states=2, n_outputs=2, random_state=1)


def assert_as_good_as_the_complete_fit(data, y):
    """It has the plant's order, and no model of all rows explains the rest better."""
    complete, fit = (PEMSteadyState().fit(data.u, own) for own in (data.y, y))
    assert fit.converged_ and fit.n_states_ == len(data.A)
    gain = fit.log_likelihood(data.u, y) - complete.log_likelihood(data.u, y)
    assert 0 < gain < fit.n_parameters_
    return fit


@all_estimators
def test_the_objective_is_the_likelihood_of_what_was_measured(Estimator):
    """`log_likelihood` is a time-varying Kalman filter, which no fit here uses."""
    u, y = np.split(SMALL.u, 3), np.split(SMALL.y.copy(), 3)
    y[0][:20] = y[0][-5:] = y[1][:, 0] = y[2][100:300] = y[2][::37, 1] = np.nan
    fit = Estimator().fit(u, y)
    assert fit.converged_ and fit.n_states_ == 2
    assert 1500 * fit.objective_history_[-1] == pytest.approx(
        fit.log_likelihood(u, y), abs=1e-4
    )


@pytest.mark.slow
def test_a_slow_sensor_hides_no_fast_mode():
    data = make_linear_system(3000, n_states=4, n_inputs=2, n_outputs=2, random_state=3)
    y = data.y.copy()
    y[np.arange(3000) % 5 > 0, 0] = np.nan
    assert_as_good_as_the_complete_fit(data, y)


@pytest.mark.slow_cases("an outage")
@pytest.mark.parametrize(
    "missing",
    [np.s_[7::50], np.s_[:3000, 0], np.s_[np.arange(6000) % 5 > 0, 0]],
    ids=["rows", "an outage", "a slow sensor"],
)
def test_resonances_are_searched_by_modes_despite_gaps(missing):
    data = make_structure(6000, n_modes=3, n_outputs=3, decades=1.5, random_state=0)
    y = data.y.copy()
    y[missing] = np.nan
    fit = assert_as_good_as_the_complete_fit(data, y)
    # The search by lags would have tried the odd orders on either side.
    assert not {5, 7} <= {*fit.order_selection_["orders"]}

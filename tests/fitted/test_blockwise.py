"""A record that is filtered in blocks gives what it gives in one piece."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from front_helpers import plant
from numpy.testing import assert_allclose
from statsmodels.tsa.statespace.kalman_filter import KalmanFilter

from sksysid import GVITimeVarying, PEMSteadyState
from sksysid._fitted import system as blockwise
from sksysid.models import ContinuousModel, LinearModel, ProcessModel

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def test_a_long_record_has_the_predictions_and_likelihood_of_statsmodels():
    u, y = plant(70_000, delay=5)
    fit = PEMSteadyState(1, model=LinearModel(input_delay=5)).fit(u[:2000], y[:2000])
    y[np.random.default_rng(1).random(len(y)) < 0.1] = np.nan
    fit.S_ = 0 * fit.S_
    late = np.r_[[u[0]] * 5, u[:-5]][None]
    oracle = KalmanFilter(1, 1, tolerance=0)
    oracle.bind(y)
    oracle["transition"], oracle["design"], oracle["selection"] = fit.A_, fit.C_, [[1]]
    oracle["state_cov"], oracle["obs_cov"] = fit.Q_, fit.R_
    oracle["state_intercept"] = fit.B_ @ late + fit.state_offset_
    oracle["obs_intercept"] = fit.D_ @ late + fit.output_offset_
    oracle.initialize_known(fit.initial_state_mean_, fit.initial_state_cov_)
    expected = oracle.filter()

    mean, std = fit.predict(u, y_measured=y, return_std=True)
    assert_allclose(mean, expected.forecasts[0], atol=1e-9)
    assert_allclose(std**2, expected.forecasts_error_cov[0, 0], rtol=1e-9)
    assert fit.log_likelihood(u, y) == pytest.approx(expected.llf_obs.sum(), rel=1e-10)


def uneven_lag():
    def drift(x, u, p):
        return p["b"] * u - 0.1 * jnp.tanh(x)

    model = ContinuousModel(
        drift, lambda x, u, p: x, 1, None, {"b": 0.5}, hold="linear"
    )
    return GVITimeVarying(model=model, max_iter=2)


ESTIMATORS = {
    "at rest": PEMSteadyState(
        2, model=LinearModel(input_delay=9, initial_state="rest")
    ),
    "process": PEMSteadyState(model=ProcessModel(), focus="simulation"),
    "uneven": uneven_lag(),
}


@pytest.mark.parametrize("kind", ESTIMATORS)
def test_the_size_of_the_blocks_changes_nothing(kind, monkeypatch):
    u, y = plant(240, delay=9)
    steps = np.random.default_rng(0).choice([1.0, 3.5 if kind == "uneven" else 1], 240)
    u, y = (pd.Series(part, steps.cumsum()) for part in (u, y))
    fit = ESTIMATORS[kind].fit(u, y)
    y.iloc[25:40] = np.nan

    def results():
        past, x0 = (u.iloc[:190], y.iloc[:190]), np.ones(fit.n_states_)
        return [
            fit.log_likelihood(u, y),
            fit.forecast(*past, u_future=u.iloc[190:], return_std=True),
            fit.predict(u, x0=x0, return_std=True),
            *(
                fit.predict(u, y_measured=y, horizon=horizon, return_std=True)
                for horizon in (1, 4, 30, 239, 240)
            ),
        ]

    whole = results()
    for name, rows in ("_FEWEST_ROWS", 16), ("_MOST_ROWS", 16), ("_READ_ROWS", 50):
        monkeypatch.setattr(blockwise, name, rows)
    for found, expected in zip(results(), whole):
        assert_allclose(found, expected, rtol=1e-9, atol=1e-12)

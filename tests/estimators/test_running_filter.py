"""The running filter against the methods that take whole records."""

import pickle

import numpy as np
import pandas as pd
import pytest
import stored_models as own
from numpy.testing import assert_allclose
from process_plants import two_by_two

from sksysid import GVIConvSmoother, GVITimeVarying, PEMSteadyState
from sksysid.models import ContinuousModel, LinearModel, Param

_, U, Y = two_by_two(400)
Y[[5, 300, 301], 0] = Y[350] = np.nan
TIMES = np.cumsum(np.random.default_rng(0).choice([0.5, 1.0, 3.0], 400))
LAG = {"gain": 3.0, "tau": Param(5.0, lower=0.0)}
CASES = {
    "delays": (GVIConvSmoother(3, model=LinearModel(input_delay=[2, 13])), U, Y),
    "innovations": (PEMSteadyState(2, model=LinearModel(initial_state="rest")), U, Y),
    "time series": (PEMSteadyState(2), None, Y),
    "uneven": (
        GVITimeVarying(
            model=ContinuousModel(own.drift, own.output, 1, None, LAG, hold="linear"),
            max_iter=2,
        ),
        pd.DataFrame(U[:, :1], TIMES),
        pd.DataFrame(Y[:, :1], TIMES),
    ),
}


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("case", CASES)
def test_it_equals_predict_forecast_and_smooth(case):
    estimator, u, y = CASES[case]
    estimator.fit(u, y)
    predicted = np.asarray(estimator.predict(u, y_measured=y, return_std=True))

    def rows(data, start, stop):
        return None if data is None else getattr(data, "iloc", data)[start:stop]

    def ahead(start, stop):
        return (
            {"steps": stop - start} if u is None else {"u_future": rows(u, start, stop)}
        )

    running = estimator.make_filter()
    for k in range(390):
        one_step = running.forecast(**ahead(k, k + 1), return_std=True)
        assert_allclose(np.asarray(one_step)[:, 0], predicted[:, k], 1e-9, 1e-9)
        time = {"time": TIMES[k]} if case == "uneven" else {}
        running.update(
            None if u is None else np.asarray(u)[k], np.asarray(y)[k], **time
        )
        if k == 200:
            running = pickle.loads(pickle.dumps(running))
    past = rows(u, 0, 390), rows(y, 0, 390)
    expected = estimator.forecast(*past, **ahead(390, 400), return_std=True)
    assert_allclose(
        running.forecast(**ahead(390, 400), return_std=True), expected, 1e-9
    )
    means, covariances = estimator.smooth(*past)
    assert_allclose(running.state_, np.asarray(means)[-1], 1e-8, 1e-9)
    assert_allclose(running.covariance_, covariances[-1], 1e-7, 1e-10)


@pytest.mark.filterwarnings("ignore")
def test_a_refused_sample_or_a_refit_changes_nothing():
    estimator = GVIConvSmoother(2).fit(U[10:290], Y[10:290])
    running, twin = (estimator.make_filter(x0=[1.0, -1.0]) for _ in range(2))
    expected = estimator.predict(U[:1], x0=[1.0, -1.0])[0]
    assert_allclose(running.update(U[0], Y[0]), expected)
    twin.update(U[0], Y[0])
    for u, y, message in [
        (U[:2], Y[1], r"u has shape \(2, 2\)"),
        (U[1], 1.0, r"y has shape \(1,\)"),
        ([np.nan, 0], Y[1], "known and finite"),
        (U[1], [np.inf, 0], "Use NaN"),
        (U[1], ["a", "b"], "must hold numbers"),
    ]:
        with pytest.raises(ValueError, match=message):
            running.update(u, y)
    expected = twin.update(U[1], Y[1])
    estimator.fit(U[10:290], -Y[10:290])
    assert (running.update(U[1], Y[1]) == expected).all()

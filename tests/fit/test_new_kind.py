"""A new kind of model is one file. The manual's map of the code walks through this."""

import pickle

import numpy as np
import pytest
from front_helpers import all_estimators, no_warning, plant, warns
from numpy.testing import assert_allclose

from sksysid import GVITimeVarying, PEMSteadyState
from sksysid._engines.problem import Plan
from sksysid._fit.physical.fitter import FirstValues, PhysicalFitter
from sksysid._fit.plan import GENERAL, PLANS
from sksysid.models._additive import AdditiveNoiseModel


class LagFitter(PhysicalFitter):
    def first_values(self, records, task):
        u, y = max(records, key=len)
        pole, gain = np.linalg.lstsq(np.hstack([y, u])[:-1], y[1:, 0])[0]
        return FirstValues([{"pole": pole, "gain": gain}])

    def report(self, problem, solution):
        fit = super().report(problem, solution)
        fit.attributes["half_life_"] = np.log(0.5) / np.log(solution.params["pole"])
        return fit

    def warnings(self, problem, solution):
        if solution.params["pole"] < 0.5:
            yield "The lag is shorter than a sample. Sample faster."


class Lag(AdditiveNoiseModel):
    n_states, params = 1, {"pole": -40.0, "gain": 0.0}

    def transition_mean(self, x, u, u_next, p):
        return p["pole"] * x + p["gain"] * u

    def measurement_mean(self, x, u, p):
        return x


PLANS[Lag] = Plan(LagFitter, GENERAL)


@all_estimators
def test_each_estimator_fits_it_and_reports_its_attribute(Estimator):
    u, y = plant()
    with no_warning():
        estimator = Estimator(model=Lag()).fit(u, y)
    assert estimator.half_life_ == pytest.approx(np.log(0.5) / np.log(0.9), rel=0.1)
    assert (
        abs(estimator.params_["gain"] - 0.5) < 4 * estimator.params_std_["gain"] < 0.1
    )
    assert "with Lag" in estimator.summary()

    loaded = pickle.loads(pickle.dumps(estimator))
    assert loaded.half_life_ == estimator.half_life_
    assert_allclose(loaded.predict(u), estimator.predict(u))


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
def test_the_fit_begins_at_its_own_start():
    estimator = GVITimeVarying(model=Lag(), max_iter=1).fit(*plant())
    assert estimator.params_["pole"] == pytest.approx(0.9, abs=0.05)


def test_its_warning_becomes_a_warning():
    with warns("shorter than a sample"):
        estimator = PEMSteadyState(model=Lag()).fit(*plant(pole=0.2))
    assert "shorter than a sample" in estimator.summary()

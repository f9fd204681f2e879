"""Linear black boxes on the solvers of any model."""

import numpy as np
import pytest
from front_helpers import plant, pole_of
from sklearn.base import clone

from sksysid import GVISteadyState, PEMSteadyState
from sksysid.models import LinearModel


@pytest.mark.parametrize("Estimator", [GVISteadyState, PEMSteadyState])
def test_trust_constr_finds_the_tuned_optimum(Estimator):
    u, y = plant(500)
    tuned = Estimator(1).fit(u, y)
    general = clone(tuned).set_params(optimizer="trust-constr").fit(u, y)
    assert general.converged_
    # Each route has its own weak prior on the first state.
    assert pole_of(general) == pytest.approx(pole_of(tuned), abs=2e-4)
    assert general.log_likelihood(u, y) == pytest.approx(
        tuned.log_likelihood(u, y), abs=0.1
    )


@pytest.mark.slow
def test_null_start_converges_to_the_same_model():
    u, y = plant()
    y[7::50] += 5
    estimator = GVISteadyState(1, model=LinearModel(noise="student-t"))
    null = clone(estimator).set_params(init="zeros").fit(u, y)
    assert null.converged_
    assert pole_of(null) == pytest.approx(pole_of(estimator.fit(u, y)), abs=2e-4)


@pytest.mark.slow
def test_huge_spikes_set_neither_order_nor_scale():
    u, y = plant(delay=3)
    spiked = y.copy()
    spiked[25::50] = 9999.0  # a logger's code for a failed reading
    model = LinearModel(input_delay=3, noise="student-t")
    estimator = GVISteadyState(model=model).fit(1e3 * u, spiked + 300)
    assert estimator.n_states_ == 1
    assert pole_of(estimator) == pytest.approx(0.9, abs=0.015)
    assert estimator.params_["dof"] < 3
    assert estimator.score(1e3 * u, y + 300) > 0.93
    ahead = estimator.predict(1e3 * u, y_measured=spiked + 300)
    assert np.sqrt(np.mean((ahead - y - 300)[10:] ** 2)) < 0.2

"""Physical models that are large, stiff, rough or badly started."""

import subprocess
import sys

import numpy as np
import physical_plants as plants
import pytest
from front_helpers import no_warning, plant, warns
from grey_box_helpers import lag_model, whole_state
from scipy import optimize, signal

from sksysid import GVISteadyState, GVITimeVarying, PEMSteadyState
from sksysid.datasets import make_aircraft
from sksysid.models import ContinuousModel, DiscreteModel

pytestmark = pytest.mark.filterwarnings("ignore:The data can hardly determine")


def assert_near(estimator, true, n_errors=3):
    for name, value in true.items():
        error = estimator.params_std_[name]
        assert np.isfinite(error)
        assert abs(estimator.params_[name] - value) <= n_errors * error, name


@pytest.mark.slow
def test_an_aircraft_in_turbulence_needs_no_guess():
    data = make_aircraft(random_state=1)
    zeros = dict.fromkeys(data.params, 0.0)
    model = ContinuousModel(data.drift, data.output, 4, data.dt, zeros)
    with no_warning():
        estimator = GVISteadyState(model=model).fit(data.u, data.y)
    assert_near(estimator, data.params)
    assert estimator.params_std_["Cm_alpha"] < 0.01
    assert "JAX, by scoring" in estimator.summary()


@pytest.mark.slow
def test_a_quadrotor_of_twelve_states_is_recovered():
    program = """
import warnings
import numpy as np
from sksysid import GVITimeVarying
from sksysid.datasets import make_quadrotor
from sksysid.models import ContinuousModel

warnings.filterwarnings("error", "The data contradict")
data = make_quadrotor(256, random_state=1)
start = {name: 1.2 * true for name, true in data.params.items()}
noise = {"process_noise": "diagonal", "measurement_noise": "diagonal"}
model = ContinuousModel(data.drift, data.output, 12, data.dt, start, **noise)
fit = GVITimeVarying(model=model).fit(data.u, data.y)
scores = [(fit.params_[k] - v) / fit.params_std_[k] for k, v in data.params.items()]
assert fit.converged_ and 0.5 < np.concatenate(scores).std() < 1.5
assert fit.params_std_["roll"].max() < 3
assert np.count_nonzero(fit.Q_) == np.count_nonzero(fit.R_) == 12
"""
    # In a process of its own, so that a deadlock is a failure.
    subprocess.run([sys.executable, "-c", program], check=True, timeout=300)


@pytest.mark.slow
@pytest.mark.parametrize("Estimator", [GVITimeVarying, GVISteadyState, PEMSteadyState])
def test_a_house_is_found_from_ones(Estimator):
    model, u, y = plants.house(2)
    estimator = Estimator(model=model).fit(u, y)
    assert estimator.converged_
    assert_near(estimator, plants.HOUSE)
    assert estimator.params_std_["wall"] < 1


@pytest.mark.slow
def test_a_poor_optimum_is_not_blamed_on_the_data():
    model, u, y = plants.house(1)
    with pytest.warns(UserWarning) as caught:  # max_iter turns the restarts off
        GVISteadyState(model=model, max_iter=40).fit(u, y)
    messages = " ".join(str(each.message) for each in caught)
    assert "poor optimum" in messages and "determine" not in messages


@pytest.mark.slow
def test_a_model_that_lacks_dynamics_says_so():
    u, y = plant(delay=3)
    with warns("lacks some of the plant's dynamics.* times those of a linear"):
        GVISteadyState(model=lag_model().set_params(input_delay=0)).fit(u, y)
    with no_warning():
        assert GVISteadyState(model=lag_model()).fit(u, y).input_delay_ == [3]


@pytest.mark.slow
def test_a_stiff_motor_needs_the_implicit_scheme():
    model, u, y = plants.motor()
    with pytest.warns(UserWarning) as caught:
        GVISteadyState(model=model.set_params(substeps=1), max_iter=10).fit(u, y)
    messages = " ".join(str(each.message) for each in caught)
    assert 'scheme="implicit", or raise substeps' in messages
    assert "max_iter" not in messages
    with no_warning():
        estimator = GVISteadyState(model=model.set_params(scheme="implicit")).fit(u, y)
    assert_near(estimator, plants.MOTOR)
    assert estimator.score(u, y) > 0.99


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize("Estimator", [GVISteadyState, PEMSteadyState])
def test_dry_friction_has_usable_errors(Estimator):
    model, u, y = plants.slider(0)
    estimator = Estimator(model=model).fit(u, y)
    assert_near(estimator, plants.SLIDER)
    assert estimator.params_std_["dry"] < 0.03


@pytest.mark.parametrize("Estimator", [GVITimeVarying, GVISteadyState, PEMSteadyState])
def test_no_process_noise_gives_least_squares(Estimator):
    u, y = plant(300, noise=0.0, x0=2.0)
    y += np.random.default_rng(1).normal(0, 0.2, 300)

    def errors(theta):
        a, b, c, x0 = theta
        return signal.lfilter([0, 1], [1, -a], b * u + c, zi=[x0])[0] - y

    best = optimize.least_squares(errors, [0.9, 0.5, 0.0, 2.0]).x
    with no_warning():
        estimator = Estimator(model=lag_model(process_noise=0)).fit(u, y)
    np.testing.assert_allclose([*estimator.params_.values()], best[:3], atol=2e-4)
    assert estimator.Q_.item() < 1e-10
    assert estimator.R_.item() == pytest.approx(np.mean(errors(best) ** 2), rel=0.01)


def test_a_predictor_that_turns_unstable_is_held_inside_the_circle():
    def transition(x, u, p):
        return x + p["b"] * u

    rng = np.random.default_rng(1)
    u = rng.standard_normal(200)
    y = signal.lfilter([0, 0.5], [1, -1], u) + rng.normal(0, 0.3, 200)
    model = DiscreteModel(transition, whole_state, 1, {"b": 0.3})
    estimator = PEMSteadyState(model=model).fit(u, y)
    assert estimator.converged_ and "forgetting" in estimator.summary()
    assert 0 < estimator.gain_.item() < 0.1
    assert_near(estimator, {"b": 0.5})

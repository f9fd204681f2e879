"""`NeuralModel`, and the smoother with a network."""

import pickle

import numpy as np
import pytest
from front_helpers import plant
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV

from sksysid import GVIConvSmoother, GVISteadyState, PEMSteadyState
from sksysid._core.networks import growth_rate
from sksysid.datasets import make_duffing
from sksysid.models import Duffing, NeuralModel

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")

DELAY = 2


def valve(n, seed):
    """A lag behind dead time and a saturating valve, with a curved sensor."""
    rng = np.random.default_rng(seed)
    u, x, y = rng.uniform(-2, 2, n + DELAY), 0.0, np.empty(n)
    for k in range(n):
        y[k] = x + 0.3 * x**2 + 0.02 * rng.standard_normal()
        x = 0.7 * x + 0.6 * np.tanh(2 * u[k]) + 0.02 * rng.standard_normal()
    return 100 * u[DELAY:] + 20, 1e-3 * y + 5


TRAIN, FRESH = valve(1500, 0), valve(1000, 1)


def neural(Estimator=PEMSteadyState, **settings):
    """Few, large steps keep the tests short."""
    settings |= {"batch_size": 256, "max_iter": 150, "learning_rate": 0.02}
    model = NeuralModel((8,), input_delay=DELAY)
    return Estimator(1, model=model, **settings)


@pytest.fixture(scope="module")
def fitted():
    return neural(focus="simulation").fit(*TRAIN)


def test_simulation_focus_learns_what_a_linear_model_cannot(fitted):
    linear = PEMSteadyState(1, focus="simulation").set_params(model__input_delay=DELAY)
    assert linear.fit(*TRAIN).score(*FRESH) < 0.9
    assert fitted.score(*FRESH) > 0.995


@pytest.mark.slow
@pytest.mark.parametrize("Estimator", [PEMSteadyState, GVIConvSmoother])
def test_other_objectives_learn_it_too(Estimator):
    assert neural(Estimator).fit(*TRAIN).score(*FRESH) > 0.99


def test_params_alone_reproduce_predict(fitted):
    def network(layers, z):
        hidden, last = layers
        return last @ np.append(np.tanh(hidden @ np.append(z, 1)), 1)

    p, x, outputs = fitted.params_, fitted.state_mean_, []
    for u in np.pad(FRESH[0], (DELAY, 0), "edge")[:50, None]:
        z = np.append(x, u)
        y = p["C"] @ x + p["D"] @ u + p["output_offset"]
        outputs.append(y + network(p["output_layers"], z))
        x = p["A"] @ x + p["B"] @ u + p["state_offset"]
        x = x + network(p["transition_layers"], z)
    np.testing.assert_allclose(fitted.predict(FRESH[0][:50]), np.ravel(outputs), 1e-12)


def test_it_does_not_pose_as_linear(fitted):
    assert not hasattr(fitted, "A_")
    with pytest.raises((TypeError, ValueError), match="linear"):
        fitted.to_scipy()
    assert "NeuralModel" in fitted.summary()


def test_one_step_intervals_cover(fitted):
    u, y = FRESH
    mean, std = fitted.predict(u, y_measured=y, return_std=True)
    assert 0.9 < np.mean(np.abs(y - mean)[20:] < 1.96 * std[20:]) < 0.98


@pytest.mark.slow
def test_seed_clone_and_pickle(fitted):
    expected = fitted.predict(FRESH[0])
    assert (pickle.loads(pickle.dumps(fitted)).predict(FRESH[0]) == expected).all()
    assert (clone(fitted).fit(*TRAIN).predict(FRESH[0]) == expected).all()
    other = clone(fitted).set_params(random_state=1).fit(*TRAIN)
    assert (other.predict(FRESH[0]) != expected).any()


def test_warm_start_keeps_the_networks_in_new_units(fitted):
    resumed = pickle.loads(pickle.dumps(fitted))
    resumed.set_params(warm_start=True, max_iter=1, learning_rate=1e-12).fit(*FRESH)
    u, x0 = FRESH[0], np.zeros(1)
    np.testing.assert_allclose(
        resumed.predict(u, x0=x0), fitted.predict(u, x0=x0), 1e-9
    )


@pytest.mark.slow
def test_search_over_hidden():
    u, y = map(list, zip(TRAIN, FRESH))
    grid = {"model__hidden": [(1,), (8,)]}
    search = GridSearchCV(
        neural(focus="simulation"), grid, cv=[([0], [1])], refit=False
    )
    assert search.fit(u, y).best_params_ == {"model__hidden": (8,)}


@pytest.mark.slow
def test_linear_plant_stops_early_and_loses_nothing():
    train, fresh = plant(1500), plant(5000, seed=1)
    estimator = neural(focus="simulation").set_params(model__input_delay=0).fit(*train)
    linear = PEMSteadyState(1, focus="simulation").fit(*train)
    assert estimator.score(*fresh) == pytest.approx(linear.score(*fresh), abs=0.01)
    assert estimator.n_iter_ < estimator.max_iter
    assert estimator.converged_


def test_linear_part_stays_stable_for_a_plant_that_is_unstable_at_rest():
    """Past 1, ``A`` would make it diverge once large inputs saturate the networks."""
    u, x, y = np.random.default_rng(0).standard_normal(1500), 0.0, []
    for value in u:
        y.append(x)
        x += 0.1 * (x - x**3) + 0.2 * value
    y = y + 0.01 * np.random.default_rng(1).standard_normal(1500)
    estimator = neural().set_params(model__input_delay=0, focus="simulation").fit(u, y)
    assert abs(estimator.params_["A"].item()) < 1
    assert np.abs(estimator.predict(np.full(5000, 30.0))).max() < 1e5


def test_growth_rate_bounds_the_spectral_radius():
    A = np.array([[0.9, 5.0, 0.0], [0.0, -0.3, 0.9], [0.0, -0.9, -0.3]])
    assert 0 <= growth_rate(A, np) - np.log(np.hypot(0.3, 0.9)) < 1e-3


@pytest.mark.slow
def test_neural_smoother_closes_most_of_the_gap_on_duffing():
    data, M = make_duffing(2000, random_state=0), 25
    # All three bounds leave out the same margins.
    linear = GVIConvSmoother(model=Duffing(), M=M, boundary="margin")
    linear.fit(data.u, data.y)
    network = clone(linear).set_params(smoother_hidden=(16,), max_iter=600)
    network.fit(data.u, data.y)
    free = GVISteadyState(model=Duffing()).fit(data.u[M:-M], data.y[M:-M])
    most_of_the_way = 0.25 * linear.lower_bound_ + 0.75 * free.lower_bound_
    assert most_of_the_way < network.lower_bound_ < free.lower_bound_
    errors = [
        e.params_["log_sigma_w"] - data.params["log_sigma_w"] for e in (linear, network)
    ]
    assert abs(errors[1]) < 0.7 * abs(errors[0])


@pytest.mark.parametrize(
    ("estimator", "message"),
    [
        (GVISteadyState(model=NeuralModel()), "PEMSteadyState or GVIConvSmoother"),
        (
            PEMSteadyState(model=NeuralModel(), optimizer="newton"),
            "Use optimizer='adam' or 'auto'",
        ),
        (
            GVIConvSmoother(1, smoother_hidden=(4,), optimizer="newton"),
            "smoother_hidden. Use optimizer='adam' or 'auto'",
        ),
        (PEMSteadyState(model=NeuralModel(32)), r"hidden is 32.*\(32,\)"),
        (PEMSteadyState(model=NeuralModel((8, 0))), "width in hidden is 0"),
        (PEMSteadyState(model=NeuralModel(weight_decay=-1)), "weight_decay"),
        (PEMSteadyState(model=NeuralModel(validation_fraction=1)), "validation_frac"),
        (PEMSteadyState(1, model=NeuralModel((10**5, 10**5))), "GiB.*hidden"),
        (GVIConvSmoother(1, smoother_hidden=(10**5, 10**5)), "GiB.*hidden"),
    ],
)
def test_wrong_settings_name_the_cure(estimator, message):
    with pytest.raises(ValueError, match=message):
        estimator.fit(*plant(200))


@pytest.mark.slow
def test_a_long_simulation_takes_second_order_steps():
    model, train = NeuralModel((8,), input_delay=DELAY), valve(12_000, 2)
    stepped = PEMSteadyState(1, model=model, focus="simulation").fit(*train)
    by_adam = clone(stepped).set_params(optimizer="adam", max_iter=30).fit(*train)
    assert "on segments" in stepped.summary() and "by Adam" in by_adam.summary()
    assert stepped.score(*FRESH) > max(by_adam.score(*FRESH), 0.995)
    assert set(vars(stepped)) == set(vars(by_adam))
    assert stepped.objective_history_[-1] > by_adam.objective_history_[-1]

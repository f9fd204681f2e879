"""What a linear fit reaches, against statsmodels, known systems and real records."""

import numpy as np
import pytest
from front_helpers import all_estimators, no_warning, plant
from linear_helpers import convolution_bound, lag_data_of
from scipy import optimize
from sklearn.exceptions import ConvergenceWarning
from statsmodels.tsa.statespace.kalman_filter import KalmanFilter

from sksysid import (
    GVIConvSmoother,
    GVISteadyState,
    GVITimeVarying,
    IdentificationWarning,
    PEMSteadyState,
)
from sksysid._core.records import Record
from sksysid._objectives.linear.coordinates import LocalCoordinates, Structure
from sksysid._objectives.linear.costs import likelihood_cost, steady_state_cost
from sksysid.datasets import make_linear_system
from sksysid.metrics import impulse_response_error_ratio
from sksysid.models import LinearModel


def statsmodels_log_likelihood(system, u, y):
    n_outputs, n_states = system.C.shape
    model = KalmanFilter(n_outputs, n_states, tolerance=0)
    model.bind(np.ascontiguousarray(y))
    model["transition"], model["design"] = system.A, system.C
    model["selection"] = np.eye(n_states)
    model["state_cov"], model["obs_cov"] = system.Q, system.R
    model["state_intercept"] = (u @ system.B.T + system.state_offset).T
    model["obs_intercept"] = (u @ system.D.T + system.output_offset).T
    model.initialize_known(system.initial_mean, system.initial_cov)
    return model.loglike()


def system_of(fitted):
    return fitted._fitted.linear


@pytest.fixture(scope="module")
def data():
    return make_linear_system(800, n_states=2, n_inputs=1, n_outputs=2, random_state=3)


@pytest.mark.parametrize("missing", [0, 0.3])
def test_time_varying_bound_is_the_likelihood(data, missing):
    gone = np.random.default_rng(0).random(data.y.shape) < missing
    y = np.where(gone, np.nan, data.y * [1e3, 0.1] + 7)
    fitted = GVITimeVarying(2).fit(data.u, y)
    expected = statsmodels_log_likelihood(system_of(fitted), data.u, y)
    assert fitted.lower_bound_ == pytest.approx(expected / len(y), abs=1e-8)


def test_another_optimiser_cannot_raise_the_likelihood():
    u, y = (signal[:, None] for signal in plant(500))
    system = system_of(GVITimeVarying(1, model=LinearModel(feedthrough=True)).fit(u, y))
    names = "A", "C", "D", "Q", "R", "output_offset"

    def cost(changes):
        moved = {k: getattr(system, k) + 0.01 * v for k, v in zip(names, changes)}
        return -statsmodels_log_likelihood(system._replace(**moved), u, y)

    best = optimize.minimize(cost, np.zeros(6), method="BFGS", options={"maxiter": 20})
    # What remains, in nats over the record, is the basis working on the prior.
    assert cost(np.zeros(6)) - best.fun < 0.01


def test_fitted_bounds_are_ordered(data):
    families = (
        GVITimeVarying(2),
        GVISteadyState(2),
        GVIConvSmoother(2, boundary="zeros"),
    )
    varying, steady, convolution = (
        f.fit(data.u, data.y).lower_bound_ for f in families
    )
    assert varying > steady > convolution


@pytest.mark.parametrize("init", ["auto", "zeros"])
@all_estimators
def test_fit_ends_at_a_stationary_point_of_its_own_objective(Estimator, init, data):
    fitted = Estimator(2, init=init).fit(data.u, data.y)
    assert fitted.converged_
    assert impulse_response_error_ratio(data, fitted) < 0.05
    units = fitted._fitted.units
    records = [units.scaled_record(Record(data.u, data.y))]
    noise = "innovation" if Estimator is PEMSteadyState else "independent"
    cost = likelihood_cost(records, noise).function
    if Estimator is GVISteadyState:
        cost = steady_state_cost(records).function
    if Estimator is GVIConvSmoother:
        cost = convolution_bound(lag_data_of(records, 51), 25, "free")
    coordinates = LocalCoordinates(
        units.scaled_system(system_of(fitted)), Structure(noise)
    )
    start, nudge = np.zeros(coordinates.size), np.full(coordinates.size, 0.003)
    here, nearby = (
        coordinates.pull(cost(coordinates.at(at))[1], at) for at in (start, nudge)
    )
    # What is left comes from the prior, as other entries pin the basis here.
    assert np.abs(here).max() < min(5, 0.02 * np.abs(nearby).max())


def test_accuracy_at_ten_states():
    data = make_linear_system(
        100_000, n_states=10, n_inputs=4, n_outputs=4, random_state=1
    )
    with no_warning():
        fitted = GVIConvSmoother(10, M=50).fit(data.u, data.y)
    assert impulse_response_error_ratio(data, fitted) < 2e-3
    truth = system_of(fitted)._replace(
        **{name: data[name] for name in "ABCDQR"},
        state_offset=np.zeros(10),
        output_offset=np.zeros(4),
    )
    expected = statsmodels_log_likelihood(truth, data.u, data.y) / 100_000
    assert fitted.lower_bound_ == pytest.approx(expected, abs=0.01)


@pytest.mark.parametrize(("order", "n"), [(1, 500), (2, 1000), (4, 4000), (6, 30_000)])
def test_automatic_order(order, n):
    data = make_linear_system(
        n, n_states=order, n_inputs=2, n_outputs=2, random_state=1
    )
    assert GVIConvSmoother().fit(data.u, data.y).n_states_ == order


def test_prediction_error_on_moments_is_near_that_on_samples():
    data = make_linear_system(
        30_000, n_states=3, n_inputs=2, n_outputs=2, random_state=2
    )
    fitted = PEMSteadyState(3).fit(data.u, data.y)
    exact = fitted.log_likelihood(data.u, data.y) / 30_000
    assert fitted.objective_history_[-1] == pytest.approx(exact, abs=2e-3)
    assert exact > GVITimeVarying(3).fit(data.u, data.y).lower_bound_ - 1e-4


def test_each_focus_wins_by_its_own_measure():
    data = make_linear_system(600, n_states=4, process_noise=0.3, random_state=5)
    errors = {}
    for focus in "prediction", "simulation":
        fitted = PEMSteadyState(2, focus=focus).fit(data.u, data.y)
        free_run = fitted.predict(
            data.u, x0=fitted.estimate_initial_state(data.u, data.y)
        )
        errors[focus] = (
            np.std(free_run - data.y),
            -fitted.log_likelihood(data.u, data.y),
        )
    assert errors["simulation"][0] < errors["prediction"][0]
    assert errors["prediction"][1] < errors["simulation"][1]


@all_estimators
def test_warm_start_resumes_and_restarts_do_no_harm(Estimator, data):
    # An automatic window would be found by a first fit, whose steps do not count.
    window = {"M": 25} if Estimator is GVIConvSmoother else {}
    fitted = Estimator(2, init="zeros", warm_start=True, **window).fit(data.u, data.y)
    cold, n_cold = fitted.objective_history_[-1], fitted.n_iter_
    fitted.fit(data.u, data.y)
    assert fitted.n_iter_ < n_cold
    assert fitted.objective_history_[0] == pytest.approx(cold, abs=2e-3)
    one, three = (Estimator(2, n_init=n).fit(data.u, data.y) for n in (1, 3))
    assert three.objective_history_[-1] >= one.objective_history_[-1]


@all_estimators
def test_one_iteration_is_not_convergence(Estimator, data):
    with pytest.warns(ConvergenceWarning):
        assert not Estimator(2, max_iter=1).fit(data.u, data.y).converged_


def test_kernel_filters_the_data_into_the_smoothed_states(data):
    fitted = GVIConvSmoother(2, M=15).fit(data.u + 5, 10 * data.y)
    signals = np.hstack([10 * data.y, data.u + 5])
    windows = np.lib.stride_tricks.sliding_window_view(signals, 31, axis=0)
    means = np.einsum("icj,kcj->ki", fitted.kernel_, windows)
    difference = means - fitted.smooth(data.u + 5, 10 * data.y)[0][15:-15]
    assert difference.std(axis=0).max() < 0.01  # the states have unit spread


def test_a_window_longer_than_the_record_reaches_the_steady_state_bound():
    u, y = plant(60)
    fitted = GVIConvSmoother(1, M=1000).fit(u, y)
    assert fitted.kernel_.shape == (1, 2, 2001)
    steady = GVISteadyState(1).fit(u, y).lower_bound_
    assert fitted.lower_bound_ == pytest.approx(steady, abs=1e-3)


def test_a_window_that_is_too_short_warns():
    rng = np.random.default_rng(0)
    u, y = plant(3000, pole=0.98, noise=0.02)
    with pytest.warns(IdentificationWarning, match="has not decayed"):
        GVIConvSmoother(1, M=2).fit(u, y + rng.standard_normal(3000))


@pytest.mark.parametrize("Estimator", [GVITimeVarying, PEMSteadyState])
def test_a_predictor_that_would_never_forget_is_damped(Estimator):
    """A slow, barely noisy plant: the likelihood alone says that it has no noise."""
    u, _, x = plant(150, pole=0.995, noise=0.002, seed=1, with_states=True)
    y = x + 0.3 * np.random.default_rng(3).standard_normal(150)
    with pytest.warns(IdentificationWarning, match="predictor"):
        fitted = Estimator(1).fit(u, y)
    assert abs((fitted.A_ - fitted.gain_ @ fitted.C_).item()) < 0.985
    assert fitted.A_.item() == pytest.approx(0.995, abs=0.005)
    per_sample = fitted.log_likelihood(u, y) / 150
    assert fitted.objective_history_[-1] == pytest.approx(per_sample, abs=1e-8)


def test_instant_feedback_around_an_unstable_plant_warns():
    rng, x, rows = np.random.default_rng(0), 0.0, []
    for reference, w, v in rng.standard_normal((3000, 3)) * [1, 0.1, 0.1]:
        rows.append((reference - 0.8 * (x + v), x + v))
        x = 1.05 * x + 0.5 * rows[-1][0] + w
    u, y = np.transpose(rows)
    with pytest.warns(IdentificationWarning, match="feedthrough=False"):
        PEMSteadyState(1, model=LinearModel(feedthrough=True)).fit(u, y)
    with pytest.warns(IdentificationWarning, match="appears to be unstable"):
        PEMSteadyState(1, model=LinearModel(feedthrough=False), focus="simulation").fit(
            u, y
        )
    with no_warning():
        fitted = PEMSteadyState(1).fit(u, y)
    assert not fitted.D_.any()
    assert fitted.A_.item() == pytest.approx(1.05, abs=0.015)

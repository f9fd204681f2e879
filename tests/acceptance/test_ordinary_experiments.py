"""Steps, chirps, slow inputs and ragged logs, as engineers record them."""

import runpy
import subprocess
import sys
import tracemalloc
import warnings

import numpy as np
import pytest
from front_helpers import (
    DATA,
    ROOT,
    all_estimators,
    assert_recovers,
    no_warning,
    plant,
    warns,
)
from numpy.testing import assert_allclose
from scipy import signal, stats
from sklearn.model_selection import GridSearchCV, TimeSeriesSplit

from sksysid import (
    GVIConvSmoother,
    GVISteadyState,
    GVITimeVarying,
    PEMSteadyState,
)
from sksysid.datasets import make_linear_system
from sksysid.diagnostics import frequency_response, modes
from sksysid.metrics import fit_percent
from sksysid.models import LinearModel

YARDSTICK = runpy.run_path(str(ROOT / "examples/benchmarks/ordinary_experiments.py"))
AT_REST = LinearModel(initial_state="rest")
measured = pytest.mark.skipif(
    not DATA.exists(), reason="no measured logs in ../shared/data"
)


def mode(frequency, damping, u):
    continuous = [frequency**2], [1, 2 * damping * frequency, frequency**2]
    numerator, denominator, _ = signal.cont2discrete(continuous, 1)
    return signal.lfilter(numerator[0], denominator, u)


def noisy(clean, level, rng):
    return clean + level * clean.std() * rng.standard_normal(len(clean))


def static_gain(estimator):
    return frequency_response(estimator, [0.0], with_std=False).response.real.item()


def log(name, **options):
    return np.loadtxt(DATA / "logs" / f"{name}.csv", delimiter=",", **options)


def step_test(rows_before, seed=0):
    u = np.where(np.arange(400) < rows_before, 20.0, 50.0)
    clean = 25 + 0.7 * signal.lfilter([0, 0.02], [1, -0.98], u - 20)
    return u, noisy(clean, 0.03, np.random.default_rng(seed))


@pytest.mark.slow
@pytest.mark.parametrize("seed", [5, 7, 8, 11, 13, 16, 24])
def test_cases_of_the_yardstick_are_right(seed):
    names = ["GVIConvSmoother", "PEMSteadyState"]
    for row in YARDSTICK["run"](seed, names, plant_order=False):
        assert row["right"] and row["lost"] < 0, row


@measured
@pytest.mark.filterwarnings("ignore::sksysid.IdentificationWarning")
@all_estimators
def test_measured_step_tests_give_the_gain(Estimator):
    _, u, y = log("heater_steps")[:200].T
    assert static_gain(Estimator().fit(u, y)) == pytest.approx(0.35, rel=0.2)
    u, y = log("heater_four_hours", skiprows=1, usecols=(1, 3))[:559].T
    assert static_gain(Estimator().fit(u, y)) == pytest.approx(0.68, rel=0.2)


@all_estimators
@pytest.mark.parametrize("seed", range(3))
def test_one_row_before_the_step_needs_rest(Estimator, seed):
    u, y = step_test(1, seed)
    with warns('initial_state="rest"'):
        Estimator(1).fit(u, y)
    settings = {"M": "auto"} if Estimator is GVIConvSmoother else {}
    with no_warning():
        fitted = Estimator(1, model=AT_REST, **settings).fit(u, y)
    static = frequency_response(fitted, [0.0])
    assert static.magnitude_std.item() < 0.02
    assert static_gain(fitted) == pytest.approx(
        0.7, abs=3 * static.magnitude_std.item()
    )
    assert fit_percent(y, fitted.predict(u)) > 95  # which starts in equilibrium too


def test_records_at_rest_at_different_inputs():
    rng, us, ys = np.random.default_rng(0), [], []
    for before, after in (0, 1), (3, 1), (-2, -1):
        us.append(np.where(np.arange(150) < 1, before, after))
        delayed = np.append([before] * 7, us[-1][:-7])
        clean = 5 + 2 * (
            before + signal.lfilter([0, 0.05], [1, -0.95], delayed - before)
        )
        ys.append(clean + 0.02 * rng.standard_normal(150))
    model = LinearModel(input_delay=7, initial_state="rest")
    fitted = GVITimeVarying(1, model=model).fit(us, ys)
    assert static_gain(fitted) == pytest.approx(2, rel=0.01)
    assert_allclose(fitted.predict(us), ys, atol=0.1)
    assert 450 * fitted.lower_bound_ == pytest.approx(fitted.log_likelihood(us, ys))


def test_a_log_that_begins_after_the_step():
    with warns("add a row from before the step"):
        GVIConvSmoother(1).fit(*step_test(0))


def test_a_margin_that_holds_the_step_warns():
    with warns("which the margins leave out"):
        GVIConvSmoother(1, boundary="margin").fit(*step_test(15))


@pytest.mark.parametrize("level", [1, 2])
def test_a_window_that_biases_a_resonance_warns_and_auto_mends_it(level):
    rng = np.random.default_rng(level)
    u = rng.standard_normal(20_000)
    y = noisy(mode(0.1, 0.1, u), level, rng)
    with warns('M="auto"'):
        assert GVIConvSmoother(2, M=25).fit(u, y).M_ == 25
    with no_warning():
        fitted = GVIConvSmoother(2).fit(u, y)
    assert modes(fitted).damping_ratios.item() == pytest.approx(0.1, abs=0.01)
    assert fitted.kernel_.shape[2] == 2 * fitted.M_ + 1 > 200


def test_the_automatic_window_is_short_for_a_quick_smoother():
    u, y = plant()
    fitted, free = GVIConvSmoother(1, M="auto").fit(u, y), GVISteadyState(1).fit(u, y)
    assert 3 < fitted.M_ < 12
    assert -1e-3 < 1000 * (free.lower_bound_ - fitted.lower_bound_) < 0.1
    assert GVIConvSmoother(1, M=fitted.M_).fit(u, y).lower_bound_ == pytest.approx(
        fitted.lower_bound_, abs=1e-4
    )
    assert (
        pytest.approx(fitted.M_, abs=1)
        == GVIConvSmoother(1, M="auto", backend="jax").fit(u, y).M_
    )
    assert_recovers(
        GVIConvSmoother(1, M="auto")
        .partial_fit(u[:500], y[:500])
        .partial_fit(u[500:], y[500:])
    )
    search = GridSearchCV(GVIConvSmoother(1), {"M": [5, "auto"]}, cv=TimeSeriesSplit(2))
    assert search.fit(u, y).cv_results_["mean_test_score"].min() > 0.9


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::sksysid.IdentificationWarning")
@all_estimators
@pytest.mark.parametrize("seed", range(4))
def test_a_band_limited_input(Estimator, seed):
    rng = np.random.default_rng(seed)
    u = signal.sosfilt(signal.butter(8, 0.05, output="sos"), rng.standard_normal(5000))
    clean = mode(0.05, 0.2, u)
    fitted = Estimator(2).fit(u[:3000], noisy(clean, 0.05, rng)[:3000])
    assert fitted.score(u[3000:], clean[3000:]) > 0.99


@pytest.mark.slow
@pytest.mark.parametrize("Estimator", [GVITimeVarying, PEMSteadyState])
@pytest.mark.parametrize("seed", range(4))
def test_a_noisy_chirp_reaches_the_true_likelihood(Estimator, seed):
    u = np.sin(0.3 * np.arange(6000) ** 2 / 12_000)
    pole = np.exp(-1 / 20)
    clean = signal.lfilter([0, 1 - pole], [1, -pole], mode(0.08, 0.3, u))
    y = noisy(clean, 0.5, np.random.default_rng(seed))
    true = stats.norm.logpdf(y, clean, 0.5 * clean.std()).sum()
    # Each unknown first state costs up to five nats, which the truth does not pay.
    assert Estimator(3).fit(u, y).log_likelihood(u, y) > true - 15


@all_estimators
def test_nine_sines_give_the_order(Estimator):
    rng = np.random.default_rng(0)
    u = np.sin(
        np.outer(np.arange(6000), np.geomspace(0.01, 1, 9)) + rng.uniform(0, 7, 9)
    )
    with warnings.catch_warnings(action="ignore"):
        fitted = Estimator().fit(u.sum(1), noisy(mode(0.2, 0.1, u.sum(1)), 0.02, rng))
    assert fitted.order_selection_["orders"].max() <= 5
    assert fitted.n_states_ <= 3


def test_dead_time_is_found_and_warned_of_if_it_is_ruled_out():
    rng = np.random.default_rng(0)
    u = rng.standard_normal(10_060)
    u, y = u[60:], noisy(mode(0.3, 0.5, u), 0.1, rng)[:-60]
    with warns("contradict.*input_delay"):
        PEMSteadyState(4, model=LinearModel(input_delay=0)).fit(u, y)
    with no_warning():
        fitted = PEMSteadyState().fit(u, y)
    assert (fitted.input_delay_.item(), fitted.n_states_) == (60, 2)


def test_each_input_gets_its_own_delay():
    (u, y), (v, z) = plant(2000, delay=20), plant(2000, pole=0.6, delay=3, seed=1)
    model = LinearModel(input_delay="auto")
    fitted = GVISteadyState(2, model=model).fit(np.c_[u, v], y + z)
    assert fitted.input_delay_.tolist() == [20, 3]


def test_a_model_that_spends_its_states_on_the_noise_warns():
    rng = np.random.default_rng(0)
    u = np.repeat(rng.uniform(-1, 1, 10), 300)
    clean = signal.lfilter([0, -0.02, 0.0204], np.poly([0.98, 0.98]), u)
    y = clean + signal.lfilter([1], [1, -0.7], rng.normal(0, 0.1, 3000))
    with warns("contradict.*raise n_states.*simulation"):
        PEMSteadyState(2, model=LinearModel(feedthrough=True)).fit(u, y)
    with no_warning():
        assert PEMSteadyState().fit(u, y).score(u, clean) > 0.99


@all_estimators
def test_a_stuck_sensor_is_set_aside(Estimator):
    u, y = plant()
    y[300:] = y[300]
    with no_warning():
        fitted = Estimator(1).fit(u, y)
    (find,) = fitted.screening_
    assert (find.kind, find.rows.tolist()) == ("stuck", [*range(301, 1000)])
    assert_recovers(fitted)


def test_a_coarse_sensor_is_not_stuck():
    u = np.repeat(np.random.default_rng(0).choice([0.0, 1.0], 20), 200)
    y = np.round(30 * signal.lfilter([0, 0.02], [1, -0.98], u))
    assert PEMSteadyState(1).fit(u, y).screening_ == []


@all_estimators
def test_a_few_gaps_do_not_load_a_long_record(Estimator, tmp_path):
    u, y = plant(2_000_000)
    y[[0, 70, 900_000, 900_001, -1]] = np.nan
    for name, values in ("u", u), ("y", y):
        np.save(tmp_path / name, values)
    maps = [np.load(tmp_path / f"{name}.npy", mmap_mode="r") for name in "uy"]
    tracemalloc.start()
    fitted = Estimator(1).fit(*maps)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert_recovers(fitted)
    assert peak < y.nbytes


@pytest.mark.parametrize("Estimator", [GVITimeVarying, PEMSteadyState])
def test_lag_moments_with_gaps_give_the_exact_likelihood(Estimator):
    data = make_linear_system(30_000, n_states=2, n_outputs=2, random_state=1)
    data.y[[0, 5000, 5010, 20_000, -2], [0, 1, 0, 1, 1]] = data.y[9000:9030] = np.nan
    u, y = np.split(data.u, [20_001, 29_990]), np.split(data.y, [20_001, 29_990])
    fitted = Estimator(2).fit(u, y)
    assert 30_000 * fitted.objective_history_[-1] == pytest.approx(
        fitted.log_likelihood(u, y), abs=1e-2
    )


@all_estimators
def test_thousands_of_short_records(Estimator):
    u, y = plant(40_000)
    assert_recovers(Estimator(1).fit(np.split(u, 2000), np.split(y, 2000)))


@all_estimators
def test_student_t_on_normal_data_is_the_normal_fit(Estimator):
    u, y = plant()
    robust, plain = (
        Estimator(1, model=LinearModel(noise=n)).fit(u, y)
        for n in ("student-t", "gaussian")
    )
    assert robust.params_["dof"] == 1e6 and "normal tails" in robust.summary()
    assert robust.log_likelihood(u, y) == plain.log_likelihood(u, y)


@pytest.mark.slow
def test_student_t_sees_tails_that_are_no_spikes():
    u, _, x = plant(2000, noise=0.02, with_states=True)
    y = x + 0.1 * np.random.default_rng(0).standard_t(4, 2000)
    fitted = GVISteadyState(1, model=LinearModel(noise="student-t")).fit(u, y)
    assert 3 < fitted.params_["dof"] < 6


def test_a_wide_window_reaches_the_optimum_of_its_own_bound(monkeypatch):
    """The model's own smoother is the kernel only where it is as good as any."""
    data = make_linear_system(1500, n_states=3, n_inputs=2, n_outputs=2, random_state=0)
    certified = GVIConvSmoother(3, M=40).fit(data.u, data.y)
    monkeypatch.setattr("sksysid._engines.closed_form._CHEAP_TAPS", 10**6)
    solved = GVIConvSmoother(3, M=40).fit(data.u, data.y)
    assert 1500 * certified.lower_bound_ == pytest.approx(
        1500 * solved.lower_bound_, abs=0.02
    )


@pytest.mark.skipif(sys.platform != "linux", reason="the cap is enforced on Linux")
def test_the_memory_guard_counts_a_cap_on_the_process():
    program = """
import resource, numpy, sksysid
resource.setrlimit(resource.RLIMIT_AS, (2**32, 2**32))
signal = numpy.broadcast_to(1.0, 2 * 10**7)
sksysid.GVISteadyState(2).fit(signal, signal)
"""
    run = subprocess.run(
        [sys.executable, "-c", program], capture_output=True, text=True
    )
    assert "the limit is 2 GiB" in run.stderr


@pytest.mark.slow
@measured
def test_spare_poles_do_not_make_a_battery_a_resonant_plant():
    _, u, y = log("battery", skiprows=1).T[:3, :, None]
    train, fresh = (u[:16_800], y[:16_800]), (u[16_800:], y[16_800:])

    def simulated(order):
        model = GVISteadyState(order).fit(*train)
        x0 = model.estimate_initial_state(*fresh)
        return np.linalg.norm(model.predict(fresh[0], x0=x0) - fresh[1])

    assert simulated("auto") < 1.05 * simulated(4)


@pytest.mark.slow
@measured
def test_the_order_search_stops_climbing_on_a_nonlinear_plant():
    u, y = log("motor_generator", skiprows=1).T[:, :, None]
    model = PEMSteadyState().fit(u[:5000], y[:5000])
    assert model.order_selection_["orders"].max() <= 13
    fourth, fresh = PEMSteadyState(4).fit(u[:5000], y[:5000]), (u[5000:], y[5000:])
    # The order is chosen for prediction. Order 4 simulates this plant a little better.
    assert model.log_likelihood(*fresh) > fourth.log_likelihood(*fresh)

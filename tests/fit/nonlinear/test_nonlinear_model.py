"""`NonlinearModel` as its users meet it, on small plants with known answers."""

import copy
import pickle
import runpy

import jax
import matplotlib
import numpy as np
import pytest
from front_helpers import ROOT, no_warning, plant, warns
from scipy import signal

from sksysid import GVIConvSmoother, GVITimeVarying, PEMSteadyState
from sksysid._fit.nonlinear.search import NonlinearSearch
from sksysid.models import NonlinearModel
from sksysid.models._static_curves import fence_around, nonlinearity
from sksysid.plotting import NonlinearityDisplay

matplotlib.use("Agg")
PLANTS = runpy.run_path(str(ROOT / "examples/benchmarks/nonlinear_plants.py"))


def opening(u):
    return np.tanh((u - 50) / 8)


def valve(seed, delay=0):
    """A valve ahead of a lag, in raw units. The last is the noise-free output."""
    rng = np.random.default_rng(seed)
    u = 50 + 20 * np.repeat(rng.uniform(-1, 1, 60), 10)
    clean = 300 + 40 * signal.lfilter([0] * (delay + 1) + [0.2], [1, -0.8], opening(u))
    return u, clean + 0.4 * rng.normal(size=600), clean


(U, Y, _), FRESH = valve(0), valve(1)


def error_of(estimator, fresh=FRESH):
    misses = (estimator.predict(fresh[0]) - fresh[2])[50:]
    return np.sqrt(np.mean(misses**2)) / fresh[2].std()


@pytest.fixture(scope="module")
def hammerstein():
    with no_warning():
        return PEMSteadyState(1, model=NonlinearModel(structure="hammerstein")).fit(
            U, Y
        )


@pytest.fixture(scope="module")
def general():
    with no_warning():
        return PEMSteadyState(1, model=NonlinearModel(), focus="simulation").fit(U, Y)


def test_it_learns_what_a_linear_model_cannot(hammerstein, general):
    assert error_of(PEMSteadyState(1, focus="simulation").fit(U, Y)) > 0.15
    assert error_of(hammerstein) < 0.01 and error_of(general) < 0.01
    assert "hammerstein, of rank 1" in hammerstein.summary()


def test_params_alone_reproduce_predict(general):
    p, x, outputs = general.params_, general.state_mean_, []
    for u in FRESH[0][:50, None]:
        z = p["Z"] @ np.r_[x, u, 1]
        a, c = p["W"] @ np.r_[z, 1], z.clip(-24, 24)
        bend = p["E"] @ p["V"] @ np.r_[(a + np.hypot(a, 1)) / 2, c**2 / 3, c**3 / 10]
        outputs.append(p["C"] @ x + p["D"] @ u + p["output_offset"] + bend[1:])
        x = p["A"] @ x + p["B"] @ u + p["state_offset"] + bend[:1]
    np.testing.assert_allclose(general.predict(FRESH[0][:50]), np.ravel(outputs), 1e-10)


def test_the_curve_that_is_drawn_is_the_valves(hammerstein, general):
    display = NonlinearityDisplay.from_estimator(hammerstein)
    u, drawn = display.axes_.flat[0].lines[0].get_data()
    assert (u[0], u[-1]) == pytest.approx((U.min(), U.max()))
    assert abs(np.corrcoef(drawn, opening(u))[0, 1]) > 0.9999
    with pytest.raises(ValueError, match='structure="hammerstein"'):
        NonlinearityDisplay.from_estimator(general)


@pytest.mark.parametrize("name", ["hammerstein", "general"])
@pytest.mark.parametrize("u0", [50.0, 58.0])
def test_the_export_has_the_local_gain(name, u0, request):
    estimator = request.getfixturevalue(name)
    gain = estimator.to_control(u0=u0).dcgain()
    assert gain == pytest.approx(5 * (1 - opening(u0) ** 2), rel=0.04)
    assert estimator.export(u0=u0).y0 == pytest.approx(300 + 40 * opening(u0), abs=0.4)
    assert not hasattr(estimator, "A_")
    with pytest.raises(ValueError, match="u0"):
        estimator.to_scipy()


def test_amplitudes_far_beyond_the_data_are_warned_of(general):
    with no_warning():
        general.predict(50 + 1.1 * (U - 50))
    with warns("'u0' goes from .* far beyond the range of the training data"):
        general.predict(50 + 3 * (U - 50))
    with warns("far beyond the range"):
        general.export(u0=150)


@pytest.mark.parametrize("name", ["hammerstein", "general"])
def test_far_beyond_the_data_it_goes_on_as_a_linear_fit(name, request):
    estimator, levels = request.getfixturevalue(name), [1e3, 2e3]
    with warns("far beyond the range"):
        ends = [estimator.predict(np.full(200, level))[-1] for level in levels]
    linear = PEMSteadyState(1, focus="simulation").fit(U, Y).to_control().dcgain()
    assert (ends[1] - ends[0]) / 1e3 == pytest.approx(linear, rel=0.15)


def test_an_idle_argument_may_leave_the_fence_and_change_nothing():
    rng = np.random.default_rng(0)
    s = rng.normal(size=(500, 2)) @ [[1, 0.7], [0, 0.7]]
    W, V = np.array([[2.0, 0, 1], [2, 0, -1]]), np.eye(2, 6)[:1] - np.eye(2, 6)[1:]
    p = {"Z": np.eye(2, 3), "W": W, "V": np.vstack([V, 0 * V]), "E": np.eye(2)}
    fenced, far = p | fence_around(p, [s], True), np.array([0.3, 50.0])
    with jax.enable_x64(True):
        assert np.allclose(nonlinearity(fenced, far), nonlinearity(p, far), atol=1e-4)


def test_a_chaotic_map_is_learnt_on_every_record():
    for seed in range(4):
        x = [(rng := np.random.default_rng(seed)).uniform(0.2, 0.8)]
        for _ in range(999):
            x.append(3.8 * x[-1] * (1 - x[-1]))
        train, fresh = np.split(x + 0.002 * rng.normal(size=1000), 2)
        fit = PEMSteadyState(1, model=NonlinearModel()).fit(None, train)
        assert np.std((fresh - fit.predict(None, y_measured=fresh))[5:]) < 0.005


def test_an_output_that_overflows_stops_at_its_rail():
    def record(seed, size):
        rng = np.random.default_rng(seed)
        u, level, levels = np.repeat(rng.normal(0, size, 60), 10), 0.0, []
        for push in u:
            levels.append(level)
            level = min(0.9 * level + 0.2 * push, 1.0)
        clean = np.array(levels)
        return u, np.where(clean < 1, clean + 0.003 * rng.normal(size=600), 1), clean

    fit = PEMSteadyState(1, model=NonlinearModel()).fit(*record(0, 1)[:2])
    assert fit.params_["rails"][1] == pytest.approx(1)
    assert fit.predict((fresh := record(1, 0.8))[0]).max() <= 1 + 1e-9
    assert error_of(fit, fresh) < 0.05


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::sksysid.IdentificationWarning")
@pytest.mark.parametrize("n_states, focus", [(3, "prediction"), (2, "simulation")])
def test_a_servo_with_friction_beats_the_linear_fit_under_pulses(n_states, focus):
    rng = np.random.default_rng(1)
    train, (u, y, clean) = (PLANTS["drive_record"](rng, 12_000, k) for k in (0, 400))
    errors = []
    for model in NonlinearModel(), None:
        fit = PEMSteadyState(n_states, model=model, focus=focus).fit(*train[:2])
        x0 = fit.estimate_initial_state(u[:50], y[:50])
        errors.append(np.sqrt(np.mean((fit.predict(u, x0=x0) - clean) ** 2)))
    assert errors[0] < errors[1] / 3


@pytest.mark.slow
def test_fits_that_a_disturbed_record_leaves_open_are_averaged():
    def record(seed, load):
        rng = np.random.default_rng(seed)
        u = np.repeat(rng.uniform(-2, 2, 60), 10)
        slow = load * signal.lfilter([0.3], [1, -0.95], rng.normal(size=600))
        clean = np.tanh(signal.lfilter([0, 0.2], [1, -0.8], u))
        return u, clean + slow + 0.005 * rng.normal(size=600), clean

    fit = PEMSteadyState(2, model=NonlinearModel(), focus="simulation")
    fit.fit(*record(0, 0.05)[:2])
    assert "the average of" in fit.summary()
    assert error_of(fit, record(1, 0)) < 0.07  # and a linear fit's is 0.17


def test_one_step_intervals_cover(hammerstein):
    mean, std = hammerstein.predict(FRESH[0], y_measured=FRESH[1], return_std=True)
    assert 0.9 < np.mean(np.abs(FRESH[1] - mean) < 1.96 * std) < 0.98


def test_a_pickle_answers_and_resumes_in_new_units(general, monkeypatch):
    stored = pickle.loads(pickle.dumps(general))
    assert (stored.predict(U) == general.predict(U)).all()
    monkeypatch.delattr(NonlinearSearch, "run")
    assert error_of(stored.set_params(warm_start=True).fit(*valve(2)[:2])) < 0.01


def test_a_linear_plant_stays_linear():
    (u, y), fresh = plant(600), plant(2000, seed=1)
    estimator = PEMSteadyState(1, model=NonlinearModel()).fit(u, y)
    assert estimator.rank_ == 0 and "none that the data show" in estimator.summary()
    linear = PEMSteadyState(1).fit(u, y)
    assert estimator.score(*fresh) == pytest.approx(linear.score(*fresh), abs=0.003)


@pytest.mark.slow
def test_records_with_gaps_behind_an_unknown_dead_time():
    (u, y, _), model = valve(0, 7), NonlinearModel(input_delay="auto")
    y[np.random.default_rng(0).random(600) < 0.2] = y[400:440] = np.nan
    estimator = PEMSteadyState(1, model=model, focus="simulation")
    estimator.fit(np.split(u, [250]), np.split(y, [250]))
    assert estimator.input_delay_ == [7]
    assert error_of(estimator, valve(1, 7)) < 0.015


@pytest.mark.slow
def test_the_order_is_the_plants_and_not_the_linear_fits():
    estimator = PEMSteadyState(model=NonlinearModel(), focus="simulation").fit(U, Y)
    assert PEMSteadyState().fit(U, Y).n_states_ > estimator.n_states_ == 1
    assert estimator.order_selection_["criterion"].argmin() == 0


def test_a_nonlinear_time_series():
    x, pushes = [0.1], 0.4 * np.random.default_rng(0).normal(size=2000)
    for push in pushes:
        x.append(0.9 * x[-1] - 1.2 * np.tanh(2 * x[-1]) + push)
    train, fresh = np.split(np.array(x[1:]), 2)
    errors = [
        np.std(fresh - fit.fit(None, train).predict(None, y_measured=fresh))
        for fit in (PEMSteadyState(1, model=NonlinearModel()), PEMSteadyState(1))
    ]
    assert errors[0] < 1.02 * pushes[1000:].std() < errors[1] / 1.03


@pytest.mark.slow
def test_the_bound_sees_through_noise_ahead_of_a_saturation():
    def record(load, seed):
        u, push, noise = np.random.default_rng(seed).normal(size=(3, 1500))
        inner = signal.lfilter([0, 0.5], [1, -0.8], [u + load * push, u])
        return u, np.tanh(inner[0]) + 0.02 * noise, np.tanh(inner[1])

    model, train = NonlinearModel(structure="wiener"), record(1.2, 0)[:2]
    with no_warning():
        bound = GVITimeVarying(1, model=model).fit(*train)
    simulator = PEMSteadyState(1, model=model, focus="simulation").fit(*train)
    # No fit can tell the noise's own mean from an offset, so that is left out.
    u, _, clean = record(0, 1)
    errors = [np.std((fit.predict(u) - clean)[50:]) for fit in (bound, simulator)]
    assert errors[0] < 0.6 * errors[1]
    with warns("linear kernel cannot follow this plant.*GVITimeVarying"):
        GVIConvSmoother(1, model=model, M=5).fit(*train)
    display = NonlinearityDisplay.from_estimator(bound)
    assert np.sort(display.values[[0, -1], 0]) == pytest.approx([-1, 1], abs=0.1)


def test_a_model_that_diverges_is_warned_of(general, monkeypatch):
    """The search avoids such models, so one is put in its hands."""

    def resume_as_it_is(search, p):
        resume(search, p)
        search.best.p["A"] = search.best.p["A"] + 2
        monkeypatch.setattr(search.trials, "stage", lambda point, steps: point)

    resume = NonlinearSearch.resume
    monkeypatch.setattr(NonlinearSearch, "resume", resume_as_it_is)
    with warns("simulation strays far for some inputs"):
        copy.deepcopy(general).set_params(warm_start=True).fit(U, Y)


@pytest.mark.parametrize(
    "estimator, message",
    [
        (PEMSteadyState(model=NonlinearModel(0)), "rank is 0"),
        (PEMSteadyState(model=NonlinearModel(structure="volterra")), "hammerstein"),
        (PEMSteadyState(model=NonlinearModel(2, structure="wiener")), "Leave it out"),
        (PEMSteadyState(30, model=NonlinearModel()), "too many for 600.*n_states"),
        (PEMSteadyState(model=NonlinearModel(10**6)), "too many for 600.*rank"),
        (
            PEMSteadyState(model=NonlinearModel(), optimizer="adam"),
            "Use optimizer='auto'",
        ),
        (GVIConvSmoother(model=NonlinearModel(), forgetting=0.99), "or forgetting=1"),
    ],
)
def test_wrong_settings_name_the_cure(estimator, message):
    with pytest.raises(ValueError, match=message):
        estimator.fit(U, Y)


def test_a_model_too_large_for_memory_is_refused():
    u, y = np.random.default_rng(0).normal(size=(2, 40_000, 12))
    with pytest.raises(ValueError, match="GiB.*Lower n_states or rank"):
        PEMSteadyState(2, model=NonlinearModel(200)).fit(u, y)

"""Process models of plants that drift, run under feedback, and differ by pair."""

import pickle

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from process_plants import binary, respond
from scipy import optimize, signal

from sksysid import (
    GVIConvSmoother,
    GVISteadyState,
    GVITimeVarying,
    PEMSteadyState,
    diagnostics,
    plotting,
)
from sksysid._fitted import disturbed
from sksysid.models import ProcessModel

pytestmark = pytest.mark.filterwarnings("error::sksysid.IdentificationWarning")
N = 2000
POLE = np.exp(-1 / 20)


def drift(rng, size=0.02, n_samples=N):
    steps, white = rng.standard_normal((2, n_samples))
    return size * steps.cumsum() + 0.05 * white


def closed_loop(seed=0):
    """A gain of 2, a lag of 20 and a dead time of 6, under PI control."""
    rng = np.random.default_rng(seed)
    plant = np.pad([2 * (1 - POLE)], (7, 0)), np.array([1, -POLE])
    control = 0.4 * np.array([1 + 1 / 20, -1]), np.array([1.0, -1])
    loop = np.convolve(plant[0], control[0])
    loop[:3] += np.convolve(plant[1], control[1])
    disturbance = drift(rng)
    error = binary(rng, N, 60) - disturbance
    u = signal.lfilter(np.convolve(control[0], plant[1]), loop, error)
    return 40 + u, 70 + signal.lfilter(*plant, u) + disturbance


def values(fit, name="params_"):
    return np.array([own.item() for own in getattr(fit, name).values()])


@pytest.fixture(scope="module")
def looped():
    return PEMSteadyState(model=ProcessModel()).fit(*closed_loop())


@pytest.fixture(scope="module")
def mixed():
    """A level beside a temperature, which the second input does not move."""
    rng = np.random.default_rng(2)
    u = np.column_stack([binary(rng, N, 25) for _ in range(2)])
    level = respond(u[:, 0], [0.02], [1, 0], 4.5) - respond(u[:, 1], [0.03], [1, 0], 9)
    temperature = respond(u[:, 0], [2], [300, 40, 1], 12.4)
    y = np.column_stack([level + drift(rng), temperature + drift(rng, 0.002)])
    model = ProcessModel("auto", integrator=[True, False])
    return PEMSteadyState(model=model).fit(u, y), u, y


def test_feedback_and_drift_leave_no_bias(looped):
    assert looped.disturbance_ == ["drift"]
    assert (
        np.abs(values(looped) - [2, 20, 6]) < 3 * values(looped, "params_std_")
    ).all()
    assert_allclose(values(looped), [2, 20, 6], rtol=0.06)


def test_the_fit_is_the_optimum_that_scipy_finds(looped):
    du, dy = (np.diff(own) for own in closed_loop())

    def errors(p):
        pole, late = np.exp(-1 / p[1]), np.exp((p[2] % 1 - 1) / p[1])
        taps = np.pad([1 - late, late - pole], (1 + int(p[2]), 0))
        left = dy - p[0] * signal.lfilter(taps, [1, -pole], du)
        return signal.lfilter([1], [1, -p[3]], left)

    found = optimize.least_squares(errors, [2, 20, 5.9, 0.6]).x[:3]
    assert (np.abs(values(looped) - found) < 0.3 * values(looped, "params_std_")).all()


@pytest.mark.parametrize("Estimator", [GVITimeVarying, GVISteadyState, GVIConvSmoother])
def test_the_variational_estimators_carry_the_drift(Estimator, looped):
    u, y = closed_loop()
    fit = Estimator(model=ProcessModel()).fit(u, y)
    assert_allclose(values(fit), values(looped), rtol=1e-3)
    assert np.std((fit.predict(u, y_measured=y) - y)[50:]) < 0.065


def test_nothing_is_compiled(caplog):
    with jax.log_compiles():
        PEMSteadyState(model=ProcessModel(2)).fit(*closed_loop(1))
    assert not caplog.records


def test_the_disturbance_is_no_part_of_the_plant(looped):
    assert looped.A_.shape == (1, 1)
    assert np.abs(np.linalg.eigvals(looped.to_scipy().A)).max() == pytest.approx(
        POLE, abs=0.005
    )


def test_the_observer_and_the_filter_leave_no_offset(looped):
    plant, running = (
        looped.export(u0=40),
        pickle.loads(pickle.dumps(looped)).make_filter(),
    )
    x = np.zeros(len(plant.A))
    for _ in range(200):  # a load of 5 that no input explains
        x = plant.A @ x + plant.observer_gain @ (5 - plant.C @ x)
        running.update(plant.u0, plant.y0 + 5)
    assert_allclose(plant.C @ x, 5)
    assert_allclose(running.forecast(np.full(30, 40.0))[-1], plant.y0 + 5)


@pytest.mark.parametrize("kind", ["white", "drift", "coloured"])
def test_the_kind_of_disturbance_is_found(kind):
    rng = np.random.default_rng(3)
    u, noise = binary(rng, N, 25), drift(rng, 0.02 if kind == "drift" else 0.0)
    if kind == "coloured":
        noise += signal.lfilter([0.1], [1, -0.8], rng.standard_normal(N))
    y = respond(u, [2], [20, 1], 6.5) + noise
    fit = PEMSteadyState(model=ProcessModel()).fit(u, y)
    assert fit.disturbance_ == [kind]
    assert diagnostics.whiteness_test(fit).p_value > 1e-3
    assert fit.log_likelihood(u, y) / N == pytest.approx(
        fit.objective_history_[-1], abs=0.01
    )


def test_each_pair_has_its_own_structure(mixed):
    fit, _, _ = mixed
    assert_array_equal(fit.paths_, [[True, True], [True, False]])
    assert_allclose(fit.params_["gain"], [[0.02, -0.03], [2, 0]], rtol=0.06, atol=0.02)
    assert_allclose(fit.params_["gain"][0], [0.02, -0.03], rtol=0.1)
    assert_allclose(fit.params_["time_constant"][1, 0], [30, 10], rtol=0.15)
    assert not fit.params_["time_constant"][0].any()


def test_the_summary_and_the_plot_judge_each_pair(mixed):
    fit, _, _ = mixed
    rows = [row for row in fit.summary().splitlines() if " -> " in row]
    assert rows[2].endswith("well determined") and rows[3].endswith("absent")
    axes = plotting.StepResponseDisplay.from_estimator(fit, 200).axes_
    assert [len(panel.texts) for panel in axes.flat] == [0, 0, 0, 1]


def test_a_filter_for_each_output_gives_what_one_for_all_does(mixed, monkeypatch):
    fit, u, y = mixed
    answers = []
    for most in 100, 0:
        monkeypatch.setattr(disturbed, "_FEW_STATES", most)
        ahead = fit.predict(u, y_measured=y, horizon=3, return_std=True)
        answers.append(np.append(ahead, fit.log_likelihood(u, y)))
    assert_allclose(*answers, rtol=1e-6, atol=1e-8)


def test_the_slow_response_to_one_step_is_no_drift():
    u = 1.0 * (np.arange(1500)[:, None] >= [20, 750])
    y = respond(u[:, 0], [2], [13, 1], 50) + respond(u[:, 1], [1], [80, 1], 160)
    y += np.random.default_rng(0).normal(0, 0.15, 1500)
    fit = PEMSteadyState(model=ProcessModel()).fit(u, y)
    assert fit.paths_.all() and fit.disturbance_ == ["white"]
    assert_allclose(fit.params_["gain"], [[2, 1]], atol=0.05)


def test_a_weakly_tested_input_needs_more_testing():
    rng = np.random.default_rng(4)
    u = np.column_stack([binary(rng, N, 25), 0.04 * binary(rng, N, 25)])
    y = sum(respond(own, [2], [20, 1], 5) for own in u.T) + drift(rng, 0.005)
    summary = " ".join(PEMSteadyState(model=ProcessModel()).fit(u, y).summary().split())
    assert "well determined" in summary and "needs more testing" in summary
    assert "more moves of u1." in summary


def test_a_path_that_is_ruled_out_has_no_response(mixed):
    _, u, y = mixed
    model = ProcessModel([0, 2], integrator=[True, False], paths=[[1, 1], [1, 0]])
    fit = PEMSteadyState(model=model).fit(u, y)
    assert not diagnostics.step_response(fit, 100).response[:, 1, 1].any()
    assert "ruled out" in fit.summary()


def test_a_sparse_analyser_and_two_records():
    rng = np.random.default_rng(5)
    y = respond(u := binary(rng, N, 40), [2], [20, 1], 6) + drift(rng)
    y[np.arange(N) % 5 > 0] = np.nan
    fit = PEMSteadyState(model=ProcessModel()).fit(
        np.split(u, [900]), np.split(y, [900])
    )
    assert (np.abs(values(fit) - [2, 20, 6]) < 3 * values(fit, "params_std_")).all()
    assert fit.params_std_["gain"] < 0.1


@pytest.mark.parametrize(
    "settings, message",
    [
        (
            {"paths": [[1, 1]]},
            r"paths has the shape \(1, 2\), but the data need \(2, 2\)",
        ),
        ({"paths": [[1, 1], [0, 0]]}, "output 'y1' with no path"),
        ({"n_poles": [1, 2, 1]}, r"n_poles has the shape \(3,\)"),
        ({"integrator": [[True, False]]}, "integrator has the shape"),
        ({"disturbance": "pink"}, "disturbance is 'pink'"),
    ],
)
def test_a_wrong_structure_is_named(settings, message):
    u, y = np.random.default_rng(0).standard_normal((2, 100, 2))
    with pytest.raises(ValueError, match=message):
        PEMSteadyState(model=ProcessModel(**settings)).fit(u, y)

"""A running filter whose first covariance and noises are given."""

import copy
import pickle
import runpy

import numpy as np
import pytest
from front_helpers import ROOT, plant, stored_cases

from sksysid import GVISteadyState

U, Y = plant(60)


def by_hand(estimator, x, P, Q, R):
    """The textbook filter, for the linearisation of a model with one state."""
    system = estimator.export(x0=[0.0], u0=[0.0])
    rest = estimator.predict(np.zeros((2, 1)), x0=[0.0])
    (A, B, C, D), states = (system[name].item() for name in "ABCD"), []
    for u, y in zip(U.ravel(), Y):
        gain = P * C / (C * P * C + R)
        x, P = x + gain * (y - C * x - D * u - rest[0]), P - gain * C * P
        states.append(x)
        x, P = A * x + B * u + (rest[1] - rest[0]) / C, A * P * A + Q
    return states


def test_a_process_model_with_much_noise_believes_its_sensor():
    running = stored_cases()["process"]["estimator"].make_filter(process_noise=1e6)
    assert [running.update(*row) for row in zip(U, Y)] == pytest.approx(Y, abs=1e-5)


def states_of(running):
    return [(running.update(*row), running.state_[0])[1] for row in zip(U, Y)]


@pytest.mark.parametrize("kind", ["PEMSteadyState", "discrete", "linear grey box"])
def test_it_is_the_kalman_filter_of_what_was_given(kind):
    estimator = stored_cases()[kind]["estimator"]
    running = estimator.make_filter(
        0.7, P0=2.0, process_noise=[0.3], measurement_noise=[[0.5]]
    )
    assert running.state_ == 0.7 and running.covariance_ == 2.0
    expected = by_hand(estimator, 0.7, 2.0, 0.3, 0.5)
    np.testing.assert_allclose(
        states_of(pickle.loads(pickle.dumps(running))), expected, 1e-9
    )


@pytest.mark.parametrize(
    "kind", ["PEMSteadyState", "continuous", "sensors", "nonlinear"]
)
def test_the_fitted_noises_change_nothing(kind):
    estimator = stored_cases()[kind]["estimator"]
    same = estimator.make_filter(
        process_noise=estimator.Q_, measurement_noise=estimator.R_
    )
    np.testing.assert_allclose(
        states_of(same), states_of(estimator.make_filter()), 1e-7, 1e-9
    )


@pytest.mark.parametrize("kind", ["discrete", "nonlinear"])
def test_an_edited_noise_is_obeyed(kind):
    estimator = copy.deepcopy(stored_cases()[kind]["estimator"])
    expected = states_of(estimator.make_filter(process_noise=5.0))
    before = estimator.log_likelihood(U, Y)
    estimator.Q_[0, 0] = 5.0
    assert states_of(estimator.make_filter()) == expected
    assert estimator.log_likelihood(U, Y) != before


@pytest.mark.parametrize(
    "name, value",
    [
        ("P0", -1.0),
        ("P0", np.ones(3)),
        ("P0", [[1, 2], [2, 1]]),
        ("process_noise", [[1, 0.5], [0, 1]]),
        ("process_noise", np.nan),
        ("process_noise", "diagonal"),
        ("measurement_noise", 0.0),
    ],
)
def test_what_is_no_covariance_is_refused(name, value):
    with pytest.raises(ValueError, match=f"{name} must be"):
        stored_cases()["duffing"]["estimator"].make_filter(**{name: value})


@pytest.mark.slow
def test_a_cell_s_charge_is_found_from_a_wrong_start():
    rigs = runpy.run_path(str(ROOT / "examples/benchmarks/rigs.py"))
    rig = rigs["cell"](0, 1500, tables=True)
    known = {"process_noise": 0, "initial_state": ([0.98, 0, 0], 0)}
    estimator = GVISteadyState(model=rig.model(rig.start, **known)).fit(rig.u, rig.y)
    running = estimator.make_filter([0.78, 0, 0], P0=[0.04, 0, 0], process_noise=1e-10)
    for row in zip(rig.u[1][:200], rig.y[1]):
        running.update(*row)
    assert abs(running.state_[0] - 0.98 + rig.u[1][:199, 0].sum() / 2500) < 0.01

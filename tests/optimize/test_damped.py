"""The damped loop by itself, on least-squares problems that SciPy solves too."""

from typing import NamedTuple

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

from sksysid._optimize.damped import (
    NOT_FINITE,
    OUT_OF_ITERATIONS,
    STALLED,
    DampedLoop,
    DampedStep,
    Damping,
    Tolerances,
)

SCHEDULES = {
    "plain": Damping(1e-3, 10, 10),
    "wary": Damping(1.0, 4, 3, floor=1e-6, trusted=0.75),
    "exploring": Damping(100.0, 10, 10, explores=True),
}
schedules = pytest.mark.parametrize("schedule", SCHEDULES.values(), ids=SCHEDULES)


class Point(NamedTuple):
    x: np.ndarray
    loss: float


def descend(errors, start, schedule=SCHEDULES["plain"], slopes=None, **options):
    def at(x):
        loss = np.sum(errors(x) ** 2) / 2
        return Point(x, loss if np.isfinite(loss) else np.inf)

    def linearize(point):
        J = slopes(point.x) if slopes else optimize.approx_fprime(point.x, errors)
        J = J.reshape(-1, len(point.x))
        gradient, curvature = J.T @ errors(point.x), J.T @ J

        def solve(damping):
            move = -np.linalg.solve(curvature + damping * np.eye(len(J.T)), gradient)
            promise = -gradient @ move - move @ curvature @ move / 2
            return DampedStep(promise, lambda: at(point.x + move))

        return solve if np.isfinite(J).all() else None

    loop = DampedLoop(linearize, schedule, Tolerances(1e-14, 1e-12))
    return loop.run(at(np.array(start, float)), **{"max_iter": 200} | options)


def valley(x):
    return np.array([10 * (x[1] - x[0] ** 2), 1 - x[0], 0.1 * x[1]])


@schedules
def test_it_reaches_scipys_optimum_and_never_climbs(schedule):
    reported = []
    found = descend(valley, [-1.2, 1], schedule, report=reported.append)
    best = optimize.least_squares(valley, [-1.2, 1], xtol=1e-14, ftol=1e-14)
    assert_allclose(found.point.x, best.x, atol=1e-5)
    assert found.stop_reason == "" and found.loss == pytest.approx(best.cost)
    assert np.all(np.diff(found.history) <= 0) and reported == found.history[1:]


@schedules
def test_steps_that_never_help_are_a_stall(schedule):
    found = descend(lambda x: x, [5.0], schedule, slopes=lambda x: -np.ones(1))
    assert found.stop_reason == STALLED and found.point.x == 5


@schedules
def test_a_wall_of_nan_is_no_optimum(schedule):
    found = descend(
        lambda x: np.where(x > 3, x, np.nan), [5.0], schedule, lambda x: np.ones(1)
    )
    assert found.stop_reason == NOT_FINITE
    assert found.point.x == pytest.approx(3, abs=1e-3)


def test_a_start_or_a_slope_that_is_not_finite_says_so():
    assert descend(lambda x: x * np.nan, [1.0]).stop_reason == NOT_FINITE
    found = descend(lambda x: x, [5.0], slopes=lambda x: x * np.nan)
    assert found.stop_reason == NOT_FINITE and found.loss == 12.5


def test_running_out_of_steps_is_no_convergence():
    found = descend(valley, [-1.2, 1], max_iter=2)
    assert found.stop_reason == OUT_OF_ITERATIONS.format(2) and len(found.history) == 3


def test_a_start_at_the_optimum_has_converged():
    found = descend(lambda x: x - 2, [2.0])
    assert found.stop_reason == "" and found.history == [0, 0]


def test_a_flat_direction_does_not_stop_it():
    found = descend(lambda x: np.array([x[0] + x[1] - 3]), [0, 0])
    assert found.stop_reason == "" and found.point.x.sum() == pytest.approx(3)


def test_an_abandoned_descent_has_not_converged():
    found = descend(valley, [-1.2, 1], abandon=lambda point: point.x[0] > 0)
    assert found.stop_reason and 0 < found.point.x[0] < 0.9

"""Newton's method, damped as by Levenberg and Marquardt."""

from typing import NamedTuple

import numpy as np

from sksysid._backend.optimize.curvature import Curvature
from sksysid._backend.optimize.objective import (
    NOT_FINITE,
    OUT_OF_ITERATIONS,
    Minimum,
    Objective,
)
from sksysid._backend.progress import Report, silent

_FIRST_DAMPING = 1e-3
_LEAST_DAMPING = 1e-15
_MOST_DAMPING = 1e12
_CORRECTIONS = 2
_PATIENCE = 3


class _Point(NamedTuple):
    vector: np.ndarray
    loss: float  # infinite where the loss or its gradient is not finite
    gradient: np.ndarray


def minimize_newton(
    objective: Objective,
    start: np.ndarray,
    max_iter: int,
    tol: float,
    report: Report = silent,
    held: np.ndarray | None = None,
) -> Minimum:
    """Minimise until the loss per sample can fall by less than ``tol``.

    ``held`` lists dense variables that keep their values.
    """
    search = _Search(objective, np.empty(0, int) if held is None else held, tol)
    point = search.evaluate(start)
    history = [point.loss]
    if point.loss == np.inf:
        return Minimum(start, history, NOT_FINITE)
    idle = 0
    for _ in range(max_iter):
        previous, point = point, search.improve(point)
        history.append(point.loss)
        report(-point.loss / objective.n_samples)
        idle = idle + 1 if previous.loss - point.loss < search.negligible else 0
        if point is previous or idle == _PATIENCE:
            return Minimum(point.vector, history, NOT_FINITE if search.blocked else "")
    return Minimum(point.vector, history, OUT_OF_ITERATIONS.format(max_iter))


class _Search:
    """Chooses each step's damping.

    The damping multiplies the Hessian's own diagonal, so steps do not depend on the
    units of the variables. A Hessian costs far more than a factorisation or a
    gradient, so each one serves several trials.
    """

    def __init__(self, objective: Objective, held: np.ndarray, tol: float) -> None:
        self.objective = objective
        self.held = held
        self.negligible = tol * objective.n_samples
        self.damping = _FIRST_DAMPING
        self.blocked = False  # whether values that are not finite cut the step short

    def evaluate(self, vector: np.ndarray) -> _Point:
        loss, gradient = self.objective.value_and_gradient(vector)
        gradient[self.held] = 0.0
        finite = np.isfinite(loss) and np.isfinite(gradient).all()
        return _Point(vector, loss if finite else np.inf, gradient)

    def improve(self, point: _Point) -> _Point:
        """A better point, or the same one if there is none."""
        curvature = self.objective.curvature(point.vector)
        curvature.isolate(self.held)
        self.blocked = not curvature.is_finite()
        if self.blocked:
            return point
        scale = np.abs(curvature.diagonal())
        scale = np.maximum(scale, 1e-3 * point.gradient**2 / self.objective.n_samples)
        scale[scale == 0] = 1.0

        best = self._try(point, curvature, scale, self.damping)
        if best is not None and best.loss <= point.loss:
            while self.damping > _LEAST_DAMPING:
                bolder = self._try(point, curvature, scale, self.damping / 10)
                if bolder is None or bolder.loss > best.loss:
                    break
                best, self.damping = bolder, self.damping / 10
                if self._undamped:
                    break
            self.blocked = False
            self.damping /= 2
            return best
        while self.damping < _MOST_DAMPING:
            if best is not None:
                self.blocked = best.loss == np.inf
            self.damping *= 4
            best = self._try(point, curvature, scale, self.damping)
            if best is not None and best.loss <= point.loss:
                return best
        return point

    def _try(
        self, point: _Point, curvature: Curvature, scale: np.ndarray, damping: float
    ) -> _Point | None:
        """The damped step, or None if the damped Hessian is indefinite."""
        shift = damping * scale
        solve = curvature.factor(shift)
        if solve is None:
            return None
        step = -solve(point.gradient)
        slope, restraint = -point.gradient @ step, step @ (shift * step)
        self._undamped = restraint <= 0.01 * slope
        expected = (slope + restraint) / 2
        if expected < 1e-3 * self.negligible:
            return point
        trial = self.evaluate(point.vector + step)
        # Small process noise makes the valleys narrow and curved. Further steps with
        # the same factors bring a straight step back to the valley's floor.
        best = trial
        for _ in range(_CORRECTIONS):
            if trial.loss == np.inf or point.loss - trial.loss > 0.75 * expected:
                break
            step = step - solve(trial.gradient + shift * step)
            corrected = self.evaluate(point.vector + step)
            if corrected.loss >= trial.loss:
                break
            best = trial = corrected
        return best

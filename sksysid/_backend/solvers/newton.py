"""Newton's method, damped as by Levenberg and Marquardt."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sksysid._backend.core.curvature import Curvature
from sksysid._backend.core.progress import Report, silent
from sksysid._backend.solvers.solution import (
    NOT_FINITE,
    OUT_OF_ITERATIONS,
    STALLED,
    Minimum,
    Objective,
    Proposal,
)

_LEAST_DAMPING, _FIRST_DAMPING, _MOST_DAMPING = 1e-15, 1e-3, 1e12
_GOOD_SHARE = 0.75  # of the promised gain, below which a step is corrected
_CORRECTIONS = 2
_LARGEST_LOG_STEP = 1.5  # Newton steps towards a bound have length 1
_PATIENCE = 3  # successive steps of negligible gain that end the search
# A variance whose estimate is zero is approached ever more slowly, while the other
# parameters stand still. This many steps with this many tolerances end it too.
_CRAWL_STEPS, _CRAWL_GAIN = 10, 1e3
_STALL_NATS = 1.0  # a gain still promised at the end, above which it is no optimum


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
    logarithms: np.ndarray | None = None,
    proposal: Proposal | None = None,
) -> Minimum:
    """Minimise until steps lower the loss per sample by less than ``tol``.

    ``held`` lists dense variables that keep their values. ``logarithms`` lists those
    that take short steps, since a long one would strand them where the loss is flat.
    ``proposal`` gets a chance to repair steps that fall short of their promise.
    """
    none, negligible = np.empty(0, int), tol * objective.n_samples
    search = _Search(
        objective,
        negligible,
        none if held is None else held,
        none if logarithms is None else logarithms,
        proposal,
    )
    point = search.evaluate(start)
    history = [point.loss]
    if point.loss == np.inf:
        return Minimum(start, history, NOT_FINITE)
    for _ in range(max_iter):
        previous, point = point, search.improve(point)
        history.append(point.loss)
        report(-point.loss / objective.n_samples)
        if point is previous or _has_settled(history, negligible):
            return Minimum(point.vector, history, search.verdict(previous))
    return Minimum(point.vector, history, OUT_OF_ITERATIONS.format(max_iter))


def _has_settled(history: list[float], negligible: float) -> bool:
    tests = (_PATIENCE, negligible), (_CRAWL_STEPS, _CRAWL_GAIN * negligible)
    return any(
        len(history) > steps and history[-1 - steps] - history[-1] < gain
        for steps, gain in tests
    )


@dataclass
class _Search:
    """Chooses each step's damping.

    The damping multiplies the Hessian's own diagonal, so steps do not depend on the
    units of the variables. A Hessian costs far more than a factorisation or a
    gradient, so each one serves several trials.
    """

    objective: Objective
    negligible: float
    held: np.ndarray
    logarithms: np.ndarray
    proposal: Proposal | None

    def __post_init__(self) -> None:
        self.damping = _FIRST_DAMPING
        self.blocked = False  # whether values that are not finite cut the step short
        self.undamped = False  # whether less damping would not change the last trial
        self.rest = self.next_rest = 0  # chances that a failing proposal sits out
        self.curvature, self.scale = Curvature(np.empty((0, 0))), np.empty(0)

    def evaluate(self, vector: np.ndarray) -> _Point:
        loss, gradient = self.objective.value_and_gradient(vector)
        gradient[self.held] = 0.0
        finite = np.isfinite(loss) and np.isfinite(gradient).all()
        return _Point(vector, loss if finite else np.inf, gradient)

    def improve(self, point: _Point) -> _Point:
        """A better point, or the same one if there is none."""
        self.curvature = self.objective.curvature(point.vector)
        self.curvature.isolate(self.held)
        self.blocked = not self.curvature.is_finite()
        if self.blocked:
            return point
        least = 1e-3 * point.gradient**2 / self.objective.n_samples
        self.scale = np.maximum(np.abs(self.curvature.diagonal()), least)
        self.scale[self.scale == 0] = 1.0

        best = self._try(point, self.damping)
        if best is not None and best.loss <= point.loss:
            while self.damping > _LEAST_DAMPING and not self.undamped:
                bolder = self._try(point, self.damping / 10)
                if bolder is None or bolder.loss > best.loss:
                    self.blocked = bolder is not None and bolder.loss == np.inf
                    break
                best, self.damping = bolder, self.damping / 10
            self.damping /= 2
            return best
        while self.damping < _MOST_DAMPING:
            self.blocked |= best is not None and best.loss == np.inf
            self.damping *= 4
            best = self._try(point, self.damping)
            if best is not None and best.loss <= point.loss:
                return best
        return point

    def verdict(self, point: _Point) -> str:
        """Why the point of the last Hessian is no optimum; empty if it is one."""
        if not self.curvature.is_finite():
            return NOT_FINITE
        for damping in np.logspace(-10, 10, 11):
            if self.curvature.factor(damping * self.scale) is not None:
                break
        # More damping than the least keeps clear of a nearly singular matrix.
        solve = self.curvature.factor(10 * damping * self.scale)
        promise = (
            np.inf if solve is None else point.gradient @ solve(point.gradient) / 2
        )
        if promise < max(_STALL_NATS, 100 * self.negligible):
            return ""
        return NOT_FINITE if self.blocked else STALLED

    def _try(self, point: _Point, damping: float) -> _Point | None:
        """The damped step, or None if it needs more damping to be worth a trial."""
        shift = damping * self.scale
        solve = self.curvature.factor(shift)
        if solve is None:
            return None
        step = straight = -solve(point.gradient)
        if np.any(np.abs(step[self.logarithms]) > _LARGEST_LOG_STEP):
            return None
        slope, restraint = -point.gradient @ step, step @ (shift * step)
        self.undamped = restraint <= 0.01 * slope
        promise = (slope + restraint) / 2
        if promise < 1e-3 * self.negligible:
            return point
        good = point.loss - _GOOD_SHARE * promise
        trial = self.evaluate(point.vector + step)
        # Small process noise makes the valleys narrow and curved. Further steps with
        # the same factors bring a straight step back to the valley's floor.
        for _ in range(_CORRECTIONS):
            if not good < trial.loss < np.inf:
                break
            step = step - solve(trial.gradient + shift * step)
            if np.any(np.abs(step[self.logarithms]) > 2 * _LARGEST_LOG_STEP):
                break
            corrected = self.evaluate(point.vector + step)
            if corrected.loss >= trial.loss:
                break
            trial = corrected
        return (
            trial
            if trial.loss <= good
            else self._repair(trial, point.vector + straight)
        )

    def _repair(self, trial: _Point, vector: np.ndarray) -> _Point:
        self.rest -= 1
        if self.proposal is None or self.rest >= 0:
            return trial
        proposed = self.proposal(vector)
        repaired = trial if proposed is None else self.evaluate(proposed)
        if repaired.loss < trial.loss:
            self.next_rest = 0
            return repaired
        self.rest, self.next_rest = self.next_rest, min(2 * self.next_rest + 1, 7)
        return trial

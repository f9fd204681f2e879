"""Newton's method, damped as by Levenberg and Marquardt."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from sksysid._backend.core.curvature import Curvature, Objective
from sksysid._backend.core.progress import Report, silent
from sksysid._backend.solvers.corners import Corners
from sksysid._backend.solvers.verdict import (
    NOT_FINITE,
    OUT_OF_ITERATIONS,
    Minimum,
    damping_scale,
    verdict,
)

_LEAST_DAMPING, _FIRST_DAMPING, _MOST_DAMPING = 1e-15, 1e-3, 1e12
_GOOD_SHARE = 0.75  # of the promised gain, below which a step is corrected
_CORRECTIONS = 2
LARGEST_LOG_STEP = 1.5  # Newton steps towards a bound have length 1
_PATIENCE = 3  # successive steps of negligible gain that end the search
# A variance whose estimate is zero is approached ever more slowly, while the other
# parameters stand still. This many steps with this many tolerances end it too.
_CRAWL_STEPS, _CRAWL_GAIN = 10, 1e3

# Maps a vector to one that may well be better, or to None.
Proposal = Callable[[np.ndarray], np.ndarray | None]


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
    proposal: Proposal | None = None,
    abandon: Callable[[np.ndarray], bool] | None = None,
) -> Minimum:
    """Minimise until steps lower the loss per sample by less than ``tol``.

    ``held`` lists dense variables that keep their values. Bounded parameters take
    short steps, since a long one would strand them where the loss is flat.
    ``proposal`` gets a chance to repair steps that fall short of their promise.
    The search ends at an iterate that ``abandon`` holds for.
    """
    negligible = tol * objective.n_samples
    held = np.empty(0, int) if held is None else held
    search = _Search(objective, negligible, held, proposal)
    point = search.evaluate(start)
    history = [point.loss]
    if point.loss == np.inf:
        return Minimum(start, history, NOT_FINITE)
    for _ in range(max_iter):
        previous, point = point, search.improve(point)
        history.append(point.loss)
        report(-point.loss / objective.n_samples)
        if abandon and abandon(point.vector):
            break
        if point is previous or has_settled(history, negligible):
            last = search.curvature, previous.gradient, objective.n_samples
            blend = partial(search.corners.blend, previous.vector, previous.loss)
            reason = verdict(*last, tol, search.blocked, blend)
            return Minimum(point.vector, history, reason)
    return Minimum(point.vector, history, OUT_OF_ITERATIONS.format(max_iter))


def has_settled(history: list[float], negligible: float) -> bool:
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
    proposal: Proposal | None

    def __post_init__(self) -> None:
        self.logarithms = np.flatnonzero(self.objective.layout.bounded)
        self.damping = _FIRST_DAMPING
        self.blocked = False  # whether values that are not finite cut the step short
        self.undamped = False  # whether less damping would not change the last trial
        self.rest = self.next_rest = 0  # chances that a failing proposal sits out
        self.curvature, self.scale = Curvature(np.empty((0, 0))), np.empty(0)
        self.corners = Corners()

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
        n_samples = self.objective.n_samples
        self.scale = damping_scale(self.curvature, point.gradient, n_samples)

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

    def _try(self, point: _Point, damping: float) -> _Point | None:
        """The damped step, or None if it needs more damping to be worth a trial."""
        shift = damping * self.scale
        solve = self.curvature.factor(shift)
        if solve is None:
            return None
        gradient, approach = self.corners.blend(*point, solve)
        step = straight = -solve(gradient)
        if np.any(np.abs(step[self.logarithms]) > LARGEST_LOG_STEP):
            return None
        slope, restraint = -gradient @ step, step @ (shift * step)
        self.undamped = restraint <= 0.01 * slope
        promise = approach + (slope + restraint) / 2
        if promise < 1e-3 * self.negligible:
            return point
        good = point.loss - _GOOD_SHARE * promise
        trial = self.evaluate(point.vector + step)
        self.corners.note(*trial, refused_at=damping if trial.loss > point.loss else 0)
        # Small process noise makes the valleys narrow and curved. Further steps with
        # the same factors bring a straight step back to the valley's floor.
        for _ in range(_CORRECTIONS):
            if not good < trial.loss < np.inf:
                break
            step = step - solve(trial.gradient + shift * step)
            if np.any(np.abs(step[self.logarithms]) > 2 * LARGEST_LOG_STEP):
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

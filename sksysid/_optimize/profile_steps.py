"""Damped scoring steps on the parameters alone, with the posterior kept at its best.

The cheap ones descend on the linearised bound, and the last ones on the true bound.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import partial
from typing import Generic, NamedTuple, TypeVar

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from sksysid._core.layout import Layout
from sksysid._core.linalg import inverse_root
from sksysid._core.progress import Report
from sksysid._objectives.elbo.linearised import LinearisedBound, Smoothed
from sksysid._objectives.elbo.profiled import ProfiledBound, Settled
from sksysid._objectives.elbo.sensitivity import (
    Sensitivity,
    coordinate_curvature,
    logarithms,
)
from sksysid._optimize.corners import Corners
from sksysid._optimize.damped import (
    LARGEST_LOG_STEP,
    DampedLoop,
    DampedStep,
    Damping,
    Minimum,
    Solve,
    Tolerances,
)
from sksysid._optimize.newton import damping_scale

# A trial settles the posterior, which costs far more than a solve. So steps are wary.
_DAMPING, _RIDGE = Damping(first=1e-3, rise=2, fall=10, trusted=0.6), 1e-12
_SHORTER = 0.4  # of a refused step's slope, that the next trial may have
_SETTLING_SHARE = 1e-2  # of a step's promise, that the posterior may leave unclaimed
_NEAR_NATS = 10.0  # steps that gain less tell of the curvature at the optimum
_MEMORY = 12
_FAINT = 4.0  # curvature in a deviation's logarithm, under which it is hardly known
_CREEP = 200.0  # negligible gains that such deviations may leave unclaimed
_ROUGH_NATS = 0.01  # a promise from which the linearised bound is no better a guide

Point = TypeVar("Point", Settled, Smoothed)


class _Step(NamedTuple):
    move: np.ndarray  # of all variables, the held ones too
    promise: float
    damping: float


def minimize_linearised(
    objective: LinearisedBound,
    start: Smoothed,
    max_iter: int,
    held: np.ndarray,
    ceiling: float = np.inf,
) -> Minimum[Smoothed]:
    """Descend while the steps keep their promises, and may get under a ``ceiling``."""
    tails = objective.layout.places("log_dof").ravel()  # which this gradient lacks
    steps = _Linearised(objective, np.append(tails, held))
    loop = DampedLoop(steps.linearize, _DAMPING, Tolerances(_ROUGH_NATS, 0.0))
    losses = [start.loss]

    def is_hopeless(point: Smoothed) -> bool:
        """One step may gain little only because it was damped or too long."""
        losses.append(point.loss)
        return len(losses) > 4 and point.loss - 10 * (losses[-4] - point.loss) > ceiling

    return loop.run(start, max_iter, abandon=is_hopeless)


def minimize_profiled(
    objective: ProfiledBound,
    start: Callable[[], Settled],
    max_iter: int,
    tol: float,
    report: Report,
    held: np.ndarray | None = None,
) -> Minimum[Settled]:
    """Minimise until steps lower the loss per sample by less than ``tol``.

    ``start`` hands its point over, which is large, so that nobody else holds it.
    """
    steps = _Profiled(objective, negligible := tol * objective.n_samples, held)
    return DampedLoop(steps.linearize, _DAMPING, Tolerances(0.0, negligible)).run(
        objective.settle(start(), _SETTLING_SHARE),
        max_iter,
        lambda loss: report(-loss / objective.n_samples),
    )


class _Scoring(ABC, Generic[Point]):
    """Steps on the average information, which recent steps correct as in BFGS."""

    def __init__(
        self, layout: Layout, n_samples: int, negligible: float, held: np.ndarray | None
    ) -> None:
        self.layout, self.n_samples, self.negligible = layout, n_samples, negligible
        self.free = np.setdiff1d(np.arange(layout.size), [] if held is None else held)
        self.gain = np.inf  # of the last trial
        self.secants: list[tuple[np.ndarray, np.ndarray]] = []
        self.corners = Corners()

    @abstractmethod
    def _slopes(self, point: Point) -> tuple[np.ndarray, Sensitivity]:
        """Return the gradient, and the curvature with all that comes with it."""

    @abstractmethod
    def _trial(self, point: Point, slopes: Sensitivity, step: _Step) -> Point:
        """Return where the step leads, or the same point to end the descent."""

    def linearize(self, point: Point) -> Solve[Point] | None:
        layout, free = self.layout, self.free
        try:
            gradient, slopes = self._slopes(point)
            curvature = slopes.curvature + coordinate_curvature(
                layout, point.theta, gradient
            )
        except np.linalg.LinAlgError:
            return None
        curvature += np.diag(np.abs(gradient) * slopes.noise_rates * ~layout.bounded)
        if not np.isfinite(curvature).all():
            return None
        self.curvature, self.gradient = curvature[np.ix_(free, free)], gradient[free]
        # How fast each variable changes a logarithm, which must take short steps.
        self.rates = np.maximum(logarithms(layout), slopes.noise_rates)[free]
        self.steepest = np.inf  # the slope from which a step is not worth a trial
        return partial(self._solve, point, slopes)

    def _solve(
        self, point: Point, slopes: Sensitivity, damping: float
    ) -> DampedStep[Point] | None:
        matrix, gradient = self.curvature.copy(), self.gradient
        if not len(gradient):
            still = _Step(np.zeros(len(point.theta)), 0.0, damping)
            return DampedStep(0.0, partial(self._trial, point, slopes, still))
        # What acts only through the posterior's spread has no curvature at its mean.
        matrix += np.diag(np.where(np.diag(matrix) == 0, gradient**2 / 2, 0.0))
        scale = damping_scale(np.diag(matrix), gradient, self.n_samples)
        # A variance that no longer matters stops shrinking, and so can come back.
        idle = self.rates**2 * 1e-3 * np.clip(self.gain, self.negligible, 100.0)
        matrix += np.diag(idle + _RIDGE * scale)
        for move, change in self.secants:
            image = matrix @ move
            matrix += np.outer(change, change) / (move @ change)
            matrix -= np.outer(image, image) / (move @ image)
        shift = damping * (scale + self.rates**2)
        if not np.isfinite(matrix := matrix + np.diag(shift)).all():
            return None
        divide = partial(cho_solve, cho_factor(matrix))
        here = point.theta[self.free], point.loss
        gradient, approach = self.corners.blend(*here, gradient, divide)
        step = -divide(gradient)
        promise = approach + (step @ (shift * step) - gradient @ step) / 2
        move = np.zeros(len(point.theta))
        move[self.free] = step
        retract = partial(self._retract, point, slopes, _Step(move, promise, damping))
        return DampedStep(promise, retract)

    def _retract(self, point: Point, slopes: Sensitivity, step: _Step) -> Point | None:
        move = step.move[self.free]
        slope = -self.gradient @ move
        is_long = np.any(np.abs(move * self.rates) > LARGEST_LOG_STEP)
        # At a corner, each refused trial improves the next, however long that is.
        if is_long or slope > self.steepest and not self.corners:
            return None
        trial = self._trial(point, slopes, step)
        if trial is not point and trial.loss >= point.loss:
            self.gain, self.steepest = step.promise, _SHORTER * slope
        return trial


class _Linearised(_Scoring[Smoothed]):
    def __init__(self, objective: LinearisedBound, held: np.ndarray) -> None:
        super().__init__(objective.layout, objective.n_samples, _ROUGH_NATS, held)
        self.objective = objective

    def _slopes(self, point: Smoothed) -> tuple[np.ndarray, Sensitivity]:
        return self.objective.slopes(point)

    def _trial(self, point: Smoothed, slopes: Sensitivity, step: _Step) -> Smoothed:
        path = point.mean + slopes.shift(step.move)
        trial = self.objective.evaluate(point.theta + step.move, path)
        self.gain = point.loss - trial.loss
        # What the gradient leaves out is then as large as the rest.
        return point if self.gain <= 0 and step.promise < _NEAR_NATS else trial


class _Profiled(_Scoring[Settled]):
    def __init__(
        self, objective: ProfiledBound, negligible: float, held: np.ndarray | None
    ) -> None:
        super().__init__(objective.layout, objective.n_samples, negligible, held)
        self.objective = objective

    def _slopes(self, point: Settled) -> tuple[np.ndarray, Sensitivity]:
        slopes = self.objective.sensitivity(point)
        return slopes.gradient(point.gradient, point.by_mean), slopes

    def _trial(self, point: Settled, slopes: Sensitivity, step: _Step) -> Settled:
        objective, (move, promise, damping) = self.objective, step
        if promise < 1e-3 * self.negligible or self._only_creeps(step):
            settled = objective.settle(point, 1e-2 * self.negligible)
            return settled if settled.loss < point.loss - self.negligible else point
        mean = point.mean + slopes.shift(move)
        trial = objective.evaluate(point.theta + move, mean, point.chain)
        trial = objective.settle(trial, _SETTLING_SHARE * promise, point.loss)
        self.gain = point.loss - trial.loss
        beyond = slopes.gradient(trial.gradient, trial.by_mean)[self.free]
        refused_at = damping * (self.gain <= 0)
        self.corners.note(trial.theta[self.free], trial.loss, beyond, refused_at)
        self._remember(move[self.free], beyond - self.gradient)
        return trial

    def _only_creeps(self, step: _Step) -> bool:
        """Whether little is left, and only in variances that may as well be zero."""
        diagonal = np.diag(self.curvature)
        is_faint = self.layout.is_noise[self.free] & (diagonal * self.rates**2 < _FAINT)
        is_faint &= self.rates > 0
        if not is_faint.any() or step.promise > _CREEP * self.negligible:
            return False
        root = inverse_root(self.curvature[np.ix_(~is_faint, ~is_faint)])[0]
        return np.sum((self.gradient[~is_faint] @ root) ** 2) / 2 < self.negligible

    def _remember(self, step: np.ndarray, change: np.ndarray) -> None:
        if abs(self.gain) > _NEAR_NATS or self.corners and self.gain <= 0:
            self.secants = []
        elif step @ change > -0.02 * (step @ self.gradient):
            self.secants = [*self.secants[1 - _MEMORY :], (step, change)]

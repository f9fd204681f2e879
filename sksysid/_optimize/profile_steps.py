"""Damped scoring steps on the parameters alone, with the posterior kept at its best."""

from functools import partial

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from sksysid._core.progress import Report
from sksysid._objectives.elbo.profiled import ProfiledBound, Settled
from sksysid._objectives.elbo.sensitivity import (
    Sensitivity,
    coordinate_curvature,
    logarithms,
    sensitivity,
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


def minimize_profiled(
    objective: ProfiledBound,
    start: Settled,
    max_iter: int,
    tol: float,
    report: Report,
    held: np.ndarray | None = None,
) -> Minimum[Settled]:
    """Minimise until steps lower the loss per sample by less than ``tol``."""
    steps = _Scoring(objective, negligible := tol * objective.n_samples, held)
    return DampedLoop(steps.linearize, _DAMPING, Tolerances(0.0, negligible)).run(
        objective.settle(start, _SETTLING_SHARE),
        max_iter,
        lambda loss: report(-loss / objective.n_samples),
    )


class _Scoring:
    """Steps on the average information, which recent steps correct as in BFGS."""

    def __init__(
        self, objective: ProfiledBound, negligible: float, held: np.ndarray | None
    ) -> None:
        self.objective, self.negligible = objective, negligible
        everything = np.arange(objective.layout.size)
        self.free = np.setdiff1d(everything, [] if held is None else held)
        self.gain = np.inf  # of the last trial
        self.secants: list[tuple[np.ndarray, np.ndarray]] = []
        self.corners = Corners()

    def linearize(self, point: Settled) -> Solve[Settled] | None:
        layout, free = self.objective.layout, self.free
        try:
            slopes = sensitivity(self.objective, point)
            gradient = slopes.gradient(point)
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
        self, point: Settled, slopes: Sensitivity, damping: float
    ) -> DampedStep[Settled] | None:
        matrix, gradient = self.curvature.copy(), self.gradient
        if not len(gradient):
            return DampedStep(0.0, partial(self._at_rest, point))
        # What acts only through the posterior's spread has no curvature at its mean.
        matrix += np.diag(np.where(np.diag(matrix) == 0, gradient**2 / 2, 0.0))
        scale = damping_scale(np.diag(matrix), gradient, self.objective.n_samples)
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
        retract = partial(self._retract, point, slopes, step, promise, damping)
        return DampedStep(promise, retract)

    def _at_rest(self, point: Settled) -> Settled:
        """Return the point with its posterior fully settled, if that gains anything."""
        settled = self.objective.settle(point, 1e-2 * self.negligible)
        return settled if settled.loss < point.loss - self.negligible else point

    def _retract(
        self,
        point: Settled,
        slopes: Sensitivity,
        step: np.ndarray,
        promise: float,
        damping: float,
    ) -> Settled | None:
        slope = -self.gradient @ step
        is_long = np.any(np.abs(step * self.rates) > LARGEST_LOG_STEP)
        # At a corner, each refused trial improves the next, however long that is.
        if is_long or slope > self.steepest and not self.corners:
            return None
        if promise < 1e-2 * self.negligible:
            return self._at_rest(point)
        move = np.zeros(len(point.theta))
        move[self.free] = step
        trial = self.objective.evaluate(
            point.theta + move, slopes.means_after(point, move), point.chain
        )
        trial = self.objective.settle(trial, _SETTLING_SHARE * promise, point.loss)
        self.gain, beyond = point.loss - trial.loss, slopes.gradient(trial)[self.free]
        refused_at = damping * (self.gain <= 0)
        self.corners.note(trial.theta[self.free], trial.loss, beyond, refused_at)
        if self.gain > 0:
            self._remember(step, beyond - self.gradient)
        else:
            self.secants, self.gain, self.steepest = [], promise, _SHORTER * slope
        return trial

    def _remember(self, step: np.ndarray, change: np.ndarray) -> None:
        if self.gain > _NEAR_NATS:
            self.secants = []
        elif step @ change > -0.02 * (step @ self.gradient):
            self.secants = [*self.secants[1 - _MEMORY :], (step, change)]

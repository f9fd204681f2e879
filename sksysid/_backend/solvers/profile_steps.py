"""Damped scoring steps on the parameters alone, with the posterior kept at its best."""

from functools import partial

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from sksysid._backend.core.curvature import Curvature
from sksysid._backend.core.progress import Report
from sksysid._backend.criteria.profiled import ProfiledBound, Settled
from sksysid._backend.criteria.sensitivity import Sensitivity, sensitivity
from sksysid._backend.solvers.coordinates import bend, logarithms
from sksysid._backend.solvers.corners import Corners
from sksysid._backend.solvers.newton import LARGEST_LOG_STEP, has_settled
from sksysid._backend.solvers.verdict import (
    NOT_FINITE,
    OUT_OF_ITERATIONS,
    Minimum,
    damping_scale,
    verdict,
)

_LEAST_DAMPING, _FIRST_DAMPING, _MOST_DAMPING = 1e-12, 1e-3, 1e8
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
) -> tuple[Minimum, Settled]:
    """Minimise until steps lower the loss per sample by less than ``tol``."""
    search = _Search(objective, tol * objective.n_samples, held)
    point = objective.settle(start, _SETTLING_SHARE)
    history, reason = [point.loss], OUT_OF_ITERATIONS.format(max_iter)
    for _ in range(max_iter):
        previous, point = point, search.improve(point)
        history.append(min(point.loss, history[-1]))
        report(-point.loss / objective.n_samples)
        if point is previous or has_settled(history, search.negligible):
            reason = search.verdict(tol)
            break
    return Minimum(point.theta, history, reason), point


class _Search:
    def __init__(
        self, objective: ProfiledBound, negligible: float, held: np.ndarray | None
    ) -> None:
        self.objective, self.negligible = objective, negligible
        everything = np.arange(objective.layout.size)
        self.free = np.setdiff1d(everything, [] if held is None else held)
        # How fast each variable changes a logarithm, which must take short steps.
        self.rates = np.zeros(len(self.free))
        self.damping, self.gain, self.blocked = _FIRST_DAMPING, np.inf, False
        self.secants: list[tuple[np.ndarray, np.ndarray]] = []
        self.curvature, self.gradient = np.full((1, 1), np.nan), np.zeros(1)
        self.corners, self.here = Corners(), (np.empty(0), np.inf)

    def verdict(self, tol: float) -> str:
        if not np.isfinite(self.curvature).all():
            return NOT_FINITE
        state = Curvature(self.curvature), self.gradient, self.objective.n_samples
        blend = partial(self.corners.blend, *self.here)
        return verdict(*state, tol, self.blocked, blend)

    def _expand(self, point: Settled) -> Sensitivity | None:
        """Take the gradient and curvature at a point; None if they are not finite."""
        layout, free = self.objective.layout, self.free
        self.curvature = np.full_like(self.curvature, np.nan)
        try:
            slopes = sensitivity(self.objective, point)
            gradient = slopes.gradient(point)
            bent = slopes.curvature + bend(layout, point.theta, gradient)
        except np.linalg.LinAlgError:
            return None
        bent += np.diag(np.abs(gradient) * slopes.noise_rates * ~layout.bounded)
        if not (np.isfinite(bent).all() and point.loss < np.inf):
            return None
        self.curvature, self.gradient = bent[np.ix_(free, free)], gradient[free]
        self.rates = np.maximum(logarithms(layout), slopes.noise_rates)[free]
        self.here = point.theta[free], point.loss
        return slopes

    def improve(self, point: Settled) -> Settled:
        """A better point, or the same one if there is none."""
        objective, self.blocked = self.objective, False
        if (slopes := self._expand(point)) is None:
            return point
        while self.damping < _MOST_DAMPING:
            step, promise = self._step()
            if promise < 1e-2 * self.negligible:
                settled = objective.settle(point, 1e-2 * self.negligible)
                return settled if settled.loss < point.loss - self.negligible else point
            if promise < np.inf:
                trial = self._try(point, slopes, step, promise)
                self.gain = point.loss - trial.loss
                self.blocked |= trial.loss == np.inf
                beyond = slopes.gradient(trial)[self.free]
                refused_at = self.damping * (self.gain <= 0)
                self.corners.note(
                    trial.theta[self.free], trial.loss, beyond, refused_at
                )
                if self.gain > 0:
                    self._remember(step, beyond - self.gradient)
                    share = self.gain / promise
                    self.damping *= 0.1 if share > 0.6 else 1 if share > 0.2 else 3
                    self.damping = max(self.damping, _LEAST_DAMPING)
                    return trial
                self.secants, self.gain = [], promise
                self._shorten(step)
            else:
                self.damping *= 2
        return point

    def _shorten(self, step: np.ndarray) -> None:
        """Damp enough to halve the slope along the step, unless a corner refused it."""
        slope = -self.gradient @ step
        while self.damping < _MOST_DAMPING:
            self.damping *= 2
            shorter, promise = self._step()
            enough = self.corners or -self.gradient @ shorter < 0.4 * slope
            if promise < np.inf and enough:
                break

    def _step(self) -> tuple[np.ndarray, float]:
        """The damped step and its promise; infinite if it needs more damping."""
        matrix, gradient = self.curvature.copy(), self.gradient
        if not len(gradient):
            return gradient, 0.0
        # What acts only through the posterior's spread has no curvature at its mean.
        matrix += np.diag(np.where(np.diag(matrix) == 0, gradient**2 / 2, 0.0))
        scale = damping_scale(Curvature(matrix), gradient, self.objective.n_samples)
        # A variance that no longer matters stops shrinking, and so can come back.
        idle = self.rates**2 * 1e-3 * np.clip(self.gain, self.negligible, 100.0)
        matrix += np.diag(idle + _LEAST_DAMPING * scale)
        for move, change in self.secants:
            image = matrix @ move
            matrix += np.outer(change, change) / (move @ change)
            matrix -= np.outer(image, image) / (move @ image)
        shift = self.damping * (scale + self.rates**2)
        try:
            solve = partial(cho_solve, cho_factor(matrix + np.diag(shift)))
            gradient, approach = self.corners.blend(*self.here, gradient, solve)
            step = -solve(gradient)
        except (np.linalg.LinAlgError, ValueError):
            return gradient, np.inf
        if np.any(np.abs(step * self.rates) > LARGEST_LOG_STEP):
            return step, np.inf
        return step, approach + (step @ (shift * step) - gradient @ step) / 2

    def _try(
        self, point: Settled, slopes: Sensitivity, step: np.ndarray, promise: float
    ) -> Settled:
        move = np.zeros(len(point.theta))
        move[self.free] = step
        trial = self.objective.evaluate(
            point.theta + move, slopes.means_after(point, move), point.chain
        )
        return self.objective.settle(trial, _SETTLING_SHARE * promise, point.loss)

    def _remember(self, step: np.ndarray, change: np.ndarray) -> None:
        if self.gain > _NEAR_NATS:
            self.secants = []
        elif step @ change > -0.02 * (step @ self.gradient):
            self.secants = [*self.secants[1 - _MEMORY :], (step, change)]

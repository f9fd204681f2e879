"""Damped scoring steps on the parameters alone, with the posterior kept at its best."""

from functools import partial

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from sksysid._backend.core.curvature import Curvature
from sksysid._backend.core.layout import Layout
from sksysid._backend.core.progress import Report
from sksysid._backend.objectives.profiled import ProfiledBound, Settled
from sksysid._backend.objectives.sensitivity import Sensitivity, sensitivity
from sksysid._backend.solvers.corners import Corners
from sksysid._backend.solvers.newton import has_settled
from sksysid._backend.solvers.verdict import (
    NOT_FINITE,
    OUT_OF_ITERATIONS,
    Minimum,
    damping_scale,
    verdict,
)

_LEAST_DAMPING, _FIRST_DAMPING, _MOST_DAMPING = 1e-12, 1e-3, 1e8
_LARGEST_LOG_STEP = 1.5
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
        self.objective, self.negligible, layout = (
            objective,
            negligible,
            objective.layout,
        )
        self.free = np.setdiff1d(np.arange(layout.size), [] if held is None else held)
        self.rates = np.zeros(
            len(self.free)
        )  # 1 for a logarithm, which takes short steps
        self.damping, self.gain, self.blocked = _FIRST_DAMPING, np.inf, False
        self.secants: list[tuple[np.ndarray, np.ndarray]] = []
        self.curvature, self.gradient = np.full((1, 1), np.nan), np.zeros(1)
        self.corners, self.here = Corners(), (np.empty(0), np.inf)

    def verdict(self, tol: float) -> str:
        if not np.isfinite(self.curvature).all():
            return NOT_FINITE
        state = Curvature(self.curvature), self.gradient, self.objective.n_samples
        return verdict(
            *state, tol, self.blocked, partial(self.corners.blend, *self.here)
        )

    def improve(self, point: Settled) -> Settled:
        """A better point, or the same one if there is none."""
        objective, self.blocked = self.objective, False
        try:
            slopes = sensitivity(objective, point)
            gradient = slopes.gradient(point)
            bent = slopes.curvature + bend(objective.layout, point.theta, gradient)
            bent += np.diag(
                np.abs(gradient) * slopes.noise_rates * ~objective.layout.bounded
            )
        except np.linalg.LinAlgError:
            self.curvature = np.full_like(self.curvature, np.nan)
            return point
        self.curvature = bent[np.ix_(self.free, self.free)]
        self.gradient = gradient[self.free]
        self.rates = np.maximum(_logarithms(objective.layout), slopes.noise_rates)[
            self.free
        ]
        self.here = point.theta[self.free], point.loss
        if not (np.isfinite(bent).all() and point.loss < np.inf):
            self.curvature = np.full_like(self.curvature, np.nan)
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
        if np.any(np.abs(step * self.rates) > _LARGEST_LOG_STEP):
            return step, np.inf
        return step, approach + (step @ (shift * step) - gradient @ step) / 2

    def _try(
        self, point: Settled, slopes: Sensitivity, step: np.ndarray, promise: float
    ) -> Settled:
        move = np.zeros(len(point.theta))
        move[self.free] = step
        trial = self.objective.evaluate(
            point.theta + move, point.mean + slopes.follow @ move, point.chain
        )
        return self.objective.settle(trial, _SETTLING_SHARE * promise, point.loss)

    def _remember(self, step: np.ndarray, change: np.ndarray) -> None:
        if self.gain > _NEAR_NATS:
            self.secants = []
        elif step @ change > -0.02 * (step @ self.gradient):
            self.secants = [*self.secants[1 - _MEMORY :], (step, change)]


def _logarithms(layout: Layout) -> np.ndarray:
    """Which variables are logarithms, and so take short steps."""
    places = [
        np.diag(np.atleast_2d(layout.places(key)))
        for key in ("log_chol_Q", "log_chol_R", "log_dof")
    ]
    return layout.bounded | np.isin(np.arange(layout.size), np.concatenate(places))


def bend(layout: Layout, theta: np.ndarray, gradient: np.ndarray) -> np.ndarray:
    """The curvature of the coordinates, the only one at a bound or a singular noise."""
    total = np.diag(
        np.abs(gradient)
        * (_logarithms(layout) & (layout.bounded | ~_in_factor(layout)))
    )
    p = layout.unpack(theta, np)
    for key in {"log_chol_Q", "log_chol_R"} & {*p}:
        places, eye = layout.places(key), np.eye(len(p[key]))
        stretch = np.exp(p[key] * eye)  # of each entry of the factor, by its variable
        chol = np.tril(p[key], -1) + eye * stretch
        white = np.tril(chol.T @ (np.where(places >= 0, gradient[places], 0) / stretch))
        values, vectors = np.linalg.eigh(white)
        half = np.linalg.solve(chol.T, vectors * np.sqrt(np.abs(values)))
        for column, scale in zip(places.T, stretch.T):
            rows = (scale[:, None] * half)[column >= 0]
            total[np.ix_(column[column >= 0], column[column >= 0])] += rows @ rows.T
    return total


def _in_factor(layout: Layout) -> np.ndarray:
    return layout.is_noise & (
        np.arange(layout.size) != layout.places("log_dof").max(initial=-1)
    )

"""The optimiser of linear models: damped scoring steps, refined by L-BFGS."""

from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from sksysid._backend.core.contracts import Record
from sksysid._backend.core.progress import Report, silent
from sksysid._backend.core.system import LinearSystem
from sksysid._backend.linear.basis import standardise, with_output_noise
from sksysid._backend.linear.chart import Chart, Structure, predictor_of
from sksysid._backend.linear.costs import Cost, instability
from sksysid._backend.linear.information import information
from sksysid._backend.linear.likelihood import run_records
from sksysid._backend.linear.predictor import Gradient

_BARRIER_NATS = 1e-2
_LEAST_DAMPING, _MOST_DAMPING = 1e-13, 1e8
_LONGEST_STAGE = 60
_COSTLY_CHART = 800  # coordinates past which a new preconditioner outweighs many steps


@dataclass
class Descent:
    """The best model so far. Costs are per sample."""

    system: LinearSystem
    cost: float = np.inf
    converged: bool = False
    history: list[float] = field(default_factory=list)


class _Point(NamedTuple):
    step: np.ndarray
    value: float  # with the stability barrier
    slope: np.ndarray
    cost: float  # without it
    gradient: Gradient


class _Stage:
    """Steps in one chart, with one basis, prior and preconditioner."""

    def __init__(
        self,
        cost: Cost,
        system: LinearSystem,
        structure: Structure,
        excerpt: list[Record],
        free: np.ndarray | None,
    ) -> None:
        """Without the mask of ``free`` entries, the basis and the prior start anew."""
        if free is None:
            system = standardise(system, structure, excerpt)
        if structure.noise == "output":
            system = with_output_noise(system, excerpt)
        self._cost, self._stable = cost, structure.stable
        self.chart = Chart(system, structure, free)
        point = self._evaluate(np.zeros(self.chart.size))
        if point is None:
            raise np.linalg.LinAlgError("the cost is not finite")
        self.point = point
        self._excerpt = excerpt
        self._pairs: list[tuple[np.ndarray, np.ndarray]] = []

    def _evaluate(self, step: np.ndarray) -> _Point | None:
        system, n_samples = self.chart.at(step), self._cost.n_samples
        try:
            barrier, by_A = instability(system.A) if self._stable else (0.0, 0.0)
            cost, gradient = self._cost.function(system)
        except np.linalg.LinAlgError:
            return None
        gradient.matrix[: len(system.A), : len(system.A)] += _BARRIER_NATS * by_A
        gradient = Gradient(*(part / n_samples for part in gradient))
        slope = self.chart.pull(gradient, step)
        if not np.isfinite(cost + slope.sum()):
            return None
        value = (cost + _BARRIER_NATS * barrier) / n_samples
        return _Point(step, value, slope, cost / n_samples, gradient)

    def _curvature(self) -> np.ndarray:
        chart, system = self.chart, self.chart.origin
        predictor = predictor_of(system, chart.noise)
        factor = np.linalg.cholesky(system.initial_cov)
        runs = run_records(predictor, self._excerpt, system.initial_mean, factor)
        curvature = information(chart, predictor, runs, factor)
        chart.add_bend(curvature, self.point.gradient, 1 / self._cost.n_samples)
        if self._stable:
            by_matrix, n_states = np.zeros(chart.free.shape), len(system.A)
            by_matrix[:n_states, :n_states] = instability(system.A)[1]
            normal = by_matrix[chart.free]
            weight = _BARRIER_NATS / self._cost.n_samples
            curvature[: len(normal), : len(normal)] += weight * np.outer(normal, normal)
        return curvature

    def damped_step(self, damping: float, tol: float) -> float:
        """Take a Levenberg-Marquardt step if one helps; return the damping used."""
        curvature = self._curvature()
        diagonal = np.diag(curvature).copy()
        while damping < _MOST_DAMPING:
            np.fill_diagonal(curvature, diagonal + damping * (diagonal + 1e-2))
            try:
                self._factor = cho_factor(curvature, check_finite=False)
            except np.linalg.LinAlgError:
                damping *= 10
                continue
            direction = self._direction()
            if -direction @ self.point.slope < tol or self._advance(direction):
                return damping
            damping *= 10
        return _MOST_DAMPING

    def _secant_step(self, tol: float) -> bool:
        """Take an L-BFGS step, unless it would gain next to nothing."""
        direction = self._direction()
        promise = -direction @ self.point.slope
        lengths = [length for length in 0.25 ** np.arange(8) if length * promise > tol]
        return any(self._advance(length * direction) for length in lengths)

    def _direction(self) -> np.ndarray:
        direction, weights = -self.point.slope, []
        for step, change in reversed(self._pairs):
            weights.append(step @ direction)
            direction = direction - weights[-1] * change
        direction = cho_solve(self._factor, direction, check_finite=False)
        for (step, change), weight in zip(self._pairs, reversed(weights)):
            direction += (weight - change @ direction) * step
        return direction

    def _advance(self, move: np.ndarray) -> bool:
        old, new = self.point, self._evaluate(self.point.step + move)
        if new is None or not new.value < old.value + 1e-2 * min(move @ old.slope, 0):
            return False
        change = new.slope - old.slope
        if (bend := move @ change) > -1e-3 * (move @ old.slope):
            self._pairs.append((move / np.sqrt(bend), change / np.sqrt(bend)))
        self.point = new
        return True

    def secant_steps(self, tol: float, most: int, record: Report) -> bool:
        """Take up to ``most`` steps; tell whether they ran out of things to gain."""
        for _ in range(most):
            if not self._secant_step(tol):
                return True
            record(self.point.cost)
        return False

    def revived_noise(self, tol: float) -> LinearSystem | None:
        """A better model with more noise, where a square root is stuck at zero."""
        if self.chart.noise != "independent":
            return None
        system, n_samples = self.chart.at(self.point.step), self._cost.n_samples
        for name, by_cov in zip("QR", self.point.gradient[1:]):
            slopes, axes = np.linalg.eigh(by_cov + by_cov.T)
            cov, rise = getattr(system, name), np.outer(axes[:, 0], axes[:, 0])
            for gain in (1e4 * tol, 1e2 * tol) if slopes[0] < 0 else ():
                amount = -2 * gain / slopes[0]
                if not np.vdot(cov, rise) < amount < np.trace(cov):
                    continue
                trial = system._replace(**{name: cov + amount * rise})
                try:
                    value = self._cost.function(trial)[0] / n_samples
                except np.linalg.LinAlgError:
                    continue
                if value < self.point.cost - gain / 3:
                    return trial
        return None


def descend(
    cost: Cost,
    system: LinearSystem,
    structure: Structure,
    excerpt: list[Record],
    tol: float,
    max_iter: int,
    report: Report = silent,
) -> Descent:
    """Minimise a cost. It has converged once steps gain less than ``tol`` each.

    The basis, and with it the prior, is renewed whenever the model has improved by
    some nats. If that undoes the gain, the steps were only working on the prior,
    and the next renewal has to wait longer.
    """
    result, damping, n_stalls = Descent(system), 1e-8, 0
    free, gain, patience = None, 0.0, max(1 / cost.n_samples, 1e-3)

    def record(value: Any) -> None:
        result.history.append(value)
        report(-value)

    with suppress(np.linalg.LinAlgError), np.errstate(all="ignore"):
        for count in range(max_iter):
            stage = _Stage(cost, system, structure, excerpt, free)
            before, n_before = stage.point, len(result.history)
            if before.cost > result.cost + 1:
                break  # no basis costs that much, unless rounding has taken over
            setback = before.cost - result.cost
            if free is None:
                if setback > gain / 2:
                    patience = 4 * gain
                free, gain, setback = stage.chart.free, 0.0, 0.0
            result.system, result.cost = stage.chart.origin, before.cost

            damping = stage.damped_step(damping, tol)
            record(stage.point.cost)
            most = _LONGEST_STAGE
            if stage.chart.size < _COSTLY_CHART:
                most = min(2 + count**2, most)
            most = min(most, max_iter - len(result.history))
            settled = damping >= _MOST_DAMPING or stage.secant_steps(tol, most, record)
            result.system = system = stage.chart.at(stage.point.step)
            result.cost = stage.point.cost
            progress = before.value - stage.point.value - max(setback, 0)

            gain += progress
            stalled = progress <= tol * (len(result.history) - n_before)
            n_stalls = n_stalls + 1 if stalled else 0
            if len(result.history) >= max_iter and not stalled:
                break
            if gain > patience:
                free = None
            elif n_stalls > 1 or (settled and damping < 2e-8):
                revived = stage.revived_noise(tol)
                if revived is None:
                    result.converged = True
                    break
                system, n_stalls = revived, 0
            if len(result.history) >= max_iter:
                break
            damping = max(min(damping, 1.0) / 30, _LEAST_DAMPING)
    return result

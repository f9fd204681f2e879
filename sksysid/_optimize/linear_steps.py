"""The optimiser of linear models: damped scoring steps, refined by L-BFGS."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from sksysid._core.priors import PRIOR_NATS, STABILITY
from sksysid._core.progress import Report, silent
from sksysid._core.system import LinearSystem
from sksysid._filters.steady_predictor import Gradient
from sksysid._objectives.linear.batches import Batch
from sksysid._objectives.linear.conversion import (
    converted,
    standardise,
    with_output_noise,
)
from sksysid._objectives.linear.coordinates import (
    LocalCoordinates,
    Noise,
    Structure,
    predictor_of,
)
from sksysid._objectives.linear.costs import Cost, instability, prior_cost
from sksysid._objectives.linear.information import information
from sksysid._objectives.linear.likelihood import (
    run_batches,
    total,
    with_conditional_means,
)
from sksysid._optimize.damped import (
    OUT_OF_ITERATIONS,
    DampedLoop,
    DampedStep,
    Damping,
    Solve,
    Tolerances,
)
from sksysid._optimize.solution import Solution

_BROKE_DOWN = (
    "The linear algebra broke down ({}), so the model is the last sound one. This "
    "comes of spare states, or of outputs with almost no noise. Lower n_states."
)
_LEAST_DAMPING, _HOPELESS_DAMPING = 1e-13, 1e8
_LONGEST_STAGE = 60
_STEP_LENGTHS = (1.0, 0.3, 0.05)  # tried before more damping, which also turns the step
_CRAWL_STEPS, _CRAWL_NATS = 20, 0.05
# Coordinates past which a new preconditioner outweighs many steps.
_MANY_COORDINATES = 800


class _Point(NamedTuple):
    step: np.ndarray
    loss: float  # with the barriers
    slope: np.ndarray
    cost: float  # without them
    gradient: Gradient


class _Stage:
    """Steps in one set of coordinates, with one basis, prior and preconditioner."""

    def __init__(
        self,
        cost: Cost,
        system: LinearSystem,
        structure: Structure,
        excerpt: list[Batch],
        free: np.ndarray | None,
    ) -> None:
        """Without the mask of ``free`` entries, the basis and the prior start anew."""
        if free is None:
            system = standardise(system, structure, excerpt)
            if structure.noise == "output":
                system = with_output_noise(system, excerpt)
        self._cost, self._structure = cost, structure
        self.coordinates = LocalCoordinates(system, structure, free)
        point = self._evaluate(np.zeros(self.coordinates.size))
        if point is None:
            raise np.linalg.LinAlgError("the cost is not finite")
        self.point = point
        self._excerpt = excerpt
        self._pairs: list[tuple[np.ndarray, np.ndarray]] = []

    def _evaluate(self, step: np.ndarray, ceiling: float = np.inf) -> _Point | None:
        system, n_samples = self.coordinates.at(step), self._cost.n_samples
        try:
            terms = (
                [prior_cost(system, self._structure)] if self._structure.priors else []
            )
            barrier = sum(value for value, _ in terms)
            terms.append(self._cost(system, ceiling * n_samples - barrier))
        except np.linalg.LinAlgError:
            return None
        value, gradient = total(terms)
        if not value < ceiling * n_samples:
            return None
        gradient = Gradient(*(part / n_samples for part in gradient))
        slope = self.coordinates.pull(gradient, step)
        if not np.isfinite(value + slope.sum()):
            return None
        return _Point(
            step, value / n_samples, slope, terms[-1][0] / n_samples, gradient
        )

    def _curvature(self) -> np.ndarray:
        coordinates, system = self.coordinates, self.coordinates.origin
        predictor = predictor_of(system, coordinates.noise)
        # Another model's stand-ins would give this one errors that the data do not.
        excerpt = [with_conditional_means(predictor, b, system) for b in self._excerpt]
        runs = run_batches(predictor, excerpt, system)
        curvature = information(coordinates, predictor, runs)
        coordinates.add_second_order(
            curvature, self.point.gradient, 1 / self._cost.n_samples
        )
        if STABILITY in self._structure.priors:
            by_matrix, n_states = np.zeros(coordinates.free.shape), len(system.A)
            by_matrix[:n_states, :n_states] = instability(system.A)[1]
            normal = by_matrix[coordinates.free]
            weight = PRIOR_NATS[STABILITY] / self._cost.n_samples
            curvature[: len(normal), : len(normal)] += weight * np.outer(normal, normal)
        return curvature

    def linearize(self, point: _Point) -> Solve[_Point]:
        """Each solve leaves its factor to precondition the L-BFGS steps."""
        curvature = self._curvature()
        diagonal = np.diag(curvature).copy()

        def retract(direction: np.ndarray) -> _Point | None:
            moved = any(self._advance(length * direction) for length in _STEP_LENGTHS)
            return self.point if moved else None

        def solve(damping: float) -> DampedStep[_Point]:
            np.fill_diagonal(curvature, diagonal + damping * (diagonal + 1e-2))
            self._factor = cho_factor(curvature, check_finite=False)
            direction = self._direction()
            return DampedStep(-direction @ point.slope / 2, partial(retract, direction))

        return solve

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
        old = self.point
        new = self._evaluate(
            old.step + move, old.loss + 1e-2 * min(move @ old.slope, 0)
        )
        if new is None:
            return False
        change = new.slope - old.slope
        if (along := move @ change) > -1e-3 * (move @ old.slope):
            self._pairs.append((move / np.sqrt(along), change / np.sqrt(along)))
        self.point = new
        return True

    def secant_steps(self, tol: float, most: int, record: Report) -> bool:
        """Take up to ``most`` steps; tell whether they ran out of things to gain."""
        for _ in range(most):
            if not self._secant_step(tol):
                return True
            record(self.point.loss)
        return False

    def revived_noise(self, tol: float) -> LinearSystem | None:
        """A better model with more noise, where a square root is stuck at zero."""
        if self.coordinates.noise != "independent":
            return None
        system, n_samples = self.coordinates.at(self.point.step), self._cost.n_samples
        for name, by_cov in zip("QR", self.point.gradient[1:]):
            slopes, axes = np.linalg.eigh(by_cov + by_cov.T)
            cov, rise = getattr(system, name), np.outer(axes[:, 0], axes[:, 0])
            for gain in (1e4 * tol, 1e2 * tol) if slopes[0] < 0 else ():
                amount = -2 * gain / slopes[0]
                if not np.vdot(cov, rise) < amount < np.trace(cov):
                    continue
                trial = system._replace(**{name: cov + amount * rise})
                try:
                    value = self._cost.function(trial)[0]
                    value += prior_cost(trial, self._structure)[0]
                except np.linalg.LinAlgError:
                    continue
                if value / n_samples < self.point.loss - gain / 3:
                    return trial
        return None


def widened(tol: float, n_states: int, n_outputs: int, noise: Noise) -> float:
    """``tol``, widened by the entries of Q that the likelihood leaves open.

    Those matter only at a record's ends. Chasing that takes hundreds of steps, and
    changes no prediction.
    """
    hidden = max(n_states - n_outputs, 0)
    n_open = hidden * (hidden + 1) // 2 if noise == "independent" else 0
    return tol * min(1 + 2 * n_open**2, 1000)


@np.errstate(all="ignore")
def descend(
    cost: Cost,
    system: LinearSystem,
    structure: Structure,
    excerpt: list[Batch],
    tol: float,
    max_iter: int,
    report: Report = silent,
) -> Solution:
    """Minimise a cost. It has converged once steps gain less than ``tol`` each.

    The basis, and with it the prior, is renewed whenever the model has improved by
    some nats. If that undoes the gain, the steps were only working on the prior,
    and the next renewal has to wait longer.
    """
    history: list[float] = []
    best = system
    value = np.inf
    plain = np.inf
    reason = OUT_OF_ITERATIONS.format(max_iter)
    free, gain, patience = None, 0.0, max(1 / cost.n_samples, 1e-3)
    damping, n_stalls, crawl = 1e-8, 0, min(1e3 * tol, _CRAWL_NATS / cost.n_samples)
    tolerances = Tolerances(tol / 2, tol, nat=1 / cost.n_samples)

    def record(value: Any) -> None:
        history.append(-value)
        report(-value)

    try:
        system = converted(system, structure, cost.n_samples)
        for count in range(max_iter):
            stage = _Stage(cost, system, structure, excerpt, free)
            before, history = stage.point, history or [-stage.point.loss]
            setback, n_before = before.loss - value, len(history)
            if setback > 1:  # no basis costs that much
                raise np.linalg.LinAlgError("rounding errors took over")
            if free is None:
                if setback > gain / 2:
                    patience = 4 * gain
                free, gain, setback = stage.coordinates.free, 0.0, 0.0
            best, value, plain = stage.coordinates.origin, before.loss, before.cost

            loop = DampedLoop(stage.linearize, Damping(damping, 100, 1), tolerances)
            loop.step(stage.point)
            is_hopeless = (damping := loop.damping) >= _HOPELESS_DAMPING
            record(stage.point.loss)
            most = _LONGEST_STAGE
            if stage.coordinates.size < _MANY_COORDINATES:
                most = min(2 + count**2, most)
            most = min(most, max_iter + 1 - len(history))
            settled = is_hopeless or stage.secant_steps(tol, most, record)
            best = system = stage.coordinates.at(stage.point.step)
            value, plain = stage.point.loss, stage.point.cost
            progress = before.loss - value - max(setback, 0)

            gain += progress
            stalled = progress <= tol * (len(history) - n_before)
            n_stalls = n_stalls + 1 if stalled else 0
            if len(history) > max_iter and not stalled:
                break
            crawling = (
                len(history) > _CRAWL_STEPS
                and history[-1] - history[-1 - _CRAWL_STEPS] < crawl
            )
            if crawling:
                reason = ""
                break
            if gain > patience:
                free = None
            elif n_stalls > 1 or (settled and damping < 2e-8):
                revived = stage.revived_noise(tol)
                if revived is None:
                    reason = loop.verdict() if is_hopeless else ""
                    break
                system, n_stalls = revived, 0
            if len(history) > max_iter:
                break
            damping = max(min(damping, 1.0) / 30, _LEAST_DAMPING)
    except np.linalg.LinAlgError as error:
        reason = _BROKE_DOWN.format(error)
    return Solution(
        system=best,
        objective=-plain,
        history=history or [-np.inf],
        n_samples=cost.n_samples,
        stop_reason=reason,
    )

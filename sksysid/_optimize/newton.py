"""The two minimisers of any objective: Newton's method, and SciPy's trust region."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import optimize

from sksysid._core.curvature import Objective, Solver
from sksysid._core.options import Options
from sksysid._core.progress import Report, progress, silent
from sksysid._optimize.corners import Corners
from sksysid._optimize.damped import (
    LARGEST_LOG_STEP,
    NOT_FINITE,
    OUT_OF_ITERATIONS,
    DampedLoop,
    DampedStep,
    Damping,
    Minimum,
    Solve,
    Tolerances,
    verdict,
)

MAX_NEWTON_STEPS, _MAX_TRUST_STEPS = 300, 5000
# A Hessian costs far more than a factorisation or a gradient, so it serves many trials.
_DAMPING = Damping(first=1e-3, rise=4, fall=2, explores=True)
_THRIFTY = Damping(first=1e-3, rise=4, fall=3, trusted=0.5)
_GOOD_SHARE = 0.75  # of the promised gain, below which a step is corrected
_CORRECTIONS = 2
_TRUST_PATIENCE = 10  # successive accepted steps of negligible gain that end the search

# Maps a vector to one that may well be better, or to None.
Proposal = Callable[[np.ndarray], np.ndarray | None]


class Hints(NamedTuple):
    """What a minimiser may make use of."""

    proposal: Proposal | None = None  # another point to try after each step
    abandon: Callable[[np.ndarray], bool] | None = None  # a reason to stop early
    thrifty: bool = False  # whether each trial costs as much as a large Hessian


# From an objective, a start, the options, the variables to hold and hints.
Minimiser = Callable[[Objective, np.ndarray, Options, Any, Hints], Minimum[np.ndarray]]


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
    thrifty: bool = False,
) -> Minimum[np.ndarray]:
    """Minimise until steps lower the loss per sample by less than ``tol``.

    ``held`` lists dense variables that keep their values. Bounded parameters take
    short steps, since a long one would strand them where the loss is flat.
    ``proposal`` gets a chance to repair steps that fall short of their promise.
    The search ends at an iterate that ``abandon`` holds for.
    """
    steps = _Newton(objective, held, proposal, 0 if thrifty else _CORRECTIONS)
    schedule, negligible = _THRIFTY if thrifty else _DAMPING, tol * objective.n_samples
    tolerances = Tolerances(1e-3 * negligible, negligible)
    end, history, reason = DampedLoop(steps.linearize, schedule, tolerances).run(
        steps.evaluate(start),
        max_iter,
        lambda loss: report(-loss / objective.n_samples),
        lambda point: bool(abandon and abandon(point.vector)),
    )
    return Minimum(end.vector, history, reason)


def damping_scale(
    diagonal: np.ndarray, gradient: np.ndarray, n_samples: int
) -> np.ndarray:
    """Return what damping multiplies: the Hessian's diagonal, which has its units."""
    scale = np.maximum(np.abs(diagonal), 1e-3 * gradient**2 / n_samples)
    return np.where(scale == 0, 1.0, scale)


@dataclass
class _Newton:
    """The steps of Newton's method, for the damped loop."""

    objective: Objective
    held: np.ndarray | None
    proposal: Proposal | None = None
    n_corrections: int = _CORRECTIONS

    def __post_init__(self) -> None:
        self.places = np.empty(0, int) if self.held is None else self.held
        self.logarithms = np.flatnonzero(self.objective.layout.bounded)
        self.rest = self.next_rest = 0  # chances that a failing proposal sits out
        self.corners = Corners()

    def evaluate(self, vector: np.ndarray) -> _Point:
        loss, gradient = self.objective.value_and_gradient(vector)
        gradient[self.places] = 0.0
        finite = np.isfinite(loss) and np.isfinite(gradient).all()
        return _Point(vector, loss if finite else np.inf, gradient)

    def linearize(self, point: _Point) -> Solve[_Point] | None:
        curvature, n_samples = (
            self.objective.curvature(point.vector),
            self.objective.n_samples,
        )
        curvature.isolate(self.places)
        if not curvature.is_finite():
            return None
        scale = damping_scale(curvature.diagonal(), point.gradient, n_samples)

        def solve(damping: float) -> DampedStep[_Point] | None:
            if (divide := curvature.factor(shift := damping * scale)) is None:
                return None
            gradient, approach = self.corners.blend(*point, divide)
            step = -divide(gradient)
            slope, restraint = -gradient @ step, step @ (shift * step)
            promise = approach + (slope + restraint) / 2
            retract = partial(
                self._retract, point, step, promise, damping, shift, divide
            )
            return DampedStep(promise, retract, restraint <= 0.01 * slope)

        return solve

    def _retract(
        self,
        point: _Point,
        straight: np.ndarray,
        promise: float,
        damping: float,
        shift: np.ndarray,
        divide: Solver,
    ) -> _Point | None:
        if np.any(np.abs(straight[self.logarithms]) > LARGEST_LOG_STEP):
            return None
        good, step = point.loss - _GOOD_SHARE * promise, straight
        trial = self.evaluate(point.vector + step)
        self.corners.note(*trial, refused_at=damping if trial.loss > point.loss else 0)
        # Small process noise makes the valleys narrow and curved. Further steps with
        # the same factors bring a straight step back to the valley's floor.
        for _ in range(self.n_corrections):
            if not good < trial.loss < np.inf:
                break
            step = step - divide(trial.gradient + shift * step)
            if np.any(np.abs(step[self.logarithms]) > 2 * LARGEST_LOG_STEP):
                break
            corrected = self.evaluate(point.vector + step)
            if corrected.loss >= trial.loss:
                break
            trial = corrected
        if trial.loss <= good:
            return trial
        return self._repair(trial, point.vector + straight)

    def _repair(self, trial: _Point, vector: np.ndarray) -> _Point:
        """Return the better of a poor trial and the proposal for its vector."""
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


def minimize_trust_constr(
    objective: Objective,
    start: np.ndarray,
    max_iter: int,
    tol: float,
    report: Report = silent,
    held: np.ndarray | None = None,
) -> Minimum[np.ndarray]:
    """Minimise until steps lower the loss per sample by less than ``tol``."""
    steps, moving, last_wall = _Newton(objective, held), np.ones(len(start)), -np.inf
    moving[steps.places] = 0.0

    def evaluate(vector: np.ndarray) -> tuple[float, np.ndarray]:
        nonlocal last_wall
        if (point := steps.evaluate(vector)).loss < np.inf:
            return point.loss, point.gradient
        last_wall = len(history)
        return np.inf, np.zeros(len(vector))

    def product(vector: np.ndarray, direction: np.ndarray) -> np.ndarray:
        result = objective.hessian_product(vector, direction * moving) * moving
        if not np.isfinite(result).all():
            raise FloatingPointError
        return result

    history: list[float] = []
    history.append(evaluate(start)[0])
    best, idle = start, 0

    def record(intermediate_result: Any) -> None:
        nonlocal best, idle
        gain = history[-1] - intermediate_result.fun
        if gain > 0:
            best = intermediate_result.x.copy()
            idle = idle + 1 if gain < tol * objective.n_samples else 0
        history.append(min(history[-1], intermediate_result.fun))
        report(-history[-1] / objective.n_samples)
        if idle == _TRUST_PATIENCE:
            raise StopIteration

    if history[0] == np.inf:
        return Minimum(start, history, NOT_FINITE)
    try:
        result = optimize.minimize(
            evaluate,
            start,
            jac=True,
            hessp=product,
            method="trust-constr",
            callback=record,
            options={"maxiter": max_iter},
        )
    except FloatingPointError:
        return Minimum(best, history, NOT_FINITE)
    if result.status == 0:
        return Minimum(best, history, OUT_OF_ITERATIONS.format(max_iter))
    if (solve := steps.linearize(steps.evaluate(best))) is None:
        return Minimum(best, history, NOT_FINITE)
    tolerances = Tolerances(0.0, tol * objective.n_samples)
    is_blocked = len(history) - last_wall <= _TRUST_PATIENCE
    return Minimum(best, history, verdict(solve, tolerances, is_blocked))


def by_newton(
    objective: Objective, start: np.ndarray, options: Options, held: Any, hints: Hints
) -> Minimum[np.ndarray]:
    limits = options.max_iter or MAX_NEWTON_STEPS, options.tol
    with progress(options.verbose, "newton") as report:
        return minimize_newton(
            objective, start, *limits, report, held, **hints._asdict()
        )


def by_trust_constr(
    objective: Objective, start: np.ndarray, options: Options, held: Any, hints: Hints
) -> Minimum[np.ndarray]:
    limits = options.max_iter or _MAX_TRUST_STEPS, options.tol
    with progress(options.verbose, "trust-constr") as report:
        return minimize_trust_constr(objective, start, *limits, report, held)

"""The two minimisers of any objective: Newton's method, and SciPy's trust region."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import optimize

from sksysid._backend.core.contracts import Options
from sksysid._backend.core.curvature import Objective
from sksysid._backend.core.progress import Report, progress, silent
from sksysid._backend.solvers.newton import Proposal, minimize_newton
from sksysid._backend.solvers.verdict import (
    NOT_FINITE,
    OUT_OF_ITERATIONS,
    Minimum,
    verdict,
)

_PATIENCE = 10  # successive accepted steps of negligible gain that end the search

MAX_NEWTON_STEPS, _MAX_TRUST_STEPS = 300, 5000


class Hints(NamedTuple):
    """What a minimiser may make use of."""

    proposal: Proposal | None = None  # another point to try after each step
    abandon: Callable[[np.ndarray], bool] | None = None  # a reason to stop early


# From an objective, a start, the options, the variables to hold and hints.
Minimiser = Callable[[Objective, np.ndarray, Options, Any, Hints], Minimum]


def minimize_trust_constr(
    objective: Objective,
    start: np.ndarray,
    max_iter: int,
    tol: float,
    report: Report = silent,
    held: np.ndarray | None = None,
) -> Minimum:
    """Minimise until steps lower the loss per sample by less than ``tol``."""
    held = np.empty(0, int) if held is None else held
    moving, last_wall = np.ones(len(start)), -np.inf
    moving[held] = 0.0

    def evaluate(vector: np.ndarray) -> tuple[float, np.ndarray]:
        nonlocal last_wall
        loss, gradient = objective.value_and_gradient(vector)
        if np.isfinite(loss) and np.isfinite(gradient).all():
            return loss, gradient * moving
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
        if idle == _PATIENCE:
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
    curvature = objective.curvature(best)
    blocked = len(history) - last_wall <= _PATIENCE
    curvature.isolate(held)
    reason = verdict(curvature, evaluate(best)[1], objective.n_samples, tol, blocked)
    return Minimum(best, history, reason)


def by_newton(
    objective: Objective, start: np.ndarray, options: Options, held: Any, hints: Hints
) -> Minimum:
    limits = options.max_iter or MAX_NEWTON_STEPS, options.tol
    with progress(options.verbose, "newton") as report:
        return minimize_newton(objective, start, *limits, report, held, *hints)


def by_trust_constr(
    objective: Objective, start: np.ndarray, options: Options, held: Any, hints: Hints
) -> Minimum:
    limits = options.max_iter or _MAX_TRUST_STEPS, options.tol
    with progress(options.verbose, "trust-constr") as report:
        return minimize_trust_constr(objective, start, *limits, report, held)

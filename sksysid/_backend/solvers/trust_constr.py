"""SciPy's trust-region method with Hessian-vector products."""

from typing import Any

import numpy as np
from scipy.optimize import minimize

from sksysid._backend.core.progress import Report, silent
from sksysid._backend.solvers.solution import (
    NOT_FINITE,
    OUT_OF_ITERATIONS,
    Minimum,
    Objective,
)

_PATIENCE = 10  # successive accepted steps of negligible gain that end the search


def minimize_trust_constr(
    objective: Objective,
    start: np.ndarray,
    max_iter: int,
    tol: float,
    report: Report = silent,
    held: np.ndarray | None = None,
) -> Minimum:
    """Minimise until steps lower the loss per sample by less than ``tol``."""
    moving = np.ones(len(start))
    if held is not None:
        moving[held] = 0.0

    def evaluate(vector: np.ndarray) -> tuple[float, np.ndarray]:
        loss, gradient = objective.value_and_gradient(vector)
        if np.isfinite(loss) and np.isfinite(gradient).all():
            return loss, gradient * moving
        return np.inf, np.zeros(len(vector))

    def product(vector: np.ndarray, direction: np.ndarray) -> np.ndarray:
        result = objective.hessian_product(vector, direction * moving) * moving
        if not np.isfinite(result).all():
            raise FloatingPointError
        return result

    best, history, idle = start, [evaluate(start)[0]], 0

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
        result = minimize(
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
    reason = OUT_OF_ITERATIONS.format(max_iter) if result.status == 0 else ""
    return Minimum(best, history, reason)

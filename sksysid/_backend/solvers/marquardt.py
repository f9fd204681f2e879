"""The steps of Levenberg and Marquardt on one output's errors, within bounds."""

from typing import NamedTuple

import numpy as np

from sksysid._backend.criteria.output_errors import OutputErrors, OutputPoint
from sksysid._backend.solvers.newton import LARGEST_LOG_STEP, has_settled
from sksysid._backend.solvers.verdict import NOT_FINITE, OUT_OF_ITERATIONS

_FIRST_DAMPING, _LEAST_DAMPING, _MOST_DAMPING = 1e-4, 1e-12, 1e6


class Descent(NamedTuple):
    point: OutputPoint
    history: list[float]  # the loss at the start and after each step
    stop_reason: str = ""  # empty if converged


def descend_output(
    errors: OutputErrors, theta: np.ndarray, max_iter: int, negligible: float
) -> Descent:
    """Minimise until a step promises less than ``negligible`` nats, or steps crawl."""
    point, damping, free = errors.at(theta), _FIRST_DAMPING, errors.free
    history, is_solved = [point.loss], errors.is_solved[free]
    if point.loss == np.inf:
        return Descent(point, history, NOT_FINITE)
    for _ in range(max_iter):
        if is_solved.all() or has_settled(history, negligible):
            break
        try:
            gradient, curvature = errors.slopes(point)
        except np.linalg.LinAlgError:  # at the edge of the stable responses
            break
        if not np.isfinite(curvature).all():
            return Descent(point, history, NOT_FINITE)
        edge = np.where(gradient > 0, errors.lower[free], errors.upper[free])
        moving = (point.theta[free] != edge) & (np.diag(curvature) > 0)
        scale = np.sqrt(np.diag(curvature)[moving])
        unit = curvature[np.ix_(moving, moving)] / scale / scale[:, None]
        # A logarithm near its flat end is held back, so that the others can go on.
        restraint = np.where(errors.is_log[free], np.abs(gradient), 0.0)[moving]
        unit += np.diag(restraint / LARGEST_LOG_STEP / scale**2 + _LEAST_DAMPING)
        damped = np.diag(np.where(is_solved[moving], 0.0, 1.0))
        slopes = gradient[moving] / scale
        while True:
            step = -np.linalg.solve(unit + damping * damped, slopes)
            if -step @ slopes / 2 < negligible or damping > _MOST_DAMPING:
                return Descent(point, history)
            move = np.zeros(len(point.theta))
            move[free[moving]] = step / scale
            longest = np.where(errors.is_log, LARGEST_LOG_STEP, np.inf)
            trial = errors.at(point.theta + np.clip(move, -longest, longest))
            if trial.loss < point.loss:
                break
            damping = max(10 * damping, _FIRST_DAMPING)
        point, damping = trial, damping / 10
        history.append(point.loss)
    else:
        return Descent(point, history, OUT_OF_ITERATIONS.format(max_iter))
    return Descent(point, history)


def roughly(errors: OutputErrors, theta: np.ndarray, max_iter: int = 15) -> OutputPoint:
    """Descend as far as a choice between models needs."""
    return descend_output(errors, theta, max_iter, 0.05).point

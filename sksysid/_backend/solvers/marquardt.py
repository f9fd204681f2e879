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
        places, is_first = free[moving], True
        while True:
            damped_unit = unit + damping * damped
            step = -np.linalg.solve(damped_unit, slopes)
            if -step @ slopes / 2 < negligible or damping > _MOST_DAMPING:
                return Descent(point, history)
            trial = _moved(errors, point, places, step / scale)
            if trial.loss >= point.loss and is_first and errors.cornered is not None:
                # More damping would only creep up to a corner, and stall all else.
                here, is_first = point.theta[places], False
                corner = np.where(step > 0, np.ceil(here), np.floor(here)) - here
                stops = np.isin(places, errors.cornered)
                stops &= np.abs(corner * scale) < np.abs(step)
                if stops.any():
                    step[stops], rest = (corner * scale)[stops], ~stops
                    pull = slopes + damped_unit[:, stops] @ step[stops]
                    step[rest] = -np.linalg.solve(
                        damped_unit[rest][:, rest], pull[rest]
                    )
                    trial = _moved(errors, point, places, step / scale)
                    if trial.loss > point.loss - negligible:
                        trial = point
            if trial.loss < point.loss:
                break
            damping = max(10 * damping, _FIRST_DAMPING)
        point, damping = trial, damping / 10
        history.append(point.loss)
    else:
        return Descent(point, history, OUT_OF_ITERATIONS.format(max_iter))
    return Descent(point, history)


def _moved(
    errors: OutputErrors, point: OutputPoint, places: np.ndarray, move: np.ndarray
) -> OutputPoint:
    theta = point.theta.copy()
    longest = np.where(errors.is_log[places], LARGEST_LOG_STEP, np.inf)
    theta[places] += np.clip(move, -longest, longest)
    return errors.at(theta)


def roughly(errors: OutputErrors, theta: np.ndarray, max_iter: int = 15) -> OutputPoint:
    """Descend as far as a choice between models needs."""
    return descend_output(errors, theta, max_iter, 0.05).point

"""The steps of Levenberg and Marquardt on one output's errors, within bounds."""

from contextlib import suppress
from functools import partial

import numpy as np

from sksysid._objectives.errors.one_output import OutputErrors, OutputPoint
from sksysid._optimize.damped import (
    LARGEST_LOG_STEP,
    DampedLoop,
    DampedStep,
    Damping,
    Minimum,
    Solve,
    Tolerances,
)

_DAMPING, _RIDGE = Damping(first=1e-4, rise=10, fall=10, floor=1e-4), 1e-12
_AT_CORNER = 1e-2  # samples


def descend_output(
    errors: OutputErrors, theta: np.ndarray, max_iter: int, negligible: float
) -> Minimum[OutputPoint]:
    """Minimise until a step promises less than ``negligible`` nats, or steps crawl."""
    linearize = partial(_linearize, errors, negligible)
    loop = DampedLoop(linearize, _DAMPING, Tolerances(negligible, negligible))
    return loop.run(errors.at(theta), max_iter)


def _linearize(
    errors: OutputErrors, negligible: float, point: OutputPoint
) -> Solve[OutputPoint] | None:
    free, is_solved = errors.free, errors.is_solved[errors.free]
    gradient, curvature = np.zeros(len(free)), np.zeros((len(free), len(free)))
    # The edge of the stable responses is a bound too, where differences fail.
    if not is_solved.all():
        with suppress(np.linalg.LinAlgError):
            gradient, curvature = errors.slopes(point)
    if not np.isfinite(curvature).all():
        return None
    edge = np.where(gradient > 0, errors.lower[free], errors.upper[free])
    moving = (point.theta[free] != edge) & (np.diag(curvature) > 0)
    scale = np.sqrt(np.diag(curvature)[moving])
    unit = curvature[np.ix_(moving, moving)] / scale / scale[:, None]
    # A logarithm near its flat end is held back, so that the others can go on.
    restraint = np.where(errors.is_log[free], np.abs(gradient), 0.0)[moving]
    unit += np.diag(restraint / LARGEST_LOG_STEP / scale**2 + _RIDGE)
    slopes, places = gradient[moving] / scale, free[moving]
    here, is_first = point.theta[places], True
    is_delay = np.isin(places, errors.cornered if errors.cornered is not None else [])

    def solved(matrix: np.ndarray, step: np.ndarray, held: np.ndarray) -> np.ndarray:
        """Return the best step that has the ``held`` entries of this one."""
        step, rest = step.copy(), ~held
        pull = slopes + matrix[:, held] @ step[held]
        step[rest] = -np.linalg.solve(matrix[rest][:, rest], pull[rest])
        return step

    def retract(matrix: np.ndarray, step: np.ndarray) -> OutputPoint | None:
        nonlocal is_first
        trial = _moved(errors, point, places, step / scale)
        if trial.loss < point.loss or not is_first:
            return trial
        # More damping would only creep up to a corner, and stall all else.
        corner = (np.where(step > 0, np.ceil(here), np.floor(here)) - here) * scale
        stops, is_first = is_delay & (np.abs(corner) < np.abs(step)), False
        if not stops.any():
            return trial
        trial = _moved(errors, point, places, solved(matrix, corner, stops) / scale)
        return trial if trial.loss <= point.loss - negligible else None

    def solve(damping: float) -> DampedStep[OutputPoint]:
        matrix = unit + np.diag(damping * ~is_solved[moving])
        # A dead time whose steps off a corner have failed is at its optimum there.
        held = is_delay & (np.abs(here - here.round()) < _AT_CORNER) & (not is_first)
        step = solved(matrix, 0 * slopes, held)
        return DampedStep(-step @ slopes / 2, partial(retract, matrix, step))

    return solve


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

"""The best objective for each value of one parameter."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

_STRIDE = 0.5  # in the root of the deviance, which counts standard errors
_MOST_POINTS = 16  # on each side
_LONGEST_LOG_STEP = 2.0

# From a value of the solver's variable and a start, to the loss and the next start.
Refit = Callable[[float, Any], tuple[float, Any]]


class ProfileProblem(NamedTuple):
    """One variable of a solver at its estimate, and the way to refit the others."""

    variable: float
    std: float
    is_log: bool
    limits: tuple[float, float]  # of the parameter
    value_at: Callable[[float], float]  # from the variable to the parameter
    refit: Refit
    start: Any
    weight: float  # of the loss


class Walk(NamedTuple):
    """By rising value. ``value_at`` maps the solver's variable to the parameter."""

    variables: np.ndarray
    deviance: np.ndarray  # twice the loss over the fit's own
    limits: tuple[float, float]
    value_at: Callable[[float], float]


def walk(way: ProfileProblem, reach: float) -> Walk:
    """Step out from the estimate until the root of the deviance passes ``reach``."""
    longest = _LONGEST_LOG_STEP if way.is_log else np.inf
    step = _STRIDE * way.std if 0 < way.std < np.inf else abs(way.variable) or 1.0
    least, start = way.refit(way.variable, way.start)
    way, points = way._replace(start=start), [(way.variable, 0.0)]
    for sign in -1, 1:
        for point in _side(way, sign * min(step, longest), longest, least):
            points.append(point)
            if point[1] > reach**2:
                break
    variables, deviance = np.array(sorted(points)).T
    return Walk(variables, deviance, way.limits, way.value_at)


def _side(
    way: ProfileProblem, step: float, longest: float, least: float
) -> Iterator[tuple[float, float]]:
    variable, start, root = way.variable, way.start, 0.0
    for _ in range(_MOST_POINTS):
        loss, found = way.refit(variable + step, start)
        deviance = 2 * way.weight * (loss - least)
        rise = np.sqrt(max(deviance, 0.0)) - root
        if not rise < 4 * _STRIDE:  # or not finite
            step /= 4
            continue
        variable, start, root = variable + step, found, root + rise
        yield variable, deviance
        step *= np.clip(_STRIDE / max(rise, 1e-3), 0.25, 2.5)
        step = float(np.clip(step, -longest, longest))

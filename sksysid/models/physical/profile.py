"""The best objective for each value of one parameter."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from sksysid._backend.core.compiler import double_precision
from sksysid._backend.core.layout import flatten
from sksysid._backend.core.threads import one_blas_thread
from sksysid._backend.engines.contracts import Problem
from sksysid._backend.engines.error_start import (
    held_variables,
    make_objective,
    starting_vector,
)
from sksysid._backend.engines.variational import quickest_bound
from sksysid._backend.solvers.second_order import Hints, by_newton
from sksysid._fitting.task import Task
from sksysid.models.physical.binding import BoundPhysical
from sksysid.models.physical.report import FittedPhysical

_STRIDE = 0.5  # in the root of the deviance, which counts standard errors
_MOST_POINTS = 16  # on each side
_LONGEST_LOG_STEP = 2.0

# From a value of the solver's variable and a start, to the loss and the next start.
Refit = Callable[[float, Any], tuple[float, Any]]


class Walk(NamedTuple):
    """By rising value. ``value_at`` maps the solver's variable to the parameter."""

    variables: np.ndarray
    deviance: np.ndarray  # twice the loss over the fit's own
    limits: tuple[float, float]
    value_at: Callable[[float], float]


@double_precision()
def walk(task: Task, fit: FittedPhysical, entry: int, reach: float) -> Walk:
    """Step out from the estimate until the root of the deviance passes ``reach``.

    ``entry`` counts through ``params_``, as the rows of ``params_cov_`` do.
    """
    task = replace(task.quickest(), previous=fit)
    options = replace(task.options, init="auto", max_iter=None, verbose=0)
    criterion = replace(task.criterion, M=fit.attributes.get("M_"))
    problem = fit.model._bind(replace(task, criterion=criterion, options=options))
    # Records that had levels of their own come without them, and may find new ones.
    p = problem.params
    shaped = {key: np.broadcast_to((p | fit.params)[key], p[key].shape) for key in p}
    equations = fit.equations.with_constants(per_record=problem.traits.per_record)
    problem = problem.at(shaped).with_model(equations=equations)
    assert isinstance(bound := problem.model, BoundPhysical)
    layout, names = problem.layout, fit.attributes["params_"]
    place = np.concatenate([layout.places(name).ravel() for name in names])[entry]
    theta = layout.start()

    def value_at(variable: float) -> float:
        with np.errstate(all="ignore"):
            moved = np.where(np.arange(len(theta)) == place, variable, theta)
            return float(flatten(layout.unpack(moved, np))[layout.index[place]])

    slope = (value_at(theta[place] + 1e-6) - value_at(theta[place])) / 1e-6
    std = np.sqrt(fit.attributes["params_cov_"][entry, entry]) / slope
    if bound.undelayed:  # wide enough for every dead time that the walk may reach
        errors = fit.attributes["params_std_"][equations.model._delay_key]
        width = np.clip(10 * np.max(errors) / equations.model.dt + 16, 16, 400)
        problem = bound.aligned(problem, problem.params, int(width))
    longest = _LONGEST_LOG_STEP if layout.bounded[place] else np.inf
    step = min(_STRIDE * std if 0 < std < np.inf else abs(theta[place]) or 1.0, longest)
    with one_blas_thread():
        refit, start, weight = _refit(problem, place, std)
        least, start = refit(theta[place], start)
        points = [(theta[place], 0.0)]
        for sign in -1, 1:
            side = _side(
                refit, theta[place], start, sign * step, longest, least, weight
            )
            for point in side:
                points.append(point)
                if point[1] > reach**2:
                    break
    variables, deviance = np.array(sorted(points)).T
    limits = float(layout.lower[place]), float(layout.upper[place])
    return Walk(variables, deviance, limits, value_at)


def _side(
    refit: Refit,
    variable: float,
    start: Any,
    step: float,
    longest: float,
    least: float,
    weight: float,
) -> Iterator[tuple[float, float]]:
    root = 0.0
    for _ in range(_MOST_POINTS):
        loss, found = refit(variable + step, start)
        deviance = 2 * weight * (loss - least)
        rise = np.sqrt(max(deviance, 0.0)) - root
        if not rise < 4 * _STRIDE:  # or not finite
            step /= 4
            continue
        variable, start, root = variable + step, found, root + rise
        yield variable, deviance
        step *= np.clip(_STRIDE / max(rise, 1e-3), 0.25, 2.5)
        step = float(np.clip(step, -longest, longest))


def _refit(problem: Problem, place: int, std: float) -> tuple[Refit, Any, float]:
    """The estimator's own objective, a start for it, and the weight of its loss."""
    if not problem.variational and (found := _by_errors(problem, place, std)):
        return found
    if not problem.variational:  # the errors say nothing of a noise level
        problem = problem.with_criterion(family="time-varying")

    def refit(variable: float, theta: np.ndarray) -> tuple[float, np.ndarray]:
        theta = np.where(np.arange(len(theta)) == place, variable, theta)
        moved = problem.at(problem.layout.unpack(theta, np))
        solution = quickest_bound(moved, held=np.array([place]))
        following = problem.layout.at(solution.params).start()
        return -solution.merit * solution.n_samples, following

    return refit, problem.layout.start(), 1.0


def _by_errors(
    problem: Problem, place: int, std: float
) -> tuple[Refit, Any, float] | None:
    simulation = problem.family == "simulation"
    objective = make_objective(problem, problem.layout)
    place = int(np.searchsorted(objective.layout.index, problem.layout.index[place]))
    held = np.append(held_variables(objective, simulation), place)

    def refit(variable: float, vector: np.ndarray) -> tuple[float, np.ndarray]:
        vector = np.where(np.arange(len(vector)) == place, variable, vector)
        minimum = by_newton(objective, vector, problem.options, held, Hints())
        return minimum.loss, minimum.vector

    start = starting_vector(problem, objective, simulation)
    start = refit(start[place], start)[1]
    curvature = objective.curvature(start)
    if curvature.corner[place, place] == 0:
        return None
    if not (simulation and 0 < std < np.inf):
        return refit, start, 1.0
    # Correlated errors widen the profile as they do the standard error.
    curvature.isolate(np.append(held[:-1], objective.noise))
    solve = curvature.factor(1e-12 * curvature.diagonal() + 1e-300)
    plain = solve(np.eye(len(start))[place])[place] if solve else std**2
    return refit, start, plain / std**2

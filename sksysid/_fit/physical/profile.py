"""How a physical model is refitted with one parameter held, for its profile."""

from dataclasses import replace
from typing import Any

import numpy as np

from sksysid._core.layout import flatten
from sksysid._engines.error_start import held_variables, make_objective, starting_vector
from sksysid._engines.problem import Problem, Task
from sksysid._engines.variational import quickest_bound
from sksysid._fit.physical.report import FittedPhysical
from sksysid._optimize.newton import Hints, by_newton
from sksysid._uncertainty.profile import ProfileProblem, Refit


def physical_profile(task: Task, fit: FittedPhysical, entry: int) -> ProfileProblem:
    task = replace(task.quickest(), previous=fit)
    options = replace(task.options, init="auto", max_iter=None, verbose=0)
    criterion = replace(task.criterion, M=fit.attributes.get("M_"))
    problem = replace(task, criterion=criterion, options=options).bind(fit.model)
    # Records that had levels of their own come without them, and may find new ones.
    p = problem.params
    shaped = {key: np.broadcast_to((p | fit.params)[key], p[key].shape) for key in p}
    equations = fit.equations.with_constants(per_record=problem.traits.per_record)
    problem = problem.at(shaped).with_fitter(equations=equations)
    layout, names = problem.layout, fit.attributes["params_"]
    place = np.concatenate([layout.places(name).ravel() for name in names])[entry]
    theta = layout.start()

    def value_at(variable: float) -> float:
        with np.errstate(all="ignore"):
            moved = np.where(np.arange(len(theta)) == place, variable, theta)
            return float(flatten(layout.unpack(moved, np))[layout.index[place]])

    slope = (value_at(theta[place] + 1e-6) - value_at(theta[place])) / 1e-6
    std = np.sqrt(fit.attributes["params_cov_"][entry, entry]) / slope
    if equations.model._delayed:  # wide enough for any that the walk may reach
        errors = fit.attributes["params_std_"]["input_delay"]
        width = np.clip(10 * np.max(errors) / (equations.model.dt or 1) + 16, 16, 400)
        problem = problem.fitter.aligned(problem, p | shaped, int(width))
    limits = float(layout.lower[place]), float(layout.upper[place])
    own = theta[place], std, bool(layout.bounded[place]), limits, value_at
    return ProfileProblem(*own, *_refit(problem, place, std))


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
        return minimum.loss, minimum.point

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

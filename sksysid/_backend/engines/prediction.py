"""The prediction-error method for any model, by Gauss-Newton steps."""

from dataclasses import replace
from functools import partial

import numpy as np

from sksysid._backend.core.curvature import finite_loss
from sksysid._backend.core.excerpts import excerpt
from sksysid._backend.core.layout import flatten
from sksysid._backend.engines.information import predictor_information
from sksysid._backend.engines.variational import maximise_bound
from sksysid._backend.objectives.predictor import Predictor
from sksysid._backend.objectives.problem import Problem
from sksysid._backend.solvers.newton import minimize_newton
from sksysid._backend.solvers.second_order import minimize
from sksysid._backend.solvers.solution import Solution
from sksysid._backend.starts.predictor import (
    held_variables,
    make_objective,
    starting_vector,
)

# The auxiliary fits before and after are short and rough.
_AUXILIARY_ITERATIONS = 60
_AUXILIARY_TOL = 1e-5


def minimise_errors(
    problem: Problem, information: bool = False, given: Predictor | None = None
) -> Solution:
    """Fit the dynamics by their errors, and then the noise with the dynamics held."""
    simulation, options = problem.family == "simulation", problem.options
    # Such a model starts near its optimum, and its predictor is all its noise model.
    linear = problem.lags is not None and problem.model.source._exact
    objective = make_objective(problem, problem.layout)
    origins = [problem]
    if options.init != "zeros" and not linear:
        origins.insert(0, problem.at(maximise_bound(auxiliary(problem)).params))
    if given is None:
        starts = [starting_vector(origin, objective, simulation) for origin in origins]
    else:
        starts = [objective.pack(objective.layout.start(), given, [])]
    starts.sort(key=partial(finite_loss, objective))
    held = held_variables(objective, simulation)
    minimum = minimize(objective, starts[0], options, held)
    if simulation and len(starts) > 1:
        # Simulation errors have many local minima, so the worse start gets a trial.
        steps = min(_AUXILIARY_ITERATIONS, options.max_iter or _AUXILIARY_ITERATIONS)
        trial = minimize(objective, starts[1], replace(options, max_iter=steps), held)
        if trial.loss < minimum.loss and trial.stop_reason:
            trial = minimize(objective, starts[1], options, held)
        minimum = min(minimum, trial, key=lambda result: result.loss)

    params, predictor, x0 = objective.unpack(minimum.vector)
    trajectories = objective.trajectories(minimum.vector)
    loss = minimum.loss - float(problem.model.penalty(params, predictor.gain))
    solution = Solution(
        params=params,
        predictor=predictor,
        states=np.vstack([trajectory.states for trajectory in trajectories]),
        objective=-loss / objective.n_samples,
        history=[-value / objective.n_samples for value in minimum.history],
        n_samples=objective.n_samples,
        stop_reason=minimum.stop_reason,
    )
    if minimum.loss == np.inf or linear:
        return solution

    fitted = problem.at(params)
    curvature = predictor_information(fitted, predictor, x0, simulation)
    fitted, noise_curvature = _fit_noise(origins[0], fitted, np.diag(curvature) != 0)
    solution.params = fitted.params
    if information:
        solution.information = curvature + noise_curvature
    if simulation:  # the best predictor for dynamics that are already settled
        start = starting_vector(fitted.with_options(init="auto"), objective, False)
        settings = _AUXILIARY_ITERATIONS, _AUXILIARY_TOL
        found = minimize_newton(objective, start, *settings, held=objective.theta)
        solution.predictor = objective.unpack(found.vector)[1]
    return solution


def auxiliary(problem: Problem) -> Problem:
    """A rough steady-state fit of an excerpt."""
    return problem.on(excerpt(problem.readers)).with_options(
        criterion="steady-state",
        optimizer="newton",
        init="auto",
        max_iter=_AUXILIARY_ITERATIONS,
        tol=_AUXILIARY_TOL,
    )


def _fit_noise(
    origin: Problem, fitted: Problem, dynamic: np.ndarray
) -> tuple[Problem, np.ndarray]:
    """Fit the entries that the errors do not depend on, from their ``origin``.

    Returns the problem at the complete parameters, and the curvature in those entries.
    """
    layout = fitted.layout
    curvature = np.zeros((layout.size, layout.size))
    if dynamic.all():
        return fitted, curvature

    def with_noise(values: np.ndarray) -> Problem:
        is_noise = np.isin(np.arange(len(values)), layout.index[~dynamic])
        return fitted.at(layout.unflatten(np.where(is_noise, values, layout.values)))

    start = auxiliary(with_noise(origin.layout.values))
    noise = maximise_bound(start, information=True, held=np.flatnonzero(dynamic))
    if noise.information is not None:
        curvature = noise.information * np.outer(~dynamic, ~dynamic)
    return with_noise(flatten(noise.params)), curvature

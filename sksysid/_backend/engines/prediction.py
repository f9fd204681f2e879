"""The prediction-error method for any model, by Gauss-Newton steps."""

import numpy as np

from sksysid._backend.core.excerpts import excerpt
from sksysid._backend.core.layout import flatten
from sksysid._backend.core.priors import STABLE_PREDICTOR
from sksysid._backend.criteria.errors import PredictorObjective
from sksysid._backend.criteria.predictor import Predictor
from sksysid._backend.engines.contracts import ROUGH_ITERATIONS, ROUGH_TOL, Problem
from sksysid._backend.engines.error_start import (
    held_variables,
    make_objective,
    starting_vector,
)
from sksysid._backend.engines.information import predictor_information
from sksysid._backend.engines.predictor_descent import Found, descend_errors
from sksysid._backend.engines.variational import quickest_bound
from sksysid._backend.inference.yardstick import SLIGHT, error_ratio, simulates_well
from sksysid._backend.solvers.newton import Hints, Minimiser, minimize_newton
from sksysid._backend.solvers.solution import Estimate, Solution


def minimise_errors(
    problem: Problem, given: Estimate, minimiser: Minimiser, information: bool = False
) -> Solution:
    """Fit the dynamics by their errors, and then the noise with the dynamics held."""
    simulation, options = problem.family == "simulation", problem.options
    # Such a model starts near its optimum, and its predictor is all its noise model.
    linear = problem.has_innovations_form
    objective = make_objective(problem, problem.layout)
    if given.predictor is None:
        start = starting_vector(problem, objective, simulation)
    else:
        start = objective.pack(objective.layout.start(), given.predictor, [])
    origin = problem
    if linear or options.init == "zeros":
        held = held_variables(objective, simulation)
        minimum = minimiser(objective, start, options, held, Hints())
    else:
        origin, (objective, minimum) = _directly(minimiser, problem, objective, start)

    params, predictor, x0 = objective.unpack(minimum.point)
    trajectories = objective.trajectories(minimum.point)
    loss = minimum.loss - float(objective.penalty(minimum.point)[0])
    solution = Solution(
        params=params,
        predictor=predictor,
        states=np.vstack([trajectory.states for trajectory in trajectories]),
        objective=-loss / objective.n_samples,
        history=[-value / objective.n_samples for value in minimum.history],
        n_samples=objective.n_samples,
        stop_reason=minimum.stop_reason,
        priors=() if objective.guard is None else (STABLE_PREDICTOR,),
    )
    if minimum.loss == np.inf or linear:
        return solution

    fitted = problem.at(params)
    curvature = predictor_information(fitted, predictor, x0, simulation)
    traits, dynamic = problem.traits, np.diag(curvature) != 0
    if traits.noiseless:
        fitted = _with_sensor_noise(fitted, predictor)
    else:
        fitted, noise_curvature = _fit_noise(origin, fitted, dynamic)
        curvature = curvature + noise_curvature
    solution.params = fitted.params
    if information:
        solution.information = curvature
    if traits.weighs_errors or problem.data.uneven:  # no one gain suits every sample
        solution.predictor = None
    elif simulation and not traits.noiseless:
        # The best predictor for dynamics that are already settled.
        start = starting_vector(fitted.with_options(init="auto"), objective, False)
        settings = ROUGH_ITERATIONS, ROUGH_TOL
        best = minimize_newton(objective, start, *settings, held=objective.theta)
        solution.predictor = objective.unpack(best.point)[1]
    return solution


def _directly(
    minimiser: Minimiser,
    problem: Problem,
    objective: PredictorObjective,
    start: np.ndarray,
) -> tuple[Problem, Found]:
    """A fit that is slow, or errs more than a regression, gets a variational start too.

    Also returns the problem at the best noise levels that are known.
    """
    steps = min(ROUGH_ITERATIONS, problem.options.max_iter or ROUGH_ITERATIONS)
    direct = descend_errors(
        minimiser, problem.with_options(max_iter=steps), objective, start
    )
    if not direct.minimum.stop_reason:
        errors = [each.errors for each in objective.trajectories(direct.minimum.point)]
        found = problem.equations, objective.unpack(direct.minimum.point)[0]
        ratio = error_ratio(problem.data.records, errors, objective.n_states)
        if ratio < SLIGHT or simulates_well(*found, excerpt(problem.data.readers)):
            return problem, direct
    origin = problem.at(quickest_bound(problem.pilot()).params)
    second = starting_vector(origin, objective, problem.family == "simulation")
    other = descend_errors(minimiser, problem, objective, second)
    if direct.minimum.loss < other.minimum.loss and len(direct.minimum.history) > steps:
        direct = descend_errors(minimiser, problem, objective, start)
    return origin, min(other, direct, key=lambda found: found.minimum.loss)


def _with_sensor_noise(fitted: Problem, predictor: Predictor) -> Problem:
    """Without process noise, the errors' distribution is the sensors'."""
    found = {"log_chol_R": np.tril(predictor.log_chol), "log_dof": predictor.log_dof}
    p = fitted.params
    return fitted.at(p | {key: found[key] for key in found.keys() & p.keys()})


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

    start = with_noise(origin.layout.values).pilot()
    noise = quickest_bound(start, information=True, held=np.flatnonzero(dynamic))
    if noise.information is not None:
        curvature = noise.information * np.outer(~dynamic, ~dynamic)
    return with_noise(flatten(noise.params)), curvature

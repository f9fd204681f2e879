"""The prediction-error method for any model, by Gauss-Newton steps.

It first descends from the user's values. If that fails, or predicts worse than a
regression, it also starts from a variational fit.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from sksysid._core.curvature import finite_loss
from sksysid._core.layout import flatten
from sksysid._core.options import Options
from sksysid._core.priors import STABLE_PREDICTOR
from sksysid._core.records import excerpt, stacked
from sksysid._core.thresholds import SLIGHT_SHORTFALL
from sksysid._engines.error_start import (
    held_variables,
    make_objective,
    predictor_information,
    starting_vector,
)
from sksysid._engines.problem import ROUGH_ITERATIONS, ROUGH_TOL, Problem
from sksysid._engines.variational import quickest_bound
from sksysid._filters.extended import linearise
from sksysid._fitted.arx_baseline import error_ratio, simulates_well
from sksysid._objectives.errors.predictor import Predictor
from sksysid._objectives.errors.whole_records import Guard, PredictorObjective
from sksysid._optimize.damped import STALLED, Minimum
from sksysid._optimize.newton import Hints, Minimiser, minimize_newton
from sksysid._optimize.solution import Estimate, Solution

_SMALL_GAIN = 8  # entries


class Found(NamedTuple):
    objective: PredictorObjective
    minimum: Minimum


def descend_errors(
    minimiser: Minimiser,
    problem: Problem,
    objective: PredictorObjective,
    start: np.ndarray,
) -> Found:
    """If the predictor turns unstable, go on under a weak prior against that.

    Its errors would go on falling, for as long as the first state can be tuned to
    cancel the growing mode, and the predictor would be useless on other data.
    """
    held = held_variables(objective, problem.family == "simulation")
    if len(held) or problem.fitter.linear_form is not None or not objective.layout.size:
        minimum = minimiser(objective, start, problem.options, held, Hints())
        return Found(objective, minimum)
    run = partial(_with_rough_gain, minimiser, problem.options)
    minimum = run(objective, start, abandon=objective.is_unstable)
    if minimum.loss == np.inf or not objective.is_unstable(minimum.point):
        return Found(objective, minimum)
    p = objective.unpack(minimum.point)[0]
    x = np.median(objective.trajectories(minimum.point)[0].states, axis=0)
    near = linearise(
        problem.equations, p, x, stacked(problem.data.records).typical_step()
    )
    guarded = objective.guarded(Guard(near.A, near.C, np.sqrt(p["floor_Q"])))
    for share in (0.1, 1.0):
        back = minimum.point + share * (start - minimum.point)
        if finite_loss(guarded, back) < np.inf:
            return Found(guarded, run(guarded, back))
    return Found(objective, run(objective, start))


def _with_rough_gain(
    minimiser: Minimiser,
    options: Options,
    objective: PredictorObjective,
    start: np.ndarray,
    abandon: Callable[[np.ndarray], bool] | None = None,
) -> Minimum:
    """The last nats of a large gain come slowly, and hardly move the parameters.

    So it has a wider tolerance. If it comes to rest there, the rest goes on without it.
    """
    widening = max(1.0, len(objective.gain) / _SMALL_GAIN) ** 2
    wide = replace(options, tol=widening * options.tol)
    hints = Hints(abandon=abandon, thrifty=widening > _SMALL_GAIN**2)
    rough = minimiser(objective, start, wide, None, hints)
    if widening == 1 or rough.stop_reason != STALLED:
        return rough
    rest = minimiser(objective, rough.point, options, objective.gain, Hints())
    return rest._replace(history=rough.history + rest.history[1:])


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
        if ratio < SLIGHT_SHORTFALL or simulates_well(
            *found, excerpt(problem.data.readers)
        ):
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

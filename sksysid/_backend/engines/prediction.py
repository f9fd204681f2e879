"""The prediction-error method for any model, by Gauss-Newton steps."""

from dataclasses import replace

import numpy as np

from sksysid._backend.core.chunks import take
from sksysid._backend.core.contracts import Record
from sksysid._backend.core.layout import flatten
from sksysid._backend.engines.information import predictor_information
from sksysid._backend.engines.variational import maximise_bound
from sksysid._backend.inference.extended import StateMoments
from sksysid._backend.objectives.errors import PredictorObjective
from sksysid._backend.objectives.predictor import Predictor
from sksysid._backend.objectives.problem import Solution, Task
from sksysid._backend.solvers.newton import minimize_newton
from sksysid._backend.starts.predictor import (
    finite_loss,
    held_variables,
    make_objective,
    starting_vector,
)

# The auxiliary fits before and after are short, rough, and use only so many samples.
EXCERPT = 4096
_AUXILIARY_ITERATIONS = 60
_AUXILIARY_TOL = 1e-5


def minimise_errors(task: Task, information: bool = False) -> Solution:
    """Fit the dynamics by their errors, and then the noise with the dynamics held."""
    simulation = task.options.criterion == "simulation"
    objective = make_objective(task, task.layout)
    origins = [task] if task.options.init == "zeros" else [_variational(task), task]
    starts = [starting_vector(origin, objective, simulation) for origin in origins]
    starts.sort(key=lambda start: finite_loss(objective, start))
    held = held_variables(objective, simulation)
    minimum = task.minimize(objective, starts[0], held)
    if simulation and len(starts) > 1:
        # Simulation errors have many local minima, so the worse start gets a trial.
        steps = min(
            _AUXILIARY_ITERATIONS, task.options.max_iter or _AUXILIARY_ITERATIONS
        )
        brief = replace(task, options=replace(task.options, max_iter=steps))
        trial = brief.minimize(objective, starts[1], held)
        if trial.loss < minimum.loss:
            minimum = (
                task.minimize(objective, starts[1], held)
                if trial.stop_reason
                else trial
            )

    params, predictor, x0 = objective.unpack(minimum.vector)
    loss, trajectories = objective.trajectories(minimum.vector)
    solution = Solution(
        params=params,
        state_means=[trajectory.states for trajectory in trajectories],
        objective=-loss / objective.n_samples,
        history=[-value / objective.n_samples for value in minimum.history],
        stop_reason=minimum.stop_reason,
        predictor=predictor,
    )
    if minimum.loss == np.inf:
        return solution

    fitted = replace(task, layout=task.layout.at(params), states=None)
    curvature = predictor_information(fitted, predictor, x0, simulation)
    fitted, noise_curvature = _fit_noise(origins[0], fitted, np.diag(curvature) != 0)
    solution.params = fitted.params
    if information:
        solution.information = curvature + noise_curvature
    if simulation:
        solution.predictor = _fit_gain(fitted, objective)
    return solution


def _excerpt(task: Task) -> Task:
    """A steady-state task on the first samples of the longest records."""
    order = sorted(range(len(task.records)), key=lambda i: -len(task.records[i].y))
    records: list[Record] = []
    states, room = [], EXCERPT
    for i in order:
        records.append(take(task.records[i], slice(room)))
        if task.states is not None:
            mean, covariance, lagged = task.states[i]
            lagged = None if lagged is None else lagged[: room - 1]
            states.append(StateMoments(mean[:room], covariance[:room], lagged))
        room -= len(records[-1].y)
        if room < 2:
            break
    options = replace(
        task.options,
        criterion="steady-state",
        optimizer="newton",
        init="auto",
        max_iter=_AUXILIARY_ITERATIONS,
        tol=_AUXILIARY_TOL,
    )
    return Task(task.frozen, task.layout, records, options, states or None)


def _variational(task: Task) -> Task:
    """The task again, from the parameters that a variational fit finds."""
    params = maximise_bound(_excerpt(task)).params
    return replace(task, layout=task.layout.at(params), states=None)


def _fit_noise(
    origin: Task, fitted: Task, dynamic: np.ndarray
) -> tuple[Task, np.ndarray]:
    """Fit the entries that the errors do not depend on, from their ``origin``.

    Returns the task at the complete parameters, and the curvature in those entries.
    """
    layout = fitted.layout
    curvature = np.zeros((layout.size, layout.size))
    if dynamic.all():
        return fitted, curvature

    def with_noise(values: np.ndarray) -> Task:
        is_noise = np.isin(np.arange(len(values)), layout.index[~dynamic])
        mixed = np.where(is_noise, values, layout.values)
        return replace(fitted, layout=replace(layout, values=mixed))

    start = _excerpt(with_noise(origin.layout.values))
    noise = maximise_bound(start, information=True, held=np.flatnonzero(dynamic))
    if noise.information is not None:
        curvature = noise.information * np.outer(~dynamic, ~dynamic)
    return with_noise(flatten(noise.params)), curvature


def _fit_gain(task: Task, objective: PredictorObjective) -> Predictor:
    """The best predictor for dynamics that are already settled."""
    task = replace(task, options=replace(task.options, init="auto"))
    start = starting_vector(task, objective, simulation=False)
    minimum = minimize_newton(
        objective, start, _AUXILIARY_ITERATIONS, _AUXILIARY_TOL, held=objective.theta
    )
    return objective.unpack(minimum.vector)[1]

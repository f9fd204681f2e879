"""The prediction-error method for any model, by Gauss-Newton steps."""

from dataclasses import replace

import numpy as np

from sksysid._backend.chunks import take
from sksysid._backend.filtering import (
    Moments,
    filter_record,
    output_moments,
    prior_belief,
)
from sksysid._backend.layout import Layout, flatten
from sksysid._backend.measurement_update import Belief
from sksysid._backend.model import Params, count_states
from sksysid._backend.optimize.newton import minimize_newton
from sksysid._backend.optimize.objective import Minimum
from sksysid._backend.posterior_start import guess_states
from sksysid._backend.predictor import Predictor
from sksysid._backend.predictor_objective import PredictorObjective
from sksysid._backend.problem import Record
from sksysid._backend.task import Solution, Task
from sksysid._backend.variational import maximise_bound

# The variational fits before and after only need so many samples.
EXCERPT = 4096
_START_ITERATIONS = 60
_START_TOL = 1e-4
_NOISE_KEYS = ("log_chol_Q", "log_chol_R", "log_dof")


def minimise_errors(task: Task, information: bool = False) -> Solution:
    """Fit the dynamics by their errors, and then the noise with the dynamics held."""
    simulation = task.options.objective == "simulation"
    layout = _without_noise(task.layout)
    objective = PredictorObjective(task.frozen, layout, task.records, _anchor(task))
    held = _held(objective, simulation)

    origins = [task] if task.options.init == "zeros" else [_variational(task), task]
    starts = [(_start(origin, objective, simulation), origin) for origin in origins]
    starts.sort(key=lambda pair: _loss(objective, pair[0]))
    # Simulation errors have many local minima, so each start gets its chance.
    runs = [
        (task.minimize(objective, start, held), origin)
        for start, origin in starts[: len(starts) if simulation else 1]
    ]
    minimum, origin = min(runs, key=lambda run: run[0].loss)

    params, predictor, _ = objective.unpack(minimum.vector)
    loss, states, _ = objective.trajectories(minimum.vector)
    solution = Solution(
        params=params,
        state_means=states,
        objective=-loss / objective.n_samples,
        history=[-value / objective.n_samples for value in minimum.history],
        stop_reason=minimum.stop_reason,
        predictor=predictor,
    )
    if np.isfinite(minimum.loss):
        _complete(origins[0], objective, minimum, solution, information)
    return solution


def _without_noise(layout: Layout) -> Layout:
    """The layout less the noise covariances, which the predictor does not read."""
    p = layout.unflatten(layout.values)
    is_noise = {
        k: np.full(len(flatten({k: v})), k in _NOISE_KEYS) for k, v in p.items()
    }
    kept = flatten(is_noise)[layout.index] == 0
    return replace(
        layout,
        index=layout.index[kept],
        lower=layout.lower[kept],
        upper=layout.upper[kept],
    )


def _anchor(task: Task) -> tuple[np.ndarray, np.ndarray] | None:
    if getattr(task.frozen.model, "initial_state", None) is None:
        return None
    mean, covariance = prior_belief(task.frozen, task.params)
    return mean, np.linalg.inv(covariance)


def _held(objective: PredictorObjective, simulation: bool) -> np.ndarray:
    """A simulation has no gain, and weighs each output by its own error alone."""
    if not simulation:
        return np.empty(0, int)
    off_diagonal = np.flatnonzero(1 - np.eye(objective.n_outputs))
    return np.concatenate([objective.gain, objective.noise[off_diagonal]])


def _loss(objective: PredictorObjective, vector: np.ndarray) -> float:
    loss, gradient = objective.value_and_gradient(vector)
    return loss if np.isfinite(loss) and np.isfinite(gradient).all() else np.inf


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
            states.append(Moments(mean[:room], covariance[:room], lagged))
        room -= len(records[-1].y)
        if room < 2:
            break
    options = replace(
        task.options,
        objective="steady-state",
        optimizer="newton",
        init="auto",
        max_iter=_START_ITERATIONS,
        tol=_START_TOL,
    )
    return Task(task.frozen, task.layout, records, options, states or None)


def _variational(task: Task) -> Task:
    """The task again, from the parameters that a short variational fit finds."""
    params = maximise_bound(_excerpt(task)).params
    return replace(task, layout=task.layout.at(params), states=None)


def _start(task: Task, objective: PredictorObjective, simulation: bool) -> np.ndarray:
    p = task.params
    gain = np.zeros((objective.n_states, objective.n_outputs))
    x0 = np.zeros((len(task.records), objective.n_states))
    if task.options.init != "zeros":
        x0 = np.array([moments.mean[0] for moments in guess_states(task)])
        gain = gain if simulation else _filter_gain(task, x0[0])
    vector = _pack(objective, p, gain, x0)
    if _loss(objective, vector) == np.inf:
        return _pack(objective, p, 0 * gain, np.tile(p["initial_mean"], (len(x0), 1)))
    return vector


def _filter_gain(task: Task, x0: np.ndarray) -> np.ndarray:
    """The constant gain that best mimics the corrections of a Kalman filter."""
    p, record = task.params, take(task.records[0], slice(EXCERPT))
    first = Belief(x0, np.zeros((count_states(p),) * 2))
    before, after, _, _ = filter_record(task.frozen, p, record, first)
    means, variances = output_moments(task.frozen, p, before, record.u)
    # Weights that fall with the error keep outliers from deciding the gain.
    errors = np.where(np.isnan(record.y), 0.0, record.y - means)
    weights = 1 / np.sqrt(1 + np.sum(errors**2 / variances, axis=1, keepdims=True))
    errors, corrections = weights * errors, weights * (after.mean - before.mean)
    if not (np.isfinite(errors).all() and np.isfinite(corrections).all()):
        return np.zeros((len(x0), errors.shape[1]))
    scale = np.sqrt(variances.mean(axis=0))
    return np.linalg.lstsq(errors / scale, corrections)[0].T / scale


def _pack(
    objective: PredictorObjective, p: Params, gain: np.ndarray, x0: np.ndarray
) -> np.ndarray:
    """The vector whose errors' spread matches the errors that it makes."""
    theta = objective.layout.at(p).start()
    log_dof = np.log(4.0) if "log_dof" in p else None
    predictor = Predictor(gain, np.zeros((objective.n_outputs,) * 2), log_dof)
    errors = objective.trajectories(objective.pack(theta, predictor, x0))[2]
    spread = np.sqrt(np.mean(np.vstack(errors) ** 2, axis=0))
    log_chol = np.diag(np.log(np.where(spread > 0, spread, 1.0)))
    return objective.pack(theta, predictor._replace(log_chol=log_chol), x0)


def _complete(
    task: Task,
    objective: PredictorObjective,
    minimum: Minimum,
    solution: Solution,
    information: bool,
) -> None:
    """Add the noise model, which prediction errors leave open, and the curvature."""
    layout, simulation = task.layout, task.options.objective == "simulation"
    curvature = _information(task, objective, minimum.vector, simulation)
    dynamics = np.isin(layout.index, objective.layout.index[np.diag(curvature) != 0])
    values = layout.values.copy()
    values[layout.index[dynamics]] = flatten(solution.params)[layout.index[dynamics]]
    task = replace(task, layout=replace(layout, values=values), states=None)

    total = np.zeros((layout.size, layout.size))
    if not dynamics.all():
        noise = maximise_bound(_excerpt(task), information, np.flatnonzero(dynamics))
        others = layout.index[~dynamics]
        values[others] = flatten(noise.params)[others]
        if noise.information is not None:
            total = noise.information * np.outer(~dynamics, ~dynamics)
    solution.params = task.params
    if information:
        where = np.flatnonzero(np.isin(layout.index, objective.layout.index))
        total[np.ix_(where, where)] += curvature
        solution.information = total

    if simulation:
        x0 = objective.unpack(minimum.vector)[2]
        gains = _filter_gain(task, x0[0]), np.zeros(objective.gain.shape)
        starts = [
            _pack(objective, task.params, gain.reshape(x0.shape[1], -1), x0)
            for gain in gains
        ]
        start = min(starts, key=lambda vector: _loss(objective, vector))
        fitted = minimize_newton(
            objective, start, _START_ITERATIONS, _START_TOL, held=objective.theta
        )
        solution.predictor = objective.unpack(fitted.vector)[1]


def _information(
    task: Task, objective: PredictorObjective, vector: np.ndarray, simulation: bool
) -> np.ndarray:
    """Curvature in the parameters themselves, with the other variables eliminated."""
    p, predictor, x0 = objective.unpack(vector)
    layout = objective.layout.at(p).unbounded()
    plain = PredictorObjective(task.frozen, layout, task.records, objective.anchor)
    curvature = plain.curvature(plain.pack(layout.start(), predictor, x0))
    curvature.isolate(np.concatenate([_held(plain, simulation), plain.noise]))
    profiled = curvature.profile(layout.size)
    return (
        curvature.corner[: layout.size, : layout.size] if profiled is None else profiled
    )

"""The prediction-error objective of a problem: its start, and its information."""

import numpy as np

from sksysid._core.curvature import finite_loss
from sksysid._core.equations import Belief, Params
from sksysid._core.layout import Layout
from sksysid._core.records import PILOT_ROWS
from sksysid._core.system import rest_covariance
from sksysid._engines.posterior_start import guess_states
from sksysid._engines.problem import Problem
from sksysid._filters.extended import (
    filter_record,
    first_shift,
    output_moments,
    prior_belief,
)
from sksysid._objectives.errors.predictor import Predictor
from sksysid._objectives.errors.whole_records import PredictorObjective
from sksysid._uncertainty.colour import allow_for_colour


def make_objective(problem: Problem, layout: Layout) -> PredictorObjective:
    """The objective over the layout's entries, less the noise that it does not read."""
    layout = layout.keeping(~layout.is_noise)
    anchor, has_basis = None, problem.fitter.linear_form is not None
    if not problem.exact_errors and (problem.traits.declares_first_state or has_basis):
        first = problem.equations, problem.params, problem.data.records[0]
        mean, covariance = prior_belief(*first)
        if problem.traits.at_rest:
            covariance = rest_covariance(0 * covariance)
        anchor = mean - first_shift(*first), np.linalg.inv(covariance)
    return PredictorObjective(
        problem.equations, layout, problem.data.records, anchor, problem.exact_errors
    )


def held_variables(objective: PredictorObjective, simulation: bool) -> np.ndarray:
    """A simulation has no gain, and weighs each output by its own error alone.

    Without process noise there is no gain either, and the errors are the sensors'.
    """
    traits = objective.model.traits
    if not (simulation or traits.noiseless):
        return np.empty(0, int)
    if traits.noiseless and traits.weighs_errors:
        return np.append(objective.gain, objective.noise[: objective.n_outputs**2])
    if not (simulation or traits.diagonal_sensors):
        return objective.gain
    off_diagonal = np.flatnonzero(1 - np.eye(objective.n_outputs))
    return np.append(objective.gain, objective.noise[off_diagonal])


def starting_vector(
    problem: Problem, objective: PredictorObjective, simulation: bool
) -> np.ndarray:
    """The problem's parameters, with first states and a gain from a Kalman smoother."""
    p = problem.params
    gain = np.zeros((objective.n_states, objective.n_outputs))
    x0 = np.zeros((len(problem.data.records), objective.n_states))
    if problem.options.init != "zeros":
        x0 = np.array([moments.mean[0] for moments in guess_states(problem)])
        if not (simulation or problem.traits.noiseless):
            gain = _filter_gain(problem, x0[0])
        x0 -= [
            first_shift(problem.equations, p, record) for record in problem.data.records
        ]
        if problem.traits.at_rest:
            x0[:] = 0.0
    vector = _pack(objective, p, gain, x0)
    if finite_loss(objective, vector) == np.inf:
        return _pack(objective, p, 0 * gain, np.tile(p["initial_mean"], (len(x0), 1)))
    return vector


def _filter_gain(problem: Problem, x0: np.ndarray) -> np.ndarray:
    """The constant gain that best mimics the corrections of a Kalman filter."""
    p, record = problem.params, problem.data.records[0].read(0, PILOT_ROWS)
    first = Belief(x0, np.zeros((len(x0), len(x0))))
    before, after, _, _ = filter_record(problem.equations, p, record, first)
    means, variances = output_moments(problem.equations, p, before, record.steps())
    errors = np.where(np.isnan(record.y), 0.0, record.y - means)
    # Weights that fall with the error keep outliers from deciding the gain.
    weights = 1 / (1 + np.sum(errors**2 / variances, axis=1, keepdims=True))
    scale = np.sqrt(variances.mean(axis=0))
    errors, corrections = weights * errors / scale, weights * (after.mean - before.mean)
    if not (np.isfinite(errors).all() and np.isfinite(corrections).all()):
        return np.zeros((len(x0), len(scale)))
    return np.linalg.lstsq(errors, corrections, rcond=1e-6)[0].T / scale


def _pack(
    objective: PredictorObjective, p: Params, gain: np.ndarray, x0: np.ndarray
) -> np.ndarray:
    """The vector whose errors' spread matches the errors that it makes."""
    theta = objective.layout.at(p).start()
    log_dof = np.log(4.0) if "log_dof" in p else None
    spread, traits = np.ones(objective.n_outputs), objective.model.traits
    if traits.noiseless and traits.weighs_errors:  # the user's noise is all there is
        nothing = np.diag(np.log(p["floor_R"]) / 2 - 10)
        return objective.pack(theta, Predictor(gain, nothing, log_dof), x0)
    # Student-t errors depend on the spread, so a second pass refines it.
    for _ in range(1 if log_dof is None else 2):
        predictor = Predictor(gain, np.diag(np.log(spread)), log_dof)
        trajectories = objective.trajectories(objective.pack(theta, predictor, x0))
        errors = np.vstack([trajectory.errors for trajectory in trajectories])
        spread = np.sqrt(np.mean(errors**2, axis=0) + p.get("floor_R", 1e-100))
    return objective.pack(theta, Predictor(gain, np.diag(np.log(spread)), log_dof), x0)


def predictor_information(
    problem: Problem, predictor: Predictor, x0: np.ndarray, simulation: bool
) -> np.ndarray:
    """Information in the free entries of the problem's layout, at its values.

    The gain and the first states are eliminated. The rows of parameters that only
    describe the noise are zero.
    """
    objective = make_objective(problem, problem.layout.unbounded())
    vector = objective.pack(objective.layout.start(), predictor, x0)
    curvature, size = objective.curvature(vector), objective.layout.size
    held = held_variables(objective, simulation)
    curvature.isolate(np.concatenate([held, objective.noise]))
    own = curvature.profile(size)
    if own is None:
        own = curvature.corner[:size, :size]
    if simulation:
        own = allow_for_colour(
            own,
            curvature.corner,
            objective.whitened(vector),
            problem.traits.weighs_errors,
        )
    information = np.zeros((problem.layout.size, problem.layout.size))
    where = np.flatnonzero(np.isin(problem.layout.index, objective.layout.index))
    information[np.ix_(where, where)] = own
    return information

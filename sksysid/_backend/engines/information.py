"""What prediction errors tell about the parameters."""

import numpy as np

from sksysid._backend.objectives.errors import PredictorObjective
from sksysid._backend.objectives.predictor import Predictor
from sksysid._backend.objectives.problem import Problem
from sksysid._backend.starts.predictor import (
    held_variables,
    make_objective,
    starting_vector,
)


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
        own = _allow_for_colour(own, objective, vector)
    information = np.zeros((problem.layout.size, problem.layout.size))
    where = np.flatnonzero(np.isin(problem.layout.index, objective.layout.index))
    information[np.ix_(where, where)] = own
    return information


def structural_information(problem: Problem) -> np.ndarray:
    """The same, for the predictor of a Kalman filter.

    It involves no prior and no second derivatives, so it is singular wherever
    parameters can change without changing the outputs, at an optimum or not.
    """
    problem = problem.with_options(init="auto")
    objective = make_objective(problem, problem.layout)
    _, predictor, x0 = objective.unpack(starting_vector(problem, objective, False))
    return predictor_information(problem, predictor, x0, False)


def _allow_for_colour(
    curvature: np.ndarray, objective: PredictorObjective, vector: np.ndarray
) -> np.ndarray:
    """The sandwich formula: the errors of a simulation are correlated in time.

    The variance of the gradient comes from moving sums of each sample's share in it,
    which is the estimate of Newey and West.
    """
    width = max(1, round(objective.n_samples ** (2 / 3) / 2))
    variance = np.zeros_like(curvature)
    for trajectory in objective.trajectories(vector):
        sums = np.cumsum(np.pad(trajectory.scores, [(width, width), (0, 0)]), axis=0)
        moving = sums[width:] - sums[:-width]
        variance += moving.T @ moving / width
    if not np.isfinite(variance).all():
        return curvature
    scale = np.sqrt(np.diag(variance)) + 1e-150
    inverse = np.linalg.pinv(variance / scale / scale[:, None], 1e-12, hermitian=True)
    return (curvature / scale) @ inverse @ (curvature / scale).T

"""What prediction errors tell about the parameters."""

import numpy as np

from sksysid._backend.criteria.predictor import Predictor
from sksysid._backend.engines.contracts import Problem
from sksysid._backend.engines.error_start import (
    held_variables,
    make_objective,
    starting_vector,
)
from sksysid._backend.linear.colour import allow_for_colour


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


def structural_information(problem: Problem) -> np.ndarray:
    """The same, for the predictor of a Kalman filter.

    It involves no prior and no second derivatives, so it is singular wherever
    parameters can change without changing the outputs, at an optimum or not.
    """
    problem = problem.with_options(init="auto")
    objective = make_objective(problem, problem.layout)
    _, predictor, x0 = objective.unpack(starting_vector(problem, objective, False))
    return predictor_information(problem, predictor, x0, False)

"""Linear Gaussian black boxes, whose best posterior has a closed form."""

from functools import partial

import numpy as np

from sksysid._backend.core.progress import progress
from sksysid._backend.core.system import LinearSystem
from sksysid._backend.core.threads import one_blas_thread
from sksysid._backend.engines.memory import (
    matrix_sizes,
    record_needs,
    refuse_beyond_memory,
)
from sksysid._backend.linear.convolution import ConvolutionBound
from sksysid._backend.linear.costs import (
    Cost,
    likelihood_cost,
    steady_state_cost,
    window_cost,
)
from sksysid._backend.objectives.problem import Problem
from sksysid._backend.solvers.scoring import descend, widened
from sksysid._backend.solvers.solution import Estimate, Solution

_MAX_ITER = 2000
_THREADED_SIZE = 1500  # rows of the largest matrix, from which BLAS threads pay


def solve_in_closed_form(problem: Problem, start: Estimate) -> Solution:
    lags, options, structure = problem.lags, problem.options, problem.structure
    assert lags is not None
    system, noise, n_states = start.linear, structure.noise, len(start.linear.A)
    tol = widened(options.tol, n_states, lags.n_outputs, noise)
    one_thread = max(matrix_sizes(problem, n_states)) < _THREADED_SIZE

    def run(cost: Cost, system: LinearSystem) -> Solution:
        settings = lags.excerpt, tol, options.max_iter or _MAX_ITER
        with progress(options.verbose, "fit") as report:
            return descend(cost, system, structure, *settings, report)

    with one_blas_thread(one_thread):
        if problem.family == "convolution":
            build = partial(ConvolutionBound, lags, problem.window, tol)
            bound = lags.remembered("convolution", build)
            solution = run(Cost(bound, bound.n_samples), system)
            if np.isfinite(solution.objective):
                solution.kernel = bound.kernel(solution.linear)
            return solution

        streamed = problem.family == "prediction" and not problem.has_gaps
        if streamed and (cost := window_cost(lags, system, noise)):
            solution = run(cost, system)
            system = solution.linear
            if wider := window_cost(lags, system, noise):
                return solution if wider is cost else run(wider, system)

        refuse_beyond_memory(record_needs(problem, n_states))
        if problem.family == "steady-state":
            return run(steady_state_cost(problem.records), system)
        return run(likelihood_cost(problem.records, noise), system)

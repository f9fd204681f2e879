"""What the engines that differentiate the equations by JAX do before and after."""

from collections.abc import Callable

import jax
import numpy as np

from sksysid._backend.core.contracts import stacked
from sksysid._backend.core.threads import one_blas_thread
from sksysid._backend.core.window import WIDEST
from sksysid._backend.engines.contracts import Problem
from sksysid._backend.engines.memory import matrix_sizes
from sksysid._backend.engines.variational import quickest_bound
from sksysid._backend.inference.extended import linearised_system
from sksysid._backend.linear.chart import with_innovations
from sksysid._backend.linear.steady_covariance import needed_window
from sksysid._backend.solvers.solution import Estimate, Solution

_THREADED_SIZE = 2000  # weights of a kernel; nothing else is large enough to gain


def through_equations(
    run: Callable[[Problem, Estimate], Solution], problem: Problem, start: Estimate
) -> Solution:
    """Run a solver on the model's parameters, and add any matrices to its result."""
    problem = problem.with_options(init="zeros" if start.null else "auto")
    n_weights = start.n_states * matrix_sizes(problem, start.n_states)[1]
    with one_blas_thread(n_weights < _THREADED_SIZE or bool(problem.model.hidden)):
        problem, start = problem.model.parametrised(problem, start)
        if problem.criterion.M is None and problem.family == "convolution":
            problem = problem.with_criterion(M=_needed_window(problem, start))
        solution = run(problem, start)
    solution.params = jax.tree.map(np.array, solution.params)
    solution.system = problem.model.linear_system(problem, solution)
    if problem.traits.exact and (predictor := solution.predictor):
        gain, cov = solution.linear.A @ predictor.gain, np.array(predictor.scale)
        solution.system = with_innovations(solution.linear, gain, cov)
    return solution


def _needed_window(problem: Problem, start: Estimate) -> int:
    """Return that of a linear start, or of a pilot fit that has no window."""
    system, lengths = start.system, problem.data.lengths
    if system is None or start.null:
        pilot = problem.pilot()
        found, step = quickest_bound(pilot), stacked(pilot.data.records).typical_step()
        system = linearised_system(
            pilot.equations, found.params, found.mean_state, step
        )
    M = min(needed_window(system, sum(lengths)), WIDEST)
    return min(M, max(lengths) // 4) if problem.criterion.boundary == "margin" else M

"""The engines that differentiate the equations by JAX, on all of the data at once."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import jax
import numpy as np

from sksysid._core.records import stacked
from sksysid._core.resources import one_blas_thread
from sksysid._core.window import WIDEST
from sksysid._engines.memory import matrix_sizes, step_needs
from sksysid._engines.prediction import minimise_errors
from sksysid._engines.problem import Engine, Problem
from sksysid._engines.variational import (
    BoundRoute,
    by_profile,
    jointly,
    maximise_bound,
    quickest_bound,
)
from sksysid._filters.extended import linearised_system
from sksysid._filters.steady_covariance import needed_window
from sksysid._objectives.linear.coordinates import with_innovations
from sksysid._optimize.newton import Minimiser, by_newton, by_trust_constr
from sksysid._optimize.solution import Estimate, Solution

_THREADED_SIZE = 2000  # weights of a kernel; nothing else is large enough to gain


def through_equations(
    run: Callable[[Problem, Estimate], Solution], problem: Problem, start: Estimate
) -> Solution:
    """Run a solver on the model's parameters, and add any matrices to its result."""
    problem = problem.with_options(init="zeros" if start.null else "auto")
    n_weights = start.n_states * matrix_sizes(problem, start.n_states)[1]
    with one_blas_thread(n_weights < _THREADED_SIZE or bool(problem.fitter.hidden)):
        problem, start = problem.fitter.parametrised(problem, start)
        if problem.criterion.M is None and problem.family == "convolution":
            problem = problem.with_criterion(M=_needed_window(problem, start))
        solution = run(problem, start)
    solution.params = jax.tree.map(np.array, solution.params)
    solution.system = problem.fitter.linear_system(problem, solution)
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


def _solve(
    route: BoundRoute, minimiser: Minimiser, problem: Problem, start: Estimate
) -> Solution:
    def run(problem: Problem, start: Estimate) -> Solution:
        information = problem.fitter.wants_information
        if not problem.variational:
            return minimise_errors(problem, start, minimiser, information)
        if not problem.traits.deterministic:
            return maximise_bound(problem, route, information)
        # The posterior is one path, so the bound is the errors' likelihood.
        by_errors = problem.with_criterion(family="prediction")
        return replace(run(by_errors, start), predictor=None)

    return through_equations(run, problem, start)


def _has_no_network(problem: Problem) -> bool:
    return not problem.has_network


SCORING = Engine(
    "JAX, by scoring",
    partial(_solve, by_profile, by_newton),
    step_needs,
    supports=lambda own: own.variational and own.can_profile and _has_no_network(own),
)
NEWTON = Engine(
    "JAX, by Newton steps",
    partial(_solve, partial(jointly, by_newton), by_newton),
    step_needs,
    ("auto", "newton"),
    _has_no_network,
)
TRUST_CONSTR = Engine(
    "JAX, by trust-constr",
    partial(_solve, partial(jointly, by_trust_constr), by_trust_constr),
    step_needs,
    ("trust-constr",),
    _has_no_network,
)

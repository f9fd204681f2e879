"""The engines that differentiate the equations by JAX, on all of the data at once."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import jax
import numpy as np

from sksysid._core.options import STEADY_NOISE
from sksysid._core.records import stacked
from sksysid._core.resources import one_blas_thread
from sksysid._core.window import WIDEST
from sksysid._engines.linearised import (
    gains_by_linearising,
    linearised_estimate,
    moves_means,
)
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
            solution = _with_own_window(run, problem, start)
        else:
            solution = run(problem, start)
    solution.params = jax.tree.map(np.array, solution.params)
    solution.system = problem.fitter.linear_system(problem, solution)
    if problem.traits.exact and (predictor := solution.predictor):
        gain, cov = solution.linear.A @ predictor.gain, np.array(predictor.scale)
        solution.system = with_innovations(solution.linear, gain, cov)
    return solution


def _with_own_window(
    run: Callable[[Problem, Estimate], Solution], problem: Problem, start: Estimate
) -> Solution:
    """Take the window of a linear start, or of a pilot fit that has no window."""
    system, lengths = start.system, problem.data.lengths
    if system is None or start.null:
        pilot = problem.pilot()
        if gains_by_linearising(pilot):
            found = linearised_estimate(pilot)
            problem = problem.at(found.params)
        else:
            found = quickest_bound(pilot)
        step = stacked(pilot.data.records).typical_step()
        system = linearised_system(
            pilot.equations, found.params, found.mean_state, step
        )
    M = min(needed_window(system, sum(lengths)), WIDEST)
    M = min(M, max(lengths) // 4) if problem.criterion.boundary == "margin" else M
    solution = run(problem.with_criterion(M=M), start)
    follows = problem.traits.linear or not problem.can_profile
    return solution if follows else _with_steady_noise(problem, solution)


def _with_steady_noise(problem: Problem, solution: Solution) -> Solution:
    """No linear kernel follows a nonlinear plant, and its misses pass for noise.

    So the noise is fitted again with free means, while the dynamics are held.
    """
    if solution.kernel is None or not np.isfinite(solution.objective):
        return solution
    fitted = problem.at(solution.params).with_options(init="auto")
    if (is_held := moves_means(fitted, solution.states)).all():
        return solution
    wanted = solution.information is not None
    steady = fitted.with_criterion(family="steady-state")
    noise = quickest_bound(steady, wanted, np.flatnonzero(is_held))
    if not noise.merit >= solution.merit:
        return solution
    solution = replace(solution, params=noise.params, family=STEADY_NOISE)
    if solution.information is not None and noise.information is not None:
        own = solution.information * np.outer(is_held, is_held)
        solution.information = own + noise.information * np.outer(~is_held, ~is_held)
    return solution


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

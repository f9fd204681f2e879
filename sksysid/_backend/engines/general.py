"""What the engines that differentiate the model by JAX do before and after."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import jax
import numpy as np

from sksysid._backend.core.contracts import stacked
from sksysid._backend.core.marks import of_mean_record
from sksysid._backend.core.model import count_states
from sksysid._backend.core.priors import STABILITY
from sksysid._backend.core.system import LinearSystem, system_of
from sksysid._backend.core.taps import covers
from sksysid._backend.core.threads import one_blas_thread
from sksysid._backend.core.window import WIDEST
from sksysid._backend.engines.memory import matrix_sizes
from sksysid._backend.engines.mini_batch import solve_by_batches
from sksysid._backend.engines.prediction import auxiliary, minimise_errors
from sksysid._backend.engines.restarts import SAME_NATS, with_restarts, with_verdict
from sksysid._backend.engines.variational import maximise_bound
from sksysid._backend.inference.extended import linearise, linearised_system
from sksysid._backend.linear.chart import with_innovations
from sksysid._backend.linear.steady_covariance import needed_window
from sksysid._backend.objectives.problem import Problem
from sksysid._backend.solvers.solution import Estimate, Solution
from sksysid._backend.starts.black_box import layout_of, with_params

_ROUGH_TOL = 1e-4
_MOST_MOVES = 20
_WANDERS = (
    "A dead time kept moving, as it does if its input has little effect. Fix it or "
    "bound it with Param."
)
_THREADED_SIZE = 2000


def solve_by_second_order(problem: Problem, start: Estimate) -> Solution:
    """A black box that has moved far from its start gets a new basis, and goes on.

    The first state's prior belongs to the basis. The null start has none, and until it
    gets one its objective keeps creeping up, by fitting that prior.
    """

    def run(problem: Problem, start: Estimate, information: bool) -> Solution:
        if problem.variational and problem.model.source._deterministic:
            # The posterior is one path, so the bound is the errors' likelihood.
            by_errors = problem.with_options(criterion="prediction")
            return replace(minimise_errors(by_errors, information), predictor=None)
        if problem.variational:
            return maximise_bound(problem, information)
        return minimise_errors(problem, information, start.predictor)

    if problem.lags is None:
        return with_restarts(partial(_following_delays, run), problem, start)
    rough_tol = max(problem.options.tol, _ROUGH_TOL * start.null)
    rough = _solve(run, problem.with_options(tol=rough_tol), start)
    gain = (rough.history[-1] - rough.history[0]) * rough.n_samples
    if not (
        rough.converged and (start.null or problem.model.source._exact and gain > 1)
    ):
        return rough
    start = with_params(problem, problem.lags, Estimate(system=rough.system))
    start.params |= {key: rough.params[key] for key in {"log_dof"} & {*rough.params}}
    solution = _solve(run, problem, start)
    return replace(solution, history=rough.history + solution.history[1:])


def _following_delays(
    run: Callable[[Problem, Estimate, bool], Solution],
    problem: Problem,
    start: Estimate,
) -> Solution:
    """Solve again while a dead time gains by leaving its taps, or lags swap places."""
    best = -np.inf
    for _ in range(_MOST_MOVES):
        problem = problem.tapped_at(start.params)
        solution = _solve(run, problem, start)
        if not (problem.untapped and np.isfinite(solution.objective)):
            return solution
        start = Estimate(params=problem.model.source._tidied(solution.params))
        inside = covers(problem.records[0], problem.delays_at(solution.params))
        stalls = (solution.merit - best) * solution.n_samples < SAME_NATS
        if inside and (stalls or start.params is solution.params):
            return solution
        if stalls:
            break
        best = solution.merit
    return replace(solution, stop_reason=_WANDERS)


def solve_by_adam(problem: Problem, start: Estimate) -> Solution:
    solution = _solve(solve_by_batches, problem, start)
    return with_verdict(problem, solution) if problem.lags is None else solution


def _solve(
    run: Callable[[Problem, Estimate, bool], Solution],
    problem: Problem,
    start: Estimate,
) -> Solution:
    model = problem.model.source
    problem = problem.with_options(init="zeros" if start.null else "auto")
    # Only a wide kernel has matrices large enough to gain by threads.
    n_states = (
        count_states(start.params) if problem.lags is None else len(start.linear.A)
    )
    n_weights = n_states * matrix_sizes(problem, n_states)[1]
    with one_blas_thread(n_weights < _THREADED_SIZE or bool(model._networks)):
        if problem.lags is None:
            problem = problem.at(start.params)
        else:
            start = with_params(problem, problem.lags, start)
            # With stable=True, that barrier is in the model's own penalty.
            priors = tuple(
                p for p in problem.priors if p != STABILITY or not model.stable
            )
            layout = layout_of(problem, start)
            problem = replace(problem.frozen(start.params, priors), bare_layout=layout)
        if problem.options.M is None and problem.family == "convolution":
            problem = problem.with_options(M=_needed_window(problem, start))
        solution = run(problem, start, problem.lags is None)

    p = solution.params = jax.tree.map(np.array, solution.params)
    if model._black_box:
        solution.system = system_of(p)
    elif model._linear:
        solution.system = _grey_box_system(problem, solution)
    if model._exact and (predictor := solution.predictor):
        gain, cov = solution.linear.A @ predictor.gain, np.array(predictor.scale)
        solution.system = with_innovations(solution.linear, gain, cov)
    return solution


def _grey_box_system(problem: Problem, solution: Solution) -> LinearSystem:
    """The matrices of a linear grey box. Varying noise is that at the mean state."""
    p, row = of_mean_record(solution.params), problem.readers[0].read(0, 1)
    rest = jax.tree.map(np.zeros_like, row).typical_step()
    rest = rest._replace(first_lags=row.first_lags)
    system = linearised_system(problem.model, p, 0 * p["initial_mean"], rest)
    if not problem.model.source._varying_noise:
        return system
    step = stacked(problem.records).typical_step()
    *_, Q, R = linearise(problem.model, p, solution.mean_state, step)
    return system._replace(Q=Q, R=R)


def _needed_window(problem: Problem, start: Estimate) -> int:
    """That of a black box's linear start, or of a pilot fit that has no window."""
    system = None if problem.lags is None or start.null else system_of(start.params)
    if system is None:
        pilot = auxiliary(problem)
        found, step = maximise_bound(pilot), stacked(pilot.records).typical_step()
        system = linearised_system(problem.model, found.params, found.mean_state, step)
    M = min(needed_window(system, sum(problem.lengths)), WIDEST)
    return (
        min(M, max(problem.lengths) // 4) if problem.options.boundary == "margin" else M
    )

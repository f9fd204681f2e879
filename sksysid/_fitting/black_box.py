"""Black-box models that the tuned route cannot fit, by the solvers of any model."""

from dataclasses import replace
from typing import Any

import jax
import numpy as np

from sksysid._backend.core.contracts import Options, System
from sksysid._backend.core.densities import covariance_of
from sksysid._backend.core.model import Params
from sksysid._backend.core.system import LinearSystem
from sksysid._backend.engines.mini_batch import by_batches
from sksysid._backend.engines.prediction import EXCERPT
from sksysid._backend.engines.table import solve
from sksysid._backend.inference.delayed import DelayedSystem
from sksysid._backend.inference.filter_system import FilterSystem
from sksysid._backend.linear.chart import NOISE_FLOOR, with_innovations
from sksysid._backend.objectives.pieces import read_excerpt
from sksysid._backend.objectives.problem import Solution
from sksysid._backend.solvers.scoring import Descent
from sksysid._data.dataset import Dataset
from sksysid._fitting.batch_memory import check_any_solver_size, check_batch_size
from sksysid._fitting.black_box_problem import BlackBoxProblem
from sksysid._fitting.black_box_start import linear_start
from sksysid._fitting.linear import check_finite, warm_system
from sksysid._fitting.linear_attributes import fitted_system
from sksysid._fitting.linear_params import (
    free_params,
    params_of,
    system_of,
    with_floors,
)
from sksysid._fitting.linear_result import Outcome, describe
from sksysid._fitting.neural import fit_neural, restore_neural
from sksysid._fitting.result import Fit
from sksysid.models import NeuralModel

_ROUGH_TOL = 1e-4


def fit_black_box(
    dataset: Dataset, model: Any, options: Options, previous: Fit | None
) -> Fit:
    """Start from the tuned route's linear model, and fit the objective itself."""
    _check_size(dataset, model, options, options.n_states or 1)
    if isinstance(model, NeuralModel):
        return fit_neural(dataset, model, options, previous)
    problem = BlackBoxProblem.of(dataset, model, options)
    warm = warm_system(problem.prepared, options, previous)
    if warm is not None:
        options = replace(options, init="auto")
    system = linear_start(problem.search, warm)
    gaps = problem.prepared.lags.has_gaps
    _check_size(dataset, model, options, len(system.A), gaps)

    params = with_floors(params_of(system, problem.first_dof))
    free = free_params(params, problem.search.structure, options.init != "zeros")
    readers = problem.readers
    if not by_batches(options):
        solution = _solve_in_memory(problem, params, free, options)
    elif model.noise == "gaussian":  # the start is exact, and needs no pilot fit
        solution = problem.train([params] * options.n_init, free, options)
    else:
        excerpt = read_excerpt(readers, EXCERPT)
        solution = solve(model, params, free, excerpt, options, readers=readers)
    check_finite(solution.objective)
    return _describe(problem, solution)


def restore_black_box(model: Any, fit: Fit) -> System:
    if isinstance(model, NeuralModel):
        return restore_neural(model, fit)
    attributes = fit.attributes
    params = params_of(fitted_system(attributes), attributes["params_"].get("dof"))
    return DelayedSystem(FilterSystem(model, params), attributes["input_delay_"])


def _solve_in_memory(
    problem: BlackBoxProblem, params: Params, free: Params, options: Options
) -> Solution:
    """From the null start, the basis is pinned as soon as there is one.

    With a free basis the bound keeps creeping up, by fitting the first state's prior.
    """
    model, records = problem.model, [r.read(0, len(r)) for r in problem.readers]
    if options.init != "zeros" or problem.search.structure.noise != "independent":
        return solve(model, params, free, records, options)
    rough_options = replace(options, tol=max(options.tol, _ROUGH_TOL))
    rough = solve(model, params, free, records, rough_options)
    if not rough.converged:
        return rough
    system = linear_start(problem.search, system_of(rough.params))
    params = rough.params | params_of(system)
    free = free_params(params, problem.search.structure, pin_basis=True)
    solution = solve(
        model, params, free, records, replace(options, init="auto", n_init=1)
    )
    return replace(solution, history=rough.history + solution.history[1:])


def _check_size(
    dataset: Dataset, model: Any, options: Options, n_states: int, gaps: bool = False
) -> None:
    n_samples, n_outputs = dataset.n_samples, len(dataset.output_names)
    n_channels = n_outputs + len(dataset.input_names)
    if isinstance(model, NeuralModel) or (
        by_batches(options) and model.noise == "gaussian"
    ):
        check_batch_size(model, options, n_samples, n_states, n_channels)
        return
    n_free = (n_states + n_outputs) * (n_states + n_channels + 1)
    check_any_solver_size(model, options, n_samples, n_states, n_channels, n_free, gaps)


def _describe(problem: BlackBoxProblem, solution: Solution) -> Fit:
    params: Params = jax.tree.map(np.array, solution.params)
    prepared, search, predictor = problem.prepared, problem.search, solution.predictor
    system = system_of(params)
    if predictor is not None and "log_dof" not in params:
        system = _innovation_form(problem, system, solution)
    else:
        search.structure = search.structure._replace(noise="independent")
    history = [-value for value in solution.history[1:]]
    descent = Descent(system, -solution.objective, solution.converged, history)
    taps = None if solution.kernel is None else solution.kernel.taps
    outcome = Outcome(descent, taps, solution.cautions)
    fit = describe(prepared, problem.dataset, search, outcome)

    attributes = fit.attributes
    if "log_dof" in params:
        attributes["params_"]["dof"] = float(np.exp(params["log_dof"]))
        attributes["n_parameters_"] += 1
        if predictor is not None:
            del attributes["lower_bound_"]
            attributes["gain_"] = prepared.units.user_gain(system.A @ predictor.gain)
    return replace(fit, stop_reason=solution.stop_reason)


def _innovation_form(
    problem: BlackBoxProblem, system: LinearSystem, solution: Solution
) -> LinearSystem:
    assert solution.predictor is not None
    gain, errors = solution.predictor.gain, covariance_of(solution.predictor.log_chol)
    errors += NOISE_FLOOR * np.eye(len(errors))
    system = with_innovations(system, system.A @ gain, errors)
    if gain.any():
        return system
    excerpt = problem.prepared.lags.excerpt
    return problem.search.add_noise_model(system, excerpt).system

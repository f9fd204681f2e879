"""Black-box models that the tuned route cannot fit, by the solvers of any model."""

from dataclasses import replace
from typing import Any

import jax
import numpy as np

from sksysid._backend.delayed_system import DelayedSystem
from sksysid._backend.densities import covariance_of
from sksysid._backend.filter_system import FilterSystem
from sksysid._backend.linear.chart import with_innovations
from sksysid._backend.linear.descent import Descent
from sksysid._backend.linear.search import Search
from sksysid._backend.model import Params
from sksysid._backend.problem import Options, System
from sksysid._backend.solve import solve
from sksysid._backend.task import Solution
from sksysid._data.dataset import Dataset
from sksysid._fitting.black_box_start import linear_start
from sksysid._fitting.despike import despiked
from sksysid._fitting.linear import (
    Outcome,
    describe,
    refuse_large_problem,
    structure_of,
    warm_system,
)
from sksysid._fitting.linear_attributes import restore_linear
from sksysid._fitting.linear_params import free_params, params_of, system_of
from sksysid._fitting.preparation import Prepared, prepare
from sksysid._fitting.result import Fit
from sksysid._fitting.scaled_source import scaled_sources
from sksysid._fitting.solver_size import check_solver_size

_FIRST_DOF = 4.0


def fit_black_box(
    dataset: Dataset, model: Any, options: Options, previous: Fit | None
) -> Fit:
    """Start from the tuned route's linear model, and fit the objective itself."""
    refuse_large_problem(dataset, options)
    _check_size(dataset, model, options, options.n_states or 1)
    robust = model.noise == "student-t"
    prepared = prepare(despiked(dataset) if robust else dataset, model, options)
    search = Search(prepared.evidence, structure_of(model, options.objective), options)
    warm = warm_system(prepared, options, previous)
    if warm is not None:
        options = replace(options, init="auto")
    system = linear_start(search, warm)
    _check_size(dataset, model, options, len(system.A), prepared.evidence.has_gaps)

    params = params_of(system, _FIRST_DOF if robust else None)
    free = free_params(params, search.structure, options.init != "zeros")
    records = [s.read(0, len(s)) for s in scaled_sources(dataset, prepared)]
    solution = solve(model, params, free, records, options)
    return _describe(prepared, dataset, search, solution)


def restore_black_box(model: Any, fit: Fit) -> System:
    linear = restore_linear(fit.attributes)
    params = params_of(linear.system, fit.attributes["params_"]["dof"])
    return DelayedSystem(FilterSystem(model, params), linear.input_delay)


def _check_size(
    dataset: Dataset, model: Any, options: Options, n_states: int, gaps: bool = False
) -> None:
    n_outputs = len(dataset.output_names)
    n_channels = n_outputs + len(dataset.input_names)
    n_free = (n_states + n_outputs) * (n_states + n_channels + 1)
    check_solver_size(
        model, options, dataset.n_samples, n_states, n_channels, n_free, gaps
    )


def _describe(
    prepared: Prepared, dataset: Dataset, search: Search, solution: Solution
) -> Fit:
    params: Params = jax.tree.map(np.array, solution.params)
    if not np.isfinite(solution.objective):
        raise ValueError(
            "No model with a finite objective was found for these data. Check them "
            "for overflow values, give more samples, or lower n_states."
        )
    system, predictor = system_of(params), solution.predictor
    if predictor is not None and "log_dof" not in params:
        errors = covariance_of(predictor.log_chol)
        system = with_innovations(system, system.A @ predictor.gain, errors)
    else:
        search.structure = search.structure._replace(noise="independent")
    history = [-value for value in solution.history[1:]]
    descent = Descent(system, -solution.objective, solution.converged, history)
    taps = None if solution.kernel is None else solution.kernel.taps
    fit = describe(prepared, dataset, search, Outcome(descent, taps, solution.cautions))

    attributes = fit.attributes
    if predictor is not None:
        attributes.pop("lower_bound_", None)
        attributes["gain_"] = prepared.units.user_gain(system.A @ predictor.gain)
    if "log_dof" in params:
        attributes["params_"]["dof"] = float(np.exp(params["log_dof"]))
        attributes["n_parameters_"] += 1
    return replace(fit, stop_reason=solution.stop_reason)

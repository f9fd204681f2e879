"""Fitting a `NeuralModel`."""

from dataclasses import replace
from typing import Any

import jax
import numpy as np

from sksysid._backend.core.chunks import take
from sksysid._backend.core.contracts import Options, System
from sksysid._backend.core.model import Params, Snapshot
from sksysid._backend.engines.noise_levels import fit_noise_levels
from sksysid._backend.inference.delayed import DelayedSystem
from sksysid._backend.inference.filter_system import FilterSystem
from sksysid._backend.linear.lag_data import LagData
from sksysid._backend.linear.moments import LagMoments
from sksysid._backend.objectives.pieces import read_excerpt
from sksysid._backend.objectives.problem import Solution
from sksysid._backend.starts.order import count_parameters
from sksysid._backend.starts.search import Search
from sksysid._data.dataset import Dataset
from sksysid._fitting.black_box_problem import BlackBoxProblem
from sksysid._fitting.black_box_start import linear_start
from sksysid._fitting.cautions import data_cautions
from sksysid._fitting.linear import check_finite, warm_system
from sksysid._fitting.linear_params import free_params, params_of, with_floors
from sksysid._fitting.neural_params import (
    NETWORKS,
    from_user_units,
    to_user_units,
    user_params,
    with_new_networks,
)
from sksysid._fitting.result import Fit
from sksysid.models import NeuralModel

_NOISE_SAMPLES = 2048


def fit_neural(
    dataset: Dataset, model: NeuralModel, options: Options, previous: Fit | None
) -> Fit:
    """Train the networks, and the linear part with them, from the linear fit."""
    _check_options(options)
    problem = BlackBoxProblem.of(dataset, model, options)
    if resumed := _resumed(problem, options, previous):
        starts, options = [resumed], replace(options, init="auto")
    else:
        warm = warm_system(problem.prepared, options, previous)
        problem.search = _search_for_start(problem.search, model.validation_fraction)
        linear = params_of(linear_start(problem.search, warm), problem.first_dof)
        rng, hidden = np.random.default_rng(options.seed), tuple(model.hidden)
        starts = [with_new_networks(linear, hidden, rng) for _ in range(options.n_init)]

    starts = [with_floors(start) for start in starts]
    free = free_params(starts[0], problem.search.structure, options.init != "zeros")
    solution = problem.train(starts, free, options, NETWORKS, model.validation_fraction)
    check_finite(solution.objective)
    if solution.predictor is not None:
        excerpt = read_excerpt(problem.readers, _NOISE_SAMPLES)
        with jax.enable_x64(True), np.errstate(all="ignore"):
            solution.params = fit_noise_levels(
                Snapshot(model), solution.params, excerpt
            )
    return _describe(problem, solution)


def restore_neural(model: NeuralModel, fit: Fit) -> System:
    params = user_params(fit.attributes["params_"], fit.memory["prior"])
    return DelayedSystem(FilterSystem(model, params), fit.attributes["input_delay_"])


def _check_options(options: Options) -> None:
    if options.criterion in ("time-varying", "steady-state"):
        raise ValueError(
            "A NeuralModel is trained by mini-batches, but this estimator has "
            "variables for every sample. Use PEMSteadyState or GVIConvSmoother."
        )
    if options.optimizer not in ("auto", "adam"):
        raise ValueError(
            f"optimizer={options.optimizer!r} cannot train a NeuralModel, which stops "
            'early on held-out samples. Use optimizer="auto" or "adam".'
        )


def _search_for_start(search: Search, held_share: float) -> Search:
    """A linear fit that had seen the held-out samples would stop the training at once.

    Their weight in it fades as records grow, so only short ones are cut.
    """
    lags = search.lags
    if lags.is_short:
        kept = [len(y) - int(held_share * len(y)) for _, y in lags.excerpt]
        excerpt = [take(record, slice(n)) for record, n in zip(lags.excerpt, kept)]
        max_lag = lags.moments[0].max_lag
        moments = [LagMoments.of(np.hstack([y, u]), max_lag) for u, y in excerpt]
        lags = LagData(excerpt, moments, excerpt)
    return replace(search, lags=lags)


def _resumed(
    problem: BlackBoxProblem, options: Options, previous: Fit | None
) -> Params | None:
    """The earlier fit in the present units, if it is a network of the same shape."""
    reported = {} if previous is None else previous.attributes["params_"]
    if previous is None or NETWORKS[0] not in reported:
        return None
    widths = [len(layer) for layer in reported[NETWORKS[0]]]
    if widths != [*problem.model.hidden, options.n_states or widths[-1]]:
        return None
    params = from_user_units(reported, previous.memory["prior"], problem.prepared.units)
    if problem.first_dof:
        params["log_dof"] = np.log(reported.get("dof", problem.first_dof))
    return params


def _describe(problem: BlackBoxProblem, solution: Solution) -> Fit:
    prepared, search, units = problem.prepared, problem.search, problem.prepared.units
    reported, system = to_user_units(jax.tree.map(np.array, solution.params), units)
    n_states, lags = len(system.A), prepared.lags
    n_linear = count_parameters(
        n_states, lags.n_inputs, lags.n_outputs, search.structure
    )
    n_weights = sum(layer.size for key in NETWORKS for layer in solution.params[key])
    change = units.log_density_change(prepared.observed_share)
    attributes: dict[str, Any] = {
        "params_": reported,
        "Q_": system.Q.copy(),
        "R_": system.R.copy(),
        "input_delay_": prepared.digest.delays.copy(),
        "n_states_": n_states,
        "n_iter_": solution.n_iter,
        "converged_": solution.converged,
        "objective_history_": change + np.array(solution.history),
        "n_parameters_": n_linear + n_weights,
        "state_mean_": solution.state_means[0][0],
    }
    if solution.kernel is not None:
        attributes["lower_bound_"] = change + solution.objective
        attributes["kernel_"] = units.user_kernel(solution.kernel.taps)
    if solution.predictor is not None:
        attributes["gain_"] = units.user_gain(solution.predictor.gain)
    if search.order_selection is not None:
        attributes["order_selection_"] = search.order_selection
    return Fit(
        attributes,
        {"prior": (system.initial_mean, system.initial_cov)},
        data_cautions(prepared, problem.dataset, n_states, n_linear),
        solution.stop_reason,
    )

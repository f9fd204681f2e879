"""Fitting a model whose parameters the user has named."""

from dataclasses import replace
from typing import Any

import jax
import numpy as np
from jax import Array

from sksysid._backend.core.compiler import compiled
from sksysid._backend.core.contracts import Options, Record, System
from sksysid._backend.core.densities import covariance_of
from sksysid._backend.core.layout import Layout
from sksysid._backend.core.model import Params, Snapshot
from sksysid._backend.core.system import LinearSystem
from sksysid._backend.engines.mini_batch import by_batches
from sksysid._backend.engines.prediction import EXCERPT
from sksysid._backend.engines.table import solve
from sksysid._backend.engines.variational import has_gaps
from sksysid._backend.inference.filter_system import FilterSystem
from sksysid._backend.objectives.pieces import Reader, read_excerpt
from sksysid._backend.objectives.problem import Solution, Task
from sksysid._backend.starts.scales import linearise, typical_input
from sksysid._data.dataset import Dataset
from sksysid._fitting.batch_memory import check_any_solver_size
from sksysid._fitting.grey_box_cautions import grey_data_cautions
from sksysid._fitting.grey_box_errors import add_standard_errors, split_like
from sksysid._fitting.grey_box_start import starting_entries
from sksysid._fitting.linear_attributes import linear_attributes, restore_linear
from sksysid._fitting.result import Fit
from sksysid.models import LinearGreyBox, StateSpaceModel


def fit_grey_box(
    dataset: Dataset, model: StateSpaceModel, options: Options, previous: Fit | None
) -> Fit:
    """Check the model against the data, fit it, and describe the result."""
    if options.n_states not in (None, model.n_states):
        raise ValueError(
            f"n_states is {options.n_states}, but the model has {model.n_states} "
            'states. Leave n_states as "auto" for a grey-box model.'
        )
    _check_size(dataset, model, options, gaps=False)
    readers: list[Reader] = [*dataset.sources]
    records = read_excerpt(readers, EXCERPT) if by_batches(options) else dataset.load()
    if has_gaps(records):
        _check_size(dataset, model, options, gaps=True)

    with jax.enable_x64(True), np.errstate(all="ignore"):
        earlier = None if previous is None else previous.memory.get("params")
        entries = starting_entries(model, records, earlier)
        start, lower, upper, free = (
            {name: entry[i] for name, entry in entries.items()} for i in range(4)
        )
        if earlier is not None:
            options = replace(options, init="auto")
        bounds = lower, upper
        solution = solve(
            model, start, free, records, options, None, bounds, True, readers
        )
        task = Task(Snapshot(model), Layout.of(start, free, bounds), records, options)
        fit = _describe(model, solution, records, task.layout.size)
        fit.cautions += grey_data_cautions(dataset, records, task.layout.size)
        add_standard_errors(fit, task, solution.params, solution.information)
    return fit


def restore_grey_box(model: StateSpaceModel, fit: Fit) -> System:
    if isinstance(model, LinearGreyBox) and model.noise == "gaussian":
        return restore_linear(fit.attributes)
    return FilterSystem(model, fit.memory["params"])


def grey_box_uncertainty(model: LinearGreyBox, fit: Fit) -> list[dict[str, np.ndarray]]:
    """Derivatives of the sampled A, B, C, D along each column of a covariance root."""
    frozen, reported = Snapshot(model), fit.attributes["params_"]
    with jax.enable_x64(True):
        derivatives = [
            _matrix_derivatives(frozen, reported, split_like(reported, column))
            for column in fit.memory["params_root"].T
        ]
    return [dict(zip("ABCD", map(np.asarray, matrices))) for matrices in derivatives]


@compiled
def _matrix_derivatives(frozen: Any, p: Params, direction: Params) -> tuple[Array, ...]:
    return jax.jvp(frozen.model._discrete, (p,), (direction,))[1]


@compiled
def _matrices(frozen: Any, p: Params) -> tuple[Array, ...]:
    return frozen.model._discrete(p)


def _check_size(dataset: Dataset, model: Any, options: Options, gaps: bool) -> None:
    n_states, n_outputs = model.n_states, len(dataset.output_names)
    n_free = sum(int(entry.free.sum()) for entry in model._entries().values())
    n_free += (n_states * (n_states + 1) + n_outputs * (n_outputs + 1)) // 2
    n_channels = n_outputs + len(dataset.input_names)
    check_any_solver_size(
        model, options, dataset.n_samples, n_states, n_channels, n_free, gaps
    )


def _describe(
    model: StateSpaceModel,
    solution: Solution,
    records: list[Record],
    n_parameters: int,
) -> Fit:
    p = {name: np.array(value) for name, value in solution.params.items()}
    state_mean = np.vstack(solution.state_means).mean(axis=0)
    if not np.isfinite(state_mean).all():
        state_mean = p["initial_mean"]
    attributes = {
        "params_": {name: p[name].copy()[()] for name in model._entries()},
        "n_states_": int(model.n_states),
        "n_iter_": solution.n_iter,
        "converged_": solution.converged,
        "objective_history_": np.array(solution.history),
        "n_parameters_": n_parameters,
        "state_mean_": state_mean,
    }
    if solution.predictor is None:
        attributes["lower_bound_"] = solution.objective
    else:
        attributes["gain_"] = np.array(solution.predictor.gain)
    if solution.kernel is not None:
        attributes["kernel_"] = solution.kernel.taps
    if model._additive:
        at = linearise(Snapshot(model), p, state_mean, typical_input(records))
        attributes["Q_"], attributes["R_"] = map(np.array, at[-2:])
    if isinstance(model, LinearGreyBox):
        attributes |= _linear_attributes(model, solution, attributes)

    return Fit(attributes, {"params": p}, solution.cautions, solution.stop_reason)


def _linear_attributes(
    model: LinearGreyBox, solution: Solution, attributes: dict[str, Any]
) -> dict[str, Any]:
    p, predictor = solution.params, solution.predictor
    A, B, C, D = map(np.asarray, _matrices(Snapshot(model), attributes["params_"]))
    Q, R, S, gain = attributes["Q_"], attributes["R_"], np.zeros(C.T.shape), None
    if predictor is not None and model.noise == "gaussian":
        gain = A @ predictor.gain
        R = covariance_of(predictor.log_chol) + np.diag(p["floor_R"])
        Q, S = gain @ R @ gain.T, gain @ R
    prior = p["initial_mean"], p["initial_chol"] @ p["initial_chol"].T
    system = LinearSystem(
        A, B, C, D, Q, R, S, np.zeros(len(A)), np.zeros(len(C)), *prior
    )
    return linear_attributes(system, gain=gain)

"""The mini-batch objective of a task, with its first variables and their scales."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from sksysid._backend.core.compiler import compiled
from sksysid._backend.core.layout import Layout, flatten
from sksysid._backend.core.model import Params, Snapshot, count_states
from sksysid._backend.core.networks import Layers
from sksysid._backend.core.window import Kernel, Standardiser
from sksysid._backend.inference.filter_system import FilterSystem
from sksysid._backend.objectives.batches import BatchObjective, Parts, Variables
from sksysid._backend.objectives.bound_batches import BoundBatches
from sksysid._backend.objectives.error_batches import ErrorBatches
from sksysid._backend.objectives.pieces import Reader
from sksysid._backend.objectives.predictor import Predictor
from sksysid._backend.objectives.problem import Task
from sksysid._backend.objectives.smoother import (
    NETWORK,
    in_basis,
    new_network,
    window_basis,
)
from sksysid._backend.starts.posterior import guess_states

_NULL_SPREAD = 1e-3  # of the null start's central taps or gain, which leave the saddle
_HEAD = 256  # samples from which a record's first state is guessed
_SHORTEST_LEAD, _NULL_LEAD, _LONGEST_LEAD = 16, 32, 512


class Start(NamedTuple):
    """What a solver needs beside the model's parameters, in the records' units."""

    state_spread: np.ndarray
    kernel: Kernel | None = None
    factors: tuple[np.ndarray, np.ndarray] | None = None  # log_conditional and cross
    predictor: Predictor | None = None


class Setup(NamedTuple):
    objective: Callable[[float], BatchObjective]  # of the share that is held out
    variables: Variables
    scale: np.ndarray  # of a large change in each entry of the vector
    state_scale: np.ndarray  # likewise for the first states


def set_up(
    task: Task,
    readers: list[Reader],
    start: Start | None,
    size: int,
    networks: tuple[str, ...],
    rng: np.random.Generator,
) -> Setup:
    """No ``start`` is the paper's null start. ``networks`` are keys of the params."""
    layers = {key: task.params[key] for key in networks}
    if task.options.criterion == "convolution":
        return _set_up_bound(task, readers, start, size, layers, rng)
    return _set_up_errors(task, readers, start, size, layers, rng)


def _set_up_bound(
    task: Task,
    readers: list[Reader],
    start: Start | None,
    size: int,
    layers: dict[str, Layers],
    rng: np.random.Generator,
) -> Setup:
    options, n_states = task.options, count_states(task.params)
    standardiser = Standardiser.of(task.records)
    if start is None:
        taps = np.zeros((n_states, len(standardiser.scale), 2 * options.M + 1))
        taps[:, :, options.M] = _NULL_SPREAD * rng.standard_normal(taps.shape[:2])
        kernel, spread = Kernel(taps, np.zeros(n_states)), np.ones(n_states)
        factors: Any = np.zeros((2, n_states, n_states))
    else:
        assert start.kernel is not None
        kernel = standardiser.from_data_units(start.kernel)
        spread, factors = start.state_spread, start.factors

    centre, size_of = standardiser
    signals = [(np.hstack([y, u]) - centre) / size_of for u, y in task.records]
    basis = window_basis([np.nan_to_num(rows) for rows in signals], options.M)
    own = {
        "weights": in_basis(kernel.taps, np.linalg.inv(basis)),
        "bias": kernel.bias,
        "log_conditional": factors[0],
        "cross": factors[1],
    }
    if options.smoother_hidden:
        network, own["network_taps"] = new_network(
            kernel.taps, options.smoother_hidden, rng
        )
        layers = {**layers, NETWORK: network}
    scales = {key: (spread * np.ones(value.shape).T).T for key, value in own.items()}
    scales["log_conditional"] = np.tri(n_states, k=-1) * spread[:, None]
    scales["log_conditional"] += np.eye(n_states)
    parts, scale = _parts(task, own, scales)
    return Setup(
        lambda held: BoundBatches(
            parts, readers, standardiser, basis, options, size, held
        ),
        Variables(parts.start(), layers, np.zeros((0, n_states))),
        scale,
        spread,
    )


def _set_up_errors(
    task: Task,
    readers: list[Reader],
    start: Start | None,
    size: int,
    layers: dict[str, Layers],
    rng: np.random.Generator,
) -> Setup:
    p, n_outputs = task.params, task.records[0].y.shape[1]
    n_states, feedback = count_states(p), task.options.criterion == "prediction"
    output_spread = Standardiser.of(task.records).scale[:n_outputs]
    first_states = np.zeros((len(readers), n_states))
    if start is None:
        gain = _NULL_SPREAD * rng.standard_normal((n_states, n_outputs)) / output_spread
        log_chol, spread = np.diag(np.log(output_spread)), np.ones(n_states)
        predictor = Predictor(gain, log_chol, p.get("log_dof"))
    else:
        assert start.predictor is not None
        predictor, spread = start.predictor, start.state_spread
        heads = [reader.read(0, min(len(reader), _HEAD)) for reader in readers]
        guesses = guess_states(replace(task, records=heads, states=None))
        first_states = np.nan_to_num([moments.mean[0] for moments in guesses])
        if not feedback:
            longest = max(range(len(readers)), key=lambda i: len(readers[i]))
            errors = _simulation_errors(task, first_states[longest])
            errors = np.where(errors > 0, errors, output_spread)
            predictor = predictor._replace(log_chol=np.diag(np.log(errors)))
    predictor = predictor._replace(gain=predictor.gain * feedback, floor=None)

    own = {
        key: value for key, value in predictor._asdict().items() if value is not None
    }
    correlations = feedback * np.tri(n_outputs, k=-1) * output_spread[:, None]
    scales = {
        "gain": feedback * spread[:, None] / output_spread,
        "log_chol": np.eye(n_outputs) + correlations,
        "log_dof": np.ones(()),
    }
    own["log_chol"] = np.where(scales["log_chol"], own["log_chol"], 0.0)
    parts, scale = _parts(task, own, {key: scales[key] for key in own})
    lead = _NULL_LEAD if start is None else _lead(task, predictor, first_states[0])
    return Setup(
        lambda held: ErrorBatches(parts, readers, lead, size, held),
        Variables(parts.start(), layers, first_states),
        scale,
        np.minimum(spread, np.linalg.norm(p["initial_chol"], axis=1)),
    )


def _simulation_errors(task: Task, x0: np.ndarray) -> np.ndarray:
    """Their typical size in each output, which outliers do not sway."""
    u, y = task.records[0]
    simulated = FilterSystem(task.frozen.model, task.params).simulate(u, x0)[0]
    return 1.5 * np.ma.median(np.ma.masked_invalid(np.abs(y - simulated)), 0).filled(0)


def _parts(task: Task, own: Params, scales: Params) -> tuple[Parts, np.ndarray]:
    """Entries of ``own`` whose scale is zero are held."""
    layout, own_layout = task.layout, Layout.of(own, scales)
    theta = np.abs(layout.start())
    logarithmic = np.isfinite(layout.lower) | np.isfinite(layout.upper)
    # A user's nonzero value tells its unit. Black boxes are in units of the data.
    named = getattr(task.frozen.model, "params", None) is not None
    scale = np.where(named & ~logarithmic & (theta > 0), theta, 1.0)
    scale = np.append(scale, flatten(scales)[own_layout.index])
    return Parts(task.frozen, layout, own_layout), scale


def _lead(task: Task, predictor: Predictor, x: np.ndarray) -> int:
    """A power of two that covers two time constants of the predictor."""
    u = task.records[0].u.mean(axis=0)
    flow = np.asarray(_closed_loop(task.frozen, task.params, predictor.gain, x, u))
    radius = np.max(np.abs(np.linalg.eigvals(np.nan_to_num(flow))))
    memory = -2 / np.log(np.clip(radius, 1e-3, 1 - 1e-9))
    return int(np.clip(2 ** np.ceil(np.log2(memory)), _SHORTEST_LEAD, _LONGEST_LEAD))


@compiled
def _closed_loop(frozen: Snapshot, p: Params, gain: Array, x: Array, u: Array) -> Array:
    flow = jax.jacfwd(frozen.model.transition_mean)(x, u, u, p)
    return flow - flow @ gain @ jax.jacfwd(frozen.model.measurement_mean)(x, u, p)

"""The mini-batch objective of a problem, with its first variables and their scales."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from sksysid._core.densities import log_chol_of
from sksysid._core.equations import Params, count_states, layers_of
from sksysid._core.layout import Layout, flatten
from sksysid._core.linalg import spectral_radius
from sksysid._core.records import KEPT_ROWS, Record, excerpt
from sksysid._core.resources import Devices
from sksysid._core.window import Kernel
from sksysid._engines.posterior_start import guess_states
from sksysid._engines.problem import Problem
from sksysid._filters.extended import Linearisation, linearise
from sksysid._filters.steady_covariance import error_process, smoother_taps
from sksysid._filters.steady_predictor import steady_predictor
from sksysid._fitted.nonlinear import FilterSystem
from sksysid._objectives.elbo.bound import from_moments
from sksysid._objectives.elbo.convolution import (
    NETWORK,
    in_basis,
    new_network,
    window_basis,
)
from sksysid._objectives.elbo.mini_batches import ElboBatches
from sksysid._objectives.errors.mini_batches import ErrorBatches
from sksysid._objectives.errors.predictor import Predictor, prior_state
from sksysid._objectives.mini_batches import BatchObjective, Parts, Variables
from sksysid._optimize.solution import Estimate

_NULL_SPREAD = 1e-3  # of the null start's central taps or gain, which leave the saddle
_HEAD = 256  # samples from which a record's first state is guessed
_SHORTEST_LEAD, _NULL_LEAD, _LONGEST_LEAD = 16, 32, 512


class Setup(NamedTuple):
    objective: Callable[[float], BatchObjective]  # of the share that is held out
    variables: Variables
    scale: np.ndarray  # of a large change in each entry of the vector
    state_scale: np.ndarray  # likewise for the first states


def kalman_start(problem: Problem, start: Estimate) -> Estimate:
    """With the steady-state smoother or filter of a black box's linear part."""
    system = start.linear
    if problem.variational:
        errors = error_process(system)
        lagged = errors.transition @ errors.marginal
        posterior = from_moments(system.initial_mean, errors.marginal, lagged)
        kernel = smoother_taps(system, problem.window.M)
        return replace(start, kernel=kernel, factors=posterior[1:])
    kalman, error_cov = steady_predictor(system)
    gain = np.linalg.solve(kalman.innovation_cov, system.C @ error_cov).T
    log_chol, log_dof = log_chol_of(kalman.innovation_cov), start.params.get("log_dof")
    return replace(
        start, predictor=start.predictor or Predictor(gain, log_chol, log_dof)
    )


def set_up(
    problem: Problem, start: Estimate, size: int, rng: np.random.Generator
) -> Setup:
    build = _set_up_bound if problem.variational else _set_up_errors
    return build(problem, start, size, rng)


def _state_spread(problem: Problem, start: Estimate) -> np.ndarray:
    if start.states is None:  # as for a black box, whose states have unit size
        return np.ones(count_states(problem.params))
    return np.where(np.ptp(start.states, axis=0) > 0, start.states.std(axis=0), 1.0)


def _set_up_bound(
    problem: Problem, start: Estimate, size: int, rng: np.random.Generator
) -> Setup:
    spread, layers = _state_spread(problem, start), layers_of(problem.params)
    hidden, n_states = problem.criterion.smoother_hidden, len(spread)
    data, M = problem.data, problem.window.M
    signals = [data.signals(record) for record in excerpt(data.readers)]
    kernel, factors = start.kernel, start.factors or np.zeros((2, n_states, n_states))
    if kernel is None:
        taps = np.zeros((n_states, signals[0].shape[1], 2 * M + 1))
        taps[:, :, M] = _NULL_SPREAD * rng.standard_normal(taps.shape[:2])
        kernel = Kernel(taps, np.zeros(n_states))
    basis = window_basis([np.nan_to_num(rows) for rows in signals], M)
    own = {
        "weights": in_basis(kernel.taps, np.linalg.inv(basis)),
        "bias": kernel.bias,
        "log_conditional": factors[0],
        "cross": factors[1],
    }
    if hidden:
        network, own["network_taps"] = new_network(kernel.taps, hidden, rng)
        layers = {**layers, NETWORK: network}
    scales = {key: (spread * np.ones(value.shape).T).T for key, value in own.items()}
    scales["log_conditional"] = np.tri(n_states, k=-1) * spread[:, None]
    scales["log_conditional"] += np.eye(n_states)
    (parts, scale), rules = _parts(problem, own, scales), problem.rules(n_states)
    return Setup(
        partial(ElboBatches, parts, data, problem.window, rules, basis, size),
        Variables(parts.start(), layers, np.zeros((0, n_states))),
        scale,
        spread,
    )


def _set_up_errors(
    problem: Problem, start: Estimate, size: int, rng: np.random.Generator
) -> Setup:
    spread, layers = _state_spread(problem, start), layers_of(problem.params)
    p = problem.params
    n_outputs = len(problem.data.observed)
    readers = problem.data.readers
    n_states, feedback = len(spread), problem.family == "prediction"
    longest = excerpt(readers)[0]
    output_spread = problem.data.units.scale[:n_outputs]
    if problem.data.scaled:
        output_spread = np.ones(n_outputs)
    heads = [reader.read(0, _HEAD) for reader in readers]
    first_states = np.zeros((heads[-1].label + 1, n_states))
    if (predictor := start.predictor) is None:
        gain = _NULL_SPREAD * rng.standard_normal((n_states, n_outputs)) / output_spread
        predictor = Predictor(gain, np.diag(np.log(output_spread)), p.get("log_dof"))
    else:
        for record, guess in zip(heads, guess_states(problem.on(heads))):
            first_states[record.label] = np.nan_to_num(guess.mean[0])
        if not feedback:
            errors = _simulation_errors(problem, longest, first_states[longest.label])
            errors = np.where(errors > 0, errors, output_spread)
            predictor = predictor._replace(log_chol=np.diag(np.log(errors)))
    scales = {
        "gain": spread[:, None] / output_spread,
        "log_chol": np.eye(n_outputs)
        + np.tri(n_outputs, k=-1) * output_spread[:, None],
        "log_dof": np.ones(()),
    }
    if not feedback:
        predictor = predictor._replace(gain=np.zeros((n_states, n_outputs)))
        scales |= {"gain": predictor.gain, "log_chol": np.eye(n_outputs)}
    predictor = predictor._replace(floor=None)

    own = {
        key: value for key, value in predictor._asdict().items() if value is not None
    }
    own["log_chol"] = np.where(scales["log_chol"], own["log_chol"], 0.0)
    parts, scale = _parts(problem, own, {key: scales[key] for key in own})
    at = linearise(
        problem.equations, p, first_states[longest.label], longest.typical_step()
    )
    lead = _NULL_LEAD if start.null else _lead(at, predictor.gain)
    state_scale = np.minimum(spread, np.linalg.norm(p["initial_chol"], axis=1))
    at_rest = problem.traits.at_rest
    # On a long, complete record the filter has the constant gain nearly throughout.
    if problem.exact_errors and (
        problem.data.has_gaps or sum(problem.data.lengths) <= KEPT_ROWS
    ):
        first_states = np.tile(prior_state(p, at_rest), (len(first_states), 1))
        state_scale = np.zeros(first_states.shape[1])
    elif at_rest:
        first_states, state_scale = 0 * first_states, 0 * state_scale
    return Setup(
        partial(ErrorBatches, parts, readers, lead, size),
        Variables(parts.start(), layers, first_states),
        scale,
        state_scale,
    )


def _simulation_errors(problem: Problem, record: Record, x0: np.ndarray) -> np.ndarray:
    """Their typical size in each output, which outliers do not sway."""
    simulated = FilterSystem(problem.equations, problem.params).simulate(record, x0)[0]
    return 1.5 * np.ma.median(
        np.ma.masked_invalid(np.abs(record.y - simulated)), 0
    ).filled(0)


def _parts(problem: Problem, own: Params, scales: Params) -> tuple[Parts, np.ndarray]:
    """Entries of ``own`` whose scale is zero are held."""
    layout, own_layout = problem.layout, Layout.of(own, scales)
    theta = np.abs(layout.start())
    # A user's nonzero value tells its unit. Black boxes are in units of the data.
    scale = np.where(layout.bounded | (theta == 0) | problem.data.scaled, 1.0, theta)
    scale = np.append(scale, flatten(scales)[own_layout.index])
    return Parts(problem.equations, layout, own_layout, Devices.in_use()), scale


def _lead(at: Linearisation, gain: np.ndarray) -> int:
    """A power of two that covers two time constants of the predictor."""
    radius = spectral_radius(np.nan_to_num(at.A - at.A @ gain @ at.C))
    memory = -2 / np.log(np.clip(radius, 1e-3, 1 - 1e-9))
    return int(np.clip(2 ** np.ceil(np.log2(memory)), _SHORTEST_LEAD, _LONGEST_LEAD))

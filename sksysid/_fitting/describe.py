"""The fitted attributes of a solution, whichever engine found it."""

from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from sksysid._backend.core.contracts import stacked
from sksysid._backend.core.excerpts import excerpt
from sksysid._backend.core.marks import OPEN, of_mean_record
from sksysid._backend.core.model import Params
from sksysid._backend.core.system import DYNAMICS, LinearSystem
from sksysid._backend.inference.extended import linearise, linearised_system
from sksysid._backend.linear.chart import Noise, Structure, predictor_of
from sksysid._backend.linear.conversion import converted
from sksysid._backend.linear.lag_data import LagData
from sksysid._backend.linear.likelihood import run_bundles
from sksysid._backend.linear.predictor import steady_predictor
from sksysid._backend.linear.steady_covariance import needed_window, smoother_taps
from sksysid._backend.objectives.problem import Problem
from sksysid._backend.solvers.solution import Solution
from sksysid._backend.starts.order import count_parameters
from sksysid._fitting.fitted import Fit, system_attributes
from sksysid._fitting.linear_errors import discrete_matrices
from sksysid._fitting.neural import to_user_units
from sksysid._fitting.standard_errors import add_standard_errors
from sksysid._fitting.stiffness import stiffness

_PARAMS = (*DYNAMICS[:4], "Q", "R", "S", *DYNAMICS[4:])


def describe(problem: Problem, solution: Solution, engine: str) -> Fit:
    """In the user's units."""
    # Set-aside outputs are taken to be observed as often as the fitted ones.
    shares = np.full(problem.units.n_outputs, problem.observed.mean())
    change = 0.0
    if problem.lags is not None:
        shares[problem.units.kept[: len(shares)]] = problem.observed
        change = problem.units.log_density_change(shares)
    penalty = np.nan_to_num(solution.objective - solution.history[-1])
    rows = solution.n_samples / (solution.n_samples - problem.n_inserted)
    attributes = {
        "n_iter_": solution.n_iter,
        "converged_": solution.converged,
        "objective_history_": change + rows * (penalty + np.array(solution.history)),
    }
    if problem.variational:
        attributes["lower_bound_"] = change + rows * solution.objective
    if problem.options.criterion == "convolution":
        attributes["kernel_"] = _kernel(problem, solution)
        attributes["M_"] = attributes["kernel_"].shape[2] // 2
    route = {"family": solution.family, "engine": engine, "priors": [*solution.priors]}
    route["cause"] = problem.varying or (
        "missing samples" if problem.has_gaps else "short records"
    )
    memory: dict[str, Any] = dict.fromkeys(["probe", "records", "taps", "rows"])
    memory |= {"route": route, "unsearched": 0, "landmarks": []}
    fit = Fit(attributes, memory, [], solution.stop_reason)
    if problem.lags is None:
        _add_grey_box(fit, problem, solution)
    else:
        _add_black_box(fit, problem, problem.lags, solution)
    attributes["n_states_"] = len(attributes["state_mean_"])
    attributes["n_parameters_"] = count_all(problem, solution)
    return fit


def count_all(problem: Problem, solution: Solution, networks: bool = True) -> int:
    """The identifiable parameters."""
    if (lags := problem.lags) is None:
        return problem.layout.size
    p, sizes = solution.params, (len(solution.linear.A), lags.n_inputs, lags.n_outputs)
    layers = [layer for key in problem.model.source._networks for layer in p[key]]
    n_weights = networks * sum(layer.size for layer in layers)
    return count_parameters(*sizes, problem.structure) + ("log_dof" in p) + n_weights


def nearby_system(problem: Problem, solution: Solution) -> LinearSystem:
    """The fitted model, linearised at the mean state unless it is linear."""
    if problem.model.source._linear:
        return solution.linear
    step = stacked(excerpt(problem.readers)).typical_step()
    model = problem.frozen(solution.params).model
    return linearised_system(model, solution.params, solution.mean_state, step)


def _add_grey_box(fit: Fit, problem: Problem, solution: Solution) -> None:
    model, p, attributes = problem.model.source, solution.params, fit.attributes
    reported = model._reported(p)
    attributes["params_"] = {k: reported[k].copy()[()] for k in model._entries()}
    attributes["state_mean_"] = x = solution.mean_state
    if model._linear:
        attributes |= system_attributes(solution.linear)
        attributes["input_delay_"] = problem.delays.copy()
        if model._delayed:
            _add_taps(fit, problem, of_mean_record(p))
    elif model._additive:
        step = stacked(excerpt(problem.readers)).typical_step()
        attributes["Q_"], attributes["R_"] = map(
            np.array, linearise(problem.model, of_mean_record(p), x, step)[-2:]
        )
        attributes["Q_"] *= not model._noiseless  # the floor only serves the solver
    if (gain := _gain(problem, solution)) is not None:
        attributes["gain_"] = gain
    fit.memory["params"] = p
    if stiff := stiffness(problem, solution):  # it explains whatever else went wrong
        solution = replace(solution, shortfall=None)
        if fit.stop_reason:
            fit.stop_reason = stiff
        else:
            fit.cautions.append(stiff)
    add_standard_errors(fit, problem, solution)


def _add_taps(fit: Fit, problem: Problem, p: Params) -> None:
    step, n_inputs = problem.records[0].read(0, 1).typical_step(), len(problem.delays)
    _, B, _, D, places = map(np.array, discrete_matrices(problem.model, p, step))
    lags, delays = step.first_lags + places, problem.delays_at(p)
    inputs = np.arange(2 * len(lags)) % n_inputs
    fit.memory["taps"] = {
        "B": B,
        "D": D,
        "inputs": inputs,
        "lags": np.r_[lags, lags + 1],
    }
    shape = (-1, n_inputs) if len(delays) > n_inputs else -1
    fit.attributes["input_delay_"] = delays.reshape(shape)
    if OPEN in p:
        fit.attributes["initial_state_cov_"] = p[OPEN] ** 2


def _add_black_box(
    fit: Fit, problem: Problem, lags: LagData, solution: Solution
) -> None:
    model, units, attributes = problem.model.source, problem.units, fit.attributes
    if model._exact and not problem.variational:
        # A predictor pole just outside the circle has an equally likely one inside.
        with suppress(np.linalg.LinAlgError):
            solution.system = converted(solution.linear, Structure("innovation"), 1)
    if (gain := _gain(problem, solution)) is not None:
        attributes["gain_"] = units.user_gain(gain)
    attributes["input_delay_"] = problem.delays.copy()
    if model._networks:
        attributes["params_"], system = to_user_units(solution.params, units)
        attributes |= {"Q_": system.Q.copy(), "R_": system.R.copy()}
        attributes["state_mean_"] = solution.mean_state
        fit.memory["prior"] = system.initial_mean, system.initial_cov
        return
    attributes |= system_attributes(units.user_system(solution.linear))
    attributes["params_"] = {name: attributes[f"{name}_"].copy() for name in _PARAMS}
    if "log_dof" in solution.params:
        attributes["params_"]["dof"] = float(np.exp(solution.params["log_dof"]))
    noise = problem.structure.noise if model._exact else "independent"
    attributes["state_mean_"] = _predicted_mean(solution.linear, noise, lags)
    fit.memory |= {
        "units": dict(vars(units)),
        "noise": noise,
        "n_informative": lags.n_samples * float(problem.observed.mean()),
    }


def _gain(problem: Problem, solution: Solution) -> np.ndarray | None:
    """A linear model's acts after the transition, and any other's before it."""
    model, predictor = problem.model.source, solution.predictor
    if not model._linear:
        return None if predictor is None else np.array(predictor.gain)
    if problem.variational or predictor is None and problem.lags is None:
        return _kalman_gain(solution.linear)
    if model._exact or predictor is None:
        return predictor_of(solution.linear, "innovation").gain
    return solution.linear.A @ predictor.gain


def _kernel(problem: Problem, solution: Solution) -> np.ndarray:
    """Where another family was fitted, it is the fitted model's own smoother."""
    M, kernel = problem.options.M, solution.kernel
    if kernel is None:
        system, longest = nearby_system(problem, solution), max(problem.lengths)
        needed = min(needed_window(system, sum(problem.lengths)), longest // 2)
        kernel = smoother_taps(system, needed if M is None else M)
        if problem.lags is None:
            return kernel.taps
    unused = 0 if M is None else M - kernel.taps.shape[2] // 2
    return problem.units.user_kernel(
        np.pad(kernel.taps, [(0, 0), (0, 0), (unused,) * 2])
    )


def _predicted_mean(system: LinearSystem, noise: Noise, lags: LagData) -> np.ndarray:
    """The mean of a black box's predicted states."""
    predictor = predictor_of(system, "innovation" if noise == "output" else noise)
    runs = run_bundles(predictor, lags.bundles, system)
    mean = np.vstack([run.live_states for run in runs]).mean(axis=0)
    if lags.is_short:
        return mean
    y, inputs = np.split(np.append(lags.mean, 1), [lags.n_outputs])
    forced, from_inputs = np.split(
        predictor.matrix[:, len(mean) :] @ inputs, [len(mean)]
    )
    identity = np.eye(len(mean))
    decay = identity - predictor.closed_loop
    drift = forced + predictor.gain @ (y - from_inputs) - decay @ mean
    # The mean is in equilibrium with the mean data, but for what the records' ends add.
    # That swamps a mode that is slower than a record, so there the excerpt decides.
    balance = np.vstack([decay, identity / lags.lengths.mean()])
    return mean + np.linalg.lstsq(balance, np.append(drift, 0 * drift))[0]


def _kalman_gain(system: LinearSystem) -> np.ndarray:
    try:
        return steady_predictor(system)[0].gain
    except np.linalg.LinAlgError:
        # An unstable mode that the outputs or the noise miss has no steady state.
        A, C, cov = system.A, system.C, system.initial_cov
        for _ in range(100):
            gain = (A @ cov @ C.T + system.S) @ np.linalg.pinv(C @ cov @ C.T + system.R)
            cov = A @ cov @ A.T + system.Q - gain @ (C @ cov @ A.T + system.S.T)
        return gain

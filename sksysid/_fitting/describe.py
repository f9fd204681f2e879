"""The fitted attributes that every model has, whichever engine found the solution."""

from dataclasses import replace
from typing import Any

import numpy as np

from sksysid._backend.core.contracts import stacked
from sksysid._backend.core.excerpts import excerpt
from sksysid._backend.core.system import LinearSystem
from sksysid._backend.engines.contracts import Problem
from sksysid._backend.inference.extended import linearised_system
from sksysid._backend.inference.fitted import FittedSystem, Route
from sksysid._backend.linear.steady_covariance import needed_window, smoother_taps
from sksysid._backend.solvers.solution import Solution


def describe(problem: Problem, solution: Solution, engine: str) -> FittedSystem:
    """Return the model's own report with those attributes, in the user's units."""
    data, change = problem.data, 0.0
    if data.scaled:
        # Set-aside outputs are taken to be observed as often as the fitted ones.
        shares = np.full(data.units.n_outputs, data.observed.mean())
        shares[data.units.kept[: len(shares)]] = data.observed
        change = data.units.log_density_change(shares)
    penalty = np.nan_to_num(solution.objective - solution.history[-1])
    rows = solution.n_samples / (solution.n_samples - data.n_inserted)
    attributes: dict[str, Any] = {
        "n_iter_": solution.n_iter,
        "converged_": solution.converged,
        "objective_history_": change + rows * (penalty + np.array(solution.history)),
        "n_states_": solution.n_states,
        "n_parameters_": problem.model.count_parameters(problem, solution),
    }
    if problem.variational:
        attributes["lower_bound_"] = change + rows * solution.objective
    if problem.criterion.family == "convolution":
        attributes["kernel_"] = _kernel(problem, solution)
        attributes["M_"] = attributes["kernel_"].shape[2] // 2
    cause = "missing samples" if data.has_gaps else "short records"
    family = solution.family or problem.family
    cause = problem.criterion.varying or cause
    report = problem.model.report(problem, solution)
    return replace(
        report,
        attributes=attributes | report.attributes,
        stop_reason=report.stop_reason or solution.stop_reason,
        route=Route(family, engine, [*solution.priors], cause),
    )


def nearby_system(problem: Problem, solution: Solution) -> LinearSystem:
    """Return the fitted model, linearised at the mean state unless it is linear."""
    if problem.traits.linear:
        return solution.linear
    step = stacked(excerpt(problem.data.readers)).typical_step()
    model = problem.model.parametrised(problem, solution)[0].equations
    return linearised_system(model, solution.params, solution.mean_state, step)


def _kernel(problem: Problem, solution: Solution) -> np.ndarray:
    """Where another family was fitted, it is the fitted model's own smoother."""
    M, kernel, data = problem.criterion.M, solution.kernel, problem.data
    if kernel is None:
        system = nearby_system(problem, solution)
        needed = min(needed_window(system, sum(data.lengths)), max(data.lengths) // 2)
        kernel = smoother_taps(system, needed if M is None else M)
        if not data.scaled:
            return kernel.taps
    unused = 0 if M is None else M - kernel.taps.shape[2] // 2
    return data.units.user_kernel(np.pad(kernel.taps, [(0, 0), (0, 0), (unused,) * 2]))

"""The fitted attributes that every model has, whichever engine found the solution."""

from dataclasses import replace
from typing import Any

import numpy as np

from sksysid._core.records import excerpt, stacked
from sksysid._core.system import LinearSystem
from sksysid._engines.problem import Problem
from sksysid._filters.extended import linearised_system
from sksysid._filters.steady_covariance import needed_window, smoother_taps
from sksysid._filters.steady_predictor import kalman_gain
from sksysid._fitted.result import FittedSystem, Route
from sksysid._objectives.linear.coordinates import predictor_of
from sksysid._optimize.solution import Solution


def describe(problem: Problem, solution: Solution) -> FittedSystem:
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
        "n_parameters_": problem.fitter.count_parameters(problem, solution),
    }
    if problem.variational:
        attributes["lower_bound_"] = change + rows * solution.objective
    if problem.criterion.family == "convolution":
        attributes["kernel_"] = _kernel(problem, solution)
        attributes["M_"] = attributes["kernel_"].shape[2] // 2
    cause = "missing samples" if data.has_gaps else "short records"
    family = solution.family or problem.family
    cause = problem.criterion.varying or cause
    report = problem.fitter.report(problem, solution)
    return replace(
        report,
        attributes=attributes | report.attributes,
        stop_reason=report.stop_reason or solution.stop_reason,
        route=Route(family, problem.engine.name, [*solution.priors], cause),
    )


def nearby_system(problem: Problem, solution: Solution) -> LinearSystem:
    """Return the fitted model, linearised at the mean state unless it is linear."""
    if problem.traits.linear:
        return solution.linear
    step = stacked(excerpt(problem.data.readers)).typical_step()
    model = problem.fitter.parametrised(problem, solution)[0].equations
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


def reported_gain(problem: Problem, solution: Solution) -> np.ndarray:
    """Return a linear model's steady gain, which acts after the transition."""
    predictor, has_form = solution.predictor, problem.fitter.linear_form is not None
    if problem.variational or predictor is None and not has_form:
        return kalman_gain(solution.linear)
    if problem.traits.exact or predictor is None:
        return predictor_of(solution.linear, "innovation").gain
    return solution.linear.A @ predictor.gain

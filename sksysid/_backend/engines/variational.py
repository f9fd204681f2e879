"""Maximisation of the ELBO by second-order methods."""

from dataclasses import replace
from functools import partial

import numpy as np

from sksysid._backend.core.contracts import Record
from sksysid._backend.core.layout import Layout
from sksysid._backend.core.model import count_states
from sksysid._backend.core.window import (
    Kernel,
    Standardiser,
    design_matrix,
    window_signals,
)
from sksysid._backend.inference.extended import output_moments, total_log_likelihood
from sksysid._backend.inference.measurement_update import Belief
from sksysid._backend.objectives.bound import BoundObjective
from sksysid._backend.objectives.elbo import make_rules
from sksysid._backend.objectives.kernel_bound import Features, KernelObjective
from sksysid._backend.objectives.posterior import Posterior, marginal_covariances
from sksysid._backend.objectives.problem import Solution, Task
from sksysid._backend.solvers.newton import minimize_newton
from sksysid._backend.solvers.solution import Minimum
from sksysid._backend.starts.noise_levels import revive_noise
from sksysid._backend.starts.pilot import pilot_task
from sksysid._backend.starts.posterior import candidate_posteriors, smoothed_posteriors

# The posterior first settles with the parameters held, and only roughly.
_SETTLING_ITERATIONS = 15
_SETTLING_TOL = 1e-2
_UNDECAYED = 0.1  # the end taps' share of the largest, above which a kernel is cut off


def has_gaps(records: list[Record]) -> bool:
    return any(np.isnan(record.y).any() for record in records)


def maximise_bound(
    task: Task, information: bool = False, held: np.ndarray | None = None
) -> Solution:
    """Fit the family that the options name. ``held`` lists entries of the layout."""
    if held is None and (pilot := pilot_task(task)) is not None:
        starts = task.params, maximise_bound(pilot).params
        best = max(
            starts, key=lambda p: total_log_likelihood(task.frozen, p, task.records)
        )
        task = replace(task, layout=task.layout.at(best))
    first, options = _maximise(task, information, held), task.options
    left = None if options.max_iter is None else options.max_iter - first.n_iter
    revived = (
        revive_noise(task, first.params) if first.converged and left != 0 else None
    )
    if revived is None:
        return first
    options = replace(options, init="auto", max_iter=left)
    again = replace(task, layout=task.layout.at(revived), options=options, states=None)
    second, reached = _maximise(again, information, held), first.history[-1]
    if not second.history[-1] > reached:
        return first
    second.history = first.history + [max(reached, h) for h in second.history[1:]]
    return second


def _maximise(task: Task, information: bool, held: np.ndarray | None) -> Solution:
    options, records = task.options, task.records
    # A gap widens the posterior around it, which shared factors cannot express.
    time_varying = options.criterion == "time-varying" or has_gaps(records)
    if options.criterion == "convolution" and not time_varying:
        return _fit_convolution(task, information)
    objective = _objective(task, task.layout, records, time_varying)
    proposal = partial(_resmooth, task, objective) if time_varying else None
    minimum = task.minimize(objective, _start(task, objective), held, proposal)
    solution = _solution(task, objective, minimum)
    if information:
        solution.information = _information(task, objective, solution)
    if options.criterion == "convolution":
        solution.kernel = _derive_kernel(task, solution)
    return solution


def _objective(
    task: Task, layout: Layout, records: list[Record], time_varying: bool
) -> BoundObjective:
    options, n_states = task.options, count_states(task.params)
    rules = make_rules(
        task.frozen.model, n_states, options.quadrature, options.n_points, options.seed
    )
    return BoundObjective(task.frozen, layout, records, rules, time_varying)


def _start(task: Task, objective: BoundObjective) -> np.ndarray:
    theta = task.layout.start()
    for posteriors in candidate_posteriors(task, objective.time_varying):
        vector = objective.pack(theta, posteriors)
        loss, gradient = objective.value_and_gradient(vector)
        if np.isfinite(loss) and np.isfinite(gradient).all():
            break
    return vector if task.options.init == "zeros" else _settle(task, objective, vector)


def _resmooth(
    task: Task, objective: BoundObjective, vector: np.ndarray
) -> np.ndarray | None:
    """The same parameters with a smoother's posterior.

    A Newton step moves the posterior along a straight line. Where its optimum follows
    a sharp curve, as it does with little process noise, this lands far closer.
    """
    theta = vector[: task.layout.size]
    posteriors = smoothed_posteriors(task, task.layout.unpack(theta, np))
    return None if posteriors is None else objective.pack(theta, posteriors)


def _settle(
    task: Task, objective: BoundObjective | KernelObjective, vector: np.ndarray
) -> np.ndarray:
    """Fit the posterior alone, so that its errors do not drag the parameters away."""
    held = np.arange(task.layout.size)
    return minimize_newton(
        objective, vector, _SETTLING_ITERATIONS, _SETTLING_TOL, held=held
    ).vector


def _solution(
    task: Task, objective: BoundObjective | KernelObjective, minimum: Minimum
) -> Solution:
    params = task.layout.unpack(minimum.vector[: task.layout.size], np)
    posteriors = objective.posteriors(minimum.vector)
    penalty = float(task.frozen.model.penalty(params))
    return Solution(
        params=params,
        state_means=[posterior.mean for posterior in posteriors],
        objective=(penalty - minimum.loss) / objective.n_samples,
        history=[-loss / objective.n_samples for loss in minimum.history],
        stop_reason=minimum.stop_reason,
        posteriors=posteriors,
    )


def _information(
    task: Task,
    objective: BoundObjective,
    solution: Solution,
    basis: np.ndarray | None = None,
) -> np.ndarray | None:
    """Curvature in the parameters themselves, with the posterior eliminated."""
    layout = task.layout.at(solution.params).unbounded()
    steady = objective.with_layout(layout)
    plain = steady if basis is None else KernelObjective(steady, basis)
    vector = plain.pack(layout.start(), solution.posteriors or [])
    return plain.curvature(vector).profile(layout.size)


def _fit_convolution(task: Task, information: bool) -> Solution:
    options, theta = task.options, task.layout.start()
    standardiser, features, covered = _features(task, task.records)
    steady = _objective(task, task.layout, covered, time_varying=False)
    objective = KernelObjective(steady, features.basis)
    if options.init == "zeros":
        trimmed = replace(task, records=covered)
        start = objective.pack(theta, steady.posteriors(_start(trimmed, steady)))
    else:
        whole = _objective(task, task.layout, task.records, time_varying=False)
        posteriors = _trim(whole.posteriors(_start(task, whole)), covered)
        start = _settle(task, objective, objective.pack(theta, posteriors))

    solution = _solution(task, objective, task.minimize(objective, start))
    kernel = features.kernel(np.vstack(solution.state_means), options.M)
    solution.kernel = standardiser.to_data_units(kernel)
    solution.cautions = kernel_cautions(kernel, task.records[0].y.shape[1])
    if information:
        solution.information = _information(task, steady, solution, features.basis)
    return solution


def _features(
    task: Task, records: list[Record]
) -> tuple[Standardiser, Features, list[Record]]:
    M, boundary = task.options.M, task.options.boundary
    standardiser = Standardiser.of(records)
    windows = [window_signals(record, standardiser, M, boundary) for record in records]
    design = np.vstack([design_matrix(signals, M) for signals, _ in windows])
    return standardiser, Features(design), [covered for _, covered in windows]


def _trim(posteriors: list[Posterior], covered: list[Record]) -> list[Posterior]:
    """Cut the means down to the middle of each record, which the kernel covers."""
    trimmed = []
    for posterior, record in zip(posteriors, covered):
        margin = (len(posterior.mean) - len(record.y)) // 2
        mean = posterior.mean[margin : margin + len(record.y)]
        trimmed.append(posterior._replace(mean=mean))
    return trimmed


def _derive_kernel(task: Task, solution: Solution) -> Kernel:
    """Regress time-varying means on the records, with their gaps smoothed over."""
    filled, posteriors = [], solution.posteriors or []
    for (u, y), posterior in zip(task.records, posteriors):
        beliefs = Belief(posterior.mean, marginal_covariances(posterior))
        smoothed, _ = output_moments(task.frozen, solution.params, beliefs, u)
        filled.append(Record(u, np.where(np.isnan(y), smoothed, y)))
    standardiser, features, covered = _features(task, filled)
    means = np.vstack([posterior.mean for posterior in _trim(posteriors, covered)])
    return standardiser.to_data_units(features.kernel(means, task.options.M))


def kernel_cautions(kernel: Kernel, n_outputs: int) -> list[str]:
    """A warning if a kernel of standardised signals is cut off by its window.

    Only the outputs' taps count: those of a narrow-band input are not unique.
    """
    sizes = np.linalg.norm(kernel.taps[:, :n_outputs], axis=1)
    M = sizes.shape[1] // 2
    share = np.max(sizes[:, [0, -1]].max(axis=1) / (sizes.max(axis=1) + 1e-300))
    if share <= _UNDECAYED:
        return []
    return [
        f"The smoother's kernel has not decayed at lags ±{M}: its end taps are "
        f"{share:.0%} of the largest, so the estimates may be biased. Raise M if the "
        "record is long enough, or use GVISteadyState."
    ]

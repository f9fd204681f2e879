"""What the user should be told about a fitted model of any kind."""

from collections.abc import Iterator
from contextlib import suppress

import jax
import numpy as np

from sksysid._backend.core.contracts import stacked
from sksysid._backend.core.equations import layers_of
from sksysid._backend.core.excerpts import KEPT_ROWS, head
from sksysid._backend.engines.contracts import Problem
from sksysid._backend.inference.extended import total_log_likelihood
from sksysid._backend.linear.steady_covariance import smoother_decay
from sksysid._backend.solvers.solution import Solution
from sksysid._fitting.describe import nearby_system

_VALUES_PER_PARAMETER = 8
_WINDOW_NATS = 2.0  # for each state and one more, that a window may cost


def model_cautions(problem: Problem, solution: Solution) -> Iterator[str]:
    n_values, n_parameters = count_values(problem, solution)
    if n_values < _VALUES_PER_PARAMETER * n_parameters:
        yield (
            f"There are few samples for the parameters: {n_values} measured values for "
            f"{n_parameters}, those of the noise included. The model may fit the "
            f"noise. Give more data, or {problem.model.fewer_parameters}."
        )
    yield from problem.model.cautions(problem, solution)
    has_window = problem.family == "convolution" and problem.criterion.forgetting == 1
    if has_window and np.isfinite(solution.objective):
        yield from _window_cautions(problem, solution)


def count_values(problem: Problem, solution: Solution) -> tuple[int, int]:
    """Count the measured values, and the parameters but for the weights of networks."""
    n_weights = sum(w.size for w in jax.tree.leaves(layers_of(solution.params)))
    n_values = round(sum(problem.data.lengths) * problem.data.observed.sum())
    return n_values, problem.model.count_parameters(problem, solution) - n_weights


def _window_cautions(problem: Problem, solution: Solution) -> Iterator[str]:
    assert solution.kernel is not None
    M = solution.kernel.taps.shape[2] // 2
    cure = "Raise M" if problem.criterion.M is None else 'Set M="auto"'
    problem = problem.with_criterion(M=M)
    window, lengths = problem.window, problem.data.lengths
    unused = sum(
        n for n, span in zip(lengths, window.spans) if not (span or window.free)
    )
    if unused > 0.1 * sum(lengths):
        yield (
            f"{unused} samples are in records too short for margins of M={M}, and were "
            "not used. Lower M, or use GVISteadyState."
        )
    if window.boundary == "margin" and _margins_hold_the_excitation(problem, M):
        yield (
            f"The inputs hardly vary outside the M={M} samples at each end of a "
            "record, which the margins leave out. Lower M, or use GVISteadyState."
        )
    with suppress(np.linalg.LinAlgError):
        if any(window.spans) and _is_too_short(problem, solution, M):
            yield (
                "The smoother's kernel has not decayed at the ends of its window, "
                f"M={M}, which biases the model. {cure}, or use GVISteadyState."
            )


def _margins_hold_the_excitation(problem: Problem, M: int) -> bool:
    data = problem.data
    records = data.excerpt if data.scaled else head(data.readers, KEPT_ROWS)
    if sum(map(len, records)) < sum(data.lengths):
        return False
    inside = stacked([record.read(M, max(len(record) - M, 0)) for record in records]).u
    return bool((inside.var(axis=0) < 0.1 * stacked(records).u.var(axis=0)).any())


def _is_too_short(problem: Problem, solution: Solution, M: int) -> bool:
    """Judge a window by the likelihood that it costs, where that is cheap to know."""
    loss = problem.model.window_loss(problem, solution)
    if loss is None:
        is_cut = smoother_decay(nearby_system(problem, solution)) ** M > 0.1
        if not (is_cut and problem.traits.exact and problem.window.free):
            return is_cut
        records = problem.data.records
        likelihood = total_log_likelihood(problem.equations, solution.params, records)
        loss = (likelihood - solution.objective * solution.n_samples) / len(records)
    return loss > _WINDOW_NATS * (1 + solution.n_states)

"""What the user should be told about a convolution smoother's window."""

from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from sksysid._backend.core.contracts import stacked
from sksysid._backend.core.excerpts import KEPT_ROWS, head
from sksysid._backend.inference.extended import total_log_likelihood
from sksysid._backend.linear.costs import likelihood_cost
from sksysid._backend.linear.steady_covariance import needed_window, smoother_decay
from sksysid._backend.objectives.problem import Problem
from sksysid._backend.solvers.solution import Solution
from sksysid._backend.starts.search import Search
from sksysid._fitting.describe import nearby_system

_WINDOW_NATS = 2.0  # for each state and one more, that a window may cost


def window_cautions(
    problem: Problem, solution: Solution, search: Search | None
) -> Iterator[str]:
    assert solution.kernel is not None
    M = solution.kernel.taps.shape[2] // 2
    window, lengths = problem.with_options(M=M).window, problem.lengths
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
        if any(window.spans) and _is_too_short(problem, solution, search, M):
            cure = "Raise M" if problem.options.M is None else 'Set M="auto"'
            yield (
                "The smoother's kernel has not decayed at the ends of its window, "
                f"M={M}, which biases the model. {cure}, or use GVISteadyState."
            )


def _margins_hold_the_excitation(problem: Problem, M: int) -> bool:
    records = (
        head(problem.readers, KEPT_ROWS)
        if problem.lags is None
        else problem.lags.excerpt
    )
    inside = stacked([record.read(M, max(len(record) - M, 0)) for record in records]).u
    whole = sum(map(len, records)) == sum(problem.lengths)
    return bool(
        whole and (inside.var(axis=0) < 0.1 * stacked(records).u.var(axis=0)).any()
    )


def _is_too_short(
    problem: Problem, solution: Solution, search: Search | None, M: int
) -> bool:
    """Judged by the likelihood that it costs, where that is cheap to know.

    A short window biases the poles, and the fitted kernel then looks short enough.
    """
    fitted, exact = nearby_system(problem, solution), problem.model.source._exact
    if search is None or not exact:
        is_cut = smoother_decay(fitted) ** M > 0.1
        if not (is_cut and exact and problem.window.free):
            return is_cut
        likelihood = total_log_likelihood(
            problem.model, solution.params, problem.records
        )
        gap = likelihood - solution.objective * solution.n_samples
        return gap > _WINDOW_NATS * (1 + len(fitted.A)) * len(problem.records)
    lags, unbiased = search.lags, search.start(len(fitted.A))
    if needed_window(unbiased, lags.n_samples) <= M:
        return False
    cost = likelihood_cost(lags.excerpt, "independent", lags.at_rest)
    loss = cost.function(fitted)[0] - cost.function(unbiased)[0]
    return loss > _WINDOW_NATS * (1 + len(fitted.A))

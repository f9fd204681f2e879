"""What each engine needs of memory, from the sizes alone."""

from bisect import bisect

import numpy as np

from sksysid._core.chunks import CHUNK
from sksysid._core.records import PILOT_ROWS
from sksysid._core.resources import memory_limit
from sksysid._engines.problem import Needs, Problem
from sksysid._objectives.data import MomentData
from sksysid._objectives.elbo.per_sample import count_factors

_GIB = 2**30
_BY_BATCHES = 'GVIConvSmoother or PEMSteadyState with optimizer="adam"'
_ADVICE = {
    "time-varying": f"Use GVISteadyState, or {_BY_BATCHES}.",
    "steady-state": f"Use fewer states or samples, or {_BY_BATCHES}.",
    "convolution": f"Lower M, or use {_BY_BATCHES}.",
    "prediction": 'Use fewer states or samples, or optimizer="adam".',
    "simulation": 'Use fewer states or samples, or optimizer="adam".',
}
USUAL_BATCH = 2048  # the largest that Adam chooses itself


def fits_in_memory(needs: Needs) -> bool:
    return all(8 * n_floats <= memory_limit() for n_floats, _ in needs)


def refuse_beyond_memory(needs: Needs) -> None:
    limit = memory_limit()
    for n_floats, advice in needs:
        if 8 * n_floats > limit:
            raise ValueError(
                f"This fit needs about {8 * n_floats / _GIB:.3g} GiB of memory, and "
                f"the limit is {limit / _GIB:.3g} GiB, half of what this process may "
                f"use. {advice}"
            )


def matrix_sizes(problem: Problem, n_states: int) -> tuple[int, int]:
    """A black box's entries, and the taps of one state's kernel."""
    n_channels = int(problem.data.units.kept.sum())
    n_taps = (2 * (problem.criterion.M or 0) + 2) * n_channels
    if problem.family != "convolution":
        n_taps = 0
    return (n_states + len(problem.data.observed)) * (n_states + n_channels + 1), n_taps


def start_needs(problem: Problem, n_states: int) -> Needs:
    def needed(order: int) -> float:
        return 8.0 * matrix_sizes(problem, order)[0] ** 2

    if problem.fitter.linear_form is None:
        return
    most = bisect(range(1, n_states + 1), memory_limit() / 8, key=needed)
    lower = f"Lower n_states to {most} or less, or fit" if most else "Fit"
    yield needed(n_states), f"{lower} fewer channels at once."


def closed_form_needs(problem: Problem, n_states: int) -> Needs:
    yield (
        18.0 * matrix_sizes(problem, n_states)[1] ** 2,
        "Lower M, downsample the record, or use GVISteadyState, which has no window.",
    )
    # The time-varying fit may turn out to stream, but only the whole pass would tell.
    unread = (
        not isinstance(problem.data, MomentData) and problem.family == "time-varying"
    )
    if unread or problem.family in ("steady-state", "simulation"):
        yield from record_needs(problem, n_states)


def record_needs(problem: Problem, n_states: int) -> Needs:
    """Of the closed forms that hold a state for every sample."""
    per_sample = 10.0 * (n_states + problem.data.units.kept.sum())
    advice = (
        f"The {problem.family} objective keeps a state for every sample. Use "
        "GVIConvSmoother, whose memory does not grow with the record."
    )
    if problem.data.has_gaps:  # the scan keeps matrices for each segment between gaps
        share = min(2 * np.sum(1 - problem.data.observed), 1)
        per_sample += (6 + 24 * share * n_states) * n_states
        advice = (
            "With missing samples the fit keeps a covariance for each. Cut the record "
            "at its gaps, and give the complete parts to GVIConvSmoother."
        )
    yield sum(problem.data.lengths) * per_sample, advice


def is_profiled(problem: Problem) -> bool:
    return problem.can_profile and problem.options.optimizer == "auto"


def step_needs(problem: Problem, n_states: int, most_rows: float = np.inf) -> Needs:
    n_samples = min(sum(problem.data.lengths), most_rows)
    n_outputs = len(problem.data.observed)
    n_free, n_taps = matrix_sizes(problem, n_states)
    if (layout := problem.fitter.layout) is not None:
        n_free = layout.size
    elif problem.fitter.linear_form is None:
        n_free = (n_states**2 + n_outputs**2) // 2
    floats = 4.0 * n_samples * problem.data.units.kept.sum()
    advice = _ADVICE[problem.family]
    if not problem.variational:
        floats += 10.0 * n_samples * n_states**2  # the smoother that gives the start
        n_samples = min(n_samples, PILOT_ROWS)
    elif problem.data.has_gaps:
        advice = f"Missing outputs need the time-varying family. Use {_BY_BATCHES}."

    n_dense = n_taps
    if is_profiled(problem):
        n_dense = int(min(n_taps, n_samples / 2))  # as `ConfinedSolver` chooses
        n_columns = n_free if layout is None else layout.by_record.shape[1]
        floats += 8.0 * n_free**2 + n_samples * (
            40.0 * n_states**2 + (6 * n_states + 3 * n_outputs) * n_columns
        )
        per_point = 60.0 * n_states
    else:
        local, shared = n_states, n_free + count_factors(n_states)
        if problem.data.has_gaps or problem.family == "time-varying":
            local, shared = n_states + count_factors(n_states), n_free
        floats += n_samples * local * (8.0 * local + 4 * shared + 12) + 4.0 * shared**2
        per_point = 30.0 * n_states**2
    floats += 4.0 * n_samples * n_taps + 5.0 * max(n_states * n_dense, n_taps) ** 2
    yield floats, advice
    floats += CHUNK * _count_points(problem, n_states) * per_point
    yield floats, f"Use fewer quadrature points. {advice}"


def batch_needs(problem: Problem, n_states: int) -> Needs:
    in_model, in_smoother = problem.fitter.hidden, problem.criterion.smoother_hidden
    n_taps = float(matrix_sizes(problem, n_states)[1])
    # Runs of a predictor overlap by half.
    copies = _count_points(problem, n_states) if problem.variational else 2
    width = n_states + problem.data.units.kept.sum() + 2.0 * sum(in_model)
    rows = min(problem.options.batch_size or USUAL_BATCH, sum(problem.data.lengths))
    floats = 6 * rows * (copies * width + sum(in_smoother) + n_taps)
    floats += 20 * sum(
        float(size) ** 2 for size in (*in_model, *in_model, *in_smoother)
    )
    floats += 5 * n_taps**2 + 2 * n_taps * PILOT_ROWS
    yield floats, "Lower batch_size, M, or the widths in hidden or smoother_hidden."
    if not problem.starts_from_filter:
        yield from step_needs(problem, n_states, PILOT_ROWS)


def _count_points(problem: Problem, n_states: int) -> int:
    rules = problem.rules(n_states)
    return len((rules.pair or rules.state).weights)


def check_memory(problem: Problem, n_states: int) -> None:
    refuse_beyond_memory(start_needs(problem, n_states))
    refuse_beyond_memory(problem.engine.needs(problem, n_states))

"""What the user should be told of the data before a fit, and of any model after it."""

from collections.abc import Iterator
from contextlib import suppress

import jax
import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from sksysid._core.equations import layers_of
from sksysid._core.records import KEPT_ROWS, Record, excerpt, head, stacked
from sksysid._core.regression import SINGLE_LAGS, regress
from sksysid._core.thresholds import (
    EXACT_FEEDBACK,
    VALUES_PER_PARAMETER,
    VISIBLE,
    WINDOW_NATS,
)
from sksysid._data.dataset import Dataset
from sksysid._data.rest import begins_at_rest, lead_in
from sksysid._engines.problem import Problem
from sksysid._filters.extended import total_log_likelihood
from sksysid._filters.steady_covariance import smoother_decay
from sksysid._fit.describe import nearby_system
from sksysid._fit.per_record import rough_levels
from sksysid._optimize.solution import Solution

_LAW_ROWS = 512


def data_warnings(problem: Problem, dataset: Dataset) -> list[str]:
    return [
        *_tiny_records(problem, dataset),
        *_redundant_channels(problem, dataset),
        *experiment_warnings(problem, dataset),
        *problem.fitter.data_warnings(problem),
    ]


def _tiny_records(problem: Problem, dataset: Dataset) -> list[str]:
    """A warning if the data falls apart into many very short records."""
    n_records = len(dataset.sources)
    n_tiny = sum(len(source) < 20 for source in dataset.sources)
    traits = problem.traits
    meant = traits.timed or traits.per_record or traits.declares_first_state
    if meant or n_tiny < max(10, n_records / 4):
        return []
    return [
        f"The data has many tiny records: {n_tiny} of {n_records} are shorter than 20 "
        "samples, and no transition is counted between them. If rows are missing, or "
        "were logged only on change, put them back with sksysid.logs.to_grid(u, y). If "
        "this is a shuffled split, use TimeSeriesSplit instead. If the times are only "
        "rounded, drop them and pass dt."
    ]


def _redundant_channels(problem: Problem, dataset: Dataset) -> Iterator[str]:
    units, records = problem.data.units, problem.data.excerpt
    n_outputs, redundant = units.n_outputs, ~units.kept
    first = stacked(records).y[:, 0]  # which is kept even if it is constant
    if sum(map(len, records)) == sum(problem.data.lengths):
        redundant[0] |= np.nanmin(first) == np.nanmax(first)
    for column in np.flatnonzero(redundant[:n_outputs]):
        yield (
            f"Column {column} ({dataset.output_names[column]!r}) of y is constant, or "
            "a copy or combination of the outputs before it. It says nothing of the "
            "dynamics, and its noise is fitted as nil. Check the sensor, or remove the "
            "column."
        )
    if (remarks := problem.fitter.idle_input(problem)) is None:
        return
    effect, cure = remarks
    for column in np.flatnonzero(redundant[n_outputs:]):
        if np.ptp(stacked(head(dataset.sources, KEPT_ROWS)).u[:, column]) == 0:
            yield (
                f"Column {column} ({dataset.input_names[column]!r}) of u is constant, "
                f"so its effect {effect}. {cure}"
            )
            continue
        yield (
            f"Column {column} ({dataset.input_names[column]!r}) of u is a "
            "copy or combination of the inputs before it. Its own effect cannot be "
            f"told, and {effect}. Vary it independently, or remove the column."
        )


def experiment_warnings(problem: Problem, dataset: Dataset) -> list[str]:
    records = excerpt(dataset.sources, KEPT_ROWS)
    return [
        *_bare_feedback(records[0], dataset),
        *_unlike_levels(problem, records, dataset),
    ]


def _bare_feedback(record: Record, dataset: Dataset) -> Iterator[str]:
    """An input that is a P, PI or PID law of one output, and of nothing else."""
    if len(record) < 10 * SINGLE_LAGS:
        return
    # A plain screen first, as there may be hundreds of pairs.
    u, y = record.read(0, _LAW_ROWS)
    du, y = np.diff(u, axis=0)[1:], np.ma.masked_invalid(y).anom(axis=0).filled(0)
    terms = np.stack([np.diff(y, axis=0)[1:], np.diff(y, axis=0)[:-1], y[2:]])
    sizes = np.linalg.norm(du, axis=0)[:, None] * np.linalg.norm(terms, axis=1)[:, None]
    for j, i in np.argwhere((np.abs(du.T @ terms) > sizes / 2).any(axis=0)):
        if _is_law(record.u[:, j], record.y[:, i]):
            yield (
                f"Input {dataset.input_names[j]!r} is a fixed function of the output "
                f"{dataset.output_names[i]!r}, as in a closed loop whose set point "
                "never moves. Such data cannot separate the plant from its controller. "
                "Move the set point, or add a test signal to the input."
            )


def _is_law(u: np.ndarray, y: np.ndarray) -> bool:
    """A clean plant's inverse is exact too, but it needs several lags and no sum."""
    us, ys = (sliding_window_view(own, SINGLE_LAGS + 1)[:, ::-1] for own in (u, y))
    table = np.hstack([us, ys, np.diff(us[:, :2])])[~np.isnan(ys).any(axis=1)]
    if len(table) < 5 * SINGLE_LAGS:
        return False
    gram = np.cov(table, rowvar=False)
    of_y = SINGLE_LAGS + 1 + np.arange(SINGLE_LAGS + 1)

    def left(target: int, known: np.ndarray) -> float:
        both = np.r_[known, target]
        return regress(gram[np.ix_(both, both)], len(known), -1).squares[0]

    unaided = left(0, 1 + np.arange(SINGLE_LAGS))
    proportional = min(left(0, of_y[[lag]]) for lag in (0, 1))
    summing = left(-1, of_y[:4])
    if not unaided > 1e-8 * gram[0, 0]:  # a few sines
        return False
    plain = left(0, of_y)
    needs_a_sum = (
        plain > EXACT_FEEDBACK** 4 * unaided
        and summing < EXACT_FEEDBACK** 2 * min(unaided, plain)
    )
    return needs_a_sum or proportional < EXACT_FEEDBACK**4 * unaided


def _unlike_levels(
    problem: Problem, records: list[Record], dataset: Dataset
) -> Iterator[str]:
    """Step tests that rest at different levels, and settle again."""
    if not (problem.traits.shares_offset and len(records) > 1 and records[0].u.size):
        return
    if not all(map(begins_at_rest, records)):
        return
    leads = [*map(lead_in, records)]
    driven = np.array([lead.u[0] for lead in leads]) @ rough_levels(records)[1]
    levels = np.array([np.nanmean(lead.y, axis=0) for lead in leads]) - driven
    moves, late, noise = np.max([_sizes(*own) for own in zip(records, leads)], axis=0)
    allowed = VISIBLE * (moves + 2 * np.ptp(driven, axis=0)) + 2 * noise
    for i in np.flatnonzero((np.ptp(levels, axis=0) > allowed) & (late < moves / 10)):
        yield (
            f"The records rest at different levels of {dataset.output_names[i]!r}, "
            f"{np.ptp(levels[:, i]):.3g} apart, and one offset for all biases the "
            'gains. Use offset="per_record" in the model.'
        )


def _sizes(record: Record, lead: Record) -> list[np.ndarray]:
    """Return how far the outputs move in all, and near the end; and their noise."""
    fill = np.where(np.isnan(record.y), np.nanmean(record.y, axis=0), record.y)
    means = np.array(
        [part.mean(axis=0) for part in np.array_split(fill, 8) if len(part)]
    )
    moves = np.abs(means - np.nanmean(lead.y, axis=0)).max(axis=0)
    return [moves, np.abs(means[-1] - means[-2]), np.nanstd(lead.y, axis=0)]


def model_warnings(problem: Problem, solution: Solution) -> Iterator[str]:
    n_values, n_parameters = count_values(problem, solution)
    if n_values < VALUES_PER_PARAMETER * n_parameters:
        yield (
            f"There are few samples for the parameters: {n_values} measured values for "
            f"{n_parameters}, those of the noise included. The model may fit the "
            f"noise. Give more data, or {problem.fitter.fewer_parameters}."
        )
    yield from problem.fitter.warnings(problem, solution)
    has_window = problem.family == "convolution" and problem.criterion.forgetting == 1
    if has_window and np.isfinite(solution.objective):
        yield from _window_warnings(problem, solution)


def count_values(problem: Problem, solution: Solution) -> tuple[int, int]:
    """Count the measured values, and the parameters but for the weights of networks."""
    n_weights = sum(w.size for w in jax.tree.leaves(layers_of(solution.params)))
    n_values = round(sum(problem.data.lengths) * problem.data.observed.sum())
    return n_values, problem.fitter.count_parameters(problem, solution) - n_weights


def _window_warnings(problem: Problem, solution: Solution) -> Iterator[str]:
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
    loss = problem.fitter.window_loss(problem, solution)
    if loss is None:
        is_cut = smoother_decay(nearby_system(problem, solution)) ** M > 0.1
        if not (is_cut and problem.traits.exact and problem.window.free):
            return is_cut
        records = problem.data.records
        likelihood = total_log_likelihood(problem.equations, solution.params, records)
        loss = (likelihood - solution.objective * solution.n_samples) / len(records)
    return loss > WINDOW_NATS * (1 + solution.n_states)

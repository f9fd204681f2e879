"""What the user should be told about the data and the model, on any route."""

from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from sksysid._backend.core.contracts import stacked
from sksysid._backend.core.excerpts import excerpt
from sksysid._backend.core.priors import FORGETTING
from sksysid._backend.core.system import LinearSystem
from sksysid._backend.core.units import Units
from sksysid._backend.linear.algebra import inverse_factor, spectral_radius
from sksysid._backend.linear.chart import predictor_of
from sksysid._backend.linear.conversion import converted
from sksysid._backend.linear.costs import likelihood_cost
from sksysid._backend.linear.lag_data import LagData
from sksysid._backend.linear.moments import window_gram
from sksysid._backend.linear.predictor import LinearPredictor
from sksysid._backend.linear.steady_covariance import smoother_decay
from sksysid._backend.objectives.problem import Problem
from sksysid._backend.solvers.solution import Estimate, Solution
from sksysid._backend.solvers.weak_priors import never_forgets
from sksysid._backend.starts.search import Search
from sksysid._data.dataset import Dataset
from sksysid._fitting.describe import count_all, nearby_system

_VALUES_PER_PARAMETER = 8
_AMPLE_VALUES = 50


def cautions(
    problem: Problem,
    dataset: Dataset,
    solution: Solution,
    search: Search | None,
    start: Estimate,
) -> list[str]:
    n_values = round(sum(problem.lengths) * problem.observed.sum())
    n_parameters = count_all(problem, solution, networks=False)
    found = [*_redundant_channels(problem, dataset)]
    if n_values < _VALUES_PER_PARAMETER * n_parameters:
        cure = "lower n_states" if search else "fix some parameters"
        found.append(
            f"There are few samples for the parameters: {n_values} measured values for "
            f"{n_parameters}, those of the noise included. The model may fit the "
            f"noise. Give more data, or {cure}."
        )
    if search is not None:
        found += _poor_excitation(
            search.lags, problem.units, dataset, len(solution.linear.A)
        )
    if search is not None and problem.model.source._linear:
        # On an ample record such a mode is a spare one, and damping it is a full cure.
        found += _doubtful_poles(
            problem, solution, search, n_values > _AMPLE_VALUES * n_parameters
        )
    if problem.family == "convolution" and np.isfinite(solution.objective):
        found += _poor_window(problem, solution, start)
    return found


def _doubtful_poles(
    problem: Problem, solution: Solution, search: Search, ample: bool
) -> Iterator[str]:
    lags, system, exact = search.lags, solution.linear, problem.model.source._exact
    noise = problem.structure.noise if exact else "independent"
    damped = FORGETTING in solution.priors
    if exact and not ample and (damped or never_forgets(solution, noise)):
        yield (
            f"{lags.n_samples} samples cannot show how noise drives the slowest mode: "
            "the best-fitting predictor never forgets its start. "
            + "A weak prior damps it as far as the data allow. " * damped
            + "Predictions may drift on new data. Give more data, or lower n_states."
        )
    if problem.family == "simulation":
        if (
            spectral_radius(search.predicting(len(system.A)).A)
            > 1 + 10 / lags.n_excerpt
        ):
            yield (
                "The plant appears to be unstable, and a free run of it would diverge, "
                "so the model that was fitted does not describe it. Use "
                'focus="prediction".'
            )
    elif spectral_radius(system.A) > 1 + 10 / lags.n_samples and _acts_at_once(
        lags, predictor_of(system, noise)
    ):
        yield (
            "The plant is unstable, so it ran under feedback, and u and y are "
            "related within a sample. If the controller reads y[k] to set u[k], that "
            "biases D and the poles. In that case use LinearModel(feedthrough=False)."
        )


def _poor_window(
    problem: Problem, solution: Solution, start: Estimate
) -> Iterator[str]:
    M, lengths = problem.options.M, problem.lengths
    unused = sum(n for n, span in zip(lengths, problem.window.spans) if not span)
    if unused > 0.1 * sum(lengths):
        yield (
            f"{unused} samples are in records too short for margins of M={M}, and were "
            "not used. Lower M, or use GVISteadyState."
        )
    with suppress(np.linalg.LinAlgError):
        if _is_too_short(problem, nearby_system(problem, solution), start.system):
            yield (
                "The smoother's kernel has not decayed at the ends of its window, "
                f"M={M}, which biases the noise model and may bias the dynamics. Raise "
                "M, or use GVISteadyState."
            )


def _is_too_short(
    problem: Problem, fitted: LinearSystem, start: LinearSystem | None
) -> bool:
    """Judged by the model, since the taps of a short record are mostly noise.

    A fit makes its kernel decay by raising Q, so the likelihood lost counts too.
    """
    remainder, lags = smoother_decay(fitted) ** problem.options.M, problem.lags
    if lags is None or start is None or not problem.model.source._exact:
        return remainder > 0.1
    if not 1e-4 < remainder < 0.3:
        return remainder >= 0.3
    cost = likelihood_cost(lags.excerpt, "independent")
    start = converted(start, problem.structure, cost.n_samples)
    loss = cost.function(fitted)[0] - cost.function(start)[0]
    return loss > 0.03 * cost.n_samples * lags.n_outputs + 5 * len(start.A)


def _acts_at_once(lags: LagData, predictor: LinearPredictor) -> bool:
    """Whether the feedthrough is significant, given the last few samples."""
    n_states = len(predictor.gain)
    D = predictor.matrix[n_states:, n_states:-1]
    if not D.any() or lags.n_windows(4) < 10:
        return False
    n_inputs, scale = lags.n_inputs, inverse_factor(predictor.innovation_cov)
    fresh_input = lags.window_factor(4)[-n_inputs:, -n_inputs:]
    return bool(np.sum((scale @ D @ fresh_input) ** 2) > 9 + 2 * D.size)


def _redundant_channels(problem: Problem, dataset: Dataset) -> Iterator[str]:
    units, lags = problem.units, problem.lags
    n_outputs, redundant = units.n_outputs, ~units.kept
    records = excerpt(problem.readers) if lags is None else lags.excerpt
    first = stacked(records).y[:, 0]  # which is kept even if it is constant
    if sum(map(len, records)) == sum(problem.lengths):
        redundant[0] |= np.nanmin(first) == np.nanmax(first)
    for column in np.flatnonzero(redundant[:n_outputs]):
        yield (
            f"Column {column} ({dataset.output_names[column]!r}) of y is constant, or "
            "a copy or combination of the outputs before it. It says nothing of the "
            "dynamics, and its noise is fitted as nil. Check the sensor, or remove the "
            "column."
        )
    if lags is None and len(redundant) == n_outputs + 1:
        return  # a single constant input is a step test, which a physical model can use
    effect = "is set to zero" if lags else "rests on the model's structure alone"
    for column in np.flatnonzero(redundant[n_outputs:]):
        yield (
            f"Column {column} ({dataset.input_names[column]!r}) of u is constant, or a "
            "copy or combination of the inputs before it. Its own effect cannot be "
            f"told, and {effect}. Vary it independently, or remove the column."
        )


def _poor_excitation(
    lags: LagData, units: Units, dataset: Dataset, n_states: int
) -> list[str]:
    """An input of k sines spans 2k dimensions, however long the window."""
    n_outputs, n_channels = lags.n_outputs, lags.n_outputs + lags.n_inputs
    if not lags.n_inputs:
        return []
    needed = -(-n_states // n_outputs) + -(-n_states // lags.n_inputs)
    longest = max(moments.n_rows for moments in lags.moments)
    width = min(max(8 * needed, 32), lags.moments[0].max_lag, longest // 3)
    if width <= needed:
        return []
    found = []
    columns = np.flatnonzero(units.kept[units.n_outputs :])
    for selector, column in zip(np.eye(n_channels)[n_outputs:], columns):
        alone = [
            moments.mapped(np.zeros(n_channels), selector[:, None])
            for moments in lags.moments
            if moments.n_rows >= width
        ]
        gram = window_gram(alone, width)
        sizes = np.linalg.eigvalsh(
            gram[1:, 1:] - np.outer(gram[0, 1:], gram[0, 1:]) / gram[0, 0]
        )
        rank = int(np.sum(sizes > 1e-7 * sizes[-1]))
        if rank < needed:
            found.append(
                f"Input {dataset.input_names[column]!r} cannot excite a model of "
                f"order {n_states}: it is persistently exciting of order {rank}, and "
                f"{needed} is needed. The model holds only at the input's frequencies. "
                "Use a richer input, or lower n_states."
            )
    return found

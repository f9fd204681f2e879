"""The tuned route: black-box linear models with Gaussian noise."""

from typing import Any

import numpy as np

from sksysid._backend.core.contracts import Options
from sksysid._backend.core.memory import refuse_if_too_large
from sksysid._backend.core.system import LinearSystem
from sksysid._backend.core.threads import one_blas_thread
from sksysid._backend.linear.chart import Noise, Structure
from sksysid._backend.linear.convolution import ConvolutionBound, boundary_rules
from sksysid._backend.linear.costs import Cost, likelihood_cost, steady_state_cost
from sksysid._backend.linear.smoother_taps import smoother_decay, smoother_taps
from sksysid._backend.starts.linear import converted
from sksysid._backend.starts.search import Search
from sksysid._data.dataset import Dataset
from sksysid._fitting.linear_attributes import fitted_system
from sksysid._fitting.linear_result import Outcome, describe
from sksysid._fitting.preparation import Prepared, refuse_long_record
from sksysid._fitting.result import Fit

_NOISE_OF: dict[str, Noise] = {"prediction": "innovation", "simulation": "output"}
_THREADED_SIZE = 1500  # rows of the largest matrix, from which BLAS threads pay
_UNSTABLE_SIMULATION = (
    "The plant appears to be unstable, and a free run of it would diverge. The stable "
    'model that was fitted instead does not describe it. Use focus="prediction".'
)


def structure_of(model: Any, objective: str) -> Structure:
    return Structure(
        _NOISE_OF.get(objective, "independent"),
        getattr(model, "feedthrough", True),
        getattr(model, "offset", True),
        getattr(model, "stable", False),
    )


def _matrix_sizes(
    n_states: int, n_inputs: int, n_outputs: int, options: Options
) -> tuple[int, int]:
    """Rows of the information matrix, and of the Gram matrix of windows."""
    n_channels = n_inputs + n_outputs
    n_features = (2 * options.M + 2) * n_channels * (options.criterion == "convolution")
    return (n_states + n_outputs) * (n_states + n_channels + 1), n_features


def refuse_large_problem(dataset: Dataset, options: Options) -> None:
    """Before any data is read."""
    n_states, n_inputs = options.n_states or 1, len(dataset.input_names)
    entries, features = _matrix_sizes(
        n_states, n_inputs, len(dataset.output_names), options
    )
    refuse_if_too_large(
        64.0 * entries**2, "Lower n_states, or fit fewer channels at once."
    )
    refuse_if_too_large(
        144.0 * features**2,
        "Lower M, downsample the record, or use GVISteadyState, which has no window.",
    )
    if options.criterion in ("time-varying", "steady-state", "simulation"):
        refuse_long_record(dataset, options, n_states, gaps=False)


def fit_linear(
    prepared: Prepared,
    dataset: Dataset,
    model: Any,
    options: Options,
    previous: Fit | None,
) -> Fit:
    lags = prepared.lags
    search = Search(lags, structure_of(model, options.criterion), options)
    warm = warm_system(prepared, options, previous)
    with one_blas_thread(lags.n_inputs + lags.n_outputs < 16):
        n_states = search.order() if warm is None else len(warm.A)
    size = max(_matrix_sizes(n_states, lags.n_inputs, lags.n_outputs, options))
    with one_blas_thread(size < _THREADED_SIZE), np.errstate(all="ignore"):
        outcome = _solve(
            prepared, search, search.candidates(n_states) if warm is None else [warm]
        )
        check_finite(outcome.descent.cost)
        return describe(prepared, dataset, search, outcome)


def check_finite(objective: float) -> None:
    if not np.isfinite(objective):
        raise ValueError(
            "No model with a finite objective was found for these data. Check them "
            "for overflow values, give more samples, or lower n_states."
        )


def warm_system(
    prepared: Prepared, options: Options, previous: Fit | None
) -> LinearSystem | None:
    """The earlier fit in the present units, if it has the right shape."""
    if previous is None or "A_" not in previous.attributes:
        return None
    system, units = fitted_system(previous.attributes), prepared.units
    shape = units.n_outputs, len(units.kept) - units.n_outputs
    if system.D.shape != shape or options.n_states not in (None, len(system.A)):
        return None
    return units.scaled_system(system)


def _solve(prepared: Prepared, search: Search, starts: list[LinearSystem]) -> Outcome:
    options, lags, noise = search.options, search.lags, search.structure.noise
    if options.criterion == "convolution" and not lags.has_gaps:
        return _solve_convolution(search, starts)
    if options.criterion == "prediction" and (
        cost := search.fitting_window(starts[0], noise)
    ):
        descent = search.optimise(cost, starts)
        if (wider := search.fitting_window(descent.system, noise)) is cost:
            return Outcome(descent)
        if wider:
            return Outcome(search.optimise(wider, [descent.system]))
        starts = [descent.system]

    if lags.has_gaps and prepared.dataset is not None:
        refuse_long_record(prepared.dataset, options, len(starts[0].A), gaps=True)
    records = prepared.records(options, len(starts[0].A))
    if options.criterion == "steady-state" and not lags.has_gaps:
        return Outcome(search.optimise(steady_state_cost(records), starts))
    descent = search.optimise(likelihood_cost(records, noise), starts)
    if options.criterion == "simulation":
        descent.system = search.add_noise_model(descent.system, records).system
        if search.is_unstable(len(descent.system.A)):
            return Outcome(descent, cautions=[_UNSTABLE_SIMULATION])
    if options.criterion == "convolution":
        return Outcome(descent, smoother_taps(descent.system, options.M)[0])
    return Outcome(descent)


def _solve_convolution(search: Search, starts: list[LinearSystem]) -> Outcome:
    M, lags, cautions = search.options.M, search.lags, []
    lengths = [moments.n_rows for moments in lags.moments]
    rules = boundary_rules(lengths, M, search.options.boundary)
    unused = sum(
        n for n, rule in zip(lengths, rules) if rule == "margin" and n < 2 * M + 2
    )
    if unused == sum(lengths):
        raise ValueError(
            f'boundary="margin" leaves out M={M} samples at each end, and the longest '
            f'record has only {max(lengths)}. Lower M, or use boundary="extrapolate".'
        )
    if unused > 0.1 * sum(lengths):
        cautions.append(
            f"{unused} samples are in records too short for margins of M={M}, and were "
            "not used. Lower M, or use GVISteadyState."
        )
    # Taps beyond the longest record see only padding, and add nothing.
    reach = min(M, max(lengths) - 1)
    bound = ConvolutionBound(lags, reach, rules, search.tolerance(len(starts[0].A)))
    descent = search.optimise(Cost(bound, bound.n_samples), starts)
    if not np.isfinite(descent.cost):
        return Outcome(descent)
    if _window_too_short(search, starts[0], descent.system):
        cautions.append(
            f"The smoother's kernel has not decayed at the ends of its window, M={M}, "
            "which biases the noise model and may bias the dynamics. Raise M, or use "
            "GVISteadyState."
        )
    taps = np.pad(bound.kernel(descent.system)[0], [(0, 0), (0, 0), (M - reach,) * 2])
    return Outcome(descent, taps, cautions)


def _window_too_short(
    search: Search, start: LinearSystem, fitted: LinearSystem
) -> bool:
    """Judged by the model, since the taps of a short record are mostly noise.

    A fit makes its kernel decay by raising Q, so the likelihood lost counts too.
    """
    remainder = smoother_decay(fitted) ** search.options.M
    if remainder > 0.3 or remainder < 1e-4:
        return remainder > 0.3
    cost = likelihood_cost(search.lags.excerpt, "independent")
    try:
        start = converted(start, search.structure, cost.n_samples)
        loss = cost.function(fitted)[0] - cost.function(start)[0]
    except np.linalg.LinAlgError:
        return False
    return loss > 0.03 * cost.n_samples * search.lags.n_outputs + 5 * len(start.A)

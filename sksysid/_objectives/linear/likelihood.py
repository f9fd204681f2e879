"""Exact costs of records, each one pass of a time-invariant predictor.

A cost is a negative log-density, summed over samples. The exact Kalman filter is the
steady-state one plus a regression on what that does not know: the first state, and any
missing outputs. So no cost here needs a covariance for every sample.
"""

from typing import Any, NamedTuple

import numpy as np

from sksysid._core.densities import LOG_2PI
from sksysid._core.linalg import (
    free_run,
    inverse_factor,
    last_state,
    powers,
    spectral_radius,
    symmetric,
    times,
)
from sksysid._core.records import Record
from sksysid._core.system import LinearSystem, equilibrium, rest_covariance
from sksysid._filters.steady_predictor import (
    Gradient,
    LinearPredictor,
    backpropagate,
    run_linear_predictor,
    steady_predictor,
    through_riccati,
    with_ones,
)
from sksysid._objectives.linear.batches import Batch, batched
from sksysid._objectives.linear.coordinates import Noise, predictor_of
from sksysid._objectives.linear.holes import Imputation
from sksysid._objectives.linear.long_memory import Pullback, gramian, remembers_long

_FEW_HOLES = 0.05  # of the outputs, below which any stand-ins shape a fit alike


class Transient(NamedTuple):
    """What a unit of each first state does."""

    states: np.ndarray
    errors: np.ndarray
    white: np.ndarray  # those errors, whitened, as a row for each state
    seen: np.ndarray  # those that count: (n_patterns, n_states, n_errors)


class Run(NamedTuple):
    """A predictor's pass over a batch, with the unknowns at their most probable."""

    batch: Batch
    states: np.ndarray
    innovations: np.ndarray  # zero where they do not count
    transient: Transient | None  # None if it is too long to follow
    prior: np.ndarray  # the first state's covariance
    inflation: np.ndarray  # I + information @ prior, by pattern; by record if imputed
    pull: np.ndarray  # each record's first state moves by ``pull @ prior``
    imputation: Imputation | None = None

    @property
    def live_states(self) -> np.ndarray:
        return self.states[self.batch.counted.any(axis=2)]


def run_batches(
    predictor: LinearPredictor,
    batches: list[Batch],
    system: LinearSystem,
    error_cov: np.ndarray | None = None,
) -> list[Run]:
    """``system`` has the prior, of which the predictor allows for ``error_cov``.

    The values that stand in for missing outputs count as measured.
    """
    return [_run(predictor, b, *_first_state(b, system, error_cov)) for b in batches]


def _first_state(
    batch: Batch, system: LinearSystem, error_cov: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray]:
    """Return its mean, and the covariance that the predictor does not allow for."""
    mean, cov = system.initial_mean, system.initial_cov
    if batch.at_rest:
        first_inputs = batch.inputs[0, :, :-1]
        mean = equilibrium(system.A, system.B, system.state_offset, first_inputs)
        cov = rest_covariance(0 * system.Q if error_cov is None else system.Q)
    return mean, cov if error_cov is None else cov - error_cov


def _run(
    predictor: LinearPredictor, batch: Batch, mean: np.ndarray, prior: np.ndarray
) -> Run:
    whiten = inverse_factor(predictor.innovation_cov)
    states, errors = run_linear_predictor(predictor, batch.inputs, batch.y, mean)
    counted, transient = batch.counted, None
    if remembers_long(predictor, batch):
        information = np.array([total for total, _ in _gramians(predictor, batch)])
        drive = times(errors * counted, -whiten.T @ whiten @ predictor.C)
        slope = last_state(predictor.closed_loop.T, drive[::-1])
    else:
        transient = transient_of(predictor, batch)
        span, white = len(transient.states), transient.white
        information = transient.seen @ white.T
        slope = _by_column(times(errors[:span], whiten.T) * counted[:span]) @ white.T
    inflation = np.eye(len(prior)) + information @ prior
    pull = -(np.linalg.inv(inflation)[batch.which] @ slope[..., None])[..., 0]
    shift = pull @ prior
    if transient is None:
        moved = free_run(predictor.closed_loop, shift, len(states))
        states += moved
        errors -= times(moved, predictor.C.T)
    else:
        states[:span] += _combined(shift, transient.states)
        errors[:span] += _combined(shift, transient.errors)
    errors *= counted
    return Run(batch, states, errors, transient, prior, inflation, pull)


def _imputed_run(
    predictor: LinearPredictor, batch: Batch, mean: np.ndarray, prior: np.ndarray
) -> Run:
    """Return the run with the missing outputs at their conditional means."""
    assert batch.holes is not None
    imputation, counted = Imputation(predictor, batch.holes), batch.counted
    errors = run_linear_predictor(predictor, batch.inputs, batch.y, mean)[1]
    y, inflation, pull = imputation.solve(batch.y, errors * counted, prior)
    first = mean + pull @ prior
    states, errors = run_linear_predictor(predictor, batch.inputs, y, first)
    errors *= counted
    return Run(batch, states, errors, None, prior, inflation, pull, imputation)


def with_conditional_means(
    predictor: LinearPredictor, batch: Batch, system: LinearSystem
) -> Batch:
    """Return the batch with this model's values for its missing outputs, if many."""
    if batch.holes is None or batch.holes.missing.mean() < _FEW_HOLES:
        return batch
    mean, prior = _first_state(batch, system, None)
    errors = run_linear_predictor(predictor, batch.inputs, batch.y, mean)[1]
    imputation = Imputation(predictor, batch.holes)
    y = imputation.solve(batch.y, errors * batch.counted, prior)[0]
    return batch._replace(y=y)


def drawn_outputs(
    system: LinearSystem, record: Record, at_rest: bool, rng: np.random.Generator
) -> np.ndarray:
    """Return a record's outputs, with the missing ones drawn from their posterior.

    The model is in innovation form. The optimum of errors that are perturbed by
    their own noise is such a draw.
    """
    (batch,) = batched([record], at_rest)
    if batch.holes is None:
        return record.y
    predictor = predictor_of(system, "innovation")
    mean, prior = _first_state(batch, system, None)
    errors = run_linear_predictor(predictor, batch.inputs, batch.y, mean)[1]
    errors += times(rng.standard_normal(errors.shape), np.linalg.cholesky(system.R).T)
    imputation = Imputation(predictor, batch.holes)
    return imputation.solve(batch.y, errors, prior)[0][:, 0]


def transient_of(predictor: LinearPredictor, batch: Batch) -> Transient:
    states = powers(predictor.closed_loop.T, len(batch.y))
    errors = times(states, -predictor.C.T)
    white = _by_column(times(errors, inverse_factor(predictor.innovation_cov).T))
    seen = white * _by_column(batch.patterns[: len(states)])[:, None]
    return Transient(states, errors, white, seen)


def _gramians(
    predictor: LinearPredictor, batch: Batch
) -> list[tuple[np.ndarray, Pullback]]:
    """Return what the errors of each pattern say about its first state."""
    weight = predictor.C.T @ np.linalg.solve(predictor.innovation_cov, predictor.C)
    lengths = batch.patterns[..., 0].sum(axis=0).tolist()
    return [gramian(predictor.closed_loop, weight, length) for length in lengths]


def _by_column(signals: np.ndarray) -> np.ndarray:
    """From (time, column, channel) to a flat row for each column."""
    return signals.swapaxes(0, 1).reshape(signals.shape[1], -1)


def _from_columns(rows: np.ndarray, span: int) -> np.ndarray:
    return rows.reshape(len(rows), span, -1).swapaxes(0, 1)


def _combined(weights: np.ndarray, signals: np.ndarray) -> np.ndarray:
    return _from_columns(weights @ _by_column(signals), len(signals))


def normalising_cost(
    predictor: LinearPredictor, n_samples: Any
) -> tuple[float, Gradient]:
    """The part of the innovations' cost that the data do not enter.

    Independent outputs may each have their own number of samples.
    """
    cov = predictor.innovation_cov
    logs = 2 * np.log(np.diag(np.linalg.cholesky(cov))) + LOG_2PI
    return float(np.sum(n_samples * logs)) / 2, Gradient(
        np.zeros_like(predictor.matrix),
        np.zeros_like(predictor.gain),
        n_samples * np.linalg.inv(cov) / 2,
    )


def total(terms: list[tuple[float, Gradient]]) -> tuple[float, Gradient]:
    value, gradient = terms[0]
    for more, by_more in terms[1:]:
        value, gradient = value + more, gradient.plus(by_more)
    return value, gradient


def through_equilibrium(
    system: LinearSystem, first_inputs: np.ndarray, by_means: np.ndarray
) -> np.ndarray:
    """Derivatives by the system matrix, given those by each record's state at rest."""
    means = equilibrium(system.A, system.B, system.state_offset, first_inputs)
    by_drive = np.linalg.solve(np.eye(len(system.A)) - system.A.T, by_means.T)
    by_top = by_drive @ np.hstack([means, with_ones(first_inputs)])
    return np.vstack([by_top, np.zeros((len(system.C), by_top.shape[1]))])


def exact_cost(
    system: LinearSystem,
    batches: list[Batch],
    noise: Noise,
    means_only: bool = False,
    ceiling: float = np.inf,
) -> tuple[float, Gradient]:
    """The negative log-likelihood, which is minus the best time-varying ELBO.

    ``means_only`` keeps just the terms in the posterior's means, which the steady-state
    family shares. The first state is integrated out: fitted instead, it would let a
    barely stable predictor imitate the noise. A free run has no such loop, and fits it.
    A cost above the ``ceiling`` is of no further use, and gets a zero gradient.
    """
    error_cov, n_states = None, len(system.A)
    if noise == "independent":
        predictor, error_cov = steady_predictor(system)
    else:
        predictor = predictor_of(system, noise)
    if noise == "output":  # with no feedback, a missing output needs no value
        batches = [batch.without_holes() for batch in batches]
    counts = sum(batch.counted.sum(axis=(0, 1)) for batch in batches)
    if noise == "innovation" and spectral_radius(
        predictor.closed_loop
    ) > 1 + 2 / np.max(counts):
        raise np.linalg.LinAlgError("the predictor is not stable")

    runs = [
        (_imputed_run if batch.holes else _run)(
            predictor, batch, *_first_state(batch, system, error_cov)
        )
        for batch in batches
    ]
    integrated = not means_only and noise != "output"
    value, gradient = normalising_cost(predictor, 0 if means_only else counts)
    precision = np.linalg.inv(predictor.innovation_cov)
    weighted = [times(run.innovations, precision) for run in runs]
    for run, errors in zip(runs, weighted):
        value += (
            np.vdot(errors, run.innovations) + np.vdot(run.pull @ run.prior, run.pull)
        ) / 2
        value += _first_state_cost(run) if integrated else 0.0
    if value > ceiling:
        return value, Gradient(
            0 * system.matrix,
            0 * (system.S if error_cov is None else system.Q),
            0 * system.R,
        )

    by_prior, by_rest_cov = np.zeros((2, n_states, n_states))
    for run, errors in zip(runs, weighted):
        flat = errors.reshape(-1, len(precision))
        signals = (run.batch.inputs, run.states, run.innovations)
        gradient = gradient.plus(
            Gradient(*backpropagate(predictor, *signals, errors), -flat.T @ flat / 2)
        )
        by_cov = -run.pull.T @ run.pull / 2
        if integrated:
            by_system, by_added_cov = _first_state_gradient(predictor, run)
            gradient, by_cov = gradient.plus(by_system), by_cov + by_added_cov
        by_prior += by_cov
        if run.batch.at_rest:
            first_inputs = run.batch.inputs[0, :, :-1]
            gradient.matrix[:] += through_equilibrium(system, first_inputs, -run.pull)
            by_rest_cov += by_cov
    if error_cov is not None:
        gradient = through_riccati(predictor, error_cov, gradient, -symmetric(by_prior))
        gradient.state_noise[:] += by_rest_cov
    return value, gradient


def _first_state_cost(run: Run) -> float:
    """The cost of not knowing the unknowns."""
    signs, logs = np.linalg.slogdet(run.inflation)
    if not (signs > 0).all():
        raise np.linalg.LinAlgError("rounding has swamped the first state's prior")
    if run.imputation:
        return float(logs.sum()) / 2 + run.imputation.cost
    return float(logs[run.batch.which].sum()) / 2


def _first_state_gradient(
    predictor: LinearPredictor, run: Run
) -> tuple[Gradient, np.ndarray]:
    """By the predictor, from one unforced run for each unknown; and by their prior."""
    if run.imputation:
        return run.imputation.gradient(run.prior, run.inflation)
    if run.transient is None:
        return _long_first_state_gradient(predictor, run)
    counts, (states, errors, flat, seen) = np.bincount(run.batch.which), run.transient
    whiten = inverse_factor(predictor.innovation_cov)
    white = times(errors, whiten.T)
    shrunk = np.tensordot(counts, np.linalg.inv(run.inflation) @ seen, 1)
    by_white = _from_columns(run.prior @ shrunk, len(states))
    by_cov = -whiten.T @ np.tensordot(by_white, white, ((0, 1), (0, 1))) @ whiten / 2
    by_system = backpropagate(predictor, None, states, errors, times(by_white, whiten))
    return Gradient(*by_system, symmetric(by_cov)), shrunk @ flat.T / 2


def _long_first_state_gradient(
    predictor: LinearPredictor, run: Run
) -> tuple[Gradient, np.ndarray]:
    by_loop, by_weight, by_prior = np.zeros((3, *run.prior.shape))
    shares = np.bincount(run.batch.which)[:, None, None] * np.linalg.inv(run.inflation)
    for share, (information, pull) in zip(shares / 2, _gramians(predictor, run.batch)):
        by_F, by_own = pull(symmetric(run.prior @ share))
        by_loop, by_weight = by_loop + by_F, by_weight + by_own
        by_prior += share @ information
    weighted = np.linalg.solve(predictor.innovation_cov, predictor.C)
    by_C = 2 * weighted @ by_weight - predictor.gain.T @ by_loop
    by_matrix = np.zeros_like(predictor.matrix)
    by_matrix[:, : len(by_loop)] = np.vstack([by_loop, by_C])
    by_cov = -weighted @ by_weight @ weighted.T
    return Gradient(by_matrix, -by_loop @ predictor.C.T, symmetric(by_cov)), by_prior

"""Costs of complete records, each one pass of a time-invariant predictor.

A cost is a negative log-density, summed over samples. The exact Kalman filter is
the steady-state one plus a regression on the first state, so no cost here needs a
covariance recursion.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

from sksysid._backend.core.contracts import Record
from sksysid._backend.core.densities import LOG_2PI
from sksysid._backend.core.system import LinearSystem
from sksysid._backend.linear.algebra import (
    inverse_factor,
    powers,
    spectral_radius,
    upper_factor,
)
from sksysid._backend.linear.predictor import (
    Gradient,
    LinearPredictor,
    backpropagate,
    run_linear_predictor,
    steady_predictor,
    through_riccati,
    with_ones,
)


class Run(NamedTuple):
    """A predictor's pass over one record, from the most probable first state."""

    inputs: np.ndarray
    states: np.ndarray
    innovations: np.ndarray  # zero where the sample is missing
    shift: np.ndarray  # of the first state, in units of its prior's factor
    shift_precision: np.ndarray  # upper factor of the shift's posterior precision
    transient: np.ndarray  # powers of the closed loop, until they vanish


def run_records(
    predictor: LinearPredictor,
    records: list[Record],
    mean: np.ndarray,
    factor: np.ndarray,
) -> list[Run]:
    """Run each record, with the first state's prior ``N(mean, factor factor')``.

    Samples may be missing only if the gain is zero and the outputs independent.
    """
    whiten, n_states = inverse_factor(predictor.innovation_cov), len(mean)
    transient = powers(predictor.closed_loop, max(len(y) for _, y in records))
    response = whiten @ predictor.C @ transient @ factor
    runs = []
    for u, y in records:
        inputs, missing = with_ones(u), np.isnan(y)
        states, errors = run_linear_predictor(
            predictor, inputs, np.where(missing, 0, y), mean
        )
        span = min(len(y), len(transient))
        rows = np.concatenate(
            [response[:span], (errors[:span] @ whiten.T)[..., None]], axis=-1
        )
        upper = upper_factor(
            np.vstack([np.eye(n_states, n_states + 1), rows[~missing[:span]]])
        )[:n_states]
        shift = solve_triangular(upper[:, :-1], upper[:, -1], check_finite=False)
        correction = transient[:span] @ (factor @ shift)
        states[:span] += correction
        errors[:span] -= correction @ predictor.C.T
        errors[missing] = 0
        runs.append(Run(inputs, states, errors, shift, upper[:, :-1], transient[:span]))
    return runs


def _squared_errors(
    predictor: LinearPredictor,
    inputs: np.ndarray,
    states: np.ndarray,
    errors: np.ndarray,
) -> tuple[float, Gradient]:
    weighted = errors @ np.linalg.inv(predictor.innovation_cov)
    flat = weighted.reshape(-1, errors.shape[-1])
    return float(np.vdot(weighted, errors)) / 2, Gradient(
        *backpropagate(predictor, inputs, states, errors, weighted), -flat.T @ flat / 2
    )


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


def _misfit(predictor: LinearPredictor, runs: list[Run]) -> tuple[float, Gradient]:
    value, gradient = total([_squared_errors(predictor, *run[:3]) for run in runs])
    return value + sum(run.shift @ run.shift for run in runs) / 2, gradient


def _doubt(
    predictor: LinearPredictor, run: Run, factor: np.ndarray
) -> tuple[float, Gradient]:
    """The cost of not knowing the first state: one unforced run for each direction."""
    states = (run.transient @ (factor @ np.linalg.inv(run.shift_precision))).mT
    silence = np.zeros((*states.shape[:2], run.inputs.shape[1]))
    _, gradient = _squared_errors(predictor, silence, states, -states @ predictor.C.T)
    return float(np.log(np.abs(np.diag(run.shift_precision))).sum()), gradient


def prediction_cost(
    predictor: LinearPredictor, records: list[Record], mean: np.ndarray, cov: np.ndarray
) -> tuple[float, Gradient]:
    """The prediction-error criterion.

    The first state is integrated out. Fitted instead, it would let a barely stable
    predictor imitate the noise. A free run has no such loop, and fits it.
    """
    factor, has_feedback = np.linalg.cholesky(cov), predictor.gain.any()
    n_samples = sum(len(y) for _, y in records)
    if has_feedback and spectral_radius(predictor.closed_loop) > 1 + 2 / n_samples:
        raise np.linalg.LinAlgError("the predictor is not stable")
    runs = run_records(predictor, records, mean, factor)
    counts = sum(np.sum(~np.isnan(y), axis=0) for _, y in records)
    terms = [_misfit(predictor, runs), normalising_cost(predictor, counts)]
    return total(
        terms + [_doubt(predictor, run, factor) for run in runs if has_feedback]
    )


def kalman_cost(
    system: LinearSystem, records: list[Record], *, means_only: bool = False
) -> tuple[float, Gradient]:
    """The exact negative log-likelihood of a model with ``S = 0``.

    It is also minus the time-varying ELBO at the best posterior. ``means_only``
    keeps just the terms in the posterior's means, which the steady-state family
    shares.
    """
    predictor, error_cov = steady_predictor(system)
    factor = np.linalg.cholesky(system.initial_cov - error_cov)
    runs = run_records(predictor, records, system.initial_mean, factor)
    terms = [_misfit(predictor, runs)]
    by_spread = -sum(np.outer(run.shift, run.shift) for run in runs)
    if not means_only:
        terms.append(normalising_cost(predictor, sum(len(y) for _, y in records)))
        for run in runs:
            terms.append(_doubt(predictor, run, factor))
            spread = np.linalg.inv(run.shift_precision)
            by_spread = by_spread + np.eye(len(spread)) - spread @ spread.T
    value, gradient = total(terms)
    whiten = np.linalg.inv(factor)
    return value, through_riccati(
        predictor, error_cov, gradient, -whiten.T @ by_spread @ whiten / 2
    )

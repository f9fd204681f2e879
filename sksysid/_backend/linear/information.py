"""The Fisher information of a linear model's innovations.

Every linear objective has nearly this Hessian, so it preconditions them all.
A change of ``[matrix, gain]`` in row i and column j alters the innovations by
signal j, of ``[x; u; 1; e]``, filtered through response i of the predictor.
"""

import numpy as np
from scipy import fft

from sksysid._backend.linear.algebra import inverse_factor, powers
from sksysid._backend.linear.chart import Chart
from sksysid._backend.linear.likelihood import Run
from sksysid._backend.linear.moments import lag_products
from sksysid._backend.linear.predictor import (
    Gradient,
    LinearPredictor,
    steady_predictor,
    through_riccati,
)

_MAX_SENSITIVITIES = 6_000_000
_MAX_LAG_FLOPS = 2e10


def _responses(predictor: LinearPredictor, limit: int, floor: float) -> np.ndarray:
    """Whitened, with shape ``(n_lags, n_outputs, n_states + n_outputs)``."""
    n_states, n_outputs = predictor.gain.shape
    entry = np.hstack([np.eye(n_states), -predictor.gain])
    later = predictor.C @ powers(predictor.closed_loop, limit, floor) @ entry
    direct = np.eye(n_outputs, n_states + n_outputs, n_states)
    return inverse_factor(predictor.innovation_cov) @ np.vstack([direct[None], later])


def _signals(run: Run) -> np.ndarray:
    return np.hstack([run.states, run.inputs, run.innovations])


def sensitivities(
    predictor: LinearPredictor, run: Run, factor: np.ndarray
) -> np.ndarray:
    """Derivatives of the whitened innovations, as the first state adapts.

    The rows are the samples' outputs, then the first state's prior.
    """
    n_samples, n_outputs = run.innovations.shape
    responses = _responses(predictor, n_samples, 1e-14)
    n_fft = fft.next_fast_len(n_samples + len(responses), real=True)
    spectra = (
        fft.rfft(responses, n_fft, axis=0)[..., None]
        * fft.rfft(_signals(run), n_fft, axis=0)[:, None, None]
    )
    rows = fft.irfft(spectra, n_fft, axis=0)[:n_samples].reshape(
        n_samples * n_outputs, -1
    )
    unforced = inverse_factor(predictor.innovation_cov) @ predictor.C @ run.transient
    unforced = (unforced @ factor).reshape(-1, len(factor))
    spread = np.linalg.inv(run.shift_precision)
    shift = spread @ ((unforced @ spread).T @ rows[: len(unforced)])
    rows[: len(unforced)] -= unforced @ shift
    return np.vstack([rows, shift])


def _by_rows_and_signals(
    predictor: LinearPredictor, runs: list[Run], factor: np.ndarray
) -> np.ndarray:
    n_states, n_outputs = predictor.gain.shape
    shape = n_states + n_outputs, predictor.matrix.shape[1] + n_outputs
    size, n_samples = shape[0] * shape[1], sum(len(run.states) for run in runs)
    longest = max(len(run.states) for run in runs)
    responses = _responses(predictor, min(longest, int(_MAX_LAG_FLOPS / size**2)), 1e-6)
    ends_matter = 8 * len(responses) * len(runs) > n_samples
    if ends_matter and n_samples * n_outputs * size < _MAX_SENSITIVITIES:
        rows = np.vstack([sensitivities(predictor, run, factor) for run in runs])
        return rows.T @ rows
    # Away from the ends, the sum over samples is one over lags of two correlations.
    max_lag = len(responses) - 1
    of_signals = np.sum([lag_products(_signals(run), max_lag) for run in runs], axis=0)
    of_responses = np.sum(
        [lag_products(responses[:, output], max_lag) for output in range(n_outputs)],
        axis=0,
    )
    of_responses[0] /= 2
    half = np.tensordot(of_responses, of_signals, (0, 0)).transpose(0, 3, 1, 2)
    half = half.reshape(size, size)
    return half + half.T


def information(
    chart: Chart, predictor: LinearPredictor, runs: list[Run], factor: np.ndarray
) -> np.ndarray:
    """The information per sample, in the chart's coordinates at its origin."""
    n_states, n_outputs = predictor.gain.shape
    n_rows, n_columns = predictor.matrix.shape
    full = _by_rows_and_signals(predictor, runs, factor)
    full /= sum(len(run.states) for run in runs)
    index = np.arange(len(full)).reshape(n_rows, -1)
    entries, gains = (
        index[:, :n_columns][chart.free],
        index[:n_states, n_columns:].ravel(),
    )

    # How the gain, and the whitened innovation covariance, follow the coordinates.
    whiten = inverse_factor(predictor.innovation_cov)
    first, second = np.triu_indices(n_outputs)
    by_cov = whiten[first, :, None] * whiten[second, None, :]
    by_cov = (by_cov + by_cov.mT) / np.where(first == second, 8**0.5, 2)[:, None, None]
    count = len(gains) + len(by_cov)
    probes = Gradient(
        np.zeros((count, n_rows, n_columns)),
        np.eye(count, len(gains)).reshape(count, n_states, n_outputs),
        np.vstack([np.zeros((len(gains), n_outputs, n_outputs)), by_cov]),
    )
    if chart.noise == "independent":
        probes = through_riccati(*steady_predictor(chart.origin), probes)
    of_gain, of_cov = np.split(chart.pull(probes, np.zeros(chart.size)), [len(gains)])

    half = of_gain.T @ (full[np.ix_(gains, gains)] @ of_gain) / 2
    half[: len(entries)] += full[np.ix_(entries, gains)] @ of_gain
    result = half + half.T + of_cov.T @ of_cov
    result[: len(entries), : len(entries)] += full[np.ix_(entries, entries)]
    return result

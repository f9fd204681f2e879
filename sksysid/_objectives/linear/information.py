"""The Fisher information of a linear model's innovations.

Every linear objective has nearly this Hessian, so it preconditions them all.
A change of ``[matrix, gain]`` in row i and column j alters the innovations by
signal j, of ``[x; u; 1; e]``, filtered through response i of the predictor.
"""

from itertools import compress

import numpy as np
from scipy import fft

from sksysid._core.linalg import inverse_factor, powers, symmetric
from sksysid._data.moments import lag_products
from sksysid._filters.steady_predictor import (
    Gradient,
    LinearPredictor,
    steady_predictor,
    through_riccati,
)
from sksysid._objectives.linear.coordinates import LocalCoordinates
from sksysid._objectives.linear.likelihood import Run, transient_of
from sksysid._objectives.linear.long_memory import spectral_information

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
    signals = np.concatenate([run.states, run.batch.inputs, run.innovations], axis=2)
    return signals * run.batch.counted.any(axis=2, keepdims=True)


def sensitivities(
    predictor: LinearPredictor, run: Run, wanted: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Derivatives of complete records' whitened innovations, as first states adapt.

    They are by the entries of ``[matrix, gain]`` that are ``wanted``, with the shape
    (n_records, n_samples * n_outputs, n_wanted). The second result is what that
    adaptation costs under the first states' prior.
    """
    (n_samples, n_records, _), n_states = run.innovations.shape, len(predictor.gain)
    responses, signals = _responses(predictor, n_samples, 1e-14), _signals(run)
    n_fft = fft.next_fast_len(n_samples + len(responses), real=True)
    i, j = np.nonzero(wanted)
    spectra = (
        fft.rfft(responses.transpose(2, 1, 0), n_fft)[i]
        * fft.rfft(signals.transpose(1, 2, 0), n_fft)[:, j, None]
    )
    rows = fft.irfft(spectra, n_fft, overwrite_x=True)[..., :n_samples].mT
    rows = (
        (rows * run.batch.counted.swapaxes(0, 1)[:, None])
        .reshape(n_records, len(i), -1)
        .mT
    )
    seen = (run.transient or transient_of(predictor, run.batch)).seen[run.batch.which]
    early = rows[:, : seen.shape[2]]
    if run.batch.at_rest:
        moves = (i < n_states) & (j < predictor.matrix.shape[1])
        settled = -seen.mT @ np.linalg.inv(np.eye(n_states) - predictor.A)
        early[..., moves] += settled[..., i[moves]] * signals[0][:, None, j[moves]]
    pull = np.linalg.inv(run.inflation)[run.batch.which] @ (seen @ early)
    shift = run.prior @ pull
    early -= seen.mT @ shift
    return rows, symmetric(np.tensordot(pull, shift, ((0, 1), (0, 1))))


def _by_rows_and_signals(
    predictor: LinearPredictor, runs: list[Run], wanted: np.ndarray, most: float
) -> np.ndarray:
    n_states, n_outputs = predictor.gain.shape
    size = (n_states + n_outputs) * (predictor.matrix.shape[1] + n_outputs)
    n_samples = sum(run.innovations[..., 0].size for run in runs)
    n_records = sum(len(run.pull) for run in runs)
    longest = max(len(r.states) for r in runs)
    responses = _responses(predictor, min(longest, int(_MAX_LAG_FLOPS / size**2)), 1e-6)
    ends_matter = 8 * len(responses) * n_records > n_samples or runs[0].batch.at_rest
    if ends_matter and n_samples * n_outputs * wanted.sum() < most:
        parts = (sensitivities(predictor, run, wanted) for run in runs)
        return np.sum(
            [np.sum(rows.mT @ rows, axis=0) + prior for rows, prior in parts], axis=0
        )
    # Away from the ends, the sum over samples is one over lags of two correlations.
    max_lag = len(responses) - 1
    joined = [row for run in runs for row in _signals(run).swapaxes(0, 1)]
    of_signals = lag_products(np.vstack(joined), max_lag)
    of_responses = np.sum(
        [lag_products(responses[:, output], max_lag) for output in range(n_outputs)],
        axis=0,
    )
    of_responses[0] /= 2
    half = np.tensordot(of_responses, of_signals, (0, 0)).transpose(0, 3, 1, 2)
    half = half.reshape(size, size)[np.ix_(wanted.ravel(), wanted.ravel())]
    return half + half.T


def _by_spectra(predictor: LinearPredictor, run: Run, wanted: np.ndarray) -> np.ndarray:
    records = zip(_signals(run).swapaxes(0, 1), run.batch.counted[..., 0].sum(axis=0))
    whole = sum(spectral_information(predictor, own[:n]) for own, n in records)
    return np.asarray(whole)[np.ix_(wanted.ravel(), wanted.ravel())]


def information(
    coordinates: LocalCoordinates,
    predictor: LinearPredictor,
    runs: list[Run],
    most: float = _MAX_SENSITIVITIES,
) -> np.ndarray:
    """The information per sample, in the local coordinates at their origin.

    It is exact if that takes at ``most`` so many numbers.
    """
    n_states, n_outputs = predictor.gain.shape
    n_rows, n_columns = predictor.matrix.shape
    wanted = np.hstack(
        [coordinates.free, np.tile(np.arange(n_rows)[:, None] < n_states, n_outputs)]
    )
    # Spectra leave the first state free, and so cannot serve a record at rest.
    is_long = [run.transient is None and not run.batch.at_rest for run in runs]
    parts = [_by_spectra(predictor, run, wanted) for run in compress(runs, is_long)]
    if brief := [run for run, long in zip(runs, is_long) if not long]:
        parts.append(_by_rows_and_signals(predictor, brief, wanted, most))
    full = np.sum(parts, axis=0)
    full /= sum(len(run.live_states) for run in runs)
    index = np.cumsum(wanted).reshape(n_rows, -1) - 1
    entries = index[:, :n_columns][coordinates.free]
    gains = index[:n_states, n_columns:].ravel()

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
    if coordinates.noise == "independent":
        probes = through_riccati(*steady_predictor(coordinates.origin), probes)
    of_gain, of_cov = np.split(
        coordinates.pull(probes, np.zeros(coordinates.size)), [len(gains)]
    )

    half = of_gain.T @ (full[np.ix_(gains, gains)] @ of_gain) / 2
    half[: len(entries)] += full[np.ix_(entries, gains)] @ of_gain
    result = half + half.T + of_cov.T @ of_cov
    result[: len(entries), : len(entries)] += full[np.ix_(entries, entries)]
    return result

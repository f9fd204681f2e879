"""The sandwich formula, for the errors of a simulation, which are correlated in time.

A vector autoregression describes those errors, and gives the variance of the gradient.
Sums of each sample's share in the gradient would not do: for a parameter that acts
briefly or on one record, as after a single step, they are zero at the optimum.
"""

import numpy as np
from scipy import fft

from sksysid._core.linalg import matrix_power, propagate
from sksysid._core.units import fill_gaps
from sksysid._objectives.errors.predictor import Whitened
from sksysid._uncertainty.covariance import pseudo_inverse, sandwich_information

_MOST_LAGS, _ROWS_PER_WEIGHT = 32, 10
_ROUNDS, _MOST_DRAWS, _DRAWN_ROWS = 3, 32, 40_000


_Rows = tuple[np.ndarray, Whitened]  # with the variables that the columns belong to


def allow_for_colour(
    own: np.ndarray, whole: np.ndarray, records: list[_Rows], known: bool
) -> np.ndarray:
    """``own`` is the curvature in the first variables of ``whole``; the rest follow.

    If the errors' size is ``known``, only their correlation is taken from them.
    """
    if not (size := len(own)):
        return own
    variance = gradient_variance(whole, records, known)
    if variance is whole:
        return own
    follow = np.vstack(
        [np.eye(size), -pseudo_inverse(whole[size:, size:]) @ whole[size:, :size]]
    )
    variance = follow.T @ variance @ follow
    return sandwich_information(own, variance) if np.isfinite(variance).all() else own


def gradient_variance(
    whole: np.ndarray, records: list[_Rows], known: bool
) -> np.ndarray:
    """Return it for the curvature ``whole``, which it equals for white errors."""
    records = [(places, _measured(rows)) for places, rows in records]
    records = [(places, rows) for places, rows in records if len(rows.errors)]
    spread = np.sqrt(np.mean(np.vstack([r.errors for _, r in records]) ** 2, axis=0))
    if not (np.isfinite(whole).all() and (spread > 0).all()):
        return whole
    errors = [rows.errors / spread for _, rows in records]
    A, push = _autoregression(errors)
    n_draws = min(_DRAWN_ROWS // sum(map(len, errors)), _MOST_DRAWS)
    for _ in range(_ROUNDS if A.any() and n_draws > 0 else 0):
        taken = _taken_by_the_fit(records, whole, A, push, n_draws)
        A, push = _autoregression([e[:, None] + t for e, t in zip(errors, taken)])
    variance, state_cov = whole.copy(), _stationary(A, push)
    power = np.diag(state_cov)[: len(spread)].mean() if known else 1.0
    for places, (_, columns) in records:
        white = columns.reshape(-1, len(places))
        coloured = _variance(columns, A, push, state_cov) / power
        variance[np.ix_(places, places)] += coloured - white.T @ white
    return variance


def _measured(rows: Whitened) -> Whitened:
    kept = ~np.isnan(rows.errors).all(axis=1)
    errors = rows.errors[kept]
    fill_gaps(errors, np.zeros(errors.shape[1]))
    return Whitened(errors, rows.columns[kept])


def _taken_by_the_fit(
    records: list[_Rows], whole: np.ndarray, A: np.ndarray, push: np.ndarray, n: int
) -> list[np.ndarray]:
    """``n`` draws of the part of such errors that a fit explains away.

    It is their slowest part, so without it the residuals look too white.
    """
    rng, gradient = np.random.default_rng(0), np.zeros((len(whole), n))
    root = matrix_power(_stationary(A, push), 0.5)
    for places, (errors, columns) in records:
        drive = rng.standard_normal((len(errors), n, errors.shape[1])) @ push.T
        drive[0] = rng.standard_normal(drive[0].shape) @ root
        drawn = propagate(A, drive)[..., : errors.shape[1]]
        gradient[places] += np.tensordot(columns, drawn, ((0, 1), (0, 2)))
    moves = pseudo_inverse(whole) @ gradient
    return [(rows.columns @ moves[places]).swapaxes(1, 2) for places, rows in records]


def _autoregression(errors: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """Yule and Walker's, as ``s[k] = A s[k-1] + push e[k]`` with the errors first.

    Akaike's criterion chooses the order, if the stricter one of Schwarz finds any
    colour. The errors may have draws along a middle axis.
    """
    n_rows, width = sum(map(len, errors)), errors[0].shape[-1]
    most = min(_MOST_LAGS, n_rows // (_ROWS_PER_WEIGHT * width))
    gap = np.zeros((most, *errors[0].shape[1:]))
    joined = np.concatenate([part for own in errors for part in (own, gap)])
    count = n_rows * joined[0].size / width
    lagged = [
        joined[lag:].reshape(-1, width).T
        @ joined[: len(joined) - lag].reshape(-1, width)
        / count
        for lag in range(most + 1)
    ]
    lags = range(most + 1)
    gram = np.block(
        [[lagged[j - i] if j >= i else lagged[i - j].T for j in lags] for i in lags]
    )
    gram += 1e-10 * np.eye(len(gram))
    fits = []
    for order in lags:
        past = slice(width, width * (order + 1))
        weights = np.linalg.solve(gram[past, past], gram[past, :width]).T
        left = gram[:width, :width] - weights @ gram[past, :width]
        fits.append((n_rows * np.linalg.slogdet(left)[1], weights, left))
    _, weights, left = min(fits, key=lambda own: own[0] + np.log(n_rows) * own[1].size)
    if weights.size:
        _, weights, left = min(fits, key=lambda own: own[0] + 2 * own[1].size)
    size = max(weights.shape[1], width)
    A = np.eye(size, k=-width)
    A[:width, : weights.shape[1]] = weights
    return A, np.eye(size, width) @ np.linalg.cholesky(left)


def _stationary(A: np.ndarray, push: np.ndarray) -> np.ndarray:
    covariance = push @ push.T
    for _ in range(30):
        covariance, A = covariance + A @ covariance @ A.T, A @ A
    return covariance


def _variance(
    columns: np.ndarray, A: np.ndarray, push: np.ndarray, state_cov: np.ndarray
) -> np.ndarray:
    """Of ``sum(columns[k].T @ errors[k])``: what each innovation does from then on."""
    n_rows, width, n_columns = columns.shape
    impulse = np.zeros((n_rows, width, len(A)))
    impulse[0] = np.eye(width, len(A))
    decay, n_fft = propagate(A.T, impulse), fft.next_fast_len(2 * n_rows, real=True)
    kernel, spectra = (fft.rfft(own, n_fft, axis=0) for own in (decay @ push, columns))
    effects = fft.irfft(kernel.conj().mT @ spectra, n_fft, axis=0)[1:n_rows]
    flat = effects.reshape(-1, n_columns)
    opening = np.tensordot(columns, decay, ((0, 1), (0, 1)))
    return flat.T @ flat + opening @ state_cov @ opening.T

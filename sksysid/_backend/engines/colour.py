"""The sandwich formula, for the errors of a simulation, which are correlated in time.

A vector autoregression describes those errors, and gives the variance of the gradient.
Sums of each sample's share in the gradient would not do: for a parameter that acts
briefly or on one record, as after a single step, they are zero at the optimum.
"""

from typing import Any

import numpy as np

from sksysid._backend.core.units import fill_gaps
from sksysid._backend.linear.algebra import propagate
from sksysid._backend.objectives.sweep import Whitened

_MOST_LAGS, _ROWS_PER_WEIGHT = 32, 10


def allow_for_colour(
    own: np.ndarray, whole: np.ndarray, records: list[tuple[np.ndarray, Whitened]]
) -> np.ndarray:
    """``own`` is the curvature in the first variables of ``whole``; the rest follow.

    Each record comes with the variables that its columns belong to.
    """
    measured = [(places, _measured(rows)) for places, rows in records]
    measured = [(places, rows) for places, rows in measured if len(rows.errors)]
    spread = np.sqrt(np.mean(np.vstack([r.errors for _, r in measured]) ** 2, axis=0))
    if not (len(own) and np.isfinite(whole).all() and (spread > 0).all()):
        return own
    flow, push = _autoregression([rows.errors / spread for _, rows in measured])
    variance, state_cov = whole.copy(), _stationary(flow, push)
    for places, (_, columns) in measured:
        white = columns.reshape(-1, len(places))
        coloured = _variance(columns, flow, push, state_cov)
        variance[np.ix_(places, places)] += coloured - white.T @ white

    size = len(own)
    follow = np.vstack(
        [np.eye(size), -_inverse(whole[size:, size:]) @ whole[size:, :size]]
    )
    variance = follow.T @ variance @ follow
    return own @ _inverse(variance) @ own if np.isfinite(variance).all() else own


def _measured(rows: Whitened) -> Whitened:
    kept = ~np.isnan(rows.errors).all(axis=1)
    errors = rows.errors[kept]
    fill_gaps(errors, np.zeros(errors.shape[1]))
    return Whitened(errors, rows.columns[kept])


def _autoregression(errors: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """Yule and Walker's, which is stable, of the order that Hannan and Quinn choose.

    As ``s[k] = flow s[k-1] + push e[k]``, with the errors first in the state ``s``.
    """
    n_rows, width = sum(map(len, errors)), errors[0].shape[1]
    most = min(_MOST_LAGS, n_rows // (_ROWS_PER_WEIGHT * width))
    lagged: list[Any] = [
        sum(e[lag:].T @ e[: max(len(e) - lag, 0)] for e in errors) / n_rows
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
        price = 2 * weights.size * np.log(np.log(max(n_rows, 16)))
        fits.append((n_rows * np.linalg.slogdet(left)[1] + price, weights, left))
    _, weights, left = min(fits, key=lambda fit: fit[0])
    size = max(weights.shape[1], width)
    flow = np.eye(size, k=-width)
    flow[:width, : weights.shape[1]] = weights
    return flow, np.eye(size, width) @ np.linalg.cholesky(left)


def _stationary(flow: np.ndarray, push: np.ndarray) -> np.ndarray:
    covariance = push @ push.T
    for _ in range(30):
        covariance, flow = covariance + flow @ covariance @ flow.T, flow @ flow
    return covariance


def _variance(
    columns: np.ndarray, flow: np.ndarray, push: np.ndarray, state_cov: np.ndarray
) -> np.ndarray:
    """Of ``sum(columns[k].T @ errors[k])``: what each innovation does from then on."""
    n_rows, width, n_columns = columns.shape
    effects, first = np.empty((n_columns, n_rows - 1, width)), []
    for column, effect in zip(np.moveaxis(columns, 2, 0), effects):
        adjoint = propagate(flow.T, column[::-1] @ np.eye(width, len(flow)))
        effect[:] = adjoint[:-1] @ push
        first.append(adjoint[-1])
    flat, opening = effects.reshape(n_columns, -1), np.array(first)
    return flat @ flat.T + opening @ state_cov @ opening.T


def _inverse(matrix: np.ndarray) -> np.ndarray:
    scale = np.sqrt(np.abs(np.diag(matrix))) + 1e-150
    unit = np.linalg.pinv(matrix / scale / scale[:, None], 1e-12, hermitian=True)
    return unit / scale / scale[:, None]

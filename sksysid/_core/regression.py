"""Least squares, and the long past of some signals in few columns to regress on."""

from contextlib import suppress
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import linalg, signal

from sksysid._core.linalg import inverse_factor, inverse_root
from sksysid._core.records import Record

MOST_GROUPS, SINGLE_LAGS = 21, 8  # of lags, and those of them that hold one lag
_RIDGE = 1e-10  # of a Gram matrix with a unit diagonal


def lag_edges(longest: int, most: int) -> np.ndarray:
    """Return the edges of at ``most`` so many groups: single lags, then wider ones."""
    n_single = max(most * SINGLE_LAGS // MOST_GROUPS, 1)
    wide = np.geomspace(n_single, max(longest, n_single), max(most - n_single, 0) + 1)
    return np.union1d(np.arange(n_single), wide.round().astype(int))


def past_means(signals: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """Return each signal's mean over the lags after each edge, up to the next edge.

    The shape is (n_samples, n_signals, n_groups). Before the first row, a signal has
    held its first value.
    """
    n_rows, longest = len(signals), edges[-1]
    sums = np.zeros((signals.shape[1], longest + n_rows + 1))
    np.cumsum((signals - signals[0]).T, axis=1, out=sums[:, longest + 1 :])
    means = np.empty((len(sums), len(edges) - 1, n_rows))
    for group, (near, far) in enumerate(zip(longest - edges, longest - edges[1:])):
        recent, earlier = sums[:, near : near + n_rows], sums[:, far : far + n_rows]
        np.subtract(recent, earlier, out=means[:, group])
    means /= np.diff(edges)[:, None]
    means += signals[0, :, None, None]
    return means.transpose(2, 0, 1)


def filtered(record: Record, weights: np.ndarray) -> Record:
    """Return each signal less the weighted rows before it, the latest first."""
    taps = np.append(1, -weights)[:, None]
    moves = (signal.oaconvolve(part - part[0], taps, axes=0) for part in record)
    return Record(*(m[: len(p)].reshape(p.shape) for m, p in zip(moves, record)))


def correlated(values: np.ndarray, taps: np.ndarray) -> np.ndarray:
    """Return for each row the sum of ``taps`` times the values from that row on."""
    return np.correlate(np.pad(values, (0, len(taps) - 1)), taps, "valid")


def likeliest_change(
    taps: np.ndarray, errors: np.ndarray, holes: np.ndarray
) -> np.ndarray:
    """Return the change of the output at the holes that makes the errors least."""
    width = len(taps)
    # Two holes share errors by their distance, and by the rows that are left.
    shifted = sliding_window_view(np.pad(taps, (width, 0)), width)[::-1]
    shares = np.cumsum(taps * shifted, axis=1)
    last = np.minimum(len(errors) - holes, width) - 1
    band = np.zeros((min(width, len(holes)), len(holes)))
    for k, row in enumerate(band):
        apart = np.minimum(holes[k:] - holes[: len(holes) - k], width)
        row[: len(apart)] = shares[apart, last[: len(apart)]]
    band[0] *= 1 + 1e-9
    change, pull = np.zeros(len(errors)), correlated(errors, taps)[holes]
    factor = linalg.cholesky_banded(band, lower=True, check_finite=False)
    change[holes] = -linalg.cho_solve_banded((factor, True), pull, check_finite=False)
    return change


class Regressed(NamedTuple):
    """The result of least squares, with a column for each target."""

    weights: np.ndarray
    left: np.ndarray  # the Gram matrix of what the targets keep
    rank: int  # of the regressors

    @property
    def squares(self) -> np.ndarray:
        return np.maximum(np.diag(self.left), 0)


def regress(gram: np.ndarray, n_known: int, first_target: int) -> Regressed:
    """Regress the last columns of a Gram matrix on its first ``n_known``."""
    known, targets = slice(n_known), slice(first_target, None)
    scale = np.sqrt(np.diag(gram)[known])[:, None] + 1e-150
    root = _inverse_root(gram[known, known] / scale / scale.T) / scale
    along = root.T @ gram[known, targets]
    left = gram[targets, targets] - along.T @ along
    return Regressed(root @ along, left, root.shape[1])


def unexplained(known: np.ndarray, targets: np.ndarray) -> np.ndarray:
    """Return the residuals of least squares, whatever the columns' units and rank."""
    known = known / (np.linalg.norm(known, axis=0) + 1e-300)
    return targets - known @ np.linalg.lstsq(known, targets, _RIDGE)[0]


def held_over_gaps(values: np.ndarray, seen: np.ndarray) -> np.ndarray:
    """Fill gaps with the value before them. A later one would reveal the future."""
    rows = np.where(seen, np.arange(len(seen))[:, None], seen.argmax(axis=0))
    return np.nan_to_num(np.take_along_axis(values, np.maximum.accumulate(rows), 0))


def _inverse_root(gram: np.ndarray) -> np.ndarray:
    """Return ``W`` with ``W' gram W = I``, less the directions that stand still."""
    with suppress(np.linalg.LinAlgError):
        if gram.size and np.sum((root := inverse_factor(gram).T) ** 2) < 1 / _RIDGE:
            return root
    return inverse_root(gram, _RIDGE)[0]

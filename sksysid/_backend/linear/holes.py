"""Missing outputs, integrated out of a steady-state predictor's likelihood.

The predictor runs on stand-ins. If those are off by ``h``, its state is off by ``d``,
where ``d+ = closed_loop @ d + gain @ h``, and its errors by ``h - C @ d``. So the
posterior of ``h`` is a smoothing problem in ``d``, in which a stretch of complete rows
is one step without noise.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from sksysid._backend.core.densities import LOG_2PI
from sksysid._backend.linear.algebra import free_run, propagate, symmetric, times
from sksysid._backend.linear.scan import Level, Scan, applied, pairings
from sksysid._backend.linear.steady_predictor import Gradient, LinearPredictor

_LONGEST = 128  # rows of a segment; it bounds the table of the predictor's powers


class Segments(NamedTuple):
    """Records cut into single rows that lack an output, and complete stretches.

    A stretch's kind is its length. The kinds after those are the rows' masks.
    """

    starts: np.ndarray  # (n_segments,): the first row of each
    owners: np.ndarray  # (n_segments,): the record of each
    kinds: np.ndarray  # (n_segments,)
    n_lengths: int
    masks: np.ndarray  # (n_masks, n_outputs): the distinct sets of missing outputs
    levels: list[Level]


class Holes:
    """Which outputs are missing, in records side by side."""

    def __init__(self, missing: np.ndarray, lengths: np.ndarray) -> None:
        self.missing = missing  # (n_rows, n_records, n_outputs)
        self._lengths = lengths

    @cached_property
    def segments(self) -> Segments:
        lacking = self.missing.any(axis=2).T
        opens = lacking | np.roll(lacking, 1, axis=1)
        opens[:, ::_LONGEST] = True
        opens &= np.arange(len(self.missing)) < self._lengths[:, None]
        owners, starts = np.nonzero(opens)
        is_last = np.diff(owners, append=-1) != 0
        kinds = np.where(is_last, self._lengths[owners], np.roll(starts, -1)) - starts
        n_lengths, is_hole = int(kinds.max()) + 1, lacking[owners, starts]
        rows = self.missing[starts[is_hole], owners[is_hole]]
        as_bytes = rows.view(f"V{rows.shape[1]}")[:, 0]
        _, firsts, which = np.unique(as_bytes, return_index=True, return_inverse=True)
        kinds[is_hole] = n_lengths + which
        chains = np.append(owners, len(lacking)), np.append(kinds, 0)
        levels = pairings(*chains, n_lengths + len(firsts))
        return Segments(starts, owners, kinds, n_lengths, rows[firsts], levels)


class Imputation:
    """The posterior of the missing outputs under one predictor."""

    def __init__(self, predictor: LinearPredictor, holes: Holes) -> None:
        self._predictor, self._segments = predictor, holes.segments
        *_, kinds, n_lengths, masks, levels = holes.segments
        F, gain, C = predictor.closed_loop, predictor.gain, predictor.C
        self._precision = precision = np.linalg.inv(predictor.innovation_cov)
        # The covariance of a row's missing errors, given its others.
        both = masks[:, :, None] & masks[:, None]
        own = np.where(both, precision, np.eye(len(C)))
        self._covs = symmetric(np.linalg.inv(own)) * both
        self._counts = np.bincount(kinds)[n_lengths:]
        self._powers = free_run(F, np.eye(len(F)), n_lengths).mT
        seen, moved = C @ self._powers[:-1], gain @ self._covs
        observed = ~masks[:, :, None] & ~masks[:, None]
        self._weights = (precision - precision @ self._covs @ precision) * observed

        matrices = np.zeros((n_lengths + len(masks), 3, *F.shape))
        stretches, rows = matrices[:n_lengths], matrices[n_lengths:]
        stretches[:, 0] = self._powers
        stretches[1:, 2] = np.cumsum(seen.mT @ precision @ seen, axis=0)
        rows[:, 0], rows[:, 1] = F + moved @ (precision @ C), moved @ gain.T
        rows[:, 2] = C.T @ self._weights @ C
        self._scan = Scan(levels, matrices)
        logs = np.linalg.slogdet(own)[1] - LOG_2PI * masks.sum(axis=1)
        # What integrating them out adds to the cost of the most probable ones.
        self.cost = float(logs @ self._counts + self._scan.log_determinant) / 2

    def solve(
        self, y: np.ndarray, errors: np.ndarray, prior: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return ``y`` with the conditional means, and the `Run`'s inflation and pull.

        ``errors`` are the predictor's on ``y``, and zero past a record's end. ``prior``
        is the covariance of the first state.
        """
        starts, owners, kinds, n_lengths, _, _ = self._segments
        predictor, precision, n = self._predictor, self._precision, len(prior)
        gain, C = predictor.gain, predictor.C
        drive = np.zeros((len(y) + 1, y.shape[1], n))
        drive[1:] = times(errors[::-1], precision @ C)
        scores = propagate(predictor.closed_loop.T, drive)[::-1]

        vectors = np.zeros((len(kinds) + 1, 2 * n))
        whole = np.flatnonzero(kinds < n_lengths)
        first, owner, length = starts[whole], owners[whole], kinds[whole]
        beyond = applied(self._powers.mT[length], scores[first + length, owner])
        vectors[whole, n:] = scores[first, owner] - beyond
        holes = np.flatnonzero(kinds >= n_lengths)
        places, mask = (starts[holes], owners[holes]), kinds[holes] - n_lengths
        own, covs = errors[places], self._covs[mask]
        vectors[holes, :n] = -applied(covs, own @ precision) @ gain.T
        vectors[holes, n:] = applied(self._weights[mask], own) @ C

        inflation = np.eye(n) + self._scan.information @ prior
        pull = applied(np.linalg.inv(inflation), self._scan.gather(vectors))
        states, later = np.hsplit(self._scan.spread(pull @ prior)[holes], 2)
        y = y.copy()
        y[places] += applied(covs, later @ gain - (own - states @ C.T) @ precision)
        return y, inflation, pull

    def gradient(
        self, prior: np.ndarray, inflation: np.ndarray
    ) -> tuple[Gradient, np.ndarray]:
        """Return the derivatives of `cost` plus half of ``log det(inflation)``.

        They are by the predictor, and by the first state's prior.
        """
        predictor, W, H = self._predictor, self._precision, self._covs
        F, K, C, powers = (
            predictor.closed_loop,
            predictor.gain,
            predictor.C,
            self._powers,
        )
        shares, WC = np.linalg.inv(inflation) / 2, W @ C
        by = self._scan.pull(symmetric(prior @ shares))
        by_prior = np.sum(shares @ self._scan.information, axis=0)

        # Through the stretches: the powers of F, and their sums weighted by C' W C.
        by_powers, _, by_sums = by[: len(powers)].swapaxes(0, 1)
        reach = powers[:-1] @ np.cumsum(by_sums[:0:-1], axis=0)[::-1]
        by_powers[:-1] += 2 * C.T @ WC @ reach
        by_next = propagate(F.T, by_powers[:0:-1].mT)[::-1].mT
        by_F = np.sum(by_next @ powers[:-1].mT, axis=0)
        by_weight = np.sum(reach @ powers[:-1].mT, axis=0)

        # Through the rows: F + K H W C, K H K' and C' (W - W H W) C.
        by_A, by_P, by_J = by[len(powers) :].swapaxes(0, 1)
        by_F, by_weight = by_F + by_A.sum(axis=0), by_weight + by_J.sum(axis=0)
        by_K = np.sum((by_A @ WC.T + 2 * by_P @ K) @ H, axis=0) - by_F @ C.T
        by_WC = np.sum(H @ (K.T @ by_A - 2 * WC @ by_J), axis=0)
        by_H = K.T @ (by_A @ WC.T + by_P @ K) - WC @ by_J @ WC.T
        by_W = np.sum(self._counts[:, None, None] * H / 2 - H @ by_H @ H, axis=0)
        by_W += (by_WC + C @ by_weight) @ C.T
        by_C = W @ by_WC + 2 * WC @ by_weight - K.T @ by_F
        by_matrix = np.zeros_like(predictor.matrix)
        by_matrix[:, : len(F)] = np.vstack([by_F, by_C])
        return Gradient(by_matrix, by_K, -symmetric(W @ by_W @ W)), by_prior

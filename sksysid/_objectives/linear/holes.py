"""Missing outputs, integrated out of a steady-state predictor's likelihood.

The predictor runs on stand-ins. If those are off by ``h``, its state is off by ``d``,
where ``d+ = F d + K h`` with the closed loop ``F`` and the gain ``K``, and its errors
by ``h - C d``. Within a short segment, ``h`` is a regression on those errors. The
segments depend on each other only through ``d``, which a `PairScan` smooths.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from sksysid._core.densities import LOG_2PI
from sksysid._core.linalg import free_run, propagate, symmetric, times
from sksysid._filters.scan import Level, PairScan, applied, pairings
from sksysid._filters.steady_predictor import Gradient, LinearPredictor

# A segment ends at any of these. They bound its tables, and its regression.
_MOST_ROWS, _MOST_VALUES, _MOST_HOLES = 128, 512, 16


class HoleSegments(NamedTuple):
    """Records cut into segments. Those of one kind have the same length and holes.

    Each kind has ``n_slots`` slots, of which the first hold its holes in order.
    """

    starts: np.ndarray  # (n_segments,): the first row of each
    owners: np.ndarray  # (n_segments,): the record of each
    kinds: np.ndarray  # (n_segments,)
    levels: list[Level]
    lengths: np.ndarray  # (n_kinds,)
    used: np.ndarray  # (n_kinds, n_slots): whether the slot holds a hole
    rows: np.ndarray  # (n_kinds, n_slots): the hole's row within the segment
    outputs: np.ndarray  # (n_kinds, n_slots)


class Holes:
    """Which outputs are missing, in records side by side."""

    def __init__(self, missing: np.ndarray, lengths: np.ndarray) -> None:
        self.missing = missing  # (n_rows, n_records, n_outputs)
        self._lengths = lengths

    @cached_property
    def segments(self) -> HoleSegments:
        n_rows, n_records, n_outputs = self.missing.shape
        span, k = np.clip(_MOST_VALUES // n_outputs, 1, _MOST_ROWS), np.arange(n_rows)
        counts = self.missing.sum(axis=2).T
        before = np.cumsum(counts, axis=1) - counts
        group = (before - before[:, k - k % span]) // _MOST_HOLES
        opens = (np.diff(group, prepend=0) > 0) | (k % span == 0)
        opens &= k < self._lengths[:, None]
        owners, starts = np.nonzero(opens)
        is_last = np.diff(owners, append=-1) != 0
        stops = np.where(is_last, self._lengths[owners], np.roll(starts, -1))

        owner, row, output = np.nonzero(self.missing.swapaxes(0, 1))
        segment = np.cumsum(opens)[owner * n_rows + row] - 1
        slot = np.arange(len(row)) - np.searchsorted(segment, segment)
        # A length and then the holes' places. The scan needs an empty last segment.
        table = np.zeros((len(starts) + 1, slot.max() + 2), int)
        table[:-1, 0] = stops - starts
        table[segment, slot + 1] = (row - starts[segment]) * n_outputs + output + 1
        as_bytes = table.view(f"V{table[0].nbytes}")[:, 0]
        _, firsts, kinds = np.unique(as_bytes, return_index=True, return_inverse=True)
        levels = pairings(np.append(owners, n_records), kinds, len(firsts))
        lengths, places = table[firsts, 0], table[firsts, 1:]
        holes = np.divmod(np.maximum(places - 1, 0), n_outputs)
        return HoleSegments(
            starts, owners, kinds[:-1], levels, lengths, places > 0, *holes
        )

    @cached_property
    def lookups(self) -> tuple[np.ndarray, np.ndarray]:
        """Return each hole's place in a table by the rows left and the output.

        Also each pair's, in a table by the later hole's place, the lag, and the earlier
        hole's output.
        """
        *_, lengths, used, rows, outputs = self.segments
        n_outputs, slots = self.missing.shape[2], np.arange(used.shape[1])
        places = ((lengths[:, None] - 1 - rows) * n_outputs + outputs) * used
        late, early = np.maximum.outer(slots, slots), np.minimum.outer(slots, slots)
        lags = (rows[:, late] - rows[:, early]) * n_outputs + outputs[:, early]
        size = (lengths.max() + 1) * n_outputs
        return places, (places[:, late] * size + lags) * used[:, late]


class Imputation:
    """The posterior of the missing outputs under one predictor.

    In a segment with the first ``d``, the holes have the covariance ``H``, their cost
    has the term ``h' Z d``, and they move the last ``d`` by ``G' h``.
    """

    def __init__(self, predictor: LinearPredictor, holes: Holes) -> None:
        self._predictor, self._holes = predictor, holes
        _, _, kinds, levels, lengths, used, rows, _ = holes.segments
        F, K, C = predictor.closed_loop, predictor.gain, predictor.C
        (n, p), (places, pairs) = K.shape, holes.lookups
        self._precision = W = np.linalg.inv(predictor.innovation_cov)
        self._powers = powers = free_run(F, np.eye(n), lengths.max() + 1).mT
        seen = C @ powers[:-1]
        self._gramians = gramians = np.zeros(powers.shape)
        gramians[1:] = np.cumsum(seen.mT @ W @ seen, axis=0)
        # The curvature between a hole and ``[d; h]`` in its row, by the rows left;
        # and what a hole does to ``[d; h]``, by the lag.
        curvatures = K.T @ gramians[:-1] @ np.hstack([F, K]) + np.hstack([-W @ C, W])
        responses = np.zeros((len(powers), p, n + p))
        responses[0, :, n:], responses[1:, :, :n] = np.eye(p), (powers[:-1] @ K).mT
        self._curvatures = curvatures = curvatures.reshape(-1, n + p)
        self._responses = responses = responses.reshape(-1, n + p)

        both = used[:, :, None] & used[:, None]
        own = np.where(
            both, np.take(curvatures @ responses.T, pairs), np.eye(len(used.T))
        )
        logs = 2 * np.log(np.linalg.cholesky(own).diagonal(0, 1, 2)) - LOG_2PI * used
        self._H = H = symmetric(np.linalg.inv(own)) * both
        Z = applied(powers.mT[rows], curvatures[places, :n])
        G = responses[places + p, :n]
        self._HZ, self._HG = H @ Z, H @ G
        matrices = [
            powers[lengths] - G.mT @ self._HZ,
            G.mT @ self._HG,
            gramians[lengths] - Z.mT @ self._HZ,
        ]
        self._scan = PairScan(levels, np.stack(matrices, axis=1))
        # What integrating them out adds to the cost of the most probable ones.
        self.cost = (
            float(logs.sum(axis=1)[kinds].sum() + self._scan.log_determinant) / 2
        )

    def solve(
        self, y: np.ndarray, errors: np.ndarray, prior: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return ``y`` with the conditional means, and the `Run`'s inflation and pull.

        ``errors`` are the predictor's on ``y``, and zero past a record's end. ``prior``
        is the covariance of the first state.
        """
        starts, owners, kinds, _, lengths, used, rows, outputs = self._holes.segments
        predictor, (n, p) = self._predictor, self._predictor.gain.shape
        weighted = times(errors, self._precision)
        drive = np.zeros((len(y) + 1, y.shape[1], n))
        drive[1:] = times(weighted[::-1], predictor.C)
        scores = propagate(predictor.closed_loop.T, drive)[::-1]

        # Each segment's own errors: those to the record's end, less the later ones.
        lengths, used, outputs = lengths[kinds], used[kinds], outputs[kinds]
        rows, records = starts[:, None] + rows[kinds], owners[:, None]
        later = scores[starts + lengths, owners]
        of_state = scores[starts, owners] - applied(self._powers.mT[lengths], later)
        moves = self._responses[self._holes.lookups[0][kinds] + p, :n]
        of_holes = np.sum(scores[rows + 1, records] * predictor.gain.T[outputs], axis=2)
        of_holes -= weighted[rows, records, outputs] + applied(moves, later)

        HZ, HG = self._HZ[kinds], self._HG[kinds]
        vectors = applied(HG.mT, of_holes), of_state - applied(HZ.mT, of_holes)
        score = self._scan.gather(np.vstack([np.hstack(vectors), np.zeros(2 * n)]))
        inflation = np.eye(n) + self._scan.information @ prior
        pull = applied(np.linalg.inv(inflation), score)
        first, beyond = np.hsplit(self._scan.spread(pull @ prior)[:-1], 2)
        changes = applied(self._H[kinds], of_holes)
        changes += applied(HG, beyond) - applied(HZ, first)
        y = y.copy()
        y.swapaxes(0, 1)[self._holes.missing.swapaxes(0, 1)] += changes[used]
        return y, inflation, pull

    def gradient(
        self, prior: np.ndarray, inflation: np.ndarray
    ) -> tuple[Gradient, np.ndarray]:
        """Return the derivatives of `cost` plus half of ``log det(inflation)``.

        They are by the predictor, and by the first state's prior.
        """
        shares = np.linalg.inv(inflation) / 2
        by_segments = self._scan.pull(symmetric(prior @ shares))
        by_prior = np.sum(shares @ self._scan.information, axis=0)
        return self._through_tables(*self._by_tables(by_segments)), by_prior

    def _by_tables(self, by_segments: np.ndarray) -> list[np.ndarray]:
        """Return the derivatives by the powers, Gramians, curvatures and responses."""
        _, _, kinds, _, lengths, used, rows, _ = self._holes.segments
        (n, p), (places, pairs) = self._predictor.gain.shape, self._holes.lookups
        powers, curvatures, responses = self._powers, self._curvatures, self._responses
        (by_A, by_P, by_J), HZ, HG = by_segments.swapaxes(0, 1), self._HZ, self._HG
        through_J, through_P = HZ @ by_J, HG @ by_P
        left, right = HG @ by_A + through_J, through_P - HZ @ by_A.mT
        by_Z, by_G = -(left + through_J)[used], (right + through_P)[used]
        counts = np.bincount(kinds, minlength=len(lengths))[:, None, None]
        by_own = left @ HZ.mT - through_P @ HG.mT + counts * self._H / 2

        by_table = np.bincount(
            pairs.ravel(), by_own.ravel(), len(curvatures) * len(responses)
        )
        by_table = by_table.reshape(len(curvatures), -1)
        by_curvatures, by_responses = by_table @ responses, by_table.T @ curvatures
        places, rows = places[used], rows[used]
        by_curvatures[:, :n] += _sums(
            places, applied(powers[rows], by_Z), len(curvatures)
        )
        by_responses[:, :n] += _sums(places + p, by_G, len(responses))
        by_powers = _sums(lengths, by_A, len(powers))
        by_powers += _sums(
            rows, curvatures[places, :n, None] * by_Z[:, None], len(powers)
        )
        return [
            by_powers,
            _sums(lengths, by_J, len(powers)),
            by_curvatures,
            by_responses,
        ]

    def _through_tables(
        self,
        by_powers: np.ndarray,
        by_gramians: np.ndarray,
        by_curvatures: np.ndarray,
        by_responses: np.ndarray,
    ) -> Gradient:
        predictor, W, powers = self._predictor, self._precision, self._powers[:-1]
        F, K, C = predictor.closed_loop, predictor.gain, predictor.C
        (n, p), both, gramians = K.shape, np.hstack([F, K]), self._gramians[:-1]
        by_curvatures = by_curvatures.reshape(-1, p, n + p)
        by_F, by_K = np.hsplit(np.sum(gramians @ K @ by_curvatures, axis=0), [n])
        by_moves = by_responses.reshape(-1, p, n + p)[1:, :, :n].mT
        by_K += np.sum(
            gramians @ both @ by_curvatures.mT + powers.mT @ by_moves, axis=0
        )
        by_WC, by_W = np.hsplit(by_curvatures.sum(axis=0), [n])
        by_gramians[:-1] += symmetric(K @ by_curvatures @ both.T)

        # A power enters every later Gramian, and every later power.
        reach = powers @ np.cumsum(by_gramians[:0:-1], axis=0)[::-1]
        by_powers[:-1] += by_moves @ K.T + 2 * C.T @ W @ C @ reach
        by_next = propagate(F.T, by_powers[:0:-1].mT)[::-1].mT
        by_F += np.sum(by_next @ powers.mT, axis=0)
        by_weight = C @ np.sum(reach @ powers.mT, axis=0)
        by_W += (by_weight - by_WC) @ C.T
        by_matrix = np.zeros_like(predictor.matrix)
        by_matrix[:, :n] = np.vstack([by_F, W @ (2 * by_weight - by_WC) - K.T @ by_F])
        return Gradient(by_matrix, by_K - by_F @ C.T, -symmetric(W @ by_W @ W))


def _sums(places: np.ndarray, values: np.ndarray, n_places: int) -> np.ndarray:
    """Return, for each place, the sum of the values that have it."""
    size = values[0].size
    entries = places[:, None] * size + np.arange(size)
    sums = np.bincount(entries.ravel(), values.ravel(), n_places * size)
    return sums.reshape(n_places, *values.shape[1:])

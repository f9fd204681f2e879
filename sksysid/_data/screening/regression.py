"""One long regression of an output on its past and the inputs', in place of a plant."""

from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.ndimage import binary_opening, maximum_filter1d, median_filter

from sksysid._core.regression import lag_edges, likeliest_change, past_means, regress
from sksysid._core.thresholds import CLEAR_LEVEL

_OWN_LAGS, _INPUT_LAGS, _MOST_WEIGHTS = 20, 90, 200
_LAGS_PER_MOVE = 12  # more would let an input that seldom moves explain anything
_LONG_GAP = 6  # rows, from which the values in a gap are too much the regression's own
_LOCAL_ROWS = 15


class Explained(NamedTuple):
    """The regression of one output, whose unknown values are at their likeliest."""

    taps: np.ndarray  # the errors are the output through these, less the inputs' part
    errors: np.ndarray
    counted: np.ndarray  # the rows whose errors are evidence
    filled: np.ndarray  # the output, without its jumps
    sizes: np.ndarray  # of those jumps

    @property
    def deviation(self) -> float:
        """The errors' standard deviation, which outliers do not change."""
        return float(np.median(np.abs(self.errors[self.counted]))) / 0.6745 + 1e-9

    @property
    def local_deviation(self) -> np.ndarray:
        """A plant's own misfit is largest where its inputs move."""
        nearby = median_filter(np.abs(self.errors), _LOCAL_ROWS) / 0.6745
        return np.maximum(nearby, self.deviation)

    @property
    def loss(self) -> float:
        """The negative log-likelihood, but for a constant."""
        errors = self.errors[self.counted]
        return len(errors) * float(np.log(np.mean(errors**2) + 1e-18)) / 2


class LongRegression:
    """It keeps what all outputs share: the inputs' past, at unit size."""

    def __init__(self, u: np.ndarray) -> None:
        n_rows, self.u = len(u), u
        u = u[:, np.ptp(u, axis=0) > 0]
        u = (u - u.mean(axis=0)) / u.std(axis=0)
        self.n_lags = min(max(n_rows // 30, 2), _OWN_LAGS)
        most = min(n_rows // 10, _MOST_WEIGHTS) // max(u.shape[1], 1)
        columns = [np.ones((n_rows, 1))]
        for own in u.T:
            n_moves = int(np.count_nonzero(np.diff(own)))
            count = int(np.clip(min(most, _LAGS_PER_MOVE * n_moves), 2, _INPUT_LAGS))
            longest = max(min(_INPUT_LAGS, n_rows // 4), count)
            edges = lag_edges(longest, count) if count < longest else range(count + 1)
            columns.append(past_means(own[:, None], np.array(edges))[:, 0])
        self._columns = np.hstack(columns)
        self._gram = self._columns.T @ self._columns

    def level_change(self, y: np.ndarray, known: np.ndarray, row: int) -> float:
        """Return how far the output lies higher from a row on, or 0 if that is unclear.

        The output's own past is left out, as it would take up any level.
        """
        table = np.column_stack([self._columns, np.arange(len(y)) >= row, y])[known]
        n_known = self._columns.shape[1]
        (own, shared), (_, left) = regress(table.T @ table, n_known, n_known).left
        return float(shared / own) if shared**2 > CLEAR_LEVEL * own * left else 0.0

    def explain(
        self, y: np.ndarray, unknown: np.ndarray, jumps: list[int], n_rounds: int = 2
    ) -> Explained:
        """Fit ``y``, with free values where it is unknown and jumps of free size.

        The values that ``y`` has there are only a start.
        """
        n_lags, filled, sizes = self.n_lags, y.copy(), np.zeros(len(jumps))
        in_gap = binary_opening(unknown, np.ones(_LONG_GAP))
        counted = ~maximum_filter1d(in_gap, n_lags + 1, origin=n_lags // 2)
        counted = counted if counted.sum() > len(y) // 8 else np.ones(len(y), bool)
        fitted = counted & (np.arange(len(y)) >= n_lags)
        holes, left_out = np.flatnonzero(unknown), self._columns[~fitted]
        shared = self._gram - left_out.T @ left_out
        steps = 1.0 * (np.arange(len(y)) >= np.reshape(jumps, (-1, 1)))
        sizes += [np.median(y[k : k + 5]) - np.median(y[:k][-5:]) for k in jumps]
        filled -= sizes @ steps
        taps = np.eye(1, n_lags + 1)[0]
        for _ in range(n_rounds + len(jumps[:1]) if len(holes) or jumps else 1):
            padded = np.append(np.full(n_lags, np.median(filled[:3])), filled)
            past = sliding_window_view(padded, n_lags + 1)[:, -2::-1]
            marks = [np.convolve(step, taps)[: len(y)] for step in steps]
            own = np.column_stack([past, *marks, filled])
            kept = own * fitted[:, None]
            across = self._columns.T @ kept
            gram = np.block([[shared, across], [across.T, kept.T @ kept]])
            weights = regress(gram, len(gram) - 1, -1).weights[:, 0]
            of_inputs, of_own = np.split(weights, [len(shared)])
            errors = filled - self._columns @ of_inputs - own[:, :-1] @ of_own
            taps = np.append(1.0, -of_own[:n_lags])
            sizes += of_own[n_lags:]
            filled -= of_own[n_lags:] @ steps
            if len(holes):
                change = likeliest_change(taps, errors, holes)
                filled += change
                errors += np.convolve(change, taps)[: len(y)]
        return Explained(taps, errors, counted, filled, sizes)

"""The exact one-step errors of an ARMA disturbance, from one banded factorisation.

The autoregression is filtered out, which leaves a moving average with a banded
covariance. A missing sample is an error of huge variance, and keeps the band.
"""

from typing import NamedTuple

import numpy as np
from scipy import signal
from scipy.linalg import lapack

from sksysid._core.linalg import solve_lower_band

_UNKNOWN = 1e7  # the variance of a missing sample, over that of the noise
_ROUNDING = 1e-12  # share of a column that a filter leaves if it cancels the column
_LONG_GAP, _RESUMED = 100, 20  # rows, and those after it that must be mostly measured


class Colour(NamedTuple):
    """``of_output(q) y - of_response(q) response`` is a moving average.

    The polynomials are in rising powers of the delay.
    """

    of_output: np.ndarray
    of_response: np.ndarray
    covariance: np.ndarray  # of that average at each lag, up to a factor

    def power_at(self, frequency: float) -> float:
        """Return the disturbance's spectrum, at a frequency in radians per sample."""
        waves = np.cos(frequency * np.arange(len(self.covariance)))
        poles = np.polyval(self.of_output, np.exp(1j * frequency))
        return float(
            (2 * self.covariance @ waves - self.covariance[0]) / abs(poles) ** 2
        )

    def variance_of(self, weights: np.ndarray) -> np.ndarray:
        """Return the covariance of the disturbance's sums, one for each row."""
        pulls = signal.lfilter([1.0], self.of_output, weights[:, ::-1])
        half = self.covariance[0] / 2 * pulls @ pulls.T
        for lag, covariance in enumerate(self.covariance[1:], 1):
            half += covariance * pulls[:, lag:] @ pulls[:, :-lag].T
        return half + half.T


WHITE = Colour(np.ones(1), np.ones(1), np.ones(1))


def autocovariance(polynomial: np.ndarray, length: int = 0) -> np.ndarray:
    """Return that of white noise through it, padded with zeros to a length."""
    found = np.zeros(max(length, len(polynomial)))
    both_sides = np.correlate(polynomial, polynomial, "full")
    found[: len(polynomial)] = both_sides[len(polynomial) - 1 :]
    return found


class Whitener:
    """It takes signals as rows, and gives their errors from the sample ``first`` on."""

    def __init__(self, colour: Colour, missing: np.ndarray, first: int) -> None:
        poles, covariance = colour.of_output, colour.covariance
        self.colour = colour
        self.first = max(first, int(missing.argmin()) + len(poles) - 1)
        self.counted = ~missing[self.first :]
        has_gaps, n_rows = not self.counted.all(), len(self.counted)
        width = max(len(covariance), len(poles)) if has_gaps else len(covariance)
        band = np.zeros((width, n_rows), order="F")
        band[: len(covariance)] = covariance[:, None]
        self._held: np.ndarray | None = None
        self._cut = np.zeros(0, int)
        if has_gaps:
            unknown = _UNKNOWN * covariance[0] * ~self.counted
            for lag in range(len(poles)):
                products = poles[: len(poles) - lag] * poles[lag:]
                band[lag] += np.convolve(unknown, products)[:n_rows]
            # Holding all signals alike keeps a precise sensor's errors small in a gap.
            rows = np.where(missing, 0, np.arange(len(missing)))
            if np.array_equal(poles, colour.of_response):
                self._held = np.maximum.accumulate(rows)
            if len(poles) > 2 and abs(poles.sum()) < _ROUNDING:
                is_cut = _cut_rows(missing, len(poles) - 1)[self.first :]
                self.counted, self._cut = self.counted & ~is_cut, np.flatnonzero(is_cut)
                for lag in range(1, width):
                    band[lag, self._cut] = band[
                        lag, self._cut[self._cut >= lag] - lag
                    ] = 0
        root, failed = lapack.dpbtrf(band, lower=True) if n_rows else (band, 0)
        self._root: np.ndarray = root
        if failed:
            raise np.linalg.LinAlgError("the covariance is not positive definite")
        self.log_determinant = 2 * float(np.log(self._root[0, self.counted]).sum())

    def __call__(
        self, responses: np.ndarray, y: np.ndarray | None = None
    ) -> np.ndarray:
        """Return the errors of each response, and after them those of any output."""
        rows = self._filtered(responses, self.colour.of_response)
        sizes = np.abs(responses).max(axis=1, initial=0)
        rows[np.abs(rows).max(axis=1, initial=0) <= _ROUNDING * sizes] = 0.0
        if y is not None:
            rows = np.vstack([rows, self._filtered(y[None], self.colour.of_output)])
        return solve_lower_band(self._root, rows.T).T

    def transposed(self, errors: np.ndarray) -> np.ndarray:
        """Return signals whose products with a response are those of these errors."""
        pulls = solve_lower_band(self._root, errors.T, trans="T").T
        found = np.zeros((len(errors), self.first + errors.shape[1]))
        for lag, weight in enumerate(self.colour.of_response):
            found[:, self.first - lag : found.shape[1] - lag] += weight * pulls
        return found

    def _filtered(self, signals: np.ndarray, polynomial: np.ndarray) -> np.ndarray:
        signals = signals if self._held is None else signals[:, self._held]
        found, n_rows = np.array(signals[:, self.first :]), len(self.counted)
        for lag, weight in enumerate(polynomial[1:], 1):
            found += weight * signals[:, self.first - lag :][:, :n_rows]
        found[:, self._cut] = 0.0
        return found


def _cut_rows(missing: np.ndarray, order: int) -> np.ndarray:
    """Return the long gaps, with the rows after them that start the filter again.

    Behind a walk and a further slow pole, rounding grows with the cube of a gap's
    length. The two sides say little of each other, so they become two records.
    """
    seen, is_cut = np.flatnonzero(~missing), np.zeros(len(missing), bool)
    for k in np.flatnonzero(np.diff(seen) > _LONG_GAP):
        after = seen[k + 1 : k + 1 + _RESUMED]
        after = after[after < after[0] + _RESUMED]
        ends = after[order - 1 :]
        ends = ends[ends - after[: len(ends)] < order]
        if len(ends) and len(after) > _RESUMED / 2:
            is_cut[seen[k] + 1 : ends[0] + 1] = True
    return is_cut

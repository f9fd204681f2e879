"""The exact one-step errors of an ARMA disturbance, from one banded factorisation.

The autoregression is filtered out, which leaves a moving average with a banded
covariance. A missing sample is an error of huge variance, and keeps the band.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from scipy import signal
from scipy.linalg import hankel, lapack, pascal, solve_triangular

from sksysid._core.linalg import solve_lower_band

_UNKNOWN = 1e7  # the variance of a missing sample, over that of the noise
_ROUNDING = 1e-12  # share of a column that a filter leaves if it cancels the column
_FAINT = 1e-3  # a static gain, whose square leaves a covariance too few digits
_LONG_GAP, _RESUMED = 100, 20  # rows, and those after it that must be mostly measured

Rows = slice | np.ndarray


class Colour(NamedTuple):
    """``of_output(q) y - of_response(q) response`` is a moving average.

    The polynomials are in rising powers of the delay.
    """

    of_output: np.ndarray
    of_response: np.ndarray
    covariance: np.ndarray  # of that average at each lag, up to a factor
    average: np.ndarray | None = None  # its own polynomial, where that is known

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

    def __call__(self, responses: np.ndarray) -> np.ndarray:
        """Return the errors of each response."""
        whole = self._averages(
            lambda rows: responses[:, rows], None, 0, len(self.counted)
        )
        return self._solved(whole)

    def less(self, y: np.ndarray, response: np.ndarray) -> np.ndarray:
        """Return the errors of an output less a response."""
        both = self._averages(
            lambda rows: response[None, rows], y, 0, len(self.counted)
        )
        return self._solved(np.diff(both, axis=0))[0]

    def blocks(
        self, responses: Callable[[Rows], np.ndarray], y: np.ndarray, length: int
    ) -> Iterator[np.ndarray]:
        """Yield the errors of each response and the output, some samples at a time."""
        past = np.zeros((0, 0))
        for start in range(0, max(len(self.counted), 1), length):
            stop = min(start + length, len(self.counted))
            rows = self._averages(responses, y, start, stop)
            for back in range(1, past.shape[1] + 1):  # the band reaches into the past
                reach = self._root[back:, start - back][: stop - start]
                rows[:, : len(reach)] -= past[:, -back, None] * reach
            yield (rows := self._solved(rows, start))
            past = rows[:, max(rows.shape[1] + 1 - len(self._root), 0) :]

    def transposed(self, errors: np.ndarray) -> np.ndarray:
        """Return signals whose products with a response are those of these errors."""
        pulls = solve_lower_band(self._root, errors.T, trans="T").T
        found = np.zeros((len(errors), self.first + errors.shape[1]))
        for lag, weight in enumerate(self.colour.of_response):
            found[:, self.first - lag : found.shape[1] - lag] += weight * pulls
        return found

    def _solved(self, averages: np.ndarray, start: int = 0) -> np.ndarray:
        root = self._root[:, start : start + averages.shape[1]]
        return solve_lower_band(root, averages.T).T

    def _averages(
        self,
        responses: Callable[[Rows], np.ndarray],
        y: np.ndarray | None,
        start: int,
        stop: int,
    ) -> np.ndarray:
        """Return the signals with the autoregression filtered out."""
        colour = self.colour
        own = responses(self._rows(start, stop, colour.of_response))
        rows = self._filtered(own, colour.of_response, start)
        sizes = np.abs(own).max(axis=1, initial=0)
        rows[np.abs(rows).max(axis=1, initial=0) <= _ROUNDING * sizes] = 0.0
        if y is None:
            return rows
        own = y[None, self._rows(start, stop, colour.of_output)]
        return np.vstack([rows, self._filtered(own, colour.of_output, start)])

    def _rows(self, start: int, stop: int, polynomial: np.ndarray) -> Rows:
        """Return the samples that a filter reads for these errors."""
        rows = slice(self.first + start + 1 - len(polynomial), self.first + stop)
        return rows if self._held is None else self._held[rows]

    def _filtered(
        self, signals: np.ndarray, polynomial: np.ndarray, start: int
    ) -> np.ndarray:
        found = np.array(signals[:, len(polynomial) - 1 :])
        for lag, weight in enumerate(polynomial[1:], 1):
            found += (
                weight * signals[:, len(polynomial) - 1 - lag :][:, : found.shape[1]]
            )
        cut = self._cut - start
        found[:, cut[(cut >= 0) & (cut < found.shape[1])]] = 0.0
        return found


class FilterWhitener(Whitener):
    """For a moving average with roots near the circle, in a record with no gaps.

    Its covariance would square the loss of digits. So the inverse filter gives the
    errors, and those that it still owes to shocks before the record are shrunk.
    """

    def __init__(self, colour: Colour, missing: np.ndarray, first: int) -> None:
        super().__init__(colour._replace(covariance=np.ones(1)), missing, first)
        assert colour.average is not None
        self._average = average = reflected(colour.average)
        pulses = differences(len(average) - 1)
        padded = pulses.T @ np.eye(len(pulses), len(self.counted))
        self._axes, triangle = np.linalg.qr(signal.lfilter([1], average, padded).T)
        turn, sizes, _ = np.linalg.svd(triangle @ pulses @ hankel(average[1:]))
        self._shrink = turn / np.hypot(1, sizes) @ turn.T
        self._to_shocks = solve_triangular(triangle, pulses.T, trans="T")
        self.log_determinant = float(np.log1p(sizes**2).sum())

    def blocks(
        self, responses: Callable[[Rows], np.ndarray], y: np.ndarray, length: int
    ) -> Iterator[np.ndarray]:
        rows = next(super().blocks(responses, y, len(self.counted)))
        return (rows[:, k : k + length] for k in range(0, rows.shape[1], length))

    def _solved(self, averages: np.ndarray, start: int = 0) -> np.ndarray:
        along = signal.lfilter([1], self._average, averages) @ self._axes
        # The transient can be so large that its rounding shows, so it goes beforehand.
        averages[:, : len(self._shrink)] -= along @ self._to_shocks
        rows = signal.lfilter([1], self._average, averages)
        return rows + (along @ self._shrink - rows @ self._axes) @ self._axes.T


def whitener(colour: Colour, missing: np.ndarray, first: int) -> Whitener:
    if colour.average is None or missing.any() or len(missing) <= first + 100:
        return Whitener(colour, missing, first)
    is_faint = abs(colour.average.sum()) < _FAINT
    return (FilterWhitener if is_faint else Whitener)(colour, missing, first)


def reflected(polynomial: np.ndarray) -> np.ndarray:
    """Return the polynomial of the same spectrum whose roots are inside the circle."""
    roots = np.roots(polynomial)
    if not np.any(np.abs(roots) > 1):
        return polynomial
    return np.poly(np.where(np.abs(roots) > 1, 1 / roots.conj(), roots)).real


def differences(size: int) -> np.ndarray:
    """Return the coefficients of ``(1 - 1/q)**k`` as columns. It is its own inverse."""
    return pascal(size, "upper", False) * (-1.0) ** np.arange(size)[:, None]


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

"""How the noise of a measured response varies with frequency, from a fit's errors.

::

    log variance = a broken line in log frequency + power * log(|gain|² + floor)

So it can be relative, flat, both, or follow the spectrum of the test signal. The score
chooses the terms. There are few, since a shape that could follow single peaks of the
errors would take a missed mode for noise.
"""

from itertools import product

import numpy as np

from sksysid._core.score import penalty

_SEGMENTS = 0, 1, 2, 4, 8, 16
_FLOORS = 0.02, 0.25, 0.5, 0.75  # quantiles of the squared gain
_VALUES_PER_TERM = 10
_STEPS, _SETTLED = 50, 1e-2


def noise_variances(
    frequencies: np.ndarray, gains: np.ndarray, squares: np.ndarray
) -> np.ndarray:
    """Return the expected ``squares`` of one pair's errors, around these ``gains``."""
    lowest = frequencies[frequencies > 0].min(initial=frequencies.max() + 1e-300)
    places = np.log(np.maximum(frequencies, lowest))
    powers = abs(gains) ** 2 + 1e-300
    levels = [np.log(powers + floor) for floor in np.quantile(powers, _FLOORS)]
    best, least = np.full(len(squares), squares.mean()), np.inf
    for n_segments, level in product(_SEGMENTS, [None, *levels]):
        knots = np.quantile(places, np.arange(n_segments) / max(n_segments, 1))
        terms = [np.ones(len(places)), *np.maximum(places - knots[:, None], 0)]
        terms += [] if level is None else [level]
        if _VALUES_PER_TERM * (len(terms) - 1) > len(squares):
            continue
        logs, weights = _likeliest(np.transpose(terms), squares)
        # Errors are smaller at a peak only because a mode has passed through it.
        if level is not None and weights[-1] < 0:
            continue
        score = np.sum(logs + squares * np.exp(-logs))
        score += penalty(len(squares), len(terms), len(terms))
        if score < least:
            best, least = np.exp(logs), score
    return best


def _likeliest(terms: np.ndarray, squares: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the log-variances and the terms' weights, by Fisher's scoring."""
    inverse = np.linalg.pinv(terms, 1e-10)
    weights = inverse @ (np.log(squares) + np.euler_gamma)
    for _ in range(_STEPS):
        step = inverse @ (squares * np.exp(-terms @ weights) - 1)
        largest = abs(terms @ step).max()
        weights += step / (1 + largest)
        if largest < _SETTLED:
            break
    return terms @ weights, weights

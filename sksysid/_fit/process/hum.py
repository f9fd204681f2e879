"""Sines in an output that no input explains. Frequencies are in radians per sample."""

import numpy as np
from scipy import fft, ndimage

from sksysid._core.score import penalty
from sksysid._objectives.errors.one_output import NO_PLACES, Term

MOST_HUMS = 3
# The vector holds a frequency in this unit. A long record then stays in phase over the
# step of a difference.
UNIT = 1e-3
_FEWEST_CYCLES = 4  # in the longest record; a slower wave is a drift
_NEIGHBOURS = 61  # frequencies, whose median power is the floor that a line stands on
_PADDING = 4


def hum_term(places: np.ndarray, n_rows: int) -> Term:
    """Return sines whose amplitude and phase each record has for itself."""

    def signals(frequencies: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        angles = np.outer(UNIT * frequencies, np.arange(n_rows))
        return angles[:0], np.vstack([np.cos(angles), np.sin(angles)])

    return Term(places, NO_PLACES, signals)


def hum_penalty(n_samples: int, n_records: int) -> float:
    """A hum is also the best of half as many frequencies as there are samples."""
    return penalty(n_samples, 1 + 2 * n_records, 1) + np.log(n_samples / 2)


def likeliest_hum(errors: list[np.ndarray]) -> float | None:
    """Return the frequency of a line in one-step errors that may earn its penalty.

    It is judged against the power around it, so that a broad peak is no hum.
    """
    longest = max(map(len, errors))
    if longest < 2 * _NEIGHBOURS:
        return None
    n_fft = _PADDING * fft.next_fast_len(longest, real=True)
    power = np.sum([np.abs(fft.rfft(own, n_fft)) ** 2 for own in errors], axis=0)
    floor = ndimage.median_filter(power[::_PADDING], _NEIGHBOURS, mode="mirror")
    # The median of a sum of n exponential variables is n - 1/3 of the mean of one.
    each = np.repeat(floor, _PADDING)[: len(power)] / (len(errors) - 1 / 3)
    is_line = power > each * hum_penalty(sum(map(len, errors)), len(errors))
    is_line[: _PADDING * _FEWEST_CYCLES] = False
    if not is_line.any():
        return None
    # At the highest frequency a sine vanishes, and the errors have no slope.
    return 2 * np.pi * min(np.argmax(power * is_line), n_fft / 2 - 0.5) / n_fft

"""A low-pass filter between an output and its log."""

from typing import NamedTuple

import numpy as np
from scipy import signal


class OutputFilter(NamedTuple):
    """``a(q) logged = b(q) (output + noise)``, with more noise after it."""

    b: np.ndarray  # as long as ``a``, which begins with 1
    a: np.ndarray
    both_ways: bool = False  # whether it ran forwards and then backwards
    noise: float = 0.0  # the variance ahead of it
    floor: float = 0.0  # that which is added after it, as by rounding

    @property
    def order(self) -> int:
        return len(self.a) - 1

    @property
    def lag(self) -> float:
        """In samples, for a slow signal."""
        taps = np.arange(len(self.a))
        lag = taps @ self.b / self.b.sum() - taps @ self.a / self.a.sum()
        return 0.0 if self.both_ways else float(lag)

    def power(self, angles: np.ndarray) -> np.ndarray:
        """Return the squared gain, at radians for each sample."""
        gain = np.abs(signal.freqz(self.b, self.a, angles)[1])
        return gain ** (4 if self.both_ways else 2)

    def applied(self, y: np.ndarray) -> np.ndarray:
        """Return the log of a signal that had held its first value."""
        if self.both_ways:
            padding = min(3 * len(self.a), len(y) - 1)
            return signal.filtfilt(self.b, self.a, y, padlen=padding)
        level = self.b.sum() / self.a.sum() * y[0]
        return level + signal.lfilter(self.b, self.a, y - y[0])


Filters = list[OutputFilter | None]  # for each output

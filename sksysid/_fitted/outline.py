"""What is known of the training data without their rows."""

import hashlib
from typing import NamedTuple

import numpy as np
from scipy import signal

from sksysid._core.records import Record, stacked

_BINS = 40


class InputOutline(NamedTuple):
    """Of the rows that a fit keeps. The last axis is that of the inputs."""

    mean: np.ndarray
    ranges: np.ndarray  # the least and the most
    shares: np.ndarray  # of the rows, in even bins over that range
    n_rows: int  # of the longest record, whose spectrum follows
    cycles: np.ndarray  # for each sample
    power: np.ndarray

    @classmethod
    def of(cls, records: list[Record], n_inputs: int) -> "InputOutline":
        """A fit to a response has no rows, and counts as one of white inputs."""
        u = stacked(records).u if records else np.zeros((1, n_inputs))
        n_inputs = u.shape[1]
        counts = [np.histogram(own - own.min(), _BINS)[0] for own in u.T]
        shares = np.reshape(counts, (n_inputs, _BINS)).T / len(u)
        n_rows, spectrum = (
            max(map(len, records), default=0),
            (np.zeros(1), 1 + 0 * u[:1]),
        )
        if n_rows and n_inputs:
            longest, width = max(records, key=len).u, min(n_rows, 256)
            spectrum = signal.welch(longest, 1, "blackmanharris", width, axis=0)
        ranges = np.array([u.min(axis=0), u.max(axis=0)])
        return cls(u.mean(axis=0), ranges, shares, n_rows, *spectrum)

    def shares_near(self, u: np.ndarray, reach: float) -> np.ndarray:
        """Return each input's share of rows within so much of its range of a value."""
        low, high = self.ranges
        centres = low + np.outer(np.arange(_BINS) + 0.5, high - low) / _BINS
        return np.sum(self.shares * (abs(centres - u) <= reach * (high - low)), axis=0)


class SavedOutline(NamedTuple):
    """What a saved fit keeps in the place of its excerpt. None does not apply to it."""

    inputs: InputOutline
    opening: tuple[int, str]  # the first record's length there, and a digest of its y
    summary: str
    changes: np.ndarray | None  # the matrices of a linear black box's deviations
    contributions: np.ndarray | None  # of a linear model's modes
    inner_range: np.ndarray | None  # of the arguments of a Wiener model's curves
    error_changes: np.ndarray | None  # the largest in training, to tell joins by


def opening_of(y: np.ndarray) -> tuple[int, str]:
    values = np.ascontiguousarray(np.nan_to_num(y, nan=np.inf))
    return len(y), hashlib.sha256(values.tobytes()).hexdigest()[:16]

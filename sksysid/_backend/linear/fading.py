"""Samples whose weight falls by a constant factor with their age.

A weighted cost in the means is the plain cost of the signals times the roots of their
weights, for a model whose states grow by the root of that factor in each step.
"""

from typing import NamedTuple

import numpy as np

from sksysid._backend.core.contracts import Record
from sksysid._backend.linear.algebra import upper_factor
from sksysid._backend.linear.moments import windows

_BLOCK = 8192  # rows of windows at a time


class Fading(NamedTuple):
    records: list[Record]  # oldest first
    rate: float

    @property
    def weights(self) -> list[np.ndarray]:
        ends = np.cumsum([len(record) for record in self.records])
        return np.split(self.rate ** np.arange(ends[-1])[::-1], ends[:-1])

    @property
    def total(self) -> float:
        return float(sum(map(np.sum, self.weights)))

    def roots_at_ends(self, M: int) -> tuple[np.ndarray, np.ndarray]:
        """Of the first and the last ``M + 1`` weights, a column for each record."""
        ends = np.sqrt([(own[: M + 1], own[-M - 1 :]) for own in self.weights])
        return ends[:, 0].T, ends[:, 1].T

    def pairs(self, M: int) -> np.ndarray:
        """A lower factor of the weighted Gram matrix of two successive windows."""
        width, (u, y) = 2 * M + 2, self.records[0]
        size = 1 + width * (u.shape[1] + y.shape[1])
        factor = 1e-8 * np.sqrt(self.total) * np.eye(size)
        for (u, y), weights in zip(self.records, self.weights):
            for start in range(0, len(y) - width + 1, _BLOCK):
                rows = slice(start, start + _BLOCK + width - 1)
                runs = windows(np.hstack([y[rows], u[rows]]), width)
                runs *= np.sqrt(weights[start + M + 1 :][: len(runs), None])
                factor = upper_factor(np.vstack([factor, runs]))
        return factor.T

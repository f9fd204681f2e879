"""The scaled data of a linear fit: lag moments with an excerpt, or weighted rows.

A weighted cost in the means is the plain cost of the signals times the roots of their
weights, for a model whose states grow by the root of that factor in each step.
"""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import cholesky

from sksysid._core.linalg import upper_factor
from sksysid._core.records import Record
from sksysid._core.window import Window
from sksysid._data.moments import LagMoments, window_gram, windows, windows_within
from sksysid._objectives.linear.batches import Batch, batched

_BLOCK = 8192  # rows of windows at a time


@dataclass(frozen=True)
class LagData:
    """Channels are ordered ``[y; u]``.

    ``excerpt`` has a bounded size. It shapes the start and the preconditioner, and is
    never the objective unless it is all the data. Both it and the moments hold
    stand-ins for missing outputs, but a cost of the `batches` ignores those.
    """

    excerpt: list[Record]
    moments: list[LagMoments]  # one for each record
    at_rest: bool = False  # whether each record starts in equilibrium
    missing: Sequence[np.ndarray] = ()  # masks of the excerpt's outputs, if it has gaps
    _latest: dict[Hashable, Any] = field(default_factory=dict, init=False)

    @property
    def n_inputs(self) -> int:
        return self.excerpt[0].u.shape[1]

    @property
    def n_outputs(self) -> int:
        return self.excerpt[0].y.shape[1]

    @cached_property
    def n_samples(self) -> int:
        return int(self.lengths.sum())

    @cached_property
    def lengths(self) -> np.ndarray:
        return np.array([moments.n_rows for moments in self.moments])

    @cached_property
    def n_excerpt(self) -> int:
        return sum(len(y) for _, y in self.excerpt)

    @property
    def is_short(self) -> bool:
        """Whether the excerpt is all the data."""
        return self.n_excerpt == self.n_samples

    @cached_property
    def mean(self) -> np.ndarray:
        return (
            np.sum([moments.sums for moments in self.moments], axis=0) / self.n_samples
        )

    @cached_property
    def batches(self) -> list[Batch]:
        return batched(self.excerpt, self.at_rest, self.missing)

    def as_record(self, rows: np.ndarray) -> Record:
        return Record(rows[:, self.n_outputs :], rows[:, : self.n_outputs])

    def remembered(self, key: Hashable, build: Callable[[], Any]) -> Any:
        """A cost that is dear to set up. Only the latest is kept, as they are large."""
        if key not in self._latest:
            self._latest.clear()
            self._latest[key] = build()
        return self._latest[key]

    def n_windows(self, width: int) -> int:
        return int(np.maximum(self.lengths - width + 1, 0).sum())

    def padded(self, window: Window) -> "LagData":
        """The records that a window covers, each extended by its boundary rule."""
        moments, excerpt = [], []
        for i, middle in enumerate(self.moments):
            if not window.spans[i]:
                continue
            ends = [window.padding(row) for row in (middle.head[0], middle.tail[-1])]
            if len(ends[0]):
                before, after = (LagMoments.of(rows, middle.max_lag) for rows in ends)
                middle = before.then(middle).then(after)
            moments.append(middle)
            if self.is_short:
                u, y = self.excerpt[i]
                excerpt.append(self.as_record(window.padded(np.hstack([y, u]))))
        return LagData(excerpt or [self.excerpt[0].read(0, 0)], moments)

    def window_factor(self, width: int, effort: float = 1e9) -> np.ndarray:
        """A lower factor of the Gram matrix of all windows of ``width`` samples.

        Its rows stand for the signals: they have the same inner products. A Gram
        matrix squares the condition number, so short records go through QR, if
        that takes no more operations than ``effort``.
        """
        size = 1 + width * (self.n_inputs + self.n_outputs)
        count = self.n_windows(width)
        if self.is_short and (count + size) * size**2 < effort:
            rows = windows_within([np.hstack([y, u]) for u, y in self.excerpt], width)
            ridge = 1e-8 * np.sqrt(count) * np.eye(size)
            return upper_factor(np.vstack([rows, ridge])).T
        gram = window_gram([m for m in self.moments if m.n_rows >= width], width)
        for jitter in 10.0 ** np.arange(-13, -3):
            gram[np.diag_indices(size)] += jitter * count
            try:
                return cholesky(gram, lower=True, check_finite=False)
            except np.linalg.LinAlgError:
                continue
        raise np.linalg.LinAlgError("the lag moments are not positive definite")


class Forgetting(NamedTuple):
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

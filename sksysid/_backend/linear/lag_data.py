"""The scaled data of a linear fit, as samples, as lag moments, or as both."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.linalg import cholesky

from sksysid._backend.core.contracts import Record
from sksysid._backend.linear.algebra import upper_factor
from sksysid._backend.linear.moments import LagMoments, window_gram, windows

_QR_FLOPS = 1e9


@dataclass(frozen=True)
class LagData:
    """Channels are ordered ``[y; u]``.

    ``excerpt`` has no missing samples and a bounded size. It shapes the start and
    the preconditioner, and is never the objective unless it is all the data.
    """

    excerpt: list[Record]
    moments: list[LagMoments]  # one for each record
    records: list[Record] | None = None  # every sample, if they are in memory

    @property
    def n_inputs(self) -> int:
        return self.excerpt[0].u.shape[1]

    @property
    def n_outputs(self) -> int:
        return self.excerpt[0].y.shape[1]

    @property
    def n_samples(self) -> int:
        return sum(moments.n_rows for moments in self.moments)

    @property
    def n_excerpt(self) -> int:
        return sum(len(y) for _, y in self.excerpt)

    @property
    def is_short(self) -> bool:
        """Whether the excerpt is all the data."""
        return self.n_excerpt == self.n_samples

    @cached_property
    def has_gaps(self) -> bool:
        return any(np.isnan(y).any() for _, y in self.records or [])

    def n_windows(self, width: int) -> int:
        return sum(max(moments.n_rows - width + 1, 0) for moments in self.moments)

    def padded(self, rules: list[str], n_rows: int) -> "LagData":
        """Extend each record at both ends, by its own boundary rule."""

        def ends(rule: str, first: np.ndarray, last: np.ndarray) -> list[np.ndarray]:
            keep = float(rule == "extrapolate")
            count = 0 if rule == "margin" else n_rows
            return [np.tile(keep * row, (count, 1)) for row in (first, last)]

        def extend(rule: str, rows: np.ndarray) -> np.ndarray:
            before, after = ends(rule, rows[0], rows[-1])
            return np.vstack([before, rows, after])

        moments = []
        for rule, middle in zip(rules, self.moments):
            if rule != "margin" and n_rows:
                before, after = (
                    LagMoments.of(rows, middle.max_lag)
                    for rows in ends(rule, middle.head[0], middle.tail[-1])
                )
                middle = before.then(middle).then(after)
            moments.append(middle)
        excerpt = self.excerpt
        if self.is_short:
            excerpt = [
                Record(extend(rule, u), extend(rule, y))
                for rule, (u, y) in zip(rules, excerpt)
            ]
        return replace(self, excerpt=excerpt, moments=moments, records=None)

    def window_factor(self, width: int) -> np.ndarray:
        """A lower factor of the Gram matrix of all windows of ``width`` samples.

        Its rows stand for the signals: they have the same inner products. A Gram
        matrix squares the condition number, so short records go through QR.
        """
        size = 1 + width * (self.n_inputs + self.n_outputs)
        count = self.n_windows(width)
        if self.is_short and (count + size) * size**2 < _QR_FLOPS:
            stacked = [
                windows(np.hstack([y, u]), width)
                for u, y in self.excerpt
                if len(y) >= width
            ]
            ridge = 1e-8 * np.sqrt(count) * np.eye(size)
            return upper_factor(np.vstack([*stacked, ridge])).T
        gram = window_gram([m for m in self.moments if m.n_rows >= width], width)
        for jitter in 10.0 ** np.arange(-13, -3):
            gram[np.diag_indices(size)] += jitter * count
            try:
                return cholesky(gram, lower=True, check_finite=False)
            except np.linalg.LinAlgError:
                continue
        raise np.linalg.LinAlgError("the lag moments are not positive definite")

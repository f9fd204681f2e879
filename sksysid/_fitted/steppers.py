"""The filters of `KalmanSystem` and `FilterSystem`, one sample at a time.

Each has ``filtered``, the belief given the latest sample, and ``ahead`` and ``root``,
which are all else that it carries from one sample to the next.
"""

from typing import Any

import jax
import numpy as np
from jax import Array

from sksysid._core.chunks import take
from sksysid._core.compiler import compiled, double_precision
from sksysid._core.equations import Belief, Equations, Params
from sksysid._core.linalg import covariance_root
from sksysid._core.pieces import in_pieces
from sksysid._core.records import Record, Step
from sksysid._core.system import LinearSystem
from sksysid._filters.extended import advance, output_of
from sksysid._filters.update import condition

_STEADY = 4e-15  # change of the covariance in a step, at the noise's own scale


class KalmanStepper:
    """Once the covariance has settled, a complete sample takes a single product.

    Until then it works on a root of it, which keeps its digits when a wide prior meets
    a precise sensor.
    """

    def __init__(self, system: LinearSystem, first: Belief) -> None:
        self.system, self.ahead, self.filtered = system, first, first
        self._matrix = system.matrix
        self._steady: np.ndarray | None = None
        self._of_state = np.vstack([system.A, system.C])
        noise = np.block([[system.Q, system.S], [system.S.T, system.R]])
        self._noise, self.root = (
            covariance_root(noise),
            covariance_root(first.covariance),
        )

    def update(self, u: np.ndarray, y: np.ndarray, complete: bool) -> np.ndarray:
        """The filtered output."""
        (x, cov), n = self.ahead, len(self.system.A)
        if not complete or self._steady is None:
            return self._update_covariance(u, y, complete)
        result = self._steady @ np.concatenate((x, u, _ONE, y))
        self.ahead = Belief(result[:n], cov)
        self.filtered = Belief(result[n : 2 * n], self.filtered.covariance)
        return result[2 * n :]

    def variances(self) -> np.ndarray:
        """Of the outputs, about the filtered ones."""
        C = self.system.C
        return np.sum(C @ self.filtered.covariance * C, axis=1) + np.diag(self.system.R)

    def _update_covariance(self, u: Any, y: Any, complete: bool) -> np.ndarray:
        (x, cov), n, C = self.ahead, len(self.system.A), self.system.C
        means = self._matrix @ np.concatenate((x, u, _ONE))
        seen = np.flatnonzero(~np.isnan(y))
        # Rows of unit noises: the next state, the outputs, and then this state.
        rows = np.zeros((len(means) + n,) * 2)
        rows[:-n, :n], rows[:-n, n:] = self._of_state @ self.root, self._noise
        rows[-n:, :n], k = self.root, len(seen)
        ordered = np.vstack([rows[n + seen], rows[:n], rows[-n:]])
        lower = np.transpose(np.linalg.qr(ordered.T, "r"))
        gains = np.zeros((2 * n, len(y)))
        gains[:, seen] = np.linalg.solve(lower[:k, :k].T, lower[k:, :k].T).T
        moves = gains @ np.where(np.isnan(y), 0.0, y - means[n:])
        self.root, left = lower[k:-n, k:-n], lower[-n:, k:]
        following = self.root @ self.root.T
        self.ahead = Belief(means[:n] + moves[:n], following)
        self.filtered = Belief(x + moves[n:], left @ left.T)
        scale = np.linalg.norm(rows[:n], axis=1)
        settled = (np.abs(following - cov) <= _STEADY * scale * scale[:, None]).all()
        self._steady = self._as_one_matrix(gains) if complete and settled else None
        return means[n:] + C @ moves[n:]

    def _as_one_matrix(self, gains: np.ndarray) -> np.ndarray:
        """From ``[x; u; 1; y]`` to the next state, this one, and the outputs."""
        n_outputs, n = self.system.C.shape
        means = np.pad(self._matrix, [(0, 0), (0, n_outputs)])
        moves = gains @ np.hstack([-self._matrix[n:], np.eye(n_outputs)])
        still = np.vstack([means[:n], np.eye(n, means.shape[1]), means[n:]])
        return still + np.vstack([moves, self.system.C @ moves[n:]])


_ONE = np.ones(1)


class ExtendedStepper:
    """The transition waits for the next sample, whose input and time it may need."""

    def __init__(self, model: Equations, p: Params, first: Belief) -> None:
        self.model, self.p, self.filtered = model, p, first
        self.ahead: Any = None  # the variances of the latest outputs
        self.root = None

    @double_precision()
    def update(self, rows: Record) -> np.ndarray:
        """The filtered output of the last row, which may follow the one before it."""
        rows = in_pieces(self.model, rows)[0]
        steps, belief = rows.steps(), self.filtered
        for k in range(len(rows) - 1):
            belief = _advance(self.model, self.p, belief, take(steps, k))
        found = _condition(self.model, self.p, belief, take(steps, -1), rows.y[-1])
        self.filtered, output, self.ahead = jax.tree.map(np.array, found)
        return output

    def variances(self) -> np.ndarray:
        return self.ahead


@compiled
def _advance(model: Equations, p: Params, belief: Belief, step: Step) -> Belief:
    return advance(model, p, belief, step)[0]


@compiled
def _condition(
    model: Equations, p: Params, belief: Belief, step: Step, y: Array
) -> Any:
    after = condition(model, p, belief, step, y)[0]
    return after, *output_of(model, p, after, step)

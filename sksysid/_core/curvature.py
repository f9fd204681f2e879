"""A loss as a minimiser sees it, and its Hessian: dense in part, banded elsewhere."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Protocol

import numpy as np
from scipy.linalg import lapack

from sksysid._core.layout import Layout
from sksysid._core.linalg import (
    lower_factor,
    solve_factored,
    solve_lower,
    solve_lower_band,
)

Solver = Callable[[np.ndarray], np.ndarray]


@dataclass
class Curvature:
    """The matrix ``[[corner, border'], [border, band]]``; the band may be absent."""

    corner: np.ndarray  # (n_dense, n_dense)
    border: np.ndarray | None = None  # (n_banded, n_dense)
    band: np.ndarray | None = None  # (n_diagonals, n_banded), LAPACK's lower storage

    def diagonal(self) -> np.ndarray:
        banded = [] if self.band is None else self.band[0]
        return np.concatenate([np.diag(self.corner), banded])

    def is_finite(self) -> bool:
        parts = (self.corner, self.border, self.band)
        return all(part is None or np.isfinite(part).all() for part in parts)

    def isolate(self, held: np.ndarray) -> None:
        """Uncouple some dense variables, so that with no gradient they stay put."""
        self.corner[held] = self.corner[:, held] = 0.0
        self.corner[held, held] = 1.0
        if self.border is not None:
            self.border[:, held] = 0.0

    def factor(self, shift: np.ndarray) -> Solver | None:
        """A solver for the matrix plus ``diag(shift)``; None if that is indefinite."""
        n_dense = len(self.corner)
        eliminated = self._eliminate_band(shift)
        if eliminated is None:
            return None
        schur, band_chol, coupling = eliminated
        if (chol := lower_factor(schur)) is None:
            return None

        def solve(right: np.ndarray) -> np.ndarray:
            half = solve_lower_band(band_chol, right[n_dense:])
            dense = solve_factored(chol, right[:n_dense] - coupling.T @ half)
            half -= coupling @ dense
            return np.concatenate([dense, solve_lower_band(band_chol, half, trans="T")])

        return partial(solve_factored, chol) if self.band is None else solve

    def profile(self, n_kept: int) -> np.ndarray | None:
        """Curvature in the first variables, when all others follow their optimum."""
        scale = np.abs(self.diagonal())
        scale = np.where(scale > 0, scale, 1.0)
        scale[:n_kept] = 0.0
        # The others may have flat directions of their own; the least shift covers them.
        for damping in (0.0, *np.logspace(-14, -4, 6)):
            eliminated = self._eliminate_band(damping * scale)
            if eliminated is None:
                continue
            schur = eliminated[0]
            if (chol := lower_factor(schur[n_kept:, n_kept:])) is not None:
                half = solve_lower(chol, schur[n_kept:, :n_kept])
                return schur[:n_kept, :n_kept] - half.T @ half
        return None

    def _eliminate_band(self, shift: np.ndarray) -> tuple[np.ndarray, ...] | None:
        """The Schur complement, the band's factor ``L``, and ``inv(L) @ border``."""
        n_dense = len(self.corner)
        schur = self.corner + np.diag(shift[:n_dense])
        if self.band is None or self.border is None:
            return schur, np.empty(0), np.empty(0)
        band = self.band.copy(order="F")
        band[0] += shift[n_dense:]
        chol, failed = lapack.dpbtrf(band, lower=True, overwrite_ab=True)
        if failed:
            return None
        coupling = solve_lower_band(chol, self.border)
        return schur - coupling.T @ coupling, chol, coupling


def band_storage(diagonal: np.ndarray, below: np.ndarray) -> np.ndarray:
    """A block-tridiagonal matrix as a band; ``below[k]`` is under ``diagonal[k]``."""
    n_blocks, size, _ = diagonal.shape
    columns = np.zeros((n_blocks, size, 2 * size))
    for j in range(size):
        columns[:, j, : size - j] = diagonal[:, j:, j]
        columns[:-1, j, size - j : 2 * size - j] = below[:, :, j]
    return columns.reshape(-1, 2 * size).T


class Objective(Protocol):
    """A loss in nats, summed over ``n_samples`` samples, of one flat vector."""

    n_samples: int
    layout: Layout  # whose free entries the vector begins with

    def value_and_gradient(self, vector: np.ndarray) -> tuple[float, np.ndarray]: ...

    def curvature(self, vector: np.ndarray) -> Curvature:
        """The Hessian, or a Gauss-Newton approximation of it."""

    def hessian_product(
        self, vector: np.ndarray, direction: np.ndarray
    ) -> np.ndarray: ...


def finite_loss(objective: Objective, vector: np.ndarray) -> float:
    loss, gradient = objective.value_and_gradient(vector)
    return loss if np.isfinite(loss) and np.isfinite(gradient).all() else np.inf

"""Solves with the sites' precision, within the means that a kernel can give.

A factor is dense, in the kernel's weights or in the directions that it cannot reach,
whichever are fewer. The sites change little from step to step, so conjugate gradients
let one large factor serve for many.
"""

import numpy as np

from sksysid._core.curvature import Solver
from sksysid._core.linalg import lower_factor, solve_factored
from sksysid._objectives.elbo.chain import Conditionals, Sites
from sksysid._objectives.elbo.convolution import Features

_SMALL = 500  # rows of a factor that is quicker made than reused
_MOST_STEPS = 25
_TOLERANCE = 1e-12  # of the squared error, in the metric of the precision


class ConfinedSolver:
    """Its arrays have the shape (n_samples, n_states, n_columns)."""

    def __init__(self, features: Features) -> None:
        self.features = features
        self._factor: Solver | None = None

    def solve(self, sites: Sites, right: np.ndarray) -> np.ndarray:
        size = self.features.n_dense * right.shape[1]
        if self._factor is not None and size > _SMALL:
            # Making a factor is about as much work as using it on that many columns.
            n_steps = min(_MOST_STEPS, size // max(2 * right.shape[2], 1))
            found = self._iterate(self._factor, sites, right, n_steps)
            if found is not None:
                return found
        self._factor = None  # before the next takes its memory
        by_weights = self.features.beyond is None
        self._factor = self._in_weights(sites) if by_weights else self._in_forces(sites)
        return self._factor(right)

    def _iterate(
        self, factor: Solver, sites: Sites, right: np.ndarray, n_steps: int
    ) -> np.ndarray | None:
        """Return None if the factor is too far from these sites."""
        (diagonal, below), confine = sites.blocks(), self.features.confine
        found, residual = np.zeros_like(right), confine(right)
        direction = factor(residual)
        first = energy = _inner(residual, direction)
        for _ in range(n_steps):
            image = diagonal @ direction
            image[1:] += below @ direction[:-1]
            image[:-1] += below.mT @ direction[1:]
            curvature, active = _inner(direction, image), energy > _TOLERANCE * first
            if not np.all((curvature > 0) | (energy == 0)):
                return None
            length = np.where(active, energy / curvature, 0.0)
            found += length * direction
            residual -= length * confine(image)
            before, energy = energy, _inner(residual, step := factor(residual))
            if np.all(energy <= _TOLERANCE * first):
                return found
            direction = step + np.where(active, energy / before, 0.0) * direction
        return None

    def _in_weights(self, sites: Sites) -> Solver:
        features, border = self.features, np.zeros((*sites.A.shape[:2], 0))
        curvature = features.curvature(np.zeros((0, 0)), border, *sites.blocks())
        solve = curvature.factor(1e-14 * curvature.diagonal())
        if solve is None:
            raise np.linalg.LinAlgError("the sites are not positive definite")
        return lambda right: features.lift(solve(features.project(right)))

    def _in_forces(self, sites: Sites) -> Solver:
        """Solve with free means, and add the forces that bring them within reach."""
        freely, beyond = Conditionals(sites).solve, self.features.beyond
        assert beyond is not None
        n_states, size = sites.A.shape[1], beyond.shape[1]

        def excess(means: np.ndarray) -> np.ndarray:
            by_state = beyond.T @ means.swapaxes(0, 1)
            return by_state.reshape(n_states * size, means.shape[2])

        units = np.eye(n_states)[:, :, None]
        compliance = np.hstack([excess(freely(beyond[:, None] * e)) for e in units])
        if (chol := lower_factor(compliance)) is None:
            return self._in_weights(sites)

        def solve(right: np.ndarray) -> np.ndarray:
            forces = solve_factored(chol, excess(freely(right)))
            pushes = beyond @ forces.reshape(n_states, size, right.shape[2])
            return self.features.confine(freely(right - pushes.swapaxes(0, 1)))

        return solve


def _inner(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    return np.einsum("kic,kic->c", left, right)

"""The negative ELBO of the convolution family, with its dense Hessian."""

import numpy as np

from sksysid._backend.core.curvature import Curvature
from sksysid._backend.core.layout import Layout
from sksysid._backend.core.window import Kernel, design_matrix
from sksysid._backend.objectives.bound import BoundObjective
from sksysid._backend.objectives.posterior import Posterior
from sksysid._backend.objectives.problem import Problem


class Features:
    """An orthonormal basis for the means that a kernel can produce.

    Neighbouring taps of smooth signals are close to collinear, and those of a sine are
    exactly so. The basis removes both the ill-conditioning and the redundant taps.
    """

    def __init__(self, problem: Problem) -> None:
        self._M = (window := problem.window).M
        design = np.vstack(
            [
                design_matrix(window.padded(i, problem.signals(record)), window.M)
                for i, record in enumerate(problem.records)
                if window.spans[i]
            ]
        )
        energies, directions = np.linalg.eigh(design.T @ design)
        kept = energies > 1e-13 * energies[-1]
        self._to_taps = directions[:, kept] / np.sqrt(energies[kept])
        self.basis = design @ self._to_taps

    def kernel(self, means: np.ndarray) -> Kernel:
        """The smallest kernel whose means are closest to these."""
        weights = self._to_taps @ np.linalg.solve(
            self.basis.T @ self.basis, self.basis.T @ means
        )
        return Kernel(
            weights[:-1].T.reshape(means.shape[1], -1, 2 * self._M + 1), weights[-1]
        )


class KernelObjective:
    """The steady-state loss, with the means confined to ``basis @ weights``.

    The vector holds the shared variables and then the weights. The map is linear, so
    the sparse Hessian of the means projects exactly onto that of the weights.
    """

    def __init__(self, steady: BoundObjective, basis: np.ndarray) -> None:
        self.steady, self.basis = steady, basis
        self.n_samples, self.layout = steady.n_samples, steady.layout

    def with_layout(self, layout: Layout) -> "KernelObjective":
        return KernelObjective(self.steady.with_layout(layout), self.basis)

    def pack(self, theta: np.ndarray, posteriors: list[Posterior]) -> np.ndarray:
        """The vector whose means are closest to those of the posteriors."""
        return self._project(self.steady.pack(theta, posteriors))

    def posteriors(self, vector: np.ndarray) -> list[Posterior]:
        return self.steady.posteriors(self._lift(vector))

    def value_and_gradient(self, vector: np.ndarray) -> tuple[float, np.ndarray]:
        loss, gradient = self.steady.value_and_gradient(self._lift(vector))
        return loss, self._project(gradient)

    def hessian_product(self, vector: np.ndarray, direction: np.ndarray) -> np.ndarray:
        lifted = self._lift(vector), self._lift(direction)
        return self._project(self.steady.hessian_product(*lifted))

    def curvature(self, vector: np.ndarray) -> Curvature:
        corner, border, diagonal, below = self.steady.blocks(self._lift(vector))
        basis, n_states = self.basis, self.steady.n_states
        size = basis.shape[1]
        square = np.empty((n_states, size, n_states, size))
        for i, j in zip(*np.tril_indices(n_states)):
            product = diagonal[:, i, j, None] * basis
            product[1:] += below[:, i, j, None] * basis[:-1]
            product[:-1] += below[:, j, i, None] * basis[1:]
            square[i, :, j] = basis.T @ product
            square[j, :, i] = square[i, :, j].T
        edge = (basis.T @ border.swapaxes(0, 1)).reshape(n_states * size, -1)
        return Curvature(
            np.block([[corner, edge.T], [edge, square.reshape(len(edge), -1)]])
        )

    def _lift(self, vector: np.ndarray) -> np.ndarray:
        shared, weights = np.split(vector, [self.steady.n_shared])
        means = self.basis @ weights.reshape(self.steady.n_states, -1).T
        return np.concatenate([shared, means.ravel()])

    def _project(self, lifted: np.ndarray) -> np.ndarray:
        shared, means = np.split(lifted, [self.steady.n_shared])
        weights = means.reshape(self.n_samples, -1).T @ self.basis
        return np.concatenate([shared, weights.ravel()])

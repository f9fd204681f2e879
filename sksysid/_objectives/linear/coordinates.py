"""Unconstrained local coordinates around a linear model."""

from itertools import product
from typing import Any, Literal, NamedTuple

import numpy as np
from scipy.linalg import lapack

from sksysid._core.linalg import matrix_power, symmetric
from sksysid._core.system import NOISE_FLOOR, LinearSystem, split_matrix
from sksysid._filters.steady_predictor import (
    Gradient,
    LinearPredictor,
    steady_predictor,
)

_RELUCTANCE = 1e-3  # to pin an entry in which the model is affine

Noise = Literal["independent", "innovation", "output"]


class Structure(NamedTuple):
    """Which models are searched.

    The noise is independent ``w`` and ``v``, or an innovation with its gain, or
    white noise with a variance for each output.
    """

    noise: Noise
    feedthrough: bool = True
    offset: bool = True
    priors: tuple[str, ...] = ()  # the barriers that are in force
    at_rest: bool = False  # whether each record starts in equilibrium
    dynamics: bool = True  # False holds the system matrix, and fits only the noise
    n_undriven: int = 0  # the last states, which neither inputs nor other states move


def predictor_of(system: LinearSystem, noise: Noise) -> LinearPredictor:
    if noise == "independent":
        return steady_predictor(system)[0]
    return LinearPredictor(
        system.matrix, np.linalg.solve(system.R, system.S.T).T, system.R
    )


def with_innovations(
    system: LinearSystem, gain: np.ndarray, cov: np.ndarray
) -> LinearSystem:
    return system._replace(Q=symmetric(gain @ cov @ gain.T), S=gain @ cov, R=cov)


def free_entries(
    system: LinearSystem, structure: Structure, pinned: bool = True
) -> np.ndarray:
    """The entries of ``system.matrix`` to estimate, as a mask.

    A change of state basis alters the matrix but not the model, and would let a fit
    cheat the prior. Pivoting finds entries that pin the basis. In the standard one it
    can mostly leave ``B``, ``D`` and the columns of ``A`` that ``C`` reads. The
    transfer function's coefficients are affine in those, which straightens the valleys
    of slow plants.
    """
    matrix, n_states = system.matrix, len(system.A)
    free = np.full(matrix.shape, structure.dynamics)
    if not structure.dynamics:
        return free
    free[n_states:, n_states:-1] = structure.feedthrough
    free[:, -1] = structure.offset
    n_driven = n_states - structure.n_undriven
    free[n_driven:n_states, :n_driven] = free[n_driven:n_states, n_states:] = False
    if not pinned:
        return free
    # x -> x + E [x; 1] changes the matrix by [I; 0] E [A B a; 0 0 1] - [A; C] E ...
    identity, below = np.eye(matrix.shape[1]), np.eye(len(matrix), n_states)
    sources = [*range(n_states), -1] if structure.offset else [*range(n_states)]
    undriven = [*range(n_driven, n_states)]
    blocks = (
        ([*range(n_driven)], sources),
        (undriven, undriven),
    )  # of E, that may be set
    gram = np.zeros((matrix.size, matrix.size))
    for rows, columns in (block for block in blocks if block[0]):
        pairs = [
            (below[:, rows], np.vstack([matrix[:n_states], identity[-1]])[columns]),
            (-matrix[:, rows], identity[columns]),
        ]
        # ... and the Gram matrix of those changes is a sum of Kronecker products.
        for (left, right), (other_left, other_right) in product(pairs, pairs):
            gram += np.kron(left @ other_left.T, right.T @ other_right)
    weights = np.ones(matrix.shape)
    weights[:n_states, : min(len(system.C), n_states)] = weights[:, n_states:-1] = (
        _RELUCTANCE
    )
    _, pivots, rank, _ = lapack.dpstrf(gram * np.outer(weights, weights), tol=1e-14)
    n_changes = sum(len(rows) * len(columns) for rows, columns in blocks)
    free.flat[pivots[: min(rank, n_changes)] - 1] = False
    return free


class _SquareRoot:
    """A covariance as the square of a symmetric matrix, plus the floor.

    Unlike a log-Cholesky factor, this reaches a singular matrix in finite steps.
    The best ``Q`` of a real plant often is one.
    """

    def __init__(self, cov: np.ndarray, diagonal: bool = False) -> None:
        variances, self._axes = np.linalg.eigh(cov)
        self._upper: Any = np.triu_indices(len(cov))
        if diagonal:
            variances, self._axes = np.diag(cov), np.eye(len(cov))
            self._upper = np.diag_indices(len(cov))
        self.roots = np.sqrt(np.maximum(variances - NOISE_FLOOR, 1e-10 * NOISE_FLOOR))
        self.size = len(self._upper[0])

    def _change(self, step: np.ndarray) -> np.ndarray:
        change = np.zeros((*step.shape[:-1], *self._axes.shape))
        change[..., *self._upper] = step
        return change + change.mT

    def _pull(self, by_square: np.ndarray, root: np.ndarray) -> np.ndarray:
        return 4 * symmetric(by_square @ root)[..., *self._upper]

    def at(self, step: np.ndarray) -> np.ndarray:
        factor = self._axes @ (np.diag(self.roots) + self._change(step))
        return factor @ factor.T + NOISE_FLOOR * np.eye(len(factor))

    def pull(self, by_cov: np.ndarray, step: np.ndarray) -> np.ndarray:
        by_square = self._axes.T @ symmetric(by_cov) @ self._axes
        return self._pull(by_square, np.diag(self.roots) + self._change(step))

    def second_order(self, by_cov: np.ndarray, floor: float) -> np.ndarray:
        """The curvature that squaring adds, made positive."""
        by_square = self._axes.T @ symmetric(by_cov) @ self._axes
        size = matrix_power(by_square @ by_square, 0.5)
        size += np.diag(floor / (self.roots**2 + 1e-3 * np.mean(self.roots**2)))
        return self._pull(size, self._change(np.eye(self.size)))


class LocalCoordinates:
    """A step holds the free matrix entries, then the two noise matrices."""

    def __init__(
        self, origin: LinearSystem, structure: Structure, free: np.ndarray | None = None
    ) -> None:
        self.origin, self.noise = origin, structure.noise
        self.free = free_entries(origin, structure) if free is None else free
        self._matrix = origin.matrix
        self._output_root = _SquareRoot(origin.R, diagonal=self.noise == "output")
        sizes = [self.free.sum(), 0, self._output_root.size]
        if self.noise == "independent":
            self._process_root = _SquareRoot(origin.Q)
            sizes[1] = self._process_root.size
        elif self.noise == "innovation":
            self._gain = predictor_of(origin, self.noise).gain
            sizes[1] = self._gain.size
        ends = np.cumsum(sizes)
        self.size = int(ends[-1])
        self._parts = [slice(end - size, end) for end, size in zip(ends, sizes)]

    def at(self, step: np.ndarray) -> LinearSystem:
        entries, state_noise, output_noise = (step[part] for part in self._parts)
        matrix = self._matrix.copy()
        matrix[self.free] += entries
        system = self.origin._replace(**split_matrix(matrix, len(self.origin.A)))
        R = self._output_root.at(output_noise)
        if self.noise == "output":
            return system._replace(R=R)
        if self.noise == "independent":
            return system._replace(Q=self._process_root.at(state_noise), R=R)
        gain = self._gain + state_noise.reshape(self._gain.shape)
        return with_innovations(system, gain, R)

    def pull(self, gradient: Gradient, step: np.ndarray) -> np.ndarray:
        """The gradient in these coordinates; it may have leading batch axes."""
        parts = [gradient.matrix[..., self.free]]
        if self.noise == "independent":
            by_Q = gradient.state_noise
            parts.append(self._process_root.pull(by_Q, step[self._parts[1]]))
        elif self.noise == "innovation":
            parts.append(gradient.state_noise.reshape(*parts[0].shape[:-1], -1))
        parts.append(
            self._output_root.pull(gradient.output_noise, step[self._parts[2]])
        )
        return np.concatenate(parts, axis=-1)

    def add_second_order(
        self, curvature: np.ndarray, gradient: Gradient, floor: float
    ) -> None:
        """Add what the noise's square roots contribute to the Hessian."""
        _, process, output = self._parts
        if self.noise == "independent":
            by_Q = gradient.state_noise
            curvature[process, process] += self._process_root.second_order(by_Q, floor)
        curvature[output, output] += self._output_root.second_order(
            gradient.output_noise, floor
        )

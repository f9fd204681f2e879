"""The normal equations of a whitened kernel, and two ways to nearly invert them."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack, lu_solve, orth, rsf2csf, schur

from sksysid._core.curvature import Solver
from sksysid._core.linalg import inverse_factor, upper_factor
from sksysid._core.system import LinearSystem
from sksysid._filters.steady_covariance import error_process


class Geometry(NamedTuple):
    """What the equations know of the data, in whitened coordinates."""

    shift: np.ndarray  # kernel @ shift best imitates the kernel's previous output
    first: np.ndarray  # each record's first window, as a column
    last: np.ndarray


class Precisions(NamedTuple):
    """The blocks of the states' block-tridiagonal posterior precision."""

    diagonal: np.ndarray
    coupling: np.ndarray
    at_first: np.ndarray  # added to the diagonal at a record's first state
    at_last: np.ndarray

    @classmethod
    def of(cls, system: LinearSystem) -> "Precisions":
        process = np.linalg.inv(system.Q)
        leaving = system.A.T @ process @ system.A
        return cls(
            process + leaving + system.C.T @ np.linalg.solve(system.R, system.C),
            -process @ system.A,
            np.linalg.inv(system.initial_cov) - process,
            -leaving,
        )

    def times(self, kernel: np.ndarray, geometry: Geometry) -> np.ndarray:
        shift, first, last = geometry
        return (
            self.diagonal @ kernel
            + self.coupling @ kernel @ shift
            + self.coupling.T @ kernel @ shift.T
            + self.at_first @ (kernel @ first) @ first.T
            + self.at_last @ (kernel @ last) @ last.T
        )


def smoothing_solver(system: LinearSystem, n_channels: int, width: int) -> Solver:
    """Run the smoother's backward and forward recursions along the taps.

    This needs no set-up. It is close on a long record, where a step in time does
    little more than move the whitened taps along.
    """
    errors = error_process(system)
    leaps = [errors.transition]
    while 2 ** len(leaps) < width:
        leaps.append(leaps[-1] @ leaps[-1])
    for_bias = np.linalg.inv(np.eye(len(system.A)) - errors.transition)

    def solve(rows: np.ndarray) -> np.ndarray:
        taps = rows[:, 1:].copy()
        for level, leap in enumerate(leaps):
            taps[:, n_channels << level :] += leap.T @ taps[:, : -n_channels << level]
        taps = errors.conditional @ taps
        for level, leap in enumerate(leaps):
            taps[:, : -n_channels << level] += leap @ taps[:, n_channels << level :]
        bias = for_bias @ errors.conditional @ for_bias.T @ rows[:, 0]
        return np.column_stack([bias, taps])

    return solve


class SpectralSolver:
    """Exact up to rounding, after one Schur decomposition of the data.

    The shift is a rotation, except at the window's and the records' ends. In the
    rotation's eigenvectors the equations fall apart by frequency, and the ends are a
    correction of low rank.
    """

    def __init__(self, geometry: Geometry, n_channels: int) -> None:
        shift, first, last = geometry
        left, _, right = np.linalg.svd(shift)
        rotation, rank = left @ right, n_channels + 2 * first.shape[1]
        form, self._modes = rsf2csf(*schur(rotation))
        self._turns = np.diag(form)[:, None, None]
        ends = orth(np.hstack([left[:, -rank:], right[-rank:].T, first, last]))
        self._ends, self._end_modes = ends, self._modes.conj().T @ ends
        correction = ends.T @ (shift - rotation) @ ends
        first = ends.T @ first
        last = ends.T @ last
        self._at_ends = correction, correction.T, first @ first.T, last @ last.T

    def for_system(self, system: LinearSystem, blocks: Precisions) -> Solver:
        n_states, n_ends = len(system.A), self._ends.shape[1]
        moving = inverse_factor(system.Q) @ (np.eye(n_states) - self._turns * system.A)
        seen = inverse_factor(system.R) @ system.C
        stacked = np.hstack([moving, np.broadcast_to(seen, (len(moving), *seen.shape))])
        roots = np.linalg.inv(upper_factor(stacked))
        inverses = roots @ roots.conj().mT

        def by_frequency(rows: np.ndarray) -> np.ndarray:
            solved = inverses @ (rows @ self._modes).T[..., None]
            return (self._modes @ solved[..., 0].conj()).real.T

        pairs = self._end_modes[:, :, None] * self._end_modes.conj()[:, None, :]
        response = np.tensordot(inverses, pairs, (0, 0)).real.transpose(0, 2, 1, 3)
        weights = blocks.coupling, blocks.coupling.T, blocks.at_first, blocks.at_last
        correction = sum(np.kron(w, end.T) for w, end in zip(weights, self._at_ends))
        size = n_states * n_ends
        matrix = np.eye(size) + response.reshape(size, size) @ correction
        *factor, is_singular = lapack.dgetrf(matrix)
        if is_singular:
            raise np.linalg.LinAlgError("the kernel's equations are singular")

        def solve(rows: np.ndarray) -> np.ndarray:
            at_ends = (by_frequency(rows) @ self._ends).ravel()
            pushed = correction @ lu_solve(factor, at_ends, check_finite=False)
            return by_frequency(rows - pushed.reshape(n_states, n_ends) @ self._ends.T)

        return solve

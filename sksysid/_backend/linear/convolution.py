"""The convolution smoother's ELBO from lag moments, with the kernel solved for.

The terms in the means are a least-squares problem in the kernel. Its unknown here
is the kernel on *whitened* windows, so that neither the colour of the signals nor
the length of the record conditions the solve.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack, solve_triangular

from sksysid._backend.linear.algebra import conjugate_gradients, inverse_factor
from sksysid._backend.linear.evidence import Evidence
from sksysid._backend.linear.likelihood import total
from sksysid._backend.linear.moments import windows
from sksysid._backend.linear.predictor import Gradient
from sksysid._backend.linear.steady_covariance import (
    best_covariance,
    covariance_cost,
    error_process,
)
from sksysid._backend.linear.system import LinearSystem

_MAX_DOUBLINGS = 10
_MAX_STEPS = 150


def boundary_rules(lengths: list[int], M: int, boundary: str) -> list[str]:
    """Each record's rule. "auto" pads only if margins would cost half the data."""
    if boundary != "auto":
        return [boundary] * len(lengths)
    kept = sum(n - 2 * M for n in lengths if n >= 2 * M + 2)
    affordable = 2 * kept >= sum(lengths)
    return ["margin" if affordable or n >= 4 * M else "extrapolate" for n in lengths]


class _Residuals(NamedTuple):
    """Errors of the means, and their regressors, as rows that stand for signals."""

    process: np.ndarray
    measurement: np.ndarray
    prior: np.ndarray
    before: np.ndarray  # [x; u; 1] at the start of each transition
    measured: np.ndarray  # [x; u; 1] at each measurement


class ConvolutionBound:
    """Minus the ELBO as a function of the model alone."""

    def __init__(self, evidence: Evidence, M: int, rules: list[str]) -> None:
        padded, width = evidence.padded(rules, M), 2 * M + 1
        stretches = [m for m in padded.moments if m.n_rows > width]
        self.n_records = len(stretches)
        self.n_samples = sum(m.n_rows - 2 * M for m in stretches)
        n_outputs = evidence.n_outputs
        self._n_channels = n_channels = n_outputs + evidence.n_inputs
        size = 1 + width * n_channels

        pairs = padded.window_factor(width + 1)
        first = np.vstack([windows(m.head[:width], width) for m in stretches]).T
        last = np.vstack([windows(m.tail[-width:], width) for m in stretches]).T
        upper = lapack.dtpqrt(0, min(size, 32), pairs[:size, :size].T, last.T)[0]
        self._root = np.triu(upper * np.sign(np.diag(upper))[:, None]).T

        def whiten(rows: np.ndarray) -> np.ndarray:
            return solve_triangular(self._root, rows, lower=True, check_finite=False)

        self._earlier = whiten(pairs[:size, :size])
        self._later = whiten(np.vstack([pairs[:1], pairs[1 + n_channels :]]))
        self._first, self._last = whiten(first), whiten(last)
        self._shifts = [self._earlier @ self._later[:, :size].T]

        outputs = 1 + M * n_channels + np.arange(n_outputs)
        inputs = outputs[-1] + 1 + np.arange(evidence.n_inputs)
        self._inputs_before = pairs[[*inputs, 0]]
        self._inputs = np.hstack(
            [pairs[[*inputs + n_channels, 0]], first[[*inputs, 0]]]
        )
        self._outputs = np.hstack([pairs[outputs + n_channels], first[outputs]])
        # On a long record, a step in time nearly just moves the whitened taps.
        self._exact_shifts = size < 300 or self.n_samples < 20 * size
        self._white_kernel = np.zeros((0, size))

    def __call__(self, system: LinearSystem) -> tuple[float, Gradient]:
        counts = self.n_samples, self.n_records
        covariance = covariance_cost(system, best_covariance(system, *counts), *counts)
        return total([self.mean_cost(system, self._solve(system)), covariance])

    def kernel(self, system: LinearSystem) -> tuple[np.ndarray, np.ndarray]:
        """The best kernel, ``(n_states, n_channels, 2M + 1)``, and its bias."""
        flat = solve_triangular(self._root.T, self._solve(system).T).T
        return flat[:, 1:].reshape(len(flat), -1, self._n_channels).mT, flat[:, 0]

    def whitened(self, kernel: np.ndarray, bias: np.ndarray) -> np.ndarray:
        """A kernel and its bias in the form that ``mean_cost`` takes."""
        return np.column_stack([bias, kernel.mT.reshape(len(bias), -1)]) @ self._root

    def mean_cost(
        self, system: LinearSystem, white_kernel: np.ndarray
    ) -> tuple[float, Gradient]:
        """Minus the ELBO's terms in the means, at any kernel."""
        errors = self._residuals(system, white_kernel)
        process, measurement, prior = _weighted(system, errors)
        value = sum(map(np.vdot, (process, measurement, prior), errors))
        return float(value) / 2, Gradient(
            -np.vstack([process @ errors.before.T, measurement @ errors.measured.T]),
            -process @ process.T / 2,
            -measurement @ measurement.T / 2,
        )

    def _residuals(self, system: LinearSystem, kernel: np.ndarray) -> _Residuals:
        n_states, matrix = len(kernel), system.matrix
        later, first = kernel @ self._later, kernel @ self._first
        earlier = np.zeros_like(later)
        earlier[:, : kernel.shape[1]] = kernel @ self._earlier
        before = np.vstack([earlier, self._inputs_before])
        measured = np.vstack([np.hstack([later, first]), self._inputs])
        return _Residuals(
            later - matrix[:n_states] @ before,
            self._outputs - matrix[n_states:] @ measured,
            first - system.initial_mean[:, None],
            before,
            measured,
        )

    def _descent(self, system: LinearSystem, kernel: np.ndarray) -> np.ndarray:
        process, measurement, prior = _weighted(system, self._residuals(system, kernel))
        pulled, n_pairs = system.C.T @ measurement, process.shape[1]
        return (
            (pulled[:, :n_pairs] - process) @ self._later.T
            + system.A.T @ process[:, : kernel.shape[1]] @ self._earlier.T
            + (pulled[:, n_pairs:] - prior) @ self._first.T
        )

    def _solve(self, system: LinearSystem) -> np.ndarray:
        """Conjugate gradients, preconditioned by the smoother's two recursions."""
        A, C, shift = system.A, system.C, self._shifts[0]
        precision = np.linalg.inv(system.Q)
        coupling = precision @ A
        measured, leaving = C.T @ np.linalg.solve(system.R, C), A.T @ coupling
        at_first = np.linalg.inv(system.initial_cov) - precision
        errors = error_process(system, measured)
        leaps = [errors.transition]
        while len(leaps) < _MAX_DOUBLINGS and np.abs(leaps[-1]).max() > 0.03:
            leaps.append(leaps[-1] @ leaps[-1])

        def hessian(kernel: np.ndarray) -> np.ndarray:
            return (
                (precision + measured + leaving) @ kernel
                - coupling @ kernel @ shift
                - coupling.T @ kernel @ shift.T
                + at_first @ (kernel @ self._first) @ self._first.T
                - leaving @ (kernel @ self._last) @ self._last.T
            )

        def precondition(rows: np.ndarray) -> np.ndarray:
            for level, leap in enumerate(leaps):
                rows = rows + leap.T @ self._shifted(rows, level, backwards=True)
            rows = errors.conditional @ rows
            for level, leap in enumerate(leaps):
                rows = rows + leap @ self._shifted(rows, level, backwards=False)
            return rows

        kernel = self._white_kernel
        if len(kernel) != len(A):
            kernel = np.zeros((len(A), len(shift)))
        # The gradient divides the kernel's error by Q, hence the tighter tolerance.
        tolerance = 1e-10 * self.n_samples / max(np.abs(precision).max(), 100)
        for _ in range(2):
            descent = self._descent(system, kernel)
            step, n_steps = conjugate_gradients(
                hessian, precondition, descent, tolerance, _MAX_STEPS
            )
            kernel = kernel + step
            if n_steps == _MAX_STEPS:
                self._exact_shifts = True
            elif np.vdot(step, descent) < 1e22 * tolerance:
                break
        if np.isfinite(kernel).all():
            self._white_kernel = kernel
        return kernel

    def _shifted(self, rows: np.ndarray, level: int, backwards: bool) -> np.ndarray:
        """The kernel of the same signals ``2 ** level`` samples earlier, or later."""
        if self._exact_shifts:
            while len(self._shifts) <= level:
                self._shifts.append(self._shifts[-1] @ self._shifts[-1])
            return rows @ (self._shifts[level].T if backwards else self._shifts[level])
        moved, distance = np.zeros_like(rows), self._n_channels << level
        moved[:, 0] = rows[:, 0]
        if backwards:
            moved[:, 1 + distance :] = rows[:, 1:-distance]
        else:
            moved[:, 1:-distance] = rows[:, 1 + distance :]
        return moved


def _weighted(system: LinearSystem, errors: _Residuals) -> list[np.ndarray]:
    whiteners = map(inverse_factor, (system.Q, system.R, system.initial_cov))
    return [whiten.T @ (whiten @ rows) for whiten, rows in zip(whiteners, errors)]

"""The convolution smoother's ELBO from lag moments, with the kernel solved for.

The terms in the means are a least-squares problem in the kernel. Its unknown here
is the kernel on *whitened* windows, so that neither the colour of the signals nor
the length of the record conditions the solve.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack, solve_triangular

from sksysid._backend.core.curvature import Solver
from sksysid._backend.core.system import LinearSystem
from sksysid._backend.core.window import Kernel, Window
from sksysid._backend.linear.algebra import conjugate_gradients, inverse_factor
from sksysid._backend.linear.kernel_equations import (
    Geometry,
    Precisions,
    SpectralSolver,
    smoothing_solver,
)
from sksysid._backend.linear.lag_data import LagData
from sksysid._backend.linear.likelihood import total
from sksysid._backend.linear.moments import windows
from sksysid._backend.linear.predictor import Gradient
from sksysid._backend.linear.steady_covariance import CovarianceCost, smoother_taps

_MAX_STEPS = 300


class _Residuals(NamedTuple):
    """Errors of the means, and their regressors, as rows that stand for signals."""

    process: np.ndarray
    measurement: np.ndarray
    prior: np.ndarray
    before: np.ndarray  # [x; u; 1] at the start of each transition
    measured: np.ndarray  # [x; u; 1] at each measurement


class ConvolutionBound:
    """Minus the ELBO as a function of the model alone."""

    def __init__(self, lags: LagData, window: Window, tol: float = 1e-10) -> None:
        self._M = M = window.M
        self._tol = tol
        padded, width = lags.padded(window), 2 * M + 1
        stretches = [m for m in padded.moments if m.n_rows > width]
        self.n_records = len(stretches)
        self.n_samples = sum(m.n_rows - 2 * M for m in stretches)
        self._of_covariance = CovarianceCost(self.n_samples, self.n_records)
        n_outputs = lags.n_outputs
        self._n_channels = n_channels = n_outputs + lags.n_inputs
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
        self._first = whiten(first)
        shift = self._earlier @ self._later[:, :size].T
        self._geometry = Geometry(shift, self._first, whiten(last))

        outputs = 1 + M * n_channels + np.arange(n_outputs)
        inputs = outputs[-1] + 1 + np.arange(lags.n_inputs)
        self._inputs_before = pairs[[*inputs, 0]]
        self._inputs = np.hstack(
            [pairs[[*inputs + n_channels, 0]], first[[*inputs, 0]]]
        )
        self._outputs = np.hstack([pairs[outputs + n_channels], first[outputs]])
        self._spectral: SpectralSolver | None = None
        self._correction: np.ndarray | float = 0.0

    def __call__(self, system: LinearSystem) -> tuple[float, Gradient]:
        covariance = self._of_covariance(system)
        return total([self.mean_cost(system, self._solve(system)), covariance])

    def kernel(self, system: LinearSystem) -> Kernel:
        """The best one for a model."""
        flat = solve_triangular(self._root.T, self._solve(system).T).T
        return Kernel(
            flat[:, 1:].reshape(len(flat), -1, self._n_channels).mT, flat[:, 0]
        )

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
        """The best whitened kernel, by preconditioned conjugate gradients."""
        blocks = Precisions.of(system)
        # The gradient divides the kernel's error by Q, hence the tighter tolerance.
        tolerance = self._tol * self.n_samples / max(np.abs(blocks.coupling).max(), 1e3)

        def improve(kernel: np.ndarray, solver: Solver) -> tuple[np.ndarray, bool]:
            step, n_steps = conjugate_gradients(
                lambda rows: blocks.times(rows, self._geometry),
                solver,
                self._descent(system, kernel),
                tolerance,
                _MAX_STEPS if self._spectral is None else 10,
            )
            return kernel + step, n_steps < _MAX_STEPS

        # The exact solver's set-up is cubic in the window, so large ones iterate first.
        size = len(self._root)
        iterate = size > 200 and self.n_samples >= (2 if size > 700 else 20) * size
        if self._spectral is None and iterate:
            # Start from the Kalman smoother, corrected as it was for the last model.
            guess = self.whitened(*smoother_taps(system, self._M))
            solver = smoothing_solver(system, self._n_channels, 2 * self._M + 1)
            kernel, solved = improve(guess + self._correction, solver)
            if solved and np.isfinite(kernel).all():
                self._correction = kernel - guess
                return kernel
        if self._spectral is None:
            self._spectral = SpectralSolver(self._geometry, self._n_channels)
        solver = self._spectral.for_system(system)
        kernel = np.zeros((len(system.A), size))
        # The second round works on the rounding errors of the normal equations.
        return improve(improve(kernel, solver)[0], solver)[0]


def _weighted(system: LinearSystem, errors: _Residuals) -> list[np.ndarray]:
    whiteners = map(inverse_factor, (system.Q, system.R, system.initial_cov))
    return [whiten.T @ (whiten @ rows) for whiten, rows in zip(whiteners, errors)]

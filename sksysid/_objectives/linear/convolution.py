"""The convolution smoother's ELBO from lag moments, with the kernel solved for.

The terms in the means are a least-squares problem in the kernel. Its unknown here
is the kernel on *whitened* windows, so that neither the colour of the signals nor
the length of the record conditions the solve.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import lapack, solve_triangular

from sksysid._core.curvature import Solver
from sksysid._core.linalg import conjugate_gradients
from sksysid._core.system import LinearSystem
from sksysid._core.window import Kernel, Window
from sksysid._data.moments import windows
from sksysid._filters.steady_covariance import CovarianceCost, smoother_taps
from sksysid._filters.steady_predictor import Gradient, with_ones
from sksysid._objectives.linear.batches import Batch, batched
from sksysid._objectives.linear.free_ends import (
    FreeEnds,
    Terms,
    weighted_errors,
    with_prior,
)
from sksysid._objectives.linear.kernel_equations import (
    Geometry,
    Precisions,
    SpectralSolver,
    smoothing_solver,
)
from sksysid._objectives.linear.lag_data import Forgetting, LagData
from sksysid._objectives.linear.likelihood import exact_cost, through_equilibrium, total

_MAX_STEPS = 300


class _Given(NamedTuple):
    """A model, with what follows from it alone."""

    system: LinearSystem
    means: np.ndarray  # of each record's first state
    ends: FreeEnds | None


class ConvolutionBound:
    """Minus the ELBO as a function of the model alone.

    With ``forgetting``, each sample's terms have its weight. That needs free ends.
    """

    def __init__(
        self,
        lags: LagData,
        window: Window,
        tol: float = 1e-10,
        forgetting: Forgetting | None = None,
    ) -> None:
        self._M = M = window.M
        self._tol, self._at_rest = tol, lags.at_rest
        padded, width = lags.padded(window), 2 * M + 1
        stretches, self.n_records = padded.moments, len(window.covered)
        self.n_samples: Any = sum(len(span) for span in window.covered)
        self._growth, self._first_roots = 1.0, np.ones((1, 1))
        if forgetting:
            heads, tails = forgetting.roots_at_ends(M)
            self._growth, self._first_roots = forgetting.rate**-0.5, heads[0][:, None]
            self.n_samples, self.n_records = forgetting.total, heads[0] @ heads[0]
        self._of_covariance = CovarianceCost(
            self.n_samples, self.n_records, lags.at_rest
        )
        self._first_inputs = np.array(
            [m.head[0 if window.free else M] for m in stretches]
        )
        self._first_inputs = self._first_inputs[:, lags.n_outputs :]
        self._ends: list[np.ndarray] = []
        self._unfiltered: list[Batch] = []
        if window.free and M:
            ends = zip(*((m.head[:M], m.tail[-M - 1 :]) for m in stretches))
            self._ends = [np.stack([*map(with_ones, rows)], axis=2) for rows in ends]
            if forgetting:
                roots = heads[:M, None], tails[:, None]
                self._ends = [rows * own for rows, own in zip(self._ends, roots)]
        if window.free:  # records with no middle have only free states
            short = (m.head for m, span in zip(lags.moments, window.spans) if not span)
            self._unfiltered = batched([*map(lags.as_record, short)], lags.at_rest)
        n_outputs = lags.n_outputs
        self._n_channels = n_channels = n_outputs + lags.n_inputs
        size = 1 + width * n_channels

        pairs = forgetting.pairs(M) if forgetting else padded.window_factor(width + 1)
        first = np.vstack([windows(m.head[:width], width) for m in stretches]).T
        last = np.vstack([windows(m.tail[-width:], width) for m in stretches]).T
        if forgetting:
            first, last = first * heads[M], last * tails[0]
        before = pairs / self._growth
        upper = lapack.dtpqrt(0, min(size, 32), before[:size, :size].T, last.T)[0]
        self._root = np.triu(upper * np.sign(np.diag(upper))[:, None]).T

        def whiten(rows: np.ndarray) -> np.ndarray:
            return solve_triangular(self._root, rows, lower=True, check_finite=False)

        self._earlier = whiten(before[:size, :size])
        self._later = whiten(np.vstack([pairs[:1], pairs[1 + n_channels :]]))
        self._first = whiten(first)
        shift = self._earlier @ self._later[:, :size].T
        self._geometry = Geometry(shift, self._first, whiten(last))

        outputs = 1 + M * n_channels + np.arange(n_outputs)
        inputs = outputs[-1] + 1 + np.arange(lags.n_inputs)
        self._inputs_before = before[[*inputs, 0]]
        self._inputs = np.hstack(
            [pairs[[*inputs + n_channels, 0]], first[[*inputs, 0]]]
        )
        self._outputs = np.hstack([pairs[outputs + n_channels], first[outputs]])
        self._spectral: SpectralSolver | None = None
        self._correction: np.ndarray | float = 0.0

    def __call__(self, system: LinearSystem) -> tuple[float, Gradient]:
        terms = [self.mean_cost(system), self._of_covariance(system)]
        if self._unfiltered:
            terms.append(exact_cost(system, self._unfiltered, "independent", True))
        return total(terms)

    def kernel(self, system: LinearSystem) -> Kernel:
        """The best one for a model."""
        flat = solve_triangular(self._root.T, self._solve(self._given(system)).T).T
        return Kernel(
            flat[:, 1:].reshape(len(flat), -1, self._n_channels).mT, flat[:, 0]
        )

    def whitened(self, kernel: np.ndarray, bias: np.ndarray) -> np.ndarray:
        """A kernel and its bias in the form that ``mean_cost`` takes."""
        return np.column_stack([bias, kernel.mT.reshape(len(bias), -1)]) @ self._root

    def mean_cost(
        self, system: LinearSystem, white_kernel: np.ndarray | None = None
    ) -> tuple[float, Gradient]:
        """Minus the ELBO's terms in the means, at a kernel or else at the best one."""
        given = self._given(system)
        terms = self._terms(
            given, self._solve(given) if white_kernel is None else white_kernel
        )
        value, (process, measurement, prior) = weighted_errors(
            given.system, terms, given.means
        )
        by_matrix = -np.vstack(
            [self._growth * process @ terms.before.T, measurement @ terms.measured.T]
        )
        by_Q = -process @ process.T / 2
        if self._at_rest:
            by_matrix += through_equilibrium(system, self._first_inputs, -prior.T)
            by_Q -= prior @ prior.T / 2
        return value, Gradient(by_matrix, by_Q, -measurement @ measurement.T / 2)

    def _given(self, system: LinearSystem) -> _Given:
        system, means = with_prior(system, self._first_inputs, self._at_rest)
        means, moving = means * self._first_roots, ("A", "B", "state_offset")
        system = system._replace(
            **{k: self._growth * getattr(system, k) for k in moving}
        )
        return _Given(
            system, means, FreeEnds(system, means, *self._ends) if self._ends else None
        )

    def _terms(self, given: _Given, kernel: np.ndarray) -> Terms:
        """Those of the covered states come first, as rows that stand for signals."""
        later, first = kernel @ self._later, kernel @ self._first
        earlier = np.zeros_like(later)
        earlier[:, : kernel.shape[1]] = kernel @ self._earlier
        before = np.vstack([earlier, self._inputs_before])
        measured = np.vstack([np.hstack([later, first]), self._inputs])
        terms = Terms(before, later, measured, self._outputs, first)
        if given.ends is None:
            return terms
        return terms.joined(given.ends.terms(first, kernel @ self._geometry.last))

    def _descent(self, given: _Given, kernel: np.ndarray) -> np.ndarray:
        system, (_, first, last) = given.system, self._geometry
        terms = self._terms(given, kernel)
        n_pairs = self._later.shape[1]
        n_records = first.shape[1]
        process, measurement, entering = weighted_errors(system, terms, given.means)[1]
        pulled, leaving = system.C.T @ measurement, 0 * entering
        if given.ends is not None:
            entering, leaving = np.hsplit(process[:, n_pairs:][:, : 2 * n_records], 2)
        return (
            (pulled[:, :n_pairs] - process[:, :n_pairs]) @ self._later.T
            + system.A.T @ process[:, : kernel.shape[1]] @ self._earlier.T
            + (pulled[:, n_pairs : n_pairs + n_records] - entering) @ first.T
            + system.A.T @ leaving @ last.T
        )

    def _solve(self, given: _Given) -> np.ndarray:
        """The best whitened kernel, by preconditioned conjugate gradients."""
        system, blocks = given.system, Precisions.of(given.system)
        if given.ends is not None:
            blocks = given.ends.precisions(blocks)
        # The gradient divides the kernel's error by Q, hence the tighter tolerance.
        tolerance = self._tol * self.n_samples / max(np.abs(blocks.coupling).max(), 1e3)

        def improve(kernel: np.ndarray, solver: Solver) -> tuple[np.ndarray, bool]:
            step, n_steps = conjugate_gradients(
                lambda rows: blocks.times(rows, self._geometry),
                solver,
                self._descent(given, kernel),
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
        solver = self._spectral.for_system(system, blocks)
        kernel = np.zeros((len(system.A), size))
        # The second round works on the rounding errors of the normal equations.
        return improve(improve(kernel, solver)[0], solver)[0]

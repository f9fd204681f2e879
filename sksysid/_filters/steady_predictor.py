"""The steady-state Kalman predictor, and derivatives through it."""

from typing import NamedTuple

import numpy as np

from sksysid._core.linalg import lyapunov, propagate, riccati, symmetric, times
from sksysid._core.system import LinearSystem


class LinearPredictor(NamedTuple):
    """``[x+; y - e] = matrix @ [x; u; 1] + [gain @ e; 0]``, with innovations ``e``."""

    matrix: np.ndarray
    gain: np.ndarray
    innovation_cov: np.ndarray

    @property
    def A(self) -> np.ndarray:
        return self.matrix[: len(self.gain), : len(self.gain)]

    @property
    def C(self) -> np.ndarray:
        return self.matrix[len(self.gain) :, : len(self.gain)]

    @property
    def closed_loop(self) -> np.ndarray:
        return self.A - self.gain @ self.C


class Gradient(NamedTuple):
    """Derivatives by the system matrix and by the two matrices of a noise model.

    These are ``Q`` and ``R``, or the gain and the innovation covariance.
    """

    matrix: np.ndarray
    state_noise: np.ndarray
    output_noise: np.ndarray

    def plus(self, other: "Gradient") -> "Gradient":
        return Gradient(*(mine + theirs for mine, theirs in zip(self, other)))


def steady_predictor(system: LinearSystem) -> tuple[LinearPredictor, np.ndarray]:
    """The Kalman filter's limit, and the covariance of its state error."""
    A, C, Q, R, S = system.A, system.C, system.Q, system.R, system.S
    shared = np.linalg.solve(R, S.T).T
    error_cov = riccati(A - shared @ C, C.T @ np.linalg.solve(R, C), Q - shared @ S.T)

    def gain_for(cov: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        innovation_cov = symmetric(C @ cov @ C.T + R)
        return np.linalg.solve(innovation_cov, C @ cov @ A.T + S.T).T, innovation_cov

    # One Newton step wins back the digits that a tiny R costs the doubling.
    gain, _ = gain_for(error_cov)
    drive = Q - gain @ S.T - S @ gain.T + gain @ R @ gain.T
    error_cov = symmetric(lyapunov(A - gain @ C, drive))
    return LinearPredictor(system.matrix, *gain_for(error_cov)), error_cov


def through_riccati(
    predictor: LinearPredictor,
    error_cov: np.ndarray,
    gradient: Gradient,
    by_error_cov: np.ndarray | float = 0.0,
) -> Gradient:
    """Turn derivatives by a Kalman predictor into those by its model's Q and R.

    The derivatives may have leading batch axes. The model has ``S = 0``.
    """
    A, C, gain = predictor.A, predictor.C, predictor.gain
    closed, n_states = predictor.closed_loop, len(gain)
    by_numerator = gradient.state_noise @ np.linalg.inv(predictor.innovation_cov)
    by_innovation = gradient.output_noise - symmetric(gain.T @ by_numerator)
    by_Q = lyapunov(
        closed.T,
        by_error_cov + symmetric(A.T @ by_numerator @ C) + C.T @ by_innovation @ C,
    )
    by_closed = 2 * by_Q @ (closed @ error_cov)
    by_matrix = gradient.matrix.copy()
    by_matrix[..., :n_states, :n_states] += by_numerator @ (C @ error_cov) + by_closed
    by_matrix[..., n_states:, :n_states] += (
        by_numerator.mT @ (A @ error_cov)
        + 2 * by_innovation @ (C @ error_cov)
        - gain.T @ by_closed
    )
    return Gradient(by_matrix, by_Q, by_innovation + gain.T @ by_Q @ gain)


def with_ones(u: np.ndarray) -> np.ndarray:
    """The inputs with the constant channel that carries the offsets."""
    return np.column_stack([u, np.ones(len(u))])


def run_linear_predictor(
    predictor: LinearPredictor, inputs: np.ndarray, y: np.ndarray, first: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Predicted states and innovations; ``inputs`` has the constant channel.

    Time is the first axis. Further leading axes are independent runs.
    """
    n_states = len(predictor.gain)
    forced = times(inputs, predictor.matrix[:, n_states:].T)
    unforced = y - forced[..., n_states:]
    drive = np.empty((*y.shape[:-1], n_states))
    drive[0] = first
    drive[1:] = forced[:-1, ..., :n_states] + times(unforced[:-1], predictor.gain.T)
    states = propagate(predictor.closed_loop, drive)
    return states, unforced - times(states, predictor.C.T)


def backpropagate(
    predictor: LinearPredictor,
    inputs: np.ndarray | None,
    states: np.ndarray,
    innovations: np.ndarray,
    by_innovations: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Derivatives by the matrix and the gain, given those by a run's innovations."""
    drive = np.zeros(states.shape)
    drive[1:] = times(by_innovations[:0:-1], -predictor.C)
    by_next = np.ascontiguousarray(propagate(predictor.closed_loop.T, drive)[::-1])
    by_outputs = -by_innovations - times(by_next, predictor.gain)

    def product(by_rows: np.ndarray, signal: np.ndarray) -> np.ndarray:
        flat = by_rows.reshape(-1, by_rows.shape[-1])
        return flat.T @ signal.reshape(len(flat), -1)

    by_matrix, n_states = np.zeros(predictor.matrix.shape), len(predictor.gain)
    for rows, by_rows in (np.s_[:n_states], by_next), (np.s_[n_states:], by_outputs):
        by_matrix[rows, :n_states] = product(by_rows, states)
        if inputs is not None:  # an unforced run has none
            by_matrix[rows, n_states:] = product(by_rows, inputs)
    return by_matrix, product(by_next, innovations)


def kalman_gain(system: LinearSystem) -> np.ndarray:
    try:
        return steady_predictor(system)[0].gain
    except np.linalg.LinAlgError:
        # An unstable mode that the outputs or the noise miss has no steady state.
        A, C, cov = system.A, system.C, system.initial_cov
        for _ in range(100):
            gain = (A @ cov @ C.T + system.S) @ np.linalg.pinv(C @ cov @ C.T + system.R)
            cov = A @ cov @ A.T + system.Q - gain @ (C @ cov @ A.T + system.S.T)
        return gain

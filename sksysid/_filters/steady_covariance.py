"""The smoother in mid-record: its taps, and the best covariance for all samples.

For a linear model neither depends on the data. The steady-state and the
convolution families share the covariance, and differ only in their means.
"""

from contextlib import suppress
from typing import NamedTuple

import numpy as np

from sksysid._core.densities import LOG_2PI
from sksysid._core.linalg import (
    conjugate_gradients,
    free_run,
    inverse_factor,
    lyapunov,
    riccati,
    spectral_radius,
    symmetric,
)
from sksysid._core.system import LinearSystem, rest_covariance
from sksysid._core.window import Kernel
from sksysid._filters.steady_predictor import Gradient, steady_predictor

_ENOUGH = 1e-5  # mismatch, whose square is the error of a cost in nats for each record


class SteadyCovariance(NamedTuple):
    """State errors that obey ``e+ = transition @ e + N(0, conditional)``."""

    transition: np.ndarray
    conditional: np.ndarray
    marginal: np.ndarray
    information: np.ndarray  # what the present and the future say about a state


def error_process(system: LinearSystem) -> SteadyCovariance:
    """The smoother's error in mid-record."""
    return _errors(system.A, system.Q, _measured(system))


def _errors(A: np.ndarray, Q: np.ndarray, per_sample: np.ndarray) -> SteadyCovariance:
    information = riccati(A.T, Q, per_sample)
    factor = np.linalg.cholesky(Q)
    precision = np.eye(len(factor)) + factor.T @ information @ factor
    root = factor @ inverse_factor(precision).T
    conditional = root @ root.T
    transition = A - conditional @ information @ A
    marginal = symmetric(lyapunov(transition, conditional))
    return SteadyCovariance(transition, conditional, marginal, information)


def best_covariance(
    system: LinearSystem,
    n_samples: int,
    n_records: int,
    near: SteadyCovariance | None = None,
    tol: float = 1e-8,
) -> SteadyCovariance:
    """Maximise the ELBO over the covariances, end effects included."""
    share, measured = n_records / (n_samples - n_records), _measured(system)
    gross = measured + share * (measured + np.linalg.inv(system.initial_cov))
    guess = None if near is None else near.marginal
    return shared_covariance(system.A, system.Q, gross, share, guess, tol)


def _measured(system: LinearSystem) -> np.ndarray:
    return system.C.T @ np.linalg.solve(system.R, system.C)


def shared_covariance(
    A: np.ndarray,
    Q: np.ndarray,
    gross: np.ndarray,
    share: float,
    near: np.ndarray | None = None,
    tol: float = 1e-8,
) -> SteadyCovariance:
    """The same from the information, and the first states, for each transition.

    The entropy of the first states takes ``marginal^-1`` per record from the
    information. Newton's method makes that amount agree with the result, starting
    from a marginal that is ``near`` if that is closer than nothing.
    """
    identity = np.eye(len(A))

    def attempt(taken: np.ndarray) -> tuple[SteadyCovariance, np.ndarray, np.ndarray]:
        found = _errors(A, Q, gross - share * taken)
        root = np.linalg.cholesky(found.marginal)
        return found, root, identity - root.T @ taken @ root

    taken, trial = np.zeros_like(identity), None
    if near is not None and near.shape == identity.shape:
        with suppress(np.linalg.LinAlgError):
            guess = np.linalg.inv(near)
            trial = attempt(guess)
    if trial is not None and np.linalg.norm(trial[2]) < np.linalg.norm(identity):
        taken, (found, root, mismatch) = guess, trial
    else:
        found, root, mismatch = attempt(taken)
    for _ in range(60):
        size = np.linalg.norm(mismatch)
        if size < tol:
            break
        step = _newton_step(found.transition, root, mismatch, share)
        for length in 0.5 ** np.arange(12 if size > 1e-4 else 1):
            try:
                trial = attempt(taken + length * step)
            except np.linalg.LinAlgError:
                continue
            if np.linalg.norm(trial[2]) < size:
                taken, (found, root, mismatch) = taken + length * step, trial
                break
        else:
            break
    return found


def _newton_step(
    transition: np.ndarray, root: np.ndarray, mismatch: np.ndarray, share: float
) -> np.ndarray:
    whiten = np.linalg.inv(root)
    white = whiten @ transition @ root

    def response(change: np.ndarray) -> np.ndarray:
        summed = lyapunov(white, change) + lyapunov(white.T, change) - change
        return change + share * summed

    size = np.vdot(mismatch, mismatch)
    step, _ = conjugate_gradients(
        response, np.copy, mismatch, float(size * min(size, 1e-4)) + 1e-22, 50
    )
    return symmetric(whiten.T @ step @ whiten)


def covariance_cost(
    system: LinearSystem, covariance: SteadyCovariance, n_samples: int, n_records: int
) -> tuple[float, Gradient]:
    """Minus the ELBO's terms without means; the gradient holds at the best one."""
    A, C, n_states = system.A, system.C, len(system.A)
    marginal, n_transitions = covariance.marginal, n_samples - n_records

    def divergence(ratio: np.ndarray) -> float:
        return np.trace(ratio) - np.linalg.slogdet(ratio)[1] - n_states

    # Q^-1 (A - transition) = pull @ A; this form survives a nearly singular Q.
    factor = np.linalg.cholesky(system.Q)
    shrink = np.linalg.inv(
        np.eye(n_states) + factor.T @ covariance.information @ factor
    )
    pull = symmetric(
        np.linalg.solve(factor.T, shrink @ factor.T @ covariance.information)
    )
    drift = pull @ A @ marginal @ A.T @ pull
    precision = np.linalg.inv(system.R)
    seen = precision @ C @ marginal
    value = (
        n_records * divergence(np.linalg.solve(system.initial_cov, marginal))
        + n_transitions * (divergence(shrink) + np.vdot(drift, system.Q))
        + n_samples
        * (np.vdot(seen, C) + np.linalg.slogdet(system.R)[1] + len(C) * LOG_2PI)
    )
    by_matrix = np.zeros_like(system.matrix)
    by_matrix[:n_states, :n_states] = n_transitions * pull @ A @ marginal
    by_matrix[n_states:, :n_states] = n_samples * seen
    return float(value) / 2, Gradient(
        by_matrix,
        n_transitions * (pull - drift) / 2,
        n_samples * symmetric(precision - seen @ C.T @ precision) / 2,
    )


class CovarianceCost:
    """``covariance_cost`` at the best covariance, for a sequence of similar models."""

    def __init__(self, n_samples: int, n_records: int, at_rest: bool) -> None:
        self._counts, self._at_rest = (n_samples, n_records), at_rest
        self._last: SteadyCovariance | None = None

    def __call__(self, system: LinearSystem) -> tuple[float, Gradient]:
        if self._at_rest:
            system = system._replace(initial_cov=rest_covariance(system.Q))
        self._last = best_covariance(system, *self._counts, self._last, _ENOUGH)
        value, gradient = covariance_cost(system, self._last, *self._counts)
        if self._at_rest:
            precision = np.linalg.inv(system.initial_cov)
            by_cov = precision - precision @ self._last.marginal @ precision
            gradient.state_noise[:] += self._counts[1] * by_cov / 2
        return value, gradient


def smoother_taps(system: LinearSystem, M: int) -> Kernel:
    """The Kalman smoother as a convolution."""
    predictor, error_cov = steady_predictor(system)
    n_outputs, F, C = len(system.C), predictor.closed_loop, system.C
    # What each channel of [y; u; 1] adds to the errors, and to the next prediction.
    direct = np.hstack([np.eye(n_outputs), -system.matrix[len(F) :, len(F) :]])
    pushes = predictor.gain @ direct
    pushes[:, n_outputs:] += system.matrix[: len(F), len(F) :]
    weighted = np.linalg.solve(predictor.innovation_cov, C).T
    # All that the later errors say of a state, once they run free.
    information = lyapunov(F.T, weighted @ C)
    ahead = free_run(F, pushes[:, :-1].T, M + 1)[-2::-1] @ (
        np.eye(len(F)) - information @ error_cov
    )
    now = (weighted @ direct - F.T @ information @ pushes)[:, :-1]
    taps = np.concatenate([ahead, free_run(F.T, now.T, M + 1) @ error_cov])
    level = np.linalg.solve(np.eye(len(F)) - F, pushes[:, -1])
    pull = np.linalg.solve(np.eye(len(F)) - F.T, weighted @ (direct[:, -1] - C @ level))
    return Kernel(taps.transpose(2, 1, 0), level + error_cov @ pull)


def smoother_decay(system: LinearSystem) -> float:
    """The factor by which the slowest of those taps shrinks with each sample."""
    return spectral_radius(steady_predictor(system)[0].closed_loop)


def needed_window(system: LinearSystem, n_samples: int) -> int:
    """The half-width beyond which the taps sum to less than the data can resolve."""
    try:
        decay = np.clip(smoother_decay(system), 1e-3, 1 - 1e-9)
    except np.linalg.LinAlgError:
        return n_samples
    return len(system.A) + int(np.log(0.1 / np.sqrt(n_samples)) / np.log(decay))

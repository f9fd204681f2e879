"""A black-box model in its standard basis, and with another form of noise."""

import numpy as np
from scipy.linalg import block_diag, schur

from sksysid._core.linalg import lyapunov, matrix_power, spectral_radius, symmetric
from sksysid._core.priors import STABILITY
from sksysid._core.system import NOISE_FLOOR, LinearSystem, split_matrix
from sksysid._filters.steady_predictor import steady_predictor
from sksysid._objectives.linear.batches import Batch
from sksysid._objectives.linear.coordinates import (
    Structure,
    predictor_of,
    with_innovations,
)
from sksysid._objectives.linear.likelihood import run_batches

# The first state may lie ten times as far out as the states of the training data.
# Unlike a stationary prior, this exists for integrators and unstable plants.
PRIOR_VARIANCE = 100.0
_REACH = 1.0  # nats that the noise added to each state may cost


def standardise(
    system: LinearSystem, structure: Structure, batches: list[Batch]
) -> LinearSystem:
    """Give the predicted states zero mean and unit covariance, and reset the prior."""
    n_states, error_cov = len(system.A), np.zeros_like(system.A)
    if structure.noise == "independent":
        predictor, error_cov = steady_predictor(system)
    else:
        predictor = predictor_of(system, structure.noise)
    states = np.vstack(
        [run.live_states for run in run_batches(predictor, batches, system)]
    )
    origin = states.mean(axis=0) if structure.offset else np.zeros(n_states)
    n_driven = n_states - structure.n_undriven
    origin[n_driven:] = 0.0
    spread = (states - origin).T @ (states - origin) / len(states) + error_cov
    floor = max(1e-10 * np.trace(spread), 1e-12)
    # The undriven states stay among themselves, and the others lose their part.
    driven, undriven, forward = slice(n_driven), slice(n_driven, None), np.eye(n_states)
    if structure.n_undriven:
        inverse = matrix_power(spread[undriven, undriven], -1, floor)
        forward[driven, undriven] = -spread[driven, undriven] @ inverse
        spread = forward @ spread @ forward.T
    parts = [driven, undriven][: 1 + bool(structure.n_undriven)]
    roots = (matrix_power(spread[part, part], -0.5, floor) for part in parts)
    forward = block_diag(*roots) @ forward
    white = system.in_basis(forward, origin)
    turns = (_staircase(white.A[part, part], white.C[:, part]) for part in parts)
    system = system.in_basis(block_diag(*turns) @ forward, origin)._replace(
        initial_mean=np.zeros(n_states), initial_cov=PRIOR_VARIANCE * np.eye(n_states)
    )
    return without_drive(system, structure.n_undriven)


def without_drive(system: LinearSystem, n_undriven: int) -> LinearSystem:
    """Return the system in which only noise moves so many last states."""
    if not n_undriven:
        return system
    matrix, n_states = system.matrix, len(system.A)
    rows = slice(n_states - n_undriven, n_states)
    matrix[rows, : rows.start] = matrix[rows, n_states:] = 0.0
    return system._replace(**split_matrix(matrix, n_states))


def _staircase(A: np.ndarray, C: np.ndarray) -> np.ndarray:
    """A rotation: first the states that the outputs see, then those that they see."""
    block, seen = C, np.zeros((0, len(A)))
    while len(seen) < len(A):
        axes, triangle = np.linalg.qr(np.vstack([seen, block]).T)
        axes = (axes * np.where(np.diag(triangle) < 0, -1, 1)).T
        block, seen = axes[len(seen) :] @ A, axes
    return seen


def with_output_noise(system: LinearSystem, batches: list[Batch]) -> LinearSystem:
    """The same dynamics, with all of each output's free-run error as white noise."""
    system = system._replace(
        Q=0 * system.Q, S=0 * system.S, R=np.diag(np.diag(system.R))
    )
    runs = run_batches(predictor_of(system, "output"), batches, system)
    squares = sum(np.sum(run.innovations**2, axis=(0, 1)) for run in runs)
    variances = squares / sum(batch.counted.sum(axis=(0, 1)) for batch in batches)
    return system._replace(R=np.diag(variances + NOISE_FLOOR))


def stabilised(
    system: LinearSystem, radius: float, n_undriven: int = 0
) -> LinearSystem:
    """Move each pole beyond ``radius`` in to it, and leave the others."""
    if spectral_radius(system.A) <= radius:
        return system
    A, n_driven = system.A.copy(), len(system.A) - n_undriven
    for part in [slice(n_driven), slice(n_driven, None)][: 1 + bool(n_undriven)]:
        (form, basis), start = schur(A[part, part]), 0
        while start < len(form):
            size = 2 if start + 1 < len(form) and form[start + 1, start] else 1
            block = form[start : start + size, start : start + size]
            block *= radius / max(spectral_radius(block), radius)
            start += size
        A[part, part] = basis @ form @ basis.T
    return system._replace(A=A)


def _has_own_process_noise(system: LinearSystem) -> bool:
    """Whether there is any noise beside one innovation."""
    gain = predictor_of(system, "innovation").gain
    return not np.allclose(gain @ system.S.T, system.Q, rtol=1e-9, atol=0)


def _is_stable_predictor(system: LinearSystem) -> bool:
    closed_loop = predictor_of(system, "innovation").closed_loop
    return not _has_own_process_noise(system) and spectral_radius(closed_loop) < 1


def converted(
    system: LinearSystem, structure: Structure, n_samples: float
) -> LinearSystem:
    """A model near the given one that has the structure."""
    if STABILITY in structure.priors or structure.noise == "output":
        system = stabilised(system, 1 - 0.1 / n_samples, structure.n_undriven)
    if structure.noise == "output":
        return system._replace(Q=0 * system.Q, S=0 * system.S)
    if structure.noise == "independent" and not system.S.any() and system.Q.any():
        return system
    if structure.noise == "innovation" and _is_stable_predictor(system):
        return system
    identity, is_rough = np.eye(len(system.A)), _has_own_process_noise(system)
    floor = max(1e-9 * np.trace(system.Q), NOISE_FLOOR)
    predictor, _ = steady_predictor(system._replace(Q=system.Q + floor * identity))
    system = with_innovations(system, predictor.gain, predictor.innovation_cov)
    if structure.noise == "innovation":
        return system
    # Share the innovations between the two noises, and keep every state in reach.
    seen = lyapunov(
        predictor.closed_loop.T, system.C.T @ np.linalg.solve(system.R, system.C)
    )
    if is_rough:
        Q = symmetric(system.Q + np.linalg.inv(seen + 10 * identity)) / 2
        return system._replace(
            Q=Q + NOISE_FLOOR * identity, R=system.R / 2, S=0 * system.S
        )
    # A fitted predictor has to stay as it is, or a slow plant would lose its optimum.
    reach = min(_REACH / n_samples, 0.5) * np.linalg.inv(seen + 10 * identity)
    root = np.linalg.cholesky(system.R)
    corrected = np.linalg.solve(root, system.C @ predictor.gain @ root)
    R = root @ matrix_power(np.eye(len(root)) - corrected, 1, 0.1) @ root.T
    Q = symmetric(system.Q + reach) + NOISE_FLOOR * identity
    return system._replace(Q=Q, R=symmetric(R), S=0 * system.S)

"""The continuous system behind a sampled one, for each hold of the inputs."""

import numpy as np
from scipy import linalg, signal

from sksysid._backend.inference.fitted import FittedSystem
from sksysid.diagnostics._fitted import Matrices

HOLDS = "zero", "linear", "smooth"
_USABLE = 0.8 * np.pi  # radians for each sample, past which a smooth input has nothing


def unsampled(system: Matrices, dt: float, hold: str, fit: FittedSystem) -> Matrices:
    _check_continuous(system.A)
    A, B, C, D = system
    rates = linalg.logm(A).real
    # What a constant input, and one that rises from 0 to 1, add to the state in a step.
    chain = np.eye(3 * len(A), k=len(A))
    chain[: len(A), : len(A)] = rates
    _, held, rising = np.hsplit(linalg.expm(chain)[: len(A)], 3)
    B = np.linalg.solve(held, B)
    if hold == "linear" or fit.spectral is not None and fit.spectral.is_continuous:
        B = np.linalg.solve(held, B)
        D = D - C @ rising @ B
    elif hold == "smooth":
        B, D = _matched(system, rates, *_excitation(fit, dt, rates))
    return Matrices(rates / dt, B / dt, C, D)


def _excitation(
    fit: FittedSystem, dt: float, rates: np.ndarray
) -> tuple[np.ndarray, ...]:
    """Return angles, and how strong each input was at them in training."""
    angles = np.append(
        np.geomspace(1e-4, _USABLE, 100), np.linspace(0.01, _USABLE, 200)
    )
    peaks = np.abs(np.linalg.eigvals(rates))
    angles = np.append(angles, 1.001 * peaks[(angles[0] < peaks) & (peaks < _USABLE)])
    sizes = np.ones((len(angles), fit.linear.B.shape[1]))
    if fit.excerpt:
        u = max(fit.excerpt, key=len).u
        cycles, power = signal.welch(
            u, window="blackmanharris", nperseg=min(len(u), 256), axis=0
        )
        sizes = np.sqrt(
            [np.interp(angles, 2 * np.pi * cycles, own) for own in power.T]
        ).T
    if fit.spectral is not None:
        low, high = fit.spectral.band * dt
        sizes[(angles < low) | (angles > high)] = 0.0
    return angles, sizes / (sizes.max(axis=0) + 1e-300) + 1e-4


def _matched(
    system: Matrices, rates: np.ndarray, angles: np.ndarray, sizes: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the ``B`` and ``D`` whose response is nearest the sampled one's."""
    A, B, C, D = system
    s, identity = 1j * angles[:, None, None], np.eye(len(A))
    wanted = C @ np.linalg.solve(np.exp(s) * identity - A, B) + D
    direct = np.broadcast_to(np.eye(len(C)), (len(s), len(C), len(C)))
    columns = np.concatenate([C @ np.linalg.inv(s * identity - rates), direct], axis=2)
    per_output, found = np.linalg.norm(C, axis=1) + 1e-300, []
    for j in range(B.shape[1]):
        weights = sizes[:, j % sizes.shape[1], None, None] / per_output[:, None]
        rows = np.vstack(weights * np.dstack([columns, wanted[..., j]]))
        left, right = np.hsplit(np.vstack([rows.real, rows.imag]), [-1])
        scale = np.linalg.norm(left, axis=0) + 1e-300
        found.append(np.linalg.lstsq(left / scale, right[:, 0])[0] / scale)
    return np.transpose(found)[: len(A)], np.transpose(found)[len(A) :]


def _check_continuous(A: np.ndarray) -> None:
    poles = linalg.eigvals(A)
    stuck = (np.abs(poles.imag) < 1e-9) & (poles.real < 1e-12)
    if stuck.any():
        raise ValueError(
            f"The model has a real pole at {poles[stuck][0].real:.3g}, and no "
            "continuous system samples to one at or below 0. Export in discrete time, "
            "or refit with fewer states, and with input_delay if there is dead time."
        )

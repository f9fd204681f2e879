"""Each mode's share of the outputs' variance."""

from typing import Any

import numpy as np

from sksysid._core.records import KEPT_ROWS

_BROAD, _NARROW = 500, 60  # frequencies over the whole band, and around each pole


def contributions(
    estimator: Any, poles: np.ndarray, right: np.ndarray, shown: np.ndarray
) -> np.ndarray:
    """Return those of the ``shown`` poles, each with its mirror image.

    ``right`` has the eigenvectors of ``A_``.
    """
    among = _covariance(estimator, poles + 0j, np.linalg.pinv(right))
    # The feedthrough is one more part of an output, since a fast mode may cancel it.
    parts = np.zeros((len(shown) + 1, len(among)))
    parts[range(len(shown)), shown], parts[-1, len(poles) :] = 1, 1
    pairs = np.flatnonzero(poles[shown].imag > 0)
    parts[pairs, shown[pairs] + 1] = 1  # LAPACK puts the image next
    shares = []
    for seen in np.hstack([estimator.C_ @ right, estimator.D_]):
        own = _shares(((parts * seen) @ among @ (parts * seen).conj().T).real)[:-1]
        shares.append(own / (own.sum() + 1e-300))
    return np.mean(shares, axis=0)


def _shares(covariance: np.ndarray) -> np.ndarray:
    """Return each part's covariance with the sum of all.

    One that is negative cancels another. The two then count as one, and divide what
    is left of them by their sizes.
    """
    members = portions = np.eye(len(covariance))
    while True:
        among = members @ covariance @ members.T
        shares, sizes = among.sum(axis=1), np.diag(among).clip(1e-300)
        if len(members) == 1 or shares.min() >= 0:
            return shares.clip(0) @ portions
        others = np.delete(np.arange(len(members)), worst := shares.argmin())
        both = [worst, others[among[worst, others].argmin()]]
        joined = (
            members[both].sum(axis=0),
            sizes[both] @ portions[both] / sizes[both].sum(),
        )
        members, portions = (
            np.vstack([np.delete(old, both, axis=0), new])
            for old, new in zip((members, portions), joined)
        )


def _covariance(estimator: Any, poles: np.ndarray, left: np.ndarray) -> np.ndarray:
    """Return that of the modal states and the inputs, with the process noise."""
    fit, n_inputs = estimator._fitted, estimator.B_.shape[1]
    drives = np.vstack([left @ estimator.B_, np.eye(n_inputs)])
    if not fit.excerpt and fit.spectral is not None:
        sizes = drives * fit.units.scale[fit.units.n_outputs :]
        band = fit.spectral.band * estimator.dt_
        return _under_white(sizes @ sizes.conj().T, poles, *band)
    u = max(fit.excerpt, key=len).u if fit.excerpt else np.zeros((KEPT_ROWS, n_inputs))
    # A mode cannot build up for longer than the record lasts.
    slowest = 1 - 0.5 / len(u)
    poles = np.where(abs(abs(poles) - 1) < 1 - slowest, slowest * poles, poles)
    forces = np.fft.fft(u - u.mean(axis=0), axis=0) @ drives.T / len(u)
    signals = forces * _filters(2 * np.pi * np.fft.fftfreq(len(u)), poles, len(drives))
    noise = np.pad(left @ estimator.Q_ @ left.conj().T, (0, n_inputs))
    return signals.T @ signals.conj() + _under_white(noise, poles, 0.0, np.pi)


def _under_white(
    drives: np.ndarray, poles: np.ndarray, low: float, high: float
) -> np.ndarray:
    """Return it for white ``drives`` of this covariance, between two angles."""
    widths = abs(1 - abs(poles)) + 1e-12
    offsets = np.sinh(np.linspace(-8, 8, _NARROW))
    near = abs(np.angle(poles))[:, None] + widths[:, None] * offsets
    broad = np.geomspace(max(low, high * 1e-9), high, _BROAD)
    angles = np.unique(np.append(broad, near).clip(broad[0], high))
    steps = np.tile(np.gradient(angles), 2)[:, None] / (2 * np.pi)
    filters = _filters(np.append(angles, -angles), poles, len(drives))
    return drives * (filters.T @ (steps * filters.conj()))


def _filters(angles: np.ndarray, poles: np.ndarray, width: int) -> np.ndarray:
    """Return the response of each mode, and then ones for the inputs themselves."""
    gaps = np.exp(1j * angles)[:, None] - poles
    modes = 1 / np.where(gaps == 0, 1e-12, gaps)
    return np.pad(modes, [(0, 0), (0, width - len(poles))], constant_values=1)

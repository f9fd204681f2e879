"""Poles with no guess, by the vector fitting of Gustavsen and Semlyen."""

import numpy as np

from sksysid._backend.linear.algebra import upper_factor
from sksysid._backend.linear.modal import Modal, Spectra
from sksysid._backend.solvers.modal_steps import within

_RELOCATIONS, _FIRST_DAMPING = 8, 0.1


def vector_fit(spectra: Spectra, order: int) -> Modal:
    """Return poles and shapes. They begin spread over the frequencies."""
    angles = np.angle(spectra.z)
    power = np.sum(abs(spectra.Y) ** 2, axis=1)
    places = (np.arange(order // 2) + 0.5) / max(order // 2, 1)
    middles = np.sqrt(
        np.quantile(angles, places)
        * angles.min() ** (1 - places)
        * angles.max() ** places
    )
    poles = np.exp(middles * (1j - _FIRST_DAMPING))
    poles = np.append(poles, [np.exp(-angles[power.argmax()])] * (order % 2))
    for _ in range(_RELOCATIONS):
        A, b, states = _filters(spectra, poles)
        rests = [
            own[-order - 1 :, -order - 1 :] for own in _factors(spectra, states, True)
        ]
        left, right = np.hsplit(np.vstack(rests), [order])
        poles = np.linalg.eigvals(A + b @ _solved(left, right).T) + 0j
        poles = poles[poles.imag >= 0]
        if spectra.radius < np.inf:
            poles = within(
                np.where(abs(poles) > 1, 1 / poles.conj(), poles), spectra.radius
            )

    A, b, states = _filters(spectra, poles)
    q, weights = spectra.U.shape[1], []
    for factor in _factors(spectra, states, False):
        weights.append(
            _solved(factor[:, :-1], factor[:, -1:])[: order * q].reshape(order, q)
        )
    model = Modal(
        poles,
        np.zeros((len(weights), len(poles)), complex),
        np.zeros((len(poles), q), complex),
        np.zeros((len(weights), q)),
    )
    for k, own in enumerate(
        np.split(np.array(weights), np.cumsum(model.sizes)[:-1], 1)
    ):
        residue = own[:, 0] - 1j * own[:, 1] if own.shape[1] == 2 else own[:, 0]
        model.C[:, k] = np.linalg.svd(residue)[0][:, 0]
    return model


def _filters(spectra: Spectra, poles: np.ndarray) -> tuple[np.ndarray, ...]:
    """Return a real system of these poles, and its states at each frequency."""
    ones = np.ones((len(poles), 1), complex)
    model = Modal(poles, ones.T, ones, np.zeros((1, 1)))
    own, image = (1 / (spectra.z[:, None] - each) for each in (poles, poles.conj()))
    states = np.dstack([own + image, 1j * (image - own)]) / 2
    return *model.matrices()[:2], states[:, np.arange(2) < model.sizes[:, None]]


def _factors(spectra: Spectra, states: np.ndarray, relocates: bool) -> list[np.ndarray]:
    """Return for each output a triangle of its regressors, and last of itself."""
    forced = (states[:, :, None] * spectra.U[:, None]).reshape(len(states), -1)
    weights = np.ones(spectra.Y.shape) if spectra.weights is None else spectra.weights
    factors = []
    for y, weight in zip(spectra.Y.T, weights.T):
        own = [states * y[:, None]] if relocates else []
        rows = np.column_stack([forced, spectra.U[:, spectra.direct], *own, y])
        rows *= np.sqrt(weight)[:, None]
        spare = np.zeros((rows.shape[1],) * 2)
        factors.append(upper_factor(np.vstack([rows.real, rows.imag, spare])))
    return factors


def _solved(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    scale = np.linalg.norm(left, axis=0) + 1e-300
    return np.linalg.lstsq(left / scale, right, rcond=1e-11)[0] / scale[:, None]
